"""Solutions on disk: a NumPy .npz archive with no pickled object in it.

The entry `meta` is JSON with the format version, the method, the problem and the solution's plain
numbers. Every other entry is one of its arrays. The archive's checksums reveal damage.
"""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from subst_env.errors import InputError
from subst_env.io.files import PathLike, atomic_path
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem
from subst_env.solvers.decomposition.solution import BoundedSolution
from subst_env.solvers.dp.solution import ExactSolution
from subst_env.solvers.solution import Solution

FORMAT = 1
MAX_BYTES = 16 << 30
_KINDS: dict[str, type[Solution]] = {kind.method: kind for kind in (ExactSolution, BoundedSolution)}


def save_solution(solution: Solution, path: PathLike, overwrite: bool = False) -> None:
    """Write a solution atomically."""
    state = solution.state()
    arrays: dict[str, Any] = {k: v for k, v in state.items() if isinstance(v, np.ndarray)}
    meta = {
        "format": FORMAT,
        "method": solution.method,
        "name": solution.problem.name,
        "problem": solution.problem.to_dict(),
        "numbers": {key: value for key, value in state.items() if key not in arrays},
    }
    with atomic_path(path, overwrite) as scratch, scratch.open("wb") as file:
        np.savez(file, meta=np.frombuffer(json.dumps(meta).encode(), np.uint8), **arrays)


def load_solution(path: PathLike, problem: ProblemLike | None = None) -> Solution:
    """Read a saved solution. With `problem`, refuse one that solves anything else."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        solution = _read(path)
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail in zipfile, zlib, NumPy or JSON
        raise InputError(
            f"{path} is damaged, or is not a saved solution ({type(error).__name__}: {error}). "
            "Solve the problem again and save it."
        ) from error
    if problem is not None and not _same(solution.problem, wanted := load_problem(problem)):
        ours, theirs = solution.problem.to_dict(), wanted.to_dict()
        keys = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        raise InputError(
            f"{path} solves another problem ({solution.problem.name!r}), which differs from "
            f"{wanted.name!r} in: {', '.join(keys)}. Solve this problem instead."
        )
    return solution


def _same(first: Problem, second: Problem) -> bool:
    return (
        first.fingerprint == second.fingerprint
        and first.to_dict()["start"] == second.to_dict()["start"]
    )


def _read(path: PathLike) -> Solution:
    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GB.")
        if (broken := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"the checksum of {broken} is wrong")
    with np.load(path, allow_pickle=False) as entries:
        meta = json.loads(entries["meta"].tobytes())
        if meta["format"] != FORMAT:
            raise InputError(
                f"{path} has format {meta['format']!r}, and this release reads {FORMAT}. "
                "Upgrade subst-env."
            )
        arrays = {key: np.array(entries[key], order="C") for key in entries if key != "meta"}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("an array is not finite")
    problem = Problem(meta["problem"], meta["name"])
    return _KINDS[meta["method"]].from_state(problem, meta["numbers"] | arrays)
