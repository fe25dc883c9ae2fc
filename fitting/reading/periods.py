"""Reading the labels of periods: numbers, weeks, months, quarters, dates and timestamps.

An ambiguous date is harmless when every way of reading the column gives the same order. The dates
themselves are then used only if one of those ways spaces them more evenly than the others.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from numbers import Real

import numpy as np
import pandas as pd

from subst_env.arrays import Floats
from subst_env.errors import one_of
from subst_env.fitting.reading.cells import Column, tidy
from subst_env.fitting.reading.timeline import DAY, dates_of, spacing_of

EPOCH = date(1970, 1, 1).toordinal()
SERIAL_EPOCH = 25_569
"""A spreadsheet's number for 1 January 1970."""
DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "jan|feb fév|mar mär|apr avr|may mai|jun|jul|aug|sep|oct okt|nov|dec dez déc"
MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), 1)
    for name in names.split()
}
_TIME = re.compile(
    r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|[-+][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)(day|sday|nesday|rsday|urday)?\b[.,]? ")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.' ]\d{3})+")

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+][\d:]+)?)?")
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_UNITS = {"w": "week", "wk": "week", "week": "week", "kw": "week", "q": "quarter", "m": "month"}
_UNITS |= {unit: unit for unit in ("day", "month", "quarter")}

Key = tuple[str, float, float]
"""The kind of label, its year or 0, and its number."""


@dataclass(frozen=True, eq=False)
class Labels:
    """What the distinct cells of a column say about time."""

    kind: str
    """ "date", "number", a unit such as "week", or the labels' own word."""
    years: Floats
    """Zero where the labels have none."""
    numbers: Floats
    """For dates, the seconds since 1970."""


def read_labels(column: Column, asked: str | None = None) -> Labels:
    """Read a column's distinct cells, in any date order `asked`, refusing one that is no period."""
    orders = DATE_ORDERS if asked is None else (one_of("--date-order", asked, DATE_ORDERS),)
    if plain := _plain_labels(column.cells):
        return plain
    # A till's timestamps are all different, but their days are few.
    split = [_split_time(cell) for cell in column.cells]
    known = {day: _readings(day, orders) for day in {day for day, _ in split}}
    possible = list(orders)
    for i, (day, _) in enumerate(split):
        if not (reading := known[day]):
            as_order = f" in the order {asked}" if asked else ""
            column.refuse(
                i,
                f"is not a period{as_order}. Use numbers, weeks (2024-W05) or dates (2024-01-31).",
            )
        if not (possible := [order for order in possible if order in reading]):
            column.refuse(
                i, "has day and month the other way round from earlier rows. Use one way."
            )
    # Two-digit years are read as coming first only where nothing else fits.
    seconds = np.array([second for _, second in split])
    first, *others = (
        _labels(column, [known[day][order] for day, _ in split], seconds)
        for order in [order for order in possible if order != "ymd"] or possible
    )
    if not others or np.array_equal(others[0].numbers, first.numbers):
        return first
    return _either(column, first, others[0])


def _plain_labels(cells: list[object]) -> Labels | None:
    """Read whole numbers, or dates in the international form, in one step."""
    none = np.zeros(len(cells))
    with suppress(TypeError, ValueError, OverflowError):
        if all(isinstance(cell, date) for cell in cells):
            stamps = pd.DatetimeIndex(cells).tz_localize(None).to_numpy()
            return Labels("date", none, stamps.astype("M8[s]").astype(float))
        texts = np.array(cells, object)
        if "".join(texts).isdecimal():
            return Labels("number", none, np.array(cells, np.int64).astype(float))
        if len(set(map(len, texts))) == 1 and (form := _ISO.fullmatch(texts[0])):
            width = 19 if form[2] else 16 if form[1] else 10
            return Labels("date", none, texts.astype(f"U{width}").astype("M8[s]").astype(float))
    return None


def _labels(column: Column, keys: list[Key], seconds: Floats) -> Labels:
    kinds, years, numbers = zip(*keys, strict=True)
    named = {kind for kind in kinds if kind != "number"}
    # "Week 5" may stand beside a bare 6.
    kind = "week" if named == {"week"} else kinds[0]
    for i, (other, year) in enumerate(zip(kinds, years, strict=True)):
        if (other != kind and named != {"week"}) or bool(year) != bool(years[0]):
            column.refuse(
                i, f"is not the same kind of period as {tidy(column.cells[0])!r}. Use one."
            )
    return Labels(kind, np.array(years, float), np.array(numbers, float) + seconds)


def _either(column: Column, day_first: Labels, month_first: Labels) -> Labels:
    """Settle dates that can be read both ways."""
    ranks, other = (np.unique(x.numbers, return_inverse=True)[1] for x in (day_first, month_first))
    if (ranks != other).any():
        column.refuse(
            int(np.argmax(day_first.numbers != month_first.numbers)),
            "may have the day or the month first. Say which with --date-order dmy or "
            "--date-order mdy.",
        )
    spans = [spacing_of(np.unique(dates_of(x.numbers)))[1][-1] for x in (day_first, month_first)]
    if spans[0] == spans[1]:
        return Labels("number", day_first.years, ranks.astype(float))
    return day_first if spans[0] < spans[1] else month_first


def _split_time(cell: object) -> tuple[object, int]:
    """Return a cell without its time of day, and that time in seconds."""
    if isinstance(cell, Real):
        return cell, 0
    if isinstance(cell, pd.Period) and cell.freqstr[0] in "QYA":
        cell = cell.start_time
    text = tidy(cell).lower()
    if ":" not in text or not (time := _TIME.search(text)):
        return text, 0
    hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
    return text[: time.start()], 3600 * hour + 60 * int(time[2]) + int(time[3] or 0)


def _readings(cell: object, orders: tuple[str, ...]) -> dict[str, Key]:
    """Return what a cell means under each order of day, month and year that can read it."""
    if isinstance(cell, Real):
        return dict.fromkeys(orders, ("number", 0, float(cell)))
    text = _WEEKDAY.sub("", str(cell).lstrip("'"))
    if _THOUSANDS.fullmatch(text):
        text = re.sub(r"\D", "", text)
    if re.fullmatch(r"-?\d+([.,]0+)?|[345]\d{4}[.,]\d+", text):
        return dict.fromkeys(orders, ("number", 0, float(text.replace(",", "."))))
    if span := _RANGE.fullmatch(text):
        text = span[1]
    parts = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d_]+", text)
    month = next((MONTHS[word[:3]] for word in words if word[:3] in MONTHS), None)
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
    return {order: ("date", 0, (day - EPOCH) * DAY) for order, day in days.items() if day}


def _day(year: str, month: str, day: str) -> int | None:
    try:
        return date(full_year(year), int(month), int(day)).toordinal()
    except (ValueError, OverflowError):
        return None


def full_year(digits: str) -> int:
    """Return a year that is written with two digits or four."""
    return datetime.strptime(digits, "%y").year if len(digits) == 2 else int(digits)


def _label(parts: list[str], words: list[str], month: int | None) -> Key | None:
    """Read "Week 5", "2024-W05", "Q1 2024" or "Jan 2024". Without a year, a month has no order."""
    if month is not None:
        return ("month", full_year(parts[0]), month) if len(parts) == 1 else None
    unit = next((_UNITS[word] for word in words if word in _UNITS), None)
    if len(parts) == 1:
        return (unit or " ".join(words), 0, int(parts[0])) if words else None
    if len(parts) == 2 and [len(part) == 4 for part in parts].count(True) == 1:
        year, within = sorted(parts, key=len, reverse=True)
        return unit or "number", int(year), int(within)
    return None
