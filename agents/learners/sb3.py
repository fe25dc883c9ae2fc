"""PPO, SAC and TD3: Stable-Baselines3's own classes, run one round at a time."""

import warnings
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from torch import nn

from subst_env.agents.learners.learner import OPTIMIZERS, Learner
from subst_env.agents.learners.networks import ACTIVATIONS, spread_over_stock
from subst_env.agents.learners.rewards import TrainingEnv
from subst_env.agents.learners.settings import (
    PPOSettings,
    ReplaySettings,
    SACSettings,
    Settings,
    TD3Settings,
)
from subst_env.model.problem import Problem

_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones")


class _Baseline(Learner):
    def _build(
        self, kind: Any, problem: Problem, settings: Settings, policy: dict[str, Any], **keys: Any
    ) -> Any:
        self.learning_rate = settings.learning_rate
        self.round_steps = settings.episodes * problem.horizon
        self.env = TrainingEnv(problem, settings)
        policy = policy | {
            "net_arch": [settings.width] * settings.depth,
            "activation_fn": ACTIVATIONS[settings.activation],
            "optimizer_class": OPTIMIZERS[settings.optimizer],
        }
        with warnings.catch_warnings():
            # PPO's batches are split evenly, so the last is short by only a few steps.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            self.model = kind(
                "MlpPolicy",
                self.env,
                learning_rate=lambda _: self.learning_rate,
                gamma=problem.discount,
                policy_kwargs=policy,
                **keys,
            )
        return self.model

    def advance(self, seed: int, learning_rate: float) -> dict[str, float]:
        self.learning_rate, logger = learning_rate, Logger(None, [])
        self.model.set_logger(logger)
        self.model.set_env(self.env, force_reset=True)
        self.model.set_random_seed(seed)
        self.model.learn(self.round_steps, log_interval=None, reset_num_timesteps=False)
        return {name: float(value) for name, value in logger.name_to_value.items()}

    def state(self) -> dict[str, Any]:
        return super().state() | {"counts": [self.model.num_timesteps, self.model._n_updates]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.model.num_timesteps, self.model._n_updates = state["counts"]


class PPOLearner(_Baseline):
    """A round is one rollout and its epochs."""

    def __init__(self, problem: Problem, settings: PPOSettings, device: torch.device) -> None:
        steps = settings.episodes * problem.horizon
        batches = max(1, round(steps / settings.batch_size))
        policy = self._build(
            PPO,
            problem,
            settings,
            {"log_std_init": settings.log_std},
            device=device,
            n_steps=problem.horizon,
            batch_size=-(-steps // batches),
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
        ).policy
        spread_over_stock(policy.mlp_extractor.policy_net[0], problem)
        spread_over_stock(policy.mlp_extractor.value_net[0], problem)
        self.network = nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)
        self.parts = {"policy": policy, "optimizer": policy.optimizer}


class _Replaying(_Baseline):
    """A round plays its episodes, then takes its gradient steps."""

    def _build_replaying(
        self, kind: Any, problem: Problem, settings: ReplaySettings, **keys: Any
    ) -> Any:
        model = self._build(
            kind,
            problem,
            settings,
            {},
            learning_starts=0,
            train_freq=problem.horizon,
            gradient_steps=settings.gradient_steps,
            batch_size=settings.batch_size,
            buffer_size=settings.buffer_size,
            tau=settings.tau,
            replay_buffer_kwargs={"handle_timeout_termination": False},
            **keys,
        )
        size = 2 * problem.n_products
        for critic in model.critic.q_networks:
            spread_over_stock(critic[0], problem)
            nn.init.normal_(critic[0].weight[:, -size:], std=2 / size**0.5)
            _start_at(critic[-1], 0.0)

        # An actor as fast as its critic runs off after the critic's early mistakes.
        def slow_the_actor(optimizer: Any, *_: Any) -> None:
            optimizer.param_groups[0]["lr"] = settings.actor_rate * self.learning_rate

        model.actor.optimizer.register_step_pre_hook(slow_the_actor)
        model.critic_target.load_state_dict(model.critic.state_dict())
        self.parts = {
            "policy": model.policy,
            "actor_optimizer": model.actor.optimizer,
            "critic_optimizer": model.critic.optimizer,
        }
        return model

    def state(self) -> dict[str, Any]:
        buffer = self.model.replay_buffer
        arrays = {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY_ARRAYS}
        return super().state() | {"replay": arrays, "position": [buffer.pos, buffer.full]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        buffer = self.model.replay_buffer
        buffer.pos, buffer.full = state["position"]
        for name in _REPLAY_ARRAYS:
            getattr(buffer, name)[: buffer.size()] = state["replay"][name].numpy()


class SACLearner(_Replaying):
    """The entropy bonus is tuned towards the entropy of a normal with `log_std`."""

    def __init__(self, problem: Problem, settings: SACSettings, device: torch.device) -> None:
        entropy = 2 * problem.n_products * (settings.log_std + np.log(2 * np.pi * np.e) / 2)
        model = self._build_replaying(
            SAC, problem, settings, device=device, ent_coef="auto_0.003", target_entropy=entropy
        )
        spread_over_stock(model.actor.latent_pi[0], problem)
        _start_at(model.actor.mu, 0.0)
        _start_at(model.actor.log_std, settings.log_std)
        self.network = nn.Sequential(*model.actor.latent_pi, model.actor.mu, nn.Tanh())
        self.parts["entropy_optimizer"] = model.ent_coef_optimizer

    def state(self) -> dict[str, Any]:
        return super().state() | {"log_ent_coef": self.model.log_ent_coef}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.model.log_ent_coef.data.copy_(state["log_ent_coef"])


class TD3Learner(_Replaying):
    """Exploration is normal noise of a fixed size."""

    def __init__(self, problem: Problem, settings: TD3Settings, device: torch.device) -> None:
        ones = np.ones(2 * problem.n_products)
        model = self._build_replaying(
            TD3,
            problem,
            settings,
            device=device,
            action_noise=NormalActionNoise(0 * ones, settings.action_noise * ones),
            target_policy_noise=settings.target_noise,
        )
        spread_over_stock(model.actor.mu[0], problem)
        _start_at(model.actor.mu[-2], 0.0)
        model.actor_target.load_state_dict(model.actor.state_dict())
        self.network = model.actor.mu


def _start_at(layer: nn.Linear, output: float) -> None:
    nn.init.zeros_(layer.weight)
    nn.init.constant_(layer.bias, output)
