"""Tuning an ordering rule and its constant prices by simulation.

A pattern search (Hooke and Jeeves, 1961) tries several step sizes along each direction, on common
episodes that scoring never uses. With few products it moves one at a time and looks at the whole
profit. With many it moves all at once, each judged by its own profit, and their prices together.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.economics import prices_of, settle
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import (
    Episodes,
    demand_of,
    draw_episodes,
    mean_customers,
    true_shares,
)
from subst_env.solvers.policies.rules import (
    CAP,
    CORRECTED,
    LEVEL,
    REORDER_POINT,
    OrderRule,
    expected_demand,
    orders,
)

BASE_STOCK, CAPPED, S_S = RULES = ("base stock", "capped base stock", "(s, S)")
_DIRECTIONS: dict[str, list[tuple[float, float, float]]] = {
    BASE_STOCK: [(1, 1, 0)],
    CORRECTED: [(1, 1, 0)],
    CAPPED: [(1, 1, 0), (0, 0, 0.5), (1, 1, -0.25)],
    S_S: [(1, 0, 0), (0, 1, 0), (1, 1, 0)],
}
"""The moves of (level, reorder point, cap) that keep a rule of its kind."""
_FEW = 3
"""Moving products one at a time costs J^2, so past this they move together."""
_DRAWS = 50_000
"""About how many demands a fine trial meets. Long-run trials meet four times as many."""
_MOST_SWEEPS = 30
"""A stop for a search that keeps gaining, as when no level is too high."""


@dataclass(frozen=True)
class _Trial:
    numbers: Floats
    shares: Floats
    profit: Floats
    """Of each product (J,)."""


@lru_cache(maxsize=32)
def tuned(problem: Problem, rule: str) -> OrderRule:
    """Return a rule with the best numbers and prices that the search finds."""
    search, scales = _Search(problem, rule), scales_of(problem)
    if rule == BASE_STOCK:
        shares = search.feasible(scales.usual_shares.mean(0))
        level = (problem.lead_time + 1) * search.demand(shares) + scales.spread
        # Far below the smallest order nothing is ever ordered, so no small step would gain.
        level = np.maximum(level, problem.least_order - 1)
        starts: list[Any] = [[level, level, np.inf + level]]
    else:
        plain = tuned(problem, BASE_STOCK)
        shares, level, usual = plain.shares, plain.level, search.demand(plain.shares)
        if rule == CAPPED:
            starts = [
                [level + k * scales.spread, level + k * scales.spread, cap]
                for k, cap in (
                    (0, 4 * level.clip(min=1)),
                    (0, usual + scales.spread),
                    (0.3, 1.2 * usual),
                )
            ]
        elif rule == CORRECTED:
            starts = [plain.numbers]
        else:
            low = (problem.lead_time + 1) * usual
            starts = [[low + k * scales.batch, low, plain.cap] for k in (0.5, 1)] + [plain.numbers]
    best = search.run(np.array(starts), shares)
    return OrderRule(problem, rule, best.numbers, best.shares)


class _Search:
    def __init__(self, problem: Problem, rule: str) -> None:
        self.problem, self.rule = problem, rule
        # A rule ignores the belief, which a seen market spares the work of updating.
        self.played, self.weights = problem.revealed, problem.discount ** np.arange(problem.horizon)
        if problem.infinite:
            self._lengthen()
        draws = _DRAWS * (4 if problem.infinite else max(1, problem.n_products // 10))
        count = min(max(draws // self.played.purchase.size, 24), 2000)
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0x70E,)))
        self.all_episodes = draw_episodes(self.played, rng, count)
        self.episodes = self.all_episodes
        self._demand: tuple[bytes, Floats] | None = None
        # Rounding to packs makes profit jagged, so another price is tried at several levels.
        reach = np.arange(-3, 4) if "packs" in problem.features else np.zeros(1)
        self.shifts = np.multiply.outer(reach, np.outer((1, 1, 0), np.ceil(problem.pack / 4)))
        each = np.eye(problem.n_products, dtype=bool)
        self.groups: Any = each if len(each) <= _FEW else np.ones((1, len(each)), bool)

    def _lengthen(self) -> None:
        """Play long enough for the discount, or weigh the periods so that both ends fade out."""
        problem = self.problem
        settling = 20 + 3 * int(problem.lead_time.max())
        if problem.discount < 1:
            length = int(min(settling + 4 / (1 - problem.discount), 400))
            self.weights = problem.discount ** np.arange(length)
        else:
            counted = 200 if scales_of(problem).batch.any() else 100
            length, since = settling + counted, np.arange(-settling, counted).clip(min=0)
            self.weights = np.sin(np.pi * since / counted) ** 0.5
        self.played = self.played.replace(episode_length=length)

    def demand(self, shares: Floats) -> Floats:
        """Return each product's mean demand a period."""
        return expected_demand(self.problem, shares).mean(0)

    def feasible(self, wanted: Floats) -> Floats:
        """Return the nearest shares (T, J) that each period allows."""
        problem, periods = self.problem, np.arange(self.problem.horizon)
        shares = np.tile(wanted / max(wanted.sum() / 0.999, 1), (problem.horizon, 1))
        if (ladder := problem.ladder) is None:
            return problem.choice.confine(shares, problem.market[periods])
        return ladder.shares(ladder.nearest_offered(ladder.index_of(shares, periods), periods))

    def run(self, starts: Floats, shares: Floats) -> _Trial:
        """Search coarsely on a part of the episodes, then finely on them all."""
        scales = scales_of(self.problem)
        unit = np.maximum(scales.spread, 0.1 * scales.stock) + scales.batch / 8
        few = Episodes(*(part[: max(len(part) // 6, 12)] for part in vars(self.episodes).values()))
        self.episodes = few
        best = max(self._try(starts, shares), key=lambda trial: trial.profit.sum())
        best = self._climb(best, unit / 2, 0.2, (-6, -3, -1, 1, 3, 6))
        best = self._climb(best, unit / 6, 0.07, (-2, -1, 1, 2))
        self.episodes, self._demand = self.all_episodes, None
        (best,) = self._try(best.numbers[None], best.shares)
        return self._climb(best, unit / 16, 0.025, (-2, -1, 1, 2))

    def _climb(self, best: _Trial, step: Floats, change: float, sizes: tuple[int, ...]) -> _Trial:
        for _ in range(_MOST_SWEEPS):
            before = best.profit.sum()
            for group in self.groups:
                for direction in _DIRECTIONS[self.rule]:
                    move = np.outer(direction, step * group)
                    if self.problem.whole_units:
                        move = np.sign(move) * np.ceil(abs(move))
                    trials = self._try(best.numbers + np.multiply.outer(sizes, move), best.shares)
                    best = self._best_of([best, *trials], group)
            for shares in self._other_prices(best.shares, change):
                more = self.demand(shares) - self.demand(best.shares)
                numbers = best.numbers + np.array(
                    [*[(self.problem.lead_time + 1) * more] * 2, more]
                )
                trials = self._try(numbers + self.shifts, shares)
                best = max([best, *trials], key=lambda trial: trial.profit.sum())
            if best.profit.sum() - before <= 2e-5 * abs(before):
                break
        return best

    def _best_of(self, trials: list[_Trial], group: Floats) -> _Trial:
        if group.sum() > 1:
            which = np.argmax([trial.profit for trial in trials], 0)
            numbers = np.array([trial.numbers for trial in trials])[which, :, np.arange(len(group))]
            trials = [*trials, *self._try(numbers.T[None], trials[0].shares)]
        return max(trials, key=lambda trial: trial.profit.sum())

    def _other_prices(self, shares: Floats, change: float) -> Iterator[Floats]:
        """Yield shares that differ in one product's price, or in everyone's."""
        problem, ladder = self.problem, self.problem.ladder
        now, seen = shares[mean_customers(problem).argmax()], [shares]
        for group in [*self.groups, np.ones(len(now))]:
            for sign in (-1, 1):
                wanted = now * np.exp(sign * change * group)
                if ladder is not None and len(now) <= _FEW:
                    index = ladder.index_of(now, int(mean_customers(problem).argmax()))
                    wanted = ladder.shares(
                        (index + sign * group.astype(int)).clip(0, ladder.sizes - 1)
                    )
                other = self.feasible(wanted)
                if not any(np.allclose(other, each, 1e-9, 0) for each in seen):
                    seen.append(other)
                    yield other

    def _try(self, numbers: Floats, shares: Floats) -> list[_Trial]:
        """Play candidates (K, 3, J) side by side, and return their mean shaped profits."""
        played, episodes = self.played, self.episodes
        numbers = np.floor(numbers + 0.5) if played.whole_units else numbers.copy()
        numbers[:, REORDER_POINT] = np.minimum(numbers[:, REORDER_POINT], numbers[:, LEVEL])
        if played.lost_sales:  # All levels below 0 order nothing, and a search would stall there.
            numbers[:, :CAP] = np.where(numbers[:, [LEVEL]] < 0, 0, numbers[:, :CAP])
        numbers[:, CAP] = numbers[:, CAP].clip(min=0)
        by_period = (
            np.broadcast_to(shares[:1], played.purchase.shape) if played.infinite else shares
        )
        prices = prices_of(played, np.arange(played.horizon), by_period)
        if self._demand is None or self._demand[0] != shares.tobytes():
            actual = true_shares(played, by_period, prices, episodes.noise)
            drawn = demand_of(played, actual, episodes.customers, episodes.noise)
            self._demand = shares.tobytes(), np.ascontiguousarray(drawn.swapaxes(0, 1))
        state = np.repeat(episodes.start[None], len(numbers), 0)
        rules, layout = numbers.swapaxes(0, 1)[:, :, None], played.state
        position, profit = layout.position(state), np.zeros((len(numbers), played.n_products))
        for t, (weight, demand) in enumerate(zip(self.weights, self._demand[1], strict=True)):
            level = layout.stock(state) + orders(played, t, state, self.rule, rules, by_period[t])
            sold = by_period[t], prices[t], demand, episodes.noise[:, t]
            outcome = settle(played, t, state, level, *sold)
            costs = outcome.costs + played.purchase[t] * position
            state, position = outcome.state, outcome.position
            cash = played.discount * (outcome.revenue + played.next_purchase[t] * position) - costs
            profit += weight * cash.mean(1)
        return [_Trial(own, shares, earned) for own, earned in zip(numbers, profit, strict=True)]
