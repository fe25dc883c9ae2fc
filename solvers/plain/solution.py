"""The plain solver's answer, on bounds that are widened until that changes nothing."""

from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.errors import InputError
from subst_env.model.decision import Decision, checked_period
from subst_env.model.demand import demand_in
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import warn_if_missed
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.optimum import Optimum
from subst_env.solvers.plain import bellman
from subst_env.solvers.plain.tabulation import Tabulation
from subst_env.solvers.ranges import first_ranges
from subst_env.solvers.scoring.regret import split_regret
from subst_env.solvers.solution import stored_array

TOLERANCE = 1e-7


class PlainSolution(Optimum):
    """The values of a tabulated problem. It answers for the states whose values are `trusted`."""

    method = "plain"

    def __init__(self, model: Tabulation, values: Floats, gain: float, error: float) -> None:
        self.model, self.problem, self.values, self.gain = model, model.problem, values, gain
        self.error, self.converged = error, True
        self.expected_value = float(gain if self.problem.is_average else model.start @ values[0])
        self.top = model.max_position.astype(np.float64)
        self.trusted = np.ones(values.shape, bool)

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        period = checked_period(self.problem, period)
        if ((states := self.model.index(inventory)) < 0).any():
            self.check_range(inventory, period)
        values = self._action_values(states, period)
        flat = values.reshape(len(values), -1)
        # Ties go to the smaller order.
        best = (flat >= flat.max(1, keepdims=True) - 1e-11 * abs(self.values).max()).argmax(1)
        order, price = np.unravel_index(best, values.shape[1:])
        levels = self.problem.state.stock(inventory) + self.model.orders[order]
        shares = self.model.periods[period].shares[price]
        return Decision.of(self.problem, period, inventory, levels, shares)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        cost = self.problem.state.position(inventory) @ self.problem.purchase[period]
        return self.values[period, self.model.index(inventory)] - cost

    def check_range(self, inventory: Floats, period: int = 0) -> None:
        states = self.model.index(inventory)
        for row in inventory[(states < 0) | ~self.trusted[period, states]]:
            raise InputError(
                f"The state {row.tolist()} is outside the solved range. Solve again with it as the "
                "start, or with a larger max_inventory."
            )

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        period = checked_period(self.problem, period)
        table, states = self.model.periods[period], self.model.index(state)
        order, price = self._actions(decision, period)
        after = np.where((states < 0) | (order < 0), -1, table.after[states, order])
        doubtful = ~self.trusted[period + (not self.problem.infinite)]
        risk = table.transition[after * len(table.shares) + price] @ doubtful.astype(np.float64)
        return (after >= 0) & self.trusted[period, states] & (risk < 1e-6)

    def losses(self, inventory: Floats, decision: Decision, period: int, episodes: Any) -> Floats:
        period, each = checked_period(self.problem, period), np.arange(len(inventory))
        values = self._action_values(self.model.index(inventory), period)
        order, price = self._actions(decision, period)
        priced = values[each, :, price]
        return split_regret(values.max((1, 2)), priced.max(1), priced[each, order], self.error)

    def state(self) -> dict[str, Any]:
        bounds = np.array([self.model.floor, self.model.max_position])
        numbers = {"gain": self.gain, "error": self.error, "converged": self.converged}
        return {"bounds": bounds, "values": self.values, "trusted": self.trusted} | numbers

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        bounds = stored_array(state, "bounds", 2, problem.n_products).astype(np.int64)
        model = Tabulation(problem, *bounds)
        shape = 1 if problem.infinite else problem.horizon + 1, len(model.states)
        values = stored_array(state, "values", *shape)
        own = cls(model, values, float(state["gain"]), float(state["error"]))
        own.trusted = stored_array(state, "trusted", *shape) > 0
        own.converged = bool(state["converged"])
        return own

    def __repr__(self) -> str:
        return f"{self.summary()}, on {len(self.model.states):,} states"

    def _action_values(self, states: Ints, period: int) -> Floats:
        table, later = self.model.periods[period], self.values[period + (not self.problem.infinite)]
        values = bellman.post_decision_values(table, later, self.problem.discount)
        return bellman.action_values(table, values, states)

    def _actions(self, decision: Decision, period: int) -> tuple[Ints, Ints]:
        """Return the numbers of decisions' orders, or -1, and of their prices."""
        order, sizes = np.rint(decision.order).astype(np.int64), self.model.sizes
        number = np.where((order < sizes).all(1), np.ravel_multi_index(order.T, sizes, "clip"), -1)
        apart = abs(decision.shares[:, None] - self.model.periods[period].shares)
        return number, apart.max(2).argmin(1)


def solve_plainly(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> PlainSolution:
    """Return the optimal policy, to a tolerance relative to the optimal value."""
    return agreeing(problem, tolerance, max_inventory, bar)[1]


def agreeing(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> tuple[PlainSolution, PlainSolution]:
    """Solve on ever wider bounds. Return the first two that agree at the start and the maximum."""
    if not problem.whole_units or problem.has_free_prices:
        raise InputError(
            "The plain solver and as_mdp need demand.whole_units, and prices.ladder or fixed "
            f"prices, which {problem.name!r} lacks. Add them."
        )
    tolerance, first = tolerance or TOLERANCE, first_ranges(problem, max_inventory)
    # A widening must let one more order in. With ages it multiplies the states, so it is no more.
    least = np.maximum(problem.least_order, 2)
    ages, scales = problem.shelf_life > 0, scales_of(problem)
    step = np.maximum(scales.stock * ~ages, least)
    top = np.where(ages, np.maximum(first.max_order, max_inventory), first.max_position)

    @cache
    def solved(steps: int) -> PlainSolution:
        floor = np.floor(first.floor - steps * step * (not problem.lost_sales)).astype(np.int64)
        model = Tabulation(problem, floor, np.ceil(top + steps * step).astype(int))
        bar.start(f"Solving on {len(model.states):,} states", 1)
        bar.advance()
        if problem.infinite:
            return PlainSolution(model, *bellman.value_iteration(model))
        return PlainSolution(model, bellman.backward_induction(model), 0.0, 0.0)

    steps = 0
    while True:
        narrow, wide = solved(steps), solved(steps := max(2 * steps, 1))
        known, model = wide.model.index(narrow.model.states), wide.model
        apart = np.full(wide.values.shape, np.inf)
        apart[:, known] = abs(wide.values[:, known] - narrow.values) + abs(wide.gain - narrow.gain)
        size = max(abs(wide.expected_value), scales.money)
        allowed = tolerance * size
        wanted = [
            *np.flatnonzero(model.start),
            *model.index(problem.state.rows(max_inventory[None])),
        ]
        # Values relative to the origin are known less well than the mean profit itself.
        enough = (allowed / 2 + 2 * (wide.error + narrow.error)) * (
            100 if problem.is_average else 1
        )
        if (apart[0, wanted] <= enough).all():
            break
    wide.trusted = apart <= enough
    wide.trusted[problem.horizon :] = True
    # What wider bounds could change, and what the volume's nodes and demand's tail leave out.
    moved = abs(wide.gain - narrow.gain) if problem.is_average else apart[apart <= enough].max()
    missed = max(demand_in(problem, t).missed for t in range(len(model.periods)))
    wide.error += float(moved + (1e-9 + missed) * size)
    wide.converged = bool(wide.error <= allowed)
    warn_if_missed(wide, tolerance)
    return narrow, wide
