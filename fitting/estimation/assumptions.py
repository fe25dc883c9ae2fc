"""What sales cannot show: costs, the horizon and the discount, from options or by assumption."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.sales import Sales
from subst_env.model.decision import checked_rows

HORIZON = 12
DISCOUNT = 0.99
COST_OF_PRICE = 0.7
HOLDING_OF_COST = 0.02
BACKLOG_OF_COST = 0.5
START_PERIODS = 6


@dataclass(frozen=True)
class Setting:
    """One key of the problem file, and where its value came from."""

    value: Any
    origin: str
    assumed: bool = False

    def __str__(self) -> str:
        return f"ASSUMPTION: {self.origin}" if self.assumed else self.origin


def rounded(values: ArrayLike, digits: int = 6) -> Any:
    """Return a number or nested lists, to so many significant digits."""
    array = np.asarray(values, float)
    flat = [float(f"{value:.{digits}g}") + 0.0 for value in array.ravel().tolist()]
    return np.reshape(flat, array.shape).tolist()


def nested(values: dict[str, Any]) -> dict[str, Any]:
    """Turn dotted keys into nested dicts."""
    top: dict[str, Any] = {}
    for key, value in values.items():
        *tables, name = key.split(".")
        table = top
        for part in tables:
            table = table.setdefault(part, {})
        table[name] = value
    return top


def settings_for(sales: Sales, given: dict[str, Any]) -> dict[str, Setting]:
    """Return settings by dotted key. `given` has the options by name, with None for not given."""

    def setting(option: str, default: Any, origin: str, assumed: bool = True) -> Setting:
        if given[option] is None:
            return Setting(default, f"{origin}; set with --{option}", assumed)
        if np.ndim(default) == 0:
            return Setting(given[option], f"from --{option}")
        return Setting(_per_product(option, given[option], sales).tolist(), f"from --{option}")

    unknown = np.isnan(sales.costs)
    origin = "the median cost in the sales"
    if unknown.any():
        guess = f"{COST_OF_PRICE:.0%} of the average price"
        origin = guess if unknown.all() else f"{guess} for products with no cost in the sales"
    costs = np.where(unknown, COST_OF_PRICE * np.nanmean(sales.prices, axis=0), sales.costs)
    purchase = setting("cost", rounded(costs), origin, bool(unknown.any()))
    cost = np.array(purchase.value)
    low, high = np.nanmin(sales.prices, axis=0), np.nanmax(sales.prices, axis=0)
    most = rounded(START_PERIODS * np.nanmean(sales.units, axis=0), 2)
    return {
        "horizon": setting("horizon", HORIZON, "periods to plan for"),
        "discount": setting("discount", DISCOUNT, "per period"),
        "prices.min": setting("min-price", rounded(low, 10), "the lowest price seen", False),
        "prices.max": setting("max-price", rounded(high, 10), "the highest price seen", False),
        "costs.purchase": purchase,
        "costs.holding": setting(
            "holding", rounded(HOLDING_OF_COST * cost), f"{HOLDING_OF_COST:.0%} of cost a period"
        ),
        "costs.backlog": setting(
            "backlog", rounded(BACKLOG_OF_COST * cost), f"{BACKLOG_OF_COST:.0%} of cost a period"
        ),
        "costs.salvage": setting("salvage", purchase.value, "leftovers keep their cost"),
        "start.low": Setting(0, ""),
        "start.high": Setting(
            most, f"episodes start with up to {START_PERIODS} periods of sales in stock", True
        ),
    }


def _per_product(option: str, values: ArrayLike, sales: Sales) -> Floats:
    size = len(sales.products)
    meaning = f"one number, or one for each of {', '.join(sales.products[:10])}"
    if np.size(values) not in (1, size) or np.ndim(values) > 1:
        raise InputError(
            f"--{option} has {np.size(values)} numbers. Give {meaning}, with a decimal point."
        )
    return checked_rows(f"--{option}", np.broadcast_to(values, size), size, meaning)
