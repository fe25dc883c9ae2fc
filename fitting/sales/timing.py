"""The period of each row: dates put into days, weeks or months, and numbers joined to years."""

from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pandas as pd

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import Index, header_words, tidy
from subst_env.fitting.reading.periods import (
    DAY,
)
from subst_env.fitting.reading.timeline import DAYS, Clock, buckets, spacing_of
from subst_env.fitting.sales.rows import Rows
from subst_env.fitting.sales.times import Times

EVERY = ("day", "week", "month")
_LEAST_WEEKS = 16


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
    clock, steps, _ = spacing_of(dates)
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
