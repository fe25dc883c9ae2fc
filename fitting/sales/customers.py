"""Each store's customers: counted in the table, or its part of a given market."""

from dataclasses import replace

import numpy as np
import pandas as pd

from subst_env.arrays import Floats, Mask
from subst_env.errors import InputError
from subst_env.fitting.sales.assembly import Places
from subst_env.fitting.sales.panel import Panel, Sales
from subst_env.fitting.sales.rows import Rows


def store_sizes(totals: Floats, is_open: Mask) -> Floats:
    """Return each store's size, such that totals (stores, periods) are about size times period."""
    totals, size = np.where(is_open, totals, 0), np.ones(len(totals))
    weights = is_open.astype(float)
    for _ in range(300 if len(totals) > 1 else 0):
        level = totals.sum(0) / np.maximum(size @ weights, 1e-300)
        last, size = size, totals.sum(1) / np.maximum(weights @ level, 1e-300)
        if np.allclose(last, size, 1e-10, 0):
            break
    return size


def with_customers(rows: Rows, panel: Panel, counted: Floats | None, market: float) -> Panel:
    """Give each store its customers: its own count, or a part of the market to match its sales."""
    is_open, totals = panel.customers > 0, np.nansum(panel.units, axis=2)
    size = store_sizes(totals, is_open)[:, None]
    several = len(size) > 1
    if counted is None:
        customers = market * size / max(size[panel.selling.any(1)].sum(), 1e-300)
        if several:
            rows.remarks.append(
                "--market-size is for the problem's stores together, and is split by their sales."
            )
        return replace(panel, customers=customers * is_open)
    frame = pd.DataFrame(counted)
    same = several and (frame.max() <= frame.min() * (1 + 1e-9))[frame.count() > 1].all()
    if same and (frame.count() > 1).any() and not (totals.sum(0) >= frame.max()).any():
        rows.remarks.append("Every store shows the same customers, so they are the whole market's.")
        part = size * is_open / np.maximum((size * is_open).sum(0), 1e-300)
        counted = frame.max().to_numpy() * part
    # A period without rows has no count either.
    no_rows = is_open & ~(panel.units > 0).any(2) & np.isnan(counted)
    counted = np.where(no_rows, pd.DataFrame(counted).mean(axis=1).to_numpy()[:, None], counted)
    usable = is_open & (counted > 0)
    rows.counts["no_customers"] = int((is_open & ~usable).sum())
    rows.counts["missing"] -= int(np.isnan(panel.units[is_open & ~usable]).sum())
    keep = usable[..., None]
    return replace(
        panel,
        customers=np.where(usable, counted, 0),
        prices=np.where(keep, panel.prices, np.nan),
        units=np.where(keep, panel.units, np.nan),
        hidden=panel.hidden & keep,
        truncated=panel.truncated & keep,
        censored=panel.censored & keep,
    )


def count_customers(rows: Rows, places: Places) -> Floats:
    """Return the customers (stores, periods) that the rows give, refusing two counts for one."""
    stores, periods, products = places.shape
    market = places.cell // products
    day = places.by_day(market)
    span = pd.Series(rows.customers).groupby(day).agg(["min", "max"])
    owner = pd.Series(market).groupby(day).first()
    for key, low, high in span[span["max"] > span["min"] * (1 + 1e-9)].itertuples():
        raise InputError(
            f"Period {places.labels[owner[key] % periods]!r} has both {low:,.10g} and {high:,.10g} "
            "customers. Give the whole market's number, or the store's, on each of a period's "
            "rows, or use --market-size."
        )
    by_market = span["max"].groupby(owner.to_numpy())
    counts = by_market.max()
    if places.gathered:  # Each day has its own count, unless all give the period's.
        per_period = (counts == by_market.min()).all() and counts.nunique() > stores
        counts = counts if per_period else by_market.sum(min_count=1)
    return counts.reindex(range(stores * periods)).to_numpy().reshape(stores, periods)


def check_market(sales: Sales, by_chance: bool = False) -> None:
    """Refuse sales that reach the market size. `by_chance` lets a rare count do so narrowly."""
    sold, customers = np.nansum(sales.units, axis=1), sales.customers
    over = (sold >= customers) & (sold > 0)
    if by_chance and over.mean() <= 0.02:
        over &= sold > customers + 3 * np.sqrt(customers)
    for t in np.flatnonzero(over)[:1]:
        stores = ", for all the problem's stores together" * (len(sales.stores) > 1)
        usual, slip = np.median(sold), ""
        if sold[t] > 5 * usual > 0:
            slip = f" Other periods sell about {usual:,.10g}, so first look for a slip."
        raise InputError(
            f"Sales reach or exceed the market size: period {sales.periods[t]!r} sold "
            f"{sold[t]:,.10g} units to {customers[t]:,.10g} customers. The model gives each "
            "customer at most one unit, and some buy none. Use a --market-size well above "
            f"{sold.max():,.10g}, the most sold in any period{stores}.{slip}"
        )
