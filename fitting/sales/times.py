"""What each row says about time, and the day, week, month or numbered period that it falls in."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import Column, Sheet, header_key, header_words, tidy
from subst_env.fitting.reading.periods import (
    DAY,
    MONTHS,
    SERIAL_EPOCH,
    Labels,
    full_year,
    read_labels,
)
from subst_env.fitting.reading.timeline import DAYS, Clock, buckets, spacing_of
from subst_env.fitting.sales.rows import Rows, combined, repeated_share

_UNIT_WORDS = {"wk": "week", "woche": "week", "kw": "week", "yearweek": "week", "fy": "year"}
_UNIT_WORDS |= {"weekno": "week", "weeknum": "week", "yearmonth": "month"} | {u: u for u in DAYS}
_YEAR = re.compile(r"(?:fy ?(\d\d|\d{4})|((?:19|20)\d\d))(?:[/-]\d\d(?:\d\d)?)?")
EVERY = ("day", "week", "month")
_LEAST_WEEKS = 16


@dataclass(frozen=True, eq=False)
class Times:
    """What each row says about time."""

    dated: bool
    unit: str | None
    years: Floats
    """Zero where there is none."""
    numbers: Floats
    """For dates, the seconds since 1970."""
    calendar_years: bool = True
    """False for fiscal years, whose dates are not known."""

    @property
    def moment(self) -> Index:
        """A code for each row's day, or for its label if it has no date."""
        within = self.numbers // DAY if self.dated and not self.within_days else self.numbers
        return combined(pd.factorize(within)[0], pd.factorize(self.years)[0])

    @property
    def within_days(self) -> bool:
        """Whether the rows are of equal parts of a day, such as hours."""
        return self.unit == "part of a day"

    @property
    def stamped(self) -> bool:
        """Whether the rows have the times of single sales."""
        return self.unit == "moment"

    def __getitem__(self, keep: np.ndarray) -> "Times":
        return replace(self, years=self.years[keep], numbers=self.numbers[keep])


def with_dates(table: Sheet) -> Sheet:
    """Join columns of year, month and day into one of dates, if there is none."""
    by_key = {header_key(column.header): column for column in table.columns}
    parts = [by_key[key] for key in ("year", "month", "day") if key in by_key]
    if len(parts) < 3 or by_key.keys() & {"date", "period", "week"}:
        return table
    codes = combined(*(part.codes for part in parts))
    first = np.unique(codes, return_index=True)[1]
    cells = ["-".join(filter(None, (tidy(p.cells[p.codes[i]]) for p in parts))) for i in first]
    dates = Column(table.source, "date", ["date", *cells[1:]], codes, parts[0].rows)
    columns = [dates, *(column for column in table.columns if column not in parts)]
    note = "The date is put together from the year, month and day."
    return replace(table, columns=columns, notes=(*table.notes, note))


def read_times(rows: Rows, date_order: str | None) -> Times:
    """Read the period column, and the year column if the periods need one."""
    column = rows.found["period"]
    words = [_UNIT_WORDS[word] for word in header_words(column.header) if word in _UNIT_WORDS]
    names = [MONTHS.get(str(cell).strip().lower()[:3]) for cell in column.cells[:13]]
    if len(names) <= 12 and all(names) and "year" in rows.found and tidy(column.cells[0]).isalpha():
        labels = Labels("month", np.zeros(len(names)), np.array(names, float))
    else:
        labels = _unpacked(read_labels(column, date_order), column.header)
    years, numbers = labels.years[column.codes], labels.numbers[column.codes]
    if labels.kind == "date":
        rows.found.pop("year", None)
        return Times(True, _part_of_day(labels.numbers, len(rows)), years, numbers)
    unit = labels.kind if labels.kind in DAYS else min(words, key=DAYS.__getitem__, default=None)
    if years.any() or numbers.max() > 366:
        rows.found.pop("year", None)
        return Times(False, unit, years, numbers, "fy" not in tidy(column.cells[0]).lower())
    if "year" not in rows.found and "year" not in rows.chosen:
        for other in filter(_holds_years, rows.free):
            rows.found.setdefault("year", other)
    if (year := rows.found.get("year")) is None:
        return Times(False, unit, years, numbers)
    plain = header_key(year.header) in ("year", "isoyear", "yr", "jahr")
    years = np.array([_year(year, i) for i in range(len(year.cells))], float)[year.codes]
    spans = pd.Series(numbers).groupby(years).agg(["min", "max"]).to_numpy()
    if len(spans) > 1 and (spans[1:, 0] == spans[:-1, 1] + 1).all():  # The numbers run on.
        return Times(False, unit, 0 * years, numbers)
    return Times(False, unit, years, numbers, plain and years.min() > 1000)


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


def _part_of_day(seconds: Floats, rows: int) -> str | None:
    """Tell whether distinct times are those of single sales, of hours or so, or only of days."""
    times = np.unique(seconds)
    if len(np.unique(times % DAY)) <= 2 and len(np.unique(times // DAY)) == len(times):
        return None
    gaps = np.diff(times)
    regular = gaps.min() >= 900 and (gaps == gaps.min()).mean() > 0.75
    return "part of a day" if regular else "moment"


def with_restarts(rows: Rows, times: Times, series: Index, add_up: bool) -> Times:
    """Count the years of week or month numbers that restart, from the order of the rows."""
    numbers, header = times.numbers, rows.found["period"].header
    if times.dated or times.years.any() or numbers.max() > 53 or add_up:
        return times
    order = np.argsort(series, kind="stable")
    same = np.diff(series[order]) == 0
    change = np.diff(numbers[order])
    cycle = numbers.max() in (4, 12, 13, 52, 53) and numbers.max() > 4 * (times.unit != "quarter")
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
        rows.log.remarks.append(
            f"The numbers in {header!r} restart, so the order of the rows gives the year. If the "
            "repeats are stores instead, add a store column."
        )
        return replace(times, years=sign * years + years.max() + 1.0, calendar_years=False)
    cell = combined(times.moment, series)
    rows_each = np.bincount(cell)
    if (
        (cycle or times.unit)
        and repeated_share(cell) > 0.25
        and rows_each.std() < 0.6
        and not rows.has_order_numbers()
    ):
        raise InputError(
            f"{rows.table.source} has several rows for the same {header!r} and product. If the "
            "numbers restart each year, name the year with --year-column; if the rows are stores, "
            "name them with --store-column; or add the rows up with --keep-duplicates."
        )
    return times


@dataclass(frozen=True, eq=False)
class Timing:
    """The period of each row."""

    clock: Clock
    step: Index
    day: Index | None = None
    """Each row's day, if a period gathers several."""
    gathered: bool = False
    """Whether the periods are ours and not the table's own."""
    cut_short: list[int] = field(default_factory=list)


def place_rows(
    rows: Rows, times: Times, every: str | None, series: Index, prices: Floats
) -> Timing:
    """Return each row's period: the table's own, or the day, week or month that it falls in."""
    if not times.dated:
        clock, step = _numbered(times, every)
        return Timing(clock, step)
    if times.within_days and every is None:
        return Timing(Clock(), np.unique(times.numbers, return_inverse=True)[1])
    days, day = np.unique(times.numbers // DAY, return_inverse=True)
    dates = days.astype(np.int64).astype("M8[D]")
    clock, steps = spacing_of(dates)
    words = "".join(header_words(rows.found["period"].header))
    if clock.unit == "week" and "end" in words:
        clock = replace(clock, start=dates[0] - (7 * clock.count - 1))
    by_default = every is None and times.stamped
    if by_default:
        every = _default_length(days[day], series, prices)
    if every is None or (
        not times.stamped and (clock.unit, clock.count) == (every, 1) and not times.within_days
    ):
        return Timing(clock, steps[day])
    if clock.unit != "day" and not times.stamped:
        raise InputError(
            f"--every {every} does not fit these sales, whose dates are a {clock} apart. Leave it "
            "out."
        )
    clock, steps = buckets(dates, every)
    how = "by default; set with --every day|week|month" if by_default else "from --every"
    monday = " from Monday" * (every == "week")
    rows.log.remarks.append(f"Rows are added up by {every}{monday} ({how}).")
    return Timing(clock, steps[day], day, True, _cut_short(clock, dates, int(steps[-1])))


def _default_length(day: Floats, series: Index, prices: Floats) -> str:
    """Choose weeks, unless there are few or prices change within most of them."""
    if np.ptp(day) < 7 * _LEAST_WEEKS:
        return "day"
    daily = pd.Series(prices).groupby([series, day]).median()
    weeks = [daily.index.get_level_values(0), (daily.index.get_level_values(1) + 3) // 7]
    by_week = daily.groupby(weeks)
    busy = by_week.count().median() >= 5
    return "day" if busy and (by_week.nunique() > 2).mean() > 0.5 else "week"


def _cut_short(clock: Clock, dates: np.ndarray, last: int) -> list[int]:
    """Return the first and last step if the dates miss days of it on which sales are usual."""
    weekday = dates.astype(int) % 7
    usual = np.bincount(weekday, minlength=7) > len(dates) / 50
    before = np.arange(clock.dates([0])[0], dates[0])
    after = np.arange(dates[-1] + 1, clock.dates([last + 1])[0])
    return sorted(
        {end for end, days in ((0, before), (last, after)) if usual[days.astype(int) % 7].any()}
    )


def _numbered(times: Times, every: str | None) -> tuple[Clock, Index]:
    """Place periods that have numbers, with or without years."""
    numbers, years, unit = times.numbers, times.years, times.unit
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
        if times.calendar_years and (placed := _in_calendar(years, numbers, unit)):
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


def labels_of(rows: Rows, timing: Timing, steps: Index) -> list[str]:
    """Return each step's label: the table's own where it has one, and else its first day."""
    if timing.gathered:
        return timing.clock.dates(steps).astype(str).tolist()
    own, first = np.unique(timing.step, return_index=True)
    columns = [rows.found[role] for role in ("year", "period") if role in rows.found]
    parts = [[tidy(c.cells[i]) for i in c.codes[first].tolist()] for c in columns]
    labels = parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True)))
    if labels[0].endswith(" 00:00:00"):
        labels = [label.removesuffix(" 00:00:00") for label in labels]
    if np.array_equal(own, steps):
        return labels
    known, dated = dict(zip(own.tolist(), labels, strict=True)), timing.clock.start is not None
    return [
        known.get(step) or (str(timing.clock.dates(step)) if dated else "(no rows)")
        for step in steps.tolist()
    ]
