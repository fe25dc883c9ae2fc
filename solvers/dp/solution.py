"""The optimal policy and its value."""

from dataclasses import dataclass
from typing import Any, Self

from subst_env.arrays import Floats
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.solvers.dp.induction import ValueFunctions
from subst_env.solvers.numerics.splines import Axes
from subst_env.solvers.optimum import Optimum
from subst_env.solvers.paper.algorithms import StagedPolicy
from subst_env.solvers.period.stage import Stage
from subst_env.solvers.scoring.regret import split_regret
from subst_env.solvers.solution import stored_array


@dataclass(eq=False, repr=False)
class ExactSolution(Optimum, StagedPolicy):
    """The result of backward induction."""

    problem: Problem
    functions: ValueFunctions
    top: Floats
    expected_value: float
    error: float
    converged: bool
    failures: int
    """How many subproblems on the grid did not converge."""

    method = "dp"

    def stage(self, period: int) -> Stage:
        return self.functions.stage(period)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        return self.functions.optimum(inventory, period).reported(period).value

    def check_decision(self, state: Floats, decision: Decision, period: int) -> None:
        self.check_range(decision.order_up_to)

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
        points = self.functions.axes.points
        return f"{self.summary()}, by backward induction with {points} points an axis"


_PLAIN = ("expected_value", "error", "converged", "failures")
