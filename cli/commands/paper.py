"""`subst-env paper`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from subst_env.cli.printing import print_table, save_picture, say
from subst_env.io.files import refuse_existing


def paper(
    out: Annotated[Path, Option(help="The folder for the figures.")] = Path("paper-figures"),
    overwrite: Annotated[bool, Option("--overwrite", help="Replace existing figures.")] = False,
) -> None:
    """Redraw Figures 1 to 3 of Song and Xue (2007), and print its numbers beside ours."""
    from subst_env.solvers.paper.study import study_rows
    from subst_env.solvers.pictures import paper_figures

    paths = [out / f"figure-{number}.png" for number in (1, 2, 3)]
    for path in paths:
        refuse_existing(path, overwrite)
    print_table(("", "paper", "subst-env"), study_rows())
    say("\nThe paper omits the market size; 100 customers reproduce its numbers.")
    for path, figure in zip(paths, paper_figures(), strict=True):
        save_picture(figure, path, overwrite, dpi=120)
