"""From the fit of all stores and periods to the coming demand of the problem's stores."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.estimation.findings import HELD_OUT, Demand, Effect, HeldOut
from subst_env.fitting.estimation.noise import Noise, NoiseOptions, fit_noise
from subst_env.fitting.estimation.poisson.calendar import fit_series
from subst_env.fitting.estimation.poisson.checks import cut_short, misfits, overlaps, unlike
from subst_env.fitting.estimation.poisson.equations import by_product
from subst_env.fitting.estimation.poisson.model import Model, fit_model
from subst_env.fitting.estimation.shares import RISING, check_identified
from subst_env.fitting.estimation.uncertainty import Coefficient
from subst_env.fitting.sales.customers import store_sizes
from subst_env.fitting.sales.panel import Panel, Sales, listed

Parts = Collection[str] | None
_MOST_STEADY = 0.25
"""If more of the products than this never change price, the table may hold only list prices."""


def fit_whole_periods(sales: Sales, wanted: Parts, fixed: bool = False) -> tuple[Sales, Model]:
    """Fit, and fit again without a first or last period that turns out to be cut short."""
    panel = sales.panel()
    if steady := check_identified(panel, sales.products, 1 if fixed else _MOST_STEADY):
        note = f"The price of {listed(steady)} never varies, so it is kept as it is."
        sales = sales if fixed else replace(sales, warnings=(*sales.warnings, note))
    model = fit_model(panel, wanted)
    if not (short := cut_short(model)):
        return sales, model
    warnings = [
        f"The period {sales.periods[t]!r} sold {part:.0%} of what the others lead one to expect, "
        "so it is taken to be cut short, and left out."
        for t, part in short.items()
    ]
    whole = ~np.isin(np.arange(len(sales.periods)), list(short))
    counts = sales.counts | {"cut_short": sales.counts.get("cut_short", 0) + len(short)}
    panel = panel.during(whole)
    sales = replace(
        sales.during(whole), detail=panel, counts=counts, warnings=(*sales.warnings, *warnings)
    )
    return sales, fit_model(panel, wanted)


def fit_demand(
    sales: Sales, wanted: Parts, noise: NoiseOptions, horizon: int, fixed: bool
) -> Demand:
    """Return the demand of ordinary periods after the sales, for the stores of the problem.

    With `fixed` it is the demand at the usual prices alone, which then need never have varied.
    """
    sales, model = fit_whole_periods(sales, wanted, fixed)
    point, cells = model.point, model.point.cells
    panel, sensitivity = cells.panel, model.sensitivity
    warnings = [] if fixed else _doubts_of_price(model)
    notes = [*overlaps(model), *(() if fixed else unlike(model, sales))]
    selling = panel.selling & cells.sold
    kept = np.flatnonzero(selling.any(0))
    future = panel.next_step + np.arange(horizon)
    sizes, customers, traffic, described = _customers(panel, selling.sum(1) > 0, future, wanted)
    open_days = ~np.isin(panel.clock.weekdays(future), panel.shut_days)
    ahead = model.calendar.at(future)
    market = customers * np.exp(ahead @ point.gamma) * open_days

    # Each store keeps its usual difference from the others' prices, and has no promotion.
    own_prices = _usual_prices(model)
    centres = np.array(cells.centres)
    utility = (
        point.level - np.tensordot(model.effects.value, centres, 1) - sensitivity.value * own_prices
    )
    weight = np.exp(utility) * selling
    demand = sizes[:, None] * weight / (1 + weight.sum(1, keepdims=True))
    part = demand / demand.sum(0).clip(1e-300)
    shares, prices = demand.sum(0)[kept] / sizes.sum(), (part * own_prices).sum(0)
    quality = np.log(shares / (1 - shares.sum())) + sensitivity.value * prices[kept]

    periods, _, own = model.influence
    count = len(point.theta)
    level = np.einsum("stj,sj->tj", own, part) - periods @ np.einsum(
        "skj,sj->kj", model.jacobian.pull, part
    )
    on_effects = periods[:, :count] / cells.scales
    on_quality = level - on_effects @ (centres * part).sum(1)
    on_next = (
        on_quality - np.outer(on_effects[:, 0], prices) + (periods[:, count:] @ ahead[0])[:, None]
    )

    fitted = panel.total(_fitted(model))
    if model.redundant:
        notes.append(
            f"Left out, as the other controls already hold it, or it never varies: "
            f"{listed(model.redundant)}."
        )
    if (
        "season" in (calendar := model.calendar.describe(point.gamma))
        and np.ptp(panel.clock.years(panel.steps)) < 1.5
    ):
        notes.append(
            "The season rests on about one year, which cannot tell it from a passing swing."
        )
    usual_market = float(market[open_days].mean() if open_days.any() else customers.mean())
    low, high = _price_range(model, selling, own_prices - prices)
    level_error = model.error_of(on_next)[kept]
    coefficients = {
        "quality": Coefficient(quality, model.error_of(on_quality)[kept]),
        "price_sensitivity": sensitivity,
    }
    if fixed:
        coefficients = {"shares": Coefficient(shares, shares * (1 - shares) * level_error)}
    return Demand(
        sales=sales,
        kept=kept,
        model="fixed" if fixed else "logit",
        coefficients=coefficients,
        fitted=fitted,
        noise=_noise(model, selling, sizes, traffic, usual_market, noise),
        usual_market=usual_market,
        market=market if np.ptp(market) > 1e-9 * market.max() else None,
        low=low[kept],
        high=high[kept],
        prices=prices[kept],
        level_error=level_error,
        held_out=_held_out(sales.products, panel, wanted),
        effects=_effects(model, shares),
        calendar=described | calendar,
        warnings=tuple(warnings),
        notes=(*notes, *misfits(model, sales, fitted)),
    )


def _doubts_of_price(model: Model) -> list[str]:
    """Say if the price effect is not told apart from zero or a control. Refuse if it is none."""
    value, error = model.sensitivity.value, model.sensitivity.standard_error
    found = f"the price sensitivity is {value:.3g} (standard error {error:.2g})"
    remedy = "Distrust the advised prices until there are sales in which price changes on its own."
    doubts = [
        f"The effect of price is not told apart from {name}, because the two always move together. "
        f"The price sensitivity includes both. {remedy}"
        for name in model.inseparable
    ]
    wide = model.wide or model.sensitivity
    hidden = wide.value < 2 * wide.standard_error and wide.standard_error > 2 * error
    blurred = value < 4 * error
    rival = model.rival() if hidden or blurred else None
    if value < -2 * error or (value <= 0 and not rival):
        zero = "The effect of price is not told apart from zero. " * bool(value >= -2 * error)
        raise InputError(f"{zero}Demand rises with price, or does not fall: {found}. {RISING}")
    if value <= 0:
        option = "--calendar none" if rival and rival.startswith("the ") else "--control none"
        raise InputError(
            f"The effect of price is not told apart from that of {rival}, which moves with it: "
            f"{found}. Add sales in which price changes on its own, or credit price with both "
            f"effects by {option}."
        )
    if value < 2 * error:
        other = f", or from that of {rival}, which moves with it" if rival else ""
        doubts.append(f"The effect of price is not told apart from zero{other}: {found}. {remedy}")
    elif hidden:
        doubts.append(
            f"The effect of price is not told apart from that of {rival or 'the calendar'}, "
            f"which moves with it: {found}, but {wide.value:.3g} ({wide.standard_error:.2g}) with "
            f"the whole calendar held fixed. {remedy}"
        )
    elif rival:
        doubts.append(
            f"The effect of price is barely told apart from that of {rival}, which moves with "
            f"it: {found}."
        )
    return doubts


def _customers(
    panel: Panel, planned: np.ndarray, future: np.ndarray, wanted: Parts
) -> tuple[Floats, Floats, Floats, dict[str, str]]:
    """Return the planned stores' sizes, their coming customers, and each period's surprise in them.

    Counted customers have a calendar of their own, which is described last.
    """
    is_open = panel.customers > 0
    sizes = store_sizes(panel.customers, is_open) * planned
    some = (is_open & planned[:, None]).any(0)
    index = (planned @ panel.customers)[some] / (sizes @ is_open)[some]
    traffic = np.ones(len(some))
    if np.ptp(index) < 1e-5 * index.mean():
        return sizes, np.full(len(future), sizes.sum() * index.mean()), traffic, {}
    calendar, size, gamma = fit_series(panel.clock, panel.steps[some], index, wanted)
    surprise = index / size / np.exp(calendar.columns @ gamma)
    traffic[some] = surprise if np.ptp(surprise) > 1e-7 else 1
    described = {f"{part} in customers": text for part, text in calendar.describe(gamma).items()}
    return sizes, sizes.sum() * size * np.exp(calendar.at(future) @ gamma), traffic, described


def _usual_prices(model: Model) -> Floats:
    """Return each store's mean prices, as if all had been open in the same periods."""
    cells = model.point.cells
    prices, seen, usual = -cells.raw[0] * cells.seen, cells.seen, -cells.centres[0]
    stores, periods = seen.sum(0).clip(1), by_product(seen).clip(1)
    totals = prices.sum(0)
    for _ in range(10 if len(usual) > 1 else 0):
        shift = (totals - np.einsum("stj,sj->tj", seen, usual)) / stores
        usual = -cells.centres[0] - np.einsum("stj,tj->sj", seen, shift) / periods
    return usual


def _price_range(model: Model, selling: np.ndarray, above: Floats) -> tuple[Floats, Floats]:
    """Return the range of prices seen, less how far each store's are above the average."""
    panel = model.point.cells.panel
    seen = panel.seen & selling[:, None]
    low, high = (
        np.where(seen, panel.prices, np.inf).min(1),
        np.where(seen, panel.prices, -np.inf).max(1),
    )
    return np.maximum((low - above).min(0), low.min(0)), np.minimum(
        (high - above).max(0), high.max(0)
    )


def _fitted(model: Model) -> Floats:
    """Return mean demand. A hidden price was probably high, as the odds of no sale tell."""
    point, cells = model.point, model.point.cells
    if point.law is None or not cells.truncated.any():
        return point.mean
    missed = np.zeros_like(point.mean)
    mean = point.mean[cells.truncated]
    missed[cells.truncated] = mean * (1 / point.law.any_sale(mean) - 1)
    scale = by_product(missed) / by_product(point.mean * cells.hidden).clip(1e-300)
    return np.where(cells.hidden, point.mean * scale.clip(max=2)[:, None], point.mean)


def _noise(
    model: Model,
    selling: np.ndarray,
    sizes: Floats,
    traffic: Floats,
    market: float,
    wanted: NoiseOptions,
) -> Noise:
    """Fit the noise of the problem's stores together, in the periods when most were open."""
    point, cells = model.point, model.point.cells
    units = cells.units.copy()
    if point.law and (out := cells.censored).any():
        chance = np.random.default_rng(0).permutation(np.arange(out.sum()) + 0.5) / out.sum()
        units[out] = point.law.draw_above(units[out], point.mean[out], chance)
    counted, kept = (cells.seen + cells.hidden) * selling[:, None], selling.any(0)
    units, mean = ((each * counted).sum(0)[:, kept] for each in (units, point.mean))
    used = sizes @ (cells.panel.customers > 0) >= 0.7 * sizes.sum()
    if ((mean[used] > 0).sum(0) < 20).any():
        used = (mean > 0).any(1)
    expected = np.where(mean > 0, mean / traffic[:, None], np.nan)
    return fit_noise(
        np.where(mean > 0, units, np.nan)[used], expected[used], traffic[used], market, wanted
    )


def _effects(model: Model, shares: Floats) -> dict[str, Effect]:
    effects, found = {}, model.effects
    share = shares @ shares / shares.sum()
    for i, control in enumerate(model.point.cells.panel.controls, 1):
        odds = np.exp(np.clip(found.value[i], -50, 50))
        lift = odds / (1 + share * (odds - 1)) - 1
        effects[control.name] = Effect(
            Coefficient(found.value[i], found.standard_error[i]), float(lift), control.promotion
        )
    return effects


def _held_out(products: tuple[str, ...], panel: Panel, wanted: Parts) -> HeldOut | None:
    """Fit again without the latest periods, calendar and all, and forecast each one's totals."""
    cut = round(len(panel.steps) * (1 - HELD_OUT))
    past, future = panel.during(slice(cut)), panel.during(slice(cut, None))
    try:
        ever = (past.units > 0).any(1)
        check_identified(replace(past, selling=past.selling & ever), products, 1)
        model = fit_model(past, wanted, 1e-3)
    except InputError:
        return None
    forecast = model.forecast(future)
    if model.point.law and future.truncated.any():
        cut_off = future.truncated & (forecast > 0)
        forecast[cut_off] /= model.point.law.any_sale(forecast[cut_off])
    scored = future.seen & ~future.censored & ~np.isnan(forecast) & future.shown[:, None, None]
    known = past.seen & ~past.censored
    return HeldOut.of(
        np.where(scored, future.units, np.nan),
        forecast,
        future.customers,
        np.where(known, past.units, np.nan),
        past.customers,
    )
