"""Calling other people's agents. One protocol is known, and what could mean two things is refused.

An agent is a function of the observation, a torch module, or an object with `predict`. Of the
keywords `state`, `episode_start`, `deterministic` and `action_masks` it gets those that it names.
It returns an action, or (action, state) if it takes `state`.
"""

import inspect
import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from subst_env.envs.encoding.raw import Raw
from subst_env.errors import InputError
from subst_env.solvers.policies.baselines import MAKERS
from subst_env.solvers.policies.policy import Policy, random_policy
from subst_env.solvers.scoring.harness import Harness, first_row, mapped

_SB3_KEYWORDS = {"state", "episode_start", "deterministic"}
_KEYWORDS = {*_SB3_KEYWORDS, "action_masks"}
_KEPT, _KEPT_COPIES = 200, 16
"""Whole episodes are kept to ask about again, until they hold so many observations: enough to
catch one random action in fifty. Of a batch, only the first copies are kept."""
_ROUNDING, _TIES = 1e-2, 0.25
"""A network's answer moves a little with the size of its batch, and that may flip some ties."""


class Form(NamedTuple):
    """How observations are handed to an agent."""

    batch: bool
    tensor: bool


class AmbiguousError(InputError):
    """The agent answered, and its answer could mean two things."""


class Actor:
    """An agent, its memory of the episode, and what has been found out about it."""

    def __init__(
        self, agent: Any, batched: bool, deterministic: bool, reset: Callable[[], Any] | None = None
    ) -> None:
        if inspect.ismethod(agent) and agent.__name__ == "predict":
            agent = agent.__self__
        _check_callable(agent)
        if reset is not None and not callable(reset):
            raise InputError(f"reset = {reset!r}: give a function, as in reset=agent.reset.")
        self.agent, self.batched, self.deterministic = agent, batched, deterministic
        self.is_model, self._reset = hasattr(agent, "predict"), reset
        self.takes_batches = self.is_model or batched
        self.normalisers: list[Callable[[Any], Any]] = []
        self.notices: list[str] = []
        self.reading: dict[str, str] = {}
        """How its actions, memory, sampling and wrappers were taken, in words."""
        self.observe: str | None = None
        """What it is shown of a market."""
        self.raw: Raw | None = None
        """Its units, unless they are the scaled ones."""
        self.discrete_below: Any = None
        """If its kind of action is only assumed: the bounds within which it could be discrete."""
        self._is_module = _is_module(agent)
        self._function = agent.predict if self.is_model else agent
        is_forward = self._is_module and not self.is_model
        signed = agent.forward if is_forward else self._function
        self.keywords, self._spare = _arguments(signed, self.is_model)
        if isinstance(agent, Policy):
            self.keywords |= {"actions", "observe"} & {*inspect.signature(agent.predict).parameters}
        if not deterministic and "deterministic" not in self.keywords:
            if hasattr(agent, "sample_action"):  # d3rlpy's stochastic policy
                self._function, self.keywords = agent.sample_action, set()
            else:
                self.notices.append(
                    "The agent takes no `deterministic` argument, so it was scored as it plays"
                    + (" in evaluation mode, with no dropout." if self._is_module else ".")
                )
        if not deterministic and hasattr(agent, "exploration_rate"):
            self.takes_batches = False  # DQN tosses one coin for a whole batch
        self._explorers = [] if deterministic else _explorers(agent)
        self._form: Form | None = None
        self._state, self._steps, self._remembers = None, 0, False
        self._kept: list[list[Any]] = []
        self._room, self._keeping = _KEPT, False

    def begin(self) -> None:
        """Forget the last episodes."""
        self._state, self._steps, self._keeping = None, 0, self._room > 0
        if self._keeping:
            self._kept.append([])
        if self._reset is not None:
            self._reset()

    @contextmanager
    def playing(self, seed: int) -> Iterator[None]:
        """Put a torch module in evaluation mode and seed the agent's noise, for a while."""
        with ExitStack() as undo:
            if self._is_module:
                for module in self.agent.modules():
                    undo.callback(setattr, module, "training", module.training)
                self.agent.eval()
            for noise in (vars(explorer.action_dist) for explorer in self._explorers):
                undo.callback(noise.update, dict(noise))
            for library, get, put in (
                (np.random, np.random.get_state, np.random.set_state),
                (random, random.getstate, random.setstate),
            ):
                undo.callback(put, get())  # type: ignore[arg-type, operator]
                library.seed(seed)
            if torch := sys.modules.get("torch"):
                undo.enter_context(torch.random.fork_rng())
                torch.manual_seed(seed)
            if isinstance(space := getattr(self.agent, "action_space", None), spaces.Space):
                undo.callback(setattr, space, "_np_random", space._np_random)
                space._np_random = np.random.default_rng(seed)
            yield

    def act(self, observations: Any, env: Harness) -> Any:
        """Return an action for each copy. One that takes no batches plays the first copy alone."""
        for normalise in self.normalisers:
            observations = normalise(observations)
        count = env.count if self.takes_batches else 1
        is_masked = "action_masks" in self.keywords and not isinstance(env.action_space, spaces.Box)
        question = observations, env.masks() if is_masked else None
        kept = _first_copies(question, count) if self._keeping else None
        actions = self._answer(*question, count, env)
        if self._keeping:
            self._kept[-1].append((kept, _first_copies(actions, count)))
            self._room -= min(count, _KEPT_COPIES)
        if count == env.count:
            return actions
        return mapped(lambda action: action.repeat(env.count, 0), actions)

    def examine(self, env: Harness, seed: int) -> None:
        """Ask about the first episodes again, and note what that shows of memory and chance."""
        kept, self._room = list(self._kept), 0
        count = env.count if self.takes_batches else 1

        def ask(other: int, count: int = count) -> list[Any]:
            answers = []
            with self.playing(seed ^ other):
                for episode in kept:
                    self.begin()
                    for question, _ in episode:
                        seen, masks = mapped(partial(_repeated, count), question)
                        answers.append(_first_copies(self._answer(seen, masks, count, env), count))
            return answers

        memory = ["its state is handed back"] * self._remembers
        memory += ["reset() starts each episode"] * (self._reset is not None)
        self.reading["memory"] = " and ".join(memory) or "none is handed back"
        try:
            is_steady = _alike(first := ask(1), [own for episode in kept for _, own in episode])
            is_seeded = not is_steady and _alike(ask(2), last := ask(2))
            is_seeded = is_seeded and not _alike(last, ask(1))
        except Exception:  # as when it looks into the environment, whose episode has ended
            self.reading["sampling"] = "not known, as it could not be asked twice"
            return
        apart = 0.0
        with suppress(Exception):  # as when it takes batches of one size only
            if count > 1 and not is_seeded and _alike(first, ask(2)):
                pairs = zip(first, ask(1, 1), strict=True)
                unlike = [not _alike(_first_copies(a, 1), b, _ROUNDING) for a, b in pairs]
                apart = sum(unlike) / len(unlike)
        if apart > _TIES:
            raise AmbiguousError(
                "The agent's answer depends on the other observations in its batch. If it takes "
                "one at a time, leave out batched=True, or for a model pass a single environment "
                "as env=. If it has batch normalisation, call .eval() on the network."
            )
        if is_steady:
            self.reading["sampling"] = "none, when asked twice"
        elif is_seeded:
            self.reading["sampling"] = "it samples, with noise that the seed fixes"
            if self.deterministic:
                self.notices.append(
                    "Asked twice, the agent answered differently: it samples although "
                    "deterministic=True, and was scored with its noise. To score its mean action, "
                    "pass a function that returns that."
                )
        else:
            self._note_unsteady()

    def _note_unsteady(self) -> None:
        if self._reset is None and callable(getattr(self.agent, "reset", None)):
            raise AmbiguousError(
                "Asked twice about the same episodes, the agent answered differently, and it has "
                "a reset method that was not called. If that starts an episode, pass "
                "reset=agent.reset (--reset), and if not, reset=lambda: None."
            )
        self.reading["sampling"] = "asked twice, it answered differently, whatever the seed"
        self.notices.append(
            "Asked twice about the same episodes, the agent answered differently, so the seed does "
            "not repeat this score. It samples from a generator of its own, reads more than its "
            "observation, or remembers earlier episodes. To clear a memory, pass reset=."
        )

    def _answer(self, observations: Any, masks: Any, count: int, env: Harness) -> Any:
        """Where the protocol leaves open how to pass an observation, the first call tries each."""
        for explorer in self._explorers:
            every = getattr(self.agent, "sde_sample_freq", -1)
            if self._steps == 0 or (every > 0 and self._steps % every == 0):
                explorer.reset_noise(count)
        errors = []
        for form in [self._form] if self._form else self._forms(count):
            try:
                actions = self._call(form, observations, masks, count, env)
            except AmbiguousError:
                raise
            except Exception as error:
                errors.append(error)
                continue
            self._form, self._steps = form, self._steps + 1
            return actions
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

    def _call(self, form: Form, observations: Any, masks: Any, count: int, env: Harness) -> Any:
        def cut(batch: Any) -> Any:
            return batch[:count] if form.batch else first_row(batch)

        seen, keywords, space = mapped(cut, observations), {}, env.action_space
        if form.tensor:
            seen = mapped(partial(_tensor, self.agent), seen)
        if self.keywords:
            offered = {
                "state": self._state,
                "episode_start": np.full(count, self._steps == 0),
                "deterministic": self.deterministic,
                "actions": env.encoding.actions,
                "observe": env.encoding.observes,
            }
            if not isinstance(space, spaces.Box):
                offered["action_masks"] = None if masks is None else cut(masks)
            keywords = {name: offered[name] for name in self.keywords & offered.keys()}
        result, state = self._function(seen, **keywords), None
        if _is_pair(result, space, "state" in keywords):
            result, second = result
            if "state" in keywords:
                state, self._remembers = second, self._remembers or second is not None
            elif second is not None and (self._spare or not _is_aside(second, space, count)):
                raise AmbiguousError(self._tuple_advice(form))
        try:
            actions = _checked(result, space, count)
        except InputError:
            is_several = isinstance(result, tuple) and not isinstance(space, spaces.Tuple)
            if is_several and len(result) > 1 and len(getattr(result[0], "shape", ())) > 0:
                raise AmbiguousError(self._tuple_advice(form)) from None
            raise
        if self.discrete_below is not None and _are_counts(actions, self.discrete_below):
            raise AmbiguousError(
                f"The agent returned whole numbers, {actions[0].tolist()[:8]}. If they are units "
                'and rungs, pass actions="discrete" (--actions), and if not, '
                f'actions="{env.encoding.actions}".'
                + ' For units and money, pass units="raw".'
                * (self.raw is None)
            )
        self._state = state
        return actions

    def _tuple_advice(self, form: Form) -> str:
        seen = "o[None]" if form.batch and not self.batched else "o"
        seen = f"torch.as_tensor({seen})" if form.tensor else seen
        call = "agent" + ".eval()" * self._is_module + ".predict" * self.is_model
        memory = "state=state" if any(name.startswith("**") for name in self._spare) else "state"
        return (
            "The agent returns several things, and it is not plain which is the action. If the "
            f"first is, pass `lambda o: {call}({seen})[0]`, and if the last, "
            f"`lambda o: {call}({seen})[-1]`. If it returns an action and its memory, pass "
            f"`lambda o, state=None: {call}({seen}, {memory})`, or a recurrent model itself."
        )


def _is_module(thing: Any) -> bool:
    return isinstance(thing, getattr(sys.modules.get("torch.nn"), "Module", ()))


def _explorers(agent: Any) -> list[Any]:
    """Return the networks whose noise is drawn ahead by `reset_noise` (gSDE), not at each call."""
    network = agent if _is_module(agent) else getattr(agent, "policy", None)
    parts = network.modules() if _is_module(network) else ()  # type: ignore[union-attr]
    return [m for m in parts if getattr(m, "use_sde", False) and hasattr(m, "action_dist")]


def _first_copies(value: Any, count: int) -> Any:
    rows = min(count, _KEPT_COPIES)
    return mapped(lambda batch: None if batch is None else deepcopy(batch[:rows]), value)


def _repeated(count: int, batch: Any) -> Any:
    return None if batch is None else batch[np.arange(count) % len(batch)]


def _alike(first: Any, second: Any, within: float = 1e-5) -> bool:
    """Compare actions, or lists of them, to the precision of a network."""
    if isinstance(first, dict):
        return all(_alike(first[key], second[key], within) for key in first)
    if isinstance(first, list | tuple):
        return all(map(partial(_alike, within=within), first, second))
    return bool(np.allclose(first, second, within, within))


def _check_callable(agent: Any) -> None:
    if isinstance(agent, type):
        raise InputError(f"{agent.__name__} is a class. Pass an instance of it.")
    if not (hasattr(agent, "predict") or callable(agent)):
        raise InputError(
            f"A {type(agent).__name__} is not a policy. Pass one of subst-env's, a model with "
            "predict(observation), or a function of the observation."
        )
    if any(agent is maker for maker in (*MAKERS.values(), random_policy)):
        raise InputError(f"{agent.__name__} makes a policy. Call it: {agent.__name__}(problem).")


def _arguments(function: Any, is_predict: bool) -> tuple[set[str], set[str]]:
    """Return the protocol's keywords that a callable takes, and its other unbound arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return set(), set()
    bound = getattr(function, "keywords", {}) if isinstance(function, partial) else {}
    ours, spare = set(), set()
    for each in parameters:
        is_open = each.default is None or each.default is each.empty
        # A function's own `state=something` is a bound variable, and no memory.
        is_taken = each.name in bound or (each.name == "state" and not (is_open or is_predict))
        if each.kind is each.VAR_KEYWORD and is_predict:
            ours |= _SB3_KEYWORDS
        elif each.name in _KEYWORDS and each.kind is not each.POSITIONAL_ONLY and not is_taken:
            ours.add(each.name)
        elif each.name not in bound and is_open:
            spare.add("**" * (each.kind is each.VAR_KEYWORD) + each.name)
    return ours, spare


def _tensor(module: Any, array: Any) -> Any:
    tensor = sys.modules["torch"].as_tensor(array)
    weight = next(module.parameters(), None)
    if weight is None:
        return tensor
    return tensor.to(weight if tensor.is_floating_point() else weight.device)


def _is_pair(result: Any, space: spaces.Space[Any], has_state: bool) -> bool:
    """Tell an action with something beside it from an action of two entries."""
    if not (isinstance(result, tuple) and len(result) == 2):
        return False
    if isinstance(space, spaces.Tuple):
        return has_state or isinstance(result[0], tuple)
    is_array = isinstance(result[0], list | tuple | dict) or getattr(result[0], "ndim", 0) > 0
    return is_array or result[1] is None or space.shape != (2,)


def _is_aside(value: Any, space: spaces.Space[Any], count: int) -> bool:
    """Tell whether a result is surely no action: a dict, or one number such as a critic's value."""
    if not space.shape or math.prod(space.shape) == 1:
        return isinstance(value, dict) and not isinstance(space, spaces.Dict)
    size = math.prod(getattr(value, "shape", (0,)))
    return isinstance(value, dict | int | float) or size in (1, count)


def _are_counts(actions: Any, below: Any) -> bool:
    """Tell whether a batch looks like discrete actions. Floats of 0 and 1 are usual in a box."""
    is_telling = actions.dtype.kind != "f" or actions.max() > 1
    fits = (actions >= 0) & (actions < below) & (actions == np.rint(actions))
    return bool(is_telling and fits.all())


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
            + ' Of a dict, pass the entry, as in `lambda o: agent(o)["action"]`.'
            * isinstance(result, dict)
            + " For a function of chat messages, pass text=True (--text)." * isinstance(result, str)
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
        + ' If it returns one index, pass actions="indexed".' * (math.prod(shape) == count)
        + " If it takes a batch, pass batched=True." * (count == 1)
    )
