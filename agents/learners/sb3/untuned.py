"""A newcomer's first run: `PPO("MlpPolicy", env)` or `DQN("MlpPolicy", env)`, with nothing set."""

from typing import Any

import torch
from stable_baselines3 import DQN, PPO
from torch import nn

from subst_env.agents.learners.networks import Greedy
from subst_env.agents.learners.sb3.base import ModelLearner
from subst_env.agents.learners.settings import UntunedSettings
from subst_env.agents.vec_env import SubstVecEnv
from subst_env.model.problem import Problem


class _Untuned(ModelLearner):
    """The learning rate stays at its default. Each round starts a new episode."""

    kind: Any

    def __init__(self, problem: Problem, settings: UntunedSettings, device: torch.device) -> None:
        self.round_steps = settings.round_steps(problem)
        self.env = SubstVecEnv(problem, actions=settings.actions, reward=settings.reward)
        self.model = self.kind("MlpPolicy", self.env, device=device)
        self.parts = {"policy": self.model.policy, "optimizer": self.model.policy.optimizer}


class UntunedPPO(_Untuned):
    kind = PPO

    def __init__(self, problem: Problem, settings: UntunedSettings, device: torch.device) -> None:
        super().__init__(problem, settings, device)
        policy = self.model.policy
        self.network = nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)


class UntunedDQN(_Untuned):
    kind = DQN

    def __init__(self, problem: Problem, settings: UntunedSettings, device: torch.device) -> None:
        super().__init__(problem, settings, device)
        self.explore_over_the_budget()
        self.network = nn.Sequential(*self.model.q_net.q_net, Greedy())
