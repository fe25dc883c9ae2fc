"""Reading the columns that say what else moved sales: promotions, and stock that ran out."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index, Mask
from subst_env.errors import InputError
from subst_env.fitting.reading.amounts import numbers_in, read_amounts
from subst_env.fitting.reading.cells import (
    Column,
    header_key,
    header_words,
    is_error,
    name_key,
    tidy,
)
from subst_env.fitting.reading.columns import NONE, named_column, names_promotion
from subst_env.fitting.report.text import notes_on
from subst_env.fitting.sales.panel import Control
from subst_env.fitting.sales.rows import Rows

MAX_CONTROLS = 20
_MOST_LEVELS = 12
_NO = {"", "0", "no", "n", "false", "f", "none", "-", "off", "nein", "non", "na", "n/a", "nan"}
_ORDINARY = _NO | {"regular", "normal", "base", "standard", "no promo", "no promotion", "null"}
_YES = {"1", "yes", "y", "true", "t", "x", "on", "ja", "oui", "si"}
_OUT = re.compile(r"out ?of ?stock|stock(ed)? ?outs?|sold ?out|\boos\b|^out$|unavailable")
_IN = re.compile(r"in ?stock|availab|on ?shelf|^in$|^ok$|^low")
_OPENING = re.compile(r"open|start|begin")
_CLOSING = re.compile(r"clos|\bend|left|remain")
_STOCK = re.compile(r"\b(stock|inventory|on hand|oos|sold out|stockouts?|instock)\b")
_NOT_LEVELS = {"code", "id", "value", "cost", "safety", "min", "max", "reorder", "target", "date"}


def read_controls(rows: Rows, wanted: str | Sequence[str]) -> list[Control]:
    """Return the controls that are named, and unless one is "none" the promotions found."""
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    named = [named_column(rows.table, "--control", n) for n in names if name_key(n) != NONE]
    controls = []
    for column in dict.fromkeys(named):
        if column not in rows.free:
            raise InputError(
                f"--control {column.header!r} already has a role. Name another column."
            )
        controls += _named(column)
    for column in rows.free if len(named) == len(names) else ():
        if column not in named:
            controls += _found(rows, column)
    if len(controls) > MAX_CONTROLS:
        raise InputError(
            f"{len(controls)} controls are past the limit of {MAX_CONTROLS}. Give --control none, "
            "and name those that matter with further --control options."
        )
    return controls


def _numbers(column: Column) -> Floats | None:
    """Return a column of yes and no, of percentages or of numbers, with NaN for empty numbers."""
    keys = [name_key(cell) for cell in column.cells[:50]]
    if len(keys) < 50 and set(keys) <= _NO | _YES:
        return np.array([float(key in _YES) for key in keys])[column.codes]
    if any(key.endswith("%") for key in keys):
        cells = [tidy(cell).removesuffix("%") for cell in column.cells]
        values = numbers_in(replace(column, cells=cells))
        return None if values is None else values / 100
    return numbers_in(column)


def _refuse_errors(column: Column) -> None:
    failed = column.where(lambda cell: is_error(cell) and cell != "#N/A")
    column.refuse_any(failed, "is an error. Correct it, or leave the cell empty.")


def _is_fraction(values: Floats) -> bool:
    return bool(np.nanmin(values) >= 0 and np.nanmax(values) <= 1)


def _levels(column: Column) -> list[Control]:
    """Return a flag for each kind of promotion. The ordinary kind is empty, or the commonest."""
    keys = ["" if (key := name_key(cell)) in _ORDINARY else key for cell in column.cells]
    kind, kinds = pd.factorize(np.array(keys, object))
    kind = kind[column.codes]
    ordinary = list(kinds).index("") if "" in keys else np.bincount(kind).argmax()
    if len(kinds) == 2 or len(kinds) > _MOST_LEVELS:
        return [Control(column.header, (kind != ordinary).astype(float), True)]
    return [
        Control(f"{column.header}: {key}", (kind == i).astype(float), True)
        for i, key in enumerate(kinds)
        if i != ordinary
    ]


def _named(column: Column) -> list[Control]:
    _refuse_errors(column)
    values = _numbers(column)
    if values is None:
        keys = set(map(name_key, column.cells))
        if len(keys) > _MOST_LEVELS and not keys & _ORDINARY:
            raise InputError(
                f"--control {column.header!r} is neither numbers nor at most {_MOST_LEVELS} kinds. "
                "Correct its cells, or name another column."
            )
        return _levels(column)
    from_zero = np.nanmin(values) >= 0 and (np.nan_to_num(values) == 0).mean() > 0.25
    if _is_fraction(values) and np.nanmin(np.nan_to_num(values)) == 0:
        return [Control(column.header, np.nan_to_num(values), True)]
    centre = 0 if from_zero else np.nanmean(values)
    return [Control(column.header, np.nan_to_num(values - centre), False)]


def _found(rows: Rows, column: Column) -> list[Control]:
    """Return a column's promotions: if its header says so, or if it flags the price cuts."""
    by_name = names_promotion(column.header)
    if len(column.cells) < 2 or not (by_name or len(column.cells) <= 3):
        return []
    if by_name:
        _refuse_errors(column)
    values = _numbers(column)
    if values is None:
        ordinary = any(name_key(cell) in _ORDINARY for cell in column.cells)
        return _levels(column) if by_name and ordinary else []
    values = np.nan_to_num(values)
    if by_name and set(np.unique(values)) - {0, 1} and "discount" in column.header.lower():
        return []  # The depth of a discount is the price over again.
    per_cent = values.max() == 100 or re.search(r"%|pct|percent|acv", column.header.lower())
    if by_name and per_cent and values.min() == 0 and values.max() > 1:
        values = values / 100
    if not _is_fraction(values):
        if by_name:
            rows.warnings.append(
                f"{column.header!r} is neither a flag nor a fraction, so it was not used. If it "
                f"moves demand, add --control {column.header!r}."
            )
        return []
    if not by_name:
        if values.mean() > 0.5 or not goes_with_low_prices(values, rows.price, rows.series):
            return []
        rows.remarks.append(
            f"{column.header!r} is set when prices are low, so it is taken as a promotion "
            "(--control none leaves it out)."
        )
    return [Control(column.header, values, True)]


def goes_with_low_prices(values: Floats, price: Floats, series: Index) -> bool:
    """Tell whether, within series, values are clearly higher where the price is lower."""
    frame = pd.DataFrame({"values": values, "price": price})[price > 0]
    within = (frame - frame.groupby(series[price > 0]).transform("mean")).to_numpy()
    size = np.sqrt((within**2).sum(0).prod())
    return bool(size > 0 and within.prod(1).sum() / size < -max(0.2, 4 / np.sqrt(len(frame))))


def read_stock_outs(rows: Rows) -> Mask:
    """Mark the rows at which stock ran out, by the stock left, the stock at hand, or a flag."""
    if "stock" not in rows.found and "stock" not in rows.chosen:
        for other in rows.free:
            words = header_words(other.header)
            if _STOCK.search(" ".join(words)) and _NOT_LEVELS.isdisjoint(words):
                rows.found.setdefault("stock", other)
    if (column := rows.found.get("stock")) is None:
        return np.zeros(len(rows), bool)
    out, meaning = _stock_outs(column, rows.units)
    always = np.bincount(rows.product, out) > 0.95 * np.bincount(rows.product)
    warning = (
        f"By {column.header!r}, {{}} ran out nearly always, which leaves nothing to fit. Those "
        "sales are taken as demand, which may have been higher."
    )
    rows.warnings += notes_on(rows.products, {warning: always})
    rows.remarks.append(f"Stock ran out where {column.header!r} {meaning}.")
    return out & ~always[rows.product]


def _stock_outs(column: Column, units: Floats) -> tuple[Mask, str]:
    _refuse_errors(column)
    header = " ".join(header_words(column.header))
    keys = [name_key(cell) for cell in column.cells[:50]]
    if any(_OUT.search(key) or _IN.search(key) for key in keys):
        return column.where(lambda cell: _OUT.search(name_key(cell))), "says so"
    values = _numbers(column)
    if values is None:
        (values,) = read_amounts(column)
    if _OUT.search(header):
        return values > 0, "is set"
    if {"", "x"} != set(keys):
        values[column.where(lambda cell: name_key(cell) in ("", "na", "n/a", "nan"))] = np.nan
    known = values[~np.isnan(values)]
    full = known.max(initial=0)
    part_of_period = full <= 1 or (
        bool(_IN.search(header)) and full in (7, 24, 100) and (known == full).mean() > 0.4
    )
    if part_of_period and known.min(initial=0) >= 0 and full > 0:
        is_flag = full <= 1 and not (known % 1).any()
        return values < full, "is not set" if is_flag else f"is below {full:g}"
    # Sales that never pass the stock, and sometimes equal it, were made from it.
    if (units > values).mean() < 0.01 and not _CLOSING.search(header):
        return units >= values, "is no more than the units sold"
    if _OPENING.search(header) or header_key(column.header) == "available":
        return units == values, "equals the units sold"
    return values <= 0, "is 0"
