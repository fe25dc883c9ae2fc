"""The values and decisions of a lattice's states, and how they are read between the states.

A decision is blended from the corners around its state, but only from those that do the same kind
of thing. Where they differ, as at a reorder point, each kind is valued and the best is taken. The
value of a state between the nodes is that of its decision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.model.decision import whole_order
from subst_env.model.shocks import mean_customers
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.period.corrections import Waiting, second_differences
from subst_env.solvers.lattice.period.decisions import action_values
from subst_env.solvers.lattice.period.orders import order_limits

_KINDS = 3
"""The most kinds of decision that are valued for one state."""
_ALIKE = 3.0
"""How many cells apart two orders of one kind may be."""
_ALIKE_DEMAND = 2.0
"""The same for the mean demands at two free prices."""


@dataclass(frozen=True, eq=False)
class Location:
    """Where n states are on a lattice."""

    cells: list[Floats]
    """Each product's stock and pipeline (n, 1 + slots), without what will never arrive."""
    corners: Ints
    """The states around each (J, n, C), product by product."""
    weights: Floats
    above: Floats
    """How far each position (n, C, J) is above its corner's, in cells."""
    late: Floats
    """The value (n,) of what will never arrive, above its cost."""
    inside: NDArray[np.bool_]

    def __getitem__(self, rows: np.ndarray) -> "Location":
        rest = (self.weights, self.above, self.late, self.inside)
        return Location(
            [own[rows] for own in self.cells], self.corners[:, rows], *(a[rows] for a in rest)
        )


@dataclass(eq=False)
class Tables:
    """The optimum of a lattice. Arrays have the periods first, then an axis for each product."""

    lattice: Lattice
    values: Floats
    orders: NDArray[np.float32]
    """In cells, with the products last."""
    shares: NDArray[np.float32]
    ordering: NDArray[np.bool_]
    """Where any joint order cost is worth paying."""
    gain: float = 0.0
    """The mean profit a period, if that is the objective."""
    error: float = 0.0
    """What is known to be missing: the tails of demand, and the sweeps not made."""

    @classmethod
    def empty(cls, lattice: Lattice) -> Self:
        """Return tables of zeros."""
        shape = lattice.periods, *lattice.shape
        decisions = np.zeros((2, *shape, len(lattice.axes)), np.float32)
        return cls(lattice, np.zeros(shape), decisions[0], decisions[1], np.zeros(shape, bool))

    def continuation(self, period: int) -> Floats:
        """Return the values of the period after this one."""
        if self.lattice.problem.infinite:
            return self.values[0]
        last = period + 1 == self.lattice.periods
        return np.zeros(self.lattice.shape) if last else self.values[period + 1]

    def locate(self, state: Floats, period: int) -> Location:
        """Locate states (n, W)."""
        lattice, problem, count = self.lattice, self.lattice.problem, len(state)
        cells, parts, late, inside = [], [], np.zeros(count), np.ones(count, bool)
        for j, axis in enumerate(lattice.axes):
            waiting = state[:, problem.state.columns(j)]
            due = max(axis.lead - 1, 0)
            due = due if problem.infinite else min(due, problem.horizon - 1 - period)
            late += waiting[:, due:].sum(1) * lattice.late_margin(period)[j]
            ages, own = state[:, problem.state.age_columns(j)], np.zeros((count, 1 + axis.slots))
            if not axis.supply.shelf_life:  # it was solved as if nothing could expire in time
                inside &= ~ages[:, : problem.horizon - period].any(1)
                ages = state[:, [j]]
            amounts = axis.supply.state_of(tuple(ages.T), tuple(waiting[:, :due].T))
            own[:, : len(amounts)] = np.transpose(amounts) / axis.step
            own[:, 0] -= axis.floor
            cells.append(own.round(9))
            near = axis.nearest(cells[-1])
            inside &= abs(near.cumsum(1) - axis.hastened(own.cumsum(1))).max(1) < 1e-6
            nodes, weights = axis.corners(near)
            above = own.sum(1, keepdims=True) - nodes.sum(2)
            parts.append(list(zip(axis.number(nodes).T, weights.T, above.T, strict=True)))
        numbers, weights, above = (
            np.array([[own[k] for own in corner] for corner in product(*parts)]) for k in range(3)
        )
        corners, weights = numbers.transpose(1, 2, 0), weights.prod(1).T
        return Location(cells, corners, weights, above.transpose(2, 0, 1), late, inside)

    def interpolated(self, location: Location, period: int) -> Floats:
        """Return the values of states as the period before sees them: linear between the nodes."""
        values, lattice = self.values[period], self.lattice
        total = (values[tuple(location.corners)] * location.weights).sum(1) + location.late
        for j, slope in enumerate(
            () if lattice.problem.lost_sales else lattice.floor_slopes(values)
        ):
            waiting, sums = Waiting(lattice, period, j), location.cells[j].cumsum(1)
            total += waiting.difference(sums) - slope * waiting.sunk(sums)
        return total

    def value(
        self, location: Location, period: int, best: Sequence[Floats] | None = None
    ) -> Floats:
        """Return the relative values of states. `best` is their `decide`, if that is at hand."""
        values = self.interpolated(location, period)
        rows = np.flatnonzero(location.inside & (location.weights.max(1) < 1 - 1e-8))
        if len(rows):
            between = location[rows]
            own = self.decide(between, period) if best is None else [part[rows] for part in best]
            values[rows] = self.action_value(between, period, *own)
        return values

    def decide(self, location: Location, period: int) -> tuple[Floats, Floats]:
        """Return the best orders, in units, and shares (n, J)."""
        corners = (period, *location.corners)
        return self.blend(
            location, period, self.orders[corners], self.shares[corners], self.ordering[corners]
        )

    def blend(
        self,
        location: Location,
        period: int,
        orders: np.ndarray,
        shares: np.ndarray,
        ordering: np.ndarray,
    ) -> tuple[Floats, Floats]:
        """Return a decision for each state, from its corners' orders and shares (n, C, J)."""
        lattice, problem = self.lattice, self.lattice.problem
        limits, each = order_limits(lattice, period), np.arange(len(orders))
        free = lattice.is_free(orders, period)
        moved = np.where(free, np.maximum(orders - location.above, 0), (orders > 0) * limits)
        late = lattice.late_orders(period)[0]
        customers = max(mean_customers(problem, period), 1e-100)
        apart = _ALIKE_DEMAND * lattice.steps.max() * problem.has_free_prices
        remaining = location.weights.copy()
        options: list[tuple[Ints, Floats, Floats]] = []
        while len(options) < _KINDS and (rows := each[remaining.max(1) > 1e-9]).size:
            chief = rows, remaining[rows].argmax(1)
            alike = (orders[rows] > 0) == (orders[chief] > 0)[:, None]
            alike &= abs(moved[rows] - moved[chief][:, None]) <= _ALIKE
            alike &= abs(shares[rows] - shares[chief][:, None]) * customers <= apart
            weights = remaining[rows] * (
                alike.all(2) & (ordering[rows] == ordering[chief][:, None])
            )
            remaining[rows] -= weights
            weights = (weights / weights.sum(1, keepdims=True))[..., None]
            order = np.minimum(
                (weights * moved[rows]).sum(1) * lattice.steps, problem.capacity[period]
            )
            order += late * ordering[chief][:, None]
            if "packs" in problem.features:  # a state outside the lattice has its order moved
                order = whole_order(problem, period, order)
            options.append((rows, order, self._feasible((weights * shares[rows]).sum(1), period)))
        if not options:
            return np.zeros((2, 0, len(limits)))  # type: ignore[return-value]
        (_, order, chosen), *others = options
        if others:
            best, rows = np.zeros(len(order)), others[0][0]
            best[rows] = self.action_value(location[rows], period, order[rows], chosen[rows])
            for rows, own, priced in others:
                values = self.action_value(location[rows], period, own, priced)
                better = values > best[rows]
                rows = rows[better]
                best[rows], order[rows], chosen[rows] = (
                    values[better],
                    own[better],
                    priced[better],
                )
        return order, chosen

    def action_value(
        self, location: Location, period: int, order: Floats, shares: Floats
    ) -> Floats:
        """Return the relative value of decisions, fixed costs included."""
        lattice, problem = self.lattice, self.lattice.problem
        late, placed = lattice.too_late(period), []
        for axis, cells, own in zip(lattice.axes, location.cells, (order * ~late).T, strict=True):
            amount = (own[:, None] / axis.step).round(9)
            if axis.supply.shelf_life:
                capped = np.minimum(own, axis.max_order)
                shelf, carried = axis.supply.after(tuple(axis.nearest(cells).T), capped)
                placed.append(np.column_stack([shelf, *carried]))
                continue
            sums = np.hstack([cells, amount]).cumsum(1) if axis.lead else cells + amount
            amounts = np.diff(np.minimum(sums, axis.size - 1), prepend=0)
            if axis.slots and not axis.floor:
                amounts[:, 1:] = np.minimum(amounts[:, 1:], axis.max_order)
            placed.append(amounts)
        values = action_values(lattice, period, self.continuation(period), placed, shares)
        values += location.late + order @ (late * lattice.late_margin(period)) - self.gain
        ordered = order > 0
        return (
            values
            - ordered @ problem.order_cost[period]
            - ordered.any(1) * problem.joint_order_cost[period]
        )

    def expected_value(self) -> float:
        """Return the mean value over the start, or else the mean profit a period."""
        lattice, problem = self.lattice, self.lattice.problem
        if problem.is_average:
            return self.gain
        low, high, layout = problem.start_low, problem.start_high, problem.state
        middle = problem.start_rows((low + high) / 2)[None]
        cost = float(layout.position(middle)[0] @ problem.purchase[0])
        if (low == high).all() or problem.shelf_life.any():
            starts = problem.starts() if problem.whole_units else middle
            return cost + float(self.value(self.locate(starts, 0), 0).mean())
        values, extra = self.values[0], float(self.locate(middle, 0).late[0])
        for j, curvature in second_differences(lattice, 0, values).items():
            values = values - curvature / 12 * min((high[j] - low[j]) / lattice.steps[j], 1)
        for j, axis in enumerate(lattice.axes):
            count = int((high[j] - low[j]) / axis.step * 8) + 1
            stocks = low[j] + (np.arange(count) + 0.5) / count * (high[j] - low[j])
            if problem.whole_units:
                stocks = np.arange(low[j], high[j] + 1)
            states = np.repeat(middle, len(stocks), 0)
            states[:, j] = stocks
            location = self.locate(states, 0)
            own = np.bincount(location.corners[j].ravel(), location.weights.ravel(), len(values))
            values = np.tensordot(own / len(stocks), values, 1)
            if not problem.lost_sales:
                extra += Waiting(lattice, 0, j).difference(location.cells[j].cumsum(1)).mean()
        return cost + extra + float(values)

    def highest(self) -> Floats:
        """Return the highest position (J,) that any state orders up to, and at least zero."""
        found = []
        for j, axis in enumerate(self.lattice.axes):
            orders = np.moveaxis(self.orders[..., j], 1 + j, 0).reshape(axis.state_count, -1).max(1)
            cells = (axis.positions + axis.floor + orders)[orders > 0]
            found.append(cells.max(initial=0) * axis.step)
        return np.array(found)

    def carried_to(self, other: Lattice) -> Floats:
        """Return about the values of the first period on another lattice of the same problem."""
        values = self.values[0]
        for j, (old, new) in enumerate(zip(self.lattice.axes, other.axes, strict=True)):
            cells = new.cells() * (new.step / old.step)
            cells[:, 0] += new.floor * new.step / old.step - old.floor
            nodes, weights = old.corners(old.nearest(cells))
            own, shape = np.moveaxis(values, j, 0), (-1, *[1] * (values.ndim - 1))
            parts = zip(old.number(nodes).T, weights.T, strict=True)
            values = np.moveaxis(
                reduce(np.add, (own[k] * w.reshape(shape) for k, w in parts)), 0, j
            )
        return values - values[other.origin]

    def _feasible(self, shares: Floats, period: int) -> Floats:
        """Take the rounding out of stored shares."""
        problem = self.lattice.problem
        if problem.ladder is not None:
            return problem.ladder.shares(problem.ladder.index_of(shares, period))
        if len(self.lattice.price_grid(period).shares) == 1:
            return np.repeat(self.lattice.price_grid(period).shares, len(shares), 0)
        shares = shares / np.maximum(shares.sum(1, keepdims=True), 1)
        return problem.choice.confine(shares, problem.market[period])
