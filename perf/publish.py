"""Run the published benchmark, and ship its summary with the package.

    python perf/publish.py runs/published

It resumes if it is stopped. The clone must have no edits, because the commit is recorded.
"""

import argparse

from subst_env.benchmark import run_benchmark, write_report
from subst_env.benchmark.report import published
from subst_env.benchmark.running.plan import PUBLISHED
from subst_env.io.files import write_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", help="the folder for the results")
    parser.add_argument("--workers", type=int, help="jobs at a time (default: one a core)")
    arguments = parser.parse_args()
    for part in PUBLISHED:
        run_benchmark(**vars(part), **vars(arguments), log=lambda line: print(line, flush=True))
    results = write_report(arguments.out)
    write_text(published.FILE, published.published_text(results), overwrite=True)
    seconds = sum(run["job_seconds"] for run in results.runs)
    print(f"{len(results.runs)} jobs took {seconds / 60:.0f} CPU minutes. Wrote {published.FILE}")


if __name__ == "__main__":
    main()
