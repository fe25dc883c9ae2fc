"""What each row says about time: a date, or a number and its year."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import Column, Index, Sheet, header_key, header_words, tidy
from subst_env.fitting.reading.periods import (
    DAY,
    MONTHS,
    SERIAL_EPOCH,
    Labels,
    full_year,
    read_labels,
)
from subst_env.fitting.reading.timeline import DAYS
from subst_env.fitting.sales.rows import Rows, combined, repeated_share

_UNIT_WORDS = {"wk": "week", "woche": "week", "kw": "week", "yearweek": "week", "fy": "year"}
_UNIT_WORDS |= {"weekno": "week", "weeknum": "week", "yearmonth": "month"} | {u: u for u in DAYS}
_YEAR = re.compile(r"(?:fy ?(\d\d|\d{4})|((?:19|20)\d\d))(?:[/-]\d\d(?:\d\d)?)?")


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
