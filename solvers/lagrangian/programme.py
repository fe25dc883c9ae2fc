"""One product's dynamic programme in the relaxed problem, on its own axis of the lattice.

Values are relative, V_t = v_t - c_t.position, as in the exact lattice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.choice import Logit
from subst_env.model.demand import demand_in
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_at, mean_customers
from subst_env.solvers.lagrangian.coupling import Multipliers, offer_of
from subst_env.solvers.lagrangian.kernels.induction import Links, best_orders, best_shares, follow
from subst_env.solvers.lagrangian.kernels.revenue import own_revenue
from subst_env.solvers.lagrangian.shares import ShareGrid
from subst_env.solvers.lagrangian.tables import ProductTable, corners, starts
from subst_env.solvers.lattice.grid.axis import Axis
from subst_env.solvers.lattice.period.backup import own_reward
from subst_env.solvers.period.maximiser.objective import add_losses
from subst_env.solvers.period.shortage import shortage_of

_NODES = 64
"""Quadrature points, where continuous demand has two shocks. A rough programme takes half."""
_shortage_of = lru_cache(maxsize=128)(shortage_of)


def demand_beyond(
    problem: Problem, t: int, j: int, shares: Floats, levels: Floats, is_rough: bool = False
) -> tuple[Floats, Floats]:
    """Return a product's mean demand (n, 1) at shares (n,), and E(d - level)^+ at levels (n, m)."""
    if problem.whole_units:
        demand = demand_in(problem, t)
        return shares[:, None] * demand.mean, demand.loss(shares, levels)
    # Nothing here needs a curvature, so certain demand keeps its kink.
    shortage, loss = _shortage_of(problem, t, _NODES // (1 + is_rough), 1e-30), 0 * levels
    add_losses(shortage, j, shares.copy(), levels, loss)
    return shares[:, None] * mean_customers(problem, t), loss


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one period holds for a product, at each share of a grid and each shelf (K, size)."""

    shares: Floats
    second_differences: Floats
    sales: Floats
    rest: Floats
    """The mean reward, without the revenue."""
    survival: Floats
    """P(D >= m) for demand in cells, from m = 1 - returns."""
    loss: Floats
    """E(D - m)^+ in cells, from m = 0."""

    @classmethod
    def of(
        cls, problem: Problem, t: int, j: int, axis: Axis, grid: ShareGrid, is_rough: bool
    ) -> "Outlook":
        """Work out the tables."""
        shares = grid.shares
        returns = min(_returns(problem, t, j, shares, axis.step), axis.size - 1)
        zero = max(returns, -axis.floor)
        levels = np.tile(np.arange(-zero, axis.size) * axis.step, (len(shares), 1))
        mean, loss = demand_beyond(problem, t, j, shares, levels, is_rough)
        short = loss[:, zero + axis.floor :][:, : axis.size]
        rest = own_reward(problem, t, j, np.zeros(1), axis.stocks, mean, short + axis.stocks - mean)
        survival = -np.diff(loss[:, zero - returns :]) / axis.step
        sales = mean - short * problem.lost_sales
        return cls(
            shares, grid.second_differences, sales, rest, survival, loss[:, zero:] / axis.step
        )


def _returns(problem: Problem, t: int, j: int, shares: Floats, step: float) -> int:
    """Return how many cells demand reaches below zero."""
    if problem.whole_units:
        return 0
    ends = np.outer(shares[[0, -1]], np.ones(problem.n_products))
    return int(np.ceil(max(-demand_at(problem, t, ends, -6.0)[:, j].min(), 0) / step))


@dataclass(frozen=True, eq=False)
class Solved:
    """A product's optimum in the relaxed problem."""

    table: ProductTable
    value: float
    """The mean over the start, with the worth of the starting stock."""
    slopes: Floats
    """The value's derivatives (6, T), undiscounted, in each period's charge, penalty coefficient,
    least charge, Lagrange multiplier, weight and part of the joint cost. The last is minus the
    chance of an order."""
    peaks: Floats
    """The highest position (T, size) that a best order reaches, from each position or a lower."""
    sunk: float
    """The mean units by which demand goes below the floor in an episode."""


@dataclass(frozen=True, eq=False)
class Programme:
    """A product, its lattice and its grids of shares."""

    problem: Problem
    product: int
    axis: Axis
    grid: Callable[[int], ShareGrid]
    is_rough: bool = False

    @cached_property
    def _outlooks(self) -> list[Outlook]:
        return [
            Outlook.of(self.problem, t, self.product, self.axis, self.grid(t), self.is_rough)
            for t in range(self.problem.horizon)
        ]

    @cached_property
    def _start(self) -> tuple[Floats, float]:
        """The chances of the states at the start, and the mean position."""
        amounts = starts(self.problem, self.product)
        states, _, weights = corners(self.axis, amounts)
        mass = np.bincount(states.ravel(), weights.ravel(), self.axis.first[-1]) / len(amounts)
        return mass, float(amounts.sum(1).mean())

    @cached_property
    def _links(self) -> Links:
        axis, count = self.axis, len(self.axis.pipelines)
        pairs, before = axis.extended(axis.pipelines, axis.size - axis.pipelines.sum(1))
        *waiting, order = pairs.T
        _, carried = axis.supply.after((0 * order, *waiting), order)
        after = axis.next_state(
            np.array(carried, np.int64).reshape(axis.carried, len(order)).T, 0 * order
        )
        emptied = np.zeros((count, axis.max_order + 1), np.int64)
        source, placed = np.zeros((2, axis.first[-1]), np.int64)
        is_carried = axis.supply.carries_order
        emptied[before, order], source[after], placed[after] = after, before, order * is_carried
        # Cells of several units allow any order, which can only raise the bound.
        supply = self.problem.state.supplies[self.product]
        sizes = (supply.least_order, supply.pack) if axis.step == 1 else (1, 1)
        is_lost = self.problem.lost_sales
        return Links(is_carried, is_lost, axis.first, emptied, source, placed, *sizes)

    def solve(self, multipliers: Multipliers) -> Solved:
        """Solve by backward induction, and then follow the best decisions from the start."""
        problem, j, axis, links = self.problem, self.product, self.axis, self._links
        periods, beta = problem.horizon, problem.discount
        values = np.zeros((periods + 1, links.first[-1]))
        orders: list[Floats] = []
        placed: list[Floats] = []
        chosen: list[tuple[Floats, Floats | None]] = []
        carry = (beta * problem.next_purchase[:, j] - problem.purchase[:, j]) * axis.step
        costs, tie = problem.order_cost[:, j], 1e-11 * scales_of(problem).money
        smooth = axis.step > 1 or not problem.whole_units
        peaks = np.zeros((periods, axis.size))
        for t in reversed(range(periods)):
            outlook = self._outlooks[t]
            revenue, outside = self._revenue(t, multipliers)
            table, picks = best_shares(
                links,
                beta * values[t + 1],
                outlook.rest + beta * revenue,
                outlook.survival,
                outlook.loss,
                outlook.second_differences,
            )
            limit = round(min(problem.capacity[t, j] / axis.step, axis.max_order + 0.0), 9)
            fixed = np.array([costs[t] + multipliers.joint[t, j], tie])
            values[t], cells, gains = best_orders(links, table, limit, fixed, carry[t], smooth)
            # Once the joint cost is paid, any order that covers its own cost is worth placing.
            orders.insert(0, cells * (gains > costs[t]))
            placed.insert(0, cells * (gains > fixed[0]))
            chosen.insert(0, (picks, outside))
            # An order that does not cover its fixed cost might, if there were room for more.
            np.maximum.at(peaks[t], axis.positions, (axis.positions + cells) * (cells > 0))
        mass, position = self._start
        value = float(mass @ values[0] + position * problem.purchase[0, j])
        slopes, sunk = np.zeros((6, periods)), 0.0
        for t, (outlook, (picks, outside)) in enumerate(zip(self._outlooks, chosen, strict=True)):
            slopes[-1, t] = -mass @ (placed[t] > 0)
            mass, visits = follow(links, mass, placed[t], picks, outlook.survival)
            sunk += 0.0 if problem.lost_sales else axis.step * np.vdot(visits, outlook.loss)
            if outside is not None:
                slopes[:-1, t] = beta * self._slopes(t, multipliers, outside, visits)
        peaks = (axis.floor + np.maximum.accumulate(peaks, 1)) * axis.step
        table = ProductTable(
            axis, values[:-1], np.array(orders).astype(np.float32), not problem.lost_sales
        )
        return Solved(table, value, slopes, peaks, float(sunk))

    def _customers(self, t: int) -> float:
        customers = mean_customers(self.problem)
        return max(customers[t], 1e-6 * customers.max(), 1e-12)

    def _revenue(self, t: int, given: Multipliers) -> tuple[Floats, Floats | None]:
        """Return the revenue with the added terms, and the product's own l if prices are free."""
        problem, j, outlook = self.problem, self.product, self._outlooks[t]
        offer, choice, customers = offer_of(problem, t), problem.choice, self._customers(t)
        if offer.prices is not None:
            return offer.prices[j] * outlook.sales, None
        assert isinstance(choice, Logit)
        own = choice.quality[j], 1 / choice.price_sensitivity[j], given.weight[t, j]
        common = given.penalty[t], given.breakpoint[t], given.least_charge[t]
        revenue, outside = own_revenue(
            outlook.shares,
            outlook.sales / customers,
            np.array([*own, given.lagrange[t, j], *common, offer.ceiling[j]]),
            offer.rungs[j, offer.first[j] : offer.last[j] + 1],
            problem.ladder is not None,
        )
        return customers * revenue, outside

    def _slopes(self, t: int, given: Multipliers, outside: Floats, visits: Floats) -> Floats:
        """Return the mean derivatives of the added terms, in the order of `Solved.slopes`."""
        choice, j, outlook = self.problem.choice, self.product, self._outlooks[t]
        assert isinstance(choice, Logit)
        seen, weight = np.nonzero(visits), given.weight[t, j]
        copy, customers = outside[seen], self._customers(t)
        penalty, least, corner = given.penalty[t], given.least_charge[t], given.breakpoint[t]
        over, past = outlook.shares[seen[0]] + weight * np.expm1(copy), (copy - corner).clip(min=0)
        # A copy that rests on the breakpoint moves with it, and takes the price along.
        dragged = outlook.sales[seen] / customers / choice.price_sensitivity[j]
        dragged = (copy > corner - 1e-9) * (dragged - least * weight * np.exp(corner))
        by_charge = np.where(past > 1e-9, -over, -(given.lagrange[t, j] + dragged) / penalty)
        by_penalty = -past * over - by_charge * (given.outside[t] - corner)
        by_weight = -(least + penalty * past) * np.expm1(copy)
        slopes = [by_charge, by_penalty, -over - by_charge, corner + past, by_weight]
        return customers * np.array(slopes) @ visits[seen]
