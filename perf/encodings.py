"""How well Stable-Baselines3's default PPO learns with the environment's encoding and with others.

    python perf/encodings.py [--steps 20480] [--seeds 1] [--problems NAME...] [--variants NAME...]
                             [--reward shaped]

Each variant changes one thing in the wide encoding. The agent is `PPO("MlpPolicy", env)` on one
environment with the default reward unless another is given, and nothing is normalised.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from scipy import special
from stable_baselines3 import PPO

from subst_env import Decision, Problem, load_problem, solvers
from subst_env.arrays import Array, Floats, Period
from subst_env.cli.printing import print_table
from subst_env.envs.encoding import Encoding, Stretch, encoding_of, stretch
from subst_env.model.economics import REWARDS, reward_of, transition
from subst_env.model.shocks import draw_episodes
from subst_env.solvers.policies.policy import Policy


class NoOneHot(Encoding):
    """The period is only a fraction of the horizon."""

    def observe(self, inventory: Array, period: Period) -> Array:
        return super().observe(inventory, period)[..., : self.problem.n_products + 1]


class Softmax(Encoding):
    """Shares are a softmax against the outside option, around the usual ones."""

    def decode_shares(self, action: Array, period: Period) -> Array:
        usual = self.selling.middle[period]
        logits = np.log(usual / (1 - usual.sum())) + 3 * action
        outside = np.zeros_like(logits[..., :1])
        shares = special.softmax(np.concatenate([logits, outside], -1), -1)[..., :-1]
        return self.problem.choice.confine(shares, self.problem.market[period])


class Straight(Encoding):
    """Each action is linear between the extremes, as a plain rescaled box would be."""

    def decode_shares(self, action: Array, period: Period) -> Array:
        by = _straight(Stretch(*(part[period] for part in self.selling)))
        shares = stretch(action, by)
        cap = self.share_cap[period]
        shares *= cap / np.maximum(shares.sum(-1, keepdims=True), cap)
        return self.problem.choice.confine(shares.clip(min=0), self.problem.market[period])

    def stock_stretch(self, shares: Array, inventory: Array, period: Period) -> Stretch:
        return _straight(super().stock_stretch(shares, inventory, period))


def _straight(by: Stretch) -> Stretch:
    half = (by.up + by.down) / 2
    return Stretch(by.middle - by.down + half, half, half, half)


def _slopes(encoding: Encoding, stock: float = 1.0, shares: float = 1.0) -> Encoding:
    return replace(
        encoding,
        slope=stock * encoding.slope,
        slope_per_share=stock * encoding.slope_per_share,
        selling=encoding.selling._replace(slope=shares * encoding.selling.slope),
    )


VARIANTS: dict[str, Callable[[Encoding], Encoding]] = {
    "shipped": lambda encoding: encoding_of(encoding.problem),
    "wide": lambda encoding: encoding,
    "share slope x 3": lambda encoding: _slopes(encoding, shares=3),
    "stock slope / 3": lambda encoding: _slopes(encoding, stock=1 / 3),
    "stock slope x 3": lambda encoding: _slopes(encoding, stock=3),
    "no one-hot period": lambda encoding: NoOneHot(**vars(encoding)),
    "softmax shares": lambda encoding: Softmax(**vars(encoding)),
    "linear box": lambda encoding: Straight(**vars(encoding)),
    "prices": lambda encoding: encoding_of(encoding.problem, "prices", wide=True),
}


class VariantEnv(gym.Env):
    """The environment's dynamics and rewards behind any encoding."""

    def __init__(self, encoding: Encoding, reward: str) -> None:
        self.encoding, self.problem, self.reward = encoding, encoding.problem, reward
        shape = encoding.observe(self.problem.start_low, 0).shape
        self.observation_space = gym.spaces.Box(-100, 100, shape)
        self.action_space = gym.spaces.Box(-1, 1, (2 * self.problem.n_products,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Floats, dict]:
        super().reset(seed=seed)
        self.episode = draw_episodes(self.problem, self.np_random, 1)
        self.inventory, self.period = self.episode.start[0], 0
        return self.encoding.observe(self.inventory, 0), {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict]:
        t, before = self.period, self.inventory
        decision = self.encoding.decode(action.astype(float), before, t)
        shocks = self.episode.volume[0, t], self.episode.noise[0, t]
        outcome = transition(self.problem, t, before, *decision, *shocks)
        self.inventory, self.period = outcome.inventory, t + 1
        reward = float(reward_of(self.problem, t, before, outcome, self.reward))
        done = self.period == self.problem.horizon
        return self.encoding.observe(self.inventory, self.period), reward, done, False, {}


class Trained(Policy):
    """Default PPO, trained behind an encoding."""

    def __init__(self, encoding: Encoding, reward: str, steps: int, seed: int) -> None:
        self.encoding, self.problem = encoding, encoding.problem
        model = PPO("MlpPolicy", VariantEnv(encoding, reward), seed=seed, device="cpu")
        self.network = model.learn(steps).policy

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        observation = self.encoding.observe(inventory, period)
        action, _ = self.network.predict(observation, deterministic=True)
        target, shares = self.encoding.decode(action.astype(float), inventory, period)
        return Decision.of(self.problem, period, inventory, target, shares)


def gaps(problem: Problem, options: argparse.Namespace) -> list[str]:
    """Return each variant's gaps, one for each seed."""
    solution = solvers.solve(problem)
    cells = []
    for variant in map(VARIANTS.__getitem__, options.variants):
        setup = variant(encoding_of(problem, wide=True)), options.reward, options.steps
        agents = (Trained(*setup, seed) for seed in range(options.seeds))
        cells.append(", ".join(f"{solvers.evaluate(a, solution).gap.mean:.1%}" for a in agents))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--steps", type=int, default=20480)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--problems", nargs="+", default=["overstock", "season"])
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=list(VARIANTS))
    parser.add_argument("--reward", default="cash", choices=REWARDS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    columns = [gaps(load_problem(name), options) for name in options.problems]
    print_table(["encoding", *options.problems], zip(options.variants, *columns, strict=True))


if __name__ == "__main__":
    main()
