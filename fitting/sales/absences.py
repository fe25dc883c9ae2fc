"""Telling a period in which nothing sold from one in which nothing was on sale.

What often sells one or two, or often goes without an order, sometimes sells none, so its short gaps
are zero sales. A gap that chance cannot explain is a launch still to come, a break or the end. The
same test serves stores.
"""

from dataclasses import dataclass, replace

import numpy as np

from subst_env.arrays import Floats, Index, Mask
from subst_env.fitting.sales.panel import Panel
from subst_env.fitting.sales.rows import Rows

ABSENT = ("auto", "zero", "off-sale")
_FEW_UNITS = 3
_SLOW_SHARE = 0.01
"""A slow seller sells that few units in more than this part of its periods."""
_OFTEN = 0.05
"""Fewer gaps than this for each sale, as holidays leave, move the level too little to matter."""
_LEAST_SALES = 8
"""Fewer sales do not show how often a series sells."""
_CHANCE = 1e-3
"""A gap less likely than this is a break. A large file has many gaps to test."""
_LONG_BREAK = 3
"""The periods without a sale that are a break, for what otherwise always sells."""
_STICKY = 0.95
"""A guess at missing prices is used if it gets this part of the known ones right."""
_LEAST_CLOSED = 2
_LEAST_DISCONTINUED = 4
"""The periods for which a store, or a product, must have been absent to have ended."""


@dataclass(frozen=True, eq=False)
class Gaps:
    """The runs of periods without a sale. Arrays have periods on axis 1."""

    before: Index
    """The latest period with a sale, up to this one, or -1."""
    after: Index
    """The next such period, from this one on, or the number of periods."""

    @classmethod
    def of(cls, sold: Mask) -> "Gaps":
        periods = sold.shape[1]
        time = np.arange(periods, dtype=np.int32)[:, None]
        before = np.maximum.accumulate(np.where(sold, time, -1), axis=1)
        after = np.minimum.accumulate(np.where(sold, time, periods)[:, ::-1], axis=1)[:, ::-1]
        return cls(before, after)

    @property
    def at_edge(self) -> Mask:
        return (self.before < 0) | (self.after == self.after.shape[1])

    def length(self, counted: Mask) -> Index:
        """Return how many counted periods the run has that each period is in."""
        passed = np.cumsum(counted, axis=1, dtype=np.int32)
        passed = np.concatenate([np.zeros_like(passed[:, :1]), passed], axis=1)
        end, start = (np.take_along_axis(passed, t, 1) for t in (self.after, self.before + 1))
        return end - start


def settle_absences(
    rows: Rows, panel: Panel, unusable: Mask, absent: str, zero_rows: bool, orders: bool
) -> Panel:
    """Decide for each store, period and product whether it was on sale, and at what price.

    Customers are left as 1 where the store was open.

    Args:
        rows: Where to count what was decided.
        panel: The sales as the rows give them.
        unusable: Where a row was there but could not be used.
        absent: One of `ABSENT`.
        zero_rows: Whether the table has rows for periods without a sale, so that a missing row
            means not on sale.
        orders: Whether its rows are orders or days, so that no row may well mean no order.
    """
    units, row = panel.units, ~np.isnan(panel.units)
    # An unusable row, or an empty shelf, still shows that the product was listed.
    active = np.where(unusable | (panel.censored & ~(units > 0)), np.inf, np.nan_to_num(units))
    whole = not (np.nan_to_num(units) % 1).any()
    totals = active.sum(2, keepdims=True)
    shut, weekday = np.zeros(7, bool), panel.clock.weekdays(panel.steps)
    if (panel.clock.unit, panel.clock.count) == ("day", 1):
        shut = shut_weekdays(totals.any((0, 2)), weekday)
    possible = np.broadcast_to(~shut[weekday, None], totals.shape)

    def judged(sales: Floats, possible: Mask) -> tuple[Mask, Mask, Mask]:
        """Return what was on offer, what may sell none, and whose missing rows say that it did."""
        if absent == "zero":
            every = np.ones_like(possible[:, :1])
            inner = possible & ~Gaps.of(sales > 0).at_edge
            return inner | by_chance(sales, possible, every), every, every
        slow, gappy = is_slow(sales, units.shape[1] >= 30), is_intermittent(sales, possible)
        fill = (slow & whole | gappy & orders) & (absent == "auto" and not zero_rows)
        return by_chance(sales, possible, slow | gappy), slow | gappy, fill

    is_open, quiet, fill = judged(totals, possible)
    is_open = is_open & ((totals > 0) | fill | quiet & row.any(2, keepdims=True))
    if units.shape[2] == 1 or units.shape[1] < 8:  # The store's zeros are then the product's own.
        is_open |= possible & row.any(2, keepdims=True)
    on_sale, _, fill_product = judged(active, np.broadcast_to(is_open, units.shape))
    on_sale = on_sale & ((units > 0).any(1, keepdims=True) | (units.shape[1] < 8))
    unsold = on_sale & ~row & ~unusable & ~panel.censored & (fill_product | fill & (totals == 0))
    on_sale &= row | unsold | unusable | panel.censored
    skipped, days = possible & ~on_sale, np.broadcast_to(possible, units.shape)
    if absent != "off-sale" and skipped.any():
        skipped &= ~Gaps.of(active > 0).at_edge & (orders or is_intermittent(active, days))
    rows.counts["off_sale"] = int((row & ~on_sale).sum())
    rows.counts["unsold"] = int(unsold.sum())
    rows.counts["missing"] = int((is_open & ~row & ~unsold).sum())
    prices, controls = np.where(on_sale, panel.prices, np.nan), panel.controls
    hidden, truncated = unsold, np.zeros_like(unsold)
    if unsold.any():
        unknown = np.isnan(guess := known_prices(prices))
        hidden, filled = unsold & unknown, unsold & ~unknown
        prices = np.where(filled, guess, prices)
        truncated = on_sale & row & unknown & unsold.any(1, keepdims=True)
        controls = tuple(
            replace(c, values=np.where(filled, carried(c.values, row), c.values)) for c in controls
        )
    if (unknown := on_sale & np.isnan(prices)).any():
        count = (~np.isnan(prices)).sum(1, keepdims=True).clip(1)
        usual = np.nansum(prices, 1, keepdims=True) / count
        prices = np.where(unknown, usual, prices)
    closed = has_ended(is_open, possible, _LEAST_CLOSED)
    ended = has_ended(on_sale, np.broadcast_to(is_open, units.shape), _LEAST_DISCONTINUED)
    return replace(
        panel,
        prices=prices,
        units=np.where(unsold, 0, np.where(on_sale, units, np.nan)),
        customers=on_sale.any(2).astype(float),
        hidden=hidden,
        truncated=truncated,
        censored=panel.censored & on_sale & row,
        selling=~ended & ~closed,
        controls=controls,
        shut_days=tuple(np.flatnonzero(shut).tolist()),
        skipped=skipped.sum(1) * (absent != "off-sale"),
    )


def is_slow(units: Floats, rare: bool = False) -> Mask:
    """Tell, for each store and product, whether it sells so few that none is no surprise.

    With `rare`, a series of very few sales is judged too.
    """
    sales = (units > 0).sum(1, keepdims=True)
    few = ((units > 0) & (units <= _FEW_UNITS)).sum(1, keepdims=True)
    enough = (sales >= _LEAST_SALES) | rare
    return enough & (few > _SLOW_SHARE * sales) & ((few > 1) | (sales < 3))


def is_intermittent(units: Floats, possible: Mask) -> Mask:
    """Tell, for each store and product, whether gaps between its sales are frequent.

    It counts the gaps and not their length, so one long break is not enough. A series of few sales
    is judged by all series together.
    """
    sold = units > 0
    sales = sold.sum(1, keepdims=True)
    if not (idle := possible & ~sold).any():
        return np.zeros(sales.shape, bool)
    gaps = Gaps.of(sold)
    count = ((idle & ~gaps.at_edge) / gaps.length(possible).clip(1)).sum(1, keepdims=True).round()
    overall = count.sum() + (sales == 1).sum() > max(_OFTEN * sales.sum(), _LEAST_SALES)
    return np.where(sales < _LEAST_SALES, overall, count > np.maximum(_OFTEN * sales, 2))


def by_chance(units: Floats, possible: Mask, slow: Mask) -> Mask:
    """Mark the periods that had a sale, or are in a run without one that chance can explain."""
    sold = units > 0
    if not (possible & ~sold).any():
        return possible
    gaps = Gaps.of(sold)
    length, edge = gaps.length(possible), gaps.at_edge
    sales = sold.sum(1, keepdims=True)
    life = (possible & ~edge).sum(1, keepdims=True)
    # A few scattered sales show neither a launch nor an end.
    scattered = (sales < _LEAST_SALES) & ((life > sales) | (sales < 3))
    life = np.where(scattered, possible.sum(1, keepdims=True), life)
    none = (life - sales + 1) / (life + 2)
    # Zeros come in runs when prices are high or the season is low, so two count as one.
    surprise = -np.log(none) * length / 2 - np.where(edge, 0, np.log(life + 1))
    # To see a launch that was none costs a few periods; to see such an end costs the product.
    surprise += 3 * (gaps.before < 0)
    likely = np.where(slow, surprise < -np.log(_CHANCE), ~edge & (length < _LONG_BREAK))
    short = (sales < _LEAST_SALES) & ~slow
    return possible & (sales > 0) & (sold | likely | short)


def has_ended(active: Mask, possible: Mask, least: int) -> Mask:
    """Tell whether each series has been absent at the end for longer than its gaps explain."""
    if active[:, -1].all():
        return ~active[:, -1]
    gaps = Gaps.of(active)
    length = np.where(active, 0, gaps.length(possible))
    inner = np.where(gaps.at_edge, 0, length).max(1)
    usual = np.maximum(inner, np.quantile(inner, 0.9)).clip(max=8)
    return ~active.any(1) | ((length[:, -1] >= least) & (length[:, -1] > usual))


def shut_weekdays(sold: Mask, weekday: Index) -> Mask:
    """Mark the weekdays on which nothing ever sold, where something surely would have."""
    days = np.eye(7)[weekday]
    return (sold @ days == 0) & (days.sum(0) * -np.log1p(-min(sold.mean(), 0.99)) > 7)


def known_prices(prices: Floats) -> Floats:
    """Return what other rows say of each price, or NaN where that cannot be trusted.

    Prices may hold from one sale to the next, or be the same in all stores. A row never counts for
    itself, so whether its price is known does not depend on whether anything sold.
    """
    seen = ~np.isnan(prices)
    earlier, later = np.full((2, *prices.shape), np.nan)
    earlier[:, 1:] = carried(prices, seen)[:, :-1]
    later[:, :-1] = carried(prices[:, ::-1], seen[:, ::-1])[:, -2::-1]
    guesses = [np.where(earlier == later, earlier, np.nan)]
    if len(prices) > 1:
        others, own = seen.sum(0) - seen, np.nan_to_num(prices)
        guesses.append((own.sum(0) - own) / np.where(others > 0, others, np.nan))
    known = np.full(prices.shape, np.nan)
    for guess in guesses:
        tested = seen & ~np.isnan(guess)
        right = np.isclose(guess[tested], prices[tested], 1e-3)
        if right.size >= 30 and right.mean() >= _STICKY:
            known = np.where(np.isnan(known), guess, known)
    return known


def carried(values: Floats, seen: Mask) -> Floats:
    """Fill each period that was not seen with the value of the last one that was."""
    return np.take_along_axis(values, Gaps.of(seen).before.clip(0), 1)
