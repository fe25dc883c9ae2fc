"""What a benchmark is made of: one job for each problem, policy and seed."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import PurePath
from typing import Any

from subst_env.errors import InputError, one_of, whole_number
from subst_env.io.loading import ProblemLike, load_problem, scenario_names
from subst_env.model.problem import Problem
from subst_env.solvers.scoring.evaluation import MAX_EPISODES

OPTIMAL, MYOPIC, BASE_STOCK, RANDOM = BASELINES = ("optimal", "myopic", "base stock", "random")
DEFAULT_AGENTS = ("pathwise", "ppo")
MAX_SEEDS = 1000
MAX_JOBS = 20_000
_MOST_DEFAULT_PRODUCTS = 3


@dataclass(frozen=True)
class Scoring:
    """What all the jobs of a problem share, so that their scores can be compared."""

    problem: Problem
    tolerance: float | None
    episodes: int
    evaluation_seed: int

    @property
    def solution_key(self) -> str:
        """A file name for the solution."""
        return _key([self.problem.name], [self.problem.to_dict(), self.tolerance])

    def terms(self) -> dict[str, Any]:
        """Return the fields as JSON-able data."""
        return vars(self) | {"problem": self.problem.to_dict()}


@dataclass(frozen=True)
class Training:
    """What all the seeds of an agent share on a problem, with every default filled in."""

    agent: str
    steps: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One policy to train, unless it is a baseline, and to score."""

    scoring: Scoring
    policy: str
    """A baseline's name, or an agent's with its changed settings: `ppo:actions=prices`."""
    training: Training | None = None
    seed: int | None = None

    @property
    def key(self) -> str:
        """A file name for the result."""
        seed = [] if self.seed is None else [f"seed{self.seed}"]
        return _key([self.scoring.problem.name, self.policy, *seed])

    def identity(self) -> dict[str, Any]:
        """Return, as JSON-able data, all that decides the result."""
        training = self.training
        return {
            "problem": self.scoring.problem.name,
            "policy": self.policy,
            "seed": self.seed,
            "scoring": self.scoring.terms(),
            "training": training and {"steps": training.steps} | training.settings,
        }


def job_title(identity: dict[str, Any]) -> str:
    """Return a job's name in words."""
    seed = "" if identity["seed"] is None else f", seed {identity['seed']}"
    return f"{identity['policy']} on {identity['problem']}{seed}"


def plan_jobs(
    problems: ProblemLike | Iterable[ProblemLike] | None,
    agents: str | Iterable[str],
    seeds: int,
    steps: int | None,
    episodes: int,
    evaluation_seed: int,
    tolerance: float | None,
) -> list[Job]:
    """Check a request and list its jobs: the baselines, then each seed of everything in turn."""
    seeds = whole_number("seeds", seeds, 1, MAX_SEEDS)
    episodes = whole_number("episodes", episodes, 2, MAX_EPISODES)
    evaluation_seed = whole_number("evaluation_seed", evaluation_seed, 0)
    if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise InputError(f"tolerance = {tolerance!r}: use a fraction between 0 and 1, like 1e-5.")
    scorings = [Scoring(each, tolerance, episodes, evaluation_seed) for each in _problems(problems)]
    variants = dict(map(_variant, _split(agents)))
    count = len(scorings) * (len(BASELINES) + len(variants) * seeds)
    if count > MAX_JOBS:
        raise InputError(
            f"That is {count:,} jobs, and the limit is {MAX_JOBS:,}. Ask for fewer problems, "
            "agents or seeds."
        )
    trained = [
        (scoring, name, _training(scoring.problem, name, {"steps": steps} | changes))
        for name, changes in variants.items()
        for scoring in scorings
    ]
    baselines = [Job(scoring, name) for scoring in scorings for name in BASELINES]
    return baselines + [Job(*each, seed) for seed in range(seeds) for each in trained]


def agent_of(policy: str) -> str:
    """Return the agent that a policy's name starts with: `ppo` for `ppo:actions=prices`."""
    return policy.partition(":")[0]


def _problems(sources: Any) -> list[Problem]:
    if sources is None:
        scenarios = map(load_problem, scenario_names())
        return [each for each in scenarios if each.n_products <= _MOST_DEFAULT_PRODUCTS]
    is_one = isinstance(sources, str | PurePath | dict) or not isinstance(sources, Iterable)
    named: dict[str, Problem] = {}
    for problem in map(load_problem, [sources] if is_one else sources):
        if named.setdefault(problem.name, problem) != problem:
            raise InputError(
                f"Two different problems are named {problem.name!r}. Rename one file, or name one "
                "with Problem.from_dict(data, name)."
            )
    if not named:
        raise InputError("There is no problem to run. Give a scenario's name or a file.")
    return list(named.values())


def _split(agents: Any) -> list[str]:
    texts = list(agents) if isinstance(agents, Iterable) and type(agents) is not str else [agents]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"agents = {agents!r}: give names, like ['ppo', 'ppo:actions=prices'].")
    return [name.strip() for text in texts for name in text.split(",") if name.strip()]


def _variant(text: str) -> tuple[str, dict[str, Any]]:
    """Return an agent's name with its changes in alphabetical order, and those changes."""
    agent, *pairs = (part.strip() for part in text.split(":"))
    words: dict[str, str] = {}
    for pair in pairs:
        name, _, word = (part.strip() for part in pair.partition("="))
        if not word or name in words:
            raise InputError(
                f"agent = {text!r}: cannot use {pair!r}. Give each setting once, as in "
                "ppo:actions=prices:reward=cash."
            )
        words[name] = word
    label = ":".join([agent, *(f"{name}={words[name]}" for name in sorted(words))])
    return label, {name: _value(word) for name, word in words.items()}


def _value(word: str) -> Any:
    try:
        return json.loads(word.lower())
    except ValueError:
        return word


def _training(problem: Problem, policy: str, changes: dict[str, Any]) -> Training:
    from subst_env.agents.learners.settings import AGENTS, checked_settings, default_steps
    from subst_env.agents.training import MAX_STEPS

    if agent_of(policy).replace("-", " ").replace("_", " ") in BASELINES:
        raise InputError(f"{policy} is a baseline, and those always run. Leave it out of agents.")
    agent, steps = one_of("agent", agent_of(policy), AGENTS), changes.pop("steps")
    steps = default_steps(problem, agent) if steps is None else steps
    settings = asdict(checked_settings(problem, agent, changes))
    return Training(agent, whole_number("steps", steps, 0, MAX_STEPS), settings)


def _key(words: list[str], more: Any = None) -> str:
    """Return a name that is readable, safe on every file system and unique to its arguments."""
    digest = hashlib.sha256(json.dumps([words, more], sort_keys=True).encode()).hexdigest()
    plain = (re.sub("[^a-z0-9]+", "-", word.lower())[:40].strip("-") for word in words)
    return "_".join([*filter(None, plain), digest[:10]])
