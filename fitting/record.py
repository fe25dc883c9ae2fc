"""The `[fit]` table of a problem file: when its periods fall, and how sure its demand is.

`fit` writes it and `advise` reads it. Every key is optional, and no solver looks at any.
"""

from dataclasses import dataclass, field
from datetime import date
from typing import Any, ClassVar

import numpy as np

from subst_env.arrays import Floats, Mask
from subst_env.errors import ProblemError
from subst_env.fitting.reading.timeline import DAYS, Clock
from subst_env.io.fields import Section, is_list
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
        arrays = {key: getattr(self, key) for key in (*_ERRORS, *_PRICES, "hold_prices")}
        table = {
            "format": FORMAT,
            "start": self.clock.start is not None and str(self.clock.start),
            "period": self.clock.unit,
            "period_count": self.clock.count > 1 and self.clock.count,
            **{key: each.tolist() for key, each in arrays.items() if each is not None},
            "warnings": list(self.warnings),
            "assumed": self.assumed,
        }
        return {key: each for key, each in table.items() if each}

    @classmethod
    def of(cls, problem: Problem) -> "Record":
        """Read and check a problem's table, which may be empty."""
        try:
            return cls(**_fields(Section(problem.fit, "fit", problem.n_products)))
        except ProblemError as error:
            raise ProblemError(f"{error} Or delete the [fit] table.") from None


def _fields(table: Section) -> dict[str, Any]:
    table.allow(*Record.MEANINGS)
    if table.get("format", FORMAT) not in (1, FORMAT):
        table.refuse("format", f"this version reads formats 1 and {FORMAT}. Upgrade subst-env.")
    keys = [*_ERRORS * any(key in table for key in _ERRORS), *filter(table.__contains__, _PRICES)]
    found: dict[str, Any] = {key: table.vector(key, low=0) for key in keys}
    if "hold_prices" in table:
        found["hold_prices"] = np.array(table.words("hold_prices", ("false", "true"))) == "true"
    warnings, costs = table.get("warnings", []), table.table("assumed", {})
    if not is_list(warnings) or not all(isinstance(each, str) for each in warnings):
        table.refuse("warnings", "use a list of texts.")
    assumed = {key: costs.vector(key, low=0) for key, _ in costs.items()}
    return found | {"clock": _clock(table), "warnings": tuple(warnings), "assumed": assumed}


def _clock(table: Section) -> Clock:
    unit = table.word("period", DAYS) if "period" in table or "start" in table else None
    count, start = table.count("period_count", 1000, 1), table.get("start", None)
    try:
        first = None if start is None else np.datetime64(date.fromisoformat(str(start)))
    except ValueError:
        table.refuse("start", 'use a date such as "2025-01-06".')
    return Clock(unit, count, first)
