"""`read_sales`: the steps from a table to `Sales`, each of which reports what it did."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index, Mask
from subst_env.errors import InputError, one_of
from subst_env.fitting.reading.amounts import read_amounts
from subst_env.fitting.reading.cells import is_blank, is_total, listed, name_key
from subst_env.fitting.reading.columns import TERMS, find_columns, header_score
from subst_env.fitting.reading.stock import read_prices
from subst_env.fitting.reading.tables import read_table
from subst_env.fitting.reading.timeline import DAYS, Clock
from subst_env.fitting.reading.wide import lengthened
from subst_env.fitting.sales.absences import ABSENT, settle_absences
from subst_env.fitting.sales.assembly import Places, add_up, choose_plan
from subst_env.fitting.sales.controls import goes_with_low_prices, read_controls, read_stock_outs
from subst_env.fitting.sales.customers import check_market, count_customers, with_customers
from subst_env.fitting.sales.money import Amounts, drop_cancelled, odd_prices, read_money
from subst_env.fitting.sales.panel import RULES, Log, Panel, Sales
from subst_env.fitting.sales.rows import (
    Names,
    Rows,
    check_one_product,
    chosen_names,
    combined,
    keep_sales,
    read_products,
    read_stores,
    repeated_share,
)
from subst_env.fitting.sales.subtotals import grand_total, subtotals
from subst_env.fitting.sales.times import (
    EVERY,
    Times,
    labels_of,
    place_rows,
    read_times,
    with_dates,
    with_restarts,
)
from subst_env.io.fields import number
from subst_env.io.files import PathLike

_SAMPLED_CELLS = 100_000
"""About how many are searched for subtotals and for discounts."""
_ADDS_UP = 0.03
"""Parts within this fraction of their total agree with it, for rounding and small omissions."""


@dataclass
class _Lines:
    """What is known of each row that is still in play."""

    rows: Rows
    times: Times
    amounts: Amounts
    products: list[str]
    product: Index
    stores: list[str]
    store: Index
    several: bool
    """Whether the rows look like order lines."""

    @property
    def series(self) -> Index:
        return self.store * len(self.products) + self.product

    def keep(self, which: Mask) -> None:
        """Drop the other rows, and any product or store that has no row left."""
        if which.all():
            return
        self.rows.keep(which)
        self.times, self.amounts = self.times[which], self.amounts[which]
        products, self.product = np.unique(self.product[which], return_inverse=True)
        stores, self.store = np.unique(self.store[which], return_inverse=True)
        self.products = [self.products[j] for j in products]
        self.stores = [self.stores[s] for s in stores]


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
    table = read_table(source, partial(header_score, chosen=chosen), encoding, sheet)
    table = lengthened(
        table if "period" in chosen else with_dates(table), chosen, prices is not None
    )
    supplied = {} if market_size is None else {"customers": f"--market-size {market_size:.15g}"}
    found = find_columns(table, chosen, set(supplied))
    supplied |= {} if prices is None else {"price": "--prices PRICES"}
    rows = Rows(table, found, chosen, decimal, Log(remarks=list(table.notes)), supplied)
    for role in filter(rows.lacks, ("period", "price")):
        rows.keep(np.arange(len(rows)) >= min(len(rows) - 1, 1))  # Below the headers.
        raise rows.missing_columns(role)
    lines = _read_lines(rows, products, exclude, date_order, keep_duplicates)
    if rows.lacks("customers"):
        raise rows.missing_columns("customers")
    _drop_subtotals(lines, "store", store)
    if products is None:
        _drop_subtotals(lines, "product", exclude)
    today = None if prices is None else read_prices(prices, lines.products, decimal, encoding)
    if today is not None and {"price", "revenue"}.isdisjoint(rows.found):
        lines.amounts = replace(lines.amounts, price=today[lines.product])
    panel, labels, counted = _panel(lines, every, controls, absent)
    panel = choose_plan(
        panel, _stores(store, lines), lines.products, products is not None, rows.log
    )
    panel = with_customers(panel, None if market_size else counted, market_size or 0, rows.log)
    terms = {role: _term(lines, role, panel.clock) for role in TERMS if role in rows.found}
    return replace(_finish(lines, panel, labels), given_prices=today, terms=terms)


def _read_lines(
    rows: Rows, wanted: Names, unwanted: Names, date_order: str | None, keep_duplicates: bool
) -> _Lines:
    """Read each row's time, product, store and amounts."""
    keep_sales(rows)
    drop_cancelled(rows)
    products, product = read_products(rows, wanted, unwanted)
    times = read_times(rows, date_order)
    moment = times.moment
    check_one_product(rows, moment)
    stores, store = read_stores(rows, moment, product)
    cell = combined(moment, product, store)
    numbered = times.stamped or rows.has_order_numbers()
    uneven = repeated_share(cell) > 0.2 and np.bincount(cell).std() > 0.4
    amounts = read_money(rows, product, numbered or uneven)
    lines = _Lines(rows, times, amounts, products, product, stores, store, numbered or uneven)
    if not keep_duplicates and repeated_share(cell):
        _drop_duplicates(lines, cell, numbered)
    lines.times = with_restarts(rows, lines.times, lines.series, keep_duplicates)
    return lines


def _drop_duplicates(lines: _Lines, cell: Index, numbered: bool) -> None:
    """Count identical rows once, unless they are sales that nothing could have told apart."""
    rows, amounts = lines.rows, lines.amounts
    if "units" not in rows.found or ((np.abs(amounts.units) == 1).all() and len(rows) > 20):
        return
    numbers = [lines.times.numbers, amounts.units, amounts.price, amounts.cost, amounts.customers]
    parts = [cell, *(c.codes for c in rows.free), *(x for x in numbers if x is not None)]
    again = pd.DataFrame(dict(enumerate(parts))).duplicated().to_numpy()
    if not numbered and len(rows) > 20 and repeated_share(cell[~again]) > 0.2:
        if again.any():
            rows.log.remarks.append(
                "Most periods have several rows, so identical ones are added up too."
            )
        return
    rows.log.counts["duplicates"] = int(again.sum())
    lines.keep(~again)


def _drop_subtotals(lines: _Lines, kind: str, picked: Names) -> None:
    """Drop the stores, or products, that are sums of others. The rest must add up to any total.

    If they do not, the total stands for all stores, unless the user has `picked` among them.
    """
    names, own, other = lines.stores, lines.store, lines.product
    if kind == "product":
        names, own, other = lines.products, lines.product, lines.store
    if len(names) < 2:
        return
    cell = combined(lines.times.moment, other)
    stride = max((int(cell.max()) + 1) // max(_SAMPLED_CELLS // len(names), 200), 1)
    sample = cell % stride == 0
    place = cell[sample] // stride * len(names) + own[sample]
    size = (int(cell.max()) // stride + 1) * len(names)
    sold = np.bincount(place, np.nan_to_num(lines.amounts.units[sample]), size)
    units = np.where(np.bincount(place, None, size) > 0, sold, np.nan).reshape(-1, len(names))
    sums, log = subtotals(units, names), lines.rows.log
    dropped = {*sums, *(j for j, name in enumerate(names) if is_total(name))}
    whole, ratio = grand_total(units, names, dropped) or (-1, 1.0)
    mismatch = f"The other {kind}s add up to {ratio:.2f} times {names[whole]!r}"
    if kind == "store" and picked is not None:
        if name_key(picked) == name_key(names[whole]) and whole >= 0:
            dropped, sums = set(range(len(names))) - {whole}, {}
    elif kind == "store" and abs(ratio - 1) > _ADDS_UP:
        if not (lines.amounts.price[own == whole] > 0).any():
            raise InputError(f"{mismatch}, which has no prices. Choose among them with --store.")
        log.warnings.append(
            f"{mismatch}, so {'they overlap' if ratio > 1 else 'some are missing'}, and only "
            f"{names[whole]!r} is fitted. To plan for some of them, name those with --store."
        )
        dropped, sums = set(range(len(names))) - {whole}, {}
    elif ratio > 1 + _ADDS_UP and whole in dropped:
        raise InputError(f"{mismatch}, so some include others. Leave those out with --exclude.")
    elif whole >= 0 and ratio <= 1 + _ADDS_UP and len(names) - len(dropped | {whole}) > 1:
        dropped.add(whole)
    for j in sorted(dropped & sums.keys()):
        log.warnings.append(
            f"The {kind} {names[j]!r} is left out as a subtotal: its units include those of "
            f"{listed([names[part] for part in sums[j]])}."
        )
    if whole in dropped - sums.keys():
        log.warnings.append(f"The {kind} {names[whole]!r} is left out as a total.")
    extra = np.isin(own, list(dropped))
    log.counts["subtotals"] += int(extra.sum())
    lines.keep(~extra)


def _panel(
    lines: _Lines, every: str | None, wanted: str | Sequence[str], absent: str
) -> tuple[Panel, list[str], Floats | None]:
    """Return the panel, its periods' labels, and the customers that the table counts."""
    rows, log, amounts = lines.rows, lines.rows.log, lines.amounts
    units, series = amounts.units, lines.series
    odd = odd_prices(rows, amounts.price, lines.product, lines.products)
    price = np.where(odd, np.nan, amounts.price)
    out = read_stock_outs(rows, units, lines.product, lines.products)
    controls = read_controls(rows, wanted, price, series)
    timing = place_rows(rows, lines.times, every, series, price)
    if every is None and not timing.gathered and str(timing.clock) == "day" and lines.several:
        log.remarks.append(
            "Rows are added up by day (by default; set with --every day|week|month)."
        )
    places = Places.of(lines.store, timing.step, lines.product)
    labels = labels_of(rows, timing, places.steps)
    panel, unusable = add_up(places, timing, replace(amounts, price=price), odd, out, controls, log)
    orders, zero = lines.several or timing.gathered, (units == 0) & ~out
    zero_rows = not orders and zero.mean() > 0.002 and bool((price[zero] > 0).all())
    panel = replace(panel, stores=tuple(lines.stores), discounted=_discounted(lines, price))
    orders = orders or timing.clock.unit == "day"
    panel = settle_absences(panel, unusable, absent, zero_rows, orders, log)
    log.counts["missing"] -= int((unusable & (places.total(odd) > 0)).sum())
    if timing.cut_short and len(places.steps) > 2:
        whole = ~np.isin(places.steps, timing.cut_short)
        log.counts["cut_short"] = int((~whole).sum())
    else:
        whole = np.ones(len(labels), bool)
    counted = None
    if amounts.customers is not None:
        counted = count_customers(places, timing, amounts.customers, labels)[:, whole]
    return panel.during(whole), np.array(labels, object)[whole].tolist(), counted


def _discounted(lines: _Lines, price: Floats) -> bool:
    """Tell whether a day's larger order lines of a product have lower prices than its others."""
    if not lines.several:
        return False
    cell, units = combined(lines.times.moment, lines.series), lines.amounts.units
    rivals = (np.bincount(cell)[cell] > 1) & (units > 0) & (price > 0)
    rivals &= cell % (rivals.sum() // _SAMPLED_CELLS + 1) == 0
    if not rivals.any():
        return False
    return goes_with_low_prices(np.log(units[rivals]), price[rivals].round(6), cell[rivals])


def _stores(wanted: str | Sequence[str] | None, lines: _Lines) -> list[int] | None:
    if wanted is None:
        return None
    if lines.stores == [""]:
        raise InputError("--store needs a store column. Name it with --store-column.")
    spelling = {name_key(name): name for name in lines.stores}
    names = wanted if isinstance(wanted, str | Sequence) else [wanted]
    return [list(spelling).index(key) for key in chosen_names("--store", names, spelling)]


def _finish(lines: _Lines, panel: Panel, labels: list[str]) -> Sales:
    """Drop the periods that cannot be used, and add up the stores."""
    rows, log = lines.rows, lines.rows.log
    used = np.isfinite(panel.units).sum(axis=(0, 2)) > 0
    if not used.any():
        raise InputError(f"{rows.table.source} has no row with units, a price and customers.")
    panel = panel if used.all() else panel.during(used)
    log.counts["zero_sales"] = int((panel.units == 0).sum()) - log.counts["unsold"]
    log.counts["stock_outs"] = int(panel.censored.sum())
    costs = _costs(lines, panel.shown)
    controls = {control.name.partition(": ")[0] for control in panel.controls}
    unused = [
        c.header for c in rows.free if c.header not in controls and not all(map(is_blank, c.cells))
    ]
    sales = Sales(
        tuple(lines.products),
        tuple(np.array(labels, object)[used]),
        panel.mean_prices(),
        panel.total(panel.units),
        panel.customers[panel.shown].sum(0),
        costs,
        {role: column.header for role, column in rows.found.items()},
        {rule: max(log.counts[rule], 0) for rule in RULES},
        rows.table.name,
        (*log.remarks, *[f"Not used: {listed(unused, 12)}."] * bool(unused)),
        tuple(log.warnings),
        panel,
    )
    check_market(sales, by_chance=True)
    return sales


def _term(lines: _Lines, role: str, clock: Clock) -> Floats:
    """Return the one value that a column has for each product. A shelf life may be in days."""
    rows, column = lines.rows, lines.rows.found[role]
    (cells,) = read_amounts([column], rows.decimal, rows.table.decimal)
    low, values = pd.Series(cells).groupby(lines.product).agg(["min", "max"]).fillna(0).to_numpy().T
    for j in np.flatnonzero(low < values):
        raise InputError(
            f"{column.header!r} is both {low[j]:g} and {values[j]:g} for {lines.products[j]!r}. "
            f"Give each product one {role}, or add --{role}-column none."
        )
    if role != "shelf-life":
        return values
    if unit := re.search("day|week|month", column.header.lower()):
        periods = np.floor(values * DAYS[unit[0]] / (clock.days or np.inf) + 1e-9)
        for j in np.flatnonzero((values > 0) & (periods < 1)):
            raise InputError(
                f"{lines.products[j]!r} keeps for {values[j]:g} {unit[0]}s, which is not a whole "
                f"{clock}. Use daily sales with --every day, or add --shelf-life-column none."
            )
        values = periods
    rows.log.remarks.append(
        f"{column.header!r} gives shelf lives of up to {values.max():g} {clock}s."
    )
    return values


def _costs(lines: _Lines, shown: Mask) -> Floats:
    cost = lines.amounts.cost
    if "cost" in lines.rows.found:
        lines.rows.log.counts["no_cost"] = int((~(cost > 0)).sum())
    known = (cost > 0) & shown[lines.store]
    medians = pd.Series(cost[known]).groupby(lines.product[known]).median()
    return medians.reindex(range(len(lines.products))).to_numpy()
