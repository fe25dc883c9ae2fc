"""Stable-Baselines3 policies whose networks all products share."""

from typing import Any

import torch
from gymnasium.spaces import Box, Space
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from subst_env.agents.learners.networks import ACTIVATIONS, SharedNetwork, gates_of
from subst_env.envs.encoding import encoding_of
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem


class SharedPolicy(ActorCriticPolicy):
    """A policy for PPO or A2C in which every product uses the same small actor and critic.

    Use it as `PPO(SharedPolicy, env, policy_kwargs={"problem": "category-50"})`. The value of a
    state is the sum of one value for each product. Other keywords are `ActorCriticPolicy`'s.

    Args:
        observation_space: The environment's, which Stable-Baselines3 passes.
        action_space: Likewise. It must be the box.
        lr_schedule: Likewise.
        problem: The environment's problem: a scenario name, path, dict or `Problem`.
        width: The size of a hidden layer.
        depth: How many hidden layers there are.
        activation: "tanh", "relu" or "silu".
        log_std_init: The log of the exploration noise at the start.
    """

    def __init__(
        self,
        observation_space: Space[Any],
        action_space: Space[Any],
        lr_schedule: Any,
        problem: ProblemLike | None = None,
        width: int = 32,
        depth: int = 2,
        activation: str = "tanh",
        log_std_init: float = -1.3,
        **keywords: Any,
    ) -> None:
        self.problem = _checked_problem(problem, observation_space, action_space)
        self.shape = (
            whole_number("width", width, 1, 2048),
            whole_number("depth", depth, 1, 8),
            one_of("activation", activation, ACTIVATIONS),
        )
        for name in ("net_arch", "activation_fn", "use_sde", "ortho_init"):
            if keywords.pop(name, None):
                raise InputError(f"SharedPolicy takes no {name}. Give width, depth or activation.")
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **keywords
        )

    def _build(self, lr_schedule: Any) -> None:
        products, (size,) = self.problem.n_products, self.action_space.shape or (0,)
        actor = SharedNetwork(self.problem, *self.shape, size // products, squash=False)
        critic = SharedNetwork(self.problem, *self.shape, 1, squash=False)
        self.mlp_extractor: Any = _Pair(actor, critic)
        self.action_net: Any = nn.Identity()
        self.value_net: Any = _Sum()
        self.log_std = nn.Parameter(torch.full((size,), float(self.log_std_init)))
        optimizer: Any = self.optimizer_class
        self.optimizer = optimizer(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        kept = super()._get_constructor_parameters()
        for name in ("net_arch", "activation_fn", "ortho_init"):
            del kept[name]
        shape = dict(zip(("width", "depth", "activation"), self.shape, strict=True))
        return kept | shape | {"problem": self.problem.to_dict()}


class _Pair(nn.Module):
    def __init__(self, actor: SharedNetwork, critic: SharedNetwork) -> None:
        super().__init__()
        self.actor, self.critic = actor, critic

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return self.actor(observation), self.critic(observation)

    def forward_actor(self, observation: Tensor) -> Tensor:
        return self.actor(observation)

    def forward_critic(self, observation: Tensor) -> Tensor:
        return self.critic(observation)


class _Sum(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)


def _checked_problem(given: ProblemLike | None, seen: Space[Any], played: Space[Any]) -> Problem:
    if given is None:
        raise InputError(
            "SharedPolicy needs the environment's problem. Pass policy_kwargs={'problem': ...}."
        )
    problem = load_problem(given)
    encoding = encoding_of(problem)
    sizes = (encoding.action_size,), (encoding.action_size + gates_of(problem),)
    fits = seen.shape == (encoding.observation_size,) and played.shape in sizes
    if not (fits and isinstance(played, Box)):
        raise InputError(
            f"The environment's spaces are not those of {problem.name!r}. Give SharedPolicy the "
            'problem that the environment plays, and use actions="shares" or "prices".'
        )
    return problem
