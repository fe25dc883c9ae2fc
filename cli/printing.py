"""Terminal output. Users' text is printed as it is, never read as markup."""

import io
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from subst_env.errors import InputError
from subst_env.io.files import atomic_path, refuse_existing

_PICTURES = (".png", ".svg", ".pdf")


def prepare_output() -> None:
    """Let any name be printed. Files and pipes get UTF-8; a terminal gets escapes where it must."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _plain(text: str) -> Text:
    return Text("".join(c if c.isprintable() or c == "\n" else " " for c in text))


def say(text: str = "") -> None:
    """Print a result."""
    Console().print(_plain(text), soft_wrap=True)


def notice(text: str) -> None:
    """Print a warning or an error, apart from the results."""
    Console(stderr=True).print(_plain(text), soft_wrap=True)


def check_outputs(picture: Path | None, out: Path | None, overwrite: bool) -> None:
    """Refuse, before any work is done, a picture or a result that could not be saved."""
    if picture is not None and (picture.suffix.lower() not in _PICTURES or picture == out):
        raise InputError(f"Cannot draw to {picture}. Name a new {', '.join(_PICTURES)} file.")
    for path in filter(None, (picture, out)):
        refuse_existing(path, overwrite)


def save_picture(figure: Any, path: Path, overwrite: bool, dpi: int = 110) -> None:
    """Write a matplotlib figure, and say so."""
    with atomic_path(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=dpi)
    notice(f"Saved {path}")


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> None:
    """Print a table whose columns are right-aligned, but for those numbered in `left`."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, name in enumerate(header):
        table.add_column(
            _plain(name), justify="left" if column in left else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(_plain, row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)
