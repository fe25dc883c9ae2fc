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

from subst_env.arrays import Floats, Index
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
    Sheet,
    header_key,
    header_words,
    is_blank,
    is_total,
    name_key,
    tidy,
)
from subst_env.fitting.reading.columns import KNOWN
from subst_env.fitting.reading.periods import DAY, SERIAL_EPOCH, read_labels
from subst_env.fitting.reading.tables import read_table
from subst_env.fitting.reading.timeline import DAYS, Clock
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
_PRODUCT_HEADERS = KNOWN["product"]
_STOCK_HEADERS = {
    *("stock", "inventory", "onhand", "stockonhand", "instock", "stocklevel", "currentstock"),
    *("quantity", "qty", "quantityonhand", "qtyonhand", "units", "unitsinstock", "bestand"),
    *("soh", "closingstock", "onhandqty", "onhandquantity", "stockqty", "unitsonhand"),
}
_EXPIRY = re.compile(r"(expir(y|es|ation)|exp|bestbefore|useby|sellby|mhd)(date|on|in\w*)?")
_SHAPE = "Give two columns, product and stock, with a row for each product."


@dataclass(frozen=True, eq=False)
class OpenOrders:
    """One entry for each order."""

    product: Index
    amount: Floats
    due: Floats
    """The periods until it is on the shelf: 1 for the next one, and NaN if not given."""
    notes: tuple[str, ...] = ()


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
class OrderColumns:
    """The columns of a table that are about open orders."""

    amounts: list[Column]
    numbered: dict[Column, int]
    """Amounts whose header says when they are due, such as "on order 2"."""
    due: list[Column]

    @classmethod
    def among(cls, columns: list[Column]) -> "OrderColumns":
        found = cls([], {}, [])
        for column in columns:
            words = header_words(column.header)
            rest = [word for word in words if word not in _FILLER]
            digits = re.findall(r"\d+", column.header) or ["1"] * ("next" in words[1:])
            is_due = bool(rest) and _DUE.issuperset(rest)
            bare = "".join(word for word in words if word in rest or word == "on")
            if len(digits) == 1 and (
                is_due or any(map(ON_ORDER.fullmatch, (bare, "".join(words))))
            ):
                found.numbered[column] = int(digits[0])
            elif ON_ORDER.fullmatch(header_key(column.header)):
                found.amounts.append(column)
            elif is_due:
                found.due.append(column)
        return found

    def __contains__(self, column: Column) -> bool:
        return column in (*self.amounts, *self.numbered, *self.due)

    def read(
        self, table: Sheet, rows: Index, product: Index, decimal: str | None, today: Today
    ) -> OpenOrders | None:
        """Return the orders in some rows, or None if no column holds any."""
        # Beside amounts by date, one without a date is their total.
        columns = list(self.numbered) or self.amounts
        if not columns:
            return None
        for rivals in () if self.numbered else (self.amounts, self.due):
            if len(rivals) > 1:
                raise InputError(
                    f"{table.source} has both {rivals[0].header!r} and {rivals[1].header!r} for "
                    "its open orders. Keep one."
                )
        amounts = [_units(column[rows], decimal, table.decimal) for column in columns]
        if self.numbered:
            ahead = [_periods(np.array(float(n)), c, today) for c, n in self.numbered.items()]
            due = np.repeat(ahead, len(rows))
            for total in self.amounts:
                _check_total(total[rows], np.sum(amounts, 0), decimal, table.decimal)
        else:
            due, waiting = np.full(len(rows), np.nan), amounts[0] > 0
            if self.due and waiting.any():
                due[waiting] = _due(self.due[0][rows[waiting]], today)
        return OpenOrders(np.tile(product, len(columns)), np.concatenate(amounts), due)


def _units(column: Column, decimal: str | None, implied: str | None) -> Floats:
    if has_currency(column):
        raise InputError(f"{column.source} gives {column.header!r} as money. Give it in units.")
    (values,) = read_amounts([column], decimal, implied)
    for row in np.flatnonzero(values < 0):
        column.refuse(column.codes[row], "is negative, which no open order is. Correct it.")
    return np.nan_to_num(values)


def _check_total(total: Column, parts: Floats, decimal: str | None, implied: str | None) -> None:
    for row in np.flatnonzero(~np.isclose(_units(total, decimal, implied), parts)):
        reason = "is not the sum of the columns that say when it is due. Correct or delete it."
        total.refuse(total.codes[row], reason)


def _periods(ahead: Floats, column: Column, today: Today) -> Floats:
    """Convert so many of the header's unit, such as days, to periods."""
    units = [word.removesuffix("s") for word in header_words(column.header)]
    days = next((DAYS[unit] for unit in units if unit in DAYS), None)
    return np.floor(ahead * (days / today.clock.days if days and today.clock.days else 1) + 1e-9)


def _due(column: Column, today: Today) -> Floats:
    """Return the periods until each delivery or expiry, which is a count of them or a date."""
    due, filled = np.full(len(column.codes), np.nan), ~column.where(is_blank)
    if not filled.any():
        return due
    column = column[filled]
    if (ahead := numbers_in(column, "point", None)) is not None:
        if today.clock.start is not None and np.nanmin(ahead) > SERIAL_EPOCH:
            dates = (np.nan_to_num(ahead) - SERIAL_EPOCH).astype(np.int64).astype("M8[D]")
            due[filled] = np.where(np.isnan(ahead), np.nan, today.clock.steps(dates) - today.period)
            return due
        if today.period and _AHEAD.isdisjoint(header_words(column.header)):
            column.refuse(
                0,
                "may count from period 0 or from now. Count from now, as 'due in' does.",
            )
        due[filled] = _periods(ahead, column, today)
        return due
    if today.clock.start is None:
        column.refuse(
            0, "is not a number, and the problem has no dates. Give the periods from now."
        )
    readings = []
    for order in ("dmy", "mdy"):
        with suppress(InputError):
            if (labels := read_labels(column, order)).kind == "date":
                dates = (labels.numbers // DAY).astype(np.int64).astype("M8[D]")
                readings.append(today.clock.steps(dates) - today.period)
    likely = [r for r in readings if r.min() >= -_LONG_OVERDUE and r.max() <= today.latest]
    readings = likely or readings
    if not readings or (readings[0] != readings[-1]).any():
        column.refuse(0, "or another in its column is not clear as a date. Write 2025-01-31.")
    due[filled] = readings[0][column.codes]
    return due


def name_rule(products: Sequence[str]) -> Callable[[object], str]:
    """Return what names are matched by. Letter case counts only where it tells products apart."""
    return name_key if len(set(map(name_key, products))) == len(products) else tidy


def names_column(columns: list[Column], products: Sequence[str]) -> Column:
    """Return the column that names most of the products."""
    keys = set(map(name_key, products))
    return max(columns, key=lambda column: len(keys.intersection(map(name_key, column.cells))))


def left_out(names: Column, what: str = "") -> tuple[str, ...]:
    """Return a note on the names that are not in the problem, if there are any."""
    others = [tidy(cell) for cell in names.cells if not is_total(cell)]
    shown = ", ".join(repr(name[:40]) for name in others[:5]) + ", ..." * (len(others) > 5)
    return (f"Left out{what} as not in the problem ({len(others):,}): {shown}.",) * bool(others)


def read_orders(
    source: PathLike | pd.DataFrame,
    products: Sequence[str],
    today: Today,
    decimal: str | None = None,
    encoding: str | None = None,
) -> OpenOrders:
    """Read a table with headers and a row for each open order: product, quantity and due."""
    table = read_table(source, _order_score, encoding)
    names = names_column(table.columns, products)
    others = [column for column in table.columns if column is not names]
    found = OrderColumns.among(others)
    if not found.amounts and not found.numbered:
        found.amounts.extend(c for c in others if header_key(c.header) in _QUANTITY)
    key = name_rule(products)
    place = {key(name): j for j, name in enumerate(products)}
    product = np.array([place.get(key(cell), -1) for cell in names.cells])[names.codes]
    product[0], unknown = -1, (product < 0) & ~names.where(is_blank)
    unknown[0] = False
    rows = np.flatnonzero(product >= 0)
    orders = found.read(table, rows, product[rows], decimal, today)
    if orders is None or (unknown.any() and not rows.size):
        raise InputError(
            f"{table.source} has no open orders of the problem's products. Give it the headers "
            "product, quantity and due, and a row for each order."
        )
    notes = (*table.notes, *left_out(names[unknown], " of the open orders"))
    return OpenOrders(orders.product, orders.amount, orders.due, notes)


def _order_score(row: list[str]) -> int:
    keys = list(map(header_key, row))
    has_amount = any(key in _QUANTITY or ON_ORDER.match(key) for key in keys)
    return READABLE * (sum(map(bool, keys)) > 1 and has_amount)


@dataclass(frozen=True, eq=False)
class Stock:
    """Inventory in the order of a problem's products, and what was left out of the table."""

    inventory: Floats
    notes: tuple[str, ...] = ()
    orders: OpenOrders | None = None
    lots: Floats | None = None
    """For each row with an expiry: its product, its units, and the periods after this one in which
    they can still be sold."""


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
    keys = set(map(name_key, products))
    table = read_table(source, partial(_score, keys=keys), encoding, sheet)
    expiry = next((c for c in table.columns if _EXPIRY.fullmatch(header_key(c.header))), None)
    table = replace(table, columns=[column for column in table.columns if column is not expiry])
    names, levels, ordered = _columns(table, products)
    listed = ~(names.where(is_blank) | levels.where(is_blank))
    listed[0] &= name_key(names.header) in keys
    used = np.zeros(len(listed), bool)
    each = _rows(names, products, several=expiry is not None)
    rows, product = np.concatenate(each), np.repeat(np.arange(len(each)), list(map(len, each)))
    used[rows] = True
    if has_currency(levels[rows]):
        raise InputError(f"{table.source} gives the stock as money. Give it in units.")
    (units,) = read_amounts([levels[rows]], decimal, table.decimal)
    for i in np.flatnonzero(np.isnan(units)):
        raise InputError(
            f"{table.source}, row {names.rows[rows[i]]} has no stock for {products[product[i]]!r}. "
            "Fill it in, with 0 for none."
        )
    notes = [f"The stock is from the sheet {table.name!r}. {note}" for note in table.notes]
    orders = ordered.read(table, rows, product, decimal, today) if today and with_orders else None
    if orders is not None:
        entries = pd.DataFrame({"of": orders.product, "units": orders.amount, "due": orders.due})
        for j in orders.product[entries.duplicated().to_numpy() & (orders.amount > 0)]:
            raise InputError(
                f"{table.source} has the same open order of {products[j]!r} on several rows. Give "
                "it on one row, with the total."
            )
    lots = None
    if today and today.expires and expiry:
        lots = np.column_stack([product, units, _due(expiry[rows], today)])
    inventory = np.bincount(product, units).astype(float)
    return Stock(inventory, (*notes, *left_out(names[listed & ~used])), orders, lots)


def read_prices(
    given: Any, products: Sequence[str], decimal: str | None = None, encoding: str | None = None
) -> Floats:
    """Return each product's price: from numbers in order, a dict by name, or a table."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame(list(given.items()), columns=["product", "price"], dtype=object)
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        table = read_table(given, partial(_score, keys=set(map(name_key, products))), encoding)
        names = names_column(table.columns, products)
        others = [c for c in table.columns if c is not names and not all(map(is_blank, c.cells))]
        others = [c for c in others if header_key(c.header) in KNOWN["price"]] or others
        if len(others) != 1:
            raise InputError(f"{table.source} must have two columns, product and price.")
        column = without_letters(others[0][np.concatenate(_rows(names, products))])
        given = read_amounts([column], decimal, table.decimal)[0]
        for row in np.flatnonzero(np.isnan(given)):
            column.refuse(column.codes[row], "is no price. Fill it in.")
    prices = [number("--prices", price) for price in (given if is_list(given) else [given])]
    if len(prices) not in (1, len(products)) or min(prices) <= 0:
        raise InputError(
            f"--prices needs a price above 0 for each of {', '.join(products[:10])}"
            f"{', ...' * (len(products) > 10)}, in that order, or one for all."
        )
    return np.full(len(products), prices, float)


def _score(row: list[str], keys: set[str]) -> int:
    """Prefer a row of headers, and then the first row that names a product."""
    headers = set(map(header_key, row))
    amounts = _STOCK_HEADERS | KNOWN["price"]
    kinds = headers & _PRODUCT_HEADERS, headers & amounts, any(map(ON_ORDER.match, headers))
    if sum(map(bool, kinds)) > 1:
        return READABLE + 1
    return READABLE * (sum(map(bool, row)) > 1 and not keys.isdisjoint(map(name_key, row)))


def _columns(table: Sheet, products: Sequence[str]) -> tuple[Column, Column, OrderColumns]:
    """Return the column that names the products, that of the stock, and those of open orders."""
    filled = [column for column in table.columns if not all(map(is_blank, column.cells))]
    if len(filled) < 2:
        raise InputError(f"{table.source} has only one column. {_SHAPE}")
    names = names_column(filled, products)
    filled.remove(names)
    ordered = OrderColumns.among(filled)
    if not (filled := [column for column in filled if column not in ordered]):
        raise InputError(f"{table.source} has open orders, but no column of stock. Add one.")
    if len(filled) > 1:
        filled = [column for column in filled if header_key(column.header) in _STOCK_HEADERS]
    if len(filled) != 1:
        raise InputError(
            f"{table.source} has several columns that could be the stock. {_SHAPE} Put quotes "
            "around any name or number that contains a comma."
        )
    return names, filled[0], ordered


def _rows(names: Column, products: Sequence[str], several: bool = False) -> list[list[int]]:
    """Return each product's rows: one, unless it may have `several`."""
    key = name_rule(products)
    spelt = [key(cell) for cell in names.cells]
    found: dict[str, list[int]] = {key(product): [] for product in products}
    for row in np.flatnonzero(names.where(lambda cell: key(cell) in found)).tolist():
        found[spelt[names.codes[row]]].append(row)
    for product in products:
        rows = found[key(product)]
        if not rows:
            unmatched = (tidy(cell) for cell in names.cells[:1000] if key(cell) not in found)
            near = get_close_matches(product, list(unmatched), n=1)
            hint = f"Is it {near[0]!r}? Spell it as the problem does, or add" if near else "Add"
            raise InputError(f"{names.source} has no row for {product!r}. {hint} a row.")
        if len(rows) > 1 and not several:
            raise InputError(
                f"{names.source} has {product!r} in rows {names.rows[rows[0]]} and "
                f"{names.rows[rows[1]]}. Keep one row for it."
            )
    return [found[key(product)] for product in products]
