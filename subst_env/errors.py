"""The errors that bad input raises. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral

import numpy as np


class InputError(ValueError):
    """Something the caller passed cannot be used. The message names the cause and the remedy."""


class ProblemError(InputError):
    """A problem is invalid. The message names the key, the value and what is allowed."""


def did_you_mean(word: object, allowed: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest allowed word and lists them all."""
    options = list(allowed)
    nearest = get_close_matches(str(word).lower(), options, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{hint}Use one of: {', '.join(options)}."


def one_of(name: str, value: object, allowed: Iterable[str]) -> str:
    """Return `value` if it is an allowed word, and raise `InputError` if not."""
    options = list(allowed)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} = {value!r} is not known. {did_you_mean(value, options)}")
    return value


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` if it is an integer from `low` to `high`, and raise `InputError` if not."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise InputError(f"{name} = {value!r} is not allowed. Use a whole number {allowed}.")


def true_or_false(name: str, value: object) -> bool:
    """Return `value` if it is a boolean, and raise `InputError` if not."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} = {value!r} is not allowed. Use True or False.")
    return bool(value)
