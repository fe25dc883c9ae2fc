"""Dynamic programming on the whole-unit model, as a textbook writes it (Puterman, 1994).

With x a state, a an order, p the prices and y = after(x, a) the post-decision state,

    V_t(x) = max over a and p of  -order_cost(a) + W_t(y, p)
    W_t(y, p) = cash(y, p) + discount * sum over x' of P(x' | y, p) V_{t+1}(x')

After the last period, V is the salvage value. `tabulation.py` lists after, cash and P.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.plain.tabulation import PeriodTable, Tabulation

_ACCURACY = 1e-10
"""Where value iteration stops, relative to the largest change of its first sweep."""
MOST_SWEEPS = 20_000
_DAMPING = 0.8
"""Part steps converge on periodic chains too (Puterman's aperiodicity transformation, 8.5.4)."""


def post_decision_values(table: PeriodTable, continuation: Floats, discount: float) -> Floats:
    """Return W for every post-decision state and price."""
    return table.cash + discount * (table.transition @ continuation).reshape(table.cash.shape)


def action_values(table: PeriodTable, values: Floats, states: slice | np.ndarray) -> Floats:
    """Return -order_cost + W for some states, every order and each column of W."""
    after = table.after[states]
    can_be_placed = after[..., None] >= 0
    return np.where(can_be_placed, values[after] - table.order_cost[:, None], -np.inf)


def backup(table: PeriodTable, continuation: Floats, discount: float) -> Floats:
    """Return V_t from V_{t+1}."""
    best_price = post_decision_values(table, continuation, discount).max(1, keepdims=True)
    return action_values(table, best_price, slice(None)).max((1, 2))


def backward_induction(model: Tabulation) -> Floats:
    """Return V (T + 1, states) for a finite horizon."""
    values = [model.salvage]
    for table in reversed(model.periods):
        values.append(backup(table, values[-1], model.problem.discount))
    return np.array(values[::-1])


def value_iteration(
    backed_up: Callable[[Floats], Floats],
    values: Floats,
    gain_of: Callable[[Floats], Any],
    discount: float,
    sweeps: int = MOST_SWEEPS,
) -> tuple[Floats, Any, float]:
    """Return V for an infinite horizon, the mean profit a period, and their error.

    `gain_of` reads the mean profit from a sweep's changes. Those bracket it (Odoni, 1969). With a
    discount there is no mean profit, and they bracket what V still lacks (MacQueen, 1966).
    """
    enough = 0.0
    for _ in range(sweeps):
        change = backed_up(values) - values
        gain, enough = gain_of(change), enough or _ACCURACY * abs(change).max()
        if (error := float(abs(change - gain).max())) <= enough:
            break
        values = values + _DAMPING * (change - gain)
    if discount == 1:
        return values, gain, error
    return values + gain / (1 - discount), 0 * gain, error / (1 - discount)
