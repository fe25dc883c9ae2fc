"""The plain solver's answer, on bounds that are widened until that changes nothing."""

from functools import partial
from operator import itemgetter
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.errors import InputError
from subst_env.model.decision import Decision, checked_period
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import warn_if_missed
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.optimum import Optimum
from subst_env.solvers.plain import bellman
from subst_env.solvers.plain.agreement import RISK, Agreement, agreeing
from subst_env.solvers.plain.states import Listing
from subst_env.solvers.plain.tabulation import Tabulation
from subst_env.solvers.ranges import first_ranges
from subst_env.solvers.scoring.regret import split_regret
from subst_env.solvers.solution import stored_array

TOLERANCE = 1e-7


class PlainSolution(Optimum):
    """The values of a tabulated problem. It answers for the states whose values are `trusted`."""

    method = "plain"

    def __init__(self, model: Tabulation, values: Floats, gain: float, error: float) -> None:
        self.tables, self.problem, self.table, self.gain = model, model.problem, values, gain
        self.error, self.converged, self.top = error, True, model.top.astype(np.float64)
        self.expected_value = (
            gain if self.problem.is_average else float(values[0, model.starts].mean())
        )
        self.trusted = np.ones(values.shape, bool)
        self._post_decision: dict[int, Floats] = {}

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        period = checked_period(self.problem, period)
        if ((states := self.tables.index(inventory)) < 0).any():
            self.check_range(inventory, period)
        values, table = self._action_values(states, period), self.tables.periods[period]
        flat = values.reshape(len(values), -1)
        # Ties go to the smaller order.
        best = (flat >= flat.max(1, keepdims=True) - 1e-11 * abs(self.table).max()).argmax(1)
        order, price = np.unravel_index(best, values.shape[1:])
        levels = self.problem.state.stock(inventory) + table.orders[order]
        return Decision.of(self.problem, period, inventory, levels, table.shares[price])

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        cost = self.problem.state.position(inventory) @ self.problem.purchase[period]
        return self.table[period, self.tables.index(inventory)] - cost

    def check_range(self, inventory: Floats, period: int = 0) -> None:
        self.tables.check_range(inventory, self.trusted[period])

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        period = checked_period(self.problem, period)
        table, states = self.tables.periods[period], self.tables.index(state)
        order, price = self._actions(decision, period)
        after = np.where((states < 0) | (order < 0), -1, table.after[states, order])
        doubtful = ~self.trusted[period + (not self.problem.infinite)]
        risk = table.transition[after * len(table.shares) + price] @ doubtful.astype(np.float64)
        return (after >= 0) & self.trusted[period, states] & (risk < RISK)

    def losses(self, inventory: Floats, decision: Decision, period: int, episodes: Any) -> Floats:
        period, each = checked_period(self.problem, period), np.arange(len(inventory))
        values = self._action_values(self.tables.index(inventory), period)
        order, price = self._actions(decision, period)
        priced = values[each, :, price]
        return split_regret(values.max((1, 2)), priced.max(1), priced[each, order], self.error)

    def state(self) -> dict[str, Any]:
        bounds = np.array([self.tables.floor, self.tables.top])
        numbers = {"gain": self.gain, "error": self.error, "converged": self.converged}
        return {"bounds": bounds, "values": self.table, "trusted": self.trusted} | numbers

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        floor, top = stored_array(state, "bounds", 2, problem.n_products).astype(np.int64)
        model = Tabulation(problem, floor, top, top)
        shape = 1 if problem.infinite else problem.horizon + 1, len(model.states)
        values = stored_array(state, "values", *shape)
        own = cls(model, values, float(state["gain"]), float(state["error"]))
        own.trusted = stored_array(state, "trusted", *shape) > 0
        own.converged = bool(state["converged"])
        return own

    def __repr__(self) -> str:
        return f"{self.summary()}, on {len(self.tables.states):,} states"

    def _action_values(self, states: Ints, period: int) -> Floats:
        table, later = self.tables.periods[period], self.table[period + (not self.problem.infinite)]
        if period not in self._post_decision:  # only the latest is kept
            values = bellman.post_decision_values(table, later, self.problem.discount)
            self._post_decision = {period: values}
        return bellman.action_values(table, self._post_decision[period], states)

    def _actions(self, decision: Decision, period: int) -> tuple[Ints, Ints]:
        """Return the numbers of decisions' orders, or -1, and of their prices."""
        orders = Listing(tuple(self.tables.periods[period].orders.T))
        placed = tuple(np.rint(decision.order).astype(np.int64).T)
        return orders.find(placed), self.tables.price_index(decision.shares, period)


def solve_plainly(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> PlainSolution:
    """Return the optimal policy, to a tolerance relative to the optimal value."""
    tolerance = tolerance or TOLERANCE
    found = checked(problem, tolerance, max_inventory, bar)
    solution = found.wide
    solution.trusted[: problem.horizon] = False
    solution.trusted[:, solution.tables.index(found.narrow.tables.states)] = found.trusted
    solution.error += found.error
    size = max(abs(solution.expected_value), scales_of(problem).money)
    solution.converged = solution.error <= tolerance * size
    warn_if_missed(solution, tolerance)
    return solution


def checked(
    problem: Problem, tolerance: float, held: Floats, bar: ProgressBar
) -> Agreement[PlainSolution]:
    """Solve on bounds that hold the stock `held`, and on wider ones that agree with them."""
    if not problem.whole_units or problem.has_free_prices:
        raise InputError(
            "The plain solver and as_mdp need demand.whole_units, and prices.ladder or fixed "
            f"prices, which {problem.name!r} lacks. Add them."
        )

    def solve(floor: Ints, top: Ints) -> PlainSolution:
        model, discount = Tabulation(problem, floor, top, top), problem.discount
        bar.start(f"Solving on {len(model.states):,} states", 1)
        bar.advance()
        if not problem.infinite:
            return PlainSolution(model, bellman.backward_induction(model), 0.0, 0.0)
        backup = partial(bellman.backup, model.periods[0], discount=discount)
        values, gain, error = bellman.value_iteration(
            backup, 0 * model.salvage, itemgetter(model.origin), discount
        )
        return PlainSolution(model, values[None], float(gain), error)

    return agreeing(problem, first_ranges(problem, held), solve, tolerance)
