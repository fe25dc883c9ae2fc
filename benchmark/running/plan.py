"""The published benchmark: which agents run on which problems, and what they were tuned on."""

from dataclasses import dataclass
from functools import cache

from subst_env.families.suites import CORE, MEMBERS, member_names, suite_names
from subst_env.io.loading import load_problem, scenario_names

PAPER_SCENARIOS, FRICTION_SCENARIOS, CATEGORIES = (
    "paper scenarios",
    "friction scenarios",
    "categories",
)
PERISHABLE_SCENARIOS, MARKET_SCENARIOS = "perishable scenarios", "market scenarios"
TUNED_ON, TRIALLED_ON, ELSEWHERE = "tuned on it", "trialled on it", "chosen elsewhere"
NO_TRACK = "track not stated"
MAX_EXACT_PRODUCTS = 3
"""Our scenarios are solved exactly up to this size. The rest are categories, with a bound."""
_TUNED = "ppo", "ppo-model-free", "sac", "td3", "dqn", "pathwise", "fvi", "ppo-recurrent"


@dataclass(frozen=True)
class Part:
    """One call of `run_benchmark`."""

    problems: tuple[str, ...]
    agents: tuple[str, ...]
    episodes: int = 2000
    """The same in every part that has the problem. The default is the command's."""
    steps: int | None = None
    seeds: int = 3
    curves: bool = False


_CORE, _UNSEEN = member_names(CORE), member_names("unseen")
_SHOPS = tuple(f"subst_env.agents.generalists:{name}" for name in ("ppo", "recurrent"))
PUBLISHED = (
    Part(_CORE, ("ppo-default", "ppo-model-free", "ppo"), curves=True),
    Part(_CORE[:2], ("pathwise",), curves=True),
    Part(_CORE[2:], ("fvi",), curves=True),
    Part(_CORE[-2:], ("ppo-recurrent",), curves=True),
    Part(("small-shops",), _SHOPS, 300),
    Part(("deals",), ("sac", "td3", "ppo:actions=prices")),
    Part(("censored",), ("ppo", "ppo-recurrent")),
    Part(("zipkin",), ("fvi",), 100, seeds=1),
    Part(("zipkin",), ("ppo-model-free",), 100, 1_000_000, 1),
    Part(_UNSEEN[::2], ("pathwise",), 300, 600_000, 1),
    Part(_UNSEEN[1::2], ("fvi",), 300, 250_000, 1),
    Part(_UNSEEN, ("ppo-model-free",), 300, seeds=1),
    Part(member_names("de-moor")[:24], ("fvi",), 20, 150_000, 1),
    Part(("category-50",), ("pathwise",), 100),
    Part(("shop-50",), ("ppo",), 100, 300_000),
)


@cache
def group_of(name: str, fingerprint: str | None) -> str:
    """Return the suite or the kind of scenario that a problem belongs to, or "" for a user's."""
    is_ours = name in MEMBERS or name in scenario_names()
    if not is_ours or (problem := load_problem(name)).fingerprint != fingerprint:
        return ""
    if name in MEMBERS:
        return next(suite for suite in suite_names() if name in member_names(suite))
    if problem.n_products > MAX_EXACT_PRODUCTS:
        return CATEGORIES
    if problem.markets or problem.shelf_life.any():
        return MARKET_SCENARIOS if problem.markets else PERISHABLE_SCENARIOS
    return FRICTION_SCENARIOS if problem.has_frictions else PAPER_SCENARIOS


def tuning_of(agent: str, name: str, fingerprint: str | None) -> str:
    """Say what part a problem had in choosing the settings of one of our agents.

    A trial is a run whose result prompted a change that was then tuned on other problems.
    """
    group = group_of(name, fingerprint)
    if agent not in _TUNED:  # The environment's scales of action and reward were tried on these.
        is_trialled = group == PAPER_SCENARIOS or (group and name == "corner-shop")
        return TRIALLED_ON if is_trialled else "the library's"
    if group == PAPER_SCENARIOS or (
        group == CATEGORIES and (agent, name[:8]) == ("pathwise", "category")
    ):
        return TUNED_ON
    if group == MARKET_SCENARIOS or (group and name == "corner-shop" and agent.startswith("ppo")):
        return TRIALLED_ON
    return ELSEWHERE
