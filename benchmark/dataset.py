"""Recording episodes of a policy as a Minari dataset, for offline RL."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from gymnasium.utils import seeding
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_storage import MinariStorage
from minari.namespace import NAMESPACE_METADATA_FILENAME
from minari.storage import get_dataset_path
from numpy.typing import NDArray

import subst_env
from subst_env.agents.sources import BUILT_IN, load_source
from subst_env.envs import SubstVectorEnv
from subst_env.envs.batch import checked_settings, outcome_keys
from subst_env.envs.encoding import encoding_of
from subst_env.errors import InputError, whole_number
from subst_env.io.files import PathLike, write_text
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes, draw_episodes
from subst_env.solvers import Estimate, Policy, Solution, solve
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.evaluation import revealed
from subst_env.solvers.scoring.matching import environment_for, is_wide, observed_by
from subst_env.solvers.scoring.replay import Replay, replaying

__all__ = ["POLICIES", "record_dataset", "transitions"]

POLICIES = ("optimal", "noisy-optimal", "myopic", "random")
FORMAT = 1
MAX_EPISODES = 100_000
MAX_BYTES = 8 << 30
REFERENCE_EPISODES = 2000
_BATCH_NUMBERS = 1 << 22
_AGENT_COPIES = 256
"""How many episodes a model plays at a time: enough to hide the cost of a call."""
# Minari takes the parent of any folder named "data" for a dataset.
_ID = re.compile(r"((?!data/)[-\w]{3,100}/)*[-\w]{1,200}-v(0|[1-9]\d{0,8})", re.ASCII)


def record_dataset(
    problem: ProblemLike,
    policy: Any = "optimal",
    episodes: int = 1000,
    seed: int = 0,
    *,
    dataset_id: str | None = None,
    noise: float = 0.1,
    actions: str | None = None,
    reward: str = "cash",
    discounted: bool | None = None,
    infos: bool = True,
    solution: Solution | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    env: Any = None,
    batched: bool = False,
    deterministic: bool = True,
    reset: Callable[[], Any] | None = None,
    observe: str | None = None,
    reveal: bool = False,
) -> minari.MinariDataset:
    """Record episodes and return the dataset. Each episode keeps the seed that replays it.

    A seed would show a hidden market's state, so there it is kept only with `reveal`.

    Args:
        problem: A scenario's name, a path, a dict or a `Problem`. It is stored in the dataset.
        policy: "optimal", "noisy-optimal", "random", or whatever `evaluate` or `subst-env evaluate`
            takes. Where `solve` is not exact, "optimal" is the solver's policy, and the dataset's
            description says so.
        episodes: How many to record.
        seed: The same seed gives every policy the same starts and shocks.
        dataset_id: By default "subst-env/PROBLEM-POLICY-v0".
        noise: The standard deviation of the normal noise on a "noisy-optimal" action. For
            discrete actions it is the chance that an entry is drawn at random.
        actions, reward, discounted: The environment's settings. By default the actions are the
            agent's own kind, or else the environment's default.
        infos: Whether to keep each step's info.
        solution: The result of `solve`, if you have it already.
        out: The folder of datasets. By default Minari's own, where `load_dataset` looks.
        overwrite: Whether to replace a dataset with this id, once the new one is complete.
        progress: Whether to show progress on a terminal.
        env, batched, deterministic, reset: As in `evaluate`. The dataset has the observations and
            actions of our environment, inside any wrappers.
        observe, reveal: The environment's settings for a market.
    """
    problem = load_problem(problem)
    observe = observed_by(getattr(policy, "__self__", policy), problem, env, observe)[0]
    if observe == "state" and problem.hidden:
        problem, solution = problem.revealed, solution and revealed(solution)
    if not isinstance(noise, Real) or not 0 <= float(noise) <= 10:
        raise InputError(f"noise = {noise!r} is not allowed. Use a number from 0 to 10, like 0.1.")
    name = _name_of(policy)
    if isinstance(policy, str) and (policy not in POLICIES or policy == "myopic"):
        policy = load_source(policy, problem, actions).policy  # type: ignore[arg-type]
        name = name if name in BUILT_IN else _name_of(policy)
    if isinstance(policy, Policy) and policy.problem.fingerprint != problem.fingerprint:
        raise InputError("The policy was made for another problem. Record policy.problem.")
    harness = None
    if not isinstance(policy, str | Policy) or env is not None:
        if isinstance(policy, str):
            raise InputError(f"The policy {policy!r} needs no environment. Leave env= out.")
        actor = Actor(policy, batched, deterministic, reset)
        actor.observe = observe
        harness = environment_for(actor, problem, env, actions, _AGENT_COPIES)
        if is_wide(harness.encoding):
            raise InputError("A dataset cannot hold wide actions. Record an agent without them.")
        actions = harness.encoding.actions
    settings = checked_settings(problem, actions, reward, discounted, observe, reveal)
    most = min(MAX_EPISODES, MAX_BYTES // (8 * _numbers_per_episode(problem)))
    episodes, seed = whole_number("episodes", episodes, 1, most), whole_number("seed", seed, 0)
    if solution is not None and solution.problem.fingerprint != problem.fingerprint:
        raise InputError("The solution is for another problem. Use solve(problem).")
    dataset_id = _checked_id(dataset_id, problem, name)
    spec = NeverTruncated(
        gym.make("SubstEnv-v0", problem.horizon, problem=problem, **settings)
    ).spec

    with _replacing(out, dataset_id, overwrite) as scratch:
        try:
            solution = solution or solve(problem, progress=progress)
        except InputError as error:
            if policy in ("optimal", "noisy-optimal"):
                raise
            warnings.warn(f"The dataset has no reference scores. {error}", stacklevel=2)
        noise = float(noise) if policy == "noisy-optimal" else 0.0
        words = _described(policy, noise, solution)
        if isinstance(policy, str):
            policy = None if policy == "random" else solution
        references = _references(problem, settings, solution) if solution else {}
        storage = MinariStorage.new(scratch / "data", env_spec=spec)
        with ProgressBar(progress) as bar, ExitStack() as undo:
            if harness:
                policy = undo.enter_context(replaying(actor, harness, problem, seed))
            bar.start("Recording", episodes)
            played = _play(problem, settings, policy, episodes, seed, noise, infos, bar.advance)
            storage.update_episodes(played)
        for notice in dict.fromkeys(actor.notices) if harness else ():
            warnings.warn(notice, stacklevel=2)
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": name,
                "description": f"{episodes} episodes of {problem.name}, by {words}.",
                "minari_version": minari.__version__,
                **{key: score.mean for key, score in references.items()},
                "subst_env": {
                    "format": FORMAT,
                    "version": subst_env.__version__,
                    "seed": seed,
                    "noise": noise,
                    "intervals": {key: [s.low, s.high] for key, s in references.items()},
                    **({"reading": actor.reading} if harness else {}),
                },
            }
        )
    _add_namespaces(_root(out), dataset_id)
    return minari.MinariDataset(_root(out) / dataset_id / "data")


def transitions(dataset: minari.MinariDataset) -> dict[str, NDArray[Any]]:
    """Return a dataset as arrays with a row for each step: the keywords of d3rlpy's `MDPDataset`.

    Each episode's last observation, which has no action, is left out, so that the rows line up.
    """
    parts = [
        (e.observations[:-1], e.actions, e.rewards, e.terminations, e.truncations & ~e.terminations)
        for e in dataset
    ]
    keys = "observations", "actions", "rewards", "terminals", "timeouts"
    return dict(zip(keys, map(np.concatenate, zip(*parts, strict=True)), strict=True))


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


def _noisy(
    envs: SubstVectorEnv, chosen: Any, noise: float, rng: np.random.Generator
) -> NDArray[Any]:
    """Return the chosen actions with noise, or if none were chosen, uniformly random ones."""
    space, shape = envs.single_action_space, envs.action_space.shape
    if isinstance(space, gym.spaces.Box):
        drawn = (
            rng.uniform(-1, 1, shape) if chosen is None else chosen + rng.normal(0, noise, shape)
        )
        return drawn.clip(-1, 1).astype(np.float32)
    whole = rng.integers(getattr(space, "nvec", getattr(space, "n", 0)), size=shape)
    return whole if chosen is None else np.where(rng.random(shape) < noise, whole, chosen)


def _replayed(replay: Replay, seeds: list[int]) -> NDArray[Any]:
    """Play some seeds as `evaluate` does, and return the actions (T, n, ...) that reach us."""
    problem, encoding = replay.problem, replay.env.encoding
    drawn = (draw_episodes(problem, seeding.np_random(each)[0], 1) for each in seeds)
    parts = zip(*(vars(episode).values() for episode in drawn), strict=True)
    actions = replay.moves(Episodes(*map(np.concatenate, parts)), problem.horizon)[1]
    if encoding.discrete:
        return actions.reshape(-1, len(seeds), *encoding.action_shape).astype(np.int64)
    return actions.clip(-1, 1).astype(np.float32)


def _name_of(policy: Any) -> str:
    names = policy, getattr(policy, "name", None), getattr(policy, "__name__", None)
    return next((name for name in names if isinstance(name, str)), type(policy).__name__.lower())


def _described(policy: Any, noise: float, solution: Any) -> str:
    if not isinstance(policy, str):
        return f"the {_name_of(policy)} policy"
    if policy == "random":
        return "uniformly random actions"
    words = "the optimal policy" if solution.exact else "the solver's policy, which is not exact"
    return words if policy == "optimal" else f"{words}, with noise of {noise:g} on its actions"


def _references(
    problem: Problem, settings: dict[str, Any], solution: Solution
) -> dict[str, Estimate]:
    """Return the mean sums of rewards of the random policy and the solver's, by Minari's names."""
    count = min(REFERENCE_EPISODES, max(4 * _BATCH_NUMBERS // _numbers_per_episode(problem), 30))

    def mean_return(policy: Policy | None) -> Estimate:
        played = _play(problem, settings, policy, count, 0)
        return Estimate.of(np.array([np.sum(episode.rewards) for episode in played]))

    # A solution may have been made for another start, and then its expected value is not ours.
    is_known = solution.exact and solution.problem.to_dict()["start"] == problem.to_dict()["start"]
    sums_to_value = settings["reward"] == "cash" and settings["discounted"] and not problem.infinite
    if is_known and sums_to_value:
        value = solution.expected_value
        best = Estimate(value, value - solution.error, value + solution.error)
    else:
        best = mean_return(solution)
    return {"ref_min_score": mean_return(None), "ref_max_score": best}


def _play(
    problem: Problem,
    settings: dict[str, Any],
    policy: Policy | Replay | None,
    episodes: int,
    seed: int,
    noise: float = 0.0,
    keep_infos: bool = False,
    advance: Callable[[], None] = lambda: None,
) -> Iterator[EpisodeBuffer]:
    """Play in batches of bounded memory, and yield the episodes one at a time.

    Someone else's agent comes as a `Replay`. With no policy, actions are uniformly random.
    """
    seeder, acting = np.random.default_rng(seed).spawn(2)
    size, horizon = max(_BATCH_NUMBERS // _numbers_per_episode(problem), 1), problem.horizon
    for done in range(0, episodes, size):
        seeds = seeder.integers(1 << 63, size=min(size, episodes - done)).tolist()
        envs = SubstVectorEnv(problem, len(seeds), **settings)
        observation, info = envs.reset(seed=seeds)
        observations, infos, actions, rewards = [observation], [info], [], []
        # A user's own `predict` need not know of markets.
        kinds = {"actions": envs.actions} | ({"observe": envs.observe} if envs.observe else {})
        planned = _replayed(policy, seeds) if isinstance(policy, Replay) else None
        chosen = memory = None
        for t in range(horizon):
            if isinstance(policy, Policy):
                chosen, memory = policy.predict(observation, memory, None, False, **kinds)
            actions.append(_noisy(envs, chosen, noise, acting) if planned is None else planned[t])
            observation, reward, _, _, info = envs.step(actions[-1])
            observations.append(observation)
            rewards.append(reward)
            infos.append(info)
        steps: Any = {"observations": observations, "actions": actions, "rewards": rewards}
        stacked = {name: np.stack(values, 1) for name, values in steps.items()}
        keys = [key for key in info if not key.startswith("_") and key != "action_mask"]
        by_key = {key: np.stack([info[key] for info in infos], 1) for key in keys}
        for row, own_seed in enumerate(seeds):
            advance()
            yield EpisodeBuffer(
                seed=None if problem.hidden and not envs.reveal else own_seed,
                terminations=[False] * (horizon - 1) + [not problem.infinite],
                truncations=[False] * (horizon - 1) + [problem.infinite],
                infos={key: values[row] for key, values in by_key.items()} if keep_infos else {},
                **{name: values[row] for name, values in stacked.items()},
            )


def _numbers_per_episode(problem: Problem) -> int:
    by_product = (len(outcome_keys(problem)) + 2) * problem.n_products
    return (problem.horizon + 1) * (by_product + encoding_of(problem).observation_size + 1)


def _checked_id(dataset_id: str | None, problem: Problem, policy: str) -> str:
    if dataset_id is None:
        name, by = (
            re.sub(r"[^-\w]+", "-", text, flags=re.ASCII).strip("-")[:99]
            for text in (problem.name, policy)
        )
        return f"subst-env/{name or 'problem'}-{by or 'policy'}-v0"
    if not isinstance(dataset_id, str) or not _ID.fullmatch(dataset_id):
        raise InputError(
            f"id = {dataset_id!r} is not allowed. Use letters, digits, - and _, and end with a "
            "version, like 'my-shop/optimal-v0'. A folder needs three characters or more, and "
            "cannot be 'data'."
        )
    return dataset_id


def _add_namespaces(root: Path, dataset_id: str) -> None:
    """Mark the dataset's folders as Minari's namespaces. Its own function knows only one root."""
    for folder in Path(dataset_id).parents[:-1]:
        if not (file := root / folder / NAMESPACE_METADATA_FILENAME).exists():
            write_text(file, "{}", overwrite=True)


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
