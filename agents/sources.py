"""The policy that a command-line argument names, and the problem to score it on."""

import importlib
import json
import pickle
import re
import runpy
import sys
import traceback
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from subst_env import solvers
from subst_env.envs.encoding import ACTIONS, encoding_of
from subst_env.errors import InputError, did_you_mean, one_of
from subst_env.io.files import read_bytes
from subst_env.io.loading import load_problem
from subst_env.model.problem import Problem
from subst_env.solvers.scoring.adapters import ObservationPolicy, as_policy

BUILT_IN: dict[str, Callable[[Problem], solvers.Policy | None]] = {
    "optimal": lambda _: None,
    "myopic": solvers.myopic,
    "base-stock": solvers.base_stock,
    "random": solvers.random_policy,
}
MAX_BYTES = 256 << 20
"""The most that a model's description or its normaliser may take."""

_FUNCTION = re.compile(r"(?P<module>.+\.py|[\w.]+):(?P<name>[\w.]+)")


@dataclass(frozen=True)
class Source:
    """A policy with its problem. No policy stands for the solver's own."""

    problem: Problem
    policy: solvers.Policy | None
    name: str


def load_source(
    text: str,
    problem: str | None = None,
    actions: str = "shares",
    batched: bool = False,
    normaliser: Path | None = None,
) -> Source:
    """Load one of `BUILT_IN`, a saved agent, a Stable-Baselines3 zip, or `module:function`.

    The last two run their author's code. All but a saved agent need `problem`.
    """
    one_of("actions", actions, ACTIONS)
    function = None if _exists(text) else _FUNCTION.fullmatch(text)
    if text not in BUILT_IN and not function and not _exists(text):
        raise InputError(
            f"There is no policy at {text!r}. Give a run's folder, an agent.npz, a "
            "Stable-Baselines3 .zip, module:function, or a built-in policy. "
            + did_you_mean(text, BUILT_IN)
        )
    is_model = not function and text.lower().endswith(".zip") and Path(text).is_file()
    if normaliser is not None and not is_model:
        raise InputError("--vec-normalize applies only to a Stable-Baselines3 .zip. Leave it out.")
    if text not in BUILT_IN and not function and not is_model:
        from subst_env.agents.agent import load_agent

        agent = load_agent(text, problem)
        return Source(agent.problem, agent, agent.name)
    if problem is None:
        raise InputError(f"{text} does not say which problem it is for. Give --problem.")
    loaded = load_problem(problem)
    if text in BUILT_IN:
        policy = BUILT_IN[text](loaded)
        return Source(loaded, policy, text if policy is None else policy.name)
    if function:
        with _blamed_on(text):
            policy = as_policy(_imported(**function.groupdict()), loaded, actions, batched)
    else:
        policy = _model_policy(Path(text), loaded, actions, normaliser)
    return Source(loaded, _Foreign(policy, text), text)


class _Foreign(solvers.Policy):
    """Someone else's code, whose failures become one-line errors."""

    def __init__(self, policy: solvers.Policy, name: str) -> None:
        self.problem, self.name, self._policy = policy.problem, name, policy

    def decide_batch(self, inventory: Any, period: int) -> Any:
        with _blamed_on(self.name):
            return self._policy.decide_batch(inventory, period)


@contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        is_elsewhere = frame.filename != __file__ and not frame.filename.startswith("<")
        place = f" ({frame.filename}, line {frame.lineno})" if is_elsewhere else ""
        raise InputError(
            f"{name} failed with {type(error).__name__}: {error}{place}. Check that it loads and "
            "runs by itself, from this folder."
        ) from error


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:
        return False


def _imported(module: str, name: str) -> Any:
    """Import as a script in the current folder would, or run a file beside its neighbours."""
    is_file = module.endswith(".py")
    sys.path.insert(0, str(Path(module).resolve().parent if is_file else Path.cwd()))
    names = runpy.run_path(module) if is_file else vars(importlib.import_module(module))
    first, *rest = name.split(".")
    if first not in names:
        public = [key for key, value in names.items() if callable(value) and key[0] != "_"]
        raise InputError(f"{module} has no {first!r}. {did_you_mean(first, public)}")
    return reduce(getattr, rest, names[first])


def _model_policy(
    path: Path, problem: Problem, actions: str, normaliser: Path | None
) -> solvers.Policy:
    import stable_baselines3

    algorithm = getattr(stable_baselines3, _algorithm(path))
    with _blamed_on(str(path)):
        # Loading allocates the replay buffer, which acting never uses.
        model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    policy = as_policy(model, problem, actions)
    if normaliser is None:
        return policy
    data, size = read_bytes(normaliser, MAX_BYTES), encoding_of(problem).observation_size
    with _blamed_on(str(normaliser)):
        statistics = pickle.loads(data)
        if getattr(getattr(statistics, "observation_space", None), "shape", None) != (size,):
            raise InputError(
                f"it is not a VecNormalize for {problem.name!r}. Give the model's own."
            )

    def act(observations: Any) -> Any:
        return model.predict(statistics.normalize_obs(observations), deterministic=True)[0]

    return ObservationPolicy(problem, act, actions)


def _algorithm(path: Path) -> str:
    """Tell from a zip's description, without unpickling it, which class saved it."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("data") as entry:
            keys = set(json.loads(entry.read(MAX_BYTES)))
    except (KeyError, OSError, RuntimeError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is not a Stable-Baselines3 model, or is damaged. Give the file that "
            "model.save wrote."
        ) from None
    marks = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3", "vf_coef": "A2C"}
    for key, name in marks.items():
        if key in keys:
            return name
    raise InputError(
        f"{path} is not a PPO, A2C, SAC, TD3 or DDPG model. Load it in a module of your own, and "
        "give module:model."
    )
