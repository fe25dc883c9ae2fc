"""What the exact solvers' solutions share: the regret of a single decision."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.decision import (
    Decision,
    check_seen,
    checked_decision,
    checked_period,
    checked_state,
)
from subst_env.solvers.scoring.estimate import money
from subst_env.solvers.scoring.regret import warn_if_beaten
from subst_env.solvers.solution import Solution


class Optimum(Solution):
    """A solution whose values are the optimal ones, to within its error."""

    name = "optimal"
    exact = True

    @property
    def average_profit(self) -> float:
        """The optimal mean profit a period, for an infinite horizon with a discount of 1."""
        if not self.problem.is_average:
            raise InputError(
                'average_profit needs horizon = "infinite" and discount = 1. Use expected_value.'
            )
        return self.expected_value

    def summary(self) -> str:
        """Return the optimum and its error in a clause."""
        caveat = "" if self.converged else " (the tolerance was not met)"
        objective = "mean profit a period" if self.problem.is_average else "value"
        return (
            f"Optimal {objective} of "
            f"{self.problem.name}: {money(self.expected_value)} +/- {self.error:.2g}{caveat}"
        )

    def regret(
        self,
        inventory: ArrayLike,
        decision: Decision,
        period: int = 0,
        pipeline: Any = None,
        ages: Any = None,
        belief: Any = None,
        market: Any = None,
    ) -> tuple[Any, Any]:
        """Return what a decision loses by its pricing and by its ordering, in that period's money.

        Pricing regret is what even the best order for the chosen shares loses. Each is a float for
        one state, or an array for a batch.

        Args:
            inventory: The stock of each product (J,), or a batch (n, J).
            decision: One for each state.
            period: The period, counting from 0.
            pipeline: What is on order, as in `decide`.
            ages: The stock by age, as in `decide`.
            belief: The chance of each state of a hidden market, as in `decide`.
            market: The state of a seen market, as in `decide`.
        """
        period = checked_period(self.problem, period)
        state = checked_state(self.problem, inventory, pipeline, ages, belief, market)
        check_seen(self.problem, state)
        rows = np.atleast_2d(state)
        decision = checked_decision(self.problem, period, rows, decision)
        self.check_decision(rows, decision, period)
        pricing, ordering = losses = self.losses(rows, decision, period, None)
        warn_if_beaten(losses, self.error)
        return (pricing, ordering) if state.ndim == 2 else (float(pricing[0]), float(ordering[0]))

    def check_decision(self, state: Floats, decision: Decision, period: int) -> None:
        """Raise `InputError` for a decision that leads outside the solved range."""
        self.check_range(state, period)
        for row in np.flatnonzero(~self.covers(state, decision, period)):
            position = (self.problem.state.position(state[row]) + decision.order[row]).max()
            raise InputError(
                f"An order of {decision.order[row].tolist()} leads outside the solved range. Solve "
                f"again with a larger one: solve(problem, max_inventory={np.ceil(position):.0f})."
            )

    @abstractmethod
    def losses(self, inventory: Floats, decision: Decision, period: int, episodes: Any) -> Floats:
        """Return the regret of pricing and of ordering (2, n). It needs no episodes."""
