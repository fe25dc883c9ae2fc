"""`subst-env dataset`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from subst_env.cli.commands.evaluate import (
    BatchedOption,
    DeterministicOption,
    EnvOption,
    ObserveOption,
    VecNormalizeOption,
)
from subst_env.cli.printing import say


def dataset(
    context: Context,
    problem: Annotated[str, Argument(help="A scenario's name or a problem file.")] = "overstock",
    policy: Annotated[
        str, Option(help="optimal, noisy-optimal, random, or whatever `evaluate` takes.")
    ] = "optimal",
    episodes: Annotated[int, Option(help="How many episodes to record.")] = 1000,
    seed: Annotated[int, Option(help="The same seed gives every policy the same episodes.")] = 0,
    dataset_id: Annotated[
        str | None,
        Option("--id", help="The dataset's id.", show_default="subst-env/PROBLEM-POLICY-v0"),
    ] = None,
    noise: Annotated[
        float, Option(help="The standard deviation of the noise on a noisy-optimal action.")
    ] = 0.1,
    actions: Annotated[
        str | None,
        Option(
            help="shares, prices, discrete or indexed.",
            show_default="the agent's, or the environment's default",
        ),
    ] = None,
    observe: ObserveOption = None,
    reveal: Annotated[
        bool, Option("--reveal", help="Keep a hidden market's state, demand and seeds.")
    ] = False,
    reward: Annotated[str, Option(help="cash, shaped or scaled.")] = "cash",
    discounted: Annotated[
        bool | None,
        Option(
            help="Discount rewards to the first period.",
            show_default="unless the horizon is infinite",
        ),
    ] = None,
    infos: Annotated[bool, Option(help="Keep each step's prices, demand and costs.")] = True,
    out: Annotated[
        Path | None, Option(help="The folder of datasets.", show_default="Minari's own")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace a dataset with this id.")
    ] = False,
    env: EnvOption = None,
    deterministic: DeterministicOption = True,
    batched: BatchedOption = False,
    vec_normalize: VecNormalizeOption = None,
) -> None:
    """Record a policy's episodes as a Minari dataset, for offline RL."""
    from subst_env.agents.sources import BUILT_IN, blamed_on, load_source
    from subst_env.benchmark.dataset import POLICIES, record_dataset

    # Every other option is a keyword of `record_dataset`, under its own name.
    own = {"env", "vec_normalize"}
    options = {key: value for key, value in context.params.items() if key not in own}
    with ExitStack() as undo:
        if policy not in (*POLICIES, *BUILT_IN) or env or vec_normalize:
            source = load_source(
                policy, problem, actions, batched, vec_normalize, env, deterministic
            )
            undo.callback(source.close)
            undo.enter_context(blamed_on(source.name))
            options |= source.options
            options["policy"] = policy if source.policy is None else source.policy
        recorded = record_dataset(**options, progress=True)
    storage = recorded.storage
    where = "" if out is None else f", with MINARI_DATASETS_PATH set to {out.resolve()}"
    say(f"Recorded {storage.metadata['description']}")
    say(f"{recorded.total_steps:,} steps, {storage.get_size():g} MB in {storage.data_path.parent}")
    say(f'Load it with minari.load_dataset("{recorded.id}"){where}')
