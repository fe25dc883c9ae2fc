"""What a benchmark is made of: one job for each problem, policy and seed."""

import hashlib
import inspect
import json
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePath
from typing import Any, TypeAlias

from subst_env.agents.sources import setting_value
from subst_env.benchmark.running.custom import REFERENCE, Trainer, given_trainer, named_trainer
from subst_env.benchmark.running.extensions import Extensions
from subst_env.benchmark.running.plan import FRICTION_SCENARIOS, PAPER_SCENARIOS, group_of
from subst_env.errors import InputError, whole_number
from subst_env.families.family import FAMILIES, Family, load_family
from subst_env.families.suites import suite_names
from subst_env.io.loading import ProblemLike, load_problem, load_suite, scenario_names
from subst_env.model.problem import Problem
from subst_env.model.registry import register_model
from subst_env.solvers.policies.baselines import MAKERS, baseline_names
from subst_env.solvers.scoring.evaluation import MAX_EPISODES

OPTIMAL, ZERO, RANDOM = "optimal", "action 0", "random"
BASELINES = (OPTIMAL, *MAKERS, ZERO, RANDOM)
DEFAULT_AGENTS = ("pathwise", "ppo")
MAX_SEEDS = 1000
MAX_JOBS = 20_000
"""The report holds every job in memory."""

AgentLike: TypeAlias = str | Callable[..., Any]


@dataclass(frozen=True)
class Scoring:
    """What all the jobs of a problem share, so that their scores can be compared."""

    models: Extensions
    """It comes first, so that a worker knows a user's models before it reads the problem."""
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
        terms = {name: value for name, value in vars(self).items() if name != "models"}
        return terms | {"problem": self.problem.to_dict()}


@dataclass(frozen=True)
class Training:
    """What all the seeds of an agent share on a problem, with every default filled in."""

    agent: str | Trainer
    steps: int | None
    """None leaves the budget to a user's function."""
    settings: dict[str, Any]
    code: str | None = None
    """A digest of a user's function or learner, so that a rerun notices an edit."""
    learners: Extensions | None = None
    family: Family | None = None
    """What a user's function trains on, if not the problem that it is scored on."""

    def terms(self) -> dict[str, Any]:
        """Return, as JSON-able data, all that decides the result."""
        code: dict[str, Any] = {} if self.code is None else {"code": self.code}
        if isinstance(self.agent, Trainer):
            code["trained on"] = self.family and _family_key(self.family)
        return {"steps": self.steps} | self.settings | code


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

    @property
    def training_key(self) -> Any:
        """What is equal among the jobs that score one trained agent."""
        family = self.training and self.training.family
        return (_family_key(family), self.policy, self.seed) if family else self.key

    def identity(self) -> dict[str, Any]:
        """Return, as JSON-able data, all that decides the result."""
        return {
            "problem": self.scoring.problem.name,
            "policy": self.policy,
            "seed": self.seed,
            "scoring": self.scoring.terms(),
            "training": self.training and self.training.terms(),
        }


def job_title(identity: dict[str, Any]) -> str:
    """Return a job's name in words."""
    seed = "" if identity["seed"] is None else f", seed {identity['seed']}"
    return f"{identity['policy']} on {identity['problem']}{seed}"


def plan_jobs(
    problems: ProblemLike | Iterable[ProblemLike] | None,
    agents: AgentLike | Iterable[AgentLike],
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
    scorings = [
        (Scoring(_models(each), each, tolerance, episodes, evaluation_seed), family)
        for each, family in _problems(problems)
    ]
    variants = _variants(agents)
    baselines = [
        Job(scoring, name)
        for scoring, _ in scorings
        for name in (OPTIMAL, *baseline_names(scoring.problem), ZERO, RANDOM)
    ]
    count = len(baselines) + len(scorings) * len(variants) * seeds
    if count > MAX_JOBS:
        raise InputError(
            f"That is {count:,} jobs, and the limit is {MAX_JOBS:,}. Ask for fewer problems, "
            "agents or seeds."
        )
    trained = [
        (scoring, name, _training(scoring.problem, family, agent, {"steps": steps} | changes))
        for name, (agent, changes) in variants.items()
        for scoring, family in scorings
    ]
    return baselines + [Job(*each, seed) for seed in range(seeds) for each in trained]


def agent_of(policy: str) -> str:
    """Return the agent that a policy's name starts with: `ppo` for `ppo:actions=prices`."""
    return re.sub(r":[^:]*=.*", "", policy)


def _problems(sources: Any) -> list[tuple[Problem, Family | None]]:
    """Return each problem, with the family that it is a test shop of, if it was given so."""
    if sources is None:  # Not every agent handles the other scenarios.
        usual, scenarios = (
            (PAPER_SCENARIOS, FRICTION_SCENARIOS),
            map(load_problem, scenario_names()),
        )
        sources = [each for each in scenarios if group_of(each.name, each.fingerprint) in usual]
    is_one = isinstance(sources, str | PurePath | dict) or not isinstance(sources, Iterable)
    named: dict[str, tuple[Problem, Family | None]] = {}
    for pair in (each for source in ([sources] if is_one else sources) for each in _suite(source)):
        if (first := named.setdefault(name := pair[0].name, pair))[0] != pair[0]:
            raise InputError(
                f"Two different problems are named {name!r}. Rename one file, or name one with "
                "Problem.from_dict(data, name)."
            )
        if first[1] != pair[1]:
            raise InputError(f"{name} is given in a family and outside it. Leave one out.")
    if not named:
        raise InputError("There is no problem to run. Give a scenario's name or a file.")
    return list(named.values())


def _models(problem: Problem) -> Extensions:
    parts = problem.choice, problem.volume, problem.noise
    return Extensions.of(register_model, (type(part) for part in parts if part is not None))


def _suite(source: Any) -> list[tuple[Problem, Family | None]]:
    """Return a family's test shops, a suite's problems, or the one that anything else means."""
    if isinstance(source, Family) or (isinstance(source, str) and source in FAMILIES):
        family = load_family(source)
        return [(shop, family) for shop in family.test]
    is_suite = isinstance(source, str) and source in suite_names()
    return [(each, None) for each in (load_suite(source) if is_suite else [load_problem(source)])]


@lru_cache(maxsize=8)
def _family_key(family: Family) -> str:
    return _key([family.name], [shop.fingerprint for shop in family.train])


def _variants(agents: Any) -> dict[str, tuple[str | Trainer, dict[str, Any]]]:
    """Return each agent and its changed settings, under its name in the report."""
    variants: dict[str, tuple[str | Trainer, dict[str, Any]]] = {}
    sources: dict[str, Any] = {}
    for each in _split(agents):
        name, agent, changes = _variant(each) if isinstance(each, str) else _function(each)
        source: Any = agent.digest if isinstance(agent, Trainer) and isinstance(each, str) else each
        source = None if isinstance(agent, str) else source
        if sources.setdefault(name, source) != source:
            raise InputError(f"Two different agents are named {name!r}. Rename one.")
        if agent_of(name).replace("-", " ").replace("_", " ") in ("solver", *BASELINES):
            raise InputError(f"{name} is a baseline, and those always run. Leave it out of agents.")
        variants[name] = agent, changes
    return variants


def _split(agents: Any) -> list[AgentLike]:
    items = list(agents) if isinstance(agents, Iterable) and type(agents) is not str else [agents]
    if not all(isinstance(item, str) or callable(item) for item in items):
        raise InputError(
            f"agents = {agents!r}: give names or training functions, like ['ppo', "
            "'ppo:actions=prices', 'my_agents.py:train']."
        )
    parts = (map(str.strip, item.split(",")) if isinstance(item, str) else [item] for item in items)
    return [each for part in parts for each in part if each != ""]


def _function(function: Callable[..., Any]) -> tuple[str, Trainer, dict[str, Any]]:
    trainer = given_trainer(function)
    if agent_of(trainer.label) in _learners():
        raise InputError(f"{trainer.label} is the name of one of our agents. Rename the function.")
    return trainer.label, trainer, {}


def _learners() -> tuple[str, ...]:
    from subst_env.agents.learners.registry import LEARNERS

    return tuple(LEARNERS)


def _variant(text: str) -> tuple[str, str | Trainer, dict[str, Any]]:
    """Return a name with its changes in alphabetical order, the agent, and those changes."""
    agent: str | Trainer
    if (reference := REFERENCE.fullmatch(text)) and reference["module"] not in _learners():
        agent = named_trainer(reference["module"], reference["name"])
        label, pairs = agent.label, (reference["settings"] or "").split(":")[1:]
    else:
        label, *pairs = (part.strip() for part in text.split(":"))
        if label.endswith(".py"):
            raise InputError(f"agent = {text!r}: name the function too, as in {label}:train.")
        agent = label
    words: dict[str, str] = {}
    for pair in pairs:
        name, _, word = (part.strip() for part in pair.partition("="))
        if not word or name in words:
            raise InputError(
                f"agent = {text!r}: cannot use {pair!r}. Give each setting once, as in "
                "ppo:actions=prices:reward=cash."
            )
        words[name] = word
    label = ":".join([label, *(f"{name}={words[name]}" for name in sorted(words))])
    return label, agent, {name: setting_value(word) for name, word in words.items()}


def _training(
    problem: Problem, family: Family | None, agent: str | Trainer, changes: dict[str, Any]
) -> Training:
    steps = changes.pop("steps")
    if isinstance(agent, Trainer):
        steps = None if steps is None else whole_number("steps", steps, 0)
        # The function may train any registered learner. Until this module loads, there is none.
        loaded = sys.modules.get("subst_env.agents.learners.registry")
        learners = loaded and Extensions.of(loaded.register_learner, loaded.LEARNERS.values())
        return Training(agent, steps, changes, agent.digest, learners or None, family)

    from subst_env.agents.learners import registry
    from subst_env.agents.training import MAX_STEPS

    settings = registry.identifying_settings(problem, agent, changes)
    steps = registry.default_steps(problem, agent) if steps is None else steps
    kind, code = registry.LEARNERS[agent], None
    if agent not in registry.AGENTS:
        with suppress(OSError, TypeError):  # a class from a prompt has no source
            code = _key([], inspect.getsource(kind))
    learner = Extensions.of(registry.register_learner, [kind])
    return Training(agent, whole_number("steps", steps, 0, MAX_STEPS), settings, code, learner)


def _key(words: list[str], more: Any = None) -> str:
    """Return a name that is readable, safe on every file system and unique to its arguments."""
    digest = hashlib.sha256(json.dumps([words, more], sort_keys=True).encode()).hexdigest()
    plain = (re.sub("[^a-z0-9]+", "-", word.lower())[:40].strip("-") for word in words)
    return "_".join([*filter(None, plain), digest[:10]])
