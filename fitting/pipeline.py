"""`fit`: from sales to a problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subst_env.errors import InputError, ProblemError, one_of, true_or_false, whole_number
from subst_env.fitting.estimation.assumptions import HORIZON, check_options, settings_for
from subst_env.fitting.estimation.findings import Estimates
from subst_env.fitting.estimation.noise import CORRELATIONS, NoiseOptions
from subst_env.fitting.estimation.plain import fit_plainly
from subst_env.fitting.estimation.poisson.calendar import parts_wanted
from subst_env.fitting.estimation.poisson.demand import fit_demand
from subst_env.fitting.estimation.poisson.model import SENSITIVITIES
from subst_env.fitting.report.text import notes_on
from subst_env.fitting.result import Fit
from subst_env.fitting.sales import Sales, read_sales
from subst_env.io.fields import nested
from subst_env.io.files import PathLike
from subst_env.io.schema import MAX_HORIZON
from subst_env.model.problem import Problem

MODELS = ("logit", "linear", "fixed")
ESTIMATORS = ("poisson", "least-squares", "mean")


def fit(
    sales: PathLike | pd.DataFrame | Sales,
    *,
    model: str = "logit",
    estimator: str = "poisson",
    sensitivity: str = "auto",
    calendar: str | Sequence[str] = "auto",
    correlation: str = "auto",
    horizon: int | str | None = None,
    discount: float | None = None,
    cost: ArrayLike | None = None,
    holding: ArrayLike | None = None,
    backlog: ArrayLike | None = None,
    salvage: ArrayLike | None = None,
    min_price: ArrayLike | None = None,
    max_price: ArrayLike | None = None,
    lost_sales: bool = False,
    lost_sale_cost: ArrayLike | None = None,
    substitution: ArrayLike | None = None,
    lead_time: ArrayLike | None = None,
    capacity: ArrayLike | None = None,
    order_cost: ArrayLike | None = None,
    joint_order_cost: float | None = None,
    shelf_life: ArrayLike | None = None,
    waste_cost: ArrayLike | None = None,
    sell_first: str | None = None,
    pack: ArrayLike | None = None,
    min_order: ArrayLike | None = None,
    whole_units: bool = False,
    ladder: str | Sequence[float] | Sequence[Sequence[float]] | None = None,
    **reading: Any,
) -> Fit:
    """Fit demand to sales, and return the estimates with a problem built from them.

    The problem is for ordinary periods that start after the sales, in the stores open by then.
    Money is per unit: one number, or one for each product. What is left as None is taken from the
    sales or assumed, as `Fit.settings` records.

    Args:
        sales: A CSV, TSV or xlsx file, a data frame, or the result of `read_sales`.
        model: "logit" or "linear" shares. Linear ones are fitted by least squares, with no
            controls. "fixed" keeps today's prices, and plans only orders.
        estimator: For logit. "poisson" fits mean demand, allowing for stores, promotions, the
            calendar and stock-outs. "least-squares" on the log odds and "mean" hold no controls.
        sensitivity: "one" price sensitivity for all products, one "proportional" to each's usual
            price, or one for "each". "auto" chooses by held-out error.
        calendar: "auto" for what the data support, "none", or some of "trend", "season" and
            "weekday".
        correlation: "auto" for the simplest that the data support, "none" or "full".
        horizon: The periods to plan for, or "infinite". Assumed: 12.
        discount: Per period. Assumed: 0.99.
        cost: The purchase cost. By default the median in the sales, or else 70% of the price.
        holding: The cost of holding a unit for a period. Assumed: 2% of its cost.
        backlog: The cost of owing a unit for a period. Assumed: 50% of its cost.
        salvage: What a leftover unit is worth. Assumed: its cost.
        min_price: The lowest price allowed. By default the lowest seen.
        max_price: The highest price allowed. By default the highest seen.
        lost_sales: Customers who find no stock leave, and do not wait.
        lost_sale_cost: The penalty for each of them, on top of the margin. Assumed: 0.
        substitution: The fraction of them who try another product.
        lead_time: The whole periods until an order arrives.
        capacity: The largest order.
        order_cost: The fixed cost of ordering a product.
        joint_order_cost: The fixed cost of ordering anything.
        shelf_life: The periods in which a unit can be sold, or 0 if it keeps. It implies lost sales
            and whole units. This, `waste_cost`, `pack` and `min_order` may be columns of the sales.
        waste_cost: The cost of each unit that expires, beyond its purchase. Assumed: 0.
        sell_first: Whether customers take the "oldest" or the "newest". Assumed: the oldest.
        pack: Orders are multiples of this. It implies whole units.
        min_order: The least order that is not 0. It implies whole units.
        whole_units: Stock and orders are whole, and demand is Poisson or negative binomial.
        ladder: The prices allowed: one list, one for each product, or "seen".
        **reading: The options of `read_sales`, such as `products`, `market_size` and `store`.

    Returns:
        The estimates and the problem. Printing it gives the report.

    Raises:
        InputError: If the sales cannot be read, or cannot show how demand answers to price.
    """
    # The options by their names on the command line. Nothing else is defined yet.
    given = {name.replace("_", "-"): value for name, value in locals().items()}
    one_of("--model", model, MODELS)
    one_of("--estimator", estimator, ESTIMATORS)
    one_of("--correlation", correlation, CORRELATIONS)
    one_of("--sensitivity", sensitivity, ("auto", *SENSITIVITIES))
    parts = parts_wanted(calendar)
    controlled = model != "linear" and estimator == "poisson"
    if model == "fixed" and not controlled:
        raise InputError("--model fixed is fitted only by --estimator poisson. Leave one out.")
    controls = set(np.atleast_1d(reading.get("controls", ()))) - {"none"}
    if not controlled and (parts or controls or sensitivity != "auto"):
        raise InputError(
            "Only --estimator poisson, without --model linear, can hold a --calendar, a --control "
            "or a --sensitivity. Leave one out."
        )
    if horizon not in (None, "infinite"):
        given["horizon"] = horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
    true_or_false("lost_sales", lost_sales)
    one_of("--sell-first", sell_first or "oldest", ("oldest", "newest"))
    if isinstance(sales, Sales) and reading:
        raise InputError(f"These sales are already read. Pass {', '.join(reading)} to read_sales.")
    data = sales if isinstance(sales, Sales) else read_sales(sales, **reading)
    given |= {key: values for key, values in (data.terms or {}).items() if given[key] is None}
    given["lost-sales"] = lost_sales or given["shelf-life"] is not None
    counted = any(given[key] is not None for key in ("shelf-life", "pack", "min-order"))
    check_options(given, model)
    noise = NoiseOptions(correlation, true_or_false("whole_units", whole_units) or counted)
    if noise.whole_units:
        _check_whole(data, correlation)
    if controlled:
        ahead = None if isinstance(horizon, str) else horizon or HORIZON
        demand = fit_demand(data, parts, sensitivity, noise, ahead, model == "fixed")
    else:
        demand = fit_plainly(data, model, estimator, noise)
    demand = replace(demand, warnings=(*demand.warnings, *_warnings(demand)))
    settings = settings_for(demand, given)
    try:
        problem = Problem(nested({key: item.value for key, item in settings.items()}), "fit")
    except ProblemError as error:
        raise InputError(f"The fit and its options give no valid problem. {error}") from None
    notes = (*demand.warnings, *demand.sales.warnings, *demand.notes, *_doubts(demand, problem))
    return Fit(
        problem,
        demand.sales,
        demand.coefficients,
        demand.noise,
        demand.fitted,
        demand.held_out,
        settings,
        notes,
        demand.effects,
        demand.calendar,
        demand.warnings,
        demand.reconciliation,
    )


def _check_whole(sales: Sales, correlation: str) -> None:
    if correlation == "full":
        raise InputError("--whole-units allows no --correlation full. Leave one out.")
    for t, j in np.argwhere(np.abs(sales.units - np.rint(sales.units)) > 1e-6)[:1]:
        raise InputError(
            f"--whole-units does not suit these sales: {sales.products[j]!r} sold "
            f"{sales.units[t, j]:.10g} in period {sales.periods[t]!r}. Leave it out, with "
            "any shelf life, pack or least order. --pack-column none ignores such a column."
        )


def _warnings(demand: Estimates) -> list[str]:
    """Warn of a fit that forecasts badly, and of demand that is too lumpy for its periods."""
    warnings, held_out, sales = [], demand.held_out, demand.sales
    panel = sales.panel()
    if held_out and held_out.behind:
        warnings.append(
            f"On the held-out periods the fit misses by {held_out.error:.0%}, and the recent "
            f"average by only {held_out.error_of_recent:.0%}. Check the picture, and consider "
            "fitting the recent periods alone."
        )
    mean = np.nanmean(sales.units[:, demand.kept], axis=0)
    idle = ((sales.units == 0) & ~panel.censored.any(0))[:, demand.kept].mean(0)
    # Single units of that mean would leave a period empty with chance exp(-mean).
    lumpy = "The demand for {} is lumpy: often none, and then many at once. So its noise is wide."
    lumpy += " --every week or month evens it out." * (panel.clock.unit == "day")
    return warnings + notes_on(demand.products, {lumpy: idle > 0.1 + 2 * np.exp(-mean)})


def _doubts(demand: Estimates, problem: Problem) -> list[str]:
    """Return what else a user should know before acting on the fit."""
    notes, sales, noise, held_out = [], demand.sales, demand.noise, demand.held_out
    if noise.whole_units:
        shared = 0 if noise.volume is None else noise.volume.std**2
        modelled = np.sqrt(1 / np.nanmean(demand.fitted[:, demand.kept], axis=0) + shared)
        text = (
            "In whole units all products share one spread, which is too small for {}. Advice may "
            "keep too little of those. Without --whole-units each has its own."
        )
        beyond = noise.spread.value - 3 * noise.spread.standard_error > 1.25 * modelled
        notes += notes_on(problem.products, {text: beyond})
    worse = held_out and held_out.error > 1.05 * held_out.error_without_prices
    if worse and demand.model != "fixed":
        notes.append("On the held-out periods, the fit forecasts worse than ignoring prices.")
    miss = np.abs(noise.correlation.matrix - noise.correlation.measured)
    counted = "customers" in sales.columns and np.ptp(sales.customers)
    by_volume = noise.whole_units or (noise.volume is not None and not counted)
    if not by_volume and miss.max() > max(0.2, 5.5 / np.sqrt(len(sales.periods))):
        i, j = np.unravel_index(miss.argmax(), miss.shape)
        notes.append(
            f"The noise of {problem.products[i]!r} and {problem.products[j]!r} has correlation "
            f"{noise.correlation.measured[i, j]:.2f}, and {noise.correlation.matrix[i, j]:.2f} in "
            "the problem. --correlation full keeps every pair, and takes longer to solve."
        )
    for j in np.flatnonzero(problem.purchase[0] >= problem.market.high[0])[:3]:
        notes.append(f"{problem.products[j]!r} costs at least its highest price. Check the cost.")
    seen = demand.low, demand.high
    if ((problem.market.low < seen[0] * 0.999) | (problem.market.high > seen[1] * 1.001)).any():
        notes.append("The price bounds are wider than the prices seen, so advice may extrapolate.")
    return notes
