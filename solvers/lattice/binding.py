"""Which bounds of the lattice a period's best decisions press against.

A decision at a bound may be there only for want of more, so that bound *must* widen. With a fixed
cost K that is not enough, since the value can dip and rise again. A larger order can be copied by
ordering twice, so it rises by at most K (the K-concavity of Scarf, 1960): the bound *should* widen
until the largest order from an empty shelf is worse than the best by K.
"""

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_std, mean_demand
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.layout import Layout
from subst_env.solvers.lattice.grid.prices import box_in, chart_of
from subst_env.solvers.lattice.period.backup import tie_of
from subst_env.solvers.lattice.period.orders import Orders

SHOULD, MUST = 1, 2


def binding_bounds(
    lattice: Lattice,
    period: int,
    layouts: list[Layout],
    table: Floats,
    orders: Orders,
    shares: Floats,
) -> np.ndarray:
    """Return how badly each bound needs to widen: 0, `SHOULD` or `MUST`.

    The rows (4, J) are the max position, the max order, and the two ends of the price grid. `table`
    is the period's G, and `orders` and `shares` the decisions of every state.
    """
    problem, size, tie = lattice.problem, len(layouts), 100 * tie_of(lattice.problem, table)
    needs = np.zeros((4, size), int)
    of_position, of_order, of_low, of_high = needs
    empty = [
        own.pair(np.array(state), round(cells[lattice.origin]))
        for own, state, cells in zip(layouts, lattice.origin, orders.cells, strict=True)
    ]
    for j, axis in enumerate(lattice.axes):
        top, capacity = lattice.tops[period + 1, j], problem.capacity[period, j] / axis.step
        if lattice.too_late(period)[j] or lattice.tops[period, j] < top or not capacity:
            continue
        top = min(top, axis.size - 1 - axis.slack)
        largest = orders.cells[j].max(tuple(k for k in range(size) if k != j))
        largest = largest * (axis.positions <= top)
        highest = (axis.positions + largest)[largest > 0].max(initial=-np.inf)
        if axis.supply.shelf_life:  # its position has no bound
            highest = -np.inf
        capped = axis.max_order < min(capacity - 1e-9, axis.size - 1)
        # An order is at a bound if one more pack, or most of one more cell, would pass it.
        near = axis.supply.pack - 0.25
        of_position[j] = MUST * (highest > top - near)
        of_order[j] = MUST * (capped and largest.max() > axis.max_order - near)
        fixed = problem.order_cost[period, j] + problem.joint_order_cost[period]
        if not fixed or (axis.slack and lattice.level):  # a coarser lattice has looked higher
            continue
        useful = _useful_stock(lattice, period, j)
        margin = (
            capacity
            if largest.max() >= capacity - 1e-6
            else scales_of(problem).stock[j] / axis.step
        )
        if highest + margin > top and top + axis.floor < useful:
            of_position[j] = max(of_position[j], SHOULD)
        widest = int(min(axis.max_order, top + axis.floor))
        if 0 < widest < capacity - 1e-9:
            empty_shelf = layouts[j].pair(np.array(lattice.origin[j]), np.arange(widest + 1))
            line = table[(*empty[:j], empty_shelf, *empty[j + 1 :])]
            need = SHOULD * (line[-1] > line.max() - fixed and widest < useful)
            need = MUST if line[-1] > line[:-1].max() + tie else need
            bound = of_order if widest < top + axis.floor else of_position
            bound[j] = max(bound[j], need)
    if problem.has_free_prices:
        chart, (low, high) = chart_of(problem), box_in(problem, period, lattice.box)
        least, most = chart.limits(problem, period)
        close, used = (high - low) / (lattice.points - 1) / 4, chart.of(shares.reshape(-1, size))
        of_low[:] = MUST * ((low > least) & (used.min(0) < low + close))
        of_high[:] = MUST * ((high < most) & (used.max(0) > high - close))
    return needs


def _useful_stock(lattice: Lattice, period: int, product: int) -> float:
    """Return the most cells of a product that the remaining periods can be expected to sell."""
    problem = lattice.problem
    life = lattice.axes[product].supply.shelf_life
    if problem.infinite and not life:
        return np.inf
    shares = np.minimum(2 * scales_of(problem).usual_shares, problem.market.most)
    arrival = period + problem.lead_time[product] * (not problem.infinite)
    selling = slice(arrival, arrival + life) if life else slice(period, None)
    spread = np.linalg.norm(demand_std(problem, shares)[selling, product])
    total = mean_demand(problem, shares)[selling, product].sum()
    return float((total + 3 * spread) / lattice.steps[product])
