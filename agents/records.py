"""The record of a scored run, and the results.json that lists such records."""

import json
import platform
import subprocess
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import subst_env
from subst_env.io.files import PathLike, write_text
from subst_env.model.problem import Problem

RESULTS_FORMAT = 1
MODEL_FREE, MODEL_BASED = TRACKS = "model-free", "model-based"
CURVE_EPISODES, CURVE_SEED = 200, 2**31 - 1
"""A learning curve's own episodes, which neither training nor a default final score uses."""
_LIBRARIES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")
_BY_EPISODE = ("episode_regrets", "episode_returns")
_TRAINING_FACTS = ("seed", "steps", "seconds", "settings", "curve")


def library_versions() -> dict[str, str]:
    """Return the versions of Python and of the installed libraries that results depend on."""
    versions = {"python": platform.python_version(), "subst-env": subst_env.__version__}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions | ({"commit": commit} if (commit := _commit()) else {})


@cache
def _commit() -> str | None:
    """Return the commit of the clone that this code runs from, marked if it has been edited."""
    root = Path(subst_env.__file__).resolve().parents[1]
    if not (root / ".git").exists() or not (root / "train.py").is_file():
        return None
    command = ["git", "describe", "--always", "--abbrev=7", "--dirty", "--exclude=*"]
    try:
        described = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=20)
    except (OSError, subprocess.SubprocessError):
        return None
    return described.stdout.strip()


def curve_point(steps: int, seconds: float, result: Any) -> dict[str, Any]:
    """Return a point of a learning curve, from what `evaluate` said after so much training."""
    gap = {key: float(end) if result.has_gap else None for key, end in vars(result.gap).items()}
    point = {"steps": steps, "seconds": seconds, "gap": gap.pop("mean")}
    return point | gap | {"value": float(result.value.mean)}


def run_record(problem: Problem, policy: Any, result: Any, name: str = "") -> dict[str, Any]:
    """Return one JSON-able entry of results.json, for a policy and what `evaluate` said of it.

    "seed", "steps", "seconds", "settings", "curve" and "track" describe training, and are None for
    a policy that `train` did not make. Single episodes are left to the `Evaluation`.

    Args:
        problem: The problem that was scored on.
        policy: The policy that was scored.
        result: What `evaluate` returned.
        name: What to call the policy, in place of its own name.
    """
    is_trained = all(hasattr(policy, key) for key in _TRAINING_FACTS)
    record = {
        "problem": problem.name,
        "policy": name or getattr(policy, "name", type(policy).__name__),
        **{key: getattr(policy, key) if is_trained else None for key in _TRAINING_FACTS},
        "track": getattr(policy, "track", None) if is_trained else None,
        "fingerprint": problem.fingerprint,
        "versions": library_versions(),
    }
    scores = {key: value for key, value in result.to_dict().items() if key not in _BY_EPISODE}
    if "seed" in scores:
        scores["evaluation_seed"] = scores.pop("seed")
    return record | {key: value for key, value in scores.items() if key not in record}


def write_results(path: PathLike, runs: Iterable[dict[str, Any]], overwrite: bool = False) -> None:
    """Write run records as `{"format": 1, "runs": [...]}`.

    Args:
        path: The file to write.
        runs: Results of `run_record`.
        overwrite: Whether to replace a file that exists.
    """
    text = json.dumps({"format": RESULTS_FORMAT, "runs": list(runs)}, indent=2, ensure_ascii=False)
    write_text(path, text + "\n", overwrite)
