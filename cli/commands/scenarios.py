"""`subst-env scenarios`."""

from typing import Annotated

from typer import Argument

from subst_env.cli.printing import print_table, say
from subst_env.families.suites import suite_names
from subst_env.io.loading import load_problem, load_suite, scenario_names


def scenarios(
    suite: Annotated[str | None, Argument(help="List this suite's problems instead.")] = None,
) -> None:
    """List the built-in scenarios, or the problems of a suite."""
    rows = [
        (
            each.name,
            str(each.n_products),
            "infinite" if each.infinite else str(each.horizon),
            each.choice.name,
            each.description,
        )
        for each in (load_suite(suite) if suite else map(load_problem, scenario_names()))
    ]
    print_table(("scenario", "products", "periods", "choice", "story"), rows, left=(0, 3, 4))
    if not suite:
        say(f"\nSuites: {', '.join(suite_names())}. Name one to list its problems.")
