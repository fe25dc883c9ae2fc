"""Adding a choice model or a distribution from outside the package."""

import inspect
import re
from typing import Any, TypeVar

import numpy as np

from subst_env.errors import InputError
from subst_env.model.choice import CHOICE_MODELS, Choice
from subst_env.model.distributions import DISTRIBUTIONS, Distribution

_Kind = TypeVar("_Kind", bound=type)


def register_model(kind: _Kind) -> _Kind:
    """Let problems name a choice model or a distribution of your own, and return its class.

    Every process that reads such a problem must make this call first.

    Args:
        kind: A subclass of `Choice` or of `Distribution`, with a `name` that no other has.
    """
    if not (isinstance(kind, type) and issubclass(kind, Choice | Distribution)):
        raise InputError(
            f"{kind!r} cannot be registered. Give a subclass of Choice or Distribution."
        )
    known: dict[str, Any] = CHOICE_MODELS if issubclass(kind, Choice) else DISTRIBUTIONS
    name = getattr(kind, "name", None)
    if inspect.isabstract(kind):
        missing = " and ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{kind.__name__} is not complete. Write its {missing}.")
    if not isinstance(name, str) or not re.fullmatch("[-a-z0-9_]+", name):
        raise InputError(f'{kind.__name__} needs a name in lower case. Set it like name = "mine".')
    # Results are cached by the problem's text, so one name must never mean two models.
    if known.get(name, kind) is not kind:
        raise InputError(f"The name {name!r} is taken. Choose another, or start Python again.")
    if issubclass(kind, Distribution):
        _check_distribution(kind)
    elif inspect.get_annotations(kind) and "__dataclass_fields__" not in vars(kind):
        raise InputError(f"{kind.__name__} has fields. Decorate it with @dataclass(frozen=True).")
    known[name] = kind
    return kind


def _check_distribution(kind: type[Distribution]) -> None:
    """Hold a distribution's methods to each other: the solver uses some, and episodes others."""
    scores = np.linspace(-8, 8, 16001)[:, None]
    weights = np.exp(-(scores[:, 0] ** 2) / 2)
    weights /= weights.sum()
    shock = kind(np.array([1.0, 3.0]), np.array([2.0, 6.0]))
    draws, levels = shock.from_normal(scores), np.array([-1.1, 0.1, 1.3])[:, None] * shock.std
    beyond = draws - levels[:, None]
    demands: dict[str, tuple[Any, Any]] = {
        "from_normal must have a mean of zero": (weights @ draws, 0),
        "from_normal must be proportional to the width": (draws[:, 1], 3 * draws[:, 0]),
        "std must be that of from_normal": (np.sqrt(weights @ draws**2), shock.std),
        "tail must agree with from_normal": (
            shock.tail(levels),
            [weights @ (beyond > 0), weights @ beyond.clip(min=0)],
        ),
    }
    for demand, (found, expected) in demands.items():
        if not np.allclose(found, expected, rtol=0, atol=1e-3):
            raise InputError(f"{kind.__name__}.{demand}. Correct it.")
