"""The rewards that the Stable-Baselines3 agents see: centred, of order one, and less noisy."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from subst_env.agents.learners.draws import Draws, reward_encoding
from subst_env.agents.learners.learner import Rounds
from subst_env.agents.learners.networks import gated, gates_of
from subst_env.agents.learners.settings import Settings
from subst_env.agents.vec_env import SubstVecEnv
from subst_env.arrays import Floats
from subst_env.envs.batch import Observations
from subst_env.envs.encoding.discrete import DiscreteEncoding
from subst_env.envs.rewards import scaled
from subst_env.model.expectation import expected_reward
from subst_env.model.problem import Problem

DRAWS = 16
"""How many draws stand in for a reward's mean where it has no closed form."""


class TrainingEnv(SubstVecEnv):
    """One round of the vector environment, with its rewards changed but not its optimum.

    Each period's undiscounted reward is `scaled`. With `smooth`, it is first replaced by its mean.
    An infinite horizon is never done, so a critic values the state that the round stops in.
    """

    def __init__(self, problem: Problem, settings: Settings, is_ppo: bool = False) -> None:
        problem, count = settings.played(problem), settings.episodes
        kinds: dict[str, Any] = {"actions": settings.actions, "reward": settings.reward}
        kinds["observe"] = settings.observes(problem)
        super().__init__(problem, count, **kinds, discounted=False, infos=False, wide=True)
        self.settings, self.encoding, self.is_ppo = settings, self._batch.encoding, is_ppo
        # The next round draws its true states from the beliefs, whether or not the agent sees them.
        self._batch.tracks_belief = problem.infinite
        self.rounds, self.noise_rng = Rounds(problem, count), np.random.default_rng()
        self.gates = gates_of(problem) * (is_ppo and not self.encoding.discrete)
        if self.gates:
            self.action_space = Box(-1, 1, (self.encoding.action_size + self.gates,), np.float32)
        self.draws = None
        if settings.smooth and problem.has_frictions:
            self.draws = Draws(reward_encoding(self.encoding), (count, 1, DRAWS), settings.reward)
        self._empty: list[dict[str, Any]] = [{} for _ in range(count)]
        self._total = 0.0

    def seed(self, seed: int | None = None) -> list[int | None]:
        self._rng = np.random.default_rng(seed)
        self.noise_rng = np.random.default_rng(None if seed is None else [seed, 2])
        return [seed] * self.num_envs

    def reset(self) -> Observations:
        self._batch.restart(self.rounds.draw(self._rng))
        self._total = 0.0
        return self._batch.observe()

    def step_wait(self) -> VecEnvStepReturn:
        problem, batch = self.problem, self._batch
        before, t = batch.state.copy(), int(self.period[0])
        actions = gated(self._pending.astype(np.float64).reshape(self.num_envs, -1), self.gates)
        observations, rewards, _ = batch.step(np.ascontiguousarray(actions))
        if self.draws is not None:
            rewards = self.draws.play(before, t, actions, self.noise_rng).rewards.mean((1, 2))
        elif self.settings.smooth:
            rewards = self._mean_reward(before, t, actions)
        rewards = scaled(problem, t, rewards)
        if problem.infinite:
            self._total += rewards.mean()
            rewards = rewards - self.rounds.usual_reward
            if batch.finished:
                self.rounds.stop_at(self._without_piles(batch.state))
            # A replay buffer mixes rounds, so its rewards must all have the same offset.
            if batch.finished and self.is_ppo:
                self.rounds.usual_reward = np.array([self._total / problem.horizon])
        dones = batch.done() & batch.terminates
        return observations, rewards.astype(np.float32), dones, self._empty

    def _without_piles(self, state: Floats) -> Floats:
        """Send useless piles of stock back to the start. Random indexed orders build them."""
        if not isinstance(self.encoding, DiscreteEncoding):
            return state
        is_piled = self.encoding.counted(state) > self.encoding.up[0]
        return np.where(is_piled.any(1, keepdims=True), np.nan, state)

    def _mean_reward(self, before: Floats, t: int, actions: Floats) -> Floats:
        problem = self.problem
        customers = np.full(self.num_envs, problem.market_size[t])
        if problem.volume is not None and problem.noise is not None:
            customers *= 1 + problem.volume[t].sample(self.noise_rng, customers.shape)
        decision = self.encoding.decode(actions, before, t)
        rewards = expected_reward(problem, t, before, *decision, customers)
        if self.settings.reward == "cash":
            rewards += before @ problem.purchase[t]
            if not self._batch.finished:
                rewards -= problem.discount * self.inventory @ problem.next_purchase[t]
        return rewards
