"""`subst-env evaluate`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from subst_env.cli.printing import check_outputs, notice, save_picture, say
from subst_env.errors import InputError, whole_number

EnvOption = Annotated[
    str | None,
    Option(help="module:function that makes your wrapped environment, to play in."),
]
ObserveOption = Annotated[
    str | None,
    Option(
        help="What it sees of a market: sales, belief or state.",
        show_default="the one it was made for, or the environment's default",
    ),
]
DeterministicOption = Annotated[
    bool,
    Option("--deterministic/--stochastic", help="Which of a model's two policies to score."),
]
BatchedOption = Annotated[
    bool, Option("--batched", help="The function takes a batch of observations.")
]
VecNormalizeOption = Annotated[
    Path | None, Option(help="The saved VecNormalize that a .zip was trained with.")
]


def evaluate(
    policy: Annotated[
        str,
        Argument(
            help="A run's folder or agent.npz; a Stable-Baselines3 or sb3-contrib .zip (a pickle: "
            "load only what you trust); module:function; or optimal, myopic, base-stock, "
            "capped-base-stock, s-s, waste-corrected-base-stock, never-learning, most-likely, "
            "thompson, qmdp, random or action-0."
        ),
    ],
    problem: Annotated[
        str | None,
        Option(help="A scenario's name or a problem file.", show_default="the agent's, or --env's"),
    ] = None,
    episodes: Annotated[
        int | None, Option(help="How many episodes to play.", show_default="2000; none with --text")
    ] = None,
    seed: Annotated[int, Option(help="The same seed gives every policy the same episodes.")] = 0,
    env: EnvOption = None,
    actions: Annotated[
        str | None,
        Option(
            help="What a .zip or a function chooses: shares, prices, discrete or indexed.",
            show_default="the one it was made for, or the environment's default",
        ),
    ] = None,
    observe: ObserveOption = None,
    deterministic: DeterministicOption = True,
    batched: BatchedOption = False,
    vec_normalize: VecNormalizeOption = None,
    reset: Annotated[
        bool, Option("--reset", help="Call the agent's reset() before each episode.")
    ] = False,
    max_inventory: Annotated[
        float | None, Option(help="Solve for inventories up to at least this.")
    ] = None,
    out: Annotated[Path | None, Option(help="Also write the score to this JSON file.")] = None,
    plot: Annotated[
        Path | None,
        Option(help="Draw the regret by period here, with a hidden market's belief."),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace existing files.")] = False,
    text: Annotated[bool, Option("--text", help="The function answers chat messages.")] = False,
) -> None:
    """Print how far a policy is from optimal."""
    from subst_env import solvers
    from subst_env.agents.records import run_record, write_results
    from subst_env.agents.sources import load_source
    from subst_env.solvers.scoring.conversation import episodes_for
    from subst_env.solvers.scoring.evaluation import MAX_EPISODES

    whole_number("episodes", episodes_for(episodes, text), 2, MAX_EPISODES)
    whole_number("seed", seed, 0)
    check_outputs(plot, out, overwrite)
    source = load_source(policy, problem, actions, batched, vec_normalize, env, deterministic)
    with closing(source):
        source.options.update(observe=observe, text=text)
        if reset:
            if not callable(getattr(source.policy, "reset", None)):
                raise InputError(f"{source.name} has no reset method. Leave out --reset.")
            source.options["reset"] = source.policy.reset
        solution = solvers.solve(source.problem, max_inventory=max_inventory)
        result = source.score(solution, episodes, seed)
    name = solution.name if source.policy is None else source.name
    record = run_record(source.problem, source.policy, result, name)
    trained = ""
    if record["steps"] is not None:
        effort = f"{record['track']}, {record['seconds']:.1f} s of CPU time"
        trained = f" after {record['steps']:,} steps of training ({effort})"
    say(
        f"{name} on {source.problem.name}{trained}, over {result.episodes:,} episodes\n\n{result!r}"
    )
    if out is not None:
        write_results(
            out, [record | {"episode_regrets": result.to_dict()["episode_regrets"]}], overwrite
        )
        notice(f"Saved {out}")
    if plot is not None:
        from subst_env.solvers.pictures import regret_figure

        save_picture(regret_figure({name: result}), plot, overwrite)
