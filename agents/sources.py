"""The policy that a command-line argument names, and the problem to score it on."""

import importlib
import inspect
import json
import pickle
import re
import runpy
import sys
import traceback
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any

import gymnasium as gym

from subst_env import solvers
from subst_env.envs.encoding import ACTIONS
from subst_env.envs.encoding.raw import Raw
from subst_env.envs.labels import label_of
from subst_env.errors import InputError, did_you_mean, one_of
from subst_env.io.files import read_bytes
from subst_env.io.loading import load_problem
from subst_env.model.problem import Problem
from subst_env.solvers.policies.policy import ZeroPolicy
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.matching import held_problem, kind_of_actions

BUILT_IN: dict[str, Callable[[Problem], solvers.Policy | None]] = {
    "optimal": lambda _: None,
    "myopic": solvers.myopic,
    "base-stock": solvers.base_stock,
    "capped-base-stock": solvers.capped_base_stock,
    "waste-corrected-base-stock": solvers.waste_corrected_base_stock,
    "s-s": solvers.s_s_policy,
    "never-learning": solvers.never_learning,
    "most-likely": solvers.most_likely,
    "thompson": solvers.thompson,
    "qmdp": solvers.qmdp,
    "random": solvers.random_policy,
    "action-0": ZeroPolicy,
}
MAX_BYTES = 256 << 20
"""The most that a model's description or its normaliser may take."""

_FUNCTION = re.compile(r"(?P<module>.+\.py|[\w.]+):(?P<name>[\w.]+)")
_CONTRIB = {
    "_last_lstm_states": "RecurrentPPO",
    "maskable": "MaskablePPO",
    "top_quantiles_to_drop_per_net": "TQC",
    "n_quantiles": "QRDQN",
    "cg_max_steps": "TRPO",
    "n_delta": "ARS",
    "crossq": "CrossQ",
}
_MARKS = _CONTRIB | {
    "clip_range": "PPO",
    "target_entropy": "SAC",
    "policy_delay": "TD3",
    "exploration_rate": "DQN",
    "vf_coef": "A2C",
}
"""The first of these among a zip's attributes, or in its policy's module, names its class."""
_COPIES = 256
"""How many episodes a zip plays at a time behind its saved normaliser."""


@dataclass(frozen=True)
class Source:
    """A policy with its problem. No policy stands for the solver's own."""

    problem: Problem
    policy: Any
    name: str
    options: dict[str, Any] = field(default_factory=dict)
    """Keywords for `evaluate`."""
    is_foreign: bool = False
    """Whether playing it runs someone else's code."""

    def score(self, solution: solvers.Solution, episodes: Any, seed: int) -> solvers.Evaluation:
        """Evaluate the policy. A failure of someone else's code becomes a one-line error."""
        policy = solution if self.policy is None else self.policy
        with blamed_on(self.name) if self.is_foreign else nullcontext():
            return solvers.evaluate(policy, solution, episodes, seed, **self.options)

    def close(self) -> None:
        """Close the environment, if there is one."""
        if self.options.get("env") is not None:
            self.options["env"].close()


def load_source(
    text: str,
    problem: str | None = None,
    actions: str | None = None,
    batched: bool = False,
    normaliser: Path | None = None,
    factory: str | None = None,
    deterministic: bool = True,
) -> Source:
    """Load one of `BUILT_IN`, a saved agent, a Stable-Baselines3 zip, or `module:function`.

    The last two run their author's code, as does `factory`: the `module:function` that makes the
    environment. `problem` is needed unless the policy or the environment names one.
    """
    if actions is not None:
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
    loaded = None if problem is None else load_problem(problem)
    policy: Any = None
    name = text
    if function:
        with blamed_on(text):
            policy = imported(**function.groupdict())
    elif is_model:
        policy = _model(Path(text))
    elif text not in BUILT_IN:
        from subst_env.agents.agent import load_agent

        policy = load_agent(text, loaded)
        name = policy.name
    env = None if factory is None else _environment(factory, loaded or held_problem(policy))
    loaded = loaded or (held_problem(policy) if env is None else Harness(env).encoding.problem)
    if loaded is None:
        raise InputError(f"{text} does not say which problem it is for. Give --problem.")
    if text in BUILT_IN:
        policy = BUILT_IN[text](loaded)
        name = text if policy is None else policy.name
    if normaliser is not None:
        kind, observe = actions or kind_of_actions(policy, loaded), label_of(policy).get("observe")
        units = Raw(**raw) if (raw := label_of(policy).get("raw")) else "scaled"
        env = _normalised(normaliser, env, loaded, actions=kind, observe=observe, units=units)
    options = {"env": env, "actions": actions, "batched": batched, "deterministic": deterministic}
    return Source(loaded, policy, name, options, bool(function or is_model or factory))


def setting_value(text: str) -> Any:
    """Return the number or truth value that a word on the command line stands for, or the word."""
    try:
        return float(text) if text.startswith(".") else json.loads(text.lower())
    except ValueError:
        return text


@contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Turn whatever stops someone else's code into an `InputError` that says where it was."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        is_elsewhere = frame.filename != __file__ and not frame.filename.startswith("<")
        place = f" ({frame.filename}, line {frame.lineno})" if is_elsewhere else ""
        raise InputError(
            f"{name} failed with {type(error).__name__}: {error}{place}. Check that it loads and "
            "runs by itself, from this folder."
            + "".join(f" {note}" for note in getattr(error, "__notes__", []))
        ) from error


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:
        return False


def import_file(module: str) -> None:
    """Import a module or a .py file for what it registers."""
    file = Path(module).resolve() if module.endswith(".py") else None
    if file is not None and not file.is_file():
        raise InputError(f"There is no file {module!r}. Give a .py file or a module's name.")
    sys.path.insert(0, str(file.parent if file else Path.cwd()))
    with blamed_on(module):
        importlib.import_module(file.stem if file else module)
    if file is not None and not _is_imported(file):
        raise InputError(f"{module} has the name of another module. Rename the file.")


def _is_imported(file: Path) -> bool:
    return Path(getattr(sys.modules.get(file.stem), "__file__", None) or "").resolve() == file


def imported(module: str, name: str) -> Any:
    """Import as a script in the current folder would, or run a file beside its neighbours."""
    file = Path(module).resolve() if module.endswith(".py") else None
    sys.path.insert(0, str(file.parent if file else Path.cwd()))
    if file is None or _is_imported(file):
        names = vars(importlib.import_module(file.stem if file else module))
    else:
        names = runpy.run_path(module)
    first, *rest = name.split(".")
    if first not in names:
        public = [key for key, value in names.items() if callable(value) and key[0] != "_"]
        raise InputError(f"{module} has no {first!r}. {did_you_mean(first, public)}")
    return reduce(getattr, rest, names[first])


def _environment(factory: str, problem: Problem | None) -> Any:
    """Call a factory, with the problem if it has an argument of that name."""
    if not (reference := _FUNCTION.fullmatch(factory)):
        raise InputError(
            f"--env {factory} names no function. Give module:function or file.py:function, for a "
            "function that returns the wrapped environment."
        )
    with blamed_on(factory):
        env = imported(**reference.groupdict())
        if callable(env):
            wanted = inspect.signature(env).parameters.get("problem")
            if wanted is not None and problem is None and wanted.default is wanted.empty:
                raise InputError("it takes a problem. Give --problem.")
            env = env() if wanted is None or problem is None else env(problem=problem)
        harness = Harness(env)
        harness.check(problem or harness.encoding.problem)
    return env


def _model(path: Path) -> Any:
    name = _algorithm(path)
    library = "sb3_contrib" if name in _CONTRIB.values() else "stable_baselines3"
    try:
        algorithm = getattr(importlib.import_module(library), name)
    except ModuleNotFoundError as error:
        if error.name != "sb3_contrib":
            raise
        raise InputError(f"{path} is a {name} model. Run: pip install sb3-contrib") from None
    with blamed_on(str(path)):
        # Loading allocates the replay buffer, which acting never uses.
        return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})


def _normalised(path: Path, env: Any, problem: Problem, **kinds: Any) -> Any:
    """Return an environment, or ours, behind a saved `VecNormalize`."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

    from subst_env.agents.vec_env import SubstVecEnv

    if env is None:
        inner: Any = SubstVecEnv(problem, _COPIES, infos=False, **kinds)
    else:
        inner = DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else env
    if not isinstance(inner, VecEnv) or unwrap_vec_normalize(inner) is not None:
        raise InputError(
            "--vec-normalize needs --env to give a single environment, or a VecEnv that has no "
            "VecNormalize yet. Leave out one of the two."
        )
    data = read_bytes(path, MAX_BYTES)
    with blamed_on(str(path)):
        statistics = pickle.loads(data)
        shape = getattr(getattr(statistics, "observation_space", None), "shape", ())
        if not hasattr(statistics, "set_venv") or shape != inner.observation_space.shape:
            raise InputError(
                f"it is not a VecNormalize for {problem.name!r}. Give the model's own, and --env "
                "if there were other wrappers."
            )
        statistics.set_venv(inner)
        statistics.observation_space = inner.observation_space
        statistics.action_space = inner.action_space
    return statistics


def _algorithm(path: Path) -> str:
    """Tell from a zip's description, without unpickling it, which class saved it."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("data") as entry:
            data = dict(json.loads(entry.read(MAX_BYTES)))
        classes = [data.get(key) or {} for key in ("policy_class", "rollout_buffer_class")]
        modules = [str(dict(each).get("__module__")) for each in classes]
    except (KeyError, OSError, RuntimeError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is not a Stable-Baselines3 model, or is damaged. Give the file that "
            "model.save wrote."
        ) from None
    words = {
        *data,
        *(word for m in modules if m.startswith("sb3_contrib") for word in m.split(".")),
    }
    for mark, name in _MARKS.items():
        if mark in words:
            return name
    raise InputError(
        f"{path} is from no algorithm of Stable-Baselines3 or sb3-contrib. Load it in a module of "
        "your own, and give module:model."
    )
