"""Our own results, shipped as data, so that a report can show them without training anything.

published.json holds the commit and the machine of the run, a digest of each problem, and the rows
of its summary as lists of fields. `perf/publish.py` writes it from a benchmark's folder.
"""

import hashlib
import json
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

from subst_env.benchmark.report.formats import Table
from subst_env.benchmark.report.results import Results
from subst_env.benchmark.report.summary import Row, Unproven
from subst_env.benchmark.report.tables import gap_tables, unproven_tables
from subst_env.errors import InputError
from subst_env.solvers.scoring.estimate import Estimate

FORMAT = 1
FILE = Path(__file__).with_name("published.json")
_ESTIMATES = "gap", "value", "versus_solver", "versus_reference"


def published_rows(results: Results) -> list[Row]:
    """Return our agents' rows on those problems of a report where it has not trained them."""
    return [replace(row, published=True) for row in _shown(results, Row, "rows")]


def published_tables(results: Results) -> list[Table]:
    """Return those rows as tables, with the ones that have no gap."""
    mark = f"Published with subst-env (commit {_data()['commit']}), not trained here. "
    others = unproven_tables(_shown(results, Unproven, "unproven"))
    tables = gap_tables(published_rows(results)) + others
    return [replace(table, caption=mark + table.caption) for table in tables]


def _shown(results: Results, kind: Any, key: str) -> list[Any]:
    data, trained = _data(), {(run["problem"], run["policy"]) for run in results.runs}
    same = {
        name for name, p in results.problems.items() if data["problems"].get(name) == _digest(p)
    }
    rows = (row for row in shipped(kind, key) if row.problem in same)
    return [row for row in rows if row.seeds and (row.problem, row.policy) not in trained]


def shipped(kind: Any, key: str) -> list[Any]:
    """Return all the published "rows" as `Row`, or the "unproven" as `Unproven`."""
    return [_row(kind, _data()[f"{key}_fields"], line) for line in _data()[key]]


def published_text(results: Results) -> str:
    """Return the contents of published.json for a benchmark that ran at one clean commit."""
    commits = {run["versions"].get("commit", "dirty") for run in results.runs}
    if results.failures or len(commits) > 1 or min(commits).endswith("dirty"):
        raise InputError(
            f"The runs are from {', '.join(sorted(commits))}, with {len(results.failures)} failed. "
            "Publish a complete run of one commit, with no edits."
        )
    data = {
        "format": FORMAT,
        "commit": min(commits),
        "hardware": sorted({run["hardware"] for run in results.runs}),
        "problems": {name: _digest(problem) for name, problem in results.problems.items()},
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items()]
    rows = [replace(row, regret_by_period=None) for row in results.rows]
    for key, own in (("rows", rows), ("unproven", results.unproven)):
        records = [asdict(row) for row in own]  # type: ignore[attr-defined]
        body = ",\n".join(json.dumps(_rounded(record), separators=(",", ":")) for record in records)
        lines.append(f'"{key}_fields": {json.dumps(list(records[0]) if records else [])}')
        lines.append(f'"{key}": [\n{body}\n]')
    return "{\n" + ",\n".join(lines) + "\n}\n"


@cache
def _data() -> dict[str, Any]:
    return json.loads(FILE.read_text("utf-8"))


def _row(kind: Any, fields: list[str], line: list[Any]) -> Any:
    values = dict(zip(fields, line, strict=True))
    return kind(**values | {k: Estimate(*values[k]) for k in _ESTIMATES if values.get(k)})


def _rounded(value: Any) -> Any:
    if isinstance(value, dict | list):
        return [_rounded(part) for part in (value.values() if isinstance(value, dict) else value)]
    return float(f"{value:.7g}") if isinstance(value, float) else value


def _digest(problem: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(problem, sort_keys=True).encode()).hexdigest()[:16]
