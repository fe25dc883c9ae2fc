"""A good policy to score others against, where neither the optimum nor a bound is known."""

import math
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.policies.policy import Policy, StoredPolicy
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.scoring.sampling import sample
from subst_env.solvers.solution import VALUE_STREAM, Solution


@dataclass(eq=False, repr=False)
class ReferenceSolution(Solution):
    """A policy and its simulated value. It proves nothing about the optimum."""

    policy: Policy
    policy_value: Estimate
    reason: str
    """Why there is no bound, as a clause."""

    name = "reference"
    method = "reference"
    exact = False
    converged = True

    def __post_init__(self) -> None:
        self.problem, self.expected_value = self.policy.problem, self.policy_value.mean
        self.error = self.policy_value.high - self.policy_value.mean
        self.top = np.full(self.problem.n_products, np.inf)

    @classmethod
    def simulated(cls, policy: Policy, reason: str, bar: ProgressBar | None = None) -> Self:
        """Find a policy's value by playing it."""
        problem, bar = policy.problem, bar or ProgressBar(False)
        bar.start("Simulating the policy", problem.horizon)
        # Plain returns are noisier than a bound's losses, so there are more episodes than there.
        episodes = int(np.clip(40_000 // problem.n_products, 200, 4000))
        played = sample(policy, None, episodes, 0, VALUE_STREAM, bar.advance)
        return cls(policy, Estimate.of(played.returns), reason)

    @property
    def upper_bound(self) -> float:
        return math.inf

    @property
    def certified_gap(self) -> Estimate:
        return Estimate(math.inf, math.inf, math.inf)

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        return self.policy.decide_batch(inventory, period)

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        return np.zeros(len(state), bool)

    def _refuse(self, *args: Any, **keys: Any) -> NoReturn:
        raise InputError(
            f"The value of a state of {self.problem.name!r} is not known, because {self.reason}. "
            "Use policy_value for the start, or evaluate(policy, solution) to compare policies."
        )

    value = relative_value = losses = _refuse

    def state(self) -> dict[str, Any]:
        if isinstance(self.policy, Solution) or not isinstance(self.policy, StoredPolicy):
            raise InputError(
                f"A reference made from {self.policy.name} cannot be saved. Save its problem."
            )
        value = list(vars(self.policy_value).values())
        own = {"policy": self.policy.kind, "policy_value": value, "reason": self.reason}
        return self.policy.state() | own

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        """Rebuild a solution, from a state whose "policy" has been rebuilt already."""
        value = Estimate(*map(float, state["policy_value"]))
        return cls(state["policy"], value, str(state["reason"]))

    def __repr__(self) -> str:
        return (
            f"Value of the reference policy ({self.policy.name}) for {self.problem.name}: "
            f"{self.policy_value}{self._beside()}\n"
            f"No gap is proven, because {self.reason}."
        )
