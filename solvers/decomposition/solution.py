"""A near-optimal policy, with a bound on what any policy could earn."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.decision import Decision
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes, mean_customers
from subst_env.moved import names_from
from subst_env.solvers import bounded
from subst_env.solvers.decomposition.lookahead import best_decision
from subst_env.solvers.decomposition.relaxation import Grid, Relaxation
from subst_env.solvers.decomposition.signal import CELLS, Signal
from subst_env.solvers.numerics.splines import Axes
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.solution import stored_array


@dataclass(eq=False, repr=False)
class CategorySolution(bounded.BoundedSolution):
    """The result of the decomposition. `value` is an upper bound on the optimal value."""

    problem: Problem
    relaxation: Relaxation
    usual_shares: Floats
    """(T, states, J): where the search for a decision starts."""
    top: Floats
    expected_value: float
    error: float
    converged: bool
    start_gain: float = 0.0
    """How much lower the bound is when each start has tangents of its own."""
    policy_value: Estimate = field(init=False)

    loosened_by = "Few products, a wide range of starts, correlated noise and binding price bounds"

    @property
    def upper_bound(self) -> float:
        return self.expected_value + self.error - self.start_gain

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        self.check_range(inventory)
        # Every state of the signal gives a bound, and the least one fits this inventory best.
        states = self.relaxation.values(inventory, period).argmin(1)
        targets, shares = np.empty((2, *inventory.shape))
        for state in np.unique(states):
            rows, stage = states == state, self.relaxation.stage(period, state)[0]
            found = best_decision(stage, inventory[rows], self.usual_shares[period, state])
            targets[rows], shares[rows] = found.order_up_to, found.shares
        return Decision.of(self.problem, period, inventory, targets, shares)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        return self.relaxation.values(inventory, period).min(1)

    def losses(
        self, inventory: Floats, decision: Decision, period: int, episodes: Episodes
    ) -> Floats:
        problem, relaxation = self.problem, self.relaxation
        states = relaxation.signal.states(episodes.customers[:, :period])[:, -1]
        revenue = (prices_of(problem, period, decision.shares) * decision.shares).sum(1)
        lost = relaxation.values(inventory, period)[np.arange(len(states)), states]
        lost -= problem.discount * mean_customers(problem, period) * revenue
        for state in np.unique(states):
            rows, (stage, constant) = states == state, relaxation.stage(period, state)
            levels, shares = decision.order_up_to[rows].T, decision.shares[rows].T
            rest = stage.maximise_each((levels, levels), (shares, shares), (levels, shares))
            lost[rows] -= rest.value.sum(0) + constant
        return lost[None]

    def state(self) -> dict[str, Any]:
        relaxation = self.relaxation
        return {key: getattr(self, key) for key in _PLAIN} | {
            "knots": relaxation.grid.axes.knots,
            "level": relaxation.grid.level,
            "signal": relaxation.signal.table,
            "coefficients": relaxation.coefficients,
            "offsets": relaxation.offsets,
            "usual_shares": self.usual_shares,
            "top": self.top,
            "start_gain": self.start_gain,
            "policy_value": list(vars(self.policy_value).values()),
        }

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        (periods, size), states = problem.purchase.shape, state["offsets"].shape[1]
        axes = Axes.checked(stored_array(state, "knots", size, state["knots"].shape[1]))
        table = stored_array(state, "signal", periods, states, CELLS).astype(np.int64)
        if table.min() < 0 or table.max() >= states or state["level"] not in range(8):
            raise ValueError("the signal or the level is out of range")
        relaxation = Relaxation(
            Grid(problem, axes, state["level"]),
            Signal(problem, table),
            stored_array(state, "coefficients", periods, size, states, axes.points + 2),
            stored_array(state, "offsets", periods, states),
        )
        solution = cls(
            problem,
            relaxation,
            stored_array(state, "usual_shares", periods, states, size),
            stored_array(state, "top", size),
            *(state[key] for key in _PLAIN),
        )
        solution.start_gain = float(state.get("start_gain", 0.0))
        solution.policy_value = Estimate(*state["policy_value"])
        return solution


_PLAIN = ("expected_value", "error", "converged")
__getattr__ = names_from(__name__)
