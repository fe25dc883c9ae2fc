"""Scoring an agent that acts in raw units, or that was trained on a family of shops."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from subst_env.envs import SubstFamilyEnv
from subst_env.envs.batch import Batch
from subst_env.envs.encoding import encoding_of
from subst_env.envs.encoding.raw import LIMITS, Raw, numbers_of, raw_of
from subst_env.envs.labels import label_of
from subst_env.errors import InputError
from subst_env.families.family import FAMILIES, Family, check_shape, load_family, shape_of
from subst_env.model.problem import Problem
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.matching import held_by


def units_of(agent: Any, problem: Problem, env: Any, units: str | None, limits: Any) -> Raw | None:
    """Return the raw units that an agent plays in, or None for scaled ones, or refuse."""
    claims: dict[str, Raw | None] = {}
    if env is not None:
        claims["env="] = Harness(env).encoding.raw
    elif held := held_by(agent):
        claims["the model's environment"] = held.encoding.raw
    if label := label_of(agent):
        stored = label.get("raw")
        claims["the model's spaces"] = stored and Raw(**stored)
    if not claims:
        claims["units="] = raw_of([problem], units or "scaled", limits)
    elif limits is not None:
        raise InputError(f"The limits are known from {next(iter(claims))}. Leave out limits=.")
    kinds = {source: _described(raw) for source, raw in claims.items()}
    raw = next(iter(claims.values()))
    if units not in (None, "raw" if raw else "scaled"):
        kinds["units="] = repr(units)
    if len(set(kinds.values())) > 1:
        listed = ", and ".join(f"{kind} by {source}" for source, kind in kinds.items())
        raise InputError(f"The units are {listed}. Score the agent in those that it was made for.")
    for key in LIMITS if raw else ():
        told = {source: list(getattr(own, key)) for source, own in claims.items()}
        if len(set(map(tuple, told.values()))) > 1:
            listed = ", and ".join(f"{values[:8]} by {source}" for source, values in told.items())
            raise InputError(
                f"The limit {key} is {listed}. An action may be scaled to the limits, so give the "
                "environment the limits= that the agent was made for."
            )
    if raw and isinstance(agent, Policy):
        raise InputError("A Policy reads no raw observations. Leave out env= and units=.")
    return raw


def units_are_told(agent: Any, env: Any, units: str | None) -> bool:
    """Return whether anything shows an agent's units. If not, the scaled ones are assumed."""
    is_ours = isinstance(agent, Policy)
    return bool(is_ours or units or env is not None or label_of(agent) or held_by(agent))


def shops_to_test(source: Family | str) -> dict[str, Problem]:
    """Return a family's test shops, by names that tell them apart."""
    if isinstance(source, str) and source not in FAMILIES:
        raise InputError(
            f"That must be a solution or a family, not {source!r}: evaluate(policy, "
            f"solve(problem)), or one of {', '.join(FAMILIES)}."
        )
    shops = load_family(source).test
    if not shops:
        raise InputError("The family has no test shops. Make it with Family(train, test).")
    is_named = len({shop.name for shop in shops}) == len(shops)
    return {shop.name if is_named else f"{shop.name} {k}": shop for k, shop in enumerate(shops)}


@contextmanager
def pinned(agent: Any, given: Any, shop: Problem) -> Iterator[list[str]]:
    """Have the environments of a family play one shop for a while. Others stay as they are.

    Yields a notice if the shop differs from the family in a way that its agent cannot know.
    """
    unseen: list[str] = []
    with ExitStack() as undo:
        for env in (given is not None and Harness(given), held_by(agent)):
            if env and env.is_family:
                # An error in a worker would end it, so meet any here first.
                check_shape(shop, shape_of(env.encoding.problem))
                own = encoding_of(shop, env.encoding.actions, raw=env.encoding.raw)
                Batch(own, 1, "cash", False)
                undo.callback(env.visit, SubstFamilyEnv._unpin)
                env.visit(SubstFamilyEnv._pin, shop)
                unseen = env.visit(_unseen_numbers, shop)[0]  # the agent's own family comes last
        notice = (
            f"The shop differs from the training shops in {', '.join(unseen)}, which the agent "
            "does not observe, since those all have the same."
        )
        yield [notice] if unseen else []


def _unseen_numbers(env: SubstFamilyEnv, shop: Problem) -> list[str]:
    """Name what is the same in all of a family's training shops, and not in this one."""
    own, shared = numbers_of(shop), _shared_numbers(env.family)
    names = (name for name, value in shared.items() if own.get(name, value) != value)
    return list(dict.fromkeys(name.partition("[")[0] for name in names))


@lru_cache(maxsize=8)
def _shared_numbers(family: Family) -> dict[str, float]:
    first, *others = map(numbers_of, family.train)
    return {name: x for name, x in first.items() if all(own.get(name) == x for own in others)}


def _described(raw: Raw | None) -> str:
    if raw is None:
        return "'scaled'"
    return (
        "'raw'" + " with sales" * raw.blind + f" with {', '.join(raw.numbers)}" * bool(raw.numbers)
    )
