"""The optimal policy and its value."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import whole_number
from subst_env.model.decision import Decision, checked_decision, checked_state
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.solvers.dp.induction import ValueFunctions
from subst_env.solvers.numerics.splines import Axes
from subst_env.solvers.paper.algorithms import StagedPolicy
from subst_env.solvers.period.stage import Stage
from subst_env.solvers.scoring.estimate import money
from subst_env.solvers.scoring.regret import split_regret, warn_if_beaten
from subst_env.solvers.solution import Solution, stored_array


@dataclass(eq=False, repr=False)
class ExactSolution(Solution, StagedPolicy):
    """The result of backward induction."""

    problem: Problem
    functions: ValueFunctions
    top: Floats
    expected_value: float
    error: float
    converged: bool
    failures: int
    """How many subproblems on the grid did not converge."""

    name = "optimal"
    method = "dp"
    exact = True

    def stage(self, period: int) -> Stage:
        return self.functions.stage(period)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        return self.functions.optimum(inventory, period).reported(period).value

    def regret(
        self, inventory: ArrayLike, decision: Decision, period: int = 0, pipeline: Any = None
    ) -> tuple[Any, Any]:
        """Return what a decision loses by its pricing and by its ordering, in that period's money.

        Pricing regret is what even the best order for the chosen shares loses. Each is a float for
        one state, or an array for a batch.

        Args:
            inventory: The stock of each product (J,), or a batch (n, J).
            decision: One for each state.
            period: The period, counting from 0.
            pipeline: What is on order, as in `decide`. Without lead times nothing is.
        """
        period = whole_number("period", period, 0, self.problem.horizon - 1)
        stock = checked_state(self.problem, inventory, pipeline)
        rows = np.atleast_2d(stock)
        decision = checked_decision(self.problem, period, rows, decision)
        self.check_range(decision.order_up_to)
        pricing, ordering = losses = self.losses(rows, decision, period)
        warn_if_beaten(losses, self.error)
        return (pricing, ordering) if stock.ndim == 2 else (float(pricing[0]), float(ordering[0]))

    def losses(
        self, inventory: Floats, decision: Decision, period: int, episodes: Episodes | None = None
    ) -> Floats:
        stage = self.stage(period)
        taken = stage.at(decision.order_up_to, decision.shares).value
        priced = stage.best_orders(inventory, decision.shares).reported(period).value
        return split_regret(self.relative_value(inventory, period), priced, taken, self.error)

    def state(self) -> dict[str, Any]:
        functions = self.functions
        return {key: getattr(self, key) for key in _PLAIN} | {
            "knots": functions.axes.knots,
            "nodes": functions.nodes,
            "coefficients": functions.coefficients,
            "kinks": functions.kinks,
            "top": self.top,
        }

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        size = problem.n_products
        axes = Axes.checked(stored_array(state, "knots", size, state["knots"].shape[1]))
        shape = problem.horizon, *[axes.points + 2] * size
        if state["nodes"] not in range(2, 200):
            raise ValueError("the number of quadrature nodes is out of range")
        coefficients = stored_array(state, "coefficients", *shape)
        kinks = stored_array(state, "kinks", problem.horizon + 1, size)
        functions = ValueFunctions(problem, axes, state["nodes"], coefficients, kinks)
        top = stored_array(state, "top", size)
        return cls(problem, functions, top, *(state[key] for key in _PLAIN))

    def __repr__(self) -> str:
        caveat = "" if self.converged else " (the tolerance was not met)"
        return (
            f"Optimal value of {self.problem.name}: {money(self.expected_value)} "
            f"+/- {self.error:.2g}{caveat}, by backward induction with "
            f"{self.functions.axes.points} points an axis"
        )


_PLAIN = ("expected_value", "error", "converged", "failures")
