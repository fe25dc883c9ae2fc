"""Widening the bounds of listed states until that changes no value (see `solvers/ranges.py`)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.model.demand import demand_in
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import allowed_error
from subst_env.solvers.ranges import Binds, Ranges, TooLargeError, widening

_Solved = TypeVar("_Solved", bound=Any)
RISK = 1e-6
"""The chance of leaving the trusted states that a decision may have, and still be valued."""


@dataclass(frozen=True, eq=False)
class Agreement(Generic[_Solved]):
    """Two solves. Each has its `tables`, a `table` (periods, S, ...), a `gain` and an `error`."""

    narrow: _Solved
    wide: _Solved
    trusted: NDArray[np.bool_]
    """The periods and states of the narrow one whose values stayed."""
    error: float
    """The most that those moved, and what the volume's nodes and demand's tail leave out."""


def bounds_of(problem: Problem, ranges: Ranges) -> tuple[Ints, Ints]:
    """Return the `floor` and the `reach` of `States` that cover some ranges."""
    orders = np.maximum(ranges.max_order, ranges.held)
    reach = np.where(problem.shelf_life, orders, ranges.max_position)
    return np.floor(ranges.floor).astype(np.int64), np.ceil(reach).astype(np.int64)


def wider(problem: Problem, ranges: Ranges) -> Ranges:
    """Widen every bound, by enough for one more order, and for a best one to stay inside."""
    # With a fixed cost the value can dip and rise again, and ages alone would take small steps.
    batch = np.ceil(scales_of(problem).batch / 2) * (problem.shelf_life > 0)
    least = np.maximum(np.maximum(problem.least_order, 2), batch)
    return ranges.widened(problem, np.ones((4, 1)), least).deepened(problem)


def agreeing(
    problem: Problem,
    first: Ranges,
    solve: Callable[[Ints, Ints], _Solved],
    tolerance: float,
    lowest: Floats | float = np.inf,
) -> Agreement[_Solved]:
    """Solve on ever wider bounds, until two in a row agree at the start and at the stock held.

    They must be within half the tolerance. For as long as size allows, it goes on until they agree
    on all stock from `lowest` up.
    """
    solved, found = (
        cache(lambda ranges: solve(*bounds_of(problem, ranges))),
        list[Agreement[_Solved]](),
    )

    def compare(ranges: Ranges) -> None:
        wide, narrow = solved(further := wider(problem, ranges)), solved(ranges)
        states, drift = narrow.tables.states, abs(wide.gain - narrow.gain)
        apart = abs(wide.table[:, wide.tables.index(states)] - narrow.table)
        apart = np.atleast_3d(apart).max(2)
        enough = allowed_error(problem, wide.expected_value, tolerance) / 2
        enough += 2 * (wide.error + narrow.error)
        # Values relative to the origin are known less well than the mean profit itself.
        trusted = apart <= enough * (100 if problem.is_average else 1)
        held = narrow.tables.index(problem.state.rows(first.held[None]))
        if trusted[0, [*narrow.tables.starts, *held[held >= 0]]].all() and drift <= enough:
            moved = drift if problem.is_average else apart[trusted].max()
            error = float(moved + _left_out(problem, wide.expected_value))
            found.append(Agreement(narrow, wide, trusted, error))
            if trusted[:, (problem.state.stock(states) >= lowest).all(1)].all():
                return
        raise Binds(further)

    try:
        widening(problem.name, first, compare)
    except TooLargeError:
        if not found:
            raise
    return found[-1]


def _left_out(problem: Problem, value: float) -> float:
    states = problem.markets.states if problem.markets else [problem]
    missed = max(demand_in(own, t).missed for own in states for t in problem.distinct_periods)
    return (1e-9 + missed) * max(abs(value), scales_of(problem).money)
