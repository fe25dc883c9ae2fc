"""Columns of numbers as people write them.

Whether "1,234" is about one or about a thousand is settled by the other numbers in its column,
then by those in the other columns, and is never guessed.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from numbers import Real

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import Column, is_blank, tidy
from subst_env.io.fields import LARGEST
from subst_env.io.numerals import AMBIGUOUS, CURRENCY, Numeral, parse_numeral

_MISSING = {"", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_LETTERS = re.compile(
    r"([-(]?) ?([^\W\d_]{1,4})\.? ?(-?\d[\d.,' ]*\)?)|(\(?-?\d[\d.,' ]*)([^\W\d_]{1,4})\.?(\)?)"
)
_NOT_CURRENCIES = {"k", "m", "mn", "mio", "b", "bn", "c", "ct", "cts", "cent", "p", "e", "x"}
"""Letters that change the amount."""

_Parsed = tuple[Floats, dict[int, Numeral], dict[str, int]]
"""A column's cells that are known at once, those that need a decimal mark, and a cell that proves
each mark."""


def read_amounts(*columns: Column) -> list[Floats]:
    """Return each column's numbers, with NaN for empty cells."""
    parsed = [_plain(column) or _written(column) for column in columns]
    shown = {mark for _, _, marks in parsed for mark in marks}
    shared = shown.pop() if len(shown) == 1 else None
    return [_values(column, own, shared) for column, own in zip(columns, parsed, strict=True)]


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


def numbers_in(column: Column) -> Floats | None:
    """Return the numbers of a column whose role is not known, or None if it holds anything else."""
    try:
        (values,) = read_amounts(column)
    except InputError:
        return None
    return None if np.isnan(values).all() else values


def _plain(column: Column) -> _Parsed | None:
    """Convert a clean column in one step, unless its marks may separate thousands."""
    if set(map(type, cells := column.cells)) <= {float, int}:
        return np.array(cells, float), {}, {}
    with suppress(TypeError, ValueError, StopIteration):
        mark = "," if "," in (text := "".join(cells)) else "."
        if re.fullmatch(f"[-0-9{mark}]*", text):
            points = cells if mark == "." else "\n".join(cells).replace(",", ".").split("\n")
            known = np.array([cell or "nan" for cell in points], float)
            marked = ((i, cell.lstrip("-")) for i, cell in enumerate(cells) if mark in cell)
            proofs = (i for i, digits in marked if not AMBIGUOUS.fullmatch(digits))
            return known, {}, {mark: next(proofs)} if mark in text else {}
    return None


def _written(column: Column) -> _Parsed:
    known, currency = np.full(len(column.cells), np.nan), None
    pending, marks = dict[int, Numeral](), dict[str, int]()
    for i, cell in enumerate(column.cells):
        if isinstance(cell, float) or (isinstance(cell, Real) and not isinstance(cell, bool)):
            known[i] = cell
            continue
        text = tidy(cell).lower()
        numeral = parse_numeral(text)
        if text in _MISSING or numeral.digits in _MISSING:
            continue
        if not numeral.marks:
            column.refuse(i, "is not a number. Correct it, or leave the cell empty.")
        currency = currency or numeral.currency
        if numeral.currency not in (None, currency):
            column.refuse(i, f"is not in {currency} as others are. Use one currency.")
        if len(numeral.marks) == 1:
            marks.setdefault(numeral.marks, i)
        pending[i] = numeral
    return known, pending, marks


def _values(column: Column, parsed: _Parsed, shared: str | None) -> Floats:
    """Return each row's number. `shared` is the mark that all the columns show, if one is."""
    known, pending, marks = parsed
    if len(marks) > 1 and not column.decimal:
        column.refuse(
            marks[","],
            f"implies a decimal comma, but {column.cells[marks['.']]!r} in the same column implies "
            "a decimal point. Write them all one way.",
        )
    mark = column.decimal or next(iter(marks), shared)
    for other in marks.keys() - {mark}:
        column.refuse(marks[other], f"does not fit --decimal {mark!r}. Change that.")
    for i, numeral in pending.items():
        digits = numeral.digits
        if mark is None and AMBIGUOUS.fullmatch(digits) and (column.implied or "?") not in digits:
            column.refuse(
                i,
                "may have decimals or a thousands separator. Name the decimal mark with "
                "--decimal point or --decimal comma.",
            )
        known[i] = numeral.value(mark)
    values = known[column.codes]
    column.refuse_any(abs(values) > LARGEST, f"is too large. Use numbers of at most {LARGEST:g}.")
    return values
