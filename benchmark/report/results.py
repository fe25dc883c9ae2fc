"""All that a benchmark's folder holds, in the order that reports list it."""

import re
from dataclasses import dataclass, field
from typing import Any

from subst_env.benchmark.report.summary import (
    Overall,
    Row,
    Run,
    Unproven,
    overall,
    policy_order,
    summarise,
    unproven,
)
from subst_env.benchmark.running.jobs import job_title
from subst_env.benchmark.running.plan import group_of
from subst_env.benchmark.running.store import Entry, Store
from subst_env.errors import InputError
from subst_env.families.suites import CORE
from subst_env.io.files import PathLike
from subst_env.io.loading import load_suite


@dataclass(frozen=True, repr=False)
class Results:
    """The stored runs and their statistics."""

    runs: list[Run]
    """One record for each problem, policy and seed."""
    rows: list[Row]
    """One row for each problem and policy."""
    overall: list[Overall]
    failures: dict[str, str]
    problems: dict[str, dict[str, Any]]
    """Each problem's definition, in the shape of a problem file."""
    maps: dict[tuple[str, str, int], dict[str, Any]]
    """The result of `policy_map` for a problem, policy and seed."""
    unproven: list[Unproven] = field(default_factory=list)
    """In place of `rows`, for problems with no optimum and no bound, or an optimum of zero."""


def load_results(folder: PathLike) -> Results:
    """Read every job in a benchmark's folder, whether or not the benchmark has ended.

    Args:
        folder: The `out` of `run_benchmark`.
    """
    entries = sorted(Store(folder).entries.values(), key=_order)
    if not entries:
        raise InputError(f"{folder} holds no benchmark results. Run a benchmark into it first.")
    scored = [entry for entry in entries if "run" in entry]
    runs = [entry["run"] for entry in scored]
    _mark_core(runs)
    return Results(
        runs,
        summarise(runs),
        overall(runs),
        {job_title(entry["job"]): entry["error"] for entry in entries if "error" in entry},
        {entry["job"]["problem"]: entry["job"]["scoring"]["problem"] for entry in scored},
        {
            (run["problem"], run["policy"], run["seed"]): entry["map"]
            for run, entry in zip(runs, scored, strict=True)
            if entry["map"]
        },
        unproven(runs),
    )


def _mark_core(runs: list[Run]) -> None:
    """Report the core suite as one group, if it is whole or there is only a mixed part of it."""
    core = {(problem.name, problem.fingerprint) for problem in load_suite(CORE)}
    found = {(run["problem"], run.get("fingerprint")) for run in runs}
    if found >= core or (found < core and len({group_of(*each) for each in found}) > 1):
        for run in runs:
            run |= {"suite": CORE} if (run["problem"], run.get("fingerprint")) in core else {}


def _order(entry: Entry) -> tuple[Any, ...]:
    """A sorting key: problems by size and name, then policies, then seeds."""
    job = entry["job"]
    products = job["scoring"]["problem"]["products"]
    size = products if isinstance(products, int) else len(products)
    name = re.sub(r"\d+", lambda digits: digits[0].zfill(9), job["problem"])
    return size, name, job["problem"], policy_order(job["policy"]), job["seed"] or 0
