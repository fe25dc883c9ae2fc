"""A policy trained by backpropagation through the simulator.

Each round plays a batch of episodes and takes one step up the gradient of their mean return.
"""

import numpy as np
import torch
from torch import Tensor

from subst_env.agents.agent import build_network
from subst_env.agents.learners.adjoint import action_gradients
from subst_env.agents.learners.learner import OPTIMIZERS, Learner
from subst_env.agents.learners.settings import MANY_PRODUCTS, PathwiseSettings
from subst_env.agents.simulator import Rollout, Simulator
from subst_env.envs.batch import Batch
from subst_env.envs.encoding import Stretch, stretch
from subst_env.model.economics import prices_of
from subst_env.model.expectation import expected_reward
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import Episodes, draw_episodes


class Pathwise(Learner):
    """Both rewards give the same gradient, since their sums differ by a constant."""

    def __init__(self, problem: Problem, settings: PathwiseSettings, device: torch.device) -> None:
        self.problem, self.settings = problem, settings
        kinds = settings.actions, settings.reward
        dtype = torch.float32 if device.type == "mps" else torch.float64
        self.simulator = Simulator(problem, *kinds, True, device, dtype, wide=True)
        self.compiled = None
        if device.type == "cpu" and problem.n_products < MANY_PRODUCTS:
            self.compiled = Batch(self.simulator.encoding, settings.episodes, settings.reward, True)
        self.network = build_network(problem, settings).to(device)
        self.optimizer = OPTIMIZERS[settings.optimizer](self.network.parameters())
        self.parts = {"network": self.network, "optimizer": self.optimizer}
        self.periods = np.arange(problem.horizon)
        self.discounts = torch.tensor(problem.discount**self.periods, dtype=dtype, device=device)

    def advance(self, seed: int, learning_rate: float) -> dict[str, float]:
        episodes = draw_episodes(self.problem, np.random.default_rng(seed), self.settings.episodes)
        self.optimizer.zero_grad()
        loss = self.backward(episodes)
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self.optimizer.param_groups[0]["lr"] = learning_rate
        self.optimizer.step()
        return {"train/loss": loss, "train/gradient_norm": norm.item()}

    def backward(self, episodes: Episodes) -> float:
        """Return the loss on some episodes, and add its gradient to the network's."""
        if self.compiled is None:
            played = self.simulator.rollout(self._act, episodes)
            losses = self._losses(played, episodes)
            losses.sum().backward()
        else:
            states = self._states(self.compiled, episodes).requires_grad_()
            played = self.simulator.replay(self._act, episodes, states)
            losses, following = self._losses(played, episodes), played.following
            played.actions.backward(action_gradients(states, played.actions, following, losses))
        return losses.sum().item()

    def _act(self, observations: Tensor) -> Tensor:
        return self.network(observations.float())

    @torch.no_grad()
    def _states(self, compiled: Batch, episodes: Episodes) -> Tensor:
        """Return the stock (n, T, J) at the start of each period, from the compiled environment."""
        compiled.restart(episodes)
        observations, states = compiled.observe(), [episodes.start]
        for _ in self.periods[1:]:
            actions = self.network(torch.from_numpy(observations)).double().nan_to_num()
            observations = compiled.step(actions.numpy())[0]
            states.append(compiled.state.copy())
        return torch.from_numpy(np.stack(states, 1))

    def _losses(self, played: Rollout, episodes: Episodes) -> Tensor:
        """Return each step's part (n, T) of a loss of order one."""
        rewards = played.rewards
        if self.settings.smooth:
            decisions = played.inventory, played.order_up_to, played.shares
            volume = rewards.new_tensor(episodes.customers)
            rewards = expected_reward(self.problem, self.periods, *decisions, volume)
            rewards = rewards * self.discounts
        penalty = self.settings.bound_penalty * self._overshoot(played) * self.discounts
        losses = penalty - rewards / scales_of(self.problem).money
        return losses / (len(losses) * self.discounts.sum())

    def _overshoot(self, played: Rollout) -> Tensor:
        """Return the squared distance (n, T) by which actions pass the feasible shares or prices.

        Out there the return has no gradient. This one leads back to the edge, where the decision
        is the same, so it does not move the optimum.
        """
        encoding, selling = self.simulator.encoding, played.actions[..., self.problem.n_products :]
        by = Stretch(*map(selling.new_tensor, encoding.selling))
        wanted, got = stretch(selling, by), played.shares.detach()
        if encoding.actions == "prices":
            got = prices_of(self.problem, self.periods, got)
        unit = torch.where(by.slope > 0, by.slope, torch.inf)
        return (((wanted - got) / unit) ** 2).mean(-1)
