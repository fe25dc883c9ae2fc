"""From the fit of all stores and periods to the coming demand of the problem's stores."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from subst_env.arrays import Floats, Index
from subst_env.errors import InputError
from subst_env.fitting.estimation.findings import (
    HELD_OUT,
    TOLERANCE,
    Effect,
    Estimates,
    HeldOut,
    Reconciliation,
)
from subst_env.fitting.estimation.noise import Noise, NoiseOptions, fit_noise
from subst_env.fitting.estimation.poisson import checks
from subst_env.fitting.estimation.poisson.calendar import fit_series, terms_of_series
from subst_env.fitting.estimation.poisson.equations import by_product, logit
from subst_env.fitting.estimation.poisson.levels import Levels, own_levels
from subst_env.fitting.estimation.poisson.model import SENSITIVITIES, Model, fit_model
from subst_env.fitting.estimation.uncertainty import Coefficient
from subst_env.fitting.report.text import listed, notes_on
from subst_env.fitting.sales.customers import store_sizes
from subst_env.fitting.sales.panel import MIN_PERIODS, Panel, Sales

Parts = Collection[str] | None
_CLEAR_GAIN = 0.99
"""A richer form of price sensitivity must bring the held-out error below this part of the last."""
_FORMS = {
    "proportional": [
        "The price sensitivity is the same for each per cent of a product's usual price, not for "
        "each unit of money. --sensitivity sets its form."
    ],
    "each": ["Each product has a price sensitivity of its own. --sensitivity sets its form."],
}
_BY_ORDER = (
    "Prices differ by order, or only bulk orders show them, so their effect cannot be told from "
    "quantity discounts. The level of demand is fitted without it, and today's prices are the mean "
    "ones unless --prices gives others."
)
_VAGUE_CALENDAR = 0.2
"""Two standard errors of the calendar, as a fraction of demand, that deserve a warning."""
_MOST_LEAN = 1.3
"""Demand above this multiple of the sales is not put down to high prices that no row shows."""
_FEW_PRICES = (
    "Too few periods show their price to bear out its effect, so the level of demand is fitted "
    "without it."
)
_UNEVEN = (
    "It has to estimate the periods that show no price or no demand, and these sales are too "
    "uneven for that. Add them up with --every week or --store-column none, or leave those "
    "products out with --exclude."
)
_OWN_SEASON = (
    "The season or trend of {} is not the shared one. Each starts at its own level, but the "
    "problem leaves out how their mix changes later. Fit again often."
)
_HELD = "Advice holds today's prices until there are sales in which price changes on its own."


def fit_whole_periods(sales: Sales, wanted: Parts, fixed: bool = False) -> tuple[Sales, Model]:
    """Fit, and fit again without a first or last period that turns out to be cut short."""
    panel = sales.panel()
    if steady := checks.check_identified(panel, sales.products, "all" if fixed else "some"):
        note = (
            f"The price of {listed(steady)} never varies, so it is kept as it is, with the other "
            "products' price sensitivity."
        )
        sales = sales if fixed else replace(sales, warnings=(*sales.warnings, note))
    model = fit_model(panel, wanted)
    if not (short := checks.cut_short(model)):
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
    sales: Sales, wanted: Parts, form: str, noise: NoiseOptions, horizon: int | None, fixed: bool
) -> Estimates:
    """Return the demand of ordinary periods after the sales, for the stores of the problem.

    With `fixed` it is the demand at today's prices alone, which then need never have varied. A
    `horizon` of None is infinite, and the coming year stands for it.
    """
    sales, model = fit_whole_periods(sales, wanted, fixed)
    form, priced, held_out = _best_form(sales.products, model, wanted, form)
    model, panel, notes = priced, priced.point.cells.panel, []
    by_order = panel.priced_by_order and priced.point.cells.priced
    warnings, proven = ([_BY_ORDER] * by_order, not by_order)
    if not (fixed or by_order):
        warnings, proven = _doubts_of_price(priced)
    # Where periods hide their price, the level leans on the price effect, which must then be sound.
    unsure = bool(abs(priced.sensitivity.value) < 2 * priced.sensitivity.standard_error)
    counted = np.isfinite(panel.units) & ~panel.censored
    leans = priced.point.mean[counted].sum() > _MOST_LEAN * panel.units[counted].sum()
    if panel.hidden.any() and leans:
        unsure = True
        warnings, proven = warnings or [_FEW_PRICES], False
    if flat := by_order or (unsure and panel.hidden.any()):
        panel = panel.at_mean_prices()
        model, held_out = fit_model(panel, wanted), _held_out(sales.products, panel, wanted, "one")
    point, cells, sensitivity = model.point, model.point.cells, priced.sensitivities
    fixed = fixed or bool(priced.sensitivity.value <= 0)
    warnings += checks.overlaps(model)
    if not (fixed or flat):
        unlike = checks.unlike_products(sales, *model.alone, sensitivity.value)
        notes += [*unlike * (form != "each"), *_FORMS.get(form, ())]
    selling = panel.selling & cells.sold
    kept = np.flatnonzero(selling.any(0))
    year = max(round(364 / panel.clock.days), 1) if panel.clock.days else 12
    future = panel.next_step + np.arange(horizon or year)
    names = tuple(sales.products[j] for j in kept)
    levels, reconciliation = _reconciled(model, names, selling, future, wanted)
    if disagreement := reconciliation.disagreement(_UNEVEN):
        raise InputError(disagreement)
    sizes, customers, traffic, described = _customers(panel, selling.sum(1) > 0, future, wanted)
    open_days = ~np.isin(panel.clock.weekdays(future), panel.shut_days)
    ahead = model.calendar.at(future)
    market = customers * np.exp(ahead @ point.gamma) * open_days

    # Each store keeps its usual difference from the others' prices, and has no promotion.
    own_prices = _usual_prices(model)
    centres = np.array(cells.centres)
    utility = point.level - np.tensordot(model.effects.value, centres, 1)
    utility -= model.sensitivities.value * own_prices
    demand = sizes[:, None] * np.nan_to_num(logit(np.where(selling, utility, np.nan)))
    part = demand / demand.sum(0).clip(1e-300)
    shares, prices = demand.sum(0)[kept] / sizes.sum(), (part * own_prices).sum(0)
    # The market takes up the products' own levels, and the shares are those that they start with.
    own_shares = shares * levels.ahead[:, kept]
    market *= own_shares.sum(1) / shares.sum()
    first = own_shares[open_days.argmax()] if horizon else own_shares.mean(0)
    shares = first * shares.sum() / first.sum()
    quality = np.log(shares / (1 - shares.sum())) + (sensitivity.value * prices)[kept]

    periods, _, own = model.influence
    count = len(point.theta)
    pull = np.einsum("skj,sj->kj", model.jacobian.pull, part)
    level = np.einsum("stj,sj->tj", own, part) - periods @ pull
    on_effects = periods[:, :count] / cells.scales
    on_quality = level - on_effects @ (centres * part).sum(1)
    on_next = on_quality - np.outer(on_effects[:, 0], prices * cells.weights)
    on_next += (periods[:, count:] @ ahead[0])[:, None]

    if model.redundant:
        notes.append(
            f"Left out, as the other controls already hold it, or it never varies: "
            f"{listed(model.redundant)}."
        )
    calendar = model.calendar.describe(point.gamma)
    usual_market = float(market[open_days].mean() if open_days.any() else customers.mean())
    low, high = _price_range(priced, selling, own_prices - prices)
    level_error = np.hypot(model.error_of(on_next), levels.error)[kept]
    slope = Coefficient(sensitivity.value[kept], sensitivity.standard_error[kept])
    quality_error = model.error_of(on_quality)[kept]
    if form == "each":
        quality_error = np.hypot(level_error, slope.standard_error * prices[kept])
    coefficients = {
        "quality": Coefficient(quality, quality_error),
        "price_sensitivity": priced.sensitivity if form == "one" else slope,
    }
    unproven = (slope.value < 2 * slope.standard_error) | (not proven)
    # An effect that something else moves with is still borne out at the prices last charged.
    last = replace(sales, given_prices=None).todays_prices
    vague = np.abs(slope.value) < 2 * slope.standard_error
    usual = flat | (vague & bool(vague.any() and not priced.rival()))
    level_prices = np.where(usual, prices[kept], last[kept])
    if fixed:
        at = np.where(unproven, level_prices, sales.todays_prices[kept])
        shares = logit(quality - slope.value * at)
        coefficients = {"shares": Coefficient(shares, shares * (1 - shares) * level_error)}
    elif proven:
        weak = f"The price effect of {{}} is not told apart from zero. {_HELD}"
        warnings += notes_on(names, {weak: unproven & (low < high)[kept]})
    warnings += _doubts_of_calendar(model, ahead[open_days])
    if shifted := _shifts(model, levels, names, kept):
        warnings.append(f"Demand has shifted by {shifted}, and the problem stays there.")
        calendar |= {"shift": shifted} if "shift" in calendar else {}
    warnings += notes_on(names, {_OWN_SEASON: levels.seasonal[kept]})
    return Estimates(
        sales=sales,
        kept=kept,
        model="fixed" if fixed else "logit",
        coefficients=coefficients,
        fitted=panel.total(_fitted(model)) * levels.past,
        noise=_noise(model, levels, selling, sizes, traffic, usual_market, noise),
        usual_market=usual_market,
        market=market if np.ptp(market) > 1e-9 * market.max() else None,
        low=low[kept],
        high=high[kept],
        prices=prices[kept],
        level_error=level_error,
        held_out=held_out,
        reconciliation=reconciliation,
        unproven=unproven,
        level_prices=level_prices,
        moved=bool((levels.recent[kept] != 1).any()),
        effects=_effects(model, shares),
        calendar=described | calendar,
        warnings=tuple(warnings),
        notes=(*notes, *checks.misfits(model, sales)),
    )


def _doubts_of_calendar(model: Model, ahead: Floats) -> list[str]:
    """Warn of a season seen only once, and of a calendar that is unsure of the coming periods."""
    calendar, gamma, doubts = model.calendar, model.point.gamma, []
    parts = calendar.describe(gamma)
    if "season" in parts and np.ptp(calendar.clock.years(calendar.steps)) < 1.5:
        doubts.append(
            "The season rests on about one year, which cannot tell it from a passing swing."
        )
    if parts and len(ahead):
        error = 2 * model.error_of(model.influence[0][:, -len(gamma) :] @ ahead.T).max()
        if error > _VAGUE_CALENDAR:
            doubts.append(
                f"The calendar ({', '.join(parts)}) is uncertain in sales this noisy: it may put a "
                f"coming period's demand off by {error:.0%}. --calendar none leaves it out."
            )
    return doubts


def _shifts(model: Model, levels: Levels, names: tuple[str, ...], kept: Index) -> str:
    """Word each product's net shift: the shared one, its own, and the move to its recent level."""
    shared = model.calendar.at(model.calendar.steps, "shift") @ model.point.gamma
    net = np.exp(shared[-1] - shared[0]) * (levels.shift * levels.recent)[kept] - 1
    moved = [j for j in np.argsort(-np.abs(net)) if abs(net[j]) > TOLERANCE]
    if not moved:
        return ""
    each = ", ".join(f"{net[j]:+.0%} for {names[j]!r}" for j in moved[:5])
    each = each + " and more" * (len(moved) > 5) if np.ptp(net) else f"{net[0]:+.0%}"
    span = f"{np.isclose(shared, shared[-1]).sum():,} " if np.ptp(shared) else ""
    return f"{each} in the last {span}periods"


def _best_form(
    products: tuple[str, ...], model: Model, wanted: Parts, form: str
) -> tuple[str, Model, HeldOut | None]:
    """Return the form of price sensitivity that was asked for, or that forecasts best, and its fit.

    `model` has one sensitivity. The others are tried only if its residuals speak against that.
    """
    panel, best = model.point.cells.panel, "one" if form == "auto" else form
    score = _held_out(products, panel, wanted, best)
    for other in SENSITIVITIES[1:] if form == "auto" and model.products_differ else ():
        tried = _held_out(products, panel, wanted, other)
        if score and tried and tried.error < _CLEAR_GAIN * score.error:
            best, score = other, tried
    return best, model if best == "one" else fit_model(panel, wanted, best), score


def _reconciled(
    model: Model, names: tuple[str, ...], selling: np.ndarray, future: np.ndarray, wanted: Parts
) -> tuple[Levels, Reconciliation]:
    """Set the demand of some stores and products against their sales."""
    point, cells, panel = model.point, model.point.cells, model.point.cells.panel
    counted, unmet = (cells.seen + cells.hidden) * selling[:, None], np.zeros(cells.units.shape)
    if point.law and (out := cells.censored).any():
        unmet[out] = point.law.above(cells.units[out], point.mean[out])[0] - cells.units[out]
    mean = _fitted(model) * counted
    sold, unmet, fitted = (cells.units * counted).sum(0), (unmet * counted).sum(0), mean.sum(0)
    levels = own_levels(model.calendar, future, sold + unmet, fitted, wanted is None)
    skipped = (panel.skipped * by_product(mean) / by_product(counted).clip(1)).sum(0)
    arrays = (each[..., selling.any(0)] for each in (sold, unmet, fitted * levels.past, skipped))
    return levels, Reconciliation.of(names, *arrays)


def _doubts_of_price(model: Model) -> tuple[list[str], bool]:
    """Say if the price effect is not told apart from zero or a control, and whether it is proven.

    Raises:
        InputError: If demand clearly rises with price.
    """
    value, error = model.sensitivity.value, model.sensitivity.standard_error
    found = f"the price sensitivity is {value:.3g} (standard error {error:.2g})"
    doubts = [
        f"The effect of price is not told apart from {name}, because the two always move together. "
        f"The price sensitivity includes both. {_HELD}"
        for name in model.inseparable
    ]
    wide = model.wide or model.sensitivity
    hidden = wide.value < 2 * wide.standard_error and wide.standard_error > 2 * error
    blurred = value < 4 * error
    rival = model.rival() if hidden or blurred else None
    if value < -2 * error:
        raise InputError(
            f"Demand rises with price: {found}. {checks.RISING} To plan only orders, use "
            "--model fixed."
        )
    if value < 2 * error:
        other = f", or from that of {rival}, which moves with it" if rival else ""
        doubts.append(f"The effect of price is not told apart from zero{other}: {found}. {_HELD}")
    elif hidden:
        doubts.append(
            f"The effect of price is not told apart from that of {rival or 'the calendar'}, "
            f"which moves with it: {found}, but {wide.value:.3g} ({wide.standard_error:.2g}) with "
            f"the whole calendar held fixed. {_HELD}"
        )
    if doubts or not rival:
        return doubts, not doubts
    return [
        f"The effect of price is barely told apart from that of {rival}, which moves with it: "
        f"{found}."
    ], True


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
    series = panel.clock, panel.steps[some], index
    calendar, size, gamma = fit_series(*series, terms_of_series(*series, wanted))
    surprise = index / size / np.exp(calendar.columns @ gamma)
    traffic[some] = surprise if np.ptp(surprise) > 1e-7 else 1
    described = {f"{part} in customers": text for part, text in calendar.describe(gamma).items()}
    return sizes, sizes.sum() * size * np.exp(calendar.at(future) @ gamma), traffic, described


def _usual_prices(model: Model) -> Floats:
    """Return each store's mean prices, as if all had been open in the same periods."""
    cells = model.point.cells
    own = -cells.centres[0] / cells.weights
    prices, seen, usual = -cells.raw[0] / cells.weights * cells.seen, cells.seen, own
    stores, periods = seen.sum(0).clip(1), by_product(seen).clip(1)
    totals = prices.sum(0)
    for _ in range(10 if len(usual) > 1 else 0):
        shift = (totals - np.einsum("stj,sj->tj", seen, usual)) / stores
        usual = own - np.einsum("stj,tj->sj", seen, shift) / periods
    return usual


def _price_range(model: Model, selling: np.ndarray, above: Floats) -> tuple[Floats, Floats]:
    """Return the range of prices seen, less how far each store's are above the average."""
    panel = model.point.cells.panel
    seen = panel.seen & selling[:, None]
    low = panel.prices.min(1, where=seen, initial=np.inf)
    high = panel.prices.max(1, where=seen, initial=-np.inf)
    return (low - above).min(0).clip(low.min(0)), (high - above).max(0).clip(max=high.max(0))


def _fitted(model: Model) -> Floats:
    """Return mean demand. A hidden price was probably high, as the odds of no sale tell."""
    point, cells = model.point, model.point.cells
    if point.law is None or not cells.truncated.any():
        return point.mean
    missed = np.zeros_like(point.mean)
    mean = point.mean[cells.truncated]
    missed[cells.truncated] = mean * (1 / point.law.any_sale(mean) - 1)
    scale = by_product(missed) / by_product(point.mean * cells.hidden).clip(1e-300)
    return np.where(cells.hidden, point.mean * scale.clip(0.25, 2)[:, None], point.mean)


def _noise(
    model: Model,
    levels: Levels,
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
    units, mean = ((each * counted).sum(0)[:, kept] for each in (units, point.mean * levels.past))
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


def _held_out(products: tuple[str, ...], panel: Panel, wanted: Parts, form: str) -> HeldOut | None:
    """Fit again without the latest periods, calendar and all, and forecast each one's totals."""
    cut = round(len(panel.steps) * (1 - HELD_OUT))
    past, future = panel.during(slice(cut)), panel.during(slice(cut, None))
    try:
        ever = (past.units > 0).any(1)
        often = (past.units > 0).any(0).sum(0) >= MIN_PERIODS
        checks.check_identified(replace(past, selling=past.selling & ever & often), products, "all")
        model = fit_model(past, wanted, form, 1e-3)
    except InputError:
        return None
    levels, _ = _reconciled(model, products, ever & past.shown[:, None], future.steps, wanted)
    forecast = model.forecast(future) * levels.ahead
    scored = ~future.censored & ~np.isnan(forecast) & future.shown[:, None, None]
    return HeldOut.of(
        np.where(scored, future.units, np.nan),
        forecast,
        future.customers,
        np.where(past.censored, np.nan, past.units),
        past.customers,
    )
