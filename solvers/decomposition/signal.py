"""A small Markov chain that sums up the past volume shocks.

A common shock leaves all products overstocked or short together, and one tangent cannot touch in
both cases. So each period's shock is rounded to a cell, and the signal moves on by a table of
(signal, cell). It depends on no decision, so tangents may depend on it and still give a bound,
whatever the table. A good table makes the signal predict the total share.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from subst_env.arrays import Floats, Ints
from subst_env.model.problem import Problem
from subst_env.model.shocks import has_volume, mean_customers
from subst_env.solvers.numerics.quadrature import Rule

STATES = 9
"""Work grows in proportion. Nine levels of a normal variable keep 97% of its variance."""
_EDGES = np.linspace(-2, 2, 11)
"""The normal scores between cells."""
CELLS = len(_EDGES) + 1
_SEGMENTS = np.concatenate([[-5.5, -3.7, -2.7], _EDGES, [2.7, 3.7, 5.5]])
"""The quadrature's panels: the cells, with the two tails cut up."""


@dataclass(frozen=True, eq=False)
class Signal:
    """The chain. It starts in state 0."""

    problem: Problem
    table: Ints
    """(T, states, cells): the next period's state."""

    @classmethod
    def constant(cls, problem: Problem) -> "Signal":
        """Return the chain with one state."""
        return cls(problem, np.zeros((problem.horizon, 1, CELLS), np.int64))

    @classmethod
    def predicting(cls, problem: Problem, customers: Floats, target: Floats) -> "Signal":
        """Fit the chain to simulated customers (n, T), so that it predicts a target (n, T)."""
        signal = cls(problem, np.zeros((problem.horizon, STATES, CELLS), np.int64))
        state = np.zeros(len(customers), np.int64)
        for t in range(problem.horizon - 1):
            cell, ahead = (
                signal.cells(t, customers[:, t]),
                target[:, t + 1] - target[:, t + 1].mean(),
            )
            # A pair that is seldom seen leans on the effects of its state and its cell alone.
            prior = np.add.outer(_means(state, ahead, STATES), _means(cell, ahead, CELLS)).ravel()
            pair = state * CELLS + cell
            means = prior + _means(pair, ahead - prior[pair], STATES * CELLS)
            signal.table[t] = _clusters(means, means[pair]).reshape(STATES, CELLS)
            state = signal.table[t, state, cell]
        return signal

    def count(self, period: int) -> int:
        """Return how many states a period has."""
        return int(self.table[period - 1].max()) + 1 if period else 1

    def cells(self, period: int, customers: Floats) -> Ints:
        """Return the cell of each number of customers."""
        problem = self.problem
        if problem.volume is None or not has_volume(problem, period):
            return np.zeros(len(customers), np.int64)
        edges = mean_customers(problem, period) * (1 + problem.volume[period].from_normal(_EDGES))
        return np.searchsorted(edges, customers)

    def states(self, customers: Floats) -> Ints:
        """Return the states (n, k + 1) along the first k periods' customers (n, k)."""
        states = np.zeros((len(customers), customers.shape[1] + 1), np.int64)
        for t, came in enumerate(customers.T):
            states[:, t + 1] = self.table[t, states[:, t], self.cells(t, came)]
        return states


def cell_rule(problem: Problem, period: int, order: int) -> tuple[Rule, Ints]:
    """Return a rule for the volume whose panels keep within cells, and the cell of each node."""
    if problem.volume is None or not has_volume(problem, period):
        return (np.zeros(1), np.ones(1)), np.zeros(1, np.int64)
    points, weights = leggauss(order)
    scores = _SEGMENTS[:-1, None] + np.outer(np.diff(_SEGMENTS), (points + 1) / 2)
    mass = weights * np.exp(-scores * scores / 2)
    mass *= (np.diff(special.ndtr(_SEGMENTS)) / mass.sum(1))[:, None]
    shocks = problem.volume[period].from_normal(scores.ravel())
    return (shocks, mass.ravel() / mass.sum()), np.searchsorted(_EDGES, scores.ravel())


def _means(groups: Ints, values: Floats, count: int) -> Floats:
    """Return each group's mean, shrunk a little towards zero."""
    return np.bincount(groups, values, count) / (np.bincount(groups, minlength=count) + 2)


def _clusters(values: Floats, sample: Floats) -> Ints:
    """Label values by the nearest of at most `STATES` centres, found by Lloyd's method."""
    centres = np.quantile(sample, (np.arange(STATES) + 0.5) / STATES)
    for _ in range(30):
        labels = np.searchsorted((centres[1:] + centres[:-1]) / 2, sample)
        sizes = np.bincount(labels)
        centres = np.bincount(labels, sample)[sizes > 0] / sizes[sizes > 0]
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, values)
