"""Recording episodes of a policy as a Minari dataset, for offline RL."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage
from minari.storage import get_dataset_path

import subst_env
from subst_env.envs import SubstVectorEnv
from subst_env.envs.batch import FRICTION_KEYS, INFO_KEYS, checked_settings
from subst_env.envs.encoding import encoding_of
from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.files import PathLike
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem
from subst_env.solvers import Estimate, Policy, Solution, myopic, solve
from subst_env.solvers.numerics.progress import ProgressBar

__all__ = ["POLICIES", "record_dataset"]

POLICIES = ("optimal", "noisy-optimal", "myopic", "random")
FORMAT = 1
MAX_EPISODES = 100_000
MAX_BYTES = 8 << 30
REFERENCE_EPISODES = 2000
_BATCH_NUMBERS = 1 << 22
# Minari takes the parent of any folder named "data" for a dataset.
_ID = re.compile(r"((?!data/)[-\w]{3,100}/)*[-\w]{1,200}-v(0|[1-9]\d{0,8})", re.ASCII)


def record_dataset(
    problem: ProblemLike,
    policy: str = "optimal",
    episodes: int = 1000,
    seed: int = 0,
    *,
    dataset_id: str | None = None,
    noise: float = 0.1,
    actions: str = "shares",
    reward: str = "cash",
    discounted: bool | None = None,
    infos: bool = True,
    solution: Solution | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> minari.MinariDataset:
    """Record episodes and return the dataset. Each episode keeps the seed that replays it.

    Args:
        problem: A scenario's name, a path, a dict or a `Problem`. It is stored in the dataset.
        policy: "optimal", "noisy-optimal", "myopic" or "random". Where `solve` is not exact,
            "optimal" is the solver's policy, and the dataset's description says so.
        episodes: How many to record.
        seed: The same seed gives every policy the same starts and shocks.
        dataset_id: By default "subst-env/PROBLEM-POLICY-v0".
        noise: The standard deviation of the normal noise on a "noisy-optimal" action. For
            discrete actions it is the chance that an entry is drawn at random.
        actions, reward, discounted: The environment's settings.
        infos: Whether to keep each step's info.
        solution: The result of `solve`, if you have it already.
        out: The folder of datasets. By default Minari's own, where `load_dataset` looks.
        overwrite: Whether to replace a dataset with this id, once the new one is complete.
        progress: Whether to show progress on a terminal.
    """
    problem = load_problem(problem)
    settings = checked_settings(problem, actions, reward, discounted)
    one_of("policy", policy, POLICIES)
    most = min(MAX_EPISODES, MAX_BYTES // (8 * _numbers_per_episode(problem)))
    episodes, seed = whole_number("episodes", episodes, 1, most), whole_number("seed", seed, 0)
    if not isinstance(noise, Real) or not 0 <= float(noise) <= 10:
        raise InputError(f"noise = {noise!r} is not allowed. Use a number from 0 to 10, like 0.1.")
    if solution is not None and solution.problem.fingerprint != problem.fingerprint:
        raise InputError("The solution is for another problem. Use solve(problem).")
    dataset_id = _checked_id(dataset_id, problem, policy)
    spec = NeverTruncated(
        gym.make("SubstEnv-v0", problem.horizon, problem=problem, **settings)
    ).spec

    with _replacing(out, dataset_id, overwrite) as scratch:
        try:
            solution = solution or solve(problem, progress=progress)
        except InputError as error:
            if "optimal" in policy:
                raise
            warnings.warn(f"The dataset has no reference scores. {error}", stacklevel=2)
        behaviour = _behaviour(problem, policy, float(noise), solution)
        references = _references(problem, settings, solution) if solution else {}
        storage = MinariStorage.new(scratch / "data", env_spec=spec)
        with ProgressBar(progress) as bar:
            bar.start("Recording", episodes)
            played = _play(problem, settings, behaviour, episodes, seed, infos)
            storage.update_episodes(_counted(played, bar))
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": policy,
                "description": f"{episodes} episodes of {problem.name}, by {behaviour.words}.",
                "minari_version": minari.__version__,
                **{name: score.mean for name, score in references.items()},
                "subst_env": {
                    "format": FORMAT,
                    "version": subst_env.__version__,
                    "seed": seed,
                    "noise": behaviour.noise,
                    "intervals": {name: [s.low, s.high] for name, s in references.items()},
                },
            }
        )
    return minari.MinariDataset(_root(out) / dataset_id / "data")


class NeverTruncated(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Keeps the time limit that tells d3rlpy an episode's length from marking its end as cut short.

    Datasets store this class's path.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated and not terminated, info


@dataclass(frozen=True)
class _Behaviour:
    """A policy with noise on its actions. With no policy, actions are uniform over the box."""

    words: str
    policy: Policy | None = None
    noise: float = 0.0

    def act(self, envs: SubstVectorEnv, observations: Any, rng: np.random.Generator) -> Any:
        space: Any = envs.action_space
        shape = space.shape
        if isinstance(space, gym.spaces.MultiDiscrete):
            drawn = rng.integers(space.nvec)
            if self.policy is None:
                return drawn
            chosen = self.policy.predict(observations, actions=envs.actions)[0]
            return np.where(rng.random(shape) < self.noise, drawn, chosen)
        if self.policy is None:
            return rng.uniform(-1, 1, shape).astype(np.float32)
        chosen = self.policy.predict(observations, actions=envs.actions)[0]
        return (chosen + rng.normal(0, self.noise, shape)).clip(-1, 1).astype(np.float32)


def _behaviour(problem: Problem, policy: str, noise: float, solution: Any) -> _Behaviour:
    if policy == "random":
        return _Behaviour("uniformly random actions")
    if policy == "myopic":
        return _Behaviour("the myopic policy", myopic(problem))
    words = "the optimal policy" if solution.exact else "the solver's policy, which is not exact"
    if policy == "optimal":
        return _Behaviour(words, solution)
    return _Behaviour(f"{words}, with noise of {noise:g} on its actions", solution, noise)


def _references(
    problem: Problem, settings: dict[str, Any], solution: Solution
) -> dict[str, Estimate]:
    """Return the mean sums of rewards of the random policy and the solver's, by Minari's names."""
    count = min(REFERENCE_EPISODES, max(4 * _BATCH_NUMBERS // _numbers_per_episode(problem), 30))

    def mean_return(policy: str) -> Estimate:
        played = _play(problem, settings, _behaviour(problem, policy, 0, solution), count, 0, False)
        return Estimate.of(np.array([np.sum(episode.rewards) for episode in played]))

    # A solution may have been made for another start, and then its expected value is not ours.
    is_known = solution.exact and solution.problem.to_dict()["start"] == problem.to_dict()["start"]
    if (
        is_known
        and settings["reward"] == "cash"
        and settings["discounted"]
        and not problem.infinite
    ):
        value = solution.expected_value
        best = Estimate(value, value - solution.error, value + solution.error)
    else:
        best = mean_return("optimal")
    return {"ref_min_score": mean_return("random"), "ref_max_score": best}


def _play(
    problem: Problem,
    settings: dict[str, Any],
    behaviour: _Behaviour,
    episodes: int,
    seed: int,
    keep_infos: bool,
) -> Iterator[EpisodeBuffer]:
    """Play in batches of bounded memory, and yield the episodes one at a time."""
    seeding, acting = np.random.default_rng(seed).spawn(2)
    size, horizon = max(_BATCH_NUMBERS // _numbers_per_episode(problem), 1), problem.horizon
    for done in range(0, episodes, size):
        seeds = seeding.integers(1 << 63, size=min(size, episodes - done)).tolist()
        envs = SubstVectorEnv(problem, len(seeds), **settings)
        observation, info = envs.reset(seed=seeds)
        observations, infos, actions, rewards = [observation], [info], [], []
        for _ in range(horizon):
            actions.append(behaviour.act(envs, observation, acting))
            observation, reward, _, _, info = envs.step(actions[-1])
            observations.append(observation)
            rewards.append(reward)
            infos.append(info)
        steps = {"observations": observations, "actions": actions, "rewards": rewards}
        stacked = {name: np.stack(values, 1) for name, values in steps.items()}
        by_key = {key: np.stack([info[key] for info in infos], 1) for key in _keys(problem)}
        for row, own_seed in enumerate(seeds):
            yield EpisodeBuffer(
                seed=own_seed,
                terminations=[False] * (horizon - 1) + [not problem.infinite],
                truncations=[False] * (horizon - 1) + [problem.infinite],
                infos={key: values[row] for key, values in by_key.items()} if keep_infos else {},
                **{name: values[row] for name, values in stacked.items()},
            )


def _counted(episodes: Iterator[EpisodeBuffer], bar: ProgressBar) -> Iterator[EpisodeBuffer]:
    for episode in episodes:
        yield episode
        bar.advance()


def _numbers_per_episode(problem: Problem) -> int:
    per_step = (len(_keys(problem)) + 2) * problem.n_products + encoding_of(
        problem
    ).observation_size
    return (problem.horizon + 1) * (per_step + 1)


def _keys(problem: Problem) -> tuple[str, ...]:
    return FRICTION_KEYS if problem.has_frictions else INFO_KEYS


def _checked_id(dataset_id: str | None, problem: Problem, policy: str) -> str:
    if dataset_id is None:
        name = re.sub(r"[^-\w]+", "-", problem.name, flags=re.ASCII).strip("-")[:100]
        return f"subst-env/{name or 'problem'}-{policy}-v0"
    if not isinstance(dataset_id, str) or not _ID.fullmatch(dataset_id):
        raise InputError(
            f"id = {dataset_id!r} is not allowed. Use letters, digits, - and _, and end with a "
            "version, like 'my-shop/optimal-v0'. A folder needs three characters or more, and "
            "cannot be 'data'."
        )
    return dataset_id


def _root(out: PathLike | None) -> Path:
    # Minari cannot write to a relative path.
    return (get_dataset_path() if out is None else Path(out)).absolute()


@contextmanager
def _replacing(out: PathLike | None, dataset_id: str, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder, which becomes the dataset's only on success."""
    try:
        target = (_root(out) / dataset_id).resolve()
        if target.exists() and not (target / "data" / "metadata.json").is_file():
            raise InputError(f"{target} exists and is not a Minari dataset. Choose another id.")
        if target.exists() and not overwrite:
            raise InputError(
                f"{target} already exists. Choose another id, or pass --overwrite (overwrite=True)."
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
            new, old = Path(folder, "new"), Path(folder, "old")
            new.mkdir()
            yield new
            try:
                if overwrite and target.exists():
                    target.rename(old)
                new.rename(target)
            finally:
                if old.exists() and not target.exists():
                    old.rename(target)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {dataset_id}: {reason}. Choose another folder.") from error
