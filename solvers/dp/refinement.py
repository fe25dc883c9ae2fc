"""Solving on finer and finer grids until two in a row agree to the tolerance.

Each grid has more knots, placed where the last one was roughest, and more quadrature points. The
error is the largest change in value over probe states all through the solved range and horizon.
"""

import os
import warnings
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.problem import Problem
from subst_env.scales import scales_of
from subst_env.solvers.dp.induction import ValueFunctions, backward_induction, sample_periods
from subst_env.solvers.dp.solution import ExactSolution
from subst_env.solvers.grid import Span, span_of
from subst_env.solvers.progress import ProgressBar
from subst_env.solvers.quadrature import joint_rule
from subst_env.solvers.shortage import smoothing_error
from subst_env.solvers.stage import AccuracyWarning

MAX_PRODUCTS = 4


@dataclass(frozen=True)
class _Plan:
    points: tuple[int, ...]
    """Knots an axis, for each grid in turn."""
    periods_of_stock: float
    """How many periods of peak demand the range holds at least."""
    tolerance: float


_PLANS = {
    1: _Plan((32, 64, 128, 256, 512, 1024, 2048, 4096), 20, 1e-4),
    2: _Plan((16, 24, 36, 54, 80, 120, 180, 270, 400), 12, 1e-4),
    3: _Plan((10, 14, 20, 28, 40, 56, 80), 4, 1e-4),
    4: _Plan((8, 11, 15, 20, 27), 3, 5e-4),
}
_MOST_WORK = 4e6
"""The most grid points times common quadrature nodes in one period, past the first two grids."""


def solve_exactly(
    problem: Problem, tolerance: float | None, max_inventory: Floats | float, bar: ProgressBar
) -> ExactSolution:
    """Return the optimal policy, to a tolerance relative to the optimal value."""
    plan = _PLANS[min(problem.n_products, MAX_PRODUCTS)]
    _refuse_oversize(problem, plan.points[1])
    tolerance = tolerance or plan.tolerance
    span: Span | None = span_of(problem, plan.periods_of_stock, max_inventory)
    while span is not None:
        solution, span = _refine(problem, plan, span, tolerance, bar)
    assert solution is not None
    if not solution.converged:
        failed = f" {solution.failures} subproblems did not converge." if solution.failures else ""
        warnings.warn(
            f"The tolerance of {tolerance:g} was not met for {problem.name!r}: the value is "
            f"{solution.expected_value:.8g} with an error of {solution.error:.2g}, on the finest "
            f"grid allowed.{failed} Ask for a larger tolerance, or a smaller range of inventory.",
            AccuracyWarning,
            stacklevel=3,
        )
    return solution


def _refine(
    problem: Problem, plan: _Plan, span: Span, tolerance: float, bar: ProgressBar
) -> tuple[ExactSolution | None, Span | None]:
    """Refine on one range. Return the solution, or a wider range if orders reach this one's top."""
    probes, money = _probes(problem, span), scales_of(problem).money
    precision = float(np.clip(np.sqrt(tolerance) / 10, 1e-5, 1e-3))
    unavoidable = smoothing_error(problem) + precision**2 * money * problem.horizon / 10
    functions, solution, before, change = None, None, None, np.inf
    for points in plan.points:
        nodes = round(1.5 * np.sqrt(points)) + 1
        if solution is not None and not _affordable(problem, points, nodes):
            break
        axes = (
            span.refined(functions.axes, functions.roughness(), points)
            if functions
            else span.axes(points)
        )
        bar.start(f"Solving with {points} points an axis", problem.horizon)
        functions, ordered, failures = backward_induction(
            problem, axes, nodes, precision, bar.advance
        )
        if wider := span.widened(ordered):
            return None, wider
        measured = _measure(functions, probes, precision)
        if before is not None:
            last_change, change = change, float(abs(measured - before).max())
            # If changes shrink by this ratio, all those still to come add up to ratio / (1 - ratio).
            ratio = min(change / last_change, 0.75) if 0 < last_change < np.inf else 0.7
            error = max(1, ratio / (1 - ratio)) * change + unavoidable
            met = error <= tolerance * max(abs(measured[0]), 0.01 * money)
            solution = ExactSolution(
                problem,
                functions,
                span.top,
                float(measured[0]),
                error,
                bool(met and not failures),
                failures,
            )
            if DEBUG:
                print(
                    points,
                    nodes,
                    measured[0],
                    change / abs(measured[0]),
                    error / abs(measured[0]),
                    failures,
                    abs(measured - before).argmax(),
                    __import__("time").process_time(),
                )
            if met or change < 0.1 * unavoidable:
                break
        before = measured
    return solution, None


DEBUG = bool(os.environ.get("DP_DEBUG"))


def _probes(problem: Problem, span: Span) -> dict[int, Floats]:
    """Return seeded states for a sample of periods: mostly over the whole range, some at the start."""
    rng, size = np.random.default_rng(0), problem.n_products
    ends = np.arcsinh(np.array([span.floor, span.top]) / span.unit)
    probes = {}
    for period in sample_periods(problem.horizon, 8):
        count = (160 if period == 0 else 40) * size
        probes[period] = np.sinh(rng.uniform(*ends, (count, size))) * span.unit
    starts = rng.uniform(problem.start_low, problem.start_high, (32, size))
    probes[0] = np.vstack([probes[0], starts, problem.start_low, problem.start_high, span.top])
    return probes


def _measure(functions: ValueFunctions, probes: dict[int, Floats], precision: float) -> Floats:
    """Return the expected value, then the value at every probe."""
    values = [functions.optimum(states, t, precision).value for t, states in probes.items()]
    return np.concatenate([[functions.expected_value()], *values])


def _bytes_needed(problem: Problem, points: int) -> int:
    """This grid's coefficients and the last one's, and the working arrays of one period."""
    size = problem.n_products
    return 8 * (points + 2) ** size * (2 * problem.horizon + 14 * size + 100)


def _memory() -> int:
    """Half of the machine's memory, or 4 GB where that cannot be read."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        return 4 << 30


def _affordable(problem: Problem, points: int, nodes: int) -> bool:
    common = len(joint_rule(problem, int(problem.market_size.argmax()), nodes)[0])
    return (
        common * points**problem.n_products <= _MOST_WORK
        and _bytes_needed(problem, points) <= _memory()
    )


def _refuse_oversize(problem: Problem, points: int) -> None:
    size = problem.n_products
    needed = _bytes_needed(problem, points if size <= MAX_PRODUCTS else 20)
    if size > MAX_PRODUCTS or needed > _memory():
        raise InputError(
            f"Backward induction takes at most {MAX_PRODUCTS} products and {_memory() / 1e9:.1f} GB "
            f"of memory here. A grid for {size} products and {problem.horizon} periods would need "
            f'{Decimal(needed) / 10**9:.3g} GB. Use method="decomposition", which gives a '
            "near-optimal policy with a bound."
        )
