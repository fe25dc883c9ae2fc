"""Each row's units, unit price and unit cost, whatever the table gives in their place.

A header can mislead, so each doubtful column is tested against the others. What the numbers do not
settle is a question that names the option.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index, Mask
from subst_env.errors import InputError
from subst_env.fitting.reading.amounts import (
    has_currency,
    numbers_in,
    read_amounts,
    without_letters,
)
from subst_env.fitting.reading.cells import Column, header_key, header_words, name_key
from subst_env.fitting.sales.rows import Rows

ODD_PRICE = 5
"""A price this many times the usual one, or this many times less, may be a slip."""
_ODD_GAP = 2.5
_MONEY = ("price", "cost", "revenue")
_TOTAL_COSTS = {"cogs", "totalcost", "costofgoods", "costofgoodssold", "costofsales", "linecost"}
_MAYBE_MONEY = {"sales", "volume", "salesvolume", "sold", "totalvolume"}
_KIND_WORDS = {"type", "status", "kind", "event"}
_REFUND = re.compile(r"refund|return|credit( note)?")
_CANCELLED = re.compile(r"cancell?ed|void(ed)?|failed")
_NEGATIVE = "is negative. Correct it; a return has negative units instead."
_SAMPLE = 20_000


def _marked(rows: Rows, status: re.Pattern[str]) -> Iterator[tuple[Column, Mask]]:
    """Yield each column of status or type in which some rows have this one, and those rows."""
    for column in rows.free:
        if not _KIND_WORDS.isdisjoint(header_words(column.header)) and len(column.cells) < 30:
            marked = column.where(lambda cell: status.fullmatch(name_key(cell)))
            if marked.any():
                yield column, marked


def drop_cancelled(rows: Rows) -> None:
    """Drop the lines whose status says that they were never sold."""
    for _, void in _marked(rows, _CANCELLED):
        if not void.all():
            rows.counts["cancelled"] = int(void.sum())
            return rows.keep(~void)


def read_money(rows: Rows) -> None:
    """Read the amounts of each row.

    A table without prices gets 1 for each, until those of `--prices` take their place.
    """
    found = rows.found
    if "price" in found and "units" in found and "revenue" not in rows.chosen:
        found.pop("revenue", None)
    as_money = "units" in found and has_currency(found["units"])
    columns = {
        role: without_letters(column) if role in _MONEY or as_money else column
        for role, column in found.items()
        if role in (*_MONEY, "units", "customers")
    }
    values = dict(zip(columns, read_amounts(*columns.values()), strict=True))
    if "price" not in values and "revenue" not in values:
        values["price"] = np.ones(len(rows))
    if "units" in values:
        _check_units(rows, values, as_money)
    if "units" not in values:
        values["units"] = _implied_units(rows, values)
    units = values["units"]
    if "revenue" in values and ("price" not in values or "revenue" in rows.chosen):
        units = np.where(values["revenue"] < 0, -np.abs(units), units)
        values["price"] = _per_unit(values["revenue"], units)
        rows.remarks.append(f"The price is {found['revenue'].header!r} over the units.")
    for role in [role for role in ("price", "cost", "customers") if role in found]:
        wrong = (values[role] < 0) & ~((units < 0) & (role != "customers"))
        found[role].refuse_any(wrong, _NEGATIVE)
        values[role] = np.abs(values[role])
        named = header_key(found[role].header) in _TOTAL_COSTS
        if role != "customers" and _is_row_total(values[role], units, rows.product, named):
            values[role] = _per_unit(values[role], units)
            rows.remarks.append(
                f"{found[role].header!r} grows with the units, so it is the row's total, and the "
                f"unit {role} is that over the units."
            )
    for column, refund in () if (units < 0).any() else _marked(rows, _REFUND):
        if refund.mean() < 0.5:  # The table gives its refunds no sign.
            rows.remarks.append(f"{column.header!r} marks the refunds.")
            units = np.where(refund, -units, units)
            break
    rows.units, rows.price, unknown = units, values["price"], np.full(len(units), np.nan)
    rows.cost, rows.customers = values.get("cost", unknown), values.get("customers", unknown)


def _per_unit(total: Floats, units: Floats) -> Floats:
    """Divide, without the last digits that would make one price look like several."""
    ratio = np.abs(total / np.where(units == 0, np.nan, units))
    scale = 10.0 ** (9 - np.floor(np.log10(np.where(ratio > 0, ratio, 1))))
    return np.rint(ratio * scale) / scale


def _check_units(rows: Rows, values: dict[str, Floats], as_money: bool) -> None:
    """Find the true units if those found are money, as a column headed Sales often is."""
    column, amount = rows.found["units"], values["units"]
    doubtful = header_key(column.header) in _MAYBE_MONEY
    if not as_money and (not doubtful or "units" in rows.chosen):
        return
    if "price" in rows.found and "units" not in rows.chosen:
        ratio = amount / np.where(values["price"] > 0, values["price"], np.nan)
        other = _matching(rows, ratio, values["price"])
        if other or _is_whole(ratio, amount, values["price"]):
            rows.found["revenue"], values["revenue"] = rows.found.pop("units"), values.pop("units")
            rows.remarks.append(f"{column.header!r} is the price times the units: it is money.")
            if other:
                rows.found["units"], values["units"] = other
            return
    cents = amount[~np.isnan(amount)] * 100
    in_cents = (
        np.allclose(cents, np.rint(cents), 0, 1e-6) and (np.rint(cents) % 100 > 0).mean() > 0.2
    )
    if as_money or (in_cents and header_key(column.header) == "sales"):
        raise InputError(
            f"{rows.table.source}: the column {column.header!r} "
            f"{'holds money, not units sold' if as_money else 'may be money or units sold'}. Name "
            "the units with --units-column, or the money with --revenue-column."
        )


def _matching(rows: Rows, ratio: Floats, price: Floats) -> tuple[Column, Floats] | None:
    """Return an unused column that is about this ratio, give or take tax and discounts."""
    near_one = not (price > 0).any() or abs(np.log(np.median(price[price > 0]))) < 0.4
    tolerance = 0.01 if near_one else 0.25  # At prices near 1, money and units look alike.
    for column in rows.free:
        values = numbers_in(column)
        if values is not None and (both := (values > 0) & (ratio > 0)).sum() >= 8:
            miss = np.log(ratio[both] / values[both])
            follows = np.median(np.abs(miss - np.median(miss))) < 0.3 * np.log(ratio[both]).std()
            if np.median(np.abs(miss)) < tolerance and (follows or not miss.any()):
                return column, values
    return None


def _is_whole(ratio: Floats, money: Floats, price: Floats) -> bool:
    """Tell whether money over price is a whole number far more often than chance would have it."""
    known = np.abs(ratio) > 0
    ratio, money, price = (each[known][:_SAMPLE] for each in (ratio, money, price))
    rounding = 0.0051 if (money % 1).any() else 0.501
    chance = np.minimum(min(2 * rounding, 1) / price, 1)
    hits = np.abs(ratio - np.rint(ratio)) * price <= rounding
    return bool(
        hits.size and hits.mean() > 0.9 and np.log(chance[hits]).sum() < -30 and chance.mean() < 0.7
    )


def _implied_units(rows: Rows, values: dict[str, Floats]) -> Floats:
    """Return the units of a table without them: takings over price, or one for each row."""
    found = rows.found
    if "price" in values and "revenue" in values:
        price = np.abs(values["price"])
        ratio = values["revenue"] / np.where(price > 0, price, np.nan)
        rows.remarks.append(f"The units are {found['revenue'].header!r} over the price.")
        return np.rint(ratio) if _is_whole(ratio, values["revenue"], price) else ratio
    per_unit = rows.order_lines and "price" in values
    if rows.lacks("units") and (rows.candidates("units") or not per_unit):
        raise rows.missing_columns("units")
    rows.remarks.append("There is no units column, so each row is one unit.")
    return np.where(values.get("price", values.get("revenue", 0)) < 0, -1.0, 1.0)


def _is_row_total(values: Floats, units: Floats, product: Index, named: bool) -> bool:
    """Tell whether a product's amounts are steadier once they are divided by the units."""
    known = np.flatnonzero((values > 0) & (units > 0))
    known = known[:: max(len(known) // _SAMPLE, 1)]
    if len(known) < 8:
        return named
    logs = pd.DataFrame(np.log([values[known], values[known] / units[known]]).T)
    as_is, divided = (logs - logs.groupby(product[known]).transform("median")).abs().mean()
    return bool(divided <= as_is if named else divided < 0.75 * as_is)


def medians(rows: Rows, values: Floats, known: Mask) -> Floats:
    """Return each product's median over the rows that are known, or NaN if none is."""
    return pd.Series(values).where(known).groupby(rows.product).median().to_numpy()


def odd_prices(rows: Rows) -> Mask:
    """Mark, and name in a warning, each price that lies far from all of its product's others."""
    price, product, names = rows.price, rows.product, rows.products
    usual = medians(rows, price, price > 0)
    ratio = np.where(price > 0, price / usual[product], 1)
    odd = np.zeros(len(price), bool)
    for side in (ratio, 1 / ratio):
        for j in np.unique(product[side >= ODD_PRICE]):
            levels = np.unique(np.append(side[(product == j) & (side > 1)], 1))
            beyond = levels[1:][(levels[1:] >= ODD_PRICE) & (levels[1:] >= _ODD_GAP * levels[:-1])]
            odd |= (product == j) & (side >= beyond.min(initial=np.inf))
    if places := np.flatnonzero(odd).tolist():
        number = rows.found["period"].rows
        each = [
            f"row {number[i]}, {names[product[i]]!r} at {price[i]:.10g} (usually "
            f"{usual[product[i]]:.4g})"
            for i in places[:10]
        ]
        more = f"; and {len(places) - 10:,} more" * (len(places) > 10)
        rows.counts["odd_prices"] = len(places)
        rows.warnings.append(
            "Left out of the fit and of the price bounds, as far from the product's usual price: "
            f"{'; '.join(each)}{more}. Check the decimal point."
        )
    return odd
