"""Many maximisations at a time: the one kernel that Python calls, and its rows."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.solvers.period.maximiser import layout as at
from subst_env.solvers.period.maximiser.compile import cores, entry, kernel, run
from subst_env.solvers.period.maximiser.layout import Future, Payoff, Shortage, Sums, Work
from subst_env.solvers.period.maximiser.newton import maximise

_BLURS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 0.0)
"""The extra spreads of demand, in periods of it, that a stubborn subproblem is led through."""
_BY_ROW = ("linear", "quadratic", "rows", "limits")


class AccuracyWarning(UserWarning):
    """A solver could not vouch for an answer to the accuracy asked for."""


def warn_unconverged(count: int, period: int) -> None:
    """Warn that some subproblems did not converge, if any did not."""
    if count:
        message = f"{count} subproblems of period {period} did not converge, and may be suboptimal."
        warnings.warn(message, AccuracyWarning, stacklevel=3)


@dataclass(frozen=True, eq=False)
class Maximum:
    """The maxima of a batch of subproblems."""

    points: Floats
    """(n, 2J): order-up-to levels, then shares."""
    results: Floats
    """(n, 2 + J): the value, 1 if converged, and the slope of G in each level. A product solved
    alone also has the slope in its share, and the curvature there with the level at its best."""

    @property
    def levels(self) -> Floats:
        return self.points[:, : self.points.shape[1] // 2]

    @property
    def shares(self) -> Floats:
        return self.points[:, self.points.shape[1] // 2 :]

    @property
    def value(self) -> Floats:
        return self.results[:, at.VALUE]

    @property
    def converged(self) -> NDArray[np.bool_]:
        return self.results[:, at.CONVERGED] > 0

    @property
    def slopes(self) -> Floats:
        return self.results[:, at.SLOPES :]

    def __getitem__(self, rows: Any) -> "Maximum":
        return Maximum(self.points[rows], self.results[rows])

    def __setitem__(self, rows: Any, other: "Maximum") -> None:
        self.points[rows], self.results[rows] = other.points, other.results

    def reported(self, period: int) -> "Maximum":
        """Warn of any subproblem that did not converge, and return the maxima."""
        warn_unconverged(int((~self.converged).sum()), period)
        return self


@dataclass(frozen=True, eq=False)
class Batch:
    """Subproblems: maximise Payoff - Shortage + Future between each row of bounds on (y, q).

    A row is about all the products if the payoff is coupled, and otherwise about one.
    """

    payoff: Payoff
    shortage: Shortage
    future: Future
    first: Ints
    """The first product of each row."""
    lower: Floats
    upper: Floats
    precision: float

    def __getitem__(self, rows: slice | Ints) -> "Batch":
        payoff = self.payoff
        if len(payoff.limits) > 1:
            payoff = payoff._replace(**{name: getattr(payoff, name)[rows] for name in _BY_ROW})
        bounds = self.first[rows], self.lower[rows], self.upper[rows]
        return Batch(payoff, self.shortage, self.future, *bounds, self.precision)

    def solve(self, start: Floats, restart: Floats, grid: int = 0) -> Maximum:
        """Maximise from `start`, and anneal from `restart` any row that does not converge."""
        found = self.run(start, grid)
        if len(rows := np.flatnonzero(~found.converged)):
            found[rows] = self[rows].anneal(np.broadcast_to(restart, self.lower.shape)[rows])
        return found

    def anneal(self, start: Floats) -> Maximum:
        """Maximise with more spread in demand, which rounds off kinks, and then with ever less."""
        for blur in _BLURS:
            terms = self.shortage.terms.copy()
            terms[:, at.SPREAD] += blur * self.payoff.units[:, at.LEVEL]
            found = replace(self, shortage=self.shortage._replace(terms=terms)).run(start)
            start = found.points
        return found

    def run(self, start: Floats, grid: int = 0) -> Maximum:
        """Maximise once. `grid` is the number of points an axis if the lower bounds are a grid."""
        count, size = len(self.lower), self.lower.shape[1] // 2
        results = np.zeros((count, 2 + size + 2 * (not self.payoff.coupled)))
        found = Maximum(np.zeros((count, 2 * size)) + start, results)
        strides = grid ** np.arange(size if grid else 0)[::-1].copy()

        def job(rows: slice) -> tuple[Any, ...]:
            scratch = at.new_sums(size, self.future), at.new_work(size, self.payoff.limits.shape[1])
            return *vars(self[rows]).values(), strides, *scratch, *vars(found[rows]).values()

        # On a grid the split shapes the warm starts, so it must not depend on the machine.
        parts = min(count // 400, 16) if grid else min(count // 200, 4 * cores())
        edges = np.linspace(0, count, max(parts, 1) + 1).astype(int)
        run(maximise_rows, [partial(job, slice(*pair)) for pair in pairwise(edges)])
        return found


@kernel
def at_most(small: Floats, large: Floats) -> bool:
    """Tell whether one vector is nowhere above another."""
    fits = True
    for i in range(len(small)):
        fits &= small[i] <= large[i]
    return fits


@entry
def maximise_rows(
    payoff: Payoff,
    shortage: Shortage,
    future: Future,
    first: Ints,
    lower: Floats,
    upper: Floats,
    precision: float,
    strides: Ints,
    sums: Sums,
    work: Work,
    points: Floats,
    results: Floats,
) -> None:
    """Solve the rows of a `Batch` into those of a `Maximum`, whose `points` hold the starts.

    On a grid, `strides` lead back to the lower neighbours. Their maximum is a good start, and is
    this row's own if it is still feasible.
    """
    size, hessian, y, q = points.shape[1] // 2, work.hessian, at.LEVEL, at.SHARE
    for row in range(len(points)):
        source, solved = row, False
        for stride in strides:
            other = row - stride
            is_near = other >= 0 and first[other] == first[row] and not solved
            if is_near and at_most(lower[other], lower[row]) and results[other, at.CONVERGED]:
                source, solved = other, at_most(lower[row], points[other])
        for i in range(2 * size):
            points[row, i] = points[source, i]
        if solved:
            for i in range(results.shape[1]):
                results[row, i] = results[source, i]
            continue
        j, k = slice(first[row], first[row] + size), min(row, len(payoff.limits) - 1)
        own = Payoff(
            payoff.linear[k],
            payoff.quadratic[k],
            payoff.entropy[j],
            payoff.barrier,
            payoff.coupled,
            payoff.rows[k],
            payoff.limits[k],
            payoff.units[j],
        )
        short = Shortage(shortage.terms[j], shortage.nodes[j], shortage.table[j])
        spline = future.knots[j], future.basis[j], future.coefficients[j]
        ahead = Future(future.weights, future.which, future.nodes[j], *spline)
        results[row, at.VALUE], results[row, at.CONVERGED] = maximise(
            own, short, ahead, sums, work, points[row], lower[row], upper[row], precision
        )
        for i in range(size + (not payoff.coupled)):
            results[row, at.SLOPES + i] = work.vectors[at.GRADIENT, i]
        if not payoff.coupled:
            follows = lower[row, y] < points[row, y] < upper[row, y] and hessian[y, y] > 0
            eased = hessian[y, q] ** 2 / hessian[y, y] if follows else 0.0
            results[row, -1] = hessian[q, q] - eased
