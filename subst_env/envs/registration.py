"""Gymnasium ids: `SubstEnv-v0`, one for each scenario, and the user's own."""

from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, parse_env_id

from subst_env.envs.batch import checked_settings
from subst_env.envs.encoding.raw import raw_of
from subst_env.errors import InputError
from subst_env.io.loading import ProblemLike, load_problem, scenario_names

_ENTRY_POINT = "subst_env.envs:SubstEnv"
_VECTOR_ENTRY_POINT = "subst_env.envs:SubstVectorEnv"
_FAMILY_ENTRY_POINT, FAMILY_ID = "subst_env.envs:SubstFamilyEnv", "SubstEnvFamily-v0"


def register(
    id: str,
    problem: ProblemLike,
    *,
    actions: str | None = None,
    reward: str = "cash",
    discounted: bool | None = None,
    observe: str | None = None,
    units: str = "scaled",
    limits: Mapping[str, Any] | None = None,
) -> EnvSpec:
    """Give a problem a Gymnasium id, such as "MyShop-v0", and return its spec.

    The problem is checked now and stored whole, so the id outlives the file. A new process knows
    the id only if it runs this call too: put it at the top level of a module, or pass the spec,
    which `gymnasium.make` takes in place of an id.

    Args:
        id: A name and a version.
        problem: A scenario's name, a path, a dict or a `Problem`.
        actions: As in `SubstEnv`.
        reward: As in `SubstEnv`.
        discounted: As in `SubstEnv`.
        observe: As in `SubstEnv`.
        units: As in `SubstEnv`.
        limits: As in `SubstEnv`.
    """
    try:
        well_formed = ":" not in id and parse_env_id(id)[2] is not None
    except (gym.error.Error, TypeError):
        well_formed = False
    if not well_formed:
        raise InputError(f"id = {id!r} is not allowed. Use a name and a version, like 'MyShop-v0'.")
    if id in builtin_ids() or id == FAMILY_ID:
        raise InputError(f"id = {id!r} is built in. Choose another, like 'MyShop-v0'.")
    problem = load_problem(problem)
    raw = raw_of([problem], units, limits)
    settings = checked_settings(problem, actions, reward, discounted, observe, raw=raw)
    return _add(id, problem=problem.to_dict(), **settings)


class JsonSpec:
    """An environment's `spec`, which says how to make it again and can be written as JSON."""

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        return None if env is None else vars(env).get("_spec", vars(env).get("spec"))

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        if spec is not None:
            plain = {
                key: value.value if isinstance(value, Enum) else value.item()
                for key, value in spec.kwargs.items()
                if isinstance(value, Enum | np.generic)
            }
            if not isinstance(spec.kwargs.get("problem", ""), str):
                plain["problem"] = env.problem.to_dict()
            if spec.kwargs.get("limits"):
                plain["limits"] = env.limits
            spec = replace(spec, kwargs=spec.kwargs | plain)
        env._spec = spec


def builtin_ids() -> dict[str, str]:
    """Return the scenario of each built-in id."""
    ids = {f"SubstEnv{name.title().replace('-', '')}-v0": name for name in scenario_names()}
    return {"SubstEnv-v0": "overstock"} | ids


def register_builtins() -> None:
    """Register the built-in ids. No problem is read until an environment is made."""
    for id, name in builtin_ids().items():
        _add(id, problem=name)
    if FAMILY_ID not in gym.registry:
        gym.register(FAMILY_ID, _FAMILY_ENTRY_POINT, order_enforce=False, disable_env_checker=True)


def _add(id: str, **kwargs: Any) -> EnvSpec:
    known = gym.registry.get(id)
    if known is None or (known.entry_point, known.kwargs) != (_ENTRY_POINT, kwargs):
        gym.register(
            id,
            _ENTRY_POINT,
            vector_entry_point=_VECTOR_ENTRY_POINT,
            order_enforce=False,  # the environment refuses a step before reset by itself
            disable_env_checker=True,  # it breaks for good if a first reset or step is refused
            kwargs=kwargs,
        )
    return gym.spec(id)
