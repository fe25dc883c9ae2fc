"""From rows to the panel: add them up, and say what the problem is for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from subst_env.arrays import Floats, Index, Mask
from subst_env.errors import InputError
from subst_env.fitting.reading.cells import listed
from subst_env.fitting.sales.money import Amounts
from subst_env.fitting.sales.panel import MIN_PERIODS, Control, Log, Panel
from subst_env.fitting.sales.rows import combined
from subst_env.fitting.sales.times import Timing

MAX_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class Places:
    """Where each row belongs in the panel."""

    shape: tuple[int, int, int]
    cell: Index
    steps: Index

    @classmethod
    def of(cls, store: Index, step: Index, product: Index) -> "Places":
        """Give the periods that have no row a place too, if there is room."""
        stores, products = int(store.max()) + 1, int(product.max()) + 1
        steps, period = np.unique(step, return_inverse=True)
        if steps[-1] < min(50 * len(steps), MAX_CELLS // (stores * products)):
            steps, period = np.arange(steps[-1] + 1), step
        if stores * len(steps) * products > MAX_CELLS:
            raise InputError(
                f"{len(steps):,} periods of {products} products in {stores:,} store"
                f"{'s' * (stores > 1)} are past the limit of {MAX_CELLS:,} in all. Use longer "
                "periods with --every, or fewer products with --products."
            )
        cell = (store * len(steps) + period) * products + product
        return cls((stores, len(steps), products), cell, steps)

    def total(self, values: Floats | Mask) -> Floats:
        """Add up the rows' values."""
        sums = np.bincount(self.cell, values, np.prod(self.shape))
        return np.asarray(sums, float).reshape(self.shape)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Average the rows' values, with NaN where no row has weight."""
        weight = self.total(weights)
        return self.total(np.where(weights > 0, values, 0) * weights) / np.where(
            weight > 0, weight, np.nan
        )


def add_up(
    places: Places,
    timing: Timing,
    amounts: Amounts,
    odd: Mask,
    out: Mask,
    controls: list[Control],
    log: Log,
) -> tuple[Panel, Mask]:
    """Return the panel as the rows give it, and where a row was there but could not be used.

    Within a day, prices are averaged by units. Days count equally, because weighing them by their
    sales would make a week's price low whenever its cheap days happened to sell well.
    """
    units, price = amounts.units, amounts.price
    priced, returned = (price > 0) & (units >= 0), units < 0
    weights = np.where(priced, units + 1e-300, 0)
    day = places.cell if timing.day is None else combined(places.cell, timing.day)
    weights = weights / np.maximum(np.bincount(day, weights)[day], 1e-300)
    prices, entries = places.mean(price, weights), places.total(priced)
    # A period that has only returns still shows the price at which nothing was sold.
    only_returns = returned & (price > 0) & (entries.ravel()[places.cell] == 0)
    if not timing.gathered:
        prices.ravel()[places.cell[only_returns]] = price[only_returns]
    # A sale whose price is a slip still counts, if another line gives the period's price.
    counted = priced | returned | (odd & (units >= 0))
    net = places.total(np.where(counted, units, 0)).clip(min=0)
    log.counts["incomplete"] = int((~counted).sum())
    log.counts["returns"] = int(returned.sum())
    log.counts["merged"] = int(priced.sum() - (entries > 0).sum())
    never, (stores, _, products) = np.zeros(places.shape, bool), places.shape
    panel = Panel(
        prices,
        np.where(np.isnan(prices), np.nan, net),
        np.ones(places.shape[:2]),
        places.steps,
        int(places.steps[-1]) + 1,
        never,
        never,
        places.total(out) > 0,
        np.ones((stores, products), bool),
        np.ones(stores, bool),
        timing.clock,
        controls=tuple(
            replace(c, values=np.nan_to_num(places.mean(c.values, weights))) for c in controls
        ),
    )
    return panel, np.isnan(prices) & (places.total(~priced & ~returned & (units != 0)) > 0)


def choose_plan(
    panel: Panel, stores: Sequence[int] | None, products: list[str], named: bool, log: Log
) -> Panel:
    """Settle which stores and products the problem is for. `named` products are all kept."""
    ever = (panel.units > 0).sum(1) > 0
    selling, shown = panel.selling.copy(), panel.shown
    if stores is not None:
        shown = np.isin(np.arange(len(selling)), stores)
        selling[~selling.any(1)] = ever[~selling.any(1)]
        selling &= shown[:, None]
    if not selling.any():
        selling = ever & shown[:, None]
    planned = selling.sum(1) > 0
    if len(planned) > 1 or panel.stores != ("",):
        names = np.array(panel.stores, object)
        if stores is not None:
            chosen = listed(names[planned].tolist())
            text = f"The problem is for {chosen}; all stores inform the price effect."
        else:
            text = f"The problem is for the {planned.sum():,} stores open at the end, together."
            text += f" Closed by then: {listed(names[~planned].tolist())}." * (not planned.all())
        if len(planned) > 1:
            log.remarks.append(text)
    gone = ~selling.any(0) & ever.any(0)
    if named:
        selling[:, gone] = (ever & planned[:, None])[:, gone]
        gone &= ~selling.any(0)
    if not named and (never := ~ever.any(0)).any() and ever.any():
        log.warnings.append(
            f"Never sold, so left out: {listed([products[j] for j in np.flatnonzero(never)])}."
        )
    selling[:, ~ever.any(0)] = named & planned[:, None]
    if gone.any():
        log.warnings.append(
            f"No longer on sale, so left out of the problem: "
            f"{listed([products[j] for j in np.flatnonzero(gone)])}. Name all the products with "
            "--products to plan for them too."
        )
    rare = selling.any(0) & ((panel.units > 0).any(0).sum(0) < MIN_PERIODS)
    if not named and rare.any() and len(panel.steps) >= 2 * MIN_PERIODS and selling[:, ~rare].any():
        selling[:, rare] = False
        log.warnings.append(
            f"Sold in fewer than {MIN_PERIODS} periods, so left out of the problem: "
            f"{listed([products[j] for j in np.flatnonzero(rare)])}."
        )
    return replace(panel, selling=selling, shown=shown)
