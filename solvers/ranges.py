"""How every solver makes its states finite: guess ranges, solve, and widen any bound that binds.

The guess is a newsvendor's level plus the economic order quantity (Zipkin, 2000, chapters 3 and 6).
Nothing rests on its constants but time. `widening` solves again whenever the solver finds that a
bound binds, which it does in one of two ways:

- A best decision presses against the bound. The lattice, `dp` and the decompositions look for that.
- A solve on wider ranges changes the values. The lattice checks its floor so, since it is demand
  that takes backlog there. The plain and market solvers check every bound so (`agreement.py`).

Slack is for scoring: other policies reach states that the best one never does, and their regret
needs those values. It aims at the environment's largest action, which `model/reach.py` bounds
from above. That is no guess and is never widened, since it fixes the action spaces.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import special

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_at, demand_std, mean_demand

_Range = TypeVar("_Range")
_Solved = TypeVar("_Solved")


class TooLargeError(InputError):
    """The ranges that a solver needs are beyond its limits of size."""


class Binds(Exception):
    """A bound binds, so the solve under way must start again on `wider` ranges."""

    def __init__(self, wider: Any) -> None:
        self.wider = wider


def widening(
    name: str, ranges: _Range, solve: Callable[[_Range], _Solved], tries: int = 200
) -> _Solved:
    """Solve on some ranges, and again on wider ones for as long as the solver raises `Binds`.

    `name` is the problem's or the product's. A solver with no limit of size passes fewer `tries`.
    """
    for _ in range(tries):
        try:
            return solve(ranges)
        except Binds as binding:
            ranges = binding.wider
    raise InputError(
        f"The best orders of {name!r} grow without limit, because stock costs nothing to "
        "carry to the end. Lower costs.salvage or raise costs.holding."
    )


@dataclass(frozen=True, eq=False)
class Ranges:
    """The bounds of each product (J,) in a problem with frictions, in units."""

    floor: Floats
    """The deepest backlog."""
    max_position: Floats
    max_order: Floats
    """It bounds only what is carried, and only where sales are lost."""
    ceiling: Floats
    """The highest position to try ordering up to. Those above it are only valued."""
    headroom: Floats
    """Positions above the highest, for returned goods."""
    held: Floats
    """The stock that was asked for. Where it has ages, each holds that, whatever the capacity."""
    box: Floats
    """The ends (2, J) of a grid of free prices, which the lattice fills in."""

    def with_slack(self, problem: Problem, periods: float) -> "Ranges":
        """Return ranges that hold so many more periods of demand on every side."""
        extra = periods * scales_of(problem).stock
        wider = self.holding(self.max_position + extra, self.max_order + extra / 2)
        return replace(wider, floor=self.floor - extra * (not problem.lost_sales))

    def holding(self, position: Floats | float, order: Floats | float) -> "Ranges":
        """Return ranges that also hold this position and this order."""
        position, order = np.maximum(self.max_position, position), np.maximum(self.max_order, order)
        return replace(self, max_position=position, max_order=order)

    def widened(self, problem: Problem, binds: np.ndarray, cell: np.ndarray) -> "Ranges":
        """Widen the bounds that bind, by at least a `cell` (J,), to about twice the states.

        The rows of `binds` (4, J) are the position, the order, and the two ends of the box.
        """
        lead = np.minimum(problem.lead_time, np.inf if problem.infinite else problem.horizon)
        growth = 0.6 / (lead + np.where(problem.expires, problem.shelf_life, 1)).sum() ** 0.7
        more = (np.minimum(self.max_position, self.ceiling) * growth + cell) * binds[0]
        # Every age grows with the order, so there it takes smaller steps.
        step = np.maximum(np.floor(self.max_order * growth / 2), cell)
        step = np.where(problem.expires, step, self.max_order * growth + cell)
        order = np.maximum(self.max_order, self.held * problem.expires) + step * binds[1]
        width = (self.box[1] - self.box[0]) + 1e-3 * self.box[1]
        box = (self.box + np.outer([-0.3, 0.3], width) * binds[2:]).clip(min=0)
        wider = self.holding(self.max_position + more, order)
        return replace(wider, box=box, ceiling=self.ceiling + more)

    def deepened(self, problem: Problem) -> "Ranges":
        """Return ranges with half as much room again for what demand alone can do."""
        start, returns = np.minimum(problem.start_low, 0), returns_of(problem, -5.0) > 0
        headroom = returns * (1.5 * self.headroom + scales_of(problem).stock / 2)
        return replace(self, floor=start + 1.5 * (self.floor - start), headroom=headroom)


def first_ranges(
    problem: Problem, max_inventory: Floats, batches: float = 2, padded: bool = True
) -> Ranges:
    """Guess the least ranges that hold the start, `max_inventory`, and the best decisions.

    They hold so many economic order quantities above the newsvendor's level. If `padded`, they keep
    the best decisions from pressing against the bounds.
    """
    scales, lead = scales_of(problem), np.minimum(problem.lead_time, problem.horizon)
    usual, priced = scales.usual_shares, not problem.has_one_price
    leaving = problem.substitution * usual / np.maximum(1 - usual, 1e-9)
    brisk = usual * (1 + 0.5 * (leaving.sum(1, keepdims=True) - leaving))
    mean, variance = mean_demand(problem, brisk), demand_std(problem, brisk) ** 2
    holding = (problem.holding + (1 - problem.discount) * problem.purchase).mean(0)
    # An extra unit is wasted about once in as many periods as the square of its life.
    life, wasted = problem.shelf_life * problem.expires, problem.purchase + problem.waste
    holding = holding + (life > 0) * wasted.mean(0).clip(min=0) / np.maximum(life, 1) ** 2
    margin = problem.discount * problem.choice.prices(usual).clip(max=problem.market.high)
    short = problem.lost_sale + (margin - problem.purchase).clip(min=0)
    short = (short if problem.lost_sales else problem.backlog).max(0)
    service = np.clip(short / np.maximum(short + holding, 1e-300), 0.6, 0.9999)
    one, cover = (_quantile(mean, variance, n, service) for n in (0 * lead + 1, lead + 1))

    start = problem.start_rows(problem.start_high)
    waiting = np.array([max(own, default=0.0) for own in problem.state.pipeline(start)])
    slack = 1.5 if problem.whole_units else 0.5 * scales.stock
    slack = (slack + 0.3 * scales.stock * priced) * padded
    batch = np.minimum(batches * scales.batch, np.inf if problem.infinite else mean.sum(0))
    batch = np.minimum(batch, np.where(life, scales.batch / 2, np.inf))
    batch = np.maximum(batch, problem.least_order - 1)
    batch = np.minimum(batch, problem.capacity.max(0))
    arrives = (lead < problem.horizon) | problem.infinite
    position = np.maximum((cover + batch) * arrives, max_inventory)
    position = np.maximum(position + slack, problem.state.position(start))
    order = np.maximum((one + batch + slack) * arrives, waiting)
    order = np.where(life, np.floor(order), order)
    floor = np.zeros(problem.n_products)
    if not problem.lost_sales:
        support = _quantile(mean, variance, 0 * lead + 1, 0 * service + 0.999)
        floor = np.minimum(problem.start_low, 0) - np.maximum(support, scales.stock) - batch / 4
    unlimited, box = np.full_like(position, np.inf), np.zeros((2, len(position)))
    return Ranges(floor, position, order, unlimited, returns_of(problem), max_inventory, box)


def returns_of(problem: Problem, score: float = -4.0) -> Floats:
    """Return what customers bring back in a period (J,), when shocks are at this normal score."""
    periods, market = np.arange(problem.horizon), problem.market
    brisk = np.minimum(market.most, 2 * scales_of(problem).usual_shares)
    lowest = np.min([demand_at(problem, periods, q, score) for q in (market.least, brisk)], (0, 1))
    return np.maximum(-lowest, 0) * (not problem.whole_units)


def _quantile(mean: Floats, variance: Floats, periods: np.ndarray, chance: Floats) -> Floats:
    """Return a quantile of the busiest run of periods' demand, as if it were gamma."""
    found = []
    for j, count in enumerate(periods):
        total, spread = (np.convolve(own[:, j], np.ones(count)).max() for own in (mean, variance))
        if spread <= 1e-12 * total**2 or total**2 < spread / 4:
            found.append(total + math.sqrt(spread) * special.ndtri(chance[j]))
        else:
            found.append(special.gammaincinv(total**2 / spread, chance[j]) * spread / total)
    return np.array(found)
