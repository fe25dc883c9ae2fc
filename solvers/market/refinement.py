"""Solving a market: the seen one exactly, and a hidden one on ever finer grids of beliefs."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import allowed_error, warn_if_missed
from subst_env.solvers.market.beliefs import grid_size
from subst_env.solvers.market.solution import ClairvoyantBound, MarketSolution
from subst_env.solvers.market.tables import Tables, markets_of
from subst_env.solvers.market.values import (
    MOST_VALUES,
    MOST_WORK,
    Values,
    coarse_resolution,
    solved,
)
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.plain.agreement import Agreement, agreeing, bounds_of, wider
from subst_env.solvers.ranges import Ranges, TooLargeError, first_ranges
from subst_env.solvers.solution import Solution

_Aims = tuple[tuple[float, float], ...]
SEEN_TOLERANCE = 1e-6
_AIMS = (1e-5, MOST_WORK / 30), (1e-4, MOST_WORK / 3), (1e-3, MOST_WORK)
"""The default tolerances of a hidden market, each with the work that it is worth."""
_USELESS = 1e-2
"""A bracket wider than this is no optimum to score against."""
_MOST_STATES = 8
"""Beyond so many, no grid that fits is fine enough."""
_SLACK = 0.3
"""The part of the limits of size that may be spent on states that only other policies reach."""


def solve_market(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> Solution:
    """Return the optimum if it can be bracketed, and else QMDP with the clairvoyant's bound."""
    size, asked = len(markets_of(problem).names), tolerance or SEEN_TOLERANCE
    bar.start("Solving the market as if it were seen", 1)
    seen = clairvoyant(problem.revealed, min(asked, SEEN_TOLERANCE), tuple(max_inventory))
    bar.advance()
    if not problem.hidden:
        warn_if_missed(seen, asked)
        return seen
    if size == 1:
        return MarketSolution(problem, seen.values, seen.trusted, seen.error, seen)
    if not problem.infinite and size <= _MOST_STATES:
        aims = ((tolerance, MOST_WORK),) if tolerance else _AIMS
        with suppress(TooLargeError):
            solution = _bracketed(problem, aims, max_inventory, seen, bar)
            relative = solution.error / allowed_error(problem, solution.expected_value, 1)
            if relative <= max(asked, _USELESS):
                solution.converged = bool(relative <= aims[-1][0])
                warn_if_missed(solution, aims[-1][0])
                return solution
    bound = ClairvoyantBound(problem, seen)
    bound.simulate(bar)
    return bound


@lru_cache(maxsize=4)
def clairvoyant(problem: Problem, tolerance: float, held: tuple[float, ...]) -> MarketSolution:
    """Return the optimum of a seen market, on a range that holds so much stock."""
    found = checked(problem, 1, tolerance, np.array(held))
    solution = MarketSolution(problem, found.narrow, found.trusted, found.error)
    solution.converged = solution.error <= allowed_error(
        problem, solution.expected_value, tolerance
    )
    return solution


def checked(
    problem: Problem, resolution: int, tolerance: float, held: Floats, assumed: Floats | None = None
) -> Agreement[Values]:
    """Solve on bounds that hold the stock `held`, and if it fits all that actions offer."""

    def with_slack(slack: bool) -> Agreement[Values]:
        first, top = _first_ranges(problem, held, slack)

        def solve(floor: Ints, reach: Ints) -> Values:
            tables = Tables(problem, floor, reach, np.maximum(top, reach), _SLACK if slack else 1)
            return solved(tables, resolution, assumed)

        # Regret needs the backlog that good policies meet. One product's floor is far deeper.
        lowest = first.floor * (problem.n_products > 1)
        return agreeing(problem, first, solve, tolerance / 2, lowest)

    with suppress(TooLargeError):
        return with_slack(True)
    return with_slack(False)


def _first_ranges(problem: Problem, held: Floats, slack: bool) -> tuple[Ranges, Ints]:
    """Return the busiest state's first guess, and the `top` that other policies get."""
    scales, states = scales_of(problem), markets_of(problem).states
    each = [first_ranges(state, 0 * held, padded=False) for state in states]
    most = np.minimum(scales.most_position.max(0), problem.horizon * problem.capacity.max(0))
    position, order = np.max([(own.max_position, own.max_order) for own in each], 0).clip(max=most)
    # With slack, one product has room for the backlog of a seller who never orders.
    lead = np.minimum(problem.lead_time, problem.horizon)
    periods = lead + (min(problem.horizon, 50) if slack and problem.n_products == 1 else 1 + slack)
    fastest = np.max([own.market_size.max() * own.market.most.max(0) for own in states], 0)
    floor = np.minimum(problem.start_low, 0) - periods * fastest
    floor -= (4 + 4 * slack) * np.sqrt(periods / (1 + lead)) * scales.spread
    floor = np.ceil(floor) * (not problem.lost_sales)
    first = replace(each[0], floor=floor, max_position=position, max_order=order)
    offered = np.nan_to_num(most + 1, posinf=0)  # no bound is known if a capacity comes and goes
    top = np.maximum(bounds_of(problem, wider(problem, first))[1], slack * offered)
    busiest = np.max([scales_of(state).stock for state in states], 0)
    top += slack * np.ceil(4 * busiest) * (problem.state.amounts == 1)  # It costs little.
    start = problem.state.position(problem.start_rows(problem.start_high))
    return first, np.ceil(np.max([top, start, held], 0)).astype(np.int64)


def _bracketed(
    problem: Problem, aims: _Aims, held: Floats, seen: MarketSolution, bar: ProgressBar
) -> MarketSolution:
    """Refine the grid until the bounds are within each tolerance, or its work runs out."""
    size = len(markets_of(problem).names)
    bar.start("Checking the bounds on stock", 1)
    found = checked(problem, min(coarse_resolution(size), 4), aims[0][0] / 2, held)
    tables, slack, resolution = found.narrow.tables, found.error, 2 * coarse_resolution(size)
    tables.room, values = 1, None
    with suppress(TooLargeError):
        while resolution:
            bar.start(f"Solving on {grid_size(size, resolution):,} beliefs", 1)
            values = solved(tables, resolution, lower=True)
            bar.advance()
            resolution = max(_finer(values, slack, *aim) for aim in aims)
    values = values or solved(tables, found.narrow.resolution, lower=True)
    return MarketSolution(problem, values, found.trusted, slack, seen)


def _finer(values: Values, slack: float, tolerance: float, most_work: float) -> int:
    """Return the resolution to try next, or 0 if the tolerance is met or none is affordable."""
    allowed = max(
        allowed_error(values.problem, values.expected_value, tolerance) - 2 * slack, slack
    )
    if values.error <= allowed:
        return 0
    # The error falls with about the square of the resolution.
    growth = np.clip(1.25 * np.sqrt(values.error / allowed), 1.4, 5)
    (periods, states, points), size = values.table.shape, len(values.markets.names)
    most = min(
        points * most_work / max(values.work, 1), MOST_VALUES / (periods + 3 * size) / states
    )
    finer = range(int(growth * values.resolution), int(1.25 * values.resolution), -1)
    return next((n for n in finer if grid_size(size, n) <= most), 0)
