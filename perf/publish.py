"""Ship the summary of the published benchmark with the package.

    subst-env benchmark --published --out runs/published
    python perf/publish.py runs/published

The clone must have had no edits during the run, because the commit is recorded.
"""

import argparse

import numpy as np

from subst_env.benchmark import load_results
from subst_env.benchmark.report import published
from subst_env.benchmark.report.results import Results
from subst_env.benchmark.report.summary import interquartile_mean
from subst_env.io.files import write_text


def model_based(results: Results) -> float:
    """Return the interquartile mean gap of the agent that each unseen problem calls for."""
    gaps = [
        np.array([row.median_gap])
        for row in results.rows
        if row.group == "unseen"
        and row.policy == ("fvi" if row.problem.endswith("frictions") else "pathwise")
    ]
    return float(interquartile_mean(gaps))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the benchmark's folder")
    results = load_results(parser.parse_args().folder)
    write_text(published.FILE, published.published_text(results), overwrite=True)
    print(f"Unseen, pathwise without frictions and fvi with them: {model_based(results):.3%}")
    seconds = sum(run["job_seconds"] for run in results.runs)
    print(f"{len(results.runs)} jobs took {seconds / 60:.0f} CPU minutes. Wrote {published.FILE}")


if __name__ == "__main__":
    main()
