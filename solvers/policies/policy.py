"""What every policy does, whether a solver or a learner made it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats
from subst_env.envs.encoding import encoding_for, encoding_of
from subst_env.errors import whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision, check_seen, checked_period, checked_state
from subst_env.model.problem import Problem


class Policy(ABC):
    """A rule from states to decisions. A subclass sets `problem` and writes `decide_batch`."""

    problem: Problem
    name: str = "policy"
    observes: str | None = None
    """The observation that it needs, if it has only `predict` and cannot decide from a state."""

    @abstractmethod
    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        """Return the decisions for checked states (n, W).

        A state is the J inventories, followed by what is on order if a lead time is above 1.
        `problem.state` slices it.
        """

    def decide(
        self,
        inventory: ArrayLike,
        period: int = 0,
        pipeline: Any = None,
        ages: Any = None,
        belief: Any = None,
        market: Any = None,
    ) -> Decision:
        """Return the decision for one state, or those for a batch.

        Args:
            inventory: The stock of each product (J,), or a batch (n, J).
            period: The period, counting from 0.
            pipeline: What is on order: a list for each product, soonest first, or n such lists.
                Nothing by default.
            ages: The stock by age, oldest first, in the same form. By default it is all fresh.
            belief: In a hidden market, the chance of each state now, or n such lists. By default
                it is `market.start`.
            market: In a seen market, the name of its state, or n names.
        """
        period = checked_period(self.problem, period)
        state = checked_state(self.problem, inventory, pipeline, ages, belief, market)
        self._check_decidable(rows := np.atleast_2d(state))
        decision = self.decide_batch(rows, period)
        return decision if state.ndim == 2 else decision[0]

    def _check_decidable(self, state: Floats) -> None:
        """Raise `InputError` for states (n, W) that a user may not ask `decide` about."""
        check_seen(self.problem, state)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        actions: str | None = None,
        observe: str | None = None,
    ) -> tuple[NDArray[Any], Any]:
        """Return the action for one observation or a batch, as a Stable-Baselines3 model does.

        The second result is its memory: the belief where it observes "sales", and otherwise None.

        Args:
            observation: As the environment gave it.
            state: The memory that the last call returned.
            episode_start: Unused: an episode's first observation shows that it is one.
            deterministic: Unused.
            actions: The environment's kind of action, if that is not its default.
            observe: What it observes of a market, if the observation's length does not tell.
        """
        encoding = encoding_for(self.problem, observation, actions, observe)
        seen, period = encoding.recall(observation, state)
        rows, periods = np.atleast_2d(seen), np.atleast_1d(period)
        # A vector environment asks for an action after the last period too, and ignores it.
        kind = np.int64 if encoding.discrete else np.float32
        action = np.zeros((len(rows), *encoding.action_shape), kind)
        for t in np.unique(periods[periods < self.problem.horizon]).tolist():
            now = periods == t
            action[now] = encoding.encode(self.decide_batch(rows[now], t), rows[now], t)
        memory = self.problem.state.belief(seen) if encoding.observes == "sales" else None
        return (action if seen.ndim == 2 else action[0]), memory


class StoredPolicy(Policy):
    """A solution, or a policy that its file can hold. `storage.py` lists every kind."""

    kind: ClassVar[str]

    def state(self) -> dict[str, Any]:
        """Return the arrays and numbers that `from_state` needs beyond the problem."""
        return {}

    @classmethod
    @abstractmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        """Rebuild the policy."""


class ZeroPolicy(Policy):
    """The centre of the environment's action box: where most untrained networks start."""

    name = "action 0"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        encoding = encoding_of(self.problem)
        action = self._actions((len(inventory), encoding.action_size))
        return Decision.of(
            self.problem, period, inventory, *encoding.decode(action, inventory, period)
        )

    def _actions(self, shape: tuple[int, int]) -> Floats:
        return np.zeros(shape)


class RandomPolicy(ZeroPolicy):
    """Actions drawn uniformly from that box."""

    name = "random"

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self._rng = np.random.default_rng([whole_number("seed", seed, 0), 1])

    def _actions(self, shape: tuple[int, int]) -> Floats:
        return self._rng.uniform(-1, 1, shape)


def random_policy(problem: ProblemLike, seed: int = 0) -> Policy:
    """Return the policy that acts uniformly at random.

    Args:
        problem: A scenario name, path, dict or `Problem`.
        seed: Fixes the actions.
    """
    return RandomPolicy(load_problem(problem), seed)
