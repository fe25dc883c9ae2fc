"""The exact solver of the paper's concave model: backward induction on ever finer grids.

Each period's value function is a tensor-product cubic spline, fitted to the maxima of the Bellman
equation at its knots (the method of Johnson, Stedinger, Shoemaker, Li and Tejada-Guibert, 1993, for
the recursion of Song and Xue, 2007). `induction.py` does that on one grid, and this file repeats it
until two grids in a row agree to the tolerance.

Each grid has more knots, placed where the last one was roughest, and more quadrature points. The
error is the largest change in value over probe states all through the solved range and horizon.
"""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_spread, mean_customers
from subst_env.solvers.accuracy import allowed_error, probe_states, remaining_error, warn_if_missed
from subst_env.solvers.dp.induction import ValueFunctions, backward_induction
from subst_env.solvers.dp.solution import ExactSolution
from subst_env.solvers.numerics.grid import TRIES, Span, span_of
from subst_env.solvers.numerics.memory import memory_limit
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.numerics.quadrature import joint_rule
from subst_env.solvers.numerics.splines import Axes
from subst_env.solvers.period.maximiser.layout import CUSTOMERS, EXTRA
from subst_env.solvers.period.shortage import smoothing_error
from subst_env.solvers.ranges import Binds, widening

MAX_PRODUCTS = 4
"""A fifth would need 20^5 knots a period for a useful accuracy, and 4^5 coefficients a point."""
_MOST_WORK = 2e9
"""The most that a period may cost past the first two grids, in coefficients read. Work is counted
and not timed, so that a result does not depend on the machine's speed."""


@dataclass(frozen=True)
class _Plan:
    points: tuple[int, ...]
    """Knots an axis, for each grid in turn."""
    periods_of_stock: float
    """How many periods of brisk demand the range holds at least."""
    tolerance: float


_PLANS = {
    1: _Plan((32, 64, 128, 256, 512, 1024, 2048, 4096), 20, 1e-4),
    2: _Plan((16, 24, 36, 54, 80, 120, 180, 270, 400), 12, 1e-4),
    3: _Plan((10, 14, 20, 28, 40, 56, 80), 4, 1e-4),
    4: _Plan((8, 11, 15, 20, 27), 3, 5e-4),
}
"""By number of products. Each grid has two to four times the states of the last, so the finest
costs about as much as all before it. More products get less range, since states grow as a power."""
_NODES = (7, 10, 14, 20, 28, 40, 56, 80, 112)
"""Quadrature points for each shock, for each grid in turn."""


def solve_exactly(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> ExactSolution:
    """Return the optimal policy, to a tolerance relative to the optimal value."""
    plan = _PLANS[min(problem.n_products, MAX_PRODUCTS)]
    _refuse_oversize(problem, plan.points[1])
    tolerance = tolerance or max(plan.tolerance, 3e-4 * _has_kinks(problem))
    span = span_of(problem, plan.periods_of_stock, max_inventory)
    solution = widening(
        problem.name, span, lambda span: _refine(problem, plan, span, tolerance, bar), TRIES
    )
    warn_if_missed(solution, tolerance, solution.failures)
    return solution


def _refine(
    problem: Problem, plan: _Plan, span: Span, tolerance: float, bar: ProgressBar
) -> ExactSolution:
    """Refine on one range. It binds if the best orders reach its top."""
    probes, money = probe_states(problem, span, 4), scales_of(problem).money
    precision = float(np.clip(np.sqrt(tolerance) / 10, 1e-5, 1e-3))
    unavoidable = smoothing_error(problem) + precision**2 * money * problem.horizon / 10
    caution = 2 if _has_kinks(problem) else 1
    axes, solution, measures = span.axes(plan.points[0]), None, []
    for level, (points, nodes) in enumerate(zip(plan.points, _NODES, strict=False)):
        bar.start(f"Solving with {points} points an axis", problem.horizon)
        functions, ordered, failures = backward_induction(
            problem, axes, nodes, precision, bar.advance
        )
        if wider := span.widened(ordered):
            raise Binds(wider)
        measures.append(_measure(functions, probes, precision))
        if level:
            value, remaining = float(measures[-1][0]), remaining_error(measures)
            allowed = allowed_error(problem, value, tolerance)
            # Refining stops at the first small change, and a very small one may be luck.
            error = max(caution * remaining + unavoidable, allowed / 2)
            met = error <= allowed
            converged = bool(met and not failures)
            solution = ExactSolution(
                problem, functions, span.top, value, error, converged, failures
            )
            if met or remaining < 0.1 * unavoidable or points == plan.points[-1]:
                break
        axes = span.refined(axes, functions.roughness(), plan.points[level + 1])
        if level and not _affordable(problem, axes, _NODES[level + 1]):
            break
    assert solution is not None
    return solution


def _has_kinks(problem: Problem) -> bool:
    """Tell whether some product's demand is certain. The error then peaks between the probes."""
    return not np.any(demand_spread(problem), axis=(0, 1)).all()


def _measure(functions: ValueFunctions, probes: dict[int, Floats], precision: float) -> Floats:
    """Return the expected value, then the value at every probe."""
    values = [functions.optimum(states, t, precision).value for t, states in probes.items()]
    return np.concatenate([[functions.expected_value()], *values])


def _affordable(problem: Problem, axes: Axes, nodes: int) -> bool:
    """Tell whether a grid fits in memory, and one evaluation of G at every knot in `_MOST_WORK`."""
    weights, rule = joint_rule(problem, int(mean_customers(problem).argmax()), nodes)
    demand = rule[..., CUSTOMERS] * scales_of(problem).share[:, None, None] + rule[..., EXTRA]
    touched = np.ones(len(weights))
    for knots, own in zip(axes.knots, demand, strict=True):
        high, low = (np.searchsorted(knots, knots[:, None] - d) for d in (own.min(1), own.max(1)))
        touched *= (high - low).mean(0) + 4
    overhead = 12 * len(axes.knots) * (rule.shape[2] + 2 ** len(axes.knots))
    work = (touched + overhead).sum() * axes.points ** len(axes.knots)
    return bool(work <= _MOST_WORK) and _bytes(problem, axes.points) <= memory_limit()


def _refuse_oversize(problem: Problem, points: int) -> None:
    """Raise `InputError` if even a coarse grid is too large."""
    size, memory = problem.n_products, memory_limit()
    needed = _bytes(problem, points if size <= MAX_PRODUCTS else 20)
    if size > MAX_PRODUCTS or needed > memory:
        raise InputError(
            f"Backward induction takes at most {MAX_PRODUCTS} products and {memory / 1e9:.1f} "
            f"GB of memory here. A grid for {size} products and {problem.horizon} periods would "
            f'need {Decimal(needed) / 10**9:.3g} GB. Use method="decomposition", which gives a '
            "near-optimal policy with a bound."
        )


def _bytes(problem: Problem, points: int) -> int:
    """This grid's coefficients and the last one's, and the working arrays of one period."""
    size = problem.n_products
    return 8 * (points + 2) ** size * (2 * problem.horizon + 14 * size + 100)
