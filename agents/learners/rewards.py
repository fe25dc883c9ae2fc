"""The rewards that the Stable-Baselines3 agents see: centred, of order one, and less noisy."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from subst_env.agents.learners.settings import Settings
from subst_env.agents.vec_env import SubstVecEnv
from subst_env.envs.encoding import encoding_of
from subst_env.envs.rewards import scaled
from subst_env.model.expectation import expected_reward
from subst_env.model.problem import Problem


class TrainingEnv(VecEnvWrapper):
    """The native vector environment, with its undiscounted rewards changed but not its optimum.

    Each period's reward has a constant taken off (what the action 0 earns from no stock) and is
    divided by the problem's unit of money. With `smooth`, the shaped part is replaced by its mean.
    """

    venv: SubstVecEnv

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(
            SubstVecEnv(
                problem,
                settings.episodes,
                actions=settings.actions,
                reward=settings.reward,
                discounted=False,
                infos=False,
                wide=True,
            )
        )
        self.problem, self.settings = problem, settings
        self.encoding = encoding_of(problem, settings.actions, wide=True)
        self.rng = np.random.default_rng()

    def seed(self, seed: int | None = None) -> list[int | None]:
        self.rng = np.random.default_rng(None if seed is None else [seed, 2])
        return list(self.venv.seed(seed))

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self.played = actions
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        problem, before, t = self.problem, self.venv.inventory, int(self.venv.period[0])
        observations, rewards, dones, infos = self.venv.step_wait()
        if self.settings.smooth:
            volume = np.full(self.num_envs, problem.market_size[t])
            if problem.volume is not None and problem.noise is not None:
                volume *= 1 + problem.volume[t].sample(self.rng, volume.shape)
            decision = self.encoding.decode(self.played.astype(float), before, t)
            rewards = expected_reward(problem, t, before, *decision, volume)
            if self.settings.reward == "cash":
                rewards += before @ problem.purchase[t]
                if not dones[0]:
                    rewards -= problem.discount * self.venv.inventory @ problem.next_purchase[t]
        return observations, scaled(problem, t, rewards).astype(np.float32), dones, infos
