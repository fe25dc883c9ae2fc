"""A policy trained by backpropagation through the simulator.

Each round plays a batch of episodes and takes one step up the gradient of their mean return.
"""

import numpy as np
import torch
from torch import Tensor

from subst_env.agents.agent import build_network
from subst_env.agents.learner import OPTIMIZERS, Learner
from subst_env.agents.settings import PathwiseSettings
from subst_env.agents.simulator import Rollout, Simulator
from subst_env.agents.smoothing import expected_reward
from subst_env.economics import prices_of
from subst_env.encoding import Stretch, stretch
from subst_env.problem import Problem
from subst_env.scales import scales_of


class Pathwise(Learner):
    """Both rewards give the same gradient, since their sums differ by a constant."""

    def __init__(self, problem: Problem, settings: PathwiseSettings, device: torch.device) -> None:
        self.problem, self.settings = problem, settings
        dtype = torch.float32 if device.type == "mps" else torch.float64
        self.simulator = Simulator(problem, settings.actions, settings.reward, True, device, dtype)
        self.network = build_network(problem, settings).to(device)
        self.optimizer = OPTIMIZERS[settings.optimizer](self.network.parameters())
        self.parts = {"network": self.network, "optimizer": self.optimizer}
        self.periods = np.arange(problem.horizon)
        self.discounts = torch.tensor(problem.discount**self.periods, dtype=dtype, device=device)

    def advance(self, seed: int, learning_rate: float) -> dict[str, float]:
        episodes = self.simulator.draw(self.settings.episodes, seed)
        played = self.simulator.rollout(lambda seen: self.network(seen.float()), episodes)
        returns = played.returns
        if self.settings.smooth:
            decisions = played.inventory[:, :-1], played.order_up_to, played.shares
            rewards = expected_reward(self.problem, self.periods, *decisions, episodes.volume)
            returns = rewards @ self.discounts
        penalty = self.settings.bound_penalty * self._overshoot(played) @ self.discounts
        loss = (penalty - returns / scales_of(self.problem).money).mean() / self.discounts.sum()

        self.optimizer.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.step()
        return {"train/loss": loss.item(), "train/gradient_norm": norm.item()}

    def _overshoot(self, played: Rollout) -> Tensor:
        """Return the squared distance (n, T) by which actions pass the box and the price bounds.

        Out there the return has no gradient. This one leads back to the edge, where the decision
        is the same, so it does not move the optimum.
        """
        encoding, inside = self.simulator.encoding, played.actions.clip(-1, 1)
        by = Stretch(*map(inside.new_tensor, encoding.selling))
        wanted, got = stretch(inside[..., self.problem.n_products :], by), played.shares.detach()
        if encoding.actions == "prices":
            got = prices_of(self.problem, self.periods, got)
        unit = torch.where(by.slope > 0, by.slope, torch.inf)
        return ((played.actions - inside) ** 2).mean(-1) + (((wanted - got) / unit) ** 2).mean(-1)
