"""Finding the products or stores whose units are the sum of others."""

import re

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import is_total, name_key
from subst_env.fitting.report.text import listed
from subst_env.fitting.sales.rows import Names, Rows, combined

_TOTAL_WORDS = re.compile(
    r"^(all|total|grand total|overall|combined|alle)\b|\b(sub)?totals?$|^total"
)
_GRAND_TOTAL = re.compile(
    r"(grand )?total.*|overall|combined|national|alle?"
    r"|all (stores|shops|branches|regions|markets|channels|locations|products|items)"
)
SAMPLED_CELLS = 100_000
"""About how many are searched for subtotals and for discounts."""
_ADDS_UP = 0.03
"""Parts within this fraction of their total agree with it, for rounding and small omissions."""
_MOST_ROWS = 2000
_MOST_SEARCHED = 40
_LEAST_ROWS = 8


def drop_subtotals(rows: Rows, kind: str, picked: Names) -> None:
    """Drop the stores, or products, that are sums of others. The rest must add up to any total.

    If they do not, the total stands for all stores, unless the user has `picked` among them.
    """
    names, own, other = rows.stores, rows.store, rows.product
    if kind == "product":
        names, own, other = rows.products, rows.product, rows.store
    if len(names) < 2:
        return
    cell = combined(rows.moment, other)
    stride = max((int(cell.max()) + 1) // max(SAMPLED_CELLS // len(names), 200), 1)
    sample = cell % stride == 0
    place = cell[sample] // stride * len(names) + own[sample]
    size = (int(cell.max()) // stride + 1) * len(names)
    sold = np.bincount(place, np.nan_to_num(rows.units[sample]), size)
    units = np.where(np.bincount(place, None, size) > 0, sold, np.nan).reshape(-1, len(names))
    sums = _subtotals(units, names)
    dropped = {*sums, *(j for j, name in enumerate(names) if is_total(name))}
    whole, ratio = _grand_total(units, names, dropped)
    mismatch = f"The other {kind}s add up to {ratio:.2f} times {names[whole]!r}"
    if kind == "store" and picked is not None:
        if name_key(picked) == name_key(names[whole]) and whole >= 0:
            dropped, sums = set(range(len(names))) - {whole}, {}
    elif kind == "store" and abs(ratio - 1) > _ADDS_UP:
        if not (rows.price[own == whole] > 0).any():
            raise InputError(f"{mismatch}, which has no prices. Choose among them with --store.")
        rows.warnings.append(
            f"{mismatch}, so {'they overlap' if ratio > 1 else 'some are missing'}, and only "
            f"{names[whole]!r} is fitted. To plan for some of them, name those with --store."
        )
        dropped, sums = set(range(len(names))) - {whole}, {}
    elif ratio > 1 + _ADDS_UP and whole in dropped:
        raise InputError(f"{mismatch}, so some include others. Leave those out with --exclude.")
    elif whole >= 0 and ratio <= 1 + _ADDS_UP and len(names) - len(dropped | {whole}) > 1:
        dropped.add(whole)
    for j in sorted(dropped & sums.keys()):
        rows.warnings.append(
            f"The {kind} {names[j]!r} is left out as a subtotal: its units include those of "
            f"{listed([names[part] for part in sums[j]])}."
        )
    if whole in dropped - sums.keys():
        rows.warnings.append(f"The {kind} {names[whole]!r} is left out as a total.")
    extra = np.isin(own, list(dropped))
    rows.counts["subtotals"] += int(extra.sum())
    rows.keep(~extra)


def _subtotals(units: Floats, names: list[str]) -> dict[int, list[int]]:
    """Return the parts of each column of `units` (cells, names) that is a sum of other columns.

    Units are NaN where there is no row.
    """
    units = units[~np.isnan(units).all(1)]
    units = units[:: max(len(units) // _MOST_ROWS, 1)]
    present, values = ~np.isnan(units), np.nan_to_num(units)
    worded = [bool(_TOTAL_WORDS.search(name.casefold())) for name in names]
    largest_first = np.argsort(-values.sum(0), kind="stable").tolist()
    searched = {*largest_first[:_MOST_SEARCHED], *np.flatnonzero(worded)[:200].tolist()}
    found: dict[int, list[int]] = {}
    for j in sorted(searched, key=lambda j: (values[:, j].sum(), worded[j])):
        rows = present[:, j]
        whole, rest = values[rows, j], values[rows]
        if np.count_nonzero(whole) < _LEAST_ROWS or not np.ptp(whole):
            continue
        inside = ((rest <= whole[:, None] * 1.001).mean(0) >= 0.95) & rest.any(0)
        inside[[j, *found]] = False
        parts = np.flatnonzero(inside)
        if len(parts) >= 2 - worded[j] and (used := _parts(whole, rest[:, parts], worded[j])):
            found[j] = parts[used].tolist()
    return found


def _grand_total(units: Floats, names: list[str], dropped: set[int]) -> tuple[int, float]:
    """Return the column that is the total of all, and what the columns that stay add up to over it.

    It is named as one, and is the largest. Totals that only together cover the rest are not it.
    Without one, return -1 and 1.
    """
    values = np.nan_to_num(units)
    named = [j for j, name in enumerate(names) if _GRAND_TOTAL.fullmatch(name.casefold())]
    whole = int(values.sum(0).argmax())
    rows = values[:, whole] > 0
    if whole not in named or rows.sum() < _LEAST_ROWS:
        return -1, 1.0
    kept = np.delete(values, [whole, *dropped], 1)[rows].sum()
    if not is_total(names[whole]) and np.isclose(kept, values[rows][:, named].sum(), 0.02):
        return -1, 1.0
    return whole, kept / values[rows, whole].sum()


def _parts(whole: Floats, parts: Floats, worded: bool) -> list[int]:
    """Return the columns that add up to the whole, to rounding, in nearly every row."""
    trials = [np.ones(parts.shape[1], bool)]
    if 2 < parts.shape[1] <= min(len(whole) / 2, 300):
        weights = np.linalg.lstsq(parts, whole, rcond=None)[0]
        trials.append(weights > 0.5)
    for used in trials:
        total = parts[:, used].sum(1)
        slack = 0.002 * whole + np.minimum(0.5 * np.sqrt(used.sum()) + 0.3, 0.02 * whole)
        sold = (whole > 0) | (total > 0)
        # Slow sellers match by chance where only one of them sold.
        several = ((parts[:, used] > 0).sum(1) > 1).sum() >= _LEAST_ROWS / 2
        if (worded or several) and (np.abs(whole - total) <= slack)[sold].mean() >= 0.9:
            return np.flatnonzero(used).tolist()
    return []
