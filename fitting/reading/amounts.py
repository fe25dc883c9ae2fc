"""Columns of numbers as people write them.

Whether "1,234" is about one or about a thousand is settled by the other numbers in its column,
then by those in the other columns, and is never guessed.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import Column, is_blank, tidy
from subst_env.io.fields import LARGEST
from subst_env.io.numerals import AMBIGUOUS, CURRENCY, Numeral, parse_numeral

DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_LETTERS = re.compile(
    r"([-(]?) ?([^\W\d_]{1,4})\.? ?(-?\d[\d.,' ]*\)?)|(\(?-?\d[\d.,' ]*)([^\W\d_]{1,4})\.?(\)?)"
)
_NOT_CURRENCIES = {"k", "m", "mn", "mio", "b", "bn", "c", "ct", "cts", "cent", "p", "e", "x"}
"""Letters that change the amount."""
_PLAIN = {mark: re.compile(rf"[-0-9{mark}\n]*") for mark in ".,"}


def read_amounts(
    columns: Sequence[Column], decimal: str | None = None, implied: str | None = None
) -> list[Floats]:
    """Return each column's numbers, with NaN for empty cells.

    `decimal` is the user's choice of mark, and `implied` is the one that the format suggests.
    """
    if decimal is not None and decimal not in DECIMALS:
        raise InputError(f"--decimal {decimal!r} is not known. Use point or comma.")
    parsed = [_Amounts(column) for column in columns]
    shown = {mark for amounts in parsed for mark in amounts.marks}
    shared = next(iter(shown)) if len(shown) == 1 else None
    if decimal is not None:
        return [amounts.values(DECIMALS[decimal]) for amounts in parsed]
    return [amounts.values(amounts.own_mark() or shared, implied) for amounts in parsed]


def has_currency(column: Column) -> bool:
    """Tell whether a column's first cells are written as money."""
    texts = [tidy(cell).lower() for cell in column.cells[:100] if isinstance(cell, str)]
    lettered = filter(None, map(_LETTERS.fullmatch, texts))
    return any(map(CURRENCY.search, texts)) or any(match[2] for match in lettered)


def without_letters(column: Column) -> Column:
    """Return a column of money without the letters of its currency: R8,50, Rp 850 or 8,50 lei.

    Any letters count as a currency if most of the cells have them, unless they change the amount.
    """
    head = [tidy(cell).lower() for cell in column.cells[:200] if not is_blank(cell)]
    found = Counter(m[2] or m[5] for m in map(_LETTERS.fullmatch, head) if m)
    letters, count = found.most_common(1)[0] if found else ("", 0)
    scales = letters in _NOT_CURRENCIES and any(
        text.rstrip(".)").endswith(letters) for text in head
    )
    if 2 * count <= len(head) or scales or CURRENCY.fullmatch(letters):
        return column

    def bare(cell: object) -> object:
        match = _LETTERS.fullmatch(tidy(cell).lower())
        if not match:
            return cell
        if letters != (match[2] or match[5]):
            place = column.cells.index(cell)
            column.refuse(place, f"is not in {letters.upper()} as others are. Use one currency.")
        return match[1] + match[3] if match[2] else match[4].strip() + match[6]

    return replace(column, cells=list(map(bare, column.cells)))


def numbers_in(column: Column, decimal: str | None, implied: str | None) -> Floats | None:
    """Return the numbers of a column whose role is not known, or None if it holds anything else."""
    try:
        (values,) = read_amounts([column], decimal, implied)
    except InputError:
        return None
    return None if np.isnan(values).all() else values


class _Amounts:
    """One column, split into the numbers known at once and the text that needs a decimal mark."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.known = np.full(len(column.cells), np.nan)
        self.pending: dict[int, Numeral] = {}
        self.marks: dict[str, int] = {}
        """A cell that proves each decimal mark."""
        if not self._read_plain():
            self._read_cells()

    def _read_plain(self) -> bool:
        """Convert a clean column in one step, unless its marks may separate thousands."""
        cells = self.column.cells
        if set(map(type, cells)) <= {float, int}:
            self.known = np.array(cells, float)
            return True
        with suppress(TypeError, ValueError, StopIteration):
            text = "\n".join(cells)
            mark = "," if "," in text else "."
            if _PLAIN[mark].fullmatch(text):
                points = cells if mark == "." else text.replace(",", ".").split("\n")
                if len(points) != len(cells):
                    return False
                known = np.array([cell or "nan" for cell in points], dtype=float)
                if mark in text:
                    self.marks[mark] = next(
                        i
                        for i, cell in enumerate(cells)
                        if mark in cell and not AMBIGUOUS.fullmatch(cell.lstrip("-"))
                    )
                self.known = known
                return True
        return False

    def _read_cells(self) -> None:
        currency = None
        for i, cell in enumerate(self.column.cells):
            if isinstance(cell, float) or (isinstance(cell, Real) and not isinstance(cell, bool)):
                self.known[i] = cell
                continue
            text = tidy(cell).lower()
            numeral = parse_numeral(text)
            if text in _MISSING or numeral.digits in _MISSING:
                continue
            if not numeral.marks:
                self.column.refuse(i, "is not a number. Correct it, or leave the cell empty.")
            currency = currency or numeral.currency
            if numeral.currency not in (None, currency):
                self.column.refuse(i, f"is not in {currency} as others are. Use one currency.")
            if len(numeral.marks) == 1:
                self.marks.setdefault(numeral.marks, i)
            self.pending[i] = numeral

    def own_mark(self) -> str | None:
        """Return the decimal mark that the column itself proves."""
        if len(self.marks) > 1:
            point = self.column.cells[self.marks["."]]
            self.column.refuse(
                self.marks[","],
                f"implies a decimal comma, but {point!r} in the same column implies a decimal "
                "point. Write them all one way.",
            )
        return next(iter(self.marks), None)

    def values(self, mark: str | None, implied: str | None = None) -> Floats:
        """Return one number for each row."""
        for other in self.marks.keys() - {mark}:
            self.column.refuse(self.marks[other], f"does not fit --decimal {mark!r}. Change that.")
        for i, numeral in self.pending.items():
            digits = numeral.digits
            if mark is None and AMBIGUOUS.fullmatch(digits) and (implied or "?") not in digits:
                self.column.refuse(
                    i,
                    "may have decimals or a thousands separator. Name the decimal mark with "
                    "--decimal point or --decimal comma.",
                )
            self.known[i] = numeral.value(mark)
        for i in np.flatnonzero(np.abs(self.known) > LARGEST).tolist():
            self.column.refuse(i, f"is too large. Use numbers of at most {LARGEST:g}.")
        return self.known[self.column.codes]
