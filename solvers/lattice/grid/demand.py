"""One period's demand on the lattice.

Products are independent given the common shocks: the volume, and the factors of the noise's
correlation. So demand is a set of weighted common nodes, and under each a distribution for every
product. Whole units are Poisson. A continuous amount is shared between its two nearest nodes,
which keeps its mean and makes the expectation of any piecewise linear function exact: the chance
of passing a cell is the drop of E(d - t)^+ across it, over its width.
"""

from functools import cache

import numpy as np
from scipy import special

from subst_env.arrays import Floats
from subst_env.model.distributions import Distribution, normal_rule
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_at, demand_spread
from subst_env.solvers.numerics.quadrature import factor_loadings, has_volume

_SCORES = np.linspace(-8, 8, 2049)
_MASS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_MOST_NODES = 600
_legendre = cache(special.roots_legendre)


def demand_key(problem: Problem, period: int) -> bytes:
    """Return what two periods share if their demand is the same."""
    shocks = [shock[period] for shock in (problem.volume, problem.noise) if shock is not None]
    numbers = [array for shock in shocks for array in (shock.width, shock.max_drop)]
    return np.hstack([problem.market_size[period], *numbers]).tobytes()


def deviation(problem: Problem, shares: Floats) -> Floats:
    """Return the standard deviation of demand (T, J) at given shares."""
    by_share, flat = demand_spread(problem)
    counting = problem.market_size[:, None] * shares * problem.whole_units
    return np.sqrt((by_share * shares) ** 2 + flat**2 + counting)


class Demand:
    """The demand of a period, at any shares. `level` says how far the solver has refined."""

    def __init__(self, problem: Problem, period: int, steps: Floats, level: int) -> None:
        self.problem, self.period, self.steps = problem, period, steps
        market = float(problem.market_size[period])
        self.customers, self.weights = np.array([market]), np.ones(1)
        self.mean = market
        """The mean demand at a share of 1."""
        self.missed = 0.0
        """How far a chance may be off, for the number of common nodes."""
        self._losses: list[list[tuple[Floats, Floats, float]]] = []
        if not problem.whole_units:
            self._continuous(level)
        elif problem.volume is not None and has_volume(problem, period):
            self._mixed_poisson(problem.volume[period], market)

    def chances(self, product: int, shares: Floats, first: Floats | float, count: int) -> Floats:
        """Return the chances (n, M, count) of a demand of first, first + 1, ... cells.

        There is a row for each share and each common node. The two ends hold the tails.
        """
        cells = np.reshape(first, (-1, 1, 1)) + np.arange(count)
        means = (shares[:, None] * self.customers)[..., None]
        if self.problem.whole_units:
            return _poisson(means, cells)
        levels = cells * self.steps[product] - means
        loss = np.maximum(-levels, 0)
        if self._losses:
            scale = np.maximum(shares, 1e-100)[:, None, None] if self.problem.proportional else 1.0
            tables = self._losses[product]
            for k, (knots, excess, mean) in enumerate(tables):
                own = slice(k, None, len(tables))
                level = levels[:, own] / scale
                loss[:, own] = scale * (np.maximum(np.interp(level, knots, excess), mean - level))
        passing = -np.diff(loss) / self.steps[product]
        return -np.diff(passing, prepend=1.0, append=0.0)

    def extent(self, product: int, shares: Floats, most: int) -> tuple[int, int, float]:
        """Return how many cells demand reaches below zero, and above it up to `most`.

        The third number is about how many units a period lie beyond `most`.
        """
        problem, step = self.problem, self.steps[product]
        ends = np.array([shares.min(), shares.max()])
        lowest = 0.0
        if not problem.whole_units:
            each = np.outer(ends, np.ones(problem.n_products))
            lowest = demand_at(problem, self.period, each, -6.0)[:, product].min()
        below = int(np.ceil(max(-lowest, 0) / step - 1e-9))
        chances = self.weights @ self.chances(product, ends, -below, below + most + 1)
        small = 1e-12 if problem.whole_units else 1e-7 * scales_of(problem).stock[product] / step
        upper = chances[:, ::-1].cumsum(1).cumsum(1).max(0)
        lower = chances.cumsum(1).cumsum(1).max(0)
        beyond = ends[1] * self.mean - step * chances[1] @ np.arange(-below, most + 1)
        returns, reach = below - (lower < small).sum(), most - (upper < small).sum()
        return max(int(returns), 0), max(int(reach), 1), max(float(beyond), 0.0)

    def _mixed_poisson(self, volume: Distribution, market: float) -> None:
        """Take ever more Gauss nodes of the volume until the chances of a sale stop changing."""
        self.mean = market * float(volume.tail(np.array(-1.0))[1])
        # Below this score there are no customers, which is a kink.
        ends = volume.from_normal(np.array([-7.0, 0.0]))
        lowest = -7.0 if ends[0] >= -1 else -7 * (1 + ends[1]) / (ends[1] - ends[0])
        share, before = min(2 * scales_of(self.problem).share.sum(), 1.0), np.inf
        counts = np.unique(np.rint(share * self.mean * np.geomspace(0.05, 20, 40)))
        for nodes in (24, 32, 44, 60, 90, 135, 200, 300, 450, 700):
            points, mass = _legendre(nodes)
            scores = lowest + (points + 1) / 2 * (7 - lowest)
            mass = mass * (7 - lowest) / 2 * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
            customers = market * (1 + volume.from_normal(scores)).clip(min=0)
            customers, mass = np.append(customers, 0), np.append(mass, special.ndtr(lowest))
            self.customers, self.weights = customers, mass / mass.sum()
            now = special.pdtr(counts[:, None], share * customers) @ self.weights
            self.missed, before = float(abs(now - before).max()), now
            if self.missed < 1e-8:
                break

    def _continuous(self, level: int) -> None:
        problem, period = self.problem, self.period
        share, noise = scales_of(problem).share, problem.noise
        spread = 0 * share if noise is None else noise.std[period]
        loadings = np.zeros((len(share), 0))
        if problem.correlation is not None and spread.any():
            loadings = factor_loadings(problem)
        own = np.sqrt((1 - (loadings**2).sum(1)).clip(min=0))
        units = spread * (share if problem.proportional else 1)
        common = list(abs(loadings.T) * units)
        if problem.volume is not None and has_volume(problem, period):
            common.append(share * self.mean * problem.volume.std[period])
        # A common shock needs nodes about as close as a cell, or as what smooths it.
        blur = np.hypot(units * own / 2, self.steps)
        counts = np.array([7 + 2 * level + 9 * (size / blur).max() for size in common])
        counts = counts * min(1, _MOST_NODES / counts.prod()) ** (1 / max(len(counts), 1))
        factors = np.zeros((1, len(share)))
        for column, count in zip(loadings.T, counts, strict=False):
            scores, mass = normal_rule(round(count))
            factors = (factors[:, None] + np.outer(scores, column)).reshape(-1, len(share))
            self.weights = np.outer(self.weights, mass).ravel()
        if noise is not None and spread.any():
            self._losses = [
                _loss_tables(noise[period, j], factors[:, j], self.weights, own[j])
                for j in range(len(share))
            ]
        sizes, mass = np.zeros(1), np.ones(1)
        if problem.volume is not None and has_volume(problem, period):
            sizes, mass = _even_rule(problem.volume[period], round(counts[-1]))
        self.customers = np.repeat(self.mean * (1 + sizes), len(self.weights))
        self.weights = np.outer(mass, self.weights).ravel()


def _even_rule(shock: Distribution, count: int) -> tuple[Floats, Floats]:
    """Return nodes evenly spread over a shock's scores, with its mean and its variance."""
    scores, mass = normal_rule(count)
    nodes = shock.from_normal(scores)
    if not shock.skewed:
        return nodes * shock.std / np.sqrt(mass @ nodes**2), mass
    # What the rule misses lies in the long tail.
    if (mean := mass @ nodes) < 0:
        nodes[-1] -= mean / mass[-1]
        return nodes, mass
    return (1 + nodes) / (1 + mean) - 1, mass


def _loss_tables(
    shock: Distribution, factors: Floats, weights: Floats, own: float
) -> list[tuple[Floats, Floats, float]]:
    """Tabulate E(shock - t)^+ under each factor node: the knots t, its values, and the mean."""
    values = shock.from_normal(_SCORES)
    if len(factors) > 1:
        atoms = np.interp(factors[:, None] + own * _SCORES, _SCORES, values)
    else:
        atoms = values[None]
    atoms = atoms - weights @ atoms @ _MASS
    above = _MASS[::-1].cumsum()[::-1]
    excess = (atoms * _MASS)[:, ::-1].cumsum(1)[:, ::-1] - atoms * above
    return list(zip(atoms, excess.clip(min=0), atoms @ _MASS, strict=True))


def _poisson(means: Floats, counts: Floats) -> Floats:
    whole = counts.clip(min=0)
    logs = whole * np.log(np.maximum(means, 1e-300)) - means
    logs -= np.where(counts < 0, np.inf, special.gammaln(whole + 1))
    chances = np.exp(logs, out=logs)
    chances[..., -1] += 1 - chances.sum(-1)
    return chances
