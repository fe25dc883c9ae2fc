"""Roots of many decreasing functions at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.solvers.period.maximiser.layout import Ints

_MAX_STEPS = 120


def find_roots(
    function: Callable[[Ints, Floats], tuple[Floats, Floats]],
    start: Floats,
    tolerance: float,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> NDArray[np.bool_]:
    """Run Newton's method, kept within a bracket, and return which rows converged.

    `function(rows, x)` returns values and slopes, both of order one, and keeps whatever else it
    finds: its last call for a row is at that row's root, or at the limit nearest to it.
    """
    x, rows = np.clip(start, *limits), np.arange(len(start))
    low, high = np.full(len(x), limits[0]), np.full(len(x), limits[1])
    reach, last = np.ones(len(x)), np.full(len(x), np.inf)
    converged = np.zeros(len(x), bool)
    for _ in range(_MAX_STEPS):
        value, slope = function(rows, x)
        low, high = np.where(value > 0, x, low), np.where(value > 0, high, x)
        done = (abs(value) <= tolerance) | (high - low <= 1e-3 * tolerance * (1 + abs(x)))
        converged[rows[done]] = True
        step = value / np.maximum(-slope, abs(value) / reach + 1e-300)
        reach = np.where(abs(step) > 0.99 * reach, 3 * reach, reach)
        stalled = np.isfinite(high - low) & (abs(value) > 0.7 * last)
        bisect = stalled | (x + step <= low) | (x + step >= high)
        x = x + step
        x[bisect] = (low[bisect] + high[bisect]) / 2
        last = np.where(bisect, np.inf, abs(value))
        if done.all():
            break
        rows, x, low, high, reach, last = (a[~done] for a in (rows, x, low, high, reach, last))
    return converged
