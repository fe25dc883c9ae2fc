"""What the training loop needs from a learning algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from subst_env.agents.learners.soap import Soap
from subst_env.arrays import Floats, Ints
from subst_env.envs.batch import with_start
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes, draw_episodes

OPTIMIZERS: dict[str, Any] = {"soap": Soap, "adam": torch.optim.Adam}
RESTARTS = 0.04
"""The fraction of an infinite horizon's episodes that go back to the start after a round."""


class Learner(ABC):
    """An algorithm that goes in rounds of whole episodes.

    A round depends only on its arguments and on `state`, so a resumed run repeats an unbroken one.
    """

    network: nn.Module
    """The live map from observations to actions, laid out as `agent.build_network` does it."""
    parts: dict[str, Any]
    """The modules and optimisers that change in training."""
    budget: int = 1
    """The environment steps of the whole run."""

    @abstractmethod
    def advance(self, seed: int, learning_rate: float) -> dict[str, float]:
        """Train for one round, and return figures to log."""

    def state(self) -> dict[str, Any]:
        """Return all that a later `restore` needs."""
        return {name: part.state_dict() for name, part in self.parts.items()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a saved state."""
        for name, part in self.parts.items():
            part.load_state_dict(state[name])


class Rounds:
    """The episodes of each round. On an infinite horizon they go on from where the last stopped."""

    def __init__(self, problem: Problem, count: int) -> None:
        self.problem = problem
        self.reached = np.full((count, problem.state.width), np.nan)
        self.usual_reward = np.zeros(1)
        """The last round's mean reward, which keeps an endless sum of rewards small."""

    def draw(self, rng: np.random.Generator) -> Episodes:
        """Return the next round's episodes."""
        episodes = draw_episodes(self.problem, rng, len(self.reached))
        if not self.problem.infinite:
            return episodes
        restarts = rng.random((len(self.reached), 1)) < RESTARTS
        return with_start(episodes, np.where(restarts, np.nan, self.reached))

    def stop_at(self, state: Floats) -> None:
        """Note the states that a round ended in."""
        self.reached = np.array(state)

    @property
    def parts(self) -> dict[str, Any]:
        """What a learner adds to its own."""
        return {"rounds": self} if self.problem.infinite else {}

    def state_dict(self) -> dict[str, Any]:
        return {"reached": self.reached, "usual_reward": self.usual_reward}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.reached = state["reached"].numpy().reshape(self.reached.shape)
        self.usual_reward = state["usual_reward"].numpy()


def minibatches(count: int, settings: Any, rng: np.random.Generator) -> Iterator[Ints]:
    """Yield the rows of each update: `epochs` passes, split evenly into about `batch_size`."""
    for _ in range(settings.epochs):
        batches = max(1, round(count / settings.batch_size))
        yield from np.array_split(rng.permutation(count), batches)


def descend(optimizer: torch.optim.Optimizer, learning_rate: float, most: float = 1.0) -> float:
    """Take a step with gradients whose norm is cut to `most`, and return that norm."""
    group = optimizer.param_groups[0]
    norm = nn.utils.clip_grad_norm_(group["params"], most)
    group["lr"] = learning_rate
    optimizer.step()
    optimizer.zero_grad()
    return norm.item()
