"""The learners by name, and what follows from a name and a problem."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any, TypeVar

from subst_env.agents.learners.fvi import FittedValues
from subst_env.agents.learners.learner import MAX_NUMBERS, Learner
from subst_env.agents.learners.pathwise import Pathwise
from subst_env.agents.learners.sb3.ppo import ModelFreePPO, PPOLearner
from subst_env.agents.learners.sb3.recurrent import RecurrentLearner
from subst_env.agents.learners.sb3.replay import DQNLearner, SACLearner, TD3Learner
from subst_env.agents.learners.sb3.untuned import DefaultPPO, UntunedDQN, UntunedPPO
from subst_env.agents.learners.settings import Settings, checked_value
from subst_env.agents.records import MODEL_FREE, TRACKS
from subst_env.errors import InputError, one_of
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.features import FEATURES, check_features
from subst_env.model.problem import Problem
from subst_env.model.registry import check_class, check_fields, checked_name
from subst_env.solvers.policies.baselines import MAKERS

LEARNERS: dict[str, type[Learner]] = {}
_Kind = TypeVar("_Kind", bound=type[Learner])


def register_learner(kind: _Kind) -> _Kind:
    """Let `train`, `load_agent` and the benchmark know a learner by its name. Return its class.

    Args:
        kind: A subclass of `Learner`, with a `name` that no other has, a `track` and `features`.
    """
    check_class(kind, Learner)
    name, title = checked_name(kind, LEARNERS), kind.__name__
    if name in MAKERS:
        raise InputError(f"The name {name!r} is a baseline's. Choose another.")
    one_of(f"{title}.track", getattr(kind, "track", None), TRACKS)
    if not isinstance(vars(kind).get("features"), tuple | list | set | frozenset):
        raise InputError(
            f"{title} must list the features that it handles, like features = ('lost sales',), or "
            "() for none."
        )
    for feature in kind.features:
        one_of(f"{title}'s feature", feature, FEATURES)
    if not isinstance(kind.defaults, Settings):
        raise InputError(f"{title}.defaults is not a Settings. Give one like Settings(width=32).")
    check_fields(type(kind.defaults))
    for field in fields(kind.defaults):
        given = getattr(field.type, "__name__", field.type)
        one_of(f"The type of {field.name}", given, ("bool", "int", "float", "str"))
    LEARNERS.setdefault(name, kind)
    return kind


register_learner(PPOLearner)
register_learner(SACLearner)
register_learner(TD3Learner)
register_learner(Pathwise)
register_learner(FittedValues)
register_learner(DQNLearner)
register_learner(ModelFreePPO)
register_learner(UntunedPPO)
register_learner(UntunedDQN)
register_learner(RecurrentLearner)
register_learner(DefaultPPO)
AGENTS = tuple(LEARNERS)
"""The built-in learners."""


def track_of(agent: str, settings: Mapping[str, Any] | None = None) -> str:
    """Return "model-free" if an agent sees only what `step` returns, and else "model-based".

    Args:
        agent: One of `AGENTS`, or a registered learner's name.
        settings: Its settings, or only those that differ from the defaults.
    """
    kind = LEARNERS[one_of("agent", agent, LEARNERS)]
    return kind.track_with(asdict(kind.defaults) | dict(settings or {}))


def agents_for(problem: ProblemLike) -> tuple[str, ...]:
    """Return the learners, built in or registered, that can train on a problem.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    loaded = load_problem(problem)

    def trains(agent: str) -> bool:
        try:
            learner_for(loaded, agent)
        except InputError:
            return False
        return True

    return tuple(filter(trains, LEARNERS))


def learner_for(problem: Problem, agent: str) -> type[Learner]:
    """Return the learner of this name, or raise `InputError` if it cannot train on the problem."""
    kind = LEARNERS[one_of("agent", agent, LEARNERS)]
    check_features(problem, agent, {name: each.features for name, each in LEARNERS.items()})
    kind.check(problem)
    return kind


def default_steps(problem: Problem, agent: str) -> int:
    """Return an agent's budget of environment steps for a problem."""
    kind = learner_for(problem, agent)
    return kind.rounds_for(problem) * kind.settings_for(problem).round_steps(problem)


def checked_settings(problem: Problem, agent: str, changes: Mapping[str, Any] | None) -> Settings:
    """Return the default settings with some changed, or raise `InputError`."""
    kind = learner_for(problem, agent)
    if not isinstance(changes, Mapping | None):
        raise InputError(f"settings = {changes!r} is not a dict. Give one like {{'width': 128}}.")
    settings = kind.settings_for(problem)
    if problem.hidden and settings.actions == "shares":
        settings = replace(settings, actions="prices")
    known = {field.name: field for field in fields(settings)}
    for name, value in (changes or {}).items():
        usual = getattr(settings, one_of(f"{agent} setting", name, known))
        if name in kind.fixed and value != usual:
            base = agent.partition("-")[0]
            is_free = name not in LEARNERS.get(base, kind).fixed
            remedy = f"Use {base} to change it" if is_free else "Leave it out"
            raise InputError(f"{agent} always has {name} = {usual!r}. {remedy}.")
        if name not in kind.fixed and not (type(value) is type(usual) and value == usual):
            settings = replace(settings, **{name: checked_value(known[name], value)})
    sees_belief = problem.hidden and settings.encoding(problem).observes == "belief"
    if sees_belief and kind.track_with(asdict(settings)) == MODEL_FREE:
        raise InputError(
            f"{agent} is model-free, and with smooth = true it would observe the belief, which "
            "the model computes. Set smooth = false, so that it observes the sales."
        )
    for name, numbers in kind.memory(settings.played(problem), settings).items():
        if numbers > MAX_NUMBERS:
            raise InputError(
                f"{name} = {getattr(settings, name)} would hold {numbers:,} numbers in memory, "
                f"and the limit is {MAX_NUMBERS:,}. Lower it."
            )
    return settings


def identifying_settings(
    problem: Problem, agent: str, changes: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Return checked settings as a dict that is the same in every release for the same run."""
    chosen, kind = asdict(checked_settings(problem, agent, changes)), LEARNERS[agent]
    for name, value in kind.added.items():
        if value == chosen[name] == getattr(kind.settings_for(problem), name):
            del chosen[name]
    return chosen
