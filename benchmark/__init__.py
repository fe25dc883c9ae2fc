"""Agents against the optimum, over problems and seeds. Training them needs the `train` extra."""

from subst_env.benchmark.report.results import Results, load_results
from subst_env.benchmark.report.writing import write_report
from subst_env.benchmark.running.runner import Outcome, run_benchmark

__all__ = ["Outcome", "Results", "load_results", "run_benchmark", "write_report"]
