"""Stable-Baselines3's PPO."""

from typing import Any

import torch
from stable_baselines3 import PPO
from torch import nn

from subst_env.agents.learners.learner import Learner
from subst_env.agents.learners.networks import Gate, gates_of, spread_over_stock
from subst_env.agents.learners.sb3.base import ModelLearner
from subst_env.agents.learners.sb3.credit import CreditedPPO, can_credit
from subst_env.agents.learners.sb3.shared import SharedPolicy
from subst_env.agents.learners.settings import PPOSettings
from subst_env.model.problem import Problem

GATE_LOG_STD = 0.0
"""Whether to order is explored widely, so that it is not settled before the critic has learned.
With sampled rewards the added noise costs more than that gains."""


class PPOLearner(ModelLearner):
    """A round is one rollout and its epochs."""

    def __init__(self, problem: Problem, settings: PPOSettings, device: torch.device) -> None:
        steps = settings.round_steps(problem)
        batches = max(1, round(steps / settings.batch_size))
        keys: dict[str, Any] = {
            "device": device,
            "n_steps": steps // settings.episodes,
            "batch_size": -(-steps // batches),
            "n_epochs": settings.epochs,
            "gae_lambda": settings.gae_lambda,
            "clip_range": settings.clip_range,
        }
        own: dict[str, Any] = {"log_std_init": settings.log_std}
        if settings.network == "shared":
            own |= {name: getattr(settings, name) for name in ("width", "depth", "activation")}
            own["problem"], keys["policy_class"] = problem, SharedPolicy
        policy = self.build(PPO, problem, settings, own, **keys).policy
        if settings.network == "shared":
            layers = [policy.mlp_extractor.actor]
        else:
            spread_over_stock(policy.mlp_extractor.policy_net[0], problem)
            spread_over_stock(policy.mlp_extractor.value_net[0], problem)
            if settings.smooth and (gates := gates_of(problem)):
                policy.log_std.data[-gates:] = GATE_LOG_STD
            layers = [*policy.mlp_extractor.policy_net, policy.action_net]
        self.network = nn.Sequential(*layers, Gate(problem))
        self.parts |= {"policy": policy, "optimizer": policy.optimizer}


def ppo_learner(problem: Problem, settings: PPOSettings, device: torch.device) -> Learner:
    """Return PPO, with credit for each product if they share a network and it can be assigned."""
    by_product = settings.network == "shared" and can_credit(problem, settings)
    return (CreditedPPO if by_product else PPOLearner)(problem, settings, device)
