"""An episode as a table of text."""

from collections.abc import Iterator

from rich.cells import cell_len

from subst_env.envs.trace import Trace, amount, label, named_products

_HEADER = ("period", "product", "inventory", "order", "price", "demand", "left", "profit")


def as_text(trace: Trace, first: int = 0) -> str:
    """Return a line for each product in each period from `first`, or the start if none is over."""
    periods = range(first, max(trace.played, 1))
    rows = [_HEADER, *(row for period in periods for row in _rows(trace, period))]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = [trace.title]
    for row in rows:
        pads = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        cells = (
            cell + pad if name == "product" else pad + cell
            for name, cell, pad in zip(_HEADER, row, pads, strict=True)
        )
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines) + "\n"


def _rows(trace: Trace, t: int) -> Iterator[tuple[str, ...]]:
    """Yield a period's lines. Products that are not named share one, of totals and a mean price."""
    named, others = named_products(trace.problem)
    groups = [(label(trace.problem.products[j]), [j]) for j in named]
    if others:
        groups.append((f"{len(others)} more", others))
    outcome = trace.outcome
    for index, (name, group) in enumerate(groups):
        numbers = [trace.inventory[t, group].sum()]
        if t < trace.played:
            numbers += [
                outcome.order[t, group].sum(),
                outcome.prices[t, group].mean(),
                outcome.demand[t, group].sum(),
                outcome.inventory[t, group].sum(),
            ]
            if index == len(groups) - 1:
                numbers.append(trace.profit[t])
        cells = ("" if index else str(t), name, *map(amount, numbers))
        yield cells + ("",) * (len(_HEADER) - len(cells))
