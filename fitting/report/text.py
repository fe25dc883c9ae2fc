"""Plain tables, numbers and lists of names, which read the same in Python and in a terminal."""

from collections.abc import Mapping, Sequence
from itertools import compress

from rich.cells import cell_len

from subst_env.arrays import Mask


def aligned(columns: Mapping[str, Sequence[str]], left: int = 1) -> str:
    """Return a table whose first `left` columns are left-aligned, and the others right-aligned."""
    padded = []
    for number, (header, cells) in enumerate(columns.items()):
        width = max(map(cell_len, [header, *cells]))
        gaps = [(cell, " " * (width - cell_len(cell))) for cell in [header, *cells]]
        padded.append([cell + gap if number < left else gap + cell for cell, gap in gaps])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def amount(value: float) -> str:
    """Format a number with four significant digits, or as a whole number if it has more."""
    return f"{value:z,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"


def listed(names: Sequence[str], most: int = 5) -> str:
    """Return the first few names in quotes."""
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(repr(name[:60]) for name in names[:most]) + more


def notes_on(names: Sequence[str], texts: Mapping[str, Mask]) -> list[str]:
    """Return each text whose mask marks any of the names, with those names in place of its {}."""
    marked = {text: list(compress(names, mask)) for text, mask in texts.items()}
    return [text.replace("{}", listed(own)) for text, own in marked.items() if own]
