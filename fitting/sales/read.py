"""`read_sales`: the steps from a table to `Sales`, each of which reports what it did."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from subst_env.arrays import Floats, Index
from subst_env.errors import InputError, one_of
from subst_env.fitting.reading.amounts import read_amounts
from subst_env.fitting.reading.cells import is_blank
from subst_env.fitting.reading.columns import TERMS, header_score
from subst_env.fitting.reading.stock import read_prices
from subst_env.fitting.reading.tables import read_table
from subst_env.fitting.reading.timeline import DAYS, Clock
from subst_env.fitting.reading.wide import lengthened
from subst_env.fitting.report.text import listed
from subst_env.fitting.sales.absences import ABSENT, settle_absences
from subst_env.fitting.sales.assembly import Places, add_up, choose_plan
from subst_env.fitting.sales.controls import goes_with_low_prices, read_controls, read_stock_outs
from subst_env.fitting.sales.customers import check_market, count_customers, with_customers
from subst_env.fitting.sales.money import drop_cancelled, medians, odd_prices, read_money
from subst_env.fitting.sales.panel import RULES, Panel, Sales
from subst_env.fitting.sales.rows import (
    Names,
    Rows,
    check_one_product,
    combined,
    keep_sales,
    read_products,
    read_stores,
    repeated_share,
)
from subst_env.fitting.sales.subtotals import SAMPLED_CELLS, drop_subtotals
from subst_env.fitting.sales.times import EVERY, count_restarts, read_times, with_dates
from subst_env.io.fields import number
from subst_env.io.files import PathLike


def read_sales(
    source: PathLike | pd.DataFrame,
    *,
    products: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    prices: Any = None,
    market_size: float | None = None,
    store: str | Sequence[str] | None = None,
    every: str | None = None,
    controls: str | Sequence[str] = (),
    absent: str = "auto",
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_duplicates: bool = False,
) -> Sales:
    """Read a table of sales: by period and product, by order line, or as a wide sheet.

    Args:
        source: A CSV, TSV or xlsx file, or a data frame.
        products: The names to keep, in this order. By default all, sorted by name.
        exclude: The names to leave out.
        prices: Today's prices: one for each product, a dict by name, or a table of product and
            price. A table of sales without prices is taken to have had these throughout.
        market_size: Customers per period, in place of a customers column. With stores, it is for
            those of the problem together.
        store: The store or stores that the problem is for. By default those open at the end.
        every: "day", "week" or "month", to add dated rows up into. By default the table's own
            periods, or for timestamps usually weeks.
        controls: The headers of further columns that move demand. "none" turns off the search
            for promotions.
        absent: What a missing row means: "zero" sales, "off-sale", or "auto" to go by how few
            units the product sells, and how often it has none.
        columns: Headers that are not recognised, by role: `{"units": "Cases"}`. The roles are
            period, product, price, units, cost, customers, revenue, store, stock, year,
            shelf-life, waste-cost, pack and min-order. "none" says that there is no such column.
        decimal: "point" or "comma", where the numbers do not show which.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show which.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook in which several have a table, or a hidden one.
        keep_duplicates: Add up identical rows, as in a list of transactions.

    Returns:
        The clean sales, with a record of how the table was understood.

    Raises:
        InputError: If the table cannot be read, or if its meaning is open. The message names the
            option that settles it.
    """
    if market_size is not None and not number("--market-size", market_size) > 0:
        raise InputError(f"--market-size {market_size} is not allowed. Use a number above 0.")
    if every is not None:
        one_of("--every", every, EVERY)
    one_of("--absent", absent, ABSENT)
    chosen = dict(columns or {})
    table = read_table(source, partial(header_score, chosen=chosen), decimal, encoding, sheet)
    table = lengthened(
        table if "period" in chosen else with_dates(table), chosen, prices is not None
    )
    supplied = {} if market_size is None else {"customers": f"--market-size {market_size:.15g}"}
    supplied |= {} if prices is None else {"price": "--prices PRICES"}
    rows = Rows(table, chosen, supplied)
    for role in filter(rows.lacks, ("period", "price")):
        rows.keep(np.arange(len(rows)) >= min(len(rows) - 1, 1))  # Below the headers.
        raise rows.missing_columns(role)
    _read_rows(rows, products, exclude, date_order, keep_duplicates)
    if rows.lacks("customers"):
        raise rows.missing_columns("customers")
    drop_subtotals(rows, "store", store)
    if products is None:
        drop_subtotals(rows, "product", exclude)
    today = None if prices is None else read_prices(prices, rows.products, decimal, encoding)
    if today is not None and {"price", "revenue"}.isdisjoint(rows.found):
        rows.price = today[rows.product]
    places, panel = _panel(rows, every, controls, absent)
    counted = None if market_size else count_customers(rows, places)[:, places.whole]
    panel = choose_plan(rows, panel.during(places.whole), store, products is not None)
    panel = with_customers(rows, panel, counted, market_size or 0)
    return _finish(rows, panel, np.array(places.labels, object)[places.whole], today)


def _read_rows(
    rows: Rows, wanted: Names, unwanted: Names, date_order: str | None, keep_duplicates: bool
) -> None:
    """Read each row's time, product, store and amounts."""
    keep_sales(rows)
    drop_cancelled(rows)
    read_products(rows, wanted, unwanted)
    read_times(rows, date_order)
    check_one_product(rows, moment := rows.moment)
    read_stores(rows, moment)
    cell = combined(moment, rows.series)
    numbered = rows.unit == "moment" or rows.has_order_numbers()
    rows.order_lines = numbered or (repeated_share(cell) > 0.2 and np.bincount(cell).std() > 0.4)
    read_money(rows)
    if not keep_duplicates and repeated_share(cell):
        _drop_duplicates(rows, cell, numbered)
    count_restarts(rows, keep_duplicates)


def _drop_duplicates(rows: Rows, cell: Index, numbered: bool) -> None:
    """Count identical rows once, unless they are sales that nothing could have told apart."""
    if "units" not in rows.found or ((np.abs(rows.units) == 1).all() and len(rows) > 20):
        return
    numbers = rows.numbers, rows.units, rows.price, rows.cost, rows.customers
    parts = [cell, *(c.codes for c in rows.free), *numbers]
    again = pd.DataFrame(dict(enumerate(parts))).duplicated().to_numpy()
    if numbered or len(rows) <= 20 or repeated_share(cell[~again]) <= 0.2:
        rows.counts["duplicates"] = int(again.sum())
        rows.keep(~again)
    elif again.any():
        rows.remarks.append("Most periods have several rows, so identical ones are added up too.")


def _panel(
    rows: Rows, every: str | None, wanted: str | Sequence[str], absent: str
) -> tuple[Places, Panel]:
    """Return the rows' places, and the panel with every period in it."""
    odd = odd_prices(rows)
    rows.price = np.where(odd, np.nan, rows.price)
    out, controls = read_stock_outs(rows), read_controls(rows, wanted)
    places = Places(rows, every)
    if every is None and not places.gathered and str(places.clock) == "day" and rows.order_lines:
        rows.remarks.append(
            "Rows are added up by day (by default; set with --every day|week|month)."
        )
    panel, unusable = add_up(rows, places, odd, out, controls)
    orders, zero = rows.order_lines or places.gathered, (rows.units == 0) & ~out
    zero_rows = not orders and zero.mean() > 0.002 and bool((rows.price[zero] > 0).all())
    orders = orders or places.clock.unit == "day"
    panel = settle_absences(rows, panel, unusable, absent, zero_rows, orders)
    rows.counts["missing"] -= int((unusable & (places.total(odd) > 0)).sum())
    rows.counts["cut_short"] = int((~places.whole).sum())
    return places, replace(panel, discounted=_discounted(rows))


def _discounted(rows: Rows) -> bool:
    """Tell whether a day's larger order lines of a product have lower prices than its others."""
    if not rows.order_lines:
        return False
    cell, units, price = combined(rows.moment, rows.series), rows.units, rows.price
    rivals = (np.bincount(cell)[cell] > 1) & (units > 0) & (price > 0)
    rivals &= cell % (rivals.sum() // SAMPLED_CELLS + 1) == 0
    if not rivals.any():
        return False
    return goes_with_low_prices(np.log(units[rivals]), price[rivals].round(6), cell[rivals])


def _finish(rows: Rows, panel: Panel, labels: NDArray[np.object_], today: Floats | None) -> Sales:
    """Drop the periods that cannot be used, and add up the stores."""
    terms = {role: _term(rows, role, panel.clock) for role in TERMS if role in rows.found}
    used = np.isfinite(panel.units).sum(axis=(0, 2)) > 0
    if not used.any():
        raise InputError(f"{rows.table.source} has no row with units, a price and customers.")
    panel = panel if used.all() else panel.during(used)
    rows.counts["zero_sales"] = int((panel.units == 0).sum()) - rows.counts["unsold"]
    rows.counts["stock_outs"] = int(panel.censored.sum())
    rows.counts["no_cost"] = int((~(rows.cost > 0)).sum()) * ("cost" in rows.found)
    controls = {control.name.partition(": ")[0] for control in panel.controls}
    unused = [
        c.header for c in rows.free if c.header not in controls and not all(map(is_blank, c.cells))
    ]
    sales = Sales(
        tuple(rows.products),
        tuple(labels[used]),
        *panel.totals(),
        medians(rows, rows.cost, (rows.cost > 0) & panel.shown[rows.store]),
        {role: column.header for role, column in rows.found.items()},
        {rule: max(rows.counts[rule], 0) for rule in RULES},
        rows.table.name,
        (*rows.remarks, *[f"Not used: {listed(unused, 12)}."] * bool(unused)),
        tuple(rows.warnings),
        panel,
        today,
        terms,
    )
    check_market(sales, by_chance=True)
    return sales


def _term(rows: Rows, role: str, clock: Clock) -> Floats:
    """Return the one value that a column has for each product. A shelf life may be in days."""
    (cells,) = read_amounts(column := rows.found[role])
    low, values = pd.Series(cells).groupby(rows.product).agg(["min", "max"]).fillna(0).to_numpy().T
    for j in np.flatnonzero(low < values):
        raise InputError(
            f"{column.header!r} is both {low[j]:g} and {values[j]:g} for {rows.products[j]!r}. "
            f"Give each product one {role}, or add --{role}-column none."
        )
    if role != "shelf-life":
        return values
    if unit := re.search("day|week|month", column.header.lower()):
        periods = np.floor(values * DAYS[unit[0]] / (clock.days or np.inf) + 1e-9)
        for j in np.flatnonzero((values > 0) & (periods < 1)):
            raise InputError(
                f"{rows.products[j]!r} keeps for {values[j]:g} {unit[0]}s, which is not a whole "
                f"{clock}. Use daily sales with --every day, or add --shelf-life-column none."
            )
        values = periods
    rows.remarks.append(f"{column.header!r} gives shelf lives of up to {values.max():g} {clock}s.")
    return values
