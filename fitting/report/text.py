"""Plain tables and numbers, for reports that read the same in Python and in a terminal."""

from collections.abc import Mapping, Sequence

from rich.cells import cell_len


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
