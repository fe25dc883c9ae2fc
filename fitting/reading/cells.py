"""A table as columns of cells, and what a cell's text means once its spelling is ignored."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subst_env.arrays import Index, Mask
from subst_env.errors import InputError

MAX_ROWS = 3_000_000
MAX_COLUMNS = 200
HEAD_ROWS = 100
READABLE = 100
"""The least score of a row that starts a table which could be used."""
_TOTAL = re.compile(r"((grand |sub[- ]?)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_ERROR = re.compile(r"#[A-Z][A-Z/0 ]+[!?]|#N/A")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))

HeaderScore = Callable[[list[str]], int]
"""How much a row looks like the first of the table. The first row with the best score wins."""


@dataclass(frozen=True, eq=False)
class Column:
    """One column as its distinct cells and an index into them, so that each is parsed once."""

    source: str
    header: str
    cells: list[Any]
    codes: Index
    rows: Index
    """The row numbers that a spreadsheet would show."""
    implied: str | None = None
    """The decimal mark that the file's format implies, if it implies one."""
    decimal: str | None = None
    """The one that the user named."""

    @property
    def values(self) -> NDArray[np.object_]:
        """Each row's cell."""
        return np.array(self.cells, object)[self.codes]

    def __getitem__(self, keep: Mask | Index) -> "Column":
        codes, used = pd.factorize(self.codes[keep])
        cells = [self.cells[i] for i in used.tolist()]
        return replace(self, cells=cells, codes=codes, rows=self.rows[keep])

    def where(self, test: Callable[[Any], object]) -> Mask:
        """Mark the rows whose cell passes a test."""
        return np.array([bool(test(cell)) for cell in self.cells], bool)[self.codes]

    def refuse(self, cell: int, reason: str) -> NoReturn:
        """Raise the error for one of `cells`, naming the first row that holds it."""
        row = self.rows[np.argmax(self.codes == cell)]
        shown = str(self.cells[cell])[:60]
        raise InputError(f"{self.source}, row {row}, column {self.header!r}: {shown!r} {reason}")

    def refuse_any(self, wrong: Mask, reason: str) -> None:
        """Refuse the cell of the first row that is marked, if one is."""
        if wrong.any():
            self.refuse(self.codes[wrong.argmax()], reason)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows from the best-scoring one down, as text or as a spreadsheet's own values."""

    source: str
    columns: list[Column]
    """Each starts with the best-scoring row, whose cell is also its `header`."""
    title_rows: int
    above: tuple[str, ...] = ()
    """The row above the headers."""
    name: str | None = None
    """The sheet's name in its workbook."""
    notes: tuple[str, ...] = ()

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]


def column_of(source: str, values: Any, rows: Index, *marks: str | None) -> Column:
    """Return the column of some cells, of which the first is its header."""
    codes, cells = pd.factorize(values)
    return Column(source, tidy(cells[0]), cells.tolist(), codes, rows, *marks)


def best_row(rows: Iterable[Sequence[Any]], score: HeaderScore) -> tuple[int, int, int]:
    """Return the score, number of filled cells and index of the likeliest first row."""
    head = [[tidy(cell) for cell in row[: MAX_COLUMNS + 1]] for row in islice(rows, HEAD_ROWS)]
    marks = [(score(row), sum(map(bool, row))) for row in head] or [(0, 0)]
    best = max(range(len(marks)), key=lambda i: (marks[i][0], 0 if marks[i][0] else marks[i][1]))
    return *marks[best], best


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits."""
    if rows > MAX_ROWS + HEAD_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{source} is past the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS} columns. Keep only "
            "the products, periods and columns that you need."
        )


def tidy(cell: object) -> str:
    """Return a cell as text with single spaces. A spreadsheet's 12.0 is "12"."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell)
    if text.isascii() and text.isalnum():
        return text
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def name_key(cell: object) -> str:
    """Return what is left of a name without letter case, width, curly quotes and a full stop."""
    text = tidy(cell)
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2019", "'")
    return text.casefold().lstrip("'").removesuffix(".") or text


def header_key(cell: object) -> str:
    """Reduce a header to its letters and digits: " Unit_Price (EUR)" is "unitprice"."""
    return re.sub(r"\(.*?\)|\[.*?\]|\b(usd|eur|gbp)$|[\W_]", "", name_key(cell))


def header_words(cell: object) -> list[str]:
    """Split a header into words: "OnPromo_flag (0/1)" is on, promo, flag."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"\(.*?\)|\[.*?\]", " ", tidy(cell)))
    return re.findall(r"[^\W\d_]+", text.casefold())


def is_blank(cell: object) -> bool:
    """Tell whether a cell is empty."""
    return isinstance(cell, str) and not cell.strip()


def is_error(cell: object) -> bool:
    """Tell whether a cell shows a spreadsheet's error, such as #REF!."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell.strip()))


def is_total(cell: object) -> bool:
    """Tell whether a cell labels a row of totals."""
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell.strip()))


def ends_in_total(cell: object) -> bool:
    """Tell whether a cell is like "Week 5 total", which a product's name can be too."""
    return isinstance(cell, str) and is_total(cell.strip().rpartition(" ")[2])
