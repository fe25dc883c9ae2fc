"""Clean sales: in full by store, period and product, and added up over the stores."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from subst_env.arrays import Floats, Index, Mask
from subst_env.fitting.reading.timeline import Clock

MIN_PERIODS = 8
"""Those in which a product must have sold, to be planned for."""
RULES = {
    "not_data": "title, empty, total, note or repeated header rows: skipped",
    "other_products": "rows of products that were not asked for: left out",
    "respelt": "product names that differ from another only in case or a full stop: merged",
    "duplicates": "rows identical to an earlier one: counted once (--keep-duplicates adds them)",
    "cancelled": "cancelled or void lines: left out",
    "subtotals": "rows of subtotals: left out",
    "odd_prices": "prices far from the product's usual one: left out",
    "incomplete": "rows without units, or without a price above zero: left out",
    "merged": "further rows for the same period and product: units added, prices averaged",
    "returns": "rows with negative units: subtracted from that period's sales, down to zero",
    "no_customers": "periods without a number of customers: left out",
    "cut_short": "periods at either end that are cut short: left out",
    "missing": "missing rows: the product is taken not to have been on sale in that period",
    "unsold": "missing rows: taken as periods in which nothing sold",
    "off_sale": "zero rows before a launch, after the last sale or in a long break: not on sale",
    "zero_sales": "zero sales: kept",
    "stock_outs": "sales at which stock ran out: a lower limit on demand",
    "no_cost": "empty or zero costs: left out of the unit cost",
}


@dataclass(frozen=True, eq=False)
class Control:
    """Something other than price that moves a product's demand. It is 0 in an ordinary period."""

    name: str
    values: Floats
    promotion: bool
    """True for a flag or fraction, and False for a number that is measured from its mean."""


@dataclass(frozen=True, eq=False)
class Panel:
    """Sales in full. Arrays are (stores, periods, products) unless they say otherwise."""

    prices: Floats
    """NaN where the product was not on sale."""
    units: Floats
    """NaN where they are not known."""
    customers: Floats
    """(stores, periods), with 0 where the store was shut."""
    steps: Index
    """Each period's place on the clock."""
    next_step: int
    """The first period after the sales."""
    hidden: Mask
    """Nothing sold and there was no row, so the price is only the usual one."""
    truncated: Mask
    """The price is known only because something sold."""
    censored: Mask
    """Stock ran out, so demand was at least the units."""
    selling: Mask
    """(stores, products): what the problem is for."""
    shown: Mask
    """(stores): those that `Sales` adds up."""
    clock: Clock = field(default_factory=Clock)
    stores: tuple[str, ...] = ("",)
    controls: tuple[Control, ...] = ()
    shut_days: tuple[int, ...] = ()
    """The weekdays on which every store is always shut."""
    skipped: Index | int = 0
    """(stores, products): the gaps that were only assumed to be off sale. The problem has demand in
    such periods, so they count when it is set against the sales."""
    discounted: bool = False
    """Whether, in one store on one day, larger orders pay less."""

    @classmethod
    def of(cls, prices: Floats, units: Floats, customers: Floats, steps: Index) -> "Panel":
        """Return the panel in which every sale shows demand, and the problem is for all."""
        never, every = np.zeros(units.shape, bool), np.ones(units.shape[::2], bool)
        after = int(steps.max(initial=-1)) + 1
        return cls(prices, units, customers, steps, after, never, never, never, every, every[:, 0])

    @property
    def seen(self) -> Mask:
        """Where both the price and the units are on record."""
        return ~np.isnan(self.units) & ~self.hidden

    @property
    def priced_by_order(self) -> bool:
        """Whether prices may answer to the size of orders, as quantity discounts do.

        So they may if mostly only bulk orders show them: more than a few units, and often none.
        """
        orders = self.units[self.truncated]
        sparse = len(orders) > self.seen.sum() / 2 and self.hidden.sum() > len(orders) / 4
        return self.discounted or bool(sparse and orders.mean() > 4)

    def at_mean_prices(self) -> "Panel":
        """Return the sales as if each product had always had its mean price."""
        mean = np.where(self.seen, self.prices, 0).sum((0, 1)) / self.seen.sum((0, 1)).clip(1)
        never = np.zeros_like(self.hidden)
        return replace(self, prices=0 * self.prices + mean, hidden=never, truncated=never)

    def during(self, periods: slice | Mask) -> "Panel":
        """Return the sales of some periods."""
        names = ("prices", "units", "customers", "hidden", "truncated", "censored")
        arrays = {name: np.ascontiguousarray(getattr(self, name)[:, periods]) for name in names}
        controls = tuple(replace(c, values=c.values[:, periods]) for c in self.controls)
        return replace(self, steps=self.steps[periods], controls=controls, **arrays)  # type: ignore[arg-type]

    def total(self, values: Floats) -> Floats:
        """Add up the shown stores' values where units are known: (periods, products)."""
        known = ~np.isnan(self.units[self.shown])
        return np.where(known.any(0), np.where(known, values[self.shown], 0).sum(0), np.nan)

    def totals(self) -> tuple[Floats, Floats, Floats]:
        """Return the shown stores' prices, averaged by units, and their units and customers."""
        prices = np.where(np.isnan(self.units[0]), np.nan, self.prices[0])
        if len(self.stores) > 1:
            weights = self.units + 1e-12
            prices = self.total(self.prices * weights) / self.total(weights)
        return prices, self.total(self.units), self.customers[self.shown].sum(0)

    def latest_prices(self) -> Floats:
        """Return each product's last price outside a promotion, averaged over the shown stores."""
        seen = self.seen & self.shown[:, None, None]
        promoted = sum(control.values > 0 for control in self.controls if control.promotion)
        ordinary = seen & (promoted == 0)
        seen = np.where(ordinary.any((0, 1)), ordinary, seen)
        last = slice(None), -1 - seen.max(0)[::-1].argmax(0), np.arange(seen.shape[2])
        return np.where(seen[last], self.prices[last], 0).sum(0) / seen[last].sum(0).clip(1)


@dataclass(frozen=True, eq=False)
class Sales:
    """Sales in order of time. Arrays are (periods, products), with NaN where not on sale.

    Stores are added up: all of them, or those that were chosen.
    """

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
    sheet: str | None = None
    """The sheet that was read, if the file is a workbook."""
    remarks: tuple[str, ...] = ()
    """How the table was understood."""
    warnings: tuple[str, ...] = ()
    """What to check in the table."""
    detail: Panel | None = field(default=None, repr=False)
    given_prices: Floats | None = None
    """Today's prices, if they were given apart from the table."""
    terms: dict[str, Floats] | None = None
    """Each product's shelf life in periods, waste cost, pack and least order, if columns give them.
    They are 0 where its cells are empty."""

    @property
    def todays_prices(self) -> Floats:
        """The prices that were given, or else the last ones, or their mean if orders set them."""
        if self.given_prices is not None:
            return self.given_prices
        panel = self.panel()
        return (panel.at_mean_prices() if panel.priced_by_order else panel).latest_prices()

    @property
    def shares(self) -> Floats:
        """Units per customer."""
        return self.units / np.where(self.customers > 0, self.customers, np.nan)[:, None]

    @property
    def stores(self) -> tuple[str, ...]:
        """The stores' names, or nothing if the table has no stores."""
        return self.detail.stores if self.detail and self.detail.stores != ("",) else ()

    def panel(self) -> Panel:
        """Return the sales by store, with their dates, promotions and stock-outs.

        Sales that were built or changed by hand are one store, with none of those.
        """
        own = self.prices, self.units, self.customers
        if self.detail and all(
            map(partial(np.array_equal, equal_nan=True), self.detail.totals(), own)
        ):
            return self.detail
        return Panel.of(own[0][None], own[1][None], own[2][None], np.arange(len(self.units)))

    def during(self, periods: slice | Mask) -> "Sales":
        """Return the sales of some periods, given as a slice or as a flag for each."""
        detail = self.detail and self.detail.during(periods)
        if self.detail and detail and -1 < detail.steps.max(initial=-1) < self.detail.steps[-1]:
            detail = replace(detail, next_step=int(detail.steps[-1]) + 1)
        return replace(
            self,
            periods=tuple(np.array(self.periods, object)[periods]),
            prices=self.prices[periods],
            units=self.units[periods],
            customers=self.customers[periods],
            detail=detail,
        )
