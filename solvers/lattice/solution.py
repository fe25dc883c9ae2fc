"""The optimal policy of a problem with frictions, and its value."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.decision import Decision, checked_period
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.model.supply import Supply
from subst_env.solvers.lattice.grid.axis import AgedAxis, Axis
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.ranges import exact_steps, solved_supply
from subst_env.solvers.lattice.repricing import Repricer
from subst_env.solvers.lattice.tables import Location, Tables
from subst_env.solvers.optimum import Optimum
from subst_env.solvers.scoring.regret import split_regret
from subst_env.solvers.solution import stored_array


class LatticeSolution(Optimum):
    """The result of trying every order and price in every state of a lattice.

    With an infinite horizon and no discount, `expected_value` is the mean profit a period, and
    `value` is what a state is worth above having no stock.
    """

    method = "lattice"
    skipped_check: str | None = None
    """What was not checked, if anything, in a sentence for the user."""

    def __init__(
        self,
        tables: Tables,
        bottoms: Floats,
        expected_value: float,
        error: float,
        error_anywhere: float,
        converged: bool,
    ) -> None:
        self.tables, self.lattice, self.problem = tables, tables.lattice, tables.lattice.problem
        self.expected_value, self.error, self.converged = expected_value, error, converged
        self.error_anywhere = error_anywhere
        """The error even where free prices ration stock until more arrives."""
        self.bottoms = bottoms
        """The lowest position (periods, J) whose value is known."""
        floors = [axis.floor for axis in self.lattice.axes]
        self._tops = (self.lattice.tops + floors) * self.lattice.steps
        # Stock that expires is answered for if each age holds at most the largest order.
        aged = [axis.max_order for axis in self.lattice.axes]
        self.top = np.where(self.problem.expires, aged, self._tops[0])
        self._repricer = Repricer(tables)
        self._on_nodes_only = exact_steps(self.problem) is not None

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        period = checked_period(self.problem, period)
        order, shares = self.tables.decide(self.tables.locate(inventory, period), period)
        stock = self.problem.state.stock(inventory)
        return Decision.of(self.problem, period, inventory, stock + order, shares)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        period = checked_period(self.problem, period)
        return self.tables.value(self.tables.locate(inventory, period), period)

    def check_range(self, inventory: Floats, period: int = 0) -> None:
        """Raise `InputError` for states whose value is not known."""
        problem, location = self.problem, self.tables.locate(inventory, period)
        positions = self._positions(location)
        for j, (name, axis) in enumerate(zip(problem.products, self.lattice.axes, strict=True)):
            high, low = positions[:, j].max(initial=0), positions[:, j].min(initial=0)
            if high > self._tops[period, j] + 1e-9 * axis.step and not axis.supply.shelf_life:
                ordered = ", with what is on order," if axis.slots else ""
                raise InputError(
                    f"An inventory of {high:g} for {name!r}{ordered} is above the solved range, "
                    f"which ends at {self._tops[period, j]:g}. Solve again with a range that holds "
                    f"it: solve(problem, max_inventory={math.ceil(high)}), or --max-inventory."
                )
            if low < self.bottoms[period, j] - 1e-9 * axis.step:
                raise InputError(
                    f"An inventory of {low:g} for {name!r} is below the solved range, which ends "
                    f"at {self.bottoms[period, j]:g}. Solve again with it as start.inventory."
                )
        for row in inventory[~location.inside] if problem.shelf_life.any() else ():
            raise InputError(
                f"The state with ages {problem.state.ages(row)} and {problem.state.pipeline(row)} "
                "on order is outside the solved range. Solve again with it as the start, or with "
                f"max_inventory={math.ceil(row[problem.n_products :].max())}."
            )
        for row in inventory[~location.inside]:
            raise InputError(
                f"The amounts on order, {problem.state.pipeline(row)}, are above the solved range. "
                "Solve again with them as start.pipeline."
            )
        for row in inventory[~self._answered(location)]:
            raise InputError(
                f"Demand is certain, so the problem was solved exactly for multiples of "
                f"{self.lattice.steps.tolist()}. Solve again with {row.tolist()} as the start."
            )

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        """Tell for which rows (n,) `losses` can answer."""
        lattice, period = self.lattice, checked_period(self.problem, period)
        location = self.tables.locate(state, period)
        order, positions = decision.order * ~lattice.too_late(period), self._positions(location)
        most = [a.max_order if a.slots or a.supply.shelf_life else np.inf for a in lattice.axes]
        fits = (cells := order / lattice.steps) <= np.add(most, 1e-6)
        fits &= positions <= self._tops[period] + 1e-6 * lattice.steps
        fits &= positions + order <= self._tops[period + 1] + 1e-6 * lattice.steps
        if self._on_nodes_only:
            fits &= abs(cells - np.rint(cells)) < 1e-8
        return fits.all(1) & self._answered(location)

    def losses(
        self, inventory: Floats, decision: Decision, period: int, episodes: Episodes | None = None
    ) -> Floats:
        tables, period = self.tables, checked_period(self.problem, period)
        location = tables.locate(inventory, period)
        order, shares = tables.decide(location, period)
        best = tables.value(location, period, (order, shares))
        repriced = abs(decision.shares - shares).max(1, initial=0) > 1e-9
        other = repriced | (abs(decision.order - order) > 1e-9 * self.lattice.steps).any(1)
        other |= ((decision.order > 0) != (order > 0)).any(1)
        taken, priced = best.copy(), best.copy()
        taken[other] = tables.action_value(
            location[other], period, decision.order[other], decision.shares[other]
        )
        if repriced.any():
            own = self._repricer.values(location[repriced], period, decision.shares[repriced])
            priced[repriced] = np.maximum(own, taken[repriced])
        return split_regret(best, priced, taken, self.error_anywhere)

    def state(self) -> dict[str, Any]:
        tables, lattice = self.tables, self.lattice
        numbers = {key: getattr(self, key) for key in (*_PLAIN, "bottoms", "skipped_check")}
        numbers |= {key: getattr(tables, key) for key in (*_TABLES, "gain")}
        axes = [list(vars(axis).values())[:8] for axis in lattice.axes]
        return numbers | {"axes": axes, "level": lattice.level, "box": lattice.box}

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        size = problem.n_products
        if len(state["axes"]) != size or state["level"] not in range(16):
            raise ValueError("the lattice does not suit the problem")
        axes = tuple(_read_axis(solved_supply(problem, j), *state["axes"][j]) for j in range(size))
        lattice = Lattice(problem, axes, state["level"], stored_array(state, "box", 2, size))
        shape = lattice.periods, *lattice.shape
        for key, (kind, last) in _TABLES.items():
            if state[key].shape != shape + (size,) * last or state[key].dtype != kind:
                raise ValueError(f"{key} is not a table of this lattice")
        tables = Tables(lattice, **{key: state[key] for key in _TABLES}, gain=float(state["gain"]))
        bottoms = stored_array(state, "bottoms", lattice.periods, size)
        value, error, anywhere, converged = (state[key] for key in _PLAIN)
        own = cls(tables, bottoms, float(value), float(error), float(anywhere), bool(converged))
        own.skipped_check = state.get("skipped_check") and str(state["skipped_check"])
        return own

    def __repr__(self) -> str:
        skipped = f"\n{self.skipped_check}" if self.skipped_check else ""
        return (
            f"{self.summary()}, on a lattice of {math.prod(self.lattice.shape):,} states{skipped}"
        )

    def _positions(self, location: Location) -> Floats:
        """Return the positions (n, J), without what will never arrive."""
        own = zip(location.cells, self.lattice.axes, strict=True)
        return np.column_stack([(cells.sum(1) + axis.floor) * axis.step for cells, axis in own])

    def _answered(self, location: Location) -> NDArray[np.bool_]:
        return location.inside & ((location.weights.max(1) > 1 - 1e-8) | (not self._on_nodes_only))


def _read_axis(supply: Supply, step: Any, *counts: Any) -> Axis:
    """Return the axis of some stored numbers, or raise `ValueError` if they are not sound."""
    floor, size, lead, order, threshold, slack, headroom = map(int, counts[:7])
    inside = all(
        0 <= own < size for own in (-floor, order, threshold, slack, threshold + slack, headroom)
    )
    if not (inside and 0 < float(step) < np.inf and lead == supply.lead_time):
        raise ValueError("the lattice does not suit the problem")
    if supply.shelf_life:
        return AgedAxis.of(supply, order)
    return Axis(float(step), floor, size, lead, order, threshold, slack, headroom, supply)


_PLAIN = ("expected_value", "error", "error_anywhere", "converged")
_TABLES = {
    "values": (np.float64, 0),
    "orders": (np.float32, 1),
    "shares": (np.float32, 1),
    "ordering": (np.bool_, 0),
}
