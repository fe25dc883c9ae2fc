"""From rows to the panel: add them up, and say what the problem is for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Index, Mask
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import name_key
from subst_env.fitting.report.text import notes_on
from subst_env.fitting.sales.panel import MIN_PERIODS, Control, Panel
from subst_env.fitting.sales.rows import Names, Rows, chosen_names, combined
from subst_env.fitting.sales.times import cut_short, labels_of, place_rows

MAX_CELLS = 10_000_000


class Places:
    """Where each row belongs in the panel. If there is room, periods without a row are in it."""

    def __init__(self, rows: Rows, every: str | None) -> None:
        self.clock, step, dates = place_rows(rows, every)
        stores, products = len(rows.stores), len(rows.products)
        steps, period = np.unique(step, return_inverse=True)
        if steps[-1] < min(50 * len(steps), MAX_CELLS // (stores * products)):
            steps, period = np.arange(steps[-1] + 1), step
        if stores * len(steps) * products > MAX_CELLS:
            raise InputError(
                f"{len(steps):,} periods of {products} products in {stores:,} store"
                f"{'s' * (stores > 1)} are past the limit of {MAX_CELLS:,} in all. Use longer "
                "periods with --every, or fewer products with --products."
            )
        self.steps, self.shape = steps, (stores, len(steps), products)
        self.cell = np.ravel_multi_index((rows.store, period, rows.product), self.shape)
        self.gathered = dates is not None
        """Whether the periods are ours and not the table's own."""
        self.whole = np.ones(len(steps), bool)
        """The periods that are not cut short."""
        if dates is None:
            self.labels = labels_of(rows, self.clock, step, steps)
            return
        self._day, self.labels = pd.factorize(dates)[0], list(map(str, self.clock.dates(steps)))
        if len(steps) > 2:
            self.whole = ~np.isin(steps, cut_short(self.clock, dates, int(steps[-1])))

    def by_day(self, codes: Index) -> Index:
        """Split some codes of the rows by day, if a period gathers several."""
        return combined(codes, self._day) if self.gathered else codes

    def total(self, values: Floats | Mask) -> Floats:
        """Add up the rows' values."""
        sums = np.bincount(self.cell, values, np.prod(self.shape))
        return np.asarray(sums, float).reshape(self.shape)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Average the rows' values, with NaN where no row has weight."""
        weight, total = self.total(weights), self.total(np.where(weights > 0, values, 0) * weights)
        return total / np.where(weight > 0, weight, np.nan)


def add_up(
    rows: Rows, places: Places, odd: Mask, out: Mask, controls: list[Control]
) -> tuple[Panel, Mask]:
    """Return the panel as the rows give it, and where a row was there but could not be used.

    Within a day, prices are averaged by units. Days count equally, because weighing them by their
    sales would make a week's price low whenever its cheap days happened to sell well.
    """
    units, price = rows.units, rows.price
    priced, returned = (price > 0) & (units >= 0), units < 0
    weights = np.where(priced, units + 1e-300, 0)
    day = places.by_day(places.cell)
    weights = weights / np.maximum(np.bincount(day, weights)[day], 1e-300)
    prices, entries = places.mean(price, weights), places.total(priced)
    # A period that has only returns still shows the price at which nothing was sold.
    only_returns = returned & (price > 0) & (entries.ravel()[places.cell] == 0)
    if not places.gathered:
        prices.ravel()[places.cell[only_returns]] = price[only_returns]
    # A sale whose price is a slip still counts, if another line gives the period's price.
    counted = priced | returned | (odd & (units >= 0))
    net = places.total(np.where(counted, units, 0)).clip(min=0)
    rows.counts["incomplete"] = int((~counted).sum())
    rows.counts["returns"] = int(returned.sum())
    rows.counts["merged"] = int(priced.sum() - (entries > 0).sum())
    sold = np.where(np.isnan(prices), np.nan, net)
    panel = replace(
        Panel.of(prices, sold, np.ones(places.shape[:2]), places.steps),
        censored=places.total(out) > 0,
        clock=places.clock,
        stores=tuple(rows.stores),
        controls=tuple(
            replace(c, values=np.nan_to_num(places.mean(c.values, weights))) for c in controls
        ),
    )
    return panel, np.isnan(prices) & (places.total(~priced & ~returned & (units != 0)) > 0)


def choose_plan(rows: Rows, panel: Panel, stores: Names, named: bool) -> Panel:
    """Settle which stores and products the problem is for. `named` products are all kept."""
    ever = (panel.units > 0).sum(1) > 0
    selling, shown = panel.selling.copy(), panel.shown
    if stores is not None:
        if rows.stores == [""]:
            raise InputError("--store needs a store column. Name it with --store-column.")
        spelling = {name_key(name): name for name in rows.stores}
        wanted = stores if isinstance(stores, str | Sequence) else [stores]
        shown = np.isin(list(map(name_key, rows.stores)), chosen_names("--store", wanted, spelling))
        selling[~selling.any(1)] = ever[~selling.any(1)]
        selling &= shown[:, None]
    if not selling.any():
        selling = ever & shown[:, None]
    planned = selling.sum(1) > 0
    if len(planned) > 1 and stores is not None:
        chosen = "The problem is for {}; all stores inform the price effect."
        rows.remarks += notes_on(rows.stores, {chosen: planned})
    elif len(planned) > 1:
        text = f"The problem is for the {planned.sum():,} stores open at the end, together."
        closed = notes_on(rows.stores, {"Closed by then: {}.": ~planned})
        rows.remarks.append(" ".join([text, *closed]))
    never = ~ever.any(0)
    if named:
        selling |= ever & planned[:, None] & ~selling.any(0)
    selling[:, never] = named & planned[:, None]
    gone = ~selling.any(0) & ~never
    rare = selling.any(0) & ((panel.units > 0).any(0).sum(0) < MIN_PERIODS)
    rare &= not named and len(panel.steps) >= 2 * MIN_PERIODS and selling[:, ~rare].any()
    left_out = {
        "Never sold, so left out: {}.": never & (not named and ever.any()),
        "No longer on sale, so left out of the problem: {}. Name all the products with --products "
        "to plan for them too.": gone,
        f"Sold in fewer than {MIN_PERIODS} periods, so left out of the problem: {{}}.": rare,
    }
    rows.warnings += notes_on(rows.products, left_out)
    return replace(panel, selling=selling & ~rare, shown=shown)
