"""The best decision of one period under the true revenue, when the future is a sum over products.

Logit takes time in proportion to the products. With u the outside share and pi the multiplier of
sum q + u = 1, each product solves its own problem: revenue is w q (quality - ln(q / u)) less pi q,
and its price bounds are bounds on q / u. An inner search sets pi so that the shares add up, and an
outer one moves u to where the objective is flat. Other models go to the general Newton kernel.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

from subst_env.arrays import Floats, Ints
from subst_env.model.choice import Logit
from subst_env.model.decision import Decision
from subst_env.model.scales import scales_of
from subst_env.model.shocks import mean_customers
from subst_env.solvers.period.maximiser.batches import warn_unconverged
from subst_env.solvers.period.stage import OwnMaxima, Stage

_MAX_STEPS = 120
"""Enough to bracket a root and then bisect it to the last digit."""


def best_decision(stage: Stage, inventory: Floats, guess: Floats | None = None) -> Decision:
    """Maximise G over y >= inventory (n, J) and feasible shares. `guess` is nearby shares."""
    problem, period = stage.problem, stage.period
    if type(problem.choice) is Logit and mean_customers(problem, period) > 0:
        search = _LogitSearch(stage, problem.choice, inventory)
        levels, shares = search.run(
            scales_of(problem).usual_shares[period] if guess is None else guess
        )
    else:
        found = stage.maximise(inventory, stage.ceiling).reported(period)
        levels, shares = found.levels, found.shares.copy()
    return Decision.of(problem, period, inventory, levels, shares)


class _LogitSearch:
    """The two searches for a batch of states. Arrays are (J, n), and pi counts in `unit`s."""

    def __init__(self, stage: Stage, choice: Logit, inventory: Floats) -> None:
        problem, self.stage, self.choice = stage.problem, stage, choice
        self.market, self.stock = problem.market[stage.period], inventory.T
        customers = mean_customers(problem, stage.period)
        self.weight = (problem.discount * customers / choice.price_sensitivity)[:, None]
        self.unit = float(self.weight.mean())
        prices = np.array([self.market.high, self.market.low])
        self.log_odds = choice.utility(prices)[..., None]
        self.table = np.zeros((len(OwnMaxima._fields), *self.stock.shape))
        self.found = OwnMaxima(*self.table)
        self.log_outside, self.pi, self.drift = np.zeros((3, len(inventory)))
        self.balanced = np.ones(len(inventory), bool)

    def run(self, guess: Floats) -> tuple[Floats, Floats]:
        """Return the best levels and shares, each (n, J)."""
        guess = np.maximum(guess, 1e-30)[:, None]
        outside = max(1 - guess.sum(), 1e-9)
        self.found.shares[:] = guess
        self.found.levels[:] = guess * mean_customers(self.stage.problem, self.stage.period)
        self.log_outside[:] = np.log(outside)
        self.pi[:] = (self.weight * guess).sum() / outside / self.unit
        most, least = -np.logaddexp(0, special.logsumexp(self.log_odds[..., 0], 1))
        flat = _find_roots(self._gain, self.log_outside.copy(), 1e-6, (max(least, -25.0), most))
        failures = int((self.found.converged == 0).sum() + (~(flat & self.balanced)).sum())
        warn_unconverged(failures, self.stage.period)
        odds = np.log(np.maximum(self.found.shares, 1e-300)) - self.log_outside
        prices = self.choice.prices_at(odds.T)
        return self.found.levels.T, self.choice.shares(
            prices.clip(self.market.low, self.market.high)
        )

    def _gain(self, rows: Ints, log_outside: Floats) -> tuple[Floats, Floats]:
        """Return the slope of the objective in ln u, with the shares adding up, and its slope."""
        start = self.pi[rows] + self.drift[rows] * (log_outside - self.log_outside[rows])
        self.log_outside[rows] = log_outside
        self.balanced[rows] = _find_roots(
            lambda some, pi: self._excess(rows[some], pi), start, 1e-8
        )
        found, outside = OwnMaxima(*self.table[..., rows]), np.exp(log_outside)
        pi, shares, weight = self.pi[rows] * self.unit, found.shares, self.weight
        give = self._give(found, log_outside)
        pinned = np.where(give > 0, 0.0, shares)
        pull = (give * weight + pinned).sum(0) + outside
        drift = pull / np.maximum(give.sum(0), 1e-9 * shares.sum(0) / self.unit)
        self.drift[rows] = np.where(give.any(0), drift / self.unit, 0.0)
        gain = (weight * shares + found.share_slope * pinned).sum(0) - pi * outside
        bend = give * weight**2 + pinned * (
            2 * weight + found.share_slope - found.curvature * pinned
        )
        scale = (weight * shares).sum(0) + 1e-12 * self.unit
        return gain / scale, (bend.sum(0) - pi * outside - pull * drift) / scale

    def _excess(self, rows: Ints, pi: Floats) -> tuple[Floats, Floats]:
        """Solve every product, and return by how much the shares exceed 1 - u, and its slope."""
        log_outside, before = self.log_outside[rows], OwnMaxima(*self.table[..., rows])
        stock, weight = self.stock[:, rows], self.weight
        slope = weight * (self.choice.quality[:, None] + log_outside) - pi * self.unit
        found = self.stage.maximise_each(
            (stock, np.maximum(self.stage.ceiling[:, None], stock)),
            self._bounds(log_outside),
            (before.levels, before.shares),
            slope,
            entropy=weight[:, 0],
        )
        self.table[..., rows], self.pi[rows] = found, pi
        total, room = found.shares.sum(0), -np.expm1(log_outside)
        excess = np.log(total / np.maximum(room, 1e-300))
        excess[total + room < 1e-11] = 0.0  # nothing sells, and smaller shares make no difference
        return excess, -self.unit * self._give(found, log_outside).sum(0) / total

    def _bounds(self, log_outside: Floats) -> tuple[Floats, Floats]:
        least, most = np.exp(np.clip(self.log_odds + log_outside, -690, 0))
        return least, most

    def _give(self, found: OwnMaxima, log_outside: Floats) -> Floats:
        """Return how fast each share rises with its slope: not at all at a price bound."""
        least, most = self._bounds(log_outside)
        free = (found.shares > least * (1 + 1e-9)) & (found.shares < most * (1 - 1e-9))
        return free / np.maximum(found.curvature, self.weight / found.shares)


def _find_roots(
    function: Callable[[Ints, Floats], tuple[Floats, Floats]],
    start: Floats,
    tolerance: float,
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> NDArray[np.bool_]:
    """Run a bracketed Newton's method on many decreasing functions. Tell which rows converged.

    `function(rows, x)` returns values and slopes, both of order one, and keeps whatever else it
    finds: its last call for a row is at that row's root, or at the limit nearest to it.
    """
    x, rows = np.clip(start, *limits), np.arange(len(start))
    low, high = np.full(len(x), limits[0]), np.full(len(x), limits[1])
    step_limit, last = np.ones(len(x)), np.full(len(x), np.inf)
    converged = np.zeros(len(x), bool)
    for _ in range(_MAX_STEPS):
        value, slope = function(rows, x)
        low, high = np.where(value > 0, x, low), np.where(value > 0, high, x)
        done = (abs(value) <= tolerance) | (high - low <= 1e-3 * tolerance * (1 + abs(x)))
        converged[rows[done]] = True
        step = value / np.maximum(-slope, abs(value) / step_limit + 1e-300)
        step_limit = np.where(abs(step) > 0.99 * step_limit, 3 * step_limit, step_limit)
        stalled = np.isfinite(high - low) & (abs(value) > 0.7 * last)
        bisect = stalled | (x + step <= low) | (x + step >= high)
        x = x + step
        x[bisect] = (low[bisect] + high[bisect]) / 2
        last = np.where(bisect, np.inf, abs(value))
        if done.all():
            break
        rows, x, low, high, step_limit, last = (
            a[~done] for a in (rows, x, low, high, step_limit, last)
        )
    return converged
