"""How far each product's lattice reaches, and how finely it is cut."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_std
from subst_env.solvers.lagrangian.coupling import Multipliers
from subst_env.solvers.lagrangian.programme import Programme, Solved
from subst_env.solvers.lagrangian.tables import starts
from subst_env.solvers.lattice.grid.axis import Axis
from subst_env.solvers.ranges import Binds, first_ranges, widening

_WIDENINGS = 24
"""Each adds about a third, so orders that outgrow so many are a thousand times the guess."""
_FULL = 0.85
"""The part of the range that orders may fill. Nearer the top, they may be held back by it."""


@dataclass(frozen=True)
class Range:
    """The positions that a product's lattice holds, in units."""

    problem: Problem
    product: int
    floor: float
    max_position: float
    wanted: float
    """The highest position that must be answered for."""

    @property
    def spread(self) -> float:
        """About the standard deviation of a period's demand, and not near zero."""
        scales = scales_of(self.problem)
        spread = demand_std(self.problem, scales.share)[:, self.product].mean()
        return float(max(spread, scales.stock[self.product] / 8))

    def axis(self, step: float) -> Axis:
        """Return the lattice with cells of this size."""
        problem, j = self.problem, self.product
        floor = math.floor(self.floor / step)
        size = max(math.ceil(self.max_position / step - 1e-9) - floor + 1, 3)
        largest = max(problem.capacity[:, j].max(), starts(problem, j)[0, 1:].max(initial=0))
        max_order = max(math.ceil(min(largest / step - 1e-9, size - 1)), 1)
        return Axis(step, floor, size, int(problem.lead_time[j]), max_order)

    def finest(self, step: float, pairs: float) -> Axis:
        """Return the finest lattice with cells of at least `step` and at most so many pairs."""
        whole = self.problem.whole_units
        axis = self.axis(float(max(math.floor(step), 1)) if whole else step)
        while axis.size > 4 and max(axis.pair_count, axis.size**2 / 8) > pairs:
            axis = self.axis(float(math.ceil(1.05 * axis.step)) if whole else 1.05 * axis.step)
        return axis

    def highest(self, solved: Solved) -> float:
        """Return the highest position that the best decisions order up to, from a wanted one."""
        stocks, highest, held = solved.table.axis.stocks, 0.0, self.wanted
        for peaks in solved.peaks:
            highest = max(highest, float(peaks[min(np.searchsorted(stocks, held), len(peaks) - 1)]))
            held = max(held, highest + self.spread)  # a slightly larger order is valued fairly too
        return highest

    def limits(self, solved: Solved) -> Floats:
        """Return the highest position (T,) from which the top cuts off no order worth placing."""
        stocks, capacity = solved.table.axis.stocks, self.problem.capacity[::-1, self.product]
        clear, limits = stocks[-1], []
        for peaks, still in zip(solved.peaks[::-1], capacity.cumsum(), strict=True):
            is_clear = peaks <= min(clear, _FULL * self.max_position)
            clear = min(clear, stocks[is_clear].max(initial=-np.inf))
            limits.append(max(clear, stocks[-1] - still, self.wanted))
        return np.array(limits[::-1])

    def trimmed(self, solved: Solved) -> "Range":
        """Return the range without the slack that the best decisions leave unused."""
        used = max(self.wanted, 1.05 * self.highest(solved) / _FULL) + self.spread
        used += self.problem.least_order[self.product] - 1
        return replace(self, max_position=min(self.max_position, used))

    def widened(self, solved: Solved) -> "Range":
        """Return a wider range if the best decisions come near an end of this one."""
        problem, j, floor, top = self.problem, self.product, self.floor, self.max_position
        stock = scales_of(problem).stock[j]
        if (highest := self.highest(solved)) > _FULL * top:
            reachable = self.wanted + problem.capacity[:, j].sum() + 4 * self.spread
            top = max(top, min(1.1 * highest / _FULL + self.spread, reachable))
        if solved.sunk > 1e-5 * stock:
            floor = 1.4 * floor - stock
        return replace(self, floor=floor, max_position=top)


def ranges_of(problem: Problem, max_inventory: Floats) -> list[Range]:
    """Return the first guesses, which hold the start and stock up to `max_inventory`."""
    first = first_ranges(problem, max_inventory).with_slack(problem, 1.0)
    start = np.concatenate([problem.start_high, problem.start_pipeline])
    wanted = np.maximum(problem.state.position(start), max_inventory)
    # An order that does not fit cannot show that it is wanted, so the smallest must fit.
    top = first.max_position + (problem.least_order - 1)
    ends = zip(first.floor.tolist(), top.tolist(), wanted.tolist(), strict=True)
    return [Range(problem, j, *own) for j, own in enumerate(ends)]


def settled(
    span: Range, build: Callable[[Range], Programme], multipliers: Multipliers
) -> tuple[Range, Programme, Solved]:
    """Solve a product on ever wider ranges, until its best decisions keep clear of the ends."""

    def solve(span: Range) -> tuple[Range, Programme, Solved]:
        solved = (programme := build(span)).solve(multipliers)
        if (wider := span.widened(solved)) != span:
            raise Binds(wider)
        return span, programme, solved

    return widening(span.problem.products[span.product], span, solve, _WIDENINGS)
