"""`fit`: from sales to a problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subst_env.errors import InputError, ProblemError, one_of, whole_number
from subst_env.fitting.estimation.assumptions import HORIZON, nested, settings_for
from subst_env.fitting.estimation.correlation import CORRELATIONS
from subst_env.fitting.estimation.findings import Demand
from subst_env.fitting.estimation.plain import fit_plainly
from subst_env.fitting.estimation.poisson.calendar import parts_wanted
from subst_env.fitting.estimation.poisson.demand import fit_demand
from subst_env.fitting.result import Fit
from subst_env.fitting.sales import Sales, read_sales
from subst_env.io.files import PathLike
from subst_env.io.schema import MAX_HORIZON
from subst_env.model.problem import Problem

MODELS = ("logit", "linear")
ESTIMATORS = ("poisson", "least-squares", "mean")


def fit(
    sales: PathLike | pd.DataFrame | Sales,
    *,
    model: str = "logit",
    estimator: str = "poisson",
    calendar: str | Sequence[str] = "auto",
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

    The problem is for ordinary periods that start after the sales, in the stores open by then.
    Money is per unit: one number, or one for each product. What is left as None is taken from the
    sales or assumed, as `Fit.settings` records.

    Args:
        sales: A CSV, TSV or xlsx file, a data frame, or the result of `read_sales`.
        model: "logit" or "linear" shares. Linear ones are fitted by least squares, with no
            controls.
        estimator: For logit. "poisson" fits mean demand, allowing for stores, promotions, the
            calendar and stock-outs. "least-squares" on the log odds and "mean" hold no controls.
        calendar: "auto" for what the data support, "none", or some of "trend", "season" and
            "weekday".
        correlation: "auto" for the simplest that the data support, "none" or "full".
        horizon: The periods to plan for. Assumed: 12.
        discount: Per period. Assumed: 0.99.
        cost: The purchase cost. By default the median in the sales, or else 70% of the price.
        holding: The cost of holding a unit for a period. Assumed: 2% of its cost.
        backlog: The cost of owing a unit for a period. Assumed: 50% of its cost.
        salvage: What a leftover unit is worth. Assumed: its cost.
        min_price: The lowest price allowed. By default the lowest seen.
        max_price: The highest price allowed. By default the highest seen.
        **reading: The options of `read_sales`, such as `products`, `market_size` and `store`.

    Returns:
        The estimates and the problem. Printing it gives the report.

    Raises:
        InputError: If the sales cannot be read, or cannot show how demand answers to price.
    """
    one_of("--model", model, MODELS)
    one_of("--estimator", estimator, ESTIMATORS)
    one_of("--correlation", correlation, CORRELATIONS)
    parts = parts_wanted(calendar)
    controlled = (model, estimator) == ("logit", "poisson")
    if not controlled and (parts or set(np.atleast_1d(reading.get("controls", ()))) - {"none"}):
        raise InputError(
            "Only --model logit with --estimator poisson can hold a --calendar or a --control. "
            "Leave one out."
        )
    periods = HORIZON if horizon is None else whole_number("horizon", horizon, 1, MAX_HORIZON)
    if isinstance(sales, Sales) and reading:
        raise InputError(f"These sales are already read. Pass {', '.join(reading)} to read_sales.")
    data = sales if isinstance(sales, Sales) else read_sales(sales, **reading)
    if controlled:
        demand = fit_demand(data, parts, correlation, periods)
    else:
        demand = fit_plainly(data, model, estimator, correlation)
    given = {"horizon": horizon, "discount": discount, "cost": cost, "holding": holding}
    given |= {
        "backlog": backlog,
        "salvage": salvage,
        "min-price": min_price,
        "max-price": max_price,
    }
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
    )


def _doubts(demand: Demand, problem: Problem) -> list[str]:
    """Return what else a user should know before acting on the fit."""
    notes, sales, noise, held_out = [], demand.sales, demand.noise, demand.held_out
    if held_out and held_out.error > held_out.error_without_prices:
        notes.append("On the held-out periods, the fit forecasts worse than ignoring prices.")
    miss = np.abs(noise.correlation.matrix - noise.correlation.measured)
    hidden = noise.volume is not None and (
        "customers" not in sales.columns or not np.ptp(sales.customers)
    )
    if not hidden and miss.max() > max(0.2, 5.5 / np.sqrt(len(sales.periods))):
        i, j = np.unravel_index(miss.argmax(), miss.shape)
        notes.append(
            f"The noise of {problem.products[i]!r} and {problem.products[j]!r} has correlation "
            f"{noise.correlation.measured[i, j]:.2f}, and {noise.correlation.matrix[i, j]:.2f} in "
            "the problem. --correlation full keeps every pair, and takes longer to solve."
        )
    for j in np.flatnonzero(problem.purchase[0] >= problem.market.high[0])[:3]:
        notes.append(f"{problem.products[j]!r} costs at least its highest price. Check the cost.")
    seen = demand.low, demand.high
    if (problem.market.low < seen[0] * 0.999).any() or (
        problem.market.high > seen[1] * 1.001
    ).any():
        notes.append("The price bounds are wider than the prices seen, so advice may extrapolate.")
    return notes
