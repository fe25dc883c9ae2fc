"""Finding the table in a CSV, TSV or xlsx file, whatever stands above and around it."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subst_env.errors import InputError, did_you_mean
from subst_env.io.files import PathLike, decode_text, read_bytes

MAX_FILE_BYTES = 128 << 20
MAX_UNPACKED_BYTES = 512 << 20
MAX_ROWS = 3_000_000
MAX_COLUMNS = 200
_HEAD_ROWS = 100
_DELIMITERS = ",;\t|"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TOTAL = re.compile(r"((grand |sub[- ]?)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))

Mask = NDArray[np.bool_]
HeaderScore = Callable[[list[str]], int]
"""How much a row looks like the first of the table. The first row with the best score wins."""


@dataclass(frozen=True, eq=False)
class Column:
    """One column as its distinct cells and an index into them, so that each is parsed once."""

    source: str
    header: str
    cells: list[Any]
    codes: NDArray[np.intp]
    rows: NDArray[np.intp]
    """The row numbers that a spreadsheet would show."""

    def __getitem__(self, keep: Mask) -> "Column":
        codes, used = pd.factorize(self.codes[keep])
        cells = [self.cells[i] for i in used.tolist()]
        return Column(self.source, self.header, cells, codes, self.rows[keep])

    def where(self, test: Callable[[Any], object]) -> Mask:
        """Mark the rows whose cell passes a test."""
        return np.array([bool(test(cell)) for cell in self.cells], bool)[self.codes]

    def refuse(self, cell: int, reason: str) -> NoReturn:
        """Raise the error for one of `cells`, naming the first row that holds it."""
        row = self.rows[np.argmax(self.codes == cell)]
        shown = str(self.cells[cell])[:60]
        raise InputError(f"{self.source}, row {row}, column {self.header!r}: {shown!r} {reason}")


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows from the best-scoring one down, as text or as a spreadsheet's own values."""

    source: str
    columns: list[Column]
    """Each starts with the best-scoring row, whose cell is also its `header`."""
    title_rows: int
    decimal: str | None
    """The decimal mark that the format implies, if it implies one."""

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]


def tidy(cell: object) -> str:
    """Return a cell as text with single spaces. A spreadsheet's 12.0 is "12"."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def name_key(cell: object) -> str:
    """Return what is left of a name once letter case, stray spaces and curly quotes are ignored."""
    return tidy(cell).casefold().replace("\u2019", "'").lstrip("'")


def header_key(cell: object) -> str:
    """Reduce a header to its letters and digits: " Unit_Price (EUR)" is "unitprice"."""
    return re.sub(r"\(.*?\)|\[.*?\]|\b(usd|eur|gbp)$|[\W_]", "", name_key(cell))


def is_blank(cell: object) -> bool:
    """Tell whether a cell is empty."""
    return isinstance(cell, str) and not cell.strip()


def is_total(cell: object) -> bool:
    """Tell whether a cell labels a row of totals."""
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell.strip()))


def ends_in_total(cell: object) -> bool:
    """Tell whether a cell is like "Week 5 total", which a product's name can be too."""
    return isinstance(cell, str) and is_total(cell.strip().rpartition(" ")[2])


def read_table(
    source: PathLike | pd.DataFrame,
    score: HeaderScore,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """Read a file of any supported kind, which its contents decide, or a data frame."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        body = frame.astype(object).where(frame.notna(), "").to_numpy()
        return _table("the data frame", np.vstack([frame.columns.astype(object), body]), 0, ".")
    data = read_bytes(source, MAX_FILE_BYTES)
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return _read_workbook(str(source), data, score, sheet)
    if sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheets. Leave out --sheet.")
    return _read_text(str(source), decode_text(data, encoding, str(source)), score)


def _best_row(rows: Iterable[Sequence[Any]], score: HeaderScore) -> tuple[int, int, int]:
    """Return the score, number of filled cells and index of the likeliest first row."""
    head = [[tidy(cell) for cell in row[: MAX_COLUMNS + 1]] for row in islice(rows, _HEAD_ROWS)]
    marks = [(score(row), sum(map(bool, row))) for row in head] or [(0, 0)]
    best = max(range(len(marks)), key=lambda i: (marks[i][0], 0 if marks[i][0] else marks[i][1]))
    return *marks[best], best


def _read_text(source: str, text: str, score: HeaderScore) -> Sheet:
    if "\0" in text:
        raise InputError(f"{source} is not a table. Save it as CSV, TSV or xlsx.")
    _check_size(source, text.count("\n"), 0)
    lines = text[: 1 << 17].split("\n")[:_HEAD_ROWS]

    def split(delimiter: str) -> Any:
        return csv.reader(
            (f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True
        )

    try:
        found = {mark: _best_row(split(mark), score) for mark in _DELIMITERS}
        delimiter = max(found, key=lambda mark: found[mark][:2])
        reader, first = split(delimiter), found[delimiter][2]
        list(islice(reader, first))
        skipped = reader.line_num
        width = len(next(reader, []))
    except csv.Error:
        width = 0
    if not width or not found[delimiter][1]:
        raise InputError(f"{source} has no table in it. Give a CSV, TSV or xlsx file with rows.")
    _check_size(source, 0, width)
    grid = _split(source, text.split("\n", skipped)[-1], delimiter, width, first)
    return _table(source, grid, first, "." if delimiter == "," else None)


def _split(source: str, body: str, delimiter: str, width: int, first: int) -> NDArray[Any]:
    """Split text into cells, refusing a row with more of them than the first."""
    if f"{delimiter}\n" in body or body.endswith(delimiter):
        body = "\n".join(line.rstrip(delimiter) for line in body.split("\n"))
    try:
        return pd.read_csv(
            io.BytesIO(body.encode()),
            sep=delimiter,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).to_numpy()
    except pd.errors.ParserError as error:
        if match := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"{source}, row {first + int(match[1])} has {match[2]} cells where the table has "
                f"{width}. Put quotes around any name or number that contains {delimiter!r}."
            ) from None
        raise InputError(f'{source} has a quote (") that is never closed. Close it.') from None


def _read_workbook(source: str, data: bytes, score: HeaderScore, sheet: str | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(_ZIP):
            unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).filelist)
            if unpacked > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB. "
                    "Save the sheet as CSV."
                )
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            name for name in book.sheet_names if sheet is None or name_key(name) == name_key(sheet)
        ]
        if not names:
            hint = did_you_mean(sheet, book.sheet_names)
            raise InputError(f"{source} has no sheet {sheet!r}. {hint}")
        sheets = {name: book.get_sheet_by_name(name) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {source} as a workbook ({error}). Save it again as xlsx or CSV, without "
            "a password."
        ) from None
    found = {
        name: _best_row(cells.to_python(skip_empty_area=False, nrows=_HEAD_ROWS), score)
        for name, cells in sheets.items()
    }
    name = max(found, key=lambda name: found[name][:2])
    best, filled, first = found[name]
    if not filled:
        raise InputError(f"{source} has no table in it. Give a workbook with rows.")
    if best and len(rivals := [other for other in found if found[other][0] == best]) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, rivals))}. Choose "
            "one with --sheet."
        )
    _check_size(source, sheets[name].height, sheets[name].width)
    rows = sheets[name].to_python(skip_empty_area=False)[first:]
    return _table(source, np.array(rows, dtype=object), first, None)


def _check_size(source: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS + _HEAD_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{source} is past the limit of {MAX_ROWS:,} rows and {MAX_COLUMNS} columns. Keep only "
            "the products, periods and columns that you need."
        )


def _table(source: str, grid: NDArray[Any], first: int, decimal: str | None) -> Sheet:
    _check_size(source, *grid.shape)
    rows = np.arange(len(grid)) + first + 1
    columns = []
    for values in grid.T:
        codes, cells = pd.factorize(values, use_na_sentinel=False)
        columns.append(Column(source, tidy(values[0]), cells.tolist(), codes, rows))
    return Sheet(source, columns, first, decimal)
