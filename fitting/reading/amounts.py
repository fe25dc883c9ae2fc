"""Columns of numbers as people write them.

Whether "1,234" is about one or about a thousand is settled by the other numbers in its column,
then by those in the other columns, and is never guessed.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.tables import Column, tidy
from subst_env.io.fields import LARGEST
from subst_env.io.numerals import AMBIGUOUS, CURRENCY, Numeral, parse_numeral

DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_PLAIN = re.compile(r"[-0-9.\n]*")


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
    return any(isinstance(c, str) and CURRENCY.search(c.lower()) for c in column.cells[:100])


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
        """Convert a clean column in one step, unless its points may separate thousands."""
        cells = self.column.cells
        with suppress(TypeError, ValueError, StopIteration):
            text = "\n".join(cells)
            if _PLAIN.fullmatch(text):
                known = np.array([cell or "nan" for cell in cells], dtype=float)
                if "." in text:
                    self.marks["."] = next(
                        i
                        for i, cell in enumerate(cells)
                        if "." in cell and not AMBIGUOUS.fullmatch(cell.lstrip("-"))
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
