"""The environment in torch, with gradients through prices, demand and costs.

Shocks do not depend on decisions, so once they are drawn an episode's return is an ordinary
function of the actions. The formulas are those of `model.economics` and `envs.encoding`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from subst_env.arrays import Array
from subst_env.envs.encoding import encoding_of
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.economics import REWARDS, Ledger, reward_of, transition
from subst_env.model.shocks import Episodes, draw_episodes


@dataclass(frozen=True, eq=False)
class Rollout:
    """A batch of n played episodes. Periods are on the second axis."""

    inventory: Tensor
    """The stock at the start of each period (n, T, J)."""
    actions: Tensor
    order_up_to: Tensor
    shares: Tensor
    following: Tensor
    """The stock at the end of each period (n, T, J)."""
    rewards: Tensor
    """(n, T)"""

    @property
    def returns(self) -> Tensor:
        """The sum of each episode's rewards (n,)."""
        return self.rewards.sum(1)


class Simulator:
    """A batched, differentiable environment that keeps no state.

    `actions`, `reward` and `discounted` mean what they do in the environment, and `wide` what it
    does in `SubstVecEnv`.
    """

    def __init__(
        self,
        problem: ProblemLike,
        actions: str = "shares",
        reward: str = "cash",
        discounted: bool = True,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
        wide: bool = False,
    ) -> None:
        self.problem = load_problem(problem)
        self.encoding = encoding_of(self.problem, actions, wide)
        self.reward = one_of("reward", reward, REWARDS)
        self.discounted = discounted
        self.device = checked_device(device)
        self.dtype = dtype

    def draw(self, count: int, seed: int | np.random.Generator | None = None) -> Episodes:
        """Draw the starts (n, J), customers (n, T) and noise (n, T, J) of `count` episodes."""
        rng = np.random.default_rng(seed)
        drawn = draw_episodes(self.problem, rng, whole_number("count", count, 1))
        parts: list[Array] = [self._tensor(part) for part in vars(drawn).values()]
        return Episodes(*parts)

    def observe(self, inventory: Array, period: int) -> Tensor:
        """Return the observations of states (..., J)."""
        period = whole_number("period", period, 0, self.problem.horizon)
        return self.encoding.observe(self._rows("inventory", inventory, 1), period)

    def step(
        self, inventory: Array, period: int, action: Array, volume: Array, noise: Array
    ) -> tuple[Ledger, Tensor]:
        """Play one period. Return its outcome, whose `inventory` is the next state, and reward."""
        period = whole_number("period", period, 0, self.problem.horizon - 1)
        stock = self._rows("inventory", inventory, 1)
        decision = self.encoding.decode(self._rows("action", action, 2), stock, period)
        shocks = self._tensor(volume), self._rows("noise", noise, 1)
        outcome = transition(self.problem, period, stock, *decision, *shocks)
        return outcome, reward_of(
            self.problem, period, stock, outcome, self.reward, self.discounted
        )

    def rollout(self, policy: Callable[[Tensor], Tensor], episodes: Episodes) -> Rollout:
        """Play episodes with a function from a batch of observations to a batch of actions."""
        start, volume, noise = map(self._tensor, vars(episodes).values())
        states, actions, targets, shares = [start], [], [], []
        for t in range(self.problem.horizon):
            stock = states[-1]
            actions.append(self._rows("action", policy(self.encoding.observe(stock, t)), 2))
            target, share = self.encoding.decode(actions[-1], stock, t)
            outcome = transition(self.problem, t, stock, target, share, volume[:, t], noise[:, t])
            states.append(outcome.inventory)
            targets.append(target)
            shares.append(share)
        # Only the stock links the periods, so all their rewards take one call and one backward.
        parts = (torch.stack(part, 1) for part in (states[:-1], actions, targets, shares))
        return self._settle(episodes, *parts)

    def replay(
        self, policy: Callable[[Tensor], Tensor], episodes: Episodes, inventory: Tensor
    ) -> Rollout:
        """Play every period at once from given states (n, T, J), with no links between them."""
        periods = np.arange(self.problem.horizon)
        seen = self.encoding.observe(inventory, periods).flatten(0, 1)
        actions = self._rows("action", policy(seen), 2).unflatten(0, inventory.shape[:2])
        decision = self.encoding.decode(actions, inventory, periods)
        return self._settle(episodes, inventory, actions, *decision)

    def _settle(self, episodes: Episodes, *played: Tensor) -> Rollout:
        inventory, actions, target, shares = played
        periods = np.arange(self.problem.horizon)
        shocks = self._tensor(episodes.volume), self._tensor(episodes.noise)
        outcome = transition(self.problem, periods, inventory, target, shares, *shocks)
        rewards = reward_of(self.problem, periods, inventory, outcome, self.reward, self.discounted)
        return Rollout(inventory, actions, target, shares, outcome.inventory, rewards)

    def _tensor(self, values: Array) -> Tensor:
        if isinstance(values, Tensor):
            return values.to(self.device, self.dtype)
        return torch.tensor(np.asarray(values), dtype=self.dtype, device=self.device)

    def _rows(self, name: str, values: Array, per_product: int) -> Tensor:
        rows, width = self._tensor(values), per_product * self.problem.n_products
        if rows.shape[-1:] != (width,):
            raise InputError(f"{name} has shape {tuple(rows.shape)}. Give shape (n, {width}).")
        return rows


def checked_device(device: str | torch.device) -> torch.device:
    """Return a device that works here. "auto" is a CUDA GPU if there is one, or else the CPU."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError):
        raise InputError(
            f"device = {device!r} is not available to this build of torch on this computer. "
            "Use cpu, auto, or a GPU that torch finds, such as cuda."
        ) from None
