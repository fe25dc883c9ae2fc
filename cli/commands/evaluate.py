"""`subst-env evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from subst_env.cli.printing import notice, say
from subst_env.errors import whole_number
from subst_env.io.files import refuse_existing


def evaluate(
    policy: Annotated[
        str,
        Argument(
            help="A run's folder or agent.npz; a Stable-Baselines3 .zip (a pickle: load only what "
            "you trust); module:function; or optimal, myopic, base-stock or random."
        ),
    ],
    problem: Annotated[
        str | None,
        Option(help="A scenario's name or a problem file.", show_default="a saved agent's own"),
    ] = None,
    episodes: Annotated[int, Option(help="How many episodes to play.")] = 2000,
    seed: Annotated[int, Option(help="The same seed gives every policy the same episodes.")] = 0,
    actions: Annotated[
        str, Option(help="What a .zip or a function chooses: shares or prices.")
    ] = "shares",
    batched: Annotated[
        bool, Option("--batched", help="The function takes a batch of observations.")
    ] = False,
    vec_normalize: Annotated[
        Path | None, Option(help="The saved VecNormalize that a .zip was trained with.")
    ] = None,
    max_inventory: Annotated[
        float | None, Option(help="Solve for inventories up to at least this.")
    ] = None,
    out: Annotated[Path | None, Option(help="Also write the score to this JSON file.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file at --out.")] = False,
) -> None:
    """Print how far a policy is from optimal."""
    from subst_env import solvers
    from subst_env.agents.records import run_record, write_results
    from subst_env.agents.sources import load_source
    from subst_env.solvers.scoring.evaluation import MAX_EPISODES

    whole_number("episodes", episodes, 2, MAX_EPISODES)
    whole_number("seed", seed, 0)
    if out is not None:
        refuse_existing(out, overwrite)
    source = load_source(policy, problem, actions, batched, vec_normalize)
    solution = solvers.solve(source.problem, max_inventory=max_inventory)
    played = source.policy or solution
    name = source.name if source.policy else solution.name
    result = solvers.evaluate(played, solution, episodes, seed)
    record = run_record(source.problem, played, result, name)
    trained = "" if record["steps"] is None else f" after {record['steps']:,} steps of training"
    say(f"{name} on {source.problem.name}{trained}, over {episodes:,} episodes\n\n{result!r}")
    if out is not None:
        write_results(out, [record], overwrite)
        notice(f"Saved {out}")
