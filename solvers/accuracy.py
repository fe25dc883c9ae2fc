"""How both solvers measure their own error: by the change in value between ever finer grids."""

import warnings

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.numerics.grid import Span
from subst_env.solvers.period.stage import AccuracyWarning
from subst_env.solvers.solution import Solution


def sample_periods(horizon: int, most: int) -> list[int]:
    """Return every period, or the first and a seeded sample of the rest if there are too many."""
    later = np.random.default_rng(0).permutation(np.arange(1, horizon))[: most - 1]
    return [0, *sorted(later.tolist())]


def probe_states(problem: Problem, span: Span, density: int) -> dict[int, Floats]:
    """Return seeded states for a sample of periods: over the whole range, and at the start."""
    rng, size = np.random.default_rng(0), problem.n_products
    low, high = np.arcsinh(np.array([span.floor, span.top]) / span.unit)
    probes = {}
    for period in sample_periods(problem.horizon, 8):
        count = (160 if period == 0 else 40) * density
        probes[period] = np.sinh(rng.uniform(low, high, (count, size))) * span.unit
    starts = rng.uniform(problem.start_low, problem.start_high, (32, size))
    probes[0] = np.vstack([probes[0], starts, problem.start_low, problem.start_high, span.top])
    return probes


def allowed_error(problem: Problem, value: float, tolerance: float) -> float:
    """Return a tolerance in money. A value near zero counts as 1% of a period's margin."""
    return tolerance * max(abs(value), 0.01 * scales_of(problem).money)


def remaining_error(measures: list[Floats]) -> float:
    """Estimate the largest error in the last of some ever finer measurements.

    It is the last change, or the sum of all changes still to come if they shrink slowly.
    """
    changes = abs(np.diff(measures[-3:], axis=0)).max(1)
    ratio = min(changes[-1] / changes[0], 0.75) if len(changes) > 1 and changes[0] > 0 else 0.7
    return float(max(1, ratio / (1 - ratio)) * changes[-1])


def warn_if_missed(solution: Solution, tolerance: float, failures: int = 0) -> None:
    """Warn if a solution is less accurate than was asked."""
    if not solution.converged:
        failed = f" {failures} subproblems did not converge." if failures else ""
        warnings.warn(
            f"The tolerance of {tolerance:g} was not met for {solution.problem.name!r}: the value "
            f"is {solution.expected_value:.8g} with an error of {solution.error:.2g}, on the "
            f"finest grid allowed.{failed} Accept that error, or ask for a larger tolerance.",
            AccuracyWarning,
            stacklevel=4,
        )
