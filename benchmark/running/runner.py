"""Running the jobs that a folder lacks, and storing each as it ends."""

import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from subst_env.benchmark.running.jobs import (
    DEFAULT_AGENTS,
    AgentLike,
    Job,
    Scoring,
    job_title,
    plan_jobs,
)
from subst_env.benchmark.running.plan import NO_TRACK
from subst_env.benchmark.running.processes import Processes
from subst_env.benchmark.running.store import Entry, Store
from subst_env.benchmark.running.work import run_jobs, solve_problem
from subst_env.errors import whole_number
from subst_env.io.files import PathLike
from subst_env.io.loading import ProblemLike

MAX_WORKERS = 1024
_WAKE_SECONDS = 0.2
"""Windows delivers Ctrl-C only between waits, so none lasts longer than this."""


@dataclass(frozen=True)
class Outcome:
    """What one call of `run_benchmark` did with the jobs that it was asked for."""

    done: int
    reused: int
    """How many were in the folder already."""
    failed: dict[str, str]
    """The error of each job that failed. A rerun tries them again."""


def run_benchmark(
    problems: ProblemLike | Iterable[ProblemLike] | None = None,
    agents: AgentLike | Iterable[AgentLike] = DEFAULT_AGENTS,
    seeds: int = 3,
    *,
    out: PathLike,
    steps: int | None = None,
    episodes: int = 2000,
    evaluation_seed: int = 0,
    tolerance: float | None = None,
    curves: bool = True,
    workers: int | None = None,
    ray: bool | str = False,
    overwrite: bool = False,
    log: Callable[[str], None] = lambda line: None,
) -> Outcome:
    """Train and score whatever `out` lacks of problems x agents x seeds, and of the baselines.

    Args:
        problems: Names of scenarios or suites, paths or problems. The default is every scenario
            of up to three products that has no shelf life or market. Given a `Family` or its
            name, a training function gets that, and its one agent is scored on every test shop.
        agents: Names, each with any changed settings: `["ppo", "ppo:actions=prices"]`. Your own
            is a function `train(problem, seed, steps)`, or its place: `"my_agents.py:train"`.
            If it yields checkpoints, it gets a learning curve.
        seeds: Each agent is trained with the seeds 0 to `seeds - 1`.
        out: The folder. `write_report` reports on all that it holds.
        steps: The training budget, in place of each agent's own.
        episodes: How many episodes score a policy.
        evaluation_seed: The seed of those episodes, which are the same for every policy.
        tolerance: As for `solve`.
        curves: False draws no learning curves, whose scoring can take longer than training.
        workers: How many jobs run at a time on this machine. The default is one for each core.
        ray: True to start Ray on this machine, or the address of a running one.
        overwrite: Discard stored results that were made with other settings, and not refuse.
        log: Called with a line of text as each job ends.
    """
    workers = whole_number("workers", _cores() if workers is None else workers, 1, MAX_WORKERS)
    jobs = plan_jobs(problems, agents, seeds, steps, episodes, evaluation_seed, tolerance)
    store = Store(out)
    missing = store.prepare(jobs, overwrite)
    log(f"{len(jobs)} jobs: {len(jobs) - len(missing)} stored, {len(missing)} to run.")
    failed = {}
    if missing:
        with closing(_pool(workers, ray)) as pool:
            for count, entry in enumerate(_run(missing, store, pool, curves, log), 1):
                title = job_title(entry.get("run") or entry["job"])
                log(f"[{count}/{len(missing)}] {title}: {_ending(entry)}")
                if "error" in entry:
                    failed[title] = entry["error"]
    return Outcome(len(missing) - len(failed), len(jobs) - len(missing), failed)


def _run(
    jobs: list[Job], store: Store, pool: Any, curves: bool, log: Callable[[str], None]
) -> Iterator[Entry]:
    files = {scoring: store.solution(scoring) for scoring in dict.fromkeys(j.scoring for j in jobs)}
    solving = {pool.submit(solve_problem, each): each for each in files if files[each] is None}
    unsolved: dict[Scoring, str] = {}
    for scoring, file, error in _finished(solving):
        if error is None:
            store.add_solution(scoring, file)
            files[scoring] = file
            log(f"Solved {scoring.problem.name}.")
        else:
            unsolved[scoring] = f"The problem was not solved: {error}"
    shared = {scoring: pool.share(file) for scoring, file in files.items() if file is not None}
    trainings: dict[Any, list[Job]] = {}
    for job in jobs:
        if job.scoring in unsolved:
            yield store.add(job, {"error": unsolved[job.scoring]})
        else:
            trainings.setdefault(job.training_key, []).append(job)
    running = {
        pool.submit(run_jobs, own, curves, *(shared[job.scoring] for job in own)): own
        for own in trainings.values()
    }
    for own, results, error in _finished(running):
        for i, job in enumerate(own):
            yield store.add(job, *results[i]) if error is None else store.add(job, {"error": error})


def _finished(tasks: dict[Future[Any], Any]) -> Iterator[tuple[Any, Any, str | None]]:
    """Yield each task's subject, with its result or else its error, as it ends."""
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    for future in tasks:
        future.add_done_callback(ended.put)
    while tasks:
        try:
            future = ended.get(timeout=_WAKE_SECONDS)
        except queue.Empty:
            continue
        subject, error = tasks.pop(future), future.exception()
        if error is None:
            yield subject, future.result(), None
        else:
            # Ray wraps the worker's own error, with its traceback, in another.
            yield subject, None, str(getattr(error, "cause", error)) or type(error).__name__


def _pool(workers: int, ray: bool | str) -> Any:
    if not ray:
        return Processes(workers)
    from subst_env.benchmark.running.cluster import Cluster

    return Cluster(None if ray is True else ray, workers)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _ending(entry: Entry) -> str:
    if "error" in entry:
        return f"failed. {entry['error']}"
    run = entry["run"]
    limit, effort = "at most " if run["method"] == "bound" else "", ""
    if run["seconds"] is not None:
        steps = "" if run["steps"] is None else f"{run['steps']:,} steps and "
        effort = f" after {steps}{run['seconds']:.0f} s of training ({run['track'] or NO_TRACK})"
    if run["method"] == "reference":
        return f"{run['versus_solver']['mean']:+z.4g} against the reference policy{effort}"
    doubt = "" if run["settled"] else ", not settled,"
    doubt += " (actions clipped)" * bool(run.get("clipped"))
    if run["gap"] is None:  # the optimum is zero
        return f"regret {limit}{run['regret']['mean']:z.4g}{doubt}{effort}"
    return f"gap {limit}{run['gap']['mean']:z.4%}{doubt}{effort}"
