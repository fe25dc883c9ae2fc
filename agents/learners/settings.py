"""The settings that every learner has, and how a change to one is checked."""

import math
from dataclasses import Field, dataclass, field, replace
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar, Self, TypeVar

from subst_env.agents.learners.networks import ACTIVATIONS
from subst_env.envs.encoding import Encoding, encoding_of
from subst_env.envs.encoding.choosing import BOXES
from subst_env.errors import InputError, one_of, whole_number
from subst_env.model.problem import Problem
from subst_env.moved import names_from

MANY_PRODUCTS = 5
"""The first size with no exact solution. From here on, products share one network's weights."""
WINDOW = 16
"""The periods in a round of an infinite horizon: about as many as a finite scenario has."""

_Value = TypeVar("_Value")
__getattr__ = names_from(__name__)


def setting(default: _Value, *allowed: Any) -> _Value:
    """Return a field with its allowed words, or its least and greatest numbers."""
    return field(default=default, metadata={"allowed": allowed})


@dataclass(frozen=True)
class Settings:
    """What every learner has. Training goes in rounds of `episodes` whole episodes.

    A subclass is a frozen dataclass that adds fields of type bool, int, float or str.
    """

    actions: str = setting("shares", *BOXES)
    reward: str = setting("shaped", "cash", "shaped")
    smooth: bool = True
    episodes: int = setting(256, 2, 100_000)
    width: int = setting(64, 1, 2048)
    depth: int = setting(2, 1, 8)
    activation: str = setting("tanh", *ACTIVATIONS)
    optimizer: str = setting("soap", "soap", "adam")
    learning_rate: float = setting(3e-3, 1e-9, 1)
    threads: int = setting(1, 1, 256)

    _wide: ClassVar[bool] = True

    def played(self, problem: Problem) -> Problem:
        """Return the problem that a round plays: an infinite horizon is cut into windows."""
        return windowed(problem, WINDOW)

    def observes(self, problem: Problem) -> str | None:
        """Return what it sees of a hidden market. The belief takes the model, as `smooth` does."""
        return ("belief" if self.smooth else "sales") if problem.hidden else None

    def encoding(self, problem: Problem) -> Encoding:
        """Return the encoding that the agent learns and acts with."""
        return encoding_of(self.played(problem), self.actions, self._wide, self.observes(problem))

    def in_words(self, problem: Problem) -> dict[str, str]:
        """Return the "encoding" and the "reward" that the agent learns with, for a report."""
        encoding = self.encoding(problem)
        actions = "wide " * (self._wide and not encoding.discrete) + encoding.actions
        return {
            "encoding": actions + f", sees {encoding.observes}" * bool(encoding.observes),
            "reward": self.reward + ", averaged" * self.smooth,
        }

    def round_steps(self, problem: Problem) -> int:
        """Return the environment steps in a round."""
        return self.episodes * self.played(problem).horizon

    def with_round_of(self, steps: int, problem: Problem) -> Self:
        """Return the settings whose round is about this long, with at least 8 episodes."""
        return replace(self, episodes=max(8, steps // self.played(problem).horizon))


@lru_cache(maxsize=32)
def windowed(problem: Problem, length: int) -> Problem:
    """Return a problem whose episodes have this length, if its horizon is infinite."""
    return problem.replace(episode_length=length) if problem.infinite else problem


def episodes_for_many(problem: Problem) -> int:
    """Return the episodes in a shared network's round, where each product is a sample too."""
    return max(8, min(128, 1024 // problem.n_products))


def checked_value(of: Field[Any], value: Any) -> Any:
    """Return a value that a setting allows, or raise `InputError`."""
    name, kind, allowed = of.name, getattr(of.type, "__name__", of.type), of.metadata.get("allowed")
    if kind == "bool":
        if not isinstance(value, bool):
            raise InputError(f"{name} = {value!r} is not allowed. Use true or false.")
        return value
    if kind == "str":
        return one_of(name, value, allowed) if allowed else str(value)
    if kind == "int":
        return whole_number(name, value, *(allowed or (-(2**63),)))
    low, high = allowed or (-math.inf, math.inf)
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} = {value!r} is not allowed. Use a number from {low} to {high}.")
    return float(value)
