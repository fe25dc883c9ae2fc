"""The estimators that hold no controls, of how market shares s answer to prices p.

    logit, least squares:  ln(s_j / (1 - sum s)) = quality_j - price_sensitivity * p_j + error
    logit, mean:           s_j / q_j(p) has mean 1 and is uncorrelated with p_j
    linear:                s = intercept - slopes @ p + error, by least squares

The mean of a logarithm is below the logarithm of the mean, so the first describes a typical
period. The other two describe average demand, which is what a problem's shares stand for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.estimation.findings import HELD_OUT, Estimates, HeldOut, Reconciliation
from subst_env.fitting.estimation.noise import NoiseOptions, fit_noise
from subst_env.fitting.estimation.poisson.checks import RISING, check_identified, unlike_products
from subst_env.fitting.estimation.poisson.demand import fit_whole_periods
from subst_env.fitting.estimation.poisson.equations import logit
from subst_env.fitting.estimation.uncertainty import Coefficient, mean_of, standard_error
from subst_env.fitting.sales.customers import check_market
from subst_env.fitting.sales.panel import MIN_PERIODS, Sales

MAX_LINEAR_PRODUCTS = 50
_LEAST_LIFT = 0.01
_TYPICAL = "This estimator describes typical periods. The default, poisson, fits average demand."
_LEAST_LINEAR_SHARE = 0.25
"""Residuals are not divided by a linear share below this fraction of its average."""


@dataclass(frozen=True, eq=False)
class ShareModel:
    """Fitted coefficients, under their names in a problem file."""

    coefficients: dict[str, Coefficient]
    scale: float = 1.0
    """What the shares must be multiplied by to match sales on average."""
    notes: tuple[str, ...] = ()

    def shares(self, prices: Floats) -> Floats:
        """Return the expected units per customer, with NaN for a product that is not on sale."""
        level, slope = (coefficient.value for coefficient in self.coefficients.values())
        if "quality" in self.coefficients:
            return self.scale * logit(level - slope * prices)
        return level - prices @ slope.T


def fit_plainly(sales: Sales, model: str, estimator: str, noise: NoiseOptions) -> Estimates:
    """Fit all periods alike, with the stores added up, and warn of what that ignores."""
    option = "--model linear" if model == "linear" else f"--estimator {estimator}"
    warnings, notes = _ignored(sales, option), []
    data = _pooled(sales, np.isfinite(sales.units).sum(1) > 0)
    check_market(data)
    estimate = fit_logit if estimator == "least-squares" else fit_logit_mean
    if model == "linear":
        estimate, complete = fit_linear, np.isfinite(data.prices.sum(axis=1))
        if not complete.all():
            notes.append(
                f"{(~complete).sum():,} periods with a missing row were left out, because linear "
                "shares need every price."
            )
            data = _pooled(data, complete)
    shares = estimate(data)
    expected = shares.shares(data.prices) * data.customers.mean()
    if model == "linear":
        expected[expected < _LEAST_LINEAR_SHARE * expected.mean(0)] = np.nan
    market = data.customers.mean() * shares.scale
    level = np.nanmean(data.units / expected, axis=0) if estimate is fit_logit else 1
    slope = list(shares.coefficients.values())[1]
    unproven = np.diag(np.atleast_2d(slope.value < 2 * slope.standard_error))
    if unproven.any():
        warnings.insert(
            0,
            "The effect of a price is not told apart from zero: it is within two standard errors. "
            "Advice holds such prices where they are.",
        )
    notes += shares.notes
    if low := int((np.isnan(expected) & ~np.isnan(data.units)).sum()):
        notes.append(
            f"{low:,} sales whose fitted share is near or below zero were left out of the noise. "
            "--model logit may suit these sales better."
        )
    fitted = shares.shares(data.prices).clip(min=0) * data.customers[:, None]
    error = mean_of(data.shares - shares.shares(data.prices)).standard_error
    panel, sold, mean = data.panel(), np.nan_to_num(data.units), np.nan_to_num(fitted)
    periods = np.isfinite(panel.units).sum(1).clip(1)
    skipped = (panel.skipped * np.nansum(panel.units, 1) / periods)[panel.shown].sum(0)
    reconciliation = Reconciliation.of(data.products, sold, 0 * sold, mean, skipped)
    warnings += filter(None, [reconciliation.disagreement(_TYPICAL)])
    return Estimates(
        sales=data,
        kept=np.arange(len(data.products)),
        model=model,
        coefficients=shares.coefficients,
        fitted=fitted,
        noise=fit_noise(data.units, expected * level, data.customers, market, noise),
        usual_market=market,
        market=None,
        low=np.nanmin(data.prices, axis=0),
        high=np.nanmax(data.prices, axis=0),
        prices=np.nanmean(data.prices, axis=0),
        level_error=error if model == "linear" else error / np.nanmean(data.shares, axis=0),
        held_out=_held_out(data, estimate),
        reconciliation=reconciliation,
        unproven=np.broadcast_to(unproven, len(data.products)),
        level_prices=np.nanmean(data.prices, axis=0),
        lift=shares.scale,
        warnings=tuple(warnings),
        notes=tuple(notes),
    )


def _pooled(sales: Sales, periods: slice | np.ndarray) -> Sales:
    """Return some periods, refusing them if their totals alone allow no fit."""
    data = sales.during(periods)
    check_identified(replace(data, detail=None).panel(), data.products)
    return data


def _ignored(sales: Sales, option: str) -> list[str]:
    """Name what the default estimator finds in these sales, and this one cannot hold."""
    try:
        whole, model = fit_whole_periods(sales, None)
    except InputError:
        return []
    cells = model.point.cells
    found = {
        "the stores": len(sales.stores) > 1,
        "stock-outs": cells.panel.censored.any(),
        "periods that have no row and no price": cells.hidden.any(),
        "a period that is cut short": whole is not sales,
        "products that are no longer on sale": not cells.panel.selling.any(0).all(),
    }
    names = [repr(control.name) for control in cells.panel.controls]
    names += [f"the {part}" for part in model.calendar.describe(model.point.gamma)]
    names += [name for name, there in found.items() if there]
    if not names:
        return []
    return [
        f"{option} holds no controls, so it ignores {', '.join(names)}. The default, which allows "
        f"for that, finds a logit price sensitivity of {model.sensitivity.value:.3g}."
    ]


def _held_out(sales: Sales, estimate: Callable[[Sales], ShareModel]) -> HeldOut | None:
    """Fit again without the latest periods and forecast them, if the earlier ones allow a fit."""
    cut = round(len(sales.periods) * (1 - HELD_OUT))
    future = sales.during(slice(cut, None))
    try:
        past = _pooled(sales, slice(cut))
        forecast = estimate(past).shares(future.prices).clip(min=0) * future.customers[:, None]
    except InputError:
        return None
    arrays = future.units, forecast, future.customers, past.units, past.customers
    return HeldOut.of(*(each[None] for each in arrays))


def fit_logit(sales: Sales) -> ShareModel:
    """Fit by least squares on the log odds, and scale the shares up to average sales."""
    smallest = np.nanmin(np.where(sales.units > 0, sales.units, np.nan), axis=0)
    positive = np.where(sales.units == 0, smallest / 2, sales.units) / sales.customers[:, None]
    odds = np.log(positive / (1 - np.nansum(sales.shares, axis=1, keepdims=True)))
    usual, centred = _centred(sales.prices)
    level, change = _centred(odds)
    variation = (centred**2).sum()
    sensitivity = -(centred * change).sum() / variation
    residual = change + sensitivity * centred
    on_slope = -(centred * residual).sum(1) / variation
    on_quality = residual / (~np.isnan(odds)).sum(0) + np.outer(on_slope, usual)
    quality = level + sensitivity * usual
    coefficients = _logit_coefficients(quality, sensitivity, on_quality, on_slope)
    ratio = np.nanmean(sales.shares / logit(quality - sensitivity * sales.prices), axis=0)
    scale = np.average(ratio, weights=np.nansum(sales.units, axis=0))
    scale = scale if abs(scale - 1) > _LEAST_LIFT else 1
    each = (centred**2).sum(0)  # The same again, for each product alone.
    own = -(centred * change).sum(0) / each
    error = standard_error(centred * (change + own * centred) / each, 2)
    return ShareModel(coefficients, float(scale), unlike_products(sales, own, error, sensitivity))


def fit_logit_mean(sales: Sales) -> ShareModel:
    """Solve the moment conditions by damped Newton steps from the least-squares fit."""
    start = fit_logit(sales)
    usual, centred = _centred(sales.prices)
    spread = centred.std()
    prices = (sales.prices - usual) / spread
    z, shares, on_sale = np.nan_to_num(prices), sales.shares, ~np.isnan(prices)
    quality, sensitivity = (coefficient.value for coefficient in start.coefficients.values())
    point = np.append(quality - sensitivity * usual, sensitivity * spread)
    for _ in range(200):
        q = np.nan_to_num(logit(point[:-1] - point[-1] * prices))
        ratio = np.nan_to_num(shares) / np.maximum(q, 1e-300)
        moments = np.column_stack([ratio - on_sale, ((ratio - on_sale) * z).sum(1)])
        relative = z - (q * z).sum(1, keepdims=True)
        weighted = ratio * z
        jacobian = np.block(
            [
                [ratio.T @ q - np.diag(ratio.sum(0)), (ratio * relative).sum(0)[:, None]],
                [weighted.sum(1) @ q - weighted.sum(0), (weighted * relative).sum()],
            ]
        )
        inverse = np.linalg.pinv(jacobian)
        step = -inverse @ moments.sum(0)
        point += step / max(1, 2 * np.abs(step).max())
        if np.abs(step).max() < 1e-10 and np.abs(moments.mean(0)).max() < 1e-8:
            influence = -moments @ inverse.T
            slope, on_slope = point[-1] / spread, influence[:, -1] / spread
            on_quality = influence[:, :-1] + np.outer(on_slope, usual)
            fitted = _logit_coefficients(point[:-1] + slope * usual, slope, on_quality, on_slope)
            return ShareModel(fitted, notes=start.notes)
    raise InputError("--estimator mean did not converge on these sales. Use least-squares.")


def fit_linear(sales: Sales) -> ShareModel:
    """Regress each share on all prices, in periods that have every product."""
    periods, size = sales.prices.shape
    if size > MAX_LINEAR_PRODUCTS or periods < 2 * size + MIN_PERIODS:
        raise InputError(
            f"Linear shares take at most {MAX_LINEAR_PRODUCTS} products, and {size} of them need "
            f"{2 * size + MIN_PERIODS} periods with every product on sale; there are {periods}. "
            "Use --model logit, or fewer products with --products."
        )
    usual, centred = _centred(sales.prices)
    level, change = _centred(sales.shares)
    if np.linalg.cond(centred / centred.std(0)) > 1e3:
        raise InputError(
            "The prices always move together, so linear shares cannot tell their effects apart. "
            "Use --model logit, or fewer products with --products."
        )
    weights = np.linalg.pinv(centred)
    slopes = -(weights @ change).T
    residual = change + centred @ slopes.T
    errors = np.array([standard_error(e[:, None] * weights.T, size + 1) for e in residual.T])
    for j in np.flatnonzero(np.diag(slopes) <= 0)[:1]:
        raise InputError(
            f"Demand for {sales.products[j]!r} rises with its price (own slope {slopes[j, j]:.3g}, "
            f"standard error {errors[j, j]:.2g}). {RISING} Leave it out with --exclude."
        )
    on_intercept = residual * (1 / periods - usual @ weights)[:, None]
    slopes, notes = _concave(slopes)
    intercept = Coefficient(level + slopes @ usual, standard_error(on_intercept, size + 1))
    coefficients = {"intercept": intercept, "slopes": Coefficient(slopes, errors)}
    return ShareModel(coefficients, notes=notes)


def _concave(slopes: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Shrink the cross-price slopes if revenue would not be concave with them."""
    own = np.diag(slopes)
    cross = slopes - np.diag(own)
    least = np.linalg.eigvalsh((cross + cross.T) / 2 / np.sqrt(np.outer(own, own)))[0]
    if least > -0.99:
        return slopes, ()
    factor = -0.9 / least
    return np.diag(own) + factor * cross, (
        f"The cross-price slopes were multiplied by {factor:.2f}, because revenue is not concave "
        "with the least-squares ones. The standard errors are those before shrinking. "
        "--model logit may suit these sales better.",
    )


def _centred(values: Floats) -> tuple[Floats, Floats]:
    """Return each product's mean, and the deviations from it with zero for NaN."""
    mean = np.nanmean(values, axis=0)
    return mean, np.nan_to_num(values - mean)


def _logit_coefficients(
    quality: Floats, sensitivity: Floats, on_quality: Floats, on_slope: Floats
) -> dict[str, Coefficient]:
    error = standard_error(on_slope, 2)
    if not sensitivity > 0:
        raise InputError(
            f"Demand rises with price, or does not fall: the price sensitivity is "
            f"{sensitivity:.3g} (standard error {error:.2g}). {RISING}"
        )
    return {
        "quality": Coefficient(quality, standard_error(on_quality, 2)),
        "price_sensitivity": Coefficient(sensitivity, error),
    }
