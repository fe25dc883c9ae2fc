"""`fit`: from sales to a problem."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError, ProblemError, one_of
from subst_env.fitting.estimation.assumptions import Setting, nested, rounded, settings_for
from subst_env.fitting.estimation.correlation import CORRELATIONS
from subst_env.fitting.estimation.findings import HeldOut
from subst_env.fitting.estimation.noise import Noise, fit_noise
from subst_env.fitting.estimation.shares import (
    ShareModel,
    check_identified,
    fit_linear,
    fit_logit,
    fit_logit_mean,
)
from subst_env.fitting.estimation.uncertainty import mean_of
from subst_env.fitting.result import Fit
from subst_env.fitting.sales import Sales, read_sales
from subst_env.io.files import PathLike
from subst_env.model.distributions import Distribution
from subst_env.model.problem import Problem

MODELS = ("logit", "linear")
ESTIMATORS = ("least-squares", "mean")
HELD_OUT = 0.2
_LEAST_LINEAR_SHARE = 0.25
"""Residuals are not divided by a linear share below this fraction of its average."""


def fit(
    sales: PathLike | pd.DataFrame | Sales,
    *,
    model: str = "logit",
    estimator: str = "least-squares",
    correlation: str = "auto",
    horizon: int | None = None,
    discount: float | None = None,
    cost: ArrayLike | None = None,
    holding: ArrayLike | None = None,
    backlog: ArrayLike | None = None,
    salvage: ArrayLike | None = None,
    min_price: ArrayLike | None = None,
    max_price: ArrayLike | None = None,
    **reading: Any,
) -> Fit:
    """Fit demand to sales, and return the estimates with a problem built from them.

    The fit assumes that prices were not set in response to demand shocks, and that sales equal
    demand. Money is per unit: one number, or one for each product. What is left as None is taken
    from the sales or assumed, as `Fit.settings` records.

    Args:
        sales: A CSV, TSV or xlsx file, a data frame, or the result of `read_sales`.
        model: "logit" or "linear" shares.
        estimator: For logit, "least-squares" on the log odds, or "mean" to fit average demand.
        correlation: "auto" for the simplest that the data support, "none" or "full".
        **reading: The options of `read_sales`, such as `products` and `market_size`.
    """
    one_of("--model", model, MODELS)
    one_of("--estimator", estimator, ESTIMATORS)
    one_of("--correlation", correlation, CORRELATIONS)
    if isinstance(sales, Sales) and reading:
        raise InputError(f"These sales are already read. Pass {', '.join(reading)} to read_sales.")
    data = sales if isinstance(sales, Sales) else read_sales(sales, **reading)
    check_identified(data)
    notes = []
    estimate = fit_logit if estimator == "least-squares" else fit_logit_mean
    if model == "linear":
        estimate, complete = fit_linear, np.isfinite(data.prices.sum(axis=1))
        if not complete.all():
            notes.append(
                f"{(~complete).sum():,} periods with a missing row were left out, because linear "
                "shares need every price."
            )
            data = data.during(complete)
            check_identified(data)
    shares = estimate(data)
    expected = shares.shares(data.prices) * data.customers.mean()
    if model == "linear":
        expected[expected < _LEAST_LINEAR_SHARE * expected.mean(0)] = np.nan
    market = data.customers.mean() * shares.scale
    level = _level(data, expected) if estimate is fit_logit else np.ones(len(data.products))
    noise = fit_noise(data.units, expected * level, data.customers, market, correlation)
    given = {"horizon": horizon, "discount": discount, "cost": cost, "holding": holding}
    given |= {
        "backlog": backlog,
        "salvage": salvage,
        "min-price": min_price,
        "max-price": max_price,
    }
    settings = _demand_settings(data, shares, noise) | settings_for(data, given)
    try:
        problem = Problem(nested({key: item.value for key, item in settings.items()}), "fit")
    except ProblemError as error:
        raise InputError(f"The fit and its options give no valid problem. {error}") from None
    held_out = _held_out(data, estimate)
    notes += [*shares.notes, *_doubts(data, shares, noise, problem, held_out, expected)]
    if estimate is fit_logit:
        notes += _least_squares_doubts(data, shares, expected)
    fitted = shares.shares(data.prices).clip(min=0) * data.customers[:, None]
    return Fit(problem, data, shares.coefficients, noise, fitted, held_out, settings, tuple(notes))


def _level(sales: Sales, expected: Floats) -> Floats:
    return np.nanmean(sales.units / expected, axis=0)


def _held_out(sales: Sales, estimate: Callable[[Sales], ShareModel]) -> HeldOut | None:
    """Fit again without the latest periods and forecast them, if the earlier ones allow a fit."""
    cut = round(len(sales.periods) * (1 - HELD_OUT))
    past, future = sales.during(slice(cut)), sales.during(slice(cut, None))
    try:
        check_identified(past)
        forecast = estimate(past).shares(future.prices).clip(min=0)
    except InputError:
        return None
    if not (sold := np.nansum(future.units)):
        return None
    errors = (
        np.nansum(np.abs(shares * future.customers[:, None] - future.units)) / sold
        for shares in (forecast, np.nanmean(past.shares, axis=0))
    )
    return HeldOut(len(future.periods), *map(float, errors))


def _demand_settings(sales: Sales, shares: ShareModel, noise: Noise) -> dict[str, Setting]:
    customers = sales.customers.mean()
    origin = "average customers a period" if "customers" in sales.columns else "from --market-size"
    if shares.scale != 1:
        origin = (
            f"{origin} ({customers:,.7g}) times {shares.scale:.4f}, which lifts a fit of "
            "logarithms from typical to average sales"
        )
    about = f"Fitted to {len(sales.periods):,} periods of sales."
    settings = {
        "description": Setting(about, ""),
        "products": Setting(list(sales.products), ""),
        "choice.model": Setting(shares.model, ""),
    }
    for name, coefficient in shares.coefficients.items():
        errors = rounded(coefficient.standard_error, 2)
        origin_of = "fitted" if name == "slopes" else f"fitted; standard error {errors}"
        settings[f"choice.{name}"] = Setting(rounded(coefficient.value, 8), origin_of)
    settings["demand.market_size"] = Setting(rounded(customers * shares.scale), origin)
    if noise.volume is not None:
        settings |= _shock("demand.volume", noise.volume, "the common part, as a fraction")
    if noise.own is None:
        return settings
    form, unit = ("proportional", "customers") if noise.proportional else ("additive", "units")
    settings["demand.noise.form"] = Setting(form, "")
    settings |= _shock("demand.noise", noise.own, f"the spread of the residuals, in {unit}")
    if noise.own.skewed:
        settings["demand.noise.max_drop"] = Setting(
            rounded(noise.own.max_drop), "how far below its mean the noise can fall"
        )
    structure, matrix = noise.correlation.structure, noise.correlation.matrix
    if structure != "none":
        value = matrix[0, 1] if structure == "one number" else matrix
        settings["demand.noise.correlation"] = Setting(rounded(value), f"fitted as {structure}")
    return settings


def _shock(table: str, shock: Distribution, meaning: str) -> dict[str, Setting]:
    return {
        f"{table}.distribution": Setting(shock.name, ""),
        f"{table}.{shock.width_key}": Setting(rounded(shock.width, 4), f"fitted: {meaning}"),
    }


def _doubts(
    sales: Sales,
    shares: ShareModel,
    noise: Noise,
    problem: Problem,
    held_out: HeldOut | None,
    expected: Floats,
) -> list[str]:
    """Return what a user should know before acting on the fit."""
    notes = []
    slope = list(shares.coefficients.values())[1]
    if (np.diag(np.atleast_2d(slope.value < 2 * slope.standard_error))).any():
        notes.append("A price's effect is within two standard errors of zero: distrust the prices.")
    if held_out and held_out.error > held_out.error_without_prices:
        notes.append("On the held-out periods, the fit forecasts worse than ignoring prices.")
    if low := int((np.isnan(expected) & ~np.isnan(sales.units)).sum()):
        notes.append(
            f"{low:,} sales whose fitted share is near or below zero were left out of the noise. "
            "--model logit may suit these sales better."
        )
    miss = np.abs(noise.correlation.matrix - noise.correlation.measured)
    hidden = noise.volume is not None and not np.ptp(sales.customers)
    if not hidden and miss.max() > max(0.2, 5.5 / np.sqrt(len(sales.periods))):
        i, j = np.unravel_index(miss.argmax(), miss.shape)
        notes.append(
            f"The noise of {sales.products[i]!r} and {sales.products[j]!r} has correlation "
            f"{noise.correlation.measured[i, j]:.2f}, and {noise.correlation.matrix[i, j]:.2f} in "
            "the problem. --correlation full keeps every pair, and takes longer to solve."
        )
    for j in np.flatnonzero(problem.purchase[0] >= problem.market.high[0])[:3]:
        notes.append(f"{sales.products[j]!r} costs at least its highest price. Check the cost.")
    seen = np.nanmin(sales.prices, axis=0), np.nanmax(sales.prices, axis=0)
    if (problem.market.low < seen[0] * 0.999).any() or (
        problem.market.high > seen[1] * 1.001
    ).any():
        notes.append("The price bounds are wider than the prices seen, so advice may extrapolate.")
    return notes


def _least_squares_doubts(sales: Sales, shares: ShareModel, expected: Floats) -> list[str]:
    """Say where a fit of logarithms misses average demand."""
    remedy = "--estimator mean fits average demand product by product."
    ratio = mean_of(sales.units / expected)
    miss = np.abs(ratio.value - 1) - np.maximum(0.05, 3 * ratio.standard_error)
    if miss.max() > 0:
        j = miss.argmax()
        return [
            f"{sales.products[j]!r} sold {ratio.value[j]:.2f} times its fitted demand on average. "
            + remedy
        ]
    total = np.nansum(sales.units) / np.nansum(expected)
    if abs(total - 1) > 0.1:
        return [f"Total sales were {total:.2f} times fitted demand, with spikes. {remedy}"]
    if (sales.units == 0).mean() > 0.05 or abs(shares.scale - 1) > 0.1:
        return [f"These sales are too uneven for their logarithms to show the average. {remedy}"]
    return []
