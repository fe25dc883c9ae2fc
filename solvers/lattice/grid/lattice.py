"""A lattice: the states, prices and demand on which one solve works."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.decision import whole_order
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_key, demand_std
from subst_env.solvers.lattice.grid.axis import Axis
from subst_env.solvers.lattice.grid.demand import CellDemand
from subst_env.solvers.lattice.grid.prices import PriceGrid, price_grid_key, price_grid_of


def speculation(problem: Problem) -> Floats:
    """Return the capacity (T, J) of orders that arrive, and that pay even if they are not sold."""
    if problem.infinite:
        return np.zeros_like(problem.purchase)
    pays = problem.kept_to_the_end > problem.purchase + 1e-12 * problem.salvage
    arrives = np.arange(problem.horizon)[:, None] + problem.lead_time < problem.horizon
    return np.where(pays & arrives & ~problem.expires, problem.capacity, 0.0)


def is_separable(problem: Problem) -> bool:
    """Tell whether the mean can be taken product by product, from one table for all prices."""
    common = problem.volume is not None or problem.correlation is not None
    size = problem.n_products
    return size == 1 or not (common or ("switching" in problem.features and size > 2))


@dataclass(frozen=True, eq=False)
class Lattice:
    """The axes of a problem's products, and how finely its prices and shocks are taken."""

    problem: Problem
    axes: tuple[Axis, ...]
    level: int
    """How many times the grids have been refined."""
    box: Floats
    """Where free prices are searched: the ends (2, J) of their grid."""
    _demands: dict[bytes, CellDemand] = field(default_factory=dict, repr=False)
    _price_grids: dict[tuple[bytes, int], PriceGrid] = field(default_factory=dict, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle without the caches, whose form differs between releases."""
        vars(self).update(vars(Lattice(*list(state.values())[:4])))

    @property
    def periods(self) -> int:
        """How many periods have tables of their own."""
        return 1 if self.problem.infinite else self.problem.horizon

    @cached_property
    def steps(self) -> Floats:
        """The units in a cell (J,)."""
        return np.array([axis.step for axis in self.axes])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of a table over states."""
        return tuple(axis.state_count for axis in self.axes)

    @cached_property
    def origin(self) -> tuple[int, ...]:
        """The state with no stock and nothing on order."""
        return tuple(-axis.floor for axis in self.axes)

    @property
    def points(self) -> int:
        """How many shares of each product a grid of free prices has.

        More products get fewer each, to keep the number of combinations in the hundreds.
        """
        if self.polished:
            return round(40 * 1.25**self.level)
        first = {1: 30, 2: 12 if self.problem.lead_time.any() else 16}.get(len(self.axes), 6)
        return round(first * 1.3**self.level)

    @property
    def tried_points(self) -> int:
        """How many of those shares are tried in every state."""
        first = 8 if self.problem.lead_time.any() else 14
        return first + self.level if self.polished else self.points

    @cached_property
    def polished(self) -> bool:
        """Whether the best of a coarse grid of prices is improved on a fine one."""
        return self.problem.has_free_prices and len(self.axes) == 2 and is_separable(self.problem)

    @cached_property
    def tops(self) -> Floats:
        """The highest position (periods + 1, J) that is solved for, in cells from the floor.

        It leaves room for the full orders of later periods, where stock pays for itself.
        """
        later = speculation(self.problem)[: self.periods] / self.steps
        later = np.vstack([later[::-1].cumsum(0)[::-1], 0 * self.steps])
        return np.array([axis.size - 1 - axis.headroom for axis in self.axes]) - later

    @cached_property
    def smooth(self) -> np.ndarray:
        """Where (T, J) demand is spread enough for the value to be a parabola across two cells."""
        spread = demand_std(self.problem, scales_of(self.problem).usual_shares)
        return (spread >= 0.35 * self.steps) | self.problem.whole_units

    def demand(self, period: int) -> CellDemand:
        """Return a period's demand."""
        key = demand_key(self.problem, period)
        if key not in self._demands:
            if len(self._demands) >= 32:
                self._demands.clear()
            self._demands[key] = CellDemand(self.problem, period, self.steps, self.level)
        return self._demands[key]

    def price_grid(self, period: int, fine: bool = False) -> PriceGrid:
        """Return the prices that a period tries, or the `fine` grid that they are polished on."""
        points = self.points if fine else self.tried_points
        key = price_grid_key(self.problem, period), points
        if key not in self._price_grids:
            if len(self._price_grids) >= 32:
                self._price_grids.clear()
            self._price_grids[key] = price_grid_of(self.problem, period, self.box, points)
        return self._price_grids[key]

    def is_free(self, cells: np.ndarray, period: int) -> np.ndarray:
        """Tell which orders (..., J) are up to a level: not nothing, nor all that can be had."""
        return (cells > 0) & (cells < self.problem.capacity[period] / self.steps * (1 - 1e-6))

    def too_late(self, period: int) -> np.ndarray:
        """Tell which products' orders would not arrive before the end (J,)."""
        problem = self.problem
        return (period + problem.lead_time >= problem.horizon) & (not problem.infinite)

    def late_margin(self, period: int) -> Floats:
        """Return what a unit that never arrives is worth above this period's cost (J,)."""
        problem = self.problem
        wait = problem.discount ** (problem.horizon - period)
        return wait * problem.salvage - problem.purchase[period]

    def late_orders(self, period: int) -> tuple[Floats, Floats]:
        """Return the orders (J,) that pay though they never arrive, and what they gain."""
        problem, margin = self.problem, self.late_margin(period)
        capacity = problem.capacity[period]
        amounts = np.where(self.too_late(period) & np.isfinite(capacity), capacity, 0.0)
        amounts = whole_order(problem, period, amounts) if problem.whole_units else amounts
        gains = np.maximum(amounts * margin - problem.order_cost[period], 0)
        return amounts * (gains > 0), gains

    def floor_slopes(self, values: Floats) -> Floats:
        """Return what each further unit of backlog costs below the floor (J,)."""
        slopes = np.zeros(len(self.axes))
        if not self.problem.lost_sales:
            for j, axis in enumerate(self.axes):
                line = np.moveaxis(values, j, -1)[self.origin[:j] + self.origin[j + 1 :]]
                slopes[j] = (line[1] - line[0]) / axis.step
        return slopes
