"""A benchmark's folder. Each file is written whole or not at all, so a kill loses nothing stored.

benchmark.json   the format's version, and the mark that the folder is a benchmark's
solutions/       one file for each problem, for `load_solution`
agents/          one file for each trained agent, for `load_agent`
jobs/            one JSON file for each job: "job", then "run" and "map", or else "error"
"""

import hashlib
import json
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from subst_env.benchmark.running.jobs import Job, Scoring, job_title
from subst_env.errors import InputError
from subst_env.io.files import PathLike, atomic_path, decode_text, read_bytes, write_text
from subst_env.solvers import load_solution

FORMAT = 1
MARK = "benchmark.json"
REPORT_FILES = ("report.html", "summary.md", "summary.csv", "results.csv", "results.json")
MAX_JOB_BYTES = 256 << 20

Entry: TypeAlias = dict[str, Any]


class Store:
    """The stored jobs of a folder, which need not exist yet."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.entries: dict[str, Entry] = {}
        if (self.folder / MARK).is_file():
            self._check_format()
            self.entries = dict(self._read_jobs())

    def prepare(self, jobs: list[Job], overwrite: bool) -> list[Job]:
        """Make the folder ready for these jobs, and return those that it lacks."""
        if not (self.folder / MARK).is_file():
            self._claim(overwrite)
        for key, reason in list(self._conflicts(jobs)):
            if not overwrite:
                raise InputError(
                    f"{self.folder} holds {job_title(self.entries[key]['job'])} with {reason}. "
                    "Ask for the same, choose another folder, or pass --overwrite "
                    "(overwrite=True) to discard the results that differ."
                )
            del self.entries[key]
            self._job_path(key).unlink(missing_ok=True)
            self._agent_path(key).unlink(missing_ok=True)
        return [job for job in jobs if "run" not in self.entries.get(job.key, {})]

    def add(self, job: Job, result: dict[str, Any], agent_file: bytes | None = None) -> Entry:
        """Store a job's result, or its failure as `{"error": text}`."""
        if agent_file is not None:
            _write_bytes(self._agent_path(job.key), agent_file)
        entry = {"format": FORMAT, "job": job.identity()} | result
        text = json.dumps(entry | {"checksum": _checksum(entry)})
        write_text(self._job_path(job.key), text + "\n", overwrite=True)
        self.entries[job.key] = entry
        return entry

    def solution(self, scoring: Scoring) -> bytes | None:
        """Return the file of a problem's solution, or None if it is missing or damaged."""
        try:
            load_solution(self._solution_path(scoring), scoring.problem)
        except InputError:
            return None
        return self._solution_path(scoring).read_bytes()

    def add_solution(self, scoring: Scoring, file: bytes) -> None:
        """Store the file of a problem's solution."""
        _write_bytes(self._solution_path(scoring), file)

    def _job_path(self, key: str) -> Path:
        return self.folder / "jobs" / f"{key}.json"

    def _agent_path(self, key: str) -> Path:
        return self.folder / "agents" / f"{key}.npz"

    def _solution_path(self, scoring: Scoring) -> Path:
        return self.folder / "solutions" / f"{scoring.solution_key}.npz"

    def _claim(self, overwrite: bool) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. Give a folder for the benchmark.")
        for name in REPORT_FILES:
            if (self.folder / name).exists() and not overwrite:
                raise InputError(
                    f"{self.folder / name} is not from a benchmark, and would be replaced. Choose "
                    "another folder, or pass --overwrite (overwrite=True)."
                )
        write_text(self.folder / MARK, json.dumps({"format": FORMAT}) + "\n", overwrite=True)

    def _check_format(self) -> None:
        mark = _read_json(self.folder / MARK)
        if mark.get("format") != FORMAT:
            raise InputError(
                f"{self.folder / MARK} does not say format {FORMAT}, the one that this release "
                "reads. Choose another folder, or upgrade subst-env."
            )

    def _read_jobs(self) -> Iterator[tuple[str, Entry]]:
        seen = set()
        for path in sorted((self.folder / "jobs").glob("[!.]*.json"), key=lambda p: len(p.name)):
            entry = _read_json(path)
            if entry.pop("checksum", None) != _checksum(entry):
                warnings.warn(f"{path} is damaged, so its job counts as not done.", stacklevel=2)
            elif (title := job_title(entry["job"])) not in seen:  # a copied file is no new seed
                seen.add(title)
                yield path.stem, entry

    def _conflicts(self, jobs: Iterable[Job]) -> Iterator[tuple[str, str]]:
        """Yield the stored results that cannot share a report with these jobs, and why."""
        first_seeds = [job.identity() for job in jobs if not job.seed]
        scorings = {job["problem"]: job["scoring"] for job in first_seeds}
        trainings = {(job["problem"], job["policy"]): job["training"] for job in first_seeds}
        for key, entry in self.entries.items():
            stored = entry["job"]
            reason = _difference(stored["scoring"], scorings.get(stored["problem"])) or _difference(
                stored["training"], trainings.get((stored["problem"], stored["policy"]))
            )
            if reason and "run" in entry:
                yield key, reason


def _difference(stored: dict[str, Any], asked: dict[str, Any] | None) -> str | None:
    for name, value in (asked or {}).items():
        if stored.get(name) != value:
            if name == "problem":
                return "another problem of that name"
            if name == "code":
                return "other code"
            return f"{name} = {stored.get(name)!r}, not {value!r}"
    return None


def _read_json(path: Path) -> dict[str, Any]:
    """Return a file's table, or an empty one if it holds anything else."""
    data = read_bytes(path, MAX_JOB_BYTES)
    try:
        table = json.loads(decode_text(data))
    except (ValueError, RecursionError):
        return {}
    return table if isinstance(table, dict) else {}


def _checksum(entry: Entry) -> str:
    return hashlib.sha256(json.dumps(entry, sort_keys=True).encode()).hexdigest()[:16]


def _write_bytes(path: Path, data: bytes) -> None:
    with atomic_path(path, overwrite=True) as scratch:
        scratch.write_bytes(data)
