"""How far a lattice reaches, and how finely it is cut.

The first ranges come from a newsvendor's argument and the economic order quantity. They are only a
guess: `strain.py` sees whether the best decisions press against them, and they are then widened.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import special

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_at
from subst_env.solvers.lattice.grid.axis import Axis
from subst_env.solvers.lattice.grid.demand import deviation
from subst_env.solvers.lattice.grid.lattice import Lattice, speculation
from subst_env.solvers.lattice.grid.menu import first_box, has_one_price

_FIRST_CELLS = 3.0
"""Cells to a period's demand on the coarsest lattice."""
_FINER = 1.4


@dataclass(frozen=True, eq=False)
class Ranges:
    """The reach of a lattice for each product (J,), in units."""

    floor: Floats
    """The lowest position."""
    top: Floats
    """The highest position."""
    most: Floats
    """The largest order, where sales are lost and there is a lead time."""
    box: Floats
    """The ends (2, J) of the grid of free prices."""
    ceiling: Floats
    """The highest position to try ordering up to, where there is a lead time."""
    headroom: Floats
    """Room above the top, for returned goods."""

    def roomier(self, problem: Problem, periods: float) -> "Ranges":
        """Return ranges that hold so many more periods of demand on every side."""
        extra = periods * scales_of(problem).stock
        floor = self.floor - extra * (not problem.lost_sales)
        return replace(self, floor=floor, top=self.top + extra, most=self.most + extra / 2)


def first_ranges(problem: Problem, reach: Floats, batches: float = 2) -> Ranges:
    """Guess the least ranges that hold the start, stock up to `reach`, and the best decisions.

    There is room for so many economic order quantities above the newsvendor's level.
    """
    scales, lead = scales_of(problem), np.minimum(problem.lead_time, problem.horizon)
    usual, priced = scales.usual_shares, not has_one_price(problem)
    leaving = problem.substitution * usual / np.maximum(1 - usual, 1e-9)
    brisk = usual * (1 + 0.5 * (leaving.sum(1, keepdims=True) - leaving))
    mean, variance = problem.market_size[:, None] * brisk, deviation(problem, brisk) ** 2
    holding = (problem.holding + (1 - problem.discount) * problem.purchase).mean(0)
    margin = problem.discount * problem.choice.prices(usual).clip(max=problem.market.high)
    short = problem.lost_sale + (margin - problem.purchase).clip(min=0)
    short = (short if problem.lost_sales else problem.backlog).max(0)
    service = np.clip(short / np.maximum(short + holding, 1e-300), 0.6, 0.9999)
    one, cover = (_quantile(mean, variance, n, service) for n in (0 * lead + 1, lead + 1))

    start = np.concatenate([problem.start_high, problem.start_pipeline])
    waiting = np.array([max(own, default=0.0) for own in problem.state.pipeline(start)])
    slack = 1.5 if problem.whole_units else 0.5 * scales.stock
    slack = slack + 0.3 * scales.stock * priced
    batch = np.minimum(batches * scales.batch, np.inf if problem.infinite else mean.sum(0))
    batch = np.minimum(batch, problem.capacity.max(0))
    arrives = (lead < problem.horizon) | problem.infinite
    top = np.maximum((cover + batch) * arrives, reach)
    top = np.maximum(top + slack, problem.state.position(start))
    most = np.maximum((one + batch + slack) * arrives, waiting)
    floor = np.zeros(problem.n_products)
    if not problem.lost_sales:
        depth = _quantile(mean, variance, 0 * lead + 1, 0 * service + 0.999)
        floor = np.minimum(problem.start_low, 0) - np.maximum(depth, scales.stock) - batch / 4
    returns = np.array([_returns(problem, j) for j in range(len(top))])
    return Ranges(floor, top, most, first_box(problem), np.full_like(top, np.inf), returns)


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


def exact_steps(problem: Problem) -> Floats | None:
    """Return cells (J,) on which the optimum is exact, or None if there are none.

    Whole units have them, and so does certain demand at fixed prices from a given start, if all
    amounts are multiples of one.
    """
    if problem.whole_units:
        return np.ones(problem.n_products)
    scales = scales_of(problem)
    certain = has_one_price(problem) and not deviation(problem, scales.usual_shares).any()
    if (
        not certain
        or "switching" in problem.features
        or (problem.start_low < problem.start_high).any()
    ):
        return None
    shares = scales.usual_shares
    if problem.ladder is not None:
        shares = problem.ladder.shares(problem.ladder.first)
    start, steps = np.concatenate([problem.start_low, problem.start_pipeline]), []
    for j, unit in enumerate(scales.stock):
        demand = problem.market_size * shares[:, j]
        amounts = np.unique([*demand, *problem.capacity[:, j], *start[problem.state.owner == j], 1])
        amounts = amounts[np.isfinite(amounts)]
        for given in (
            amounts,
            amounts[amounts != 1]
            if 1 not in [*demand, *start, *problem.capacity[:, j]]
            else amounts,
        ):
            parts = [Fraction(amount).limit_denominator(1000) for amount in given]
            common = math.lcm(*[part.denominator for part in parts])
            step = math.gcd(*[int(part * common) for part in parts]) / common
            whole = np.allclose(np.array(parts, float), given, 1e-12, 0)
            if whole and step and unit / step <= 400 / len(scales.stock) ** 3:
                steps.append(step)
                break
        else:
            return None
    return np.array(steps)


def lattice_of(problem: Problem, ranges: Ranges, level: int) -> Lattice:
    """Return the lattice that covers some ranges, after so many refinements."""
    steps = exact_steps(problem)
    if steps is None:
        steps = scales_of(problem).stock / (_FIRST_CELLS * _FINER**level)
    start = np.concatenate([problem.start_high, problem.start_pipeline])
    ahead, axes = speculation(problem), []
    for j, step in enumerate(steps.tolist()):
        lead = int(problem.lead_time[j])
        arrives = problem.infinite or lead < problem.horizon
        lead = lead if arrives else problem.horizon
        floor = -_cells(-ranges.floor[j], step)
        size = max(_cells(ranges.top[j] + ahead[:, j].sum(), step), 1) - floor + 1
        size += (headroom := _cells(ranges.headroom[j], step))
        most = max(ranges.most[j], ahead[:, j].max())
        if arrives and not (lead and problem.lost_sales):
            most = np.inf
        waiting = start[problem.state.columns(j)].max(initial=0)
        most = max(min(most, problem.capacity[:, j].max(), (size - 1) * step), waiting)
        knee = 0
        if lead > 1 and not problem.lost_sales:
            knee = size - 1
            if not has_one_price(problem):
                knee = max(-floor - _cells(_returns(problem, j) * math.sqrt(lead - 1), step), 0)
        ceiling = _cells(min(ranges.ceiling[j], size * step), step) - floor
        spare = max(size - 1 - max(ceiling, knee + 1), 0) if lead and not ahead[:, j].any() else 0
        most = min(_cells(most, step), size - 1)
        axes.append(Axis(step, floor, size, lead, most, knee, spare, headroom))
    return Lattice(problem, tuple(axes), level, ranges.box)


def _returns(problem: Problem, product: int) -> float:
    """Return about the most that customers bring back in a period."""
    if problem.whole_units:
        return 0.0
    periods, market = np.arange(problem.horizon), problem.market
    brisk = np.minimum(market.most, 2 * scales_of(problem).usual_shares)
    lowest = min(
        demand_at(problem, periods, q, -4.0)[:, product].min() for q in (market.least, brisk)
    )
    return max(-float(lowest), 0.0)


def _cells(amount: float, step: float) -> int:
    return math.ceil(amount / step - 1e-9)
