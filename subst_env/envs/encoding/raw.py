"""Raw units: observations and actions in units and money, whatever the demand model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError, one_of
from subst_env.io.fields import LARGEST
from subst_env.model.choice import Linear
from subst_env.model.problem import Problem

UNITS = ("scaled", "raw")
LIMITS = ("max_order", "min_price", "max_price")
MAX_SHOPS = 4096
"""How many shops stay ready to play. A reset to another costs a few milliseconds."""
SWEEPS, SETTLED = 1000, 1e-14
"""`choked` stops when no share moves by more than rounding. Only near twins need many sweeps."""
_NUMBERS = (
    *("market_size", "counts", "correlation", "substitution", "purchase", "holding", "backlog"),
    *("lost_sale", "waste", "order_cost", "joint_order_cost", "salvage", "discount", "capacity"),
    *("price_min", "price_max", "lost_sales", "proportional", "newest_first"),
)


@dataclass(frozen=True)
class Raw:
    """The limits (J,) of an action, and what a family's environment adds to an observation."""

    max_order: tuple[float, ...]
    min_price: tuple[float, ...]
    max_price: tuple[float, ...]
    numbers: tuple[str, ...] = ()
    """The keys of `numbers_of` that it shows."""
    blind: bool = False
    """Whether it shows the last period's prices, shelf and sales, and none of the numbers."""


def raw_of(problems: Sequence[Problem], units: str | Raw, limits: Any) -> Raw | None:
    """Return what `units` and `limits` mean for some problems: None for the scaled units."""
    if isinstance(units, Raw):
        return units
    if one_of("units", units, UNITS) == "scaled":
        if limits is not None:
            raise InputError('limits are for units="raw". Pass that too, or leave them out.')
        return None
    if not isinstance(limits, Mapping | None):
        raise InputError(f'limits = {limits!r}: give a dict, such as {{"max_order": 50}}.')
    own = np.array([own_limits(problem) for problem in problems])
    found = dict(zip(LIMITS, [own[:, 0].max(0), own[:, 1].min(0), own[:, 2].max(0)], strict=True))
    for key, value in (limits or {}).items():
        try:
            found[one_of("limits", key, LIMITS)] = np.broadcast_to(value, own.shape[-1]) + 0.0
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(
                f"{key} = {value!r}: give a number, or one for each product."
            ) from None
    for key, values in found.items():
        if not ((values >= 0) & (values <= LARGEST)).all():
            raise InputError(
                f"Raw units need a finite {key} of at least 0, and {problems[0].name!r} would have "
                f'{values.tolist()[:8]}. Pass limits={{"{key}": ...}}.'
            )
    if (found["min_price"] > found["max_price"]).any():
        raise InputError("In limits, min_price is above max_price. Lower it, or raise max_price.")
    order, low, high = (tuple(values.tolist()) for values in found.values())
    return Raw(order, low, high)


def own_limits(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Return the `LIMITS` that the capacity and the ladder, or the file's price bounds, set."""
    low, high = problem.price_min, problem.price_max
    if problem.ladder is not None:
        low = high = problem.ladder.table.T
    elif "fixed choice" in problem.features:
        low = high = problem.market.low
    return problem.capacity.max(0), low.min(0), high.max(0)


def choked(choice: Linear, named: Floats) -> Floats:
    """Return these prices (..., J), with each that would sell less than nothing cut to sell none.

    One cut changes the others' shares, so sweep over the products (projected Gauss-Seidel).
    """
    prices = np.array(named, np.float64)
    for _ in range(SWEEPS):
        before = prices.copy()
        for j, slopes in enumerate(choice.slopes):
            share = choice.intercept[j] - prices @ slopes
            prices[..., j] = np.minimum(named[..., j], prices[..., j] + share / slopes[j])
        if (abs(prices - before) * choice.slopes.diagonal() <= SETTLED).all():
            break
    return prices


def numbers_of(problem: Problem) -> dict[str, float]:
    """Return the numbers of a problem by name, such as "purchase[3, 0]" for a period and product.

    A limit that is not set is 0.
    """
    arrays = {name: getattr(problem, name) for name in _NUMBERS}
    arrays["ladder"] = problem.ladder and problem.ladder.table
    for part in ("choice", "volume", "noise"):
        if model := getattr(problem, part):
            own = (field.name for field in fields(model))
            arrays |= {f"{part}.{model.name}.{name}": getattr(model, name) for name in own}
    return {
        f"{name}{list(index) or ''}": float(value) if value < np.inf else 0.0
        for name, array in arrays.items()
        if array is not None
        for index, value in np.ndenumerate(array)
    }
