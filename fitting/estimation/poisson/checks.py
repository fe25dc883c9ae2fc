"""Whether sales allow a fit, and what its residuals show: short periods, overlaps and misfit."""

from itertools import combinations

import numpy as np
from scipy import special

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.estimation.poisson.equations import by_period
from subst_env.fitting.estimation.poisson.model import Model
from subst_env.fitting.report.text import listed
from subst_env.fitting.sales.panel import MIN_PERIODS, Panel, Sales

RISING = (
    "Prices may have been raised when demand was high, or the price and units columns may be "
    "the wrong ones. No price is optimal for such demand."
)
_MOST_STORES = 300
_MOST_CELLS = 5000
_MOST_PAIRS = 2000
_FEW_REGIONS = 12
"""Up to this many, those that only partly overlap are looked for too."""
_SURE = 4
_SPIKE = 8


def check_identified(panel: Panel, products: tuple[str, ...], steady: str = "none") -> list[str]:
    """Refuse sales that cannot show how the demand for the problem's products answers to price.

    "none", "some" or "all" of those products may have a `steady` price. Return those that do.
    """
    seen = panel.seen
    low = np.where(seen, panel.prices, np.inf).min(1, initial=np.inf)
    high = np.where(seen, panel.prices, 0).max(1, initial=0)
    periods = (panel.units > 0).any(0).sum(0)
    leave_out = " or leave the product out with --exclude" * (len(products) > 1)
    never_sold = periods == 0 if len(periods) == 1 or not panel.selling.any() else False
    planned = np.flatnonzero(panel.selling.any(0) | never_sold)
    for j in planned[periods[planned] < MIN_PERIODS]:
        raise InputError(
            f"{products[j]!r} has sales in {periods[j]} periods, and a fit needs {MIN_PERIODS}. "
            f"Add periods{leave_out}."
        )
    constant = (high - low <= 1e-9 * high).all(0)
    allowed = steady == "all" or (steady == "some" and not constant.all())
    for j in () if allowed else planned[constant[planned]]:
        always = "within a store" if len(low) > 1 else f"(it is always {high[0, j]:g})"
        raise InputError(
            f"The price of {products[j]!r} never varies {always}, so the sales cannot show how its "
            f"demand answers to price. Add periods with other prices{leave_out}. To plan only the "
            "orders, use --model fixed."
        )
    return [products[j] for j in planned[constant[planned]]]


def unlike_products(sales: Sales, own: Floats, error: Floats, pooled: Floats) -> tuple[str, ...]:
    """Refuse a product whose own demand clearly rises with price; note those unlike the rest."""
    # The bar rises with the number of products, and with how few periods each has.
    chance = 0.001 / len(own)
    bar = -special.stdtrit(np.maximum((~np.isnan(sales.prices)).sum(0) / 4, 2), chance) * error
    for j in np.flatnonzero(own < -bar)[:1]:
        raise InputError(
            f"Demand for {sales.products[j]!r} rises with its price (price sensitivity "
            f"{own[j]:.3g}, standard error {error[j]:.2g}). {RISING} Leave it out with --exclude."
        )
    unlike = np.flatnonzero(np.abs(own - pooled) > np.maximum(bar, pooled / 4))
    if not unlike.size:
        return ()
    each = ", ".join(f"{sales.products[j]!r} has {own[j]:.3g}" for j in unlike[:5])
    return (f"The products share a price sensitivity, but fitted alone {each}.",)


def cut_short(model: Model) -> dict[int, float]:
    """Return each end period that sold far less than the others explain, and what part it sold."""
    cells = model.point.cells
    counted = (cells.seen + cells.hidden) * ~cells.censored
    sold, mean = (by_period(each * counted).sum(0) for each in (cells.units, model.point.mean))
    ratio = (sold + 0.5) / (mean + 0.5)
    if len(ratio) < 12:
        return {}
    inner = np.log(ratio[1:-1])
    low = np.median(inner) - 3.2 * 1.4826 * np.median(np.abs(inner - np.median(inner)))
    short = (ratio < min(0.8, np.exp(low))) & (mean - sold > 3 * np.sqrt(mean))
    short &= (short[1:-1]).mean() < 0.05  # Or such periods are usual.
    # A slump of several periods is real.
    ends = ((0, 1), (len(ratio) - 1, -2))
    return {end: ratio[end] for end, beside in ends if short[end] and not short[beside]}


def overlaps(model: Model) -> list[str]:
    """Warn of each store that seems to count another's sales as its own.

    One that includes another never sells less, and has the other's own noise in proportion to their
    sizes. What all stores share is measured on third stores, or with only two on other products.
    """
    cells, names = model.point.cells, model.point.cells.panel.stores
    if cells.panel.shown.sum() < 2:
        return []
    stores = np.argsort(-cells.units.sum((1, 2)))[:_MOST_STORES]
    some = slice(-max(_MOST_CELLS // cells.units.shape[2], 1), None)
    units, mean = cells.units[stores, some], model.point.mean[stores, some]
    seen = (cells.seen[stores, some] > 0) & ~cells.truncated[stores, some]
    noise = np.where(seen, units / mean.clip(1e-300) - 1, np.nan)
    nested = {
        (a, b)
        for a in range(len(stores))
        for b in a + 1 + np.flatnonzero(~((units[a + 1 :] > units[a]) & seen[a]).any((1, 2)))
    }
    few = 2 < len(stores) <= _FEW_REGIONS
    pairs = list(combinations(range(len(stores)), 2)) if few else sorted(nested)[:_MOST_PAIRS]
    flat = np.nan_to_num(noise).reshape(len(stores), -1)
    likeness = flat @ flat.T / seen.sum((1, 2)).clip(1)
    found: dict[tuple[str, str], list[str]] = {}
    for a, b in pairs:
        others = [c for c in np.argsort(likeness[b]) if c not in (a, b)]
        others = others[: max(len(others) - 2, (len(others) + 1) // 2)][-_FEW_REGIONS:]
        shared = np.roll(noise[a], 1, 1) * (noise.shape[2] > 1)
        if others:
            count = seen[others].sum(0)
            shared = np.nansum(noise[others], 0) / np.where(count > 0, count, np.nan)
        part, score = _passed_on(noise[a], noise[b], shared)
        both = seen[a] & seen[b]
        size = units[b][both].sum() / max(units[a][both].sum(), 1e-300)
        # Twins that share all their noise are one shop's sales split by rule, and no overlap.
        telling = others or size > 1 / 3
        if (a, b) in nested and telling and 0.4 * size < part < max((1 + size) / 2, 1.3 * size):
            how, bar = "seems to include", -special.ndtri(1e-3 / len(nested))
        else:
            how, bar = "may share sales with", _SURE if few and 0.15 < part < 0.8 else np.inf
        if score > bar and cells.panel.shown[stores[a]] and cells.panel.shown[stores[b]]:
            found.setdefault((names[stores[a]], how), []).append(names[stores[b]])
    each = [f"{whole!r} {how} {listed(parts)}" for (whole, how), parts in found.items()]
    return [
        f"Stores or regions seem to overlap, which would count sales twice: {'; '.join(each[:10])}"
        ". Choose ones that do not overlap with --store."
    ] * bool(each)


def _passed_on(large: Floats, small: Floats, shared: Floats) -> tuple[float, float]:
    """Return the part of one store's own noise that another has, and that over its error."""
    known = ~np.isnan(large + small + shared)
    if known.sum() < 30:
        return 0, 0
    large, small, shared = large[known], small[known], shared[known]
    passed, own = (large - shared) * small, ((small - shared) * small).mean()
    if own < 1e-12:
        return 0, 0
    return passed.mean() / own, passed.mean() * np.sqrt(len(passed)) / max(passed.std(), 1e-300)


def misfits(model: Model, sales: Sales) -> list[str]:
    """Note spikes, and zeros that look like stock-outs."""
    cells, mean, notes = model.point.cells, model.point.mean, []
    plain = (cells.seen > 0) & ~cells.censored
    spikes = plain & ~cells.truncated & (cells.units > _SPIKE * mean + 20)
    if 0 < spikes.sum() < 0.05 * (cells.units > 0).sum():  # More are the way it sells.
        s, t, j = np.unravel_index(np.argmax(spikes * (cells.units - mean)), mean.shape)
        where = f" at {sales.stores[s]!r}" if sales.stores else ""
        notes.append(
            f"Sales over {_SPIKE} times their fitted demand weigh on the fit ({spikes.sum():,}). "
            f"The largest is {cells.units[s, t, j]:,.10g} of {sales.products[j]!r}{where} in "
            f"period {sales.periods[t]!r}. Correct any slip, and mark any promotion in a column."
        )
    brisk = plain & (mean > 15)
    empty = int((brisk & (cells.units == 0)).sum())
    if 0.1 * brisk.sum() > empty > (brisk & (cells.units > 0) & (cells.units < 0.2 * mean)).sum():
        notes.append(
            f"Nothing sold in {empty:,} rows where many were expected. They count as no demand. If "
            "the shelf was empty, add an in_stock column."
        )
    return notes
