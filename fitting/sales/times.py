"""What each row says about time, and the day, week, month or numbered period that it falls in."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import Column, Sheet, header_key, header_words, tidy
from subst_env.fitting.reading.periods import MONTHS, SERIAL_EPOCH, Labels, full_year, read_labels
from subst_env.fitting.reading.timeline import (
    DAY,
    DAYS,
    Clock,
    Dates,
    buckets,
    dates_of,
    spacing_of,
)
from subst_env.fitting.sales.rows import Rows, combined, repeated_share

_UNIT_WORDS = {"wk": "week", "woche": "week", "kw": "week", "yearweek": "week", "fy": "year"}
_UNIT_WORDS |= {"weekno": "week", "weeknum": "week", "yearmonth": "month"} | {u: u for u in DAYS}
_YEAR = re.compile(r"(?:fy ?(\d\d|\d{4})|((?:19|20)\d\d))(?:[/-]\d\d(?:\d\d)?)?")
EVERY = ("day", "week", "month")
_LEAST_WEEKS = 16


def with_dates(table: Sheet) -> Sheet:
    """Join columns of year, month and day into one of dates, if there is none."""
    by_key = {header_key(column.header): column for column in table.columns}
    parts = [by_key[key] for key in ("year", "month", "day") if key in by_key]
    if len(parts) < 3 or by_key.keys() & {"date", "period", "week"}:
        return table
    codes = combined(*(part.codes for part in parts))
    first = np.unique(codes, return_index=True)[1]
    cells = ["-".join(filter(None, (tidy(p.cells[p.codes[i]]) for p in parts))) for i in first]
    dates = replace(parts[0], header="date", cells=["date", *cells[1:]], codes=codes)
    columns = [dates, *(column for column in table.columns if column not in parts)]
    note = "The date is put together from the year, month and day."
    return replace(table, columns=columns, notes=(*table.notes, note))


def read_times(rows: Rows, date_order: str | None) -> None:
    """Read the period column, and the year column if the periods need one."""
    column = rows.found["period"]
    words = [_UNIT_WORDS[word] for word in header_words(column.header) if word in _UNIT_WORDS]
    names = [MONTHS.get(str(cell).strip().lower()[:3]) for cell in column.cells[:13]]
    if len(names) <= 12 and all(names) and "year" in rows.found and tidy(column.cells[0]).isalpha():
        labels = Labels("month", np.zeros(len(names)), np.array(names, float))
    else:
        labels = _unpacked(read_labels(column, date_order), column.header)
    rows.years, rows.numbers = labels.years[column.codes], labels.numbers[column.codes]
    rows.dated = labels.kind == "date"
    rows.calendar_years = "fy" not in tidy(column.cells[0]).lower()
    unit = labels.kind if labels.kind in DAYS else min(words, key=DAYS.__getitem__, default=None)
    rows.unit = _part_of_day(labels.numbers) if rows.dated else unit
    if rows.dated or rows.years.any() or rows.numbers.max() > 366:
        rows.found.pop("year", None)
        return
    for other in filter(_holds_years, () if "year" in rows.chosen else rows.free):
        rows.found.setdefault("year", other)
    if year := rows.found.get("year"):
        years = np.array([_year(year, i) for i in range(len(year.cells))], float)[year.codes]
        spans = pd.Series(rows.numbers).groupby(years).agg(["min", "max"]).to_numpy()
        if len(spans) == 1 or (spans[1:, 0] != spans[:-1, 1] + 1).any():  # Or the numbers run on.
            plain = header_key(year.header) in ("year", "isoyear", "yr", "jahr")
            rows.years, rows.calendar_years = years, plain and years.min() > 1000


def _holds_years(column: Column) -> bool:
    return 1 < len(column.cells) < 60 and all(
        _YEAR.fullmatch(tidy(c).lower()) for c in column.cells
    )


def _year(column: Column, cell: int) -> int:
    if not (digits := re.search(r"\d+", tidy(column.cells[cell]).replace(",", ""))):
        column.refuse(cell, "is not a year. Correct it, or give --year-column none.")
    return full_year(digits[0])


def _unpacked(labels: Labels, header: str) -> Labels:
    """Read numbers that are dates (20240131, or a spreadsheet's 45322) or weeks (202405)."""
    numbers = labels.numbers
    if labels.kind != "number" or labels.years.any():
        return labels
    low, high = numbers.min(), numbers.max()
    if low > 19_000_000 and high < 21_000_000:
        with suppress(ValueError):
            dates = pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m%d").to_numpy()
            return Labels("date", labels.years, dates.astype("M8[s]").astype(float))
    within = numbers % 100
    if low > 190_000 and high < 210_000 and within.min() >= 1 and within.max() <= 53:
        return Labels("number", numbers // 100, within)
    if low > 30_000 and high < 60_000 and re.search("date|datum|week|time", header.lower()):
        return Labels("date", labels.years, np.rint((numbers - SERIAL_EPOCH) * DAY))
    return labels


def _part_of_day(seconds: Floats) -> str | None:
    """Tell whether distinct times are those of single sales, of hours or so, or only of days."""
    times = np.unique(seconds)
    if len(np.unique(times % DAY)) <= 2 and len(np.unique(times // DAY)) == len(times):
        return None
    gaps = np.diff(times)
    regular = gaps.min() >= 900 and (gaps == gaps.min()).mean() > 0.75
    return "part of a day" if regular else "moment"


def count_restarts(rows: Rows, add_up: bool) -> None:
    """Count the years of week or month numbers that restart, from the order of the rows."""
    numbers, series, header = rows.numbers, rows.series, rows.found["period"].header
    if rows.dated or rows.years.any() or numbers.max() > 53 or add_up:
        return
    order = np.argsort(series, kind="stable")
    same = np.diff(series[order]) == 0
    change = np.diff(numbers[order])
    cycle = numbers.max() in (4, 12, 13, 52, 53) and numbers.max() > 4 * (rows.unit != "quarter")
    for sign in (1, -1):  # Oldest first, or newest first.
        back = same & (sign * change < 0)
        if not (cycle and back.any() and (np.abs(change[back]) > numbers.max() / 2).all()):
            continue
        each = np.bincount(series[order][1:], back, series.max() + 1)[np.unique(series)]
        years = np.append(0, np.cumsum(sign * np.diff(numbers) < 0))
        if years[-1] != each.max():
            if np.ptp(each):
                continue
            running = np.append(0, np.cumsum(back))
            years[order] = running - np.maximum.accumulate(
                np.where(np.append(False, same), 0, running)
            )
        rows.remarks.append(
            f"The numbers in {header!r} restart, so the order of the rows gives the year. If the "
            "repeats are stores instead, add a store column."
        )
        rows.years, rows.calendar_years = sign * years + years.max() + 1.0, False
        return
    cell = combined(rows.moment, series)
    evenly = repeated_share(cell) > 0.25 and np.bincount(cell).std() < 0.6
    if (cycle or rows.unit) and evenly and not rows.has_order_numbers():
        raise InputError(
            f"{rows.table.source} has several rows for the same {header!r} and product. If the "
            "numbers restart each year, name the year with --year-column; if the rows are stores, "
            "name them with --store-column; or add the rows up with --keep-duplicates."
        )


def place_rows(rows: Rows, every: str | None) -> tuple[Clock, Index, Dates | None]:
    """Return the clock and each row's step: the table's own, or its day, week or month.

    If rows are so gathered, their dates come last.
    """
    if not rows.dated:
        return *_numbered(rows, every), None
    if rows.unit == "part of a day" and every is None:
        return Clock(), np.unique(rows.numbers, return_inverse=True)[1], None
    days, day = np.unique(rows.numbers // DAY, return_inverse=True)
    clock, steps = spacing_of(dates := dates_of(days * DAY))
    if clock.unit == "week" and "end" in "".join(header_words(rows.found["period"].header)):
        clock = replace(clock, start=dates[0] - (7 * clock.count - 1))
    how = "from --every"
    if every is None and rows.unit == "moment":
        every, how = _default_length(rows), "by default; set with --every day|week|month"
    if every is None or (rows.unit is None and str(clock) == every):
        return clock, steps[day], None
    if clock.unit != "day" and rows.unit != "moment":
        raise InputError(
            f"--every {every} does not fit these sales, whose dates are a {clock} apart. Leave it "
            "out."
        )
    clock, steps = buckets(dates, every)
    monday = " from Monday" * (every == "week")
    rows.remarks.append(f"Rows are added up by {every}{monday} ({how}).")
    return clock, steps[day], dates[day]


def _default_length(rows: Rows) -> str:
    """Choose weeks, unless there are few or prices change within most of them."""
    if np.ptp(day := rows.numbers // DAY) < 7 * _LEAST_WEEKS:
        return "day"
    daily = pd.Series(rows.price).groupby([rows.series, day]).median()
    weeks = [daily.index.get_level_values(0), (daily.index.get_level_values(1) + 3) // 7]
    by_week = daily.groupby(weeks)
    busy = by_week.count().median() >= 5
    return "day" if busy and (by_week.nunique() > 2).mean() > 0.5 else "week"


def cut_short(clock: Clock, dates: Dates, last: int) -> list[int]:
    """Return the first and last step if the dates miss days of it on which sales are usual."""
    dates = np.unique(dates)
    usual = np.bincount(dates.astype(int) % 7, minlength=7) > len(dates) / 50
    before = np.arange(clock.dates([0])[0], dates[0])
    after = np.arange(dates[-1] + 1, clock.dates([last + 1])[0])
    return [end for end, days in ((0, before), (last, after)) if usual[days.astype(int) % 7].any()]


def _numbered(rows: Rows, every: str | None) -> tuple[Clock, Index]:
    """Place periods that have numbers, with or without years."""
    numbers, years, unit = rows.numbers, rows.years, rows.unit
    top = numbers.max()
    if unit is None and years.any():
        unit = "month" if top <= 12 else "week" if 13 < top <= 53 else None
    if every is not None and unit not in (None, every):
        raise InputError(
            f"--every {every} needs dates, but these periods are {unit}s. Leave it out."
        )
    unit = unit or every
    if (numbers % 1).any():
        return Clock(), np.unique(years * 1e6 + numbers, return_inverse=True)[1]
    if years.any():
        if rows.calendar_years and (placed := _in_calendar(years, numbers, unit)):
            return placed
        distinct, year = np.unique(years, return_inverse=True)
        usual = {"day": 365, "week": 52, "month": 12, "quarter": 4}.get(unit or "", top)
        lengths = np.maximum(pd.Series(numbers).groupby(year).max().to_numpy(), usual)
        lengths = lengths[:-1] + usual * (np.diff(distinct) - 1) + (numbers.min() == 0)
        numbers = numbers + np.append(0, np.cumsum(lengths))[year]
        if unit is None and top == 13:
            return Clock("week", 4), (numbers - numbers.min()).astype(np.intp)
    distinct, rank = np.unique(numbers - numbers.min(), return_inverse=True)
    steps = distinct.astype(np.intp) // max(int(np.gcd.reduce(distinct.astype(np.intp))), 1)
    if steps[-1] > 20 * len(steps):
        return Clock(), rank
    return Clock(unit if steps[-1] == distinct[-1] else None), steps[rank]


def _in_calendar(years: Floats, numbers: Floats, unit: str | None) -> tuple[Clock, Index] | None:
    """Give dates to the ISO weeks, months or quarters of calendar years."""
    pairs, pair = np.unique((years * 1000 + numbers).astype(int), return_inverse=True)
    try:
        if unit == "week":
            first = [date.fromisocalendar(key // 1000, key % 1000, 1) for key in pairs.tolist()]
        elif unit in ("month", "quarter"):
            months = 3 if unit == "quarter" else 1
            first = [date(key // 1000, (key % 1000 - 1) * months + 1, 1) for key in pairs.tolist()]
        else:
            return None
    except (ValueError, OverflowError):
        return None
    dates = np.array(first, "M8[D]")
    steps = np.rint((dates - dates[0]).astype(int) / DAYS[unit]).astype(np.intp)
    return Clock(unit, 1, dates[0]), steps[pair]


def labels_of(rows: Rows, clock: Clock, step: Index, steps: Index) -> list[str]:
    """Return each step's label: the table's own where it has one, and else its first day."""
    own, first = np.unique(step, return_index=True)
    columns = [rows.found[role] for role in ("year", "period") if role in rows.found]
    labels = list(map(" ".join, zip(*(map(tidy, c.values[first]) for c in columns), strict=True)))
    if labels[0].endswith(" 00:00:00"):
        labels = [label.removesuffix(" 00:00:00") for label in labels]
    known, dated = dict(zip(own.tolist(), labels, strict=True)), clock.start is not None
    return [known.get(t) or (str(clock.dates(t)) if dated else "(no rows)") for t in steps.tolist()]
