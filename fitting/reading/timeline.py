"""Where periods lie in time: how long they are, how far apart, and on what dates."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats

DAY = 86_400
YEAR = 365.2425
DAYS = {"day": 1.0, "week": 7.0, "month": YEAR / 12, "quarter": YEAR / 4, "year": YEAR}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
MONDAY = np.datetime64("1970-01-05")

Dates = NDArray[np.datetime64]


@dataclass(frozen=True)
class Clock:
    """Equal periods, numbered by steps from 0. What the sales do not show is None."""

    unit: str | None = None
    """One of `DAYS`."""
    count: int = 1
    """The units in a period."""
    start: np.datetime64 | None = None
    """The first day of step 0."""

    @property
    def days(self) -> float | None:
        """The mean length of a period."""
        return DAYS[self.unit] * self.count if self.unit else None

    @property
    def monthly(self) -> bool:
        """Whether periods are made of calendar months."""
        return self.unit in _MONTHS

    def __str__(self) -> str:
        return f"{self.count} {self.unit}s" if self.count > 1 else self.unit or "period"

    def dates(self, steps: ArrayLike) -> Dates:
        """Return the first day of each step."""
        assert self.start is not None and self.unit is not None
        units = np.asarray(steps, np.int64) * self.count
        if self.monthly:
            months = self.start.astype("M8[M]") + units * _MONTHS[self.unit]
            return months.astype("M8[D]")
        return self.start + units * int(DAYS[self.unit])

    def steps(self, dates: Dates) -> NDArray[np.int64]:
        """Return the step that each day falls in."""
        assert self.start is not None and self.unit is not None
        if self.monthly:
            months = (dates.astype("M8[M]") - self.start.astype("M8[M]")).astype(np.int64)
            return months // (self.count * _MONTHS[self.unit])
        return (dates - self.start).astype(np.int64) // (self.count * int(DAYS[self.unit]))

    def from_step(self, step: int) -> "Clock":
        """Return the clock whose step 0 is this one."""
        return self if self.start is None else replace(self, start=self.dates([step])[0])

    def years(self, steps: ArrayLike) -> Floats:
        """Return the middle of each step in years: from a New Year, if the dates are known."""
        assert self.days is not None
        first = 0 if self.start is None else self.start.astype(int)
        return (first + (np.asarray(steps) + 0.5) * self.days) / YEAR

    def weekdays(self, steps: ArrayLike) -> NDArray[np.int64]:
        """Return each day's place in the week: 0 on a Monday, if the dates are known."""
        first = 0 if self.start is None else (self.start - MONDAY).astype(int)
        return (first + np.asarray(steps, np.int64)) % 7


def dates_of(seconds: Floats) -> Dates:
    """Return the days of some times, which count from 1970."""
    return (seconds // DAY).astype(np.int64).astype("M8[D]")


def spacing_of(dates: Dates) -> tuple[Clock, NDArray[np.int64]]:
    """Return the clock of distinct days in order, and their steps."""
    days = (dates - dates[0]).astype(np.int64)
    gaps = np.diff(days)
    usual = int(np.quantile(gaps, 0.5, method="lower")) if gaps.size else 1
    months = dates.astype("M8[M]")
    apart = (months - months[0]).astype(np.int64)
    if usual >= 28 and (gaps % 7).any() and np.diff(apart).all():
        step = int(np.gcd.reduce(apart))
        unit, count = {3: ("quarter", 1), 12: ("year", 1)}.get(step, ("month", step))
        first = months[0]
        if (dates + 1 == (months + 1).astype("M8[D]")).all():  # Each period's last day.
            first = first - (step - 1)
        return Clock(unit, count, first.astype("M8[D]")), apart // step
    for length in (usual, 7):
        steps = np.rint(days / length).astype(np.int64)
        if length % 7 == 0 and (gaps % length == 0).mean() >= 0.8 and np.diff(steps).all():
            return Clock("week", length // 7, dates[0]), steps
    step = max(int(np.gcd.reduce(days)), 1)
    return Clock("day", step, dates[0]), days // step


def buckets(dates: Dates, unit: str) -> tuple[Clock, NDArray[np.int64]]:
    """Return the day, week (from Monday) or month that each date falls in."""
    endless = Clock(unit, 1, MONDAY)
    steps = endless.steps(dates)
    return endless.from_step(steps.min()), steps - steps.min()
