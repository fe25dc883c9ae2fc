"""A decision, and the checks on the state that it answers."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats, Period
from subst_env.economics import prices_of
from subst_env.errors import InputError
from subst_env.fields import LARGEST
from subst_env.problem import Problem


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
        cls, problem: Problem, period: Period, inventory: Floats, target: Floats, shares: Floats
    ) -> "Decision":
        """Complete a decision from feasible shares and a stock target, which may be below stock."""
        order_up_to = np.maximum(target, inventory)
        prices = prices_of(problem, period, shares)
        return cls(order_up_to, order_up_to - inventory, shares, prices, target <= inventory)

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
