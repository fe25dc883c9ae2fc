"""`subst-env train`, which `python train.py` also runs."""

import math
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from subst_env.cli.printing import notice, print_table, say
from subst_env.errors import InputError, whole_number
from subst_env.io.files import atomic_path, refuse_existing

if TYPE_CHECKING:
    from subst_env.solvers import Evaluation, Solution

RESULTS_FILE = "results.json"
CURVE_FILE = "learning_curve.png"
REGRET_FILE = "regret.png"
_AGENTS = "A learner, such as ppo, pathwise or fvi. An unknown name lists them all."


def train(
    problem: Annotated[str, Option(help="A scenario's name or a problem file.")] = "overstock",
    agent: Annotated[
        str | None, Option(help=_AGENTS, show_default="ppo, or ppo-recurrent in a hidden market")
    ] = None,
    steps: Annotated[
        int | None, Option(help="Environment steps to train for.", show_default="the agent's own")
    ] = None,
    seed: Annotated[int, Option(help="The same seed gives the same agent.")] = 0,
    out: Annotated[
        Path | None, Option(help="The run's folder.", show_default="a new one in runs/")
    ] = None,
    changes: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Change a setting, as in --set width=128."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue an interrupted run.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    device: Annotated[str, Option(help="cpu, auto, or a torch device such as cuda.")] = "cpu",
    episodes: Annotated[int, Option(help="Episodes for the final score.")] = 2000,
) -> None:
    """Solve a problem, train an agent, and print how far it and the baselines are from optimal."""
    from subst_env import load_problem, solvers
    from subst_env.agents.agent import CHECKPOINT_FILE
    from subst_env.agents.curve import save_curve
    from subst_env.agents.records import run_record, write_results
    from subst_env.agents.training import plan_training, run_plan
    from subst_env.solvers.pictures import regret_figure
    from subst_env.solvers.scoring.evaluation import MAX_EPISODES

    loaded, settings = load_problem(problem), _settings(changes or [])
    if agent is None:
        agent = "ppo-recurrent" if loaded.hidden and not loaded.infinite else "ppo"
    whole_number("episodes", episodes, 2, MAX_EPISODES)
    folder = out or _default_folder(f"{loaded.name}-{agent}-seed{seed}", resume or overwrite)
    plan = plan_training(loaded, agent, seed, steps, settings, folder, resume, overwrite, device)
    for name in (RESULTS_FILE, CURVE_FILE, *[REGRET_FILE] * loaded.hidden):
        refuse_existing(folder / name, overwrite or plan.saved is not None)
    if plan.saved is not None:
        notice(f"Resuming {folder} at step {plan.saved['steps']:,} of {plan.steps:,}.")
    elif resume:
        notice(f"{folder} holds no run to resume, so this one starts from the beginning.")

    notice(f"Solving {loaded.name}.")
    solution = solvers.solve(loaded)
    try:
        trained = run_plan(plan, solution, progress=True)
        baselines = solvers.baselines_for(loaded)
        policies = {policy.name: policy for policy in (trained, *baselines)}
        scores = {name: solvers.evaluate(p, solution, episodes) for name, p in policies.items()}
    except KeyboardInterrupt:
        is_saved = (folder / CHECKPOINT_FILE).exists()
        kept = f" The run is saved in {folder}." if is_saved else ""
        notice(f"Stopped.{kept} To continue, run the same command with --resume.")
        raise typer.Exit(130) from None

    _print_scores(solution, scores)
    effort = f"{trained.steps:,} environment steps and {trained.seconds:.1f} s of CPU time"
    say(f"\n{trained.name} is {trained.track}, and trained for {effort}.")
    records = [run_record(loaded, policies[name], score) for name, score in scores.items()]
    write_results(folder / RESULTS_FILE, records, overwrite=True)
    save_curve(folder / CURVE_FILE, trained, {p.name: scores[p.name] for p in baselines})
    files = f"{CURVE_FILE}, {RESULTS_FILE}"
    if scores[trained.name].belief_by_period is not None:
        with atomic_path(folder / REGRET_FILE, overwrite=True) as scratch:
            regret_figure(scores).savefig(scratch, dpi=130)
        files = f"{REGRET_FILE}, {files}"
    say(f"\nSaved the agent, {files} and TensorBoard logs in {folder}")


def _settings(changes: list[str]) -> dict[str, Any]:
    from subst_env.agents.sources import setting_value

    settings = {}
    for change in changes:
        key, equals, text = (part.strip() for part in change.partition("="))
        if not equals:
            raise InputError(f"--set {change!r} has no value. Write it as in --set width=128.")
        settings[key] = setting_value(text)
    return settings


def _default_folder(name: str, reuse: bool) -> Path:
    """Return the first unused of runs/name, runs/name-2 and so on, or the last used."""
    last = Path("runs", name)
    for number in count(2):
        following = Path("runs", f"{name}-{number}")
        if not last.exists() or (reuse and not following.exists()):
            break
        last = following
    return last


def _print_scores(solution: "Solution", scores: Mapping[str, "Evaluation"]) -> None:
    from subst_env.solvers.market.solution import MarketSolution
    from subst_env.solvers.scoring.estimate import money

    first = next(iter(scores.values()))
    best = money(first.optimal_value)
    problem = solution.problem
    what = "mean profit a period" if problem.is_average else "expected profit"
    kind = "Bayes-optimal" if problem.hidden else "optimal"
    known = f"The {kind} {what} of {problem.name} is {'at most ' * (not solution.exact)}{best}."
    if problem.hidden and isinstance(solution, MarketSolution):
        known += (
            f"\nThe price of not knowing is {money(solution.price_of_not_knowing)}: a seller who "
            f"saw the market's state would earn {money(solution.clairvoyant)}."
        )
    say(f"\n{repr(solution) if math.isinf(solution.upper_bound) else known}\n")
    gap = "gap [95% interval]" if first.has_gap else "gap"
    rows = [
        {"policy": name, "profit": money(score.value.mean), gap: score.gap_text()}
        | ({} if solution.exact else {"profit minus the solver's": str(score.versus_solver)})
        | score.rates_text()
        for name, score in scores.items()
    ]
    print_table(list(rows[0]), ([row[key] for key in rows[0]] for row in rows))
    for text in dict.fromkeys(score.notice for score in scores.values() if score.notice):
        names = ", ".join(name for name, score in scores.items() if score.notice == text)
        notice(f"Note on {names}: {text}")
