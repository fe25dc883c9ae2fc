"""A newcomer's first run: `PPO("MlpPolicy", env)` or `DQN("MlpPolicy", env)`, with nothing set."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from stable_baselines3 import DQN, PPO
from torch import nn

from subst_env.agents.learners.networks import Greedy, build_network
from subst_env.agents.learners.sb3.base import ModelLearner
from subst_env.agents.learners.settings import Settings, setting
from subst_env.agents.records import MODEL_FREE
from subst_env.agents.vec_env import SubstVecEnv
from subst_env.envs.rewards import REWARDS
from subst_env.model.problem import Problem


@dataclass(frozen=True)
class UntunedSettings(Settings):
    """A record of Stable-Baselines3's defaults, on one ordinary environment."""

    reward: str = setting("cash", *REWARDS)

    _wide = False

    def played(self, problem: Problem) -> Problem:
        return problem

    def round_steps(self, problem: Problem) -> int:
        return 2048  # one rollout of PPO's


_PLAIN = UntunedSettings(smooth=False, episodes=1, optimizer="adam")
_RECORDED = "smooth", "episodes", "width", "depth", "activation", "optimizer", "learning_rate"


class _Untuned(ModelLearner):
    """The learning rate stays at its default. Each round starts a new episode."""

    kind: Any
    track, default_rounds = MODEL_FREE, 10

    def __init__(self, problem: Problem, settings: UntunedSettings, device: torch.device) -> None:
        self.round_steps = settings.round_steps(problem)
        self.env = SubstVecEnv(
            problem, actions=settings.actions, reward=settings.reward, infos=False
        )
        self.model = self.kind("MlpPolicy", self.env, device=device)
        self.parts = {"policy": self.model.policy, "optimizer": self.model.policy.optimizer}


class UntunedPPO(_Untuned):
    name, kind, fixed = "ppo-untuned", PPO, _RECORDED
    defaults = replace(_PLAIN, learning_rate=3e-4)
    features = (
        *("volume shock", "correlated noise", "lost sales", "switching", "lead times", "capacity"),
        *("order costs", "joint order cost", "whole units", "price ladder", "fixed choice"),
        *("infinite horizon", "shelf life", "packs", "listed demand"),
        *("seen market", "hidden market"),
    )

    @classmethod
    def build_network(cls, problem: Problem, settings: UntunedSettings) -> nn.Module:
        """Stable-Baselines3 clips actions where we would squash them."""
        return nn.Sequential(*list(build_network(problem, settings).children())[:-1])

    def __init__(self, problem: Problem, settings: UntunedSettings, device: torch.device) -> None:
        super().__init__(problem, settings, device)
        policy = self.model.policy
        self.network = nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)


class DefaultPPO(UntunedPPO):
    """The benchmark's reference: the same, on the reward that we advise and for 204,800 steps."""

    name, default_rounds = "ppo-default", 100
    defaults, features = replace(UntunedPPO.defaults, reward="scaled"), UntunedPPO.features


class UntunedDQN(_Untuned):
    name, kind, fixed = "dqn-untuned", DQN, ("actions", *_RECORDED)
    defaults = replace(_PLAIN, actions="indexed", activation="relu", learning_rate=1e-4)
    features = (
        *("volume shock", "correlated noise", "lost sales", "switching", "lead times", "capacity"),
        *("order costs", "joint order cost", "whole units", "price ladder", "fixed choice"),
        *("infinite horizon", "shelf life", "packs", "listed demand"),
        *("seen market", "hidden market"),
    )

    def __init__(self, problem: Problem, settings: UntunedSettings, device: torch.device) -> None:
        super().__init__(problem, settings, device)
        self.explore_over_the_budget()
        self.network = nn.Sequential(*self.model.q_net.q_net, Greedy())
