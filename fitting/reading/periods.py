"""Putting periods in order: numbers, weeks, months, quarters and dates.

Only the order matters to a fit, so a gap is harmless, and so is an ambiguous date when every way
of reading the column gives the same order.
"""

import re
from contextlib import suppress
from datetime import date, datetime
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from subst_env.errors import one_of
from subst_env.fitting.reading.tables import Column, tidy

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "jan|feb fév|mar mär|apr avr|may mai|jun|jul|aug|sep|oct okt|nov|dec dez déc"
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), 1)
    for name in names.split()
}
_TIME = re.compile(
    r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|[-+][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)(day|sday|nesday|rsday|urday)?\b[.,]? ")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.' ]\d{3})+")

Key = tuple[str, tuple[float, ...]]
"""The kind of label, and numbers that sort it among labels of that kind."""


def rank_periods(column: Column, date_order: str | None = None) -> NDArray[np.intp]:
    """Return each row's period, counted from 0 in order of time."""
    orders = (
        DATE_ORDERS if date_order is None else (one_of("--date-order", date_order, DATE_ORDERS),)
    )
    with suppress(TypeError, ValueError, OverflowError):
        if "".join(column.cells).isdecimal():
            return np.unique(np.array(column.cells, np.int64), return_inverse=True)[1][column.codes]
    readings = [_readings(cell, orders) for cell in column.cells]
    for i, reading in enumerate(readings):
        if not reading:
            as_order = f" in the order {date_order}" if date_order else ""
            column.refuse(
                i,
                f"is not a period{as_order}. Use numbers, weeks (2024-W05) or dates (2024-01-31).",
            )
    possible = list(orders)
    for i, reading in enumerate(readings):
        if not (possible := [order for order in possible if order in reading]):
            column.refuse(
                i, "has day and month the other way round from earlier rows. Use one way."
            )
    ranks = {order: _ranks(column, [each[order] for each in readings]) for order in possible}
    # Two-digit years are read as coming first only where nothing else fits.
    first, *others = [order for order in possible if order != "ymd"] or possible
    for other in others:
        if (ranks[other] != ranks[first]).any():
            column.refuse(
                next(i for i, each in enumerate(readings) if each[first] != each[other]),
                "may have the day or the month first. Say which with --date-order dmy or "
                "--date-order mdy.",
            )
    return ranks[first][column.codes]


def _ranks(column: Column, keys: list[Key]) -> NDArray[np.intp]:
    for i, (kind, _) in enumerate(keys):
        if kind != keys[0][0]:
            column.refuse(
                i, f"is not the same kind of period as {tidy(column.cells[0])!r}. Use one."
            )
    rank = {key: i for i, key in enumerate(sorted(set(keys)))}
    return np.array([rank[key] for key in keys])


def _readings(cell: object, orders: tuple[str, ...]) -> dict[str, Key]:
    """Return what a cell means under each order of day, month and year that can read it."""
    if isinstance(cell, Real):
        return dict.fromkeys(orders, ("number", (float(cell),)))
    text = _WEEKDAY.sub("", tidy(cell).lower().lstrip("'"))
    if _THOUSANDS.fullmatch(text):
        text = re.sub(r"\D", "", text)
    if re.fullmatch(r"-?\d+([.,]0+)?", text):
        return dict.fromkeys(orders, ("number", (float(text.replace(",", ".")),)))
    seconds = 0
    if time := _TIME.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        seconds = 3600 * hour + 60 * int(time[2]) + int(time[3] or 0)
        text = text[: time.start()]
    parts = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d_]+", text)
    month = next((_MONTHS[word[:3]] for word in words if word[:3] in _MONTHS), None)
    if month is not None and len(parts) == 2:
        day, year = parts[::-1] if len(parts[0]) == 4 else parts
        dates = dict.fromkeys(orders, (year, str(month), day))
    elif month is None and len(parts) == 3:
        dates = {
            order: (parts[spelt.index("y")], parts[spelt.index("m")], parts[spelt.index("d")])
            for order in orders
            for spelt in ["ymd" if len(parts[0]) == 4 else order]
        }
    else:
        key = _label(parts, words, month)
        return dict.fromkeys(orders, key) if key else {}
    days = {order: _day(*numbers) for order, numbers in dates.items()}
    return {order: ("date", (day, seconds)) for order, day in days.items() if day}


def _day(year: str, month: str, day: str) -> int | None:
    try:
        return date(_year(year), int(month), int(day)).toordinal()
    except (ValueError, OverflowError):
        return None


def _year(digits: str) -> int:
    return datetime.strptime(digits, "%y").year if len(digits) == 2 else int(digits)


def _label(parts: list[str], words: list[str], month: int | None) -> Key | None:
    """Read "Week 5", "2024-W05", "Q1 2024" or "Jan 2024". Without a year, a month has no order."""
    if month is not None:
        return ("month", (_year(parts[0]), month)) if len(parts) == 1 else None
    if len(parts) == 1:
        kind = "number" if words and words[0] in ("w", "wk", "week") else " ".join(words)
        return (kind, (int(parts[0]),)) if words else None
    if len(parts) == 2 and [len(part) == 4 for part in parts].count(True) == 1:
        year, within = sorted(parts, key=len, reverse=True)
        return "year and number", (int(year), int(within))
    return None
