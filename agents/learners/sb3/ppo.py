"""Stable-Baselines3's PPO."""

import torch
from stable_baselines3 import PPO
from torch import nn

from subst_env.agents.learners.networks import Gate, spread_over_stock
from subst_env.agents.learners.sb3.base import ModelLearner
from subst_env.agents.learners.settings import PPOSettings
from subst_env.model.problem import Problem


class PPOLearner(ModelLearner):
    """A round is one rollout and its epochs."""

    def __init__(self, problem: Problem, settings: PPOSettings, device: torch.device) -> None:
        steps = settings.round_steps(problem)
        batches = max(1, round(steps / settings.batch_size))
        policy = self.build(
            PPO,
            problem,
            settings,
            {"log_std_init": settings.log_std},
            device=device,
            n_steps=steps // settings.episodes,
            batch_size=-(-steps // batches),
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
        ).policy
        spread_over_stock(policy.mlp_extractor.policy_net[0], problem)
        spread_over_stock(policy.mlp_extractor.value_net[0], problem)
        layers = *policy.mlp_extractor.policy_net, policy.action_net
        self.network = nn.Sequential(*layers, Gate(problem))
        self.parts |= {"policy": policy, "optimizer": policy.optimizer}
