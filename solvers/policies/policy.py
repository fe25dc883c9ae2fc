"""What every policy does, whether a solver or a learner made it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats
from subst_env.envs.encoding import decode_observation, encoding_of
from subst_env.errors import whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision, checked_inventory
from subst_env.model.problem import Problem


class Policy(ABC):
    """A rule from states to decisions. A subclass sets `problem` and writes `decide_batch`."""

    problem: Problem
    name: str = "policy"

    @abstractmethod
    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        """Return the decisions for checked states (n, J)."""

    def decide(self, inventory: ArrayLike, period: int = 0) -> Decision:
        """Return the decision for one state (J,), or those for a batch (n, J)."""
        period = whole_number("period", period, 0, self.problem.horizon - 1)
        stock = checked_inventory(self.problem, inventory)
        decision = self.decide_batch(np.atleast_2d(stock), period)
        return decision if stock.ndim == 2 else decision[0]

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        actions: str = "shares",
    ) -> tuple[NDArray[np.float32], None]:
        """Return the action for one observation or a batch, as a Stable-Baselines3 model does.

        Pass `actions="prices"` for an environment that was made with it.
        """
        encoding = encoding_of(self.problem, actions)
        inventory, period = decode_observation(self.problem, observation)
        stock, periods = np.atleast_2d(inventory), np.atleast_1d(period)
        # A vector environment asks for an action after the last period too, and ignores it.
        action = np.zeros((len(stock), 2 * stock.shape[1]), np.float32)
        for t in np.unique(periods[periods < self.problem.horizon]).tolist():
            rows = periods == t
            action[rows] = encoding.encode(self.decide_batch(stock[rows], t), t)
        return (action if inventory.ndim == 2 else action[0]), None


class RandomPolicy(Policy):
    """Actions drawn uniformly from the environment's action box."""

    name = "random"

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self._rng = np.random.default_rng([whole_number("seed", seed, 0), 1])

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        action = self._rng.uniform(-1, 1, (len(inventory), 2 * self.problem.n_products))
        target, shares = encoding_of(self.problem).decode(action, inventory, period)
        return Decision.of(self.problem, period, inventory, target, shares)


def random_policy(problem: ProblemLike, seed: int = 0) -> Policy:
    """Return the policy that acts uniformly at random."""
    return RandomPolicy(load_problem(problem), seed)
