"""Stable-Baselines3's SAC, TD3 and DQN. A round plays its episodes, then takes its updates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from torch import nn

from subst_env.agents.learners.learner import MAX_NUMBERS, transition_size
from subst_env.agents.learners.networks import Greedy, spread_over_stock, start_at
from subst_env.agents.learners.sb3.base import ModelLearner
from subst_env.agents.learners.settings import Settings, setting
from subst_env.agents.records import MODEL_BASED
from subst_env.model.problem import Problem


@dataclass(frozen=True)
class ReplaySettings(Settings):
    batch_size: int = setting(512, 2, 1_000_000)
    gradient_steps: int = setting(15, 1, 100_000)
    buffer_size: int = setting(20_000, 1, 100_000_000)
    tau: float = setting(0.2, 1e-6, 1)


@dataclass(frozen=True)
class SACSettings(ReplaySettings):
    actor_rate: float = setting(0.1, 1e-6, 100)
    log_std: float = setting(-2.0, -10, 2)


@dataclass(frozen=True)
class TD3Settings(ReplaySettings):
    actor_rate: float = setting(0.1, 1e-6, 100)
    action_noise: float = setting(0.3, 0, 2)
    target_noise: float = setting(0.02, 0, 2)


@dataclass(frozen=True)
class DQNSettings(ReplaySettings):
    exploration: float = setting(0.15, 0, 1)


class _Replaying(ModelLearner):
    @classmethod
    def settings_for(cls, problem: Problem) -> Settings:
        """The buffer is written with every checkpoint, so it keeps to a tenth of the limit."""
        settings = cls.defaults.with_round_of(1024, problem)
        fits = MAX_NUMBERS // 10 // transition_size(settings.played(problem))
        return replace(settings, buffer_size=min(settings.buffer_size, fits))

    def _build_replaying(
        self, kind: Any, problem: Problem, settings: ReplaySettings, **keys: Any
    ) -> Any:
        return self.build(
            kind,
            problem,
            settings,
            {},
            learning_starts=0,
            train_freq=settings.played(problem).horizon,
            gradient_steps=settings.gradient_steps,
            batch_size=settings.batch_size,
            buffer_size=settings.buffer_size,
            tau=settings.tau,
            replay_buffer_kwargs={"handle_timeout_termination": False},
            **keys,
        )

    def _build_actor_critic(
        self, kind: Any, problem: Problem, settings: SACSettings | TD3Settings, **keys: Any
    ) -> Any:
        model = self._build_replaying(kind, problem, settings, **keys)
        size = settings.encoding(problem).action_size
        for critic in model.critic.q_networks:
            spread_over_stock(critic[0], self.encoding)
            nn.init.normal_(critic[0].weight[:, -size:], std=2 / size**0.5)
            start_at(critic[-1], 0.0)

        # An actor as fast as its critic runs off after the critic's early mistakes.
        def slow_the_actor(optimizer: Any, *_: Any) -> None:
            optimizer.param_groups[0]["lr"] = settings.actor_rate * self.learning_rate

        model.actor.optimizer.register_step_pre_hook(slow_the_actor)
        model.critic_target.load_state_dict(model.critic.state_dict())
        self.parts |= {
            "policy": model.policy,
            "actor_optimizer": model.actor.optimizer,
            "critic_optimizer": model.critic.optimizer,
        }
        return model


class SACLearner(_Replaying):
    """The entropy bonus is tuned towards the entropy of a normal with `log_std`."""

    name, track, default_rounds = "sac", MODEL_BASED, 160
    defaults = SACSettings(activation="silu", learning_rate=2e-2)
    features = (
        *("volume shock", "correlated noise", "lost sales", "switching", "lead times", "capacity"),
        *("order costs", "joint order cost", "whole units", "price ladder", "fixed choice"),
        "infinite horizon",
    )

    def __init__(self, problem: Problem, settings: SACSettings, device: torch.device) -> None:
        size = settings.encoding(problem).action_size
        entropy = size * (settings.log_std + np.log(2 * np.pi * np.e) / 2)
        model = self._build_actor_critic(
            SAC, problem, settings, device=device, ent_coef="auto_0.003", target_entropy=entropy
        )
        spread_over_stock(model.actor.latent_pi[0], self.encoding)
        start_at(model.actor.mu, 0.0)
        start_at(model.actor.log_std, settings.log_std)
        self.network = nn.Sequential(*model.actor.latent_pi, model.actor.mu, nn.Tanh())
        self.parts["entropy_optimizer"] = model.ent_coef_optimizer

    def state(self) -> dict[str, Any]:
        return super().state() | {"log_ent_coef": self.model.log_ent_coef}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.model.log_ent_coef.data.copy_(state["log_ent_coef"])


class TD3Learner(_Replaying):
    """Exploration is normal noise of a fixed size."""

    name, track, default_rounds = "td3", MODEL_BASED, 200
    defaults = TD3Settings(activation="silu", learning_rate=2e-2)
    features = (
        *("volume shock", "correlated noise", "lost sales", "switching", "lead times", "capacity"),
        *("order costs", "joint order cost", "whole units", "price ladder", "fixed choice"),
        "infinite horizon",
    )

    def __init__(self, problem: Problem, settings: TD3Settings, device: torch.device) -> None:
        ones = np.ones(settings.encoding(problem).action_size)
        model = self._build_actor_critic(
            TD3,
            problem,
            settings,
            device=device,
            action_noise=NormalActionNoise(0 * ones, settings.action_noise * ones),
            target_policy_noise=settings.target_noise,
        )
        spread_over_stock(model.actor.mu[0], self.encoding)
        start_at(model.actor.mu[-2], 0.0)
        model.actor_target.load_state_dict(model.actor.state_dict())
        self.network = model.actor.mu


class DQNLearner(_Replaying):
    """Exploration falls to `exploration` over the first third of the budget."""

    name, track, default_rounds, fixed = "dqn", MODEL_BASED, 200, ("actions",)
    defaults = DQNSettings(
        "indexed", activation="silu", learning_rate=5e-3, batch_size=256, tau=1.0
    )
    features = (
        *("volume shock", "correlated noise", "lost sales", "switching", "lead times", "capacity"),
        *("order costs", "joint order cost", "whole units", "price ladder", "fixed choice"),
        *("infinite horizon", "shelf life", "packs", "listed demand"),
        *("seen market", "hidden market"),
    )

    def __init__(self, problem: Problem, settings: DQNSettings, device: torch.device) -> None:
        model = self._build_replaying(
            DQN,
            problem,
            settings,
            device=device,
            target_update_interval=settings.round_steps(problem),
            exploration_fraction=1 / 3,
            exploration_final_eps=settings.exploration,
        )
        self.explore_over_the_budget()
        layers = model.q_net.q_net
        spread_over_stock(layers[0], self.encoding)
        # Among so many actions most are never tried, and a hopeful start would make them the best.
        start_at(layers[-1], -3.0)
        model.q_net_target.load_state_dict(model.q_net.state_dict())
        self.network = nn.Sequential(*layers, Greedy())
        self.parts |= {"policy": model.policy, "optimizer": model.policy.optimizer}
