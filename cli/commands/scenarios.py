"""`subst-env scenarios`."""

from subst_env.cli.printing import print_table
from subst_env.io.loading import load_problem, scenario_names


def scenarios() -> None:
    """List the built-in scenarios."""
    rows = [
        (each.name, str(each.n_products), str(each.horizon), each.choice.name, each.description)
        for each in map(load_problem, scenario_names())
    ]
    print_table(("scenario", "products", "periods", "choice", "story"), rows, left=(0, 3, 4))
