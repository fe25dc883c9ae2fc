"""The published benchmark: which agents run on which problems, and what they were tuned on."""

from dataclasses import dataclass
from functools import cache

from subst_env.families.suites import MEMBERS, member_names, suite_names
from subst_env.io.loading import load_problem, scenario_names

PAPER_SCENARIOS, FRICTION_SCENARIOS, CATEGORIES = (
    "paper scenarios",
    "friction scenarios",
    "categories",
)
NO_TRACK = "track not stated"
_MOST_EXACT = 3


@dataclass(frozen=True)
class Part:
    """One call of `run_benchmark`."""

    problems: tuple[str, ...]
    agents: tuple[str, ...]
    seeds: int = 1
    episodes: int = 2000


PUBLISHED = (Part(("zipkin",), ("pathwise", "ppo-model-free", "ppo-untuned", "dqn-untuned")),)


@cache
def group_of(name: str, fingerprint: str | None) -> str:
    """Return the suite or the kind of scenario that a problem belongs to, or "" for a user's."""
    is_ours = name in MEMBERS or name in scenario_names()
    if not is_ours or (problem := load_problem(name)).fingerprint != fingerprint:
        return ""
    if name in MEMBERS:
        return next(suite for suite in suite_names() if name in member_names(suite))
    if problem.n_products > _MOST_EXACT:
        return CATEGORIES
    return FRICTION_SCENARIOS if problem.has_frictions else PAPER_SCENARIOS


def is_tuned_on(agent: str, name: str, fingerprint: str | None) -> bool:
    """Tell whether a problem was among those that one of our agents' settings were chosen on."""
    group = group_of(name, fingerprint)
    is_old = group == PAPER_SCENARIOS or (group == CATEGORIES and name.startswith("category"))
    return is_old and not agent.endswith("untuned")
