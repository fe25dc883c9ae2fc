"""Which rows hold sales, and of what product in which store."""

import re
import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index, Mask
from subst_env.errors import InputError, did_you_mean
from subst_env.fitting.reading.amounts import numbers_in
from subst_env.fitting.reading.cells import (
    Column,
    Sheet,
    ends_in_total,
    header_key,
    header_words,
    is_blank,
    is_error,
    name_key,
    tidy,
)
from subst_env.fitting.reading.columns import find_columns, names_promotion
from subst_env.fitting.reading.timeline import DAY
from subst_env.fitting.report.text import listed
from subst_env.io.numerals import natural_order
from subst_env.io.schema import MAX_PRODUCTS

Names = str | Sequence[str] | None
ONLY_PRODUCT = "product"
_ORDER_WORDS = {"order", "invoice", "receipt", "transaction", "ticket", "basket", "bon"}
_NUMBERING_WORDS = {"id", "no", "nr", "number", "code", "order", "invoice", "receipt", "line"}
_NUMBERING_WORDS |= {"hour", "day", "week", "month", "year", "till", "customer", "transaction"}
_OTHERWISE = {
    "period": "",
    "product": ", or give that as none for one product",
    "price": ", or a row's takings with --revenue-column. To plan only orders, give --model fixed "
    "and --prices: a sheet may then have just a column of units for each product",
    "units": ", or give that as none if each row is one unit",
    "customers": ", or give the potential buyers in a period with --market-size",
}
"""The roles that a table needs, and what can stand in for the column of each."""
_PLACES_OF_BUYERS = {"city", "state", "country"}
_LEAST_ROWS_A_PLACE = 50


class Rows:
    """The rows that are still in play. Each step of reading adds to what is known of them.

    Every array has an entry for each row, with NaN for an amount that the row lacks.
    """

    years: Floats
    """Zero where there is none."""
    numbers: Floats
    """The period's number, or for dates the seconds since 1970."""
    dated: bool
    unit: str | None
    """What the numbers count. For dates with a time, "part of a day" if the rows are of equal
    parts such as hours, and "moment" if they are of single sales."""
    calendar_years: bool
    """False for fiscal years, whose dates are not known."""
    order_lines: bool
    """Whether the rows look like the lines of orders."""
    units: Floats
    price: Floats
    cost: Floats
    customers: Floats

    def __init__(
        self, table: Sheet, chosen: Mapping[str, str], supplied: Mapping[str, str]
    ) -> None:
        self.table, self.chosen, self.supplied = table, chosen, supplied
        """By role, the headers that the user named, and the options as typed that stand for one."""
        self.found = find_columns(table, chosen, supplied.keys() - {"price"})
        self.products, self.stores = [ONLY_PRODUCT], [""]
        self.product, self.store = np.zeros((2, len(self)), np.intp)
        self.counts = Counter[str]()
        """How often each of `RULES` applied."""
        self.remarks, self.warnings = list(table.notes), list[str]()
        """How the table was understood, and what the user should check."""

    def __len__(self) -> int:
        return len(self.table.columns[0].codes)

    @property
    def free(self) -> list[Column]:
        """The columns without a role."""
        return [c for c in self.table.columns if c not in self.found.values() and c.header]

    @property
    def series(self) -> Index:
        """A code for each row's store and product."""
        return self.store * len(self.products) + self.product

    @property
    def moment(self) -> Index:
        """A code for each row's day, or for its label if it has no date."""
        by_day = self.dated and self.unit != "part of a day"
        within = self.numbers // DAY if by_day else self.numbers
        return combined(pd.factorize(within)[0], pd.factorize(self.years)[0])

    def keep(self, which: Mask) -> None:
        """Drop the other rows, and any product or store that has no row left."""
        if which.all():
            return
        kept = {column: column[which] for column in self.table.columns}
        self.table = replace(self.table, columns=list(kept.values()))
        self.found = {role: kept[column] for role, column in self.found.items()}
        vars(self).update({k: x[which] for k, x in vars(self).items() if isinstance(x, np.ndarray)})
        self.products, self.product = _in_use(self.products, self.product)
        self.stores, self.store = _in_use(self.stores, self.store)

    def has_order_numbers(self) -> bool:
        """Tell whether a column numbers the orders or receipts."""
        return any(
            not _ORDER_WORDS.isdisjoint(header_words(c.header)) and 20 * len(c.cells) > len(self)
            for c in self.free
        )

    def lacks(self, role: str) -> bool:
        """Tell whether neither a column nor an option says anything of a role."""
        roles = {role, "revenue"} if role == "price" else {role}
        denied = role in self.chosen and role in ("product", "units")
        return not denied and roles.isdisjoint({*self.found, *self.supplied})

    def candidates(self, role: str) -> list[str]:
        """Return the headers of the free columns whose cells could be the product or the units."""
        if role == "product":
            few = (c for c in self.free if 1 < len(c.cells) <= len(self) / 4)
            return [column.header for column in few if _has_names(column)]
        return [c.header for c in self.free if role == "units" and _may_be_units(c)]

    def missing_columns(self, needed: str) -> InputError:
        """Return one refusal for the role that is needed and for every other that is lacking."""
        table, lines = self.table, []
        command = ["subst-env fit", shlex.quote(table.source), *self.supplied.values()]
        command += [f"--{role}-column {shlex.quote(name)}" for role, name in self.chosen.items()]
        implied = {
            "product": not self.candidates("product"),
            "units": {"price", "revenue"} <= self.found.keys(),
        }
        roles = [r for r in _OTHERWISE if r == needed or (self.lacks(r) and not implied.get(r))]
        for role in roles:
            maybe = self.candidates(role)
            perhaps = f" (perhaps {listed(maybe)})" * bool(maybe)
            lines.append(f"Name the {role}{perhaps} with --{role}-column{_OTHERWISE[role]}.")
            name = shlex.quote(maybe[0]) if len(maybe) == 1 else "NAME"
            command.append("--market-size N" if role == "customers" else f"--{role}-column {name}")
        where = table.source + (f" (sheet {table.name!r})" if table.name else "")
        headers = listed([name for name in table.header if name], 20)
        first = f"{where} has no column for {', '.join(roles)}. Its headers are {headers}."
        last = f"Run, with your other options: {' '.join(command)}"
        return InputError(" ".join([first, *lines, *table.notes]) + f"\n{last}")


def _in_use(names: list[str], codes: Index) -> tuple[list[str], Index]:
    used = np.bincount(codes) > 0
    return list(compress(names, used)), (used.cumsum() - 1)[codes]


def combined(*codes: Index) -> Index:
    """Number the distinct combinations of some codes, which count from 0."""
    key = codes[0]
    for more in codes[1:]:
        key = pd.factorize(key * (int(more.max()) + 1) + more)[0]
    return key


def repeated_share(cell: Index) -> float:
    """Return the fraction of the filled cells that have more than one row."""
    rows = np.bincount(cell)
    return float((rows > 1).sum() / (rows > 0).sum())


def keep_sales(rows: Rows) -> None:
    """Drop titles, notes and totals of periods, refusing sales of no period or product."""
    table, found = rows.table, rows.found
    period, product = found["period"], found.get("product")
    amounts = [found[role] for role in ("price", "revenue", "units") if role in found]
    amounts = amounts or [period]  # With --prices, a row may be just the time of one unit's sale.
    # Most periods end in a digit, and need no closer look.
    worded = period.where(lambda cell: isinstance(cell, str) and not cell[-1:].isdigit())
    no_period, no_product, skip = np.zeros((3, len(worded)), bool)
    no_period[worded] = period[worded].where(is_blank)
    header = period.header.lower()
    skip[worded] = period[worded].where(lambda c: ends_in_total(c) or c.strip().lower() == header)
    skip |= period.codes == period.codes[0]
    if product:
        no_product = product.where(is_blank)
        skip |= no_period & product.where(ends_in_total)
    if store := found.get("store"):
        skip |= (no_period | no_product) & store.where(ends_in_total)
    if not product:  # A note below the table stands in the period's column, with nothing beside it.
        skip |= np.all([column.where(is_blank) for column in amounts], axis=0)
    doubtful = (no_period | no_product) & ~skip
    filled = [column[doubtful].where(_has_digit) for column in amounts]
    for row in np.flatnonzero(doubtful)[np.sum(filled, axis=0) >= min(len(filled), 2)][:1]:
        raise InputError(
            f"{table.source}, row {period.rows[row]} has a price and units but no "
            f"{'period' if no_period[row] else 'product'}. Fill it in on every row (unmerge any "
            "merged cells), or delete the row."
        )
    keep = ~(skip | doubtful)
    if not keep.any():
        raise InputError(f"{table.source} has headers but no sales. Add a row for each period.")
    rows.counts["not_data"] = table.title_rows + len(np.unique(period.rows[~keep])) - 1
    rows.keep(keep)


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))


def names_in(column: Column) -> tuple[dict[str, str], Index]:
    """Return each name's commonest spelling by its key, sorted, and each row's place among them."""
    keys = [name_key(cell) for cell in column.cells]
    spelling: dict[str, str] = {}
    for i in np.argsort(-np.bincount(column.codes), kind="stable").tolist():
        if is_error(column.cells[i]):
            column.refuse(i, "is not a name. Correct it.")
        spelling.setdefault(keys[i], tidy(column.cells[i]) or "(blank)")
    spelling = {key: spelling[key] for key in sorted(spelling, key=natural_order)}
    position = {key: j for j, key in enumerate(spelling)}
    return spelling, np.array([position[key] for key in keys])[column.codes]


def read_products(rows: Rows, wanted: Names, unwanted: Names) -> None:
    """Name each row's product, and keep the rows of those asked for."""
    if (column := rows.found.get("product")) is None:
        if unwanted is not None:
            raise InputError("--exclude needs a product column. Name it with --product-column.")
        name = wanted if isinstance(wanted, str) else next(iter(wanted or []), ONLY_PRODUCT)
        rows.products = [tidy(name) or ONLY_PRODUCT]
        return
    spelling, product = names_in(column)
    rows.counts["respelt"] = len(set(map(tidy, column.cells))) - len(spelling)
    keys = list(spelling) if wanted is None else chosen_names("--products", wanted, spelling)
    if unwanted is not None:
        excluded = chosen_names("--exclude", unwanted, spelling)
        if not (keys := [key for key in keys if key not in excluded]):
            raise InputError("--exclude leaves no product. Name fewer.")
    if len(keys) > MAX_PRODUCTS:
        raise InputError(
            f"{column.source} has {len(keys):,} products, past the limit of {MAX_PRODUCTS}. Choose "
            "those that substitute for each other with --products."
        )
    position = {key: j for j, key in enumerate(keys)}
    rows.products = [spelling[key] for key in keys]
    rows.product = np.array([position.get(key, -1) for key in spelling])[product]
    rows.counts["other_products"] = int((rows.product < 0).sum())
    rows.keep(rows.product >= 0)


def chosen_names(option: str, wanted: str | Sequence[str], spelling: dict[str, str]) -> list[str]:
    """Return the keys of the names asked for. One in a list with commas may itself have some."""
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
            raise InputError(f"{option}: there are no sales of {tidy(pieces[0])!r}. {hint}")
        del pieces[:end]
    if not keys or len(set(keys)) < len(keys):
        raise InputError(f"{option} must have at least one name, and each only once.")
    return keys


def check_one_product(rows: Rows, moment: Index) -> None:
    """Without a product column, refuse rows that may be of several products."""
    if "product" in rows.found or "product" in rows.chosen:
        return
    store = [rows.found["store"].codes] if "store" in rows.found else []
    cell = combined(moment, *store)
    several = repeated_share(cell) > 0.5 or rows.has_order_numbers()
    regular = not rows.has_order_numbers() and np.bincount(cell).std() < 0.5
    if several and (regular or rows.candidates("product")):
        raise rows.missing_columns("product")
    rows.remarks.append("There is no product column, so all rows are of one product.")


def _has_names(column: Column) -> bool:
    return any(re.search(r"[^\W\d_]", str(cell)) for cell in column.cells[:20])


def _may_be_units(column: Column) -> bool:
    """Tell whether a column holds counts. One headed like a number must be mostly ones and twos."""
    if len(column.cells) < 2:
        return False
    named = not _NUMBERING_WORDS.isdisjoint(header_words(column.header))
    if named and (len(column.cells) > 200 or "id" in header_words(column.header)):
        return False
    values = numbers_in(column)
    if values is None:
        return False
    values = values[~np.isnan(values)]
    numbering = (np.diff(values) >= 0).all() or (named and np.median(values) > 2)
    return not (values % 1).any() and values.max() > 1 and not numbering


def read_stores(rows: Rows, moment: Index) -> None:
    """Name each row's store. One unnamed store stands for none.

    A column that tells apart the rows of a period and product is the store, whatever its header.
    """
    product = rows.product
    if (column := rows.found.get("store")) is not None:
        if "store" in rows.chosen or _divides_market(column, product, moment):
            _split_stores(rows, column)
        else:
            del rows.found["store"]
    cell = combined(moment, product, rows.store)
    if "store" not in rows.chosen and _repeats_as_stores_do(cell, moment, product):
        most, repeats = np.bincount(cell).max(), repeated_share(cell)
        for column in rows.free:
            few = 1 < len(column.cells) <= 2 * most and not names_promotion(column.header)
            if few and repeated_share(combined(cell, column.codes)) < 0.03 * repeats:
                rows.remarks.append(
                    f"{column.header!r} tells apart the rows of each period and product, so each "
                    "of its values is taken as a store (--store-column none adds them up)."
                )
                rows.found["second store" if "store" in rows.found else "store"] = column
                _split_stores(rows, column)
                break


def _split_stores(rows: Rows, column: Column) -> None:
    spelling, part = names_in(column)
    names = [f"{old} / {new}" if old else new for old in rows.stores for new in spelling.values()]
    rows.stores, rows.store = _in_use(names, rows.store * len(spelling) + part)


def _repeats_as_stores_do(cell: Index, moment: Index, product: Index) -> bool:
    """Tell whether most cells have several rows, or in some periods nearly all of them do."""
    if (share := repeated_share(cell)) > 0.5 or not share or not product.any():
        return share > 0.5
    repeated = np.bincount(cell)[cell] > 1
    periods = np.bincount(moment, repeated) > 0
    return bool(periods.sum() >= 4 and repeated[periods[moment]].mean() > 0.9)


def _divides_market(column: Column, product: Index, moment: Index) -> bool:
    """Tell a store from a wine's region, a shelf that moves, and the town of each buyer."""
    if len(column.cells) == 1:
        return True
    if combined(product, column.codes).max() == product.max():
        return False
    rows_each = np.median(np.bincount(column.codes))
    if header_key(column.header) in _PLACES_OF_BUYERS and rows_each < _LEAST_ROWS_A_PLACE:
        return repeated_share(combined(moment, product, column.codes)) == 0 and (
            repeated_share(combined(moment, product)) > 0.9
        )
    return True
