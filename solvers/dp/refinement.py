"""The exact solver of the paper's concave model: backward induction on ever finer grids.

Each period's value function is a tensor-product cubic spline, fitted to the maxima of the Bellman
equation at its knots (the method of Johnson, Stedinger, Shoemaker, Li and Tejada-Guibert, 1993, for
the recursion of Song and Xue, 2007). `induction.py` does that on one grid, and this file repeats it
until two grids in a row agree to the tolerance.

Each grid has more knots, placed where the last one was roughest, and more quadrature points. The
error is the largest change in value over probe states all through the solved range and horizon.
"""

from dataclasses import dataclass

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_spread
from subst_env.solvers.accuracy import allowed_error, probe_states, remaining_error, warn_if_missed
from subst_env.solvers.dp.induction import ValueFunctions, backward_induction
from subst_env.solvers.dp.limits import MAX_PRODUCTS, affordable, refuse_oversize
from subst_env.solvers.dp.solution import ExactSolution
from subst_env.solvers.numerics.grid import TRIES, Span, span_of
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.period.shortage import smoothing_error
from subst_env.solvers.ranges import Binds, widening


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
    refuse_oversize(problem, plan.points[1])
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
        if level and not affordable(problem, axes, _NODES[level + 1]):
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
