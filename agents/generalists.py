"""Two agents that train on many shops, to be scored on others: one told the numbers, one not.

Both act in raw units with no wrapper, so `evaluate` needs only the model. Their settings were
chosen on shops that are neither trained on nor tested on.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from torch import Tensor, nn

from subst_env.agents.learners.sb3.recurrent import FORGET_BIAS, recurrent_ppo
from subst_env.agents.records import MODEL_FREE
from subst_env.envs import SubstFamilyEnv
from subst_env.errors import InputError, whole_number
from subst_env.solvers.scoring.recorder import rows_of

__all__ = ["ppo", "recurrent"]

SHOPS, COPIES = 32, 8
"""A round plays so many shops, each so many times: copies of one shop step in one call."""
SPREAD = 0.3
"""The first exploration noise, as a share of the way from an action's middle to its limits."""


def ppo(family: Any, seed: int, steps: int = 2_000_000) -> dict[str, Any]:
    """Train PPO on shops whose numbers it observes.

    Returns:
        What the benchmark takes of a training function. The model is under "policy".
    """
    env, network = _Shops(family, "numbers", seed), {"net_arch": [64, 64]}
    settings = {"gae_lambda": 0.3, "batch_size": 512, "n_epochs": 4}
    return _trained(PPO, "MlpPolicy", env, seed, steps, network, settings)


def recurrent(family: Any, seed: int, steps: int = 1_500_000) -> dict[str, Any]:
    """Do the same with RecurrentPPO, which must learn about each shop from its own sales."""
    env, network = _Shops(family, "sales", seed), {"net_arch": [64], "lstm_hidden_size": 32}
    settings = {"gae_lambda": 0.5, "batch_size": 1024, "n_epochs": 3}
    return _trained(*recurrent_ppo(), env, seed, steps, network, settings)


def _trained(
    kind: Any, policy: Any, env: "_Shops", seed: int, steps: int, network: Any, settings: Any
) -> dict[str, Any]:
    model = kind(
        policy,
        env,
        learning_rate=lambda left: 0.01 * max(left, 0),
        n_steps=env.horizon,
        gamma=0.8,  # the shaped reward already credits stock, so little comes later than this sees
        ent_coef=0.05,  # without it a price settles on one rung before the next has been tried
        policy_kwargs={
            "features_extractor_class": _Standardised,
            "activation_fn": nn.SiLU,
            **network,
        },
        seed=seed,
        device="cpu",
        **settings,
    )
    _prepare(model.policy, env)
    model.learn(whole_number("steps", steps, 1))
    model.env = None  # its label says all that scoring needs
    return {"policy": model, "track": MODEL_FREE, "reward": "shaped", "tuned": False}


@torch.no_grad()
def _prepare(policy: Any, env: "_Shops") -> None:
    """Fit the networks' inputs, outputs and rewards to what random actions meet."""
    box: Any = env.action_space
    middle, half = (box.low + box.high) / 2, (box.high - box.low).clip(min=1e-3) / 2
    seen, paid = [env.reset()], []
    for _ in range(4 * env.horizon):
        noise = SPREAD * env.rng.standard_normal((env.num_envs, len(half)))
        observations, rewards, _, _ = env.step(middle + half * noise)
        seen.append(observations)
        paid.append(rewards)
    env.unit = float(np.std(paid)) or 1.0
    policy.features_extractor.fit(torch.as_tensor(np.vstack(seen)), env.horizon)
    policy.action_net.bias[:] = torch.as_tensor(middle)
    policy.log_std[:] = torch.as_tensor(np.log(SPREAD * half))
    for lstm in (part for part in policy.modules() if isinstance(part, nn.LSTM)):
        lstm.get_parameter("bias_hh_l0").view(4, -1)[1] = FORGET_BIAS


class _Standardised(BaseFeaturesExtractor):
    """Observations with a fixed mean and spread taken out. The one-hot period stays as it is."""

    def __init__(self, space: Any) -> None:
        super().__init__(space, space.shape[0])
        self.mean, self.spread = (nn.Parameter(torch.ones(space.shape), False) for _ in range(2))

    def fit(self, seen: Tensor, horizon: int) -> None:
        self.mean[:], self.spread[:] = seen.mean(0), seen.std(0).clip(min=1e-6)
        self.mean[-horizon:], self.spread[-horizon:] = 0, 1

    def forward(self, observations: Tensor) -> Tensor:
        return (observations - self.mean) / self.spread


class _Shops(DummyVecEnv):
    """`COPIES` episodes in each of `SHOPS` training shops, all drawn again when they end.

    The copies of a shop meet the same customers, and each is paid what it earns beyond their mean.
    That leaves the effect of its own actions, without the shop's size or the period's luck.
    """

    def __init__(self, family: Any, observe: str, seed: int) -> None:
        self.envs = [env := SubstFamilyEnv(family, observe=observe, reward="shaped")]
        if env.problem.infinite:
            raise InputError("These agents train on whole episodes. Give the shops a horizon.")
        VecEnv.__init__(self, SHOPS * COPIES, env.observation_space, env.action_space)
        env.reset()  # notes in the label that there are no wrappers
        self.rng = np.random.default_rng(whole_number("seed", seed, 0))
        self.horizon, self.unit = env.problem.horizon, 1.0

    def _get_target_envs(self, indices: Any) -> list[Any]:
        return self.envs * len(list(self._get_indices(indices)))

    def reset(self) -> Any:
        env: Any = self.envs[0]
        self.batches = [env._batch_of(env.family.draw(self.rng), COPIES) for _ in range(SHOPS)]
        for batch in self.batches:
            batch.restart(rows_of(batch.draw(self.rng, [0]), np.zeros(COPIES, np.int64)))
        return np.vstack([batch.observe() for batch in self.batches])

    def step_wait(self) -> Any:
        each = self.actions.astype(np.float64).reshape(SHOPS, COPIES, -1)
        seen, paid, _ = zip(
            *(b.step(own) for b, own in zip(self.batches, each, strict=True)), strict=True
        )
        ended = np.full(self.num_envs, self.batches[0].finished > 0)
        rewards = (paid - np.mean(paid, 1, keepdims=True)).astype(np.float32).ravel() / self.unit
        observations = self.reset() if ended[0] else np.vstack(seen)
        return observations, rewards, ended, [{}] * self.num_envs
