"""A decision, and the checks on the state that it answers."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats, Period
from subst_env.errors import InputError
from subst_env.io.fields import LARGEST
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Decision:
    """What to do in one period. Each array is (J,) for one state, or (n, J) for a batch."""

    order_up_to: Floats
    order: Floats
    shares: Floats
    prices: Floats
    not_to_order: NDArray[np.bool_]
    """True for the products on the not-to-order list."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        period: Period,
        inventory: ArrayLike,
        target: ArrayLike,
        shares: ArrayLike,
    ) -> "Decision":
        """Complete a decision from feasible shares and a stock target, which may be below stock.

        Nothing is checked here; `evaluate`, `regret` and `encode_action` refuse infeasible ones.
        """
        inventory, shares = np.asarray(inventory, np.float64), np.asarray(shares, np.float64)
        order_up_to = np.maximum(np.asarray(target, np.float64), inventory)
        prices = prices_of(problem, period, shares)
        return cls(order_up_to, order_up_to - inventory, shares, prices, order_up_to <= inventory)

    def __getitem__(self, rows: Any) -> "Decision":
        return Decision(*(values[rows] for values in vars(self).values()))


def checked_rows(name: str, values: ArrayLike, width: int, meaning: str) -> Floats:
    """Return `width` numbers, or a batch of such rows, as a new array. NaN is refused."""
    try:
        array = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} = {reprlib.repr(values)} is not numeric. Give {meaning}."
        ) from None
    if array.ndim > 2 or array.shape[-1] != width:
        raise InputError(
            f"{name} has shape {array.shape}. Give {meaning}: shape ({width},), or (n, {width}) "
            "for a batch."
        )
    if np.isnan(array).any():
        raise InputError(f"{name} contains NaN. Give {meaning}, as finite numbers.")
    return array


def checked_inventory(problem: Problem, inventory: ArrayLike) -> Floats:
    """Return one state (J,) or a batch (n, J), or raise `InputError`."""
    array = checked_rows("inventory", inventory, problem.n_products, "one number per product")
    if (np.abs(array) > LARGEST).any():
        raise InputError(f"inventory is too large. Give finite numbers of at most {LARGEST:g}.")
    return array


def checked_decision(
    problem: Problem, period: int, inventory: Floats | None, decision: Decision
) -> Decision:
    """Return a decision as a batch, or raise `InputError` if it is infeasible in these states.

    With no states (n, J) given, they are the ones that the decision implies.
    """
    if not isinstance(decision, Decision):
        raise InputError(
            f"A {type(decision).__name__} is not a decision. Build one with "
            "Decision.of(problem, period, inventory, order_up_to, shares)."
        )
    size, meaning = problem.n_products, "one number per product"
    levels = np.atleast_2d(checked_rows("order_up_to", decision.order_up_to, size, meaning))
    shares = np.atleast_2d(checked_rows("shares", decision.shares, size, meaning))
    if inventory is None:
        inventory = levels - checked_rows("order", decision.order, size, meaning)
    if not levels.shape == shares.shape == inventory.shape:
        raise InputError(f"There are {len(levels)} decisions for {len(inventory)} states.")
    if not np.isfinite(levels).all() or (levels < inventory - 1e-9 * abs(inventory)).any():
        raise InputError("A decision orders a negative or infinite amount. Order up to y >= x.")
    inside = (shares >= 0).all() and (shares.sum(1) <= 1 + 1e-9).all()
    if (
        not inside
        or (abs(problem.choice.confine(shares, problem.market[period]) - shares) > 1e-6).any()
    ):
        raise InputError(
            f"A decision's shares are infeasible in period {period}. They must be at least 0, sum "
            "to at most 1 and have prices within the bounds."
        )
    return Decision.of(problem, period, inventory, levels, shares)
