"""Today's stock, prices and open orders, from tables that name the problem's products."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index, Ints, Mask
from subst_env.errors import InputError
from subst_env.fitting.reading.amounts import (
    has_currency,
    numbers_in,
    read_amounts,
    without_letters,
)
from subst_env.fitting.reading.cells import (
    READABLE,
    Column,
    header_key,
    header_words,
    is_blank,
    is_total,
    name_key,
    tidy,
)
from subst_env.fitting.reading.columns import KNOWN
from subst_env.fitting.reading.periods import SERIAL_EPOCH, read_labels
from subst_env.fitting.reading.tables import read_table
from subst_env.fitting.reading.timeline import DAY, DAYS, Clock, dates_of
from subst_env.io.fields import is_list, number
from subst_env.io.files import PathLike

ON_ORDER = re.compile(
    r"(qty|quantity|units|stock|total)?(onorder|ordered|open(purchase)?orders?|openpos?|incoming|"
    r"intransit|inbound|pipeline|outstanding|ontheway|bestellt|zulauf)(qty|quantity|units|stock)?"
)
_QUANTITY = {"quantity", "qty", "units", "amount", "orderquantity", "orderqty", "menge"}
_DUE = {"due", "eta", "arrives", "arriving", "arrival", "delivery", "expected", "liefertermin"}
_AHEAD = {"in", "until", "to", "ahead", "left"}
_FILLER = _AHEAD | {"on", "date", "next", "period", "periods", *DAYS, *(f"{u}s" for u in DAYS)}
_LONG_OVERDUE = 4
_STOCK_HEADERS = {
    *("stock", "inventory", "onhand", "stockonhand", "instock", "stocklevel", "currentstock"),
    *("quantity", "qty", "quantityonhand", "qtyonhand", "units", "unitsinstock", "bestand"),
    *("soh", "closingstock", "onhandqty", "onhandquantity", "stockqty", "unitsonhand"),
}
_EXPIRY = re.compile(r"(expir(y|es|ation)|exp|bestbefore|useby|sellby|mhd)(date|on|in\w*)?")
_SHAPE = "Give two columns, product and stock, with a row for each product."

TABLE = str | os.PathLike | pd.DataFrame
Lots = Floats
"""Open orders, or stock by expiry. A row has a lot's product, its units, and the periods until it
arrives or last sells: 1 for the next period, and NaN if not given."""


@dataclass(frozen=True)
class Today:
    """What it takes to turn the date of a delivery into periods from now."""

    clock: Clock
    period: int
    latest: int
    """The most periods that any open order can still take, or any stock can keep."""
    expires: bool = False
    """Whether any product has a shelf life."""


@dataclass(frozen=True, eq=False)
class Stock:
    """Inventory in the order of a problem's products, and what was left out of the table."""

    inventory: Floats
    notes: tuple[str, ...] = ()
    orders: Lots | None = None
    by_expiry: Lots | None = None


def name_rule(products: Sequence[str]) -> Callable[[object], str]:
    """Return what names are matched by. Letter case counts only where it tells products apart."""
    return name_key if len(set(map(name_key, products))) == len(products) else tidy


class _Listing:
    """A table's columns, with or without headers, of which one names a problem's products."""

    def __init__(self, columns: list[Column], products: Sequence[str]) -> None:
        keys, key = set(map(name_key, products)), name_rule(products)
        self.products = products
        self.names = max(columns, key=lambda c: len(keys.intersection(map(name_key, c.cells))))
        self.others = [c for c in columns if c is not self.names and not c.where(is_blank).all()]
        place = {key(name): j for j, name in enumerate(products)}
        self.product = np.array([place.get(key(c), -1) for c in self.names.cells])[self.names.codes]
        """Each row's product, or -1."""
        self.unknown = (self.product < 0) & ~self.names.where(is_blank)
        self.unknown[0] = False  # The header.

    def rows(self, several: bool = False) -> Index:
        """Return the products' rows in their order: one each, unless they may have `several`."""
        names, found = self.names, pd.Series(self.product).groupby(self.product).indices
        for j, product in enumerate(self.products):
            if (rows := found.get(j)) is None:
                unmatched = names[self.product < 0].cells[:1000]
                near = get_close_matches(product, list(map(tidy, unmatched)), n=1)
                hint = f"Is it {near[0]!r}? Spell it as the problem does, or add" if near else "Add"
                raise InputError(f"{names.source} has no row for {product!r}. {hint} a row.")
            if len(rows) > 1 and not several:
                raise InputError(
                    f"{names.source} has {product!r} in rows {names.rows[rows[0]]} and "
                    f"{names.rows[rows[1]]}. Keep one row for it."
                )
        return np.concatenate([found[j] for j in range(len(self.products))])

    def left_out(self, rows: Mask | bool = True, what: str = "") -> tuple[str, ...]:
        """Return a note on the names in some rows that are not in the problem, if there are any."""
        others = [tidy(c) for c in self.names[self.unknown & rows].cells if not is_total(c)]
        shown = ", ".join(repr(name[:40]) for name in others[:5]) + ", ..." * (len(others) > 5)
        return (f"Left out{what} as not in the problem ({len(others):,}): {shown}.",) * bool(others)


def _score(row: list[str], products: set[str]) -> int:
    """Prefer a row of headers, and then the first row that names a product."""
    headers = set(map(header_key, row))
    amounts = _STOCK_HEADERS | KNOWN["price"]
    kinds = headers & KNOWN["product"], headers & amounts, any(map(ON_ORDER.match, headers))
    if sum(map(bool, kinds)) > 1:
        return READABLE + 1
    return READABLE * (sum(map(bool, row)) > 1 and not products.isdisjoint(map(name_key, row)))


def read_stock(
    source: PathLike | pd.DataFrame,
    products: Sequence[str],
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    today: Today | None = None,
    with_orders: bool = True,
) -> Stock:
    """Read a CSV, TSV or xlsx file, with or without headers, matching products by name.

    Columns of open orders and of expiry are read if `today` is given. With an expiry, a product
    may have several rows.
    """
    score = partial(_score, products=set(map(name_key, products)))
    table = read_table(source, score, decimal, encoding, sheet)
    expiry = next((c for c in table.columns if _EXPIRY.fullmatch(header_key(c.header))), None)
    columns = [column for column in table.columns if column is not expiry]
    if sum(not column.where(is_blank).all() for column in columns) < 2:
        raise InputError(f"{table.source} has only one column. {_SHAPE}")
    listing = _Listing(columns, products)
    roles = _order_roles(listing.others)
    if not (levels := [column for column in listing.others if column not in roles]):
        raise InputError(f"{table.source} has open orders, but no column of stock. Add one.")
    if len(levels) > 1:
        levels = [column for column in levels if header_key(column.header) in _STOCK_HEADERS]
    if len(levels) != 1:
        raise InputError(
            f"{table.source} has several columns that could be the stock. {_SHAPE} Put quotes "
            "around any name or number that contains a comma."
        )
    rows = listing.rows(several=expiry is not None)
    level, product = levels[0][rows], listing.product[rows]
    if has_currency(level):
        raise InputError(f"{table.source} gives the stock as money. Give it in units.")
    (units,) = read_amounts(level)
    for i in np.flatnonzero(np.isnan(units)):
        raise InputError(
            f"{table.source}, row {level.rows[i]} has no stock for {products[product[i]]!r}. "
            "Fill it in, with 0 for none."
        )
    orders = _orders(roles, rows, product, today) if today and with_orders else None
    if orders is not None:
        for j in orders[pd.DataFrame(orders).duplicated() & (orders[:, 1] > 0), 0].astype(int):
            raise InputError(
                f"{table.source} has the same open order of {products[j]!r} on several rows. Give "
                "it on one row, with the total."
            )
    lots = None
    if today and today.expires and expiry:
        lots = np.column_stack([product, units, _due(expiry[rows], today)])
    notes = [f"The stock is from the sheet {table.name!r}. {note}" for note in table.notes]
    notes += listing.left_out(~levels[0].where(is_blank))
    return Stock(np.bincount(product, units).astype(float), tuple(notes), orders, lots)


def read_prices(given: Any, products: Sequence[str], *reading: str | None) -> Floats:
    """Return each product's price: from numbers in order, a dict by name, or a table."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame(list(given.items()), columns=["product", "price"], dtype=object)
    if isinstance(given, TABLE):
        table = read_table(given, partial(_score, products=set(map(name_key, products))), *reading)
        listing = _Listing(table.columns, products)
        named = [c for c in listing.others if header_key(c.header) in KNOWN["price"]]
        if len(others := named or listing.others) != 1:
            raise InputError(f"{table.source} must have two columns, product and price.")
        (given,) = read_amounts(column := without_letters(others[0][listing.rows()]))
        column.refuse_any(np.isnan(given), "is no price. Fill it in.")
    prices = [number("--prices", price) for price in (given if is_list(given) else [given])]
    if len(prices) not in (1, len(products)) or min(prices) <= 0:
        raise InputError(
            f"--prices needs a price above 0 for each of {', '.join(products[:10])}"
            f"{', ...' * (len(products) > 10)}, in that order, or one for all."
        )
    return np.full(len(products), prices, float)


def read_orders(
    source: PathLike | pd.DataFrame, products: Sequence[str], today: Today, *reading: str | None
) -> tuple[Lots, tuple[str, ...]]:
    """Read a table with headers and a row for each open order. Return the orders, and notes."""
    table = read_table(source, _order_score, *reading)
    listing = _Listing(table.columns, products)
    roles = _order_roles(listing.others)
    if set(roles.values()) <= {"due"}:
        roles |= {c: "amount" for c in listing.others if header_key(c.header) in _QUANTITY}
    rows = 1 + np.flatnonzero(listing.product[1:] >= 0)
    orders = _orders(roles, rows, listing.product[rows], today)
    if orders is None or (listing.unknown.any() and not rows.size):
        raise InputError(
            f"{table.source} has no open orders of the problem's products. Give it the headers "
            "product, quantity and due, and a row for each order."
        )
    return orders, (*table.notes, *listing.left_out(what=" of the open orders"))


def _order_score(row: list[str]) -> int:
    keys = list(map(header_key, row))
    has_amount = any(key in _QUANTITY or ON_ORDER.match(key) for key in keys)
    return READABLE * (sum(map(bool, keys)) > 1 and has_amount)


def _order_roles(columns: list[Column]) -> dict[Column, str | int]:
    """Find the columns of open orders: "amount", "due", or 2 for one such as "on order 2"."""
    roles: dict[Column, str | int] = {}
    for column in columns:
        words = header_words(column.header)
        rest = [word for word in words if word not in _FILLER]
        digits = re.findall(r"\d+", column.header) or ["1"] * ("next" in words[1:])
        is_due = bool(rest) and _DUE.issuperset(rest)
        bare = "".join(word for word in words if word in rest or word == "on")
        if len(digits) == 1 and (is_due or any(map(ON_ORDER.fullmatch, (bare, "".join(words))))):
            roles[column] = int(digits[0])
        elif ON_ORDER.fullmatch(header_key(column.header)):
            roles[column] = "amount"
        elif is_due:
            roles[column] = "due"
    return roles


def _orders(
    roles: dict[Column, str | int], rows: Index, product: Index, today: Today
) -> Lots | None:
    """Return the open orders in some rows, or None if no column holds any."""
    amounts, dates = ([c[rows] for c in roles if roles[c] == role] for role in ("amount", "due"))
    if numbered := {c[rows]: role for c, role in roles.items() if isinstance(role, int)}:
        units = list(map(_units, numbered))
        reason = "is not the sum of the columns that say when it is due. Correct or delete it."
        for total in amounts:  # Beside amounts by date, one without a date is their total.
            total.refuse_any(~np.isclose(_units(total), np.sum(units, 0)), reason)
        due = np.repeat([_periods(n, column, today) for column, n in numbered.items()], len(rows))
        return np.column_stack([np.tile(product, len(units)), np.concatenate(units), due])
    if not amounts:
        return None
    for first, second, *_ in (rivals for rivals in (amounts, dates) if len(rivals) > 1):
        raise InputError(
            f"{first.source} has both {first.header!r} and {second.header!r} for its open orders. "
            "Keep one."
        )
    ordered, due = _units(amounts[0]), np.full(len(rows), np.nan)
    if dates:
        due[ordered > 0] = _due(dates[0][ordered > 0], today)
    return np.column_stack([product, ordered, due])


def _units(column: Column) -> Floats:
    if has_currency(column):
        raise InputError(f"{column.source} gives {column.header!r} as money. Give it in units.")
    (values,) = read_amounts(column)
    column.refuse_any(values < 0, "is negative, which no open order is. Correct it.")
    return np.nan_to_num(values)


def _periods(ahead: Floats | int, column: Column, today: Today) -> Floats:
    """Convert so many of the header's unit, such as days, to periods."""
    units = [word.removesuffix("s") for word in header_words(column.header)]
    days = next((DAYS[unit] for unit in units if unit in DAYS), None)
    return np.floor(ahead * (days / today.clock.days if days and today.clock.days else 1) + 1e-9)


def _due(column: Column, today: Today) -> Floats:
    """Return the periods until each delivery or expiry, which is a count of them or a date."""
    due, filled = np.full(len(column.codes), np.nan), ~column.where(is_blank)
    if not filled.any():
        return due
    column, clock = column[filled], today.clock
    if (ahead := numbers_in(replace(column, decimal="."))) is None:
        due[filled] = _dated(column, today)
    elif clock.start is not None and np.nanmin(ahead) > SERIAL_EPOCH:
        dates = dates_of((np.nan_to_num(ahead) - SERIAL_EPOCH) * DAY)
        due[filled] = np.where(np.isnan(ahead), np.nan, clock.steps(dates) - today.period)
    elif today.period and _AHEAD.isdisjoint(header_words(column.header)):
        column.refuse(0, "may count from period 0 or from now. Count from now, as 'due in' does.")
    else:
        due[filled] = _periods(ahead, column, today)
    return due


def _dated(column: Column, today: Today) -> Ints:
    """Return the periods until some dates, with day and month in the order that can be meant."""
    if today.clock.start is None:
        column.refuse(
            0, "is not a number, and the problem has no dates. Give the periods from now."
        )
    readings = []
    for order in ("dmy", "mdy"):
        with suppress(InputError):
            if (labels := read_labels(column, order)).kind == "date":
                readings.append(today.clock.steps(dates_of(labels.numbers)) - today.period)
    likely = [r for r in readings if r.min() >= -_LONG_OVERDUE and r.max() <= today.latest]
    readings = likely or readings
    if not readings or (readings[0] != readings[-1]).any():
        column.refuse(0, "or another in its column is not clear as a date. Write 2025-01-31.")
    return readings[0][column.codes]
