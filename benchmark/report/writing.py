"""Writing a benchmark's report: a page, a Markdown summary, CSV and JSON."""

import json
from dataclasses import asdict
from pathlib import Path

from subst_env.agents.records import RESULTS_FORMAT
from subst_env.benchmark.report import formats, tables
from subst_env.benchmark.report.published import published_rows, published_tables
from subst_env.benchmark.report.results import Results, load_results
from subst_env.io.files import PathLike, write_text
from subst_env.solvers.scoring.result import reading_text

_RUN_ESTIMATES = ("gap", "regret", "value", "pricing_regret", "ordering_regret", "versus_solver")
_RUN_COLUMNS = (
    *("problem", "policy", "seed", "method", *_RUN_ESTIMATES, "optimal_value", "solver_error"),
    *("episodes", "evaluation_seed", "steps", "seconds", "notice", "track", "tuned"),
    *("clipped", "reading", "encoding", "reward", "tuning"),
)


def write_report(folder: PathLike) -> Results:
    """Write the report on all the jobs in a benchmark's folder into it, and return the results."""
    from subst_env.benchmark.report.page import page

    results = load_results(folder)
    writers = {
        "results.json": _json,
        "results.csv": _runs_csv,
        "summary.csv": _summary_csv,
        "summary.md": _markdown,
        "report.html": page,
    }
    for name, text_of in writers.items():
        write_text(Path(folder, name), text_of(results), overwrite=True)
    return results


def _json(results: Results) -> str:
    data = {
        "format": RESULTS_FORMAT,
        "runs": results.runs,
        "summary": list(map(asdict, results.rows)),
        "overall": list(map(asdict, results.overall)),
        "unproven": list(map(asdict, results.unproven)),
        "failures": results.failures,
        "problems": results.problems,
    }
    return json.dumps(data, indent=2, ensure_ascii=False) + "\n"


def _runs_csv(results: Results) -> str:
    records = [{key: run.get(key) for key in _RUN_COLUMNS} for run in results.runs]
    for record in records:
        record["reading"] = reading_text(record["reading"])
    return formats.csv_text(records, _RUN_ESTIMATES)


def _summary_csv(results: Results) -> str:
    records = [asdict(row) for row in results.rows]
    for record in records:
        del record["regret_by_period"], record["curve"], record["published"]
    return formats.csv_text(records, ("gap", "value", "versus_solver"))


def _markdown(results: Results) -> str:
    shown = tables.headline_tables(results.rows, results.unproven) + published_tables(results)
    shown += tables.training_tables(results.rows + published_rows(results))
    parts = list(map(formats.markdown, shown + tables.overall_tables(results.overall)))
    if results.failures:
        lines = [[title, error] for title, error in results.failures.items()]
        parts.insert(0, formats.markdown(formats.Table("Failed jobs", ["job", "error"], lines, 2)))
    return "\n".join(parts)
