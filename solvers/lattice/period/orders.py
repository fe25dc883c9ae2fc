"""The best orders of every state, from the table G of `Backup`.

Every order is tried, one product after another. The joint cost is then paid where ordering beats
ordering nothing by more than it. With continuous stock, a parabola through the best order and its
neighbours finds the peak in between, and a capacity need not be a whole number of cells.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.layout import Layout
from subst_env.solvers.lattice.grid.prices import first_within
from subst_env.solvers.lattice.period.backup import tie_of
from subst_env.solvers.lattice.period.expectation import BATCH


@dataclass(frozen=True, eq=False)
class Orders:
    """The values of states, and their best orders."""

    values: Floats
    cells: Floats
    """The orders (J, ...), in cells."""
    ordering: np.ndarray
    """Where the joint cost, if any, is worth paying."""

    def shares(self, layouts: list[Layout], table: Floats, between: bool) -> Floats:
        """Return the shares (..., J) that go with the orders, from those for each entry of G."""
        states: Sequence[Ints] = np.indices(self.values.shape, sparse=True)
        whole = np.rint(self.cells).astype(np.int64)
        pairs = [own.pair(*given) for own, *given in zip(layouts, states, whole, strict=True)]
        shares = nearest = table[tuple(pairs)]
        for j, state in enumerate(states if between else ()):
            part = self.cells[j] - whole[j]
            other = layouts[j].pair(state, whole[j] + np.sign(part).astype(np.int64))
            change = table[(*pairs[:j], other, *pairs[j + 1 :])] - nearest
            shares = shares + abs(part)[..., None] * change
        return shares.clip(min=0)


def order_limits(lattice: Lattice, period: int) -> Floats:
    """Return the largest orders (J,) that the lattice tries in a period, in cells."""
    cells = (lattice.problem.capacity[period] / lattice.steps).round(9)
    most = [min(axis.max_order, axis.size - 1 - axis.slack) for axis in lattice.axes]
    return np.minimum(cells, most) * ~lattice.too_late(period)


def best_values(lattice: Lattice, period: int, layouts: list[Layout], table: Floats) -> Floats:
    """Return the values of `best_orders` alone, which in whole units is quicker."""
    problem = lattice.problem
    if not problem.whole_units:
        return best_orders(lattice, period, layouts, table).values
    values = table
    for j, (layout, limit) in enumerate(zip(layouts, order_limits(lattice, period), strict=True)):
        own, each = np.ascontiguousarray(np.moveaxis(values, j, 0)), np.arange(len(layout.states))
        values = own.take(layout.pair(each, 0), 0)
        if len(orders := layout.axis.supply.orders(limit)[1:]):
            if layout.after is None:
                peak = np.take_along_axis(own, _best_shelf(own, int(limit)), 0)
            else:
                peak, other = own.take(layout.after[orders[0]], 0), np.empty(values.shape)
                for order in orders[1:]:
                    np.maximum(peak, own.take(layout.after[order], 0, other, "clip"), out=peak)
            values = np.maximum(values, peak - problem.order_cost[period, j])
        values = np.moveaxis(values, 0, j)
    return _joint(lattice, period, layouts, table, values)[0]


def best_orders(lattice: Lattice, period: int, layouts: list[Layout], table: Floats) -> Orders:
    """Return the best orders. Ties go to the smaller one."""
    problem, tie = lattice.problem, tie_of(lattice.problem, table)
    values, found = table, []
    for j, (layout, limit) in enumerate(zip(layouts, order_limits(lattice, period), strict=True)):
        smooth = bool(lattice.smooth[period, j]) and not problem.whole_units
        own = np.moveaxis(values, j, 0)
        rest = own.shape[1:]
        own = np.ascontiguousarray(own).reshape(len(own), -1)
        best = _one_product(own, layout, limit, problem.order_cost[period, j], smooth, tie)
        values, orders = (np.moveaxis(array.reshape(-1, *rest), 0, j) for array in best)
        found.append(orders)
    values, ordered = _joint(lattice, period, layouts, table, values, tie)
    # Each product's order was found for every order of the later ones, so read them backwards.
    index: list[Ints] = list(np.indices(values.shape, sparse=True))
    cells = np.empty((len(found), *values.shape))
    beside: list[tuple[int, Ints, Floats]] = []
    for j in reversed(range(len(found))):
        cells[j] = nearest = found[j][tuple(index)] * ordered
        for k, pairs, part in beside:  # a later order is between two cells
            change = found[j][(*index[:k], pairs, *index[k + 1 :])] - nearest
            cells[j] += part * change * (abs(change) < nearest)
        whole = np.rint(cells[j])
        if j and not problem.whole_units:
            other = (whole + np.sign(cells[j] - whole)).astype(np.int64)
            beside.append((j, layouts[j].pair(index[j], other), abs(cells[j] - whole)))
        index[j] = layouts[j].pair(index[j], whole.astype(np.int64))
    return Orders(np.ascontiguousarray(values), cells, ordered)


def _joint(
    lattice: Lattice,
    period: int,
    layouts: list[Layout],
    table: Floats,
    values: Floats,
    tie: float = 0,
) -> tuple[Floats, np.ndarray]:
    """Charge the joint cost and add the late orders. Also tell where any order may be placed."""
    joint, late = lattice.problem.joint_order_cost[period], lattice.late_orders(period)[1].sum()
    if not joint:
        return values + late, np.ones(values.shape, bool)
    idle = table[np.ix_(*[own.pair(np.arange(len(own.states)), 0) for own in layouts])]
    ordered = values + late - joint > idle + tie
    return np.where(ordered, values + late - joint, idle), ordered


def _one_product(
    table: Floats, layout: Layout, limit: float, cost: float, smooth: bool, tie: float
) -> tuple[Floats, Floats]:
    """Maximise a table (pairs, n) over one order. Return the values and orders (states, n)."""
    states, columns = np.arange(len(layout.states))[:, None], np.arange(table.shape[1])
    idle, whole = table[layout.pair(states[:, 0], 0)], math.floor(limit)
    if not limit:
        return idle, np.zeros(idle.shape)
    largest = layout.limit[:, None]
    order = np.minimum(_best_whole(table, layout, max(whole, 1), tie), largest)

    def at(orders: Ints | int) -> Floats:
        return table.take(layout.pair(states, orders) * len(columns) + columns)

    best, cells = at(order), order.astype(np.float64)
    if smooth:
        down, up = at(np.maximum(order - 1, 0)) - best, at(order + 1) - best
        curvature = np.where((order < largest) & (down + up < -tie), -(down + up), np.inf)
        step = np.clip((up - down) / 2 / curvature, -1, np.minimum(limit - order, 1))
        best += step * ((up - down) + step * (up + down)) / 2
        cells += step
    if limit > whole:
        full = at(whole) + (limit - whole) * (at(whole + 1) - at(whole))
        better = (cells > limit) | ((full > best + tie) & (whole < largest))
        best, cells = np.where(better, full, best), np.where(better, limit, cells)
    placed = (best - cost > idle + tie) & (largest > 0)
    return np.where(placed, best - cost, idle), cells * placed


def _best_whole(table: Floats, layout: Layout, most: int, tie: float) -> Ints:
    """Return the best order of 1 to `most` cells (states, n)."""
    if layout.after is None:
        shelves = np.arange(len(table))[:, None]
        return _best_shelf(table - tie * shelves, most) - shelves
    order = np.empty((len(layout.states), table.shape[1]), np.int64)
    each = max(BATCH // (most * table.shape[1]), 1)
    for k in range(0, len(order), each):
        values = table.take(layout.after[1 : most + 1, k : k + each], 0)
        order[k : k + each] = first_within(values, values.max(0), tie) + 1
    return order


def _best_shelf(table: Floats, most: int) -> Ints:
    """Return the best of the `most` levels above each one, by doubling a window along axis 0."""
    above = np.minimum(np.arange(len(table)) + 1, len(table) - 1)
    values, width = table[above], 1
    index = np.broadcast_to(above.reshape(-1, *[1] * (table.ndim - 1)), table.shape).copy()
    while width < min(most, len(table)):
        shift = min(width, most - width)
        better = values[shift:] > values[:-shift]
        index[:-shift] = np.where(better, index[shift:], index[:-shift])
        values[:-shift] = np.maximum(values[shift:], values[:-shift])
        width += shift
    return index
