"""The `[fit]` table of a problem file: when its periods fall, and how sure its demand is.

`fit` writes it and `advise` reads it. Every key is optional, and no solver looks at any.
"""

from dataclasses import dataclass, field
from datetime import date
from typing import Any, ClassVar, NoReturn

import numpy as np

from subst_env.arrays import Floats, Mask
from subst_env.errors import ProblemError, did_you_mean
from subst_env.fitting.reading.timeline import DAYS, Clock
from subst_env.model.problem import Problem

FORMAT = 2
"""Format 1 ends with `level_error`."""
_ERRORS = ("usual_prices", "slope_error", "level_error")
_PRICES = ("todays_prices", "lowest_seen", "highest_seen", "level_prices")


@dataclass(frozen=True, eq=False)
class Record:
    """The table's contents. Arrays are by product. The first three are all there or all None."""

    clock: Clock
    usual_prices: Floats | None = None
    slope_error: Floats | None = None
    level_error: Floats | None = None
    todays_prices: Floats | None = None
    lowest_seen: Floats | None = None
    highest_seen: Floats | None = None
    hold_prices: Mask | None = None
    level_prices: Floats | None = None
    warnings: tuple[str, ...] = ()
    assumed: dict[str, Any] = field(default_factory=dict)
    """The costs that were guessed, by their keys, as they were guessed."""

    MEANINGS: ClassVar[dict[str, str]] = {
        "format": "for `advise`: the dates of the periods, and the fit's uncertainty",
        "start": "the first day of period 0",
        "period": "",
        "period_count": "how many of those make a period",
        "usual_prices": "",
        "slope_error": "the standard error of each product's own price effect",
        "level_error": "that of its utility, or its linear share, at the usual prices",
        "todays_prices": "the last prices outside a promotion, or those of --prices",
        "lowest_seen": "",
        "highest_seen": "",
        "hold_prices": "true where the price effect is not established, so advice keeps the price",
        "level_prices": "whatever a held price is, advice takes the demand at this one",
        "warnings": "which advice repeats",
        "assumed": "",
    }

    def to_dict(self) -> dict[str, Any]:
        """Return the table."""
        table: dict[str, Any] = {"format": FORMAT}
        if self.clock.start is not None:
            table["start"] = str(self.clock.start)
        if self.clock.unit:
            table["period"] = self.clock.unit
        if self.clock.count > 1:
            table["period_count"] = self.clock.count
        arrays = {key: getattr(self, key) for key in (*_ERRORS, *_PRICES, "hold_prices")}
        table |= {key: each.tolist() for key, each in arrays.items() if each is not None}
        doubts = {"warnings": list(self.warnings), "assumed": self.assumed}
        return table | {key: each for key, each in doubts.items() if each}

    @classmethod
    def of(cls, problem: Problem) -> "Record":
        """Read and check a problem's table, which may be empty."""
        table, size = problem.fit, problem.n_products
        for key in table.keys() - cls.MEANINGS:
            raise ProblemError(f"fit.{key} is not a key. {did_you_mean(key, cls.MEANINGS)}")
        if table.get("format", FORMAT) not in (1, FORMAT):
            _refuse(table, "format", f"this version reads formats 1 and {FORMAT}")
        keys = [*_ERRORS * any(key in table for key in _ERRORS), *table.keys() & _PRICES]
        found: dict[str, Any] = {key: _numbers(table, key, size) for key in keys}
        if "hold_prices" in table:
            held = table["hold_prices"]
            held = held if isinstance(held, list) else [held] * size
            if len(held) != size or {type(each) for each in held} != {bool}:
                _refuse(table, "hold_prices", f"use true or false, or {size} of them")
            found["hold_prices"] = np.array(held)
        warnings, assumed = table.get("warnings", []), table.get("assumed", {})
        if not isinstance(warnings, list) or not all(isinstance(each, str) for each in warnings):
            _refuse(table, "warnings", "use a list of texts")
        if not isinstance(assumed, dict):
            _refuse(table, "assumed", "use a table of costs")
        assumed = {key: _numbers(assumed, key, size) for key in assumed}
        return cls(_clock(table), warnings=tuple(warnings), assumed=assumed, **found)


def _refuse(table: dict[str, Any], key: str, remedy: str) -> NoReturn:
    given = f"= {str(table[key])[:60]} is not allowed" if key in table else "is missing"
    raise ProblemError(f"fit.{key} {given}: {remedy}. Correct it, or delete the [fit] table.")


def _clock(table: dict[str, Any]) -> Clock:
    unit, count, start = table.get("period"), table.get("period_count", 1), table.get("start")
    if (unit is not None or start is not None) and not (isinstance(unit, str) and unit in DAYS):
        _refuse(table, "period", f"use one of {', '.join(DAYS)}")
    if type(count) is not int or not 1 <= count <= 1000:
        _refuse(table, "period_count", "use a whole number from 1 to 1,000")
    try:
        first = None if start is None else np.datetime64(date.fromisoformat(str(start)))
    except ValueError:
        _refuse(table, "start", 'use a date such as "2025-01-06"')
    return Clock(unit, count, first)


def _numbers(table: dict[str, Any], key: str, size: int) -> Floats:
    given: Any = table.get(key)
    values = given if isinstance(given, list) else [given] * size
    if len(values) != size or not all(type(v) in (int, float) and 0 <= v < 1e15 for v in values):
        _refuse(table, key, f"use one number of at least 0, or {size}, one for each product")
    return np.array(values, float)
