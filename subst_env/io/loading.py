"""Finding a problem: by scenario name, in a file, or in a dict."""

import json
import os
import tomllib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from subst_env.errors import InputError, ProblemError, did_you_mean
from subst_env.families import suites
from subst_env.io.files import PathLike, decode_text, read_bytes
from subst_env.io.mending import mend_toml
from subst_env.io.numerals import natural_order
from subst_env.model.problem import Problem

ProblemLike: TypeAlias = PathLike | Mapping[str, Any] | Problem

MAX_FILE_BYTES = 32 << 20
_SHOWN = 10
_SCENARIOS = Path(__file__).parents[1] / "scenarios"


def scenario_names() -> tuple[str, ...]:
    """Return the names of the built-in scenarios."""
    names = (path.stem for path in _SCENARIOS.glob("*.toml"))
    return tuple(sorted(names, key=natural_order))


def load_problem(source: ProblemLike) -> Problem:
    """Return the problem for a scenario name, a TOML or JSON file, a dict or a `Problem`.

    Args:
        source: Any of those, or the name of a problem in a suite.
    """
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return Problem(source)
    if not isinstance(source, str | os.PathLike):
        raise ProblemError(f"problem = {source!r}: give a scenario name, a path or a dict.")
    if isinstance(source, str) and source in scenario_names():
        return _scenario(source)
    if isinstance(source, str) and source in suites.MEMBERS:
        return suites.member(source)
    if isinstance(source, str) and source in suites.suite_names() and not Path(source).is_file():
        names = suites.member_names(source)
        raise ProblemError(
            f"problem = {source!r} is a suite of {len(names)} problems. Name one, such as "
            f"{names[0]!r}. `subst-env scenarios {source}` and load_suite list them."
        )
    if not os.path.exists(source):  # noqa: PTH110 (Path.exists raises on an overlong name)
        near = get_close_matches(str(source).lower(), suites.MEMBERS, n=1, cutoff=0.7)
        raise ProblemError(
            f"problem = {str(source)!r}: there is no such file or scenario. "
            + did_you_mean(source, [*scenario_names(), *near])
        )
    return _read(Path(source))


def load_suite(name: str) -> tuple[Problem, ...]:
    """Return the problems of a suite.

    Args:
        name: One of `suite_names()`, such as "core-v1" or "zipkin".
    """
    return tuple(map(load_problem, suites.member_names(name)))


@cache
def _scenario(name: str) -> Problem:
    return _read(_SCENARIOS / f"{name}.toml")


def _read(path: Path) -> Problem:
    try:
        text = decode_text(read_bytes(path, MAX_FILE_BYTES), source=str(path))
    except InputError as error:
        raise ProblemError(str(error)) from None
    try:
        if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
            return Problem(json.loads(text, object_pairs_hook=_no_repeats), path.stem)
        return Problem(_toml(path, text), path.stem)
    except InputError as error:
        raise ProblemError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise ProblemError(
            f"{path} is not valid TOML or JSON: {error}. Write numbers like 1234.5, with no "
            'separators or currency signs, and put text in straight quotes ("...").'
        ) from None


def _toml(path: Path, text: str) -> dict[str, Any]:
    """Parse TOML, or failing that its mended text, with a warning that shows what changed."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    mended = mend_toml(text)
    data = tomllib.loads(mended)
    lines = enumerate(zip(text.split("\n"), mended.split("\n"), strict=True), 1)
    changes = [
        f"line {number} as {new.strip()[:80]!r}" for number, (old, new) in lines if old != new
    ]
    more = f", and {len(changes) - _SHOWN} more" if len(changes) > _SHOWN else ""
    shown = ", ".join(changes[:_SHOWN])
    warnings.warn(f"{path} is not plain TOML. Read {shown}{more}.", stacklevel=4)
    return data


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ProblemError(f"the key {key!r} appears twice. Keep one.")
        table[key] = value
    return table
