"""Turning other people's agents into policies."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.envs.encoding import decode_action, encode_observation, encoding_of
from subst_env.errors import InputError
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.solvers.policies.baselines import base_stock, myopic
from subst_env.solvers.policies.policy import Policy, random_policy


class ObservationPolicy(Policy):
    """A policy from a function that maps a batch of observations to actions."""

    def __init__(self, problem: Problem, act: Callable[[Any], Any], actions: str) -> None:
        self.problem, self._act, self._actions = problem, act, actions

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        action = self._act(encode_observation(self.problem, inventory, period))
        return decode_action(self.problem, action, inventory, period, self._actions)


def as_policy(
    agent: Any, problem: Problem, actions: str = "shares", batched: bool = False
) -> Policy:
    """Return a policy for one of ours, a model with SB3's `predict`, or a plain function."""
    size = encoding_of(problem, actions).observation_size
    if isinstance(agent, Policy):
        if agent.problem.fingerprint != problem.fingerprint:
            raise InputError(
                f"The policy was made for another problem ({agent.problem.name!r}) than the one "
                f"solved ({problem.name!r}). Only the start may differ. Use solve(policy.problem)."
            )
        return agent
    if hasattr(agent, "predict"):
        shape = getattr(getattr(agent, "observation_space", None), "shape", None)
        if shape is not None and tuple(shape) != (size,):
            raise InputError(
                f"The model takes observations of shape {tuple(shape)}, and {problem.name!r} gives "
                f"({size},). Evaluate it on the problem that it was trained on."
            )
        return ObservationPolicy(problem, lambda rows: _predict(agent, rows), actions)
    if not callable(agent):
        raise InputError(
            f"A {type(agent).__name__} is not a policy. Pass one of subst-env's, a model with "
            "predict(observation), or a function of the observation."
        )
    if agent in (myopic, base_stock, random_policy):
        raise InputError(f"{agent.__name__} makes a policy. Call it: {agent.__name__}(problem).")
    if batched:
        return ObservationPolicy(problem, lambda rows: _action(agent(rows)), actions)
    return ObservationPolicy(problem, lambda rows: [_action(agent(row)) for row in rows], actions)


def _predict(model: Any, observations: Any) -> Any:
    """Call a model on the observations, through its normaliser if it still holds one."""
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    if normaliser is not None:
        observations = normaliser.normalize_obs(observations)
    return _action(model.predict(observations, deterministic=True))


def _action(result: Any) -> Any:
    """Take the action out of SB3's (action, state) pair, and out of a tensor."""
    if isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0:
        result = result[0]
    return result.detach().cpu().numpy().copy() if hasattr(result, "detach") else copy(result)
