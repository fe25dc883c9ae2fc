"""Calling other people's agents in the way that each was written to be called."""

import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from subst_env.errors import InputError
from subst_env.solvers.policies.baselines import base_stock, myopic
from subst_env.solvers.policies.policy import Policy, random_policy
from subst_env.solvers.scoring.harness import Harness, first_row, mapped

_SB3_KEYWORDS = {"state", "episode_start", "deterministic"}


class Form(NamedTuple):
    """How observations are handed to an agent."""

    batch: bool
    tensor: bool


class Actor:
    """A model with `predict`, a torch module or a function, and its memory of the episode."""

    def __init__(self, agent: Any, batched: bool, deterministic: bool) -> None:
        if inspect.ismethod(agent) and agent.__name__ == "predict":
            agent = agent.__self__
        _check_callable(agent)
        self.agent, self.batched, self.deterministic = agent, batched, deterministic
        self.is_model = hasattr(agent, "predict")
        self.takes_batches = self.is_model or batched
        self.normalisers: list[Callable[[Any], Any]] = []
        self.notices: list[str] = []
        self._is_module = isinstance(agent, getattr(sys.modules.get("torch.nn"), "Module", ()))
        self._function = agent.predict if self.is_model else agent
        is_forward = self._is_module and not self.is_model
        self._keywords = _keywords(agent.forward if is_forward else self._function, self.is_model)
        if not deterministic and "deterministic" not in self._keywords:
            if hasattr(agent, "sample_action"):  # d3rlpy's stochastic policy
                self._function, self._keywords = agent.sample_action, set()
            else:
                self.notices.append(
                    "The agent takes no `deterministic` argument, so it was scored as it plays."
                )
        if not deterministic and hasattr(agent, "exploration_rate"):
            self.takes_batches = False  # DQN tosses one coin for a whole batch
        self._form: Form | None = None
        self.begin()

    def begin(self) -> None:
        """Forget the last episodes."""
        self._state, self._is_fresh = None, True

    @contextmanager
    def playing(self, seed: int) -> Iterator[None]:
        """Put a torch module in evaluation mode and seed the agent's noise, for a while."""
        with ExitStack() as undo:
            if self._is_module:
                for module in self.agent.modules():
                    undo.callback(setattr, module, "training", module.training)
                self.agent.eval()
            if not self.deterministic:
                undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
                np.random.seed(seed)  # noqa: NPY002
                if torch := sys.modules.get("torch"):
                    undo.enter_context(torch.random.fork_rng())
                    torch.manual_seed(seed)
                if isinstance(space := getattr(self.agent, "action_space", None), spaces.Space):
                    undo.callback(setattr, space, "_np_random", space._np_random)
                    space._np_random = np.random.default_rng(seed)
            yield

    def act(self, observations: Any, env: Harness) -> Any:
        """Return an action for each copy. One that takes no batches plays the first copy alone.

        Where the protocol leaves open how to pass an observation, the first call tries each form.
        """
        for normalise in self.normalisers:
            observations = normalise(observations)
        count, errors = env.count if self.takes_batches else 1, []
        for form in [self._form] if self._form else self._forms(count):
            try:
                actions = self._call(form, observations, count, env)
            except Exception as error:
                errors.append(error)
                continue
            self._form, self._is_fresh = form, False
            if count == env.count:
                return actions
            return mapped(lambda action: action.repeat(env.count, 0), actions)
        if self._form is None and not isinstance(errors[0], InputError):
            if self.is_model and count > 1:
                errors[0].add_note("It was given a batch. For one at a time, pass a single env=.")
            elif not self.takes_batches:
                errors[0].add_note("It was given one observation. For a batch, pass batched=True.")
        raise errors[0]

    def _forms(self, count: int) -> list[Form]:
        if self.batched or count > 1:
            sizes = [True]
        else:
            sizes = [False, True] if self.is_model or self._is_module else [False]
        kinds = [not self.is_model, self.is_model] if self._is_module else [False]
        return [Form(batch, tensor) for batch in sizes for tensor in kinds]

    def _call(self, form: Form, observations: Any, count: int, env: Harness) -> Any:
        def cut(batch: Any) -> Any:
            return batch[:count] if form.batch else first_row(batch)

        seen, keywords = mapped(cut, observations), {}
        if form.tensor:
            seen = mapped(partial(_tensor, self.agent), seen)
        if self._keywords:
            offered = {
                "state": self._state,
                "episode_start": np.full(count, self._is_fresh),
                "deterministic": self.deterministic,
                "actions": env.encoding.actions if isinstance(self.agent, Policy) else None,
            }
            keywords = {name: offered[name] for name in self._keywords & offered.keys()}
            if keywords.get("actions", "") is None:
                del keywords["actions"]
            if "action_masks" in self._keywords and not isinstance(env.action_space, spaces.Box):
                masks = env.masks()
                keywords["action_masks"] = None if masks is None else cut(masks)
        result, state = self._function(seen, **keywords), None
        if _is_pair(result, env.action_space, "state" in keywords):
            result, state = result
        actions = _checked(result, env.action_space, count)
        self._state = state
        return actions


def _check_callable(agent: Any) -> None:
    if isinstance(agent, type):
        raise InputError(f"{agent.__name__} is a class. Pass an instance of it.")
    if not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"A {type(agent).__name__} is not a policy. Pass one of subst-env's, a model with "
            "predict(observation), or a function of the observation."
        )
    if any(agent is maker for maker in (myopic, base_stock, random_policy)):
        raise InputError(f"{agent.__name__} makes a policy. Call it: {agent.__name__}(problem).")


def _keywords(function: Any, is_predict: bool) -> set[str]:
    """Return the names that a callable takes after the observation, and that we may fill."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return set()
    names = {each.name for each in parameters[1:] if each.kind is not each.POSITIONAL_ONLY}
    if is_predict:
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
        return names | _SB3_KEYWORDS if takes_any else names
    # A function's own `state=...` is more often a bound variable than Stable-Baselines3's protocol.
    return names if "episode_start" in names else names - {"state"}


def _tensor(module: Any, array: Any) -> Any:
    tensor = sys.modules["torch"].as_tensor(array)
    weight = next(module.parameters(), None)
    if weight is None:
        return tensor
    return tensor.to(weight if tensor.is_floating_point() else weight.device)


def _is_pair(result: Any, space: spaces.Space[Any], has_state: bool) -> bool:
    """Tell Stable-Baselines3's (action, state) from an action of two entries."""
    if not (isinstance(result, tuple) and len(result) == 2):
        return False
    if isinstance(space, spaces.Tuple):
        return has_state or isinstance(result[0], tuple)
    is_array = isinstance(result[0], list | tuple | dict) or getattr(result[0], "ndim", 0) > 0
    return is_array or result[1] is None or space.shape != (2,)


def _numbers(value: Any) -> Any:
    if hasattr(value, "detach"):
        return value.detach().cpu().numpy()
    return [_numbers(part) for part in value] if isinstance(value, list | tuple) else value


def _checked(result: Any, space: spaces.Space[Any], count: int) -> Any:
    """Return a new batch of `count` actions. A bad one would kill a vector's worker process."""
    if isinstance(space, spaces.Dict):
        return {key: _checked(result[key], part, count) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_checked(*pair, count) for pair in zip(result, space, strict=True))
    if space.shape is None:
        return [deepcopy(result)] if count == 1 else deepcopy(result)
    try:
        array = np.array(_numbers(result))
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"The agent returned a {type(result).__name__}, which is not an array of numbers. "
            f"Return an action in {space}. To return decisions, subclass Policy."
        )
    shape = (count, *space.shape)
    if array.shape != shape:
        if array.size != math.prod(shape) or (count > 1 and array.shape[:1] != (count,)):
            raise InputError(_wrong_shape(array.shape, space, count))
        array = array.reshape(shape)
    if np.isnan(array).any():
        raise InputError(f"The agent's action contains NaN. Return an action in {space}.")
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
        if (
            (array != np.rint(array)) | (array < space.start) | (array >= space.start + sizes)
        ).any():
            raise InputError(
                f"The agent's action is not in {space}. Return whole numbers in that range, or "
                "pass the environment that it was trained in as env=."
            )
        return array.astype(space.dtype)
    return array


def _wrong_shape(shape: tuple[int, ...], space: Any, count: int) -> str:
    if count > 1 and np.prod(shape) == np.prod(space.shape):
        return (
            f"The agent returned one action for a batch of {count} observations. Return a row for "
            "each. If it takes one observation at a time, leave out batched=True, or for a model "
            "pass a single environment as env=."
        )
    wanted = space.shape if count == 1 else (count, *space.shape)
    return (
        f"The agent's action has shape {shape}, and the environment takes {wanted}. If the agent "
        "was trained behind wrappers, pass that environment as env=."
        + " If it takes a batch, pass batched=True."
        * (count == 1)
    )
