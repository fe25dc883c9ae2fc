"""Scoring an agent that acts in raw units, or that was trained on a family of shops."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from subst_env.envs import SubstFamilyEnv
from subst_env.envs.batch import RawBatch
from subst_env.envs.encoding import encoding_of
from subst_env.envs.encoding.raw import Raw, raw_of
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
    if raw and isinstance(agent, Policy):
        raise InputError("A Policy reads no raw observations. Leave out env= and units=.")
    return raw


def check_units_are_told(agent: Any, env: Any, units: str | None, text: bool) -> None:
    """Refuse to assume the scaled units on a family, whose own environment has raw ones."""
    if not (text or units or env is not None or label_of(agent) or isinstance(agent, Policy)):
        raise InputError(
            "Nothing shows what the agent observes of a family. Pass the environment that it "
            'plays in as env=, or for that of a single shop, units="raw" or units="scaled".'
        )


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
def pinned(agent: Any, given: Any, shop: Problem) -> Iterator[None]:
    """Have the environments of a family play one shop for a while. Others stay as they are."""
    with ExitStack() as undo:
        for env in (given is not None and Harness(given), held_by(agent)):
            if env and env.is_family:
                # An error in a worker would end it, so meet any here first.
                check_shape(shop, shape_of(env.encoding.problem))
                own = encoding_of(shop, env.encoding.actions, raw=env.encoding.raw)
                RawBatch(own, 1, "cash", False)
                undo.callback(env.visit, SubstFamilyEnv._unpin)
                env.visit(SubstFamilyEnv._pin, shop)
        yield


def _described(raw: Raw | None) -> str:
    if raw is None:
        return "'scaled'"
    return (
        "'raw'" + " with sales" * raw.blind + f" with {', '.join(raw.numbers)}" * bool(raw.numbers)
    )
