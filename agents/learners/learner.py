"""What the training loop needs from a learning algorithm."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import nn

from subst_env.agents.learners.soap import Soap

OPTIMIZERS: dict[str, Any] = {"soap": Soap, "adam": torch.optim.Adam}


class Learner(ABC):
    """An algorithm that goes in rounds of whole episodes.

    A round depends only on its arguments and on `state`, so a resumed run repeats an unbroken one.
    """

    network: nn.Module
    """The live map from observations to actions, laid out as `agent.build_network` does it."""
    parts: dict[str, Any]
    """The modules and optimisers that change in training."""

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
