"""One way to drive a Gymnasium environment, a Gymnasium vector one or an SB3 `VecEnv`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple
from uuid import uuid4

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv
from numpy.typing import NDArray

from subst_env.arrays import namespace
from subst_env.envs import SubstFamilyEnv
from subst_env.envs.batch import Batch
from subst_env.envs.encoding import Encoding
from subst_env.envs.labels import MASKS
from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.solvers.scoring import recorder
from subst_env.solvers.scoring.wrappers import (
    effects_of,
    frozen,
    layers_around,
    layers_of,
    preserved,
)

_LOANS: dict[tuple[str, recorder.Address], tuple[ExitStack, list[str]]] = {}
"""In a worker process: how to give back an environment that is being scored, and the notices."""


class Core(NamedTuple):
    """One of our environments at the centre of the user's."""

    address: recorder.Address
    size: int
    encoding: Encoding
    is_family: bool = False
    """The default is for pickles from before there were families."""


class Harness:
    """A user's environment, seen as a batch of `count` copies.

    Raises:
        InputError: If it is no environment, is closed, or is not built on ours.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.layers = env, layers_of(env)
        self.base = base = self.layers[-1]
        self.is_single, self.is_gym_vector = isinstance(env, gym.Env), isinstance(env, VectorEnv)
        if not (self.is_single or self.is_gym_vector or hasattr(env, "env_method")):
            raise InputError(
                f"A {type(env).__name__} is not an environment. For env=, give a Gymnasium "
                "environment, a Gymnasium vector environment or a Stable-Baselines3 VecEnv."
            )
        self.count = 1 if self.is_single else env.num_envs
        prefix = "single_" if self.is_gym_vector else ""
        self.observation_space = getattr(env, f"{prefix}observation_space")
        self.action_space = getattr(env, f"{prefix}action_space")
        self.is_remote = isinstance(base, AsyncVectorEnv) or "remotes" in vars(base)
        self._stacks = [layers_of(each) for each in vars(base).get("envs", [])]
        self._local = [stack[-1] for stack in self._stacks] or [base]
        if self.is_remote and base.closed:
            raise InputError("The environment is closed. Pass an open one as env=.")
        if self.is_remote:
            is_ours = all(self._call("has_wrapper_attr", "_visit"))
        else:
            is_ours = all(isinstance(vars(each).get("_batch"), Batch) for each in self._local)
        self.cores: list[Core] = self.visit(_core) if is_ours else []
        if sum(core.size for core in self.cores) != self.count:
            raise InputError(
                f"The {type(base).__name__} is not built on subst-env's environment, so its "
                "decisions cannot be scored. Wrap gymnasium.make('subst_env:SubstEnv-v0', ...)."
            )
        self.encoding = self.cores[0].encoding
        self.is_family = all(core.is_family for core in self.cores)
        self._tensor: Any = None

    def check(self, problem: Problem, subject: str = "The environment") -> None:
        """Refuse copies that are of another problem, or that read their actions differently."""
        own = self.encoding
        for core in self.cores:
            theirs = core.encoding.problem
            if theirs.fingerprint != problem.fingerprint:
                raise InputError(
                    f"{subject} is of another problem ({theirs.name!r}) than the one solved "
                    f"({problem.name!r}). Only the start and the names may differ. Solve the "
                    "problem that it was made for, or pass an environment of this one as env=."
                )
            if core.encoding.actions != own.actions:
                raise InputError(f"{subject} mixes kinds of action. Give all copies the same.")
            if (core.encoding.observes, core.encoding.raw) != (own.observes, own.raw):
                raise InputError(f"{subject} mixes kinds of observation. Give all copies the same.")

    def visit(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a module-level function on each of our environments, in its own process."""
        if self.is_remote:
            return self._call("_visit", function, *arguments)
        return [function(each, *arguments) for each in self._local]

    @cached_property
    def inner_effects(self) -> dict[str, str]:
        """What the wrappers of each copy in a vector do, and any subclass of our environment."""
        if self.is_remote:
            return {name: each[name] for each in self.visit(_effects_around) for name in each}
        return effects_of([layer for stack in self._stacks or [[self.base]] for layer in stack])

    @cached_property
    def effects(self) -> dict[str, str]:
        """The effect of each wrapper that may change observations or actions, by its name."""
        return effects_of(self.layers[:-1]) | self.inner_effects

    @contextmanager
    def borrowed(self, notices: list[str]) -> Iterator[str]:
        """Freeze the statistics and start a recorder, whose key this yields. Then put all back."""
        key = uuid4().hex
        layers = self.layers + [layer for stack in self._stacks for layer in stack]
        with frozen(layers), preserved(layers, notices):
            if self.is_remote:
                self.visit(_lend, key, isinstance(self.base, AsyncVectorEnv))
            try:
                self.visit(recorder.attach, key)
                yield key
            except BaseException:
                with suppress(Exception):  # a worker may have died of the first error
                    self._give_back(key)
                raise
            notices.extend(self._give_back(key))

    def reset(self, seed: int | None) -> Any:
        """Start every copy, and return the observations."""
        if self.is_single:
            observations = mapped(_stacked, self.env.reset(seed=seed)[0])
        elif self.is_gym_vector:
            observations = self.env.reset(seed=seed)[0]
        else:
            if seed is not None:
                self.env.seed(seed)
            observations = self.env.reset()
        self._tensor = observations if hasattr(observations, "new_tensor") else None
        return observations

    def step(self, actions: Any) -> tuple[Any, NDArray[np.bool_]]:
        """Return the observations, and which copies say that their episode has ended."""
        actions = self._native(actions)
        if self.is_single:
            observation, _, terminated, truncated, _ = self.env.step(mapped(first_row, actions))
            return mapped(_stacked, observation), np.array([terminated or truncated], bool)
        if not self.is_gym_vector:
            observations, _, ended, _ = self.env.step(actions)
            return observations, np.asarray(ended, bool)
        observations, _, terminated, truncated, _ = self.env.step(actions)
        ended = np.asarray(terminated, bool) | np.asarray(truncated, bool)
        if ended.any() and not ended.all() and self._autoreset() is AutoresetMode.DISABLED:
            observations = self.env.reset(options={"reset_mask": ended.copy()})[0]
        return observations, ended

    def finish(self, actions: Any) -> None:
        """Take the step in which a vector environment restarts: not all forget it at a reset."""
        if self.is_gym_vector and self._autoreset() is AutoresetMode.NEXT_STEP:
            self.env.step(self._native(actions))

    def masks(self) -> Any:
        """Return the allowed actions of each copy, or None if the environment does not say."""
        name = "action_masks"
        if not (self.encoding.discrete or MASKS in self.effects.values()):
            return None  # ours would raise, which ends a worker process
        if not (self.is_single or self.is_gym_vector):
            return np.stack(self.env.env_method(name))
        for layer in self.layers:
            if hasattr(layer, name):
                masks = np.asarray(getattr(layer, name)())
                return masks[None] if self.is_single else masks
        return np.stack(self._call(name))

    def _native(self, actions: Any) -> Any:
        """An environment that gives tensors, as behind `NumpyToTorch`, takes them too."""
        if self._tensor is None:
            return actions
        return mapped(
            partial(namespace(self._tensor).as_tensor, device=self._tensor.device), actions
        )

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        call = getattr(self.base, "call" if isinstance(self.base, VectorEnv) else "env_method")
        return list(call(name, *arguments))

    def _autoreset(self) -> AutoresetMode:
        mode = getattr(self.base, "autoreset_mode", None)
        return AutoresetMode(mode or self.env.metadata["autoreset_mode"])

    def _give_back(self, key: str) -> list[str]:
        if not self.is_remote:
            return []
        if isinstance(self.base, AsyncVectorEnv):
            self.base.reset()  # so that no worker means to restart at its next step
        return [notice for notices in self.visit(_return, key) for notice in notices]


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to each array of a value from a space, which may be a Dict or a Tuple."""
    if isinstance(value, dict):
        return {key: mapped(function, part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(mapped(function, part) for part in value)
    return function(value)


def first_row(array: Any) -> Any:
    """Return the part of a batch that belongs to its first copy."""
    return array[0]


def _stacked(value: Any) -> Any:
    return value[None] if hasattr(value, "ndim") else np.asarray(value)[None]


def _core(env: Any) -> Core:
    is_family = isinstance(env, SubstFamilyEnv)
    return Core(recorder.address_of(env), env._batch.count, env._batch.encoding, is_family)


def _effects_around(env: Any) -> dict[str, str]:
    return effects_of(layers_around(env))


def _lend(env: Any, key: str, is_async: bool) -> None:
    layers, undo, notices = layers_around(env), ExitStack(), list[str]()
    undo.enter_context(frozen(layers))
    if is_async and env._batch.finished:
        undo.callback(layers[0].reset)  # the worker will have forgotten that a restart is due
    undo.enter_context(preserved(layers, notices))
    _LOANS[key, recorder.address_of(env)] = undo, notices


def _return(env: Any, key: str) -> list[str]:
    undo, notices = _LOANS.pop((key, recorder.address_of(env)))
    undo.close()
    return notices
