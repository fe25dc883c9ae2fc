"""What a worker does. Everything comes and goes as values, so it needs no shared disk."""

import functools
import os
import platform
import tempfile
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

from subst_env import agents, solvers
from subst_env.agents.records import CURVE_EPISODES, CURVE_SEED, TRACKS, curve_point
from subst_env.agents.sources import blamed_on
from subst_env.benchmark.report.policy_map import policy_map
from subst_env.benchmark.running.custom import STATED, Checkpoint, Trainer
from subst_env.benchmark.running.jobs import OPTIMAL, RANDOM, ZERO, Job, Scoring, Training
from subst_env.benchmark.running.plan import ELSEWHERE, TUNED_ON, tuning_of
from subst_env.errors import InputError, one_of, true_or_false
from subst_env.solvers.policies.baselines import MAKERS
from subst_env.solvers.policies.policy import ZeroPolicy
from subst_env.solvers.scoring.conversation import speaks
from subst_env.solvers.scoring.verdict import solution_key

CURVE_GROWTH = 1.2
"""A checkpoint is scored once the steps have grown by more than this factor, so a function may
yield as often as it likes: that is 13 points to each tenfold."""

Result: TypeAlias = tuple[dict[str, Any], bytes | None]
"""What is stored of a job, and the agent's file if it is one of ours."""


def solve_problem(scoring: Scoring) -> bytes:
    """Return the file of a problem's solution."""
    with warnings.catch_warnings():
        # Every score against such a solution carries a notice, which the report shows.
        warnings.simplefilter("ignore", solvers.AccuracyWarning)
        return _file_of(solvers.solve(scoring.problem, tolerance=scoring.tolerance, progress=False))


def run_jobs(jobs: list[Job], curves: bool, *solution_files: bytes) -> list[Result]:
    """Train one policy, and score it for each job: one, or those of a family's test shops."""
    started, first = time.process_time(), jobs[0]
    solutions = list(map(_solution_in, solution_files))
    if first.training is not None and isinstance(first.training.agent, Trainer):
        results = _run_trainer(jobs, first.training.agent, first.training, solutions, curves)
    else:
        results = [_run_ours(first, solutions[0], curves)]
    seconds = (time.process_time() - started) / len(jobs)
    for result, _ in results:
        result["run"] |= {"job_seconds": seconds, "hardware": _hardware()}
    return results


def _run_ours(job: Job, solution: solvers.Solution, curves: bool) -> Result:
    problem, training = job.scoring.problem, job.training
    policy: Any
    facts: dict[str, Any] = {"tuned": False}
    if training is None:
        policy = _baseline(job, solution)
    else:
        from subst_env.agents.learners.registry import AGENTS, checked_settings

        agent, settings = str(training.agent), training.settings
        judge = solution if curves else None
        policy = agents.train(
            problem, agent, job.seed or 0, training.steps, settings=settings, solution=judge
        )
        tuning = tuning_of(agent, problem.name, problem.fingerprint) if agent in AGENTS else None
        facts = {"tuned": tuning == TUNED_ON, "tuning": tuning}
        facts |= checked_settings(problem, agent, settings).in_words(problem)
    score = solvers.evaluate(policy, solution, job.scoring.episodes, job.scoring.evaluation_seed)
    return _result(job, policy, solution, score, facts)


def _run_trainer(
    jobs: list[Job],
    trainer: Trainer,
    training: Training,
    solutions: list[solvers.Solution],
    curves: bool,
) -> list[Result]:
    """Train a user's agent. The time that its curves take is not counted as training."""
    scoring, seed, folder = jobs[0].scoring, jobs[0].seed or 0, Path.cwd()
    points: list[list[dict[str, Any]]] = []
    started = time.process_time()

    def scores(made: Checkpoint, episodes: int, seed: int) -> list[solvers.Evaluation]:
        keywords = {key: value for key, value in made.items() if key not in STATED}
        if episodes >= CURVE_EPISODES and speaks(made.get("text", False), made.get("env")):
            raise InputError(
                f"each period of text costs a call, so it is not played for {episodes} episodes. "
                f"Pass --no-curves, and --episodes below {CURVE_EPISODES}."
            )
        return [
            solvers.evaluate(solution=each, episodes=episodes, seed=seed, **keywords)
            for each in solutions
        ]

    def watch(made: Checkpoint, growth: float = CURVE_GROWTH) -> None:
        nonlocal started
        if curves and (not points or made["steps"] > growth * points[-1][0]["steps"]):
            seconds = time.process_time() - started
            results = scores(made, CURVE_EPISODES, CURVE_SEED)
            points.append([curve_point(made["steps"], seconds, each) for each in results])
            started = time.process_time() - seconds

    with blamed_on(trainer.label), ExitStack() as undo:
        undo.callback(os.chdir, folder)
        subject = training.family or scoring.problem
        made = trainer.train(subject, seed, training.steps, training.settings, watch)
        facts = _stated(made) | {"seconds": time.process_time() - started}
        if hasattr(env := made.get("env"), "close"):
            undo.callback(env.close)  # type: ignore[union-attr]
        if points and made["steps"] is not None:
            watch(made, growth=1)
        final = scores(made, scoring.episodes, scoring.evaluation_seed)
    facts |= {"seed": seed, "settings": training.settings}
    policy, results = made["policy"] if env is None else None, []
    for i, (job, solution, score) in enumerate(zip(jobs, solutions, final, strict=True)):
        if score._solution_key != solution_key(solution):
            raise InputError(
                f"{trainer.label} sees the state of a hidden market, so it has another optimum "
                "than the other rows. Benchmark it on the problem with market.hidden = false."
            )
        own: dict[str, Any] = {"curve": [point[i] for point in points]} if points else {}
        if score.replies:
            own["encoding"] = "text"
        elif score.reading:  # each part ends with where it came from
            actions, view = (score.reading.get(k, "").split(",")[0] for k in ("actions", "view"))
            is_raw = score.reading.get("units") == "raw"
            own["encoding"] = "raw " * is_raw + actions + f", sees {view}" * bool(view)
        results.append(_result(job, policy, solution, score, facts | own))
    return results


def _stated(made: Checkpoint) -> dict[str, Any]:
    """Return what a user's function says of its training. What it leaves out is None."""
    track = made.get("track", getattr(made["policy"], "track", None))
    reward, tuned = made.get("reward"), made.get("tuned")
    tuning = None if tuned is None else TUNED_ON if true_or_false("tuned", tuned) else ELSEWHERE
    return {
        "steps": made["steps"],
        "track": track and one_of("track", track, TRACKS),
        "reward": reward and str(reward),
        "tuned": tuning == TUNED_ON,
        "tuning": tuning,
    }


def _result(
    job: Job,
    policy: Any,
    solution: solvers.Solution,
    score: solvers.Evaluation,
    facts: dict[str, Any],
) -> Result:
    """`policy` is None if it needs its environment."""
    problem = job.scoring.problem
    name = "solver" if job.policy == OPTIMAL and not solution.exact else job.policy
    is_ours = job.training is not None and isinstance(policy, solvers.Policy)
    has_map = is_ours and problem.n_products == 2 and solution.exact and not problem.has_frictions
    drawn = policy_map(policy, solution, score) if has_map else None
    run = agents.run_record(problem, policy, score, name)
    file = _file_of(policy) if is_ours and run["curve"] is not None else None
    return {"run": run | facts, "map": drawn}, file


def _baseline(job: Job, solution: solvers.Solution) -> solvers.Policy:
    if job.policy == OPTIMAL:
        return solution
    if job.policy == RANDOM:
        return solvers.random_policy(solution.problem, job.scoring.evaluation_seed)
    return (ZeroPolicy if job.policy == ZERO else MAKERS[job.policy])(solution.problem)


def _file_of(thing: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file.npz")
        thing.save(path)
        return path.read_bytes()


@functools.lru_cache(maxsize=2)
def _solution_in(file: bytes) -> solvers.Solution:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file.npz")
        path.write_bytes(file)
        return solvers.load_solution(path)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(errors="replace").splitlines() if info.is_file() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    model = next(models, platform.processor() or "unknown processor")
    return f"{model}, {os.cpu_count()} cores, {platform.system()} {platform.machine()}"
