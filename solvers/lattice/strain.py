"""Whether a period's best decisions press against the ranges of the lattice.

A decision at the edge of a range may be there only for want of room, so the range *must* grow. With
a fixed cost K that is not enough, since the value can dip and rise again. A larger order can be
copied by ordering twice, so it rises by at most K: the range *should* grow until the largest order
from an empty shelf is worse than the best by K.
"""

from dataclasses import dataclass, replace

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.scales import scales_of
from subst_env.solvers.lattice.grid.axis import Layout
from subst_env.solvers.lattice.grid.demand import deviation
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.menu import box_in, chart_of
from subst_env.solvers.lattice.period.orders import Orders
from subst_env.solvers.lattice.period.stage import tie_of
from subst_env.solvers.lattice.ranges import Ranges

SHOULD, MUST = 1, 2


@dataclass(frozen=True, eq=False)
class Strain:
    """How badly each of the `Ranges` needs to grow: 0, `SHOULD` or `MUST`."""

    top: np.ndarray
    most: np.ndarray
    box: np.ndarray

    @property
    def worst(self) -> int:
        """The greatest need."""
        return int(max(own.max() for own in vars(self).values()))

    def relieved(self, lattice: Lattice, ranges: Ranges, need: int) -> Ranges:
        """Return ranges that are wider wherever the need is at least this."""
        growth = 1 + 0.6 / sum(axis.lead + 1 for axis in lattice.axes) ** 0.7
        most = np.where(self.most >= need, ranges.most * growth + lattice.steps, ranges.most)
        reach = np.minimum(ranges.top, ranges.ceiling)
        more = (reach * (growth - 1) + lattice.steps) * (self.top >= need)
        top, ceiling = ranges.top + more, ranges.ceiling + more
        width = (ranges.box[1] - ranges.box[0]) + 1e-3 * ranges.box[1]
        box = ranges.box + np.outer([-0.3, 0.3], width) * (self.box >= need)
        return replace(ranges, top=top, most=most, box=box.clip(min=0), ceiling=ceiling)


def strain_of(
    lattice: Lattice,
    period: int,
    layouts: list[Layout],
    table: Floats,
    orders: Orders,
    shares: Floats,
) -> Strain:
    """Return the strain of a period, from its table G and the decisions of every state."""
    problem, size = lattice.problem, len(layouts)
    strain, tie = (
        Strain(np.zeros(size, int), np.zeros(size, int), np.zeros((2, size), int)),
        100 * tie_of(problem, table),
    )
    empty = [
        own.pair(np.array(state), round(cells[lattice.origin]))
        for own, state, cells in zip(layouts, lattice.origin, orders.cells, strict=True)
    ]
    for j, axis in enumerate(lattice.axes):
        top, capacity = lattice.tops[period + 1, j], problem.capacity[period, j] / axis.step
        if lattice.too_late(period)[j] or lattice.tops[period, j] < top or not capacity:
            continue
        top = min(top, axis.size - 1 - axis.spare)
        largest = orders.cells[j].max(tuple(k for k in range(size) if k != j))
        largest = largest * (axis.positions <= top)
        highest = (axis.positions + largest)[largest > 0].max(initial=-np.inf)
        capped = axis.most < min(capacity - 1e-9, axis.size - 1)
        strain.top[j] = MUST * (highest > top - 0.75)
        strain.most[j] = MUST * (capped and largest.max() > axis.most - 0.75)
        fixed = problem.order_cost[period, j] + problem.joint_order_cost[period]
        if not fixed or (axis.spare and lattice.level):  # a coarser lattice has looked higher
            continue
        useful = _useful_stock(lattice, period, j)
        margin = (
            capacity
            if largest.max() >= capacity - 1e-6
            else scales_of(problem).stock[j] / axis.step
        )
        if highest + margin > top and top + axis.floor < useful:
            strain.top[j] = max(strain.top[j], SHOULD)
        room = int(min(axis.most, top + axis.floor))
        if 0 < room < capacity - 1e-9:
            empty_shelf = layouts[j].pair(np.array(lattice.origin[j]), np.arange(room + 1))
            line = table[(*empty[:j], empty_shelf, *empty[j + 1 :])]
            need = SHOULD * (line[-1] > line.max() - fixed and room < useful)
            need = MUST if line[-1] > line[:-1].max() + tie else need
            short = strain.most if room < top + axis.floor else strain.top
            short[j] = max(short[j], need)
    if lattice.free_prices:
        chart, (low, high) = chart_of(problem), box_in(problem, period, lattice.box)
        least, most = chart.limits(problem, period)
        near, used = (high - low) / (lattice.points - 1) / 4, chart.of(shares.reshape(-1, size))
        strain.box[0] = MUST * ((low > least) & (used.min(0) < low + near))
        strain.box[1] = MUST * ((high < most) & (used.max(0) > high - near))
    return strain


def _useful_stock(lattice: Lattice, period: int, product: int) -> float:
    """Return the most cells of a product that the remaining periods can be expected to sell."""
    problem = lattice.problem
    if problem.infinite:
        return np.inf
    shares = np.minimum(2 * scales_of(problem).usual_shares, problem.market.most)
    spread = np.linalg.norm(deviation(problem, shares)[period:, product])
    total = problem.market_size[period:] @ shares[period:, product]
    return float((total + 3 * spread) / lattice.steps[product])
