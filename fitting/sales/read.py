"""From a table of sales to arrays by period and product, counting every row that needs a rule."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.errors import InputError, did_you_mean
from subst_env.fitting.reading.amounts import has_currency, read_amounts
from subst_env.fitting.reading.columns import find_columns, header_score
from subst_env.fitting.reading.periods import rank_periods
from subst_env.fitting.reading.tables import (
    Column,
    Mask,
    Sheet,
    ends_in_total,
    header_key,
    is_blank,
    is_total,
    name_key,
    read_table,
    tidy,
)
from subst_env.io.fields import number
from subst_env.io.files import PathLike
from subst_env.io.schema import MAX_PRODUCTS

MAX_CELLS = 5_000_000
RULES = {
    "not_data": "title, empty, total, note or repeated header rows: skipped",
    "other_products": "rows of products that were not asked for: left out",
    "respelt": "product names that differ from another only in letter case: merged",
    "duplicates": "rows identical to an earlier one: counted once (--keep-duplicates adds them)",
    "incomplete": "rows without units, or without a price above zero: left out",
    "merged": "further rows for the same period and product: units added, prices averaged by units",
    "returns": "rows with negative units: subtracted from that period's sales, down to zero",
    "no_customers": "periods without a number of customers: left out",
    "missing": "missing rows: the product is taken not to have been on sale in that period",
    "zero_sales": "zero sales: kept; a logarithm takes half the product's smallest sale instead",
    "no_cost": "empty or zero costs: left out of the unit cost",
}

Index = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Sales:
    """Sales in order of time. Arrays are (periods, products), with NaN where not on sale."""

    products: tuple[str, ...]
    periods: tuple[str, ...]
    prices: Floats
    units: Floats
    customers: Floats
    """The market size of each period."""
    costs: Floats
    """Each product's median unit cost, or NaN if the table gives none."""
    columns: dict[str, str]
    """The header that was read for each role."""
    counts: dict[str, int]
    """How often each rule for untidy rows applied."""

    @property
    def shares(self) -> Floats:
        """Units per customer."""
        return self.units / self.customers[:, None]

    def during(self, periods: slice | Mask) -> "Sales":
        """Return the sales of some periods."""
        return replace(
            self,
            periods=tuple(np.array(self.periods, object)[periods]),
            prices=self.prices[periods],
            units=self.units[periods],
            customers=self.customers[periods],
        )


def read_sales(
    source: PathLike | pd.DataFrame,
    *,
    products: str | Sequence[str] | None = None,
    market_size: float | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_duplicates: bool = False,
) -> Sales:
    """Read a CSV, TSV or xlsx file, or a data frame, with one row per period and product.

    Args:
        products: The names to keep, in this order. By default all, sorted by name.
        market_size: Customers per period, in place of a customers column.
        columns: Headers that are not recognised, by role: `{"units": "Cases"}`. The roles are
            period, product, price, units, cost and customers.
        decimal: "point" or "comma", where the numbers do not show which.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show which.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook in which several have a table.
        keep_duplicates: Add up identical rows, as in a list of transactions.
    """
    if market_size is not None and not number("--market-size", market_size) > 0:
        raise InputError(f"--market-size {market_size} is not allowed. Use a number above 0.")
    chosen = dict(columns or {})
    table = read_table(source, partial(header_score, chosen=chosen), encoding, sheet)
    found = find_columns(table, chosen, set() if market_size is None else {"customers"})
    if market_size is not None:
        found.pop("customers", None)
    if "units" not in chosen and has_currency(found["units"]):
        raise InputError(
            f"{table.source}: the column {found['units'].header!r} holds money, not units sold. "
            "Name the right one with --units-column."
        )
    counts: Counter[str] = Counter()
    keep = _data_rows(table, found, counts)
    names, product = _products(found["product"][keep], products, counts)
    keep[keep] = product >= 0
    product = product[product >= 0]
    period, labels = _periods(table, found["period"], keep, date_order)
    if len(labels) * len(names) > MAX_CELLS:
        raise InputError(
            f"{len(labels):,} periods of {len(names)} products are past the limit of "
            f"{MAX_CELLS:,} in all. Use longer periods, or fewer products with --products."
        )
    numeric = {role: found[role][keep] for role in found if role not in ("period", "product")}
    amounts = read_amounts(list(numeric.values()), decimal, table.decimal)
    values = dict(zip(numeric, amounts, strict=True))
    for role in [role for role in numeric if role != "units" and (values[role] < 0).any()]:
        cell = numeric[role].codes[np.argmax(values[role] < 0)]
        numeric[role].refuse(cell, "is negative. Correct it; a return has negative units instead.")
    rows = pd.DataFrame({"period": period, "product": product, **values})
    if not keep_duplicates:
        others = [c.codes[keep] for c in table.columns if c not in found.values()]
        repeated = rows.assign(**{f"other{i}": c for i, c in enumerate(others)}).duplicated()
        counts["duplicates"] = int(repeated.sum())
        rows = rows[~repeated]
    if market_size is None and "customers" not in found:
        raise InputError(
            f"{table.source} has no customers column. Give the number of potential buyers in a "
            "period with --market-size, or name the column with --customers-column."
        )
    customers = _customers(rows, labels, market_size)
    prices, units = _by_period_and_product(rows, (len(labels), len(names)), counts)
    headers = {role: column.header for role, column in found.items()}
    costs = _costs(rows, len(names), counts)
    return _finish(Sales(names, labels, prices, units, customers, costs, headers, {}), counts)


def _data_rows(table: Sheet, found: dict[str, Column], counts: Counter[str]) -> Mask:
    """Mark the rows that hold sales, refusing sales that belong to no period or product."""
    period, product = found["period"], found["product"]
    no_period, no_product = period.where(is_blank), product.where(is_blank)
    skip = period.where(ends_in_total) | product.where(is_total)
    skip |= no_period & product.where(ends_in_total)
    skip |= product.where(lambda cell: name_key(cell) == name_key(product.header)) & period.where(
        lambda cell: isinstance(cell, str) and cell.strip().lower() == period.header.lower()
    )
    skip[0] = True
    doubtful = (no_period | no_product) & ~skip
    price, units = (found[role][doubtful].where(_has_digit) for role in ("price", "units"))
    for row in np.flatnonzero(doubtful)[price & units][:1]:
        raise InputError(
            f"{table.source}, row {period.rows[row]} has a price and units but no "
            f"{'period' if no_period[row] else 'product'}. Fill it in on every row (unmerge any "
            "merged cells), or delete the row."
        )
    keep = ~(skip | doubtful)
    if not keep.any():
        raise InputError(f"{table.source} has headers but no sales. Add a row for each period.")
    counts["not_data"] = table.title_rows + int((~keep).sum()) - 1
    return keep


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))


def _products(
    column: Column, wanted: str | Sequence[str] | None, counts: Counter[str]
) -> tuple[tuple[str, ...], Index]:
    """Return the products' names, each in its commonest spelling, and each row's (or -1)."""
    spelling: dict[str, str] = {}
    for i in np.argsort(-np.bincount(column.codes), kind="stable"):
        spelling.setdefault(name_key(column.cells[i]), tidy(column.cells[i]))
    counts["respelt"] = len(set(map(tidy, column.cells))) - len(spelling)
    keys = sorted(spelling, key=_natural) if wanted is None else _chosen(wanted, spelling)
    if len(keys) > MAX_PRODUCTS:
        raise InputError(
            f"{column.source} has {len(keys):,} products, past the limit of {MAX_PRODUCTS}. Choose "
            "those that substitute for each other with --products."
        )
    position = {key: j for j, key in enumerate(keys)}
    product = np.array([position.get(name_key(cell), -1) for cell in column.cells])[column.codes]
    counts["other_products"] = int((product < 0).sum())
    return tuple(spelling[key] for key in keys), product


def _natural(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) + f"\0{name}"


def _chosen(wanted: str | Sequence[str], spelling: dict[str, str]) -> list[str]:
    """Find the products asked for. A name in a comma-separated list may itself have commas."""
    pieces = wanted.split(",") if isinstance(wanted, str) else list(wanted)
    keys = []
    while pieces:
        ends = range(len(pieces) if isinstance(wanted, str) else 1, 0, -1)
        spans = ((end, name_key(",".join(map(str, pieces[:end])))) for end in ends)
        end, key = next((span for span in spans if span[1] in spelling), (1, ""))
        if key:
            keys.append(key)
        elif tidy(pieces[0]):
            hint = did_you_mean(pieces[0], spelling.values())[:600]
            raise InputError(f"--products: there are no sales of {tidy(pieces[0])!r}. {hint}")
        del pieces[:end]
    if not keys or len(set(keys)) < len(keys):
        raise InputError("--products must name at least one product, and each only once.")
    return keys


def _periods(
    table: Sheet, column: Column, keep: Mask, date_order: str | None
) -> tuple[Index, tuple[str, ...]]:
    """Return each row's period and the periods' labels. Week numbers restart with a year column."""
    years = [c[keep] for c in table.columns if header_key(c.header) == "year" and c is not column]
    column = column[keep]
    period = rank_periods(column, date_order)
    if years:
        period = np.unique(rank_periods(years[0]) * len(period) + period, return_inverse=True)[1]
    first = np.unique(period, return_index=True)[1]
    parts = [[tidy(c.cells[i]) for i in c.codes[first].tolist()] for c in [*years[:1], column]]
    return period, tuple(map(" ".join, zip(*parts, strict=True)))


def _customers(rows: pd.DataFrame, labels: tuple[str, ...], market_size: float | None) -> Floats:
    if market_size is not None:
        return np.full(len(labels), float(market_size))
    span = rows.groupby("period")["customers"].agg(["min", "max"])
    for period, low, high in span[span["max"] > span["min"] * (1 + 1e-9)].itertuples():
        raise InputError(
            f"Period {labels[period]!r} has both {low:,.10g} and {high:,.10g} customers. Give the "
            "whole market's number on each of a period's rows, or use --market-size."
        )
    return span["max"].to_numpy()


def _by_period_and_product(
    rows: pd.DataFrame, shape: tuple[int, int], counts: Counter[str]
) -> tuple[Floats, Floats]:
    """Return prices and net units."""
    price, units = rows["price"].to_numpy(), rows["units"].to_numpy()
    cell = rows["period"].to_numpy() * shape[1] + rows["product"].to_numpy()
    priced, returned = (price > 0) & (units >= 0), units < 0

    def total(which: Mask, weights: Floats) -> Floats:
        sums = np.bincount(cell[which], weights[which], shape[0] * shape[1])
        return sums.astype(float).reshape(shape)

    entries, sold = total(priced, np.ones_like(price)), total(priced, units)
    prices = np.where(entries > 0, total(priced, price) / np.maximum(entries, 1), np.nan)
    np.divide(total(priced, price * units), sold, out=prices, where=(entries > 1) & (sold > 0))
    # A period that has only returns still shows the price at which nothing was sold.
    only_returns = returned & (price > 0) & (entries.ravel()[cell] == 0)
    prices.ravel()[cell[only_returns]] = price[only_returns]
    counts["incomplete"] = int((~priced & ~returned).sum())
    counts["returns"] = int(returned.sum())
    counts["merged"] = int(priced.sum() - (entries > 0).sum())
    return prices, np.where(np.isnan(prices), np.nan, (sold + total(returned, units)).clip(min=0))


def _costs(rows: pd.DataFrame, products: int, counts: Counter[str]) -> Floats:
    if "cost" not in rows:
        return np.full(products, np.nan)
    known = rows[rows["cost"] > 0]
    counts["no_cost"] = len(rows) - len(known)
    return known.groupby("product")["cost"].median().reindex(range(products)).to_numpy()


def _finish(sales: Sales, counts: Counter[str]) -> Sales:
    """Drop the periods that cannot be used, and refuse sales that exceed the market."""
    sold = np.nansum(sales.units, axis=1)
    for t in np.flatnonzero((sold >= sales.customers) & (sold > 0))[:1]:
        raise InputError(
            f"Sales reach or exceed the market size: period {sales.periods[t]!r} sold "
            f"{sold[t]:,.10g} units to {sales.customers[t]:,.10g} customers. The model gives each "
            "customer at most one unit, and some buy none. Use a --market-size well above "
            f"{sold.max():,.10g}, the most sold in any period."
        )
    counted = sales.customers > 0
    counts["no_customers"] = int((~counted).sum())
    counts["missing"] = int(np.isnan(sales.units[counted]).sum())
    sales = sales.during(counted & ~np.isnan(sales.units).all(axis=1))
    counts["zero_sales"] = int((sales.units == 0).sum())
    return replace(sales, counts={rule: counts[rule] for rule in RULES})
