"""Bounds on stock, widened until that changes no value."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import allowed_error
from subst_env.solvers.market.tables import Tables, TooLargeError, markets_of
from subst_env.solvers.market.values import Values, solved

_SLACK = 0.3
"""The part of the limits of size that may be spent on states that only other policies reach."""


@dataclass(frozen=True, eq=False)
class Checked:
    """Values, and what wider bounds did to them."""

    values: Values
    trusted: NDArray[np.bool_]
    """The periods and states (T + 1, S) whose values stayed, or (1, S) for an infinite horizon."""
    moved: float
    """The most that any of those moved."""


def checked(
    problem: Problem, resolution: int, tolerance: float, held: Floats, assumed: Floats | None = None
) -> Checked:
    """Solve on bounds that hold the stock `held`, and if it fits all that actions offer."""
    widened = partial(_widened, problem, resolution, tolerance, held, assumed)
    with suppress(TooLargeError):
        return widened(True)
    return widened(False)


def _widened(
    problem: Problem,
    resolution: int,
    tolerance: float,
    held: Floats,
    assumed: Floats | None,
    slack: bool,
) -> Checked:
    floor, reach, top, step = _first_bounds(problem, held, slack)

    @cache
    def on(steps: int, listed: int) -> Values:
        deeper = (1 + steps / 2) * floor - steps * step * (not problem.lost_sales)
        bounds = deeper, reach + steps * step, np.maximum(top, reach + listed * step)
        low, far, high = (np.ceil(own).astype(np.int64) for own in bounds)
        return solved(Tables(problem, low, far, high, _SLACK if slack else 1), resolution, assumed)

    steps, found = 0, None
    while True:
        further = max(2 * steps, 1)
        # Bounds that `top` holds already need no other states, so their values serve again.
        listed = further * bool((reach + further * step > top).any())
        try:
            wide, narrow = on(further, listed), on(steps, listed)
        except TooLargeError:
            if found:
                return found
            raise
        apart = abs(wide.table[:, wide.tables.index(narrow.tables.states)] - narrow.table).max(2)
        drift, is_average = abs(wide.gain - narrow.gain), problem.is_average
        enough = allowed_error(problem, wide.expected_value, tolerance) / 4
        enough += 2 * (wide.error + narrow.error)
        # Values relative to the origin are known less well than the mean profit itself.
        trusted = apart <= enough * (100 if is_average else 1)
        if trusted[0, narrow.starts].all() and drift <= enough:
            found = Checked(narrow, trusted, drift if is_average else float(apart[trusted].max()))
            # Regret needs the backlog that good policies meet. One product's floor is far deeper.
            lowest = floor * (problem.n_products > 1)
            if trusted[:, (problem.state.stock(narrow.tables.states) >= lowest).all(1)].all():
                return found
        steps = further


def _first_bounds(problem: Problem, held: Floats, slack: bool) -> tuple[Ints, Ints, Ints, Ints]:
    """Guess `floor`, `reach` and `top`, and a step to widen by. Only time rests on the guess."""
    scales, keeps = scales_of(problem), problem.shelf_life == 0
    states = markets_of(problem).states
    busiest = np.max([scales_of(state).stock for state in states], 0)
    lead = np.minimum(problem.lead_time, problem.horizon) * keeps
    most = np.minimum(scales.most_position.max(0), problem.horizon * problem.capacity.max(0))
    least = problem.least_order
    reach = np.minimum(busiest * (1 + lead) + 2 * scales.spread + 2 * scales.batch, most)
    reach = np.maximum(reach, least)
    # Two units is the least widening that a best order can be seen to stay inside.
    step = np.maximum(np.maximum(scales.spread + scales.batch / 2, problem.pack), 2)
    start = problem.state.position(problem.start_rows(problem.start_high))
    top = np.maximum(most + 1, reach + step) * slack
    top = top + slack * np.ceil(4 * busiest) * (problem.state.amounts == 1)  # It costs little.
    top = np.maximum(top, np.maximum(start, held))
    # With slack, one product has room for the backlog of a seller who never orders.
    periods = lead + (min(problem.horizon, 50) if slack and problem.n_products == 1 else 1 + slack)
    fastest = np.max([own.market_size.max() * own.market.most.max(0) for own in states], 0)
    floor = np.minimum(problem.start_low, 0) - periods * fastest
    floor -= (4 + 4 * slack) * np.sqrt(periods / (1 + lead)) * scales.spread
    bounds = floor * (not problem.lost_sales), reach, top, step
    return tuple(np.ceil(own).astype(np.int64) for own in bounds)  # type: ignore[return-value]
