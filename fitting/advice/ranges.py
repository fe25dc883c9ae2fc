"""How far each price could move if demand were different by as much as the fit allows.

The problem is solved again with the price effect at each end of its 95% interval, turning about
the usual prices, and with the level of demand at the top of its own. The two errors are about
independent there, so their effects add in squares. Only differences between solutions are used,
so these solutions can be coarse and short.
"""

import warnings
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.fitting.advice.restrictions import remaining
from subst_env.fitting.record import Record
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.solvers import AccuracyWarning, Policy, solve
from subst_env.solvers.lagrangian.certificate import rough_policy

_Z = 1.96
_TOLERANCE = 1e-2
_LONGEST = 26
_LEAST_SLOPE = 0.05
"""Where the interval reaches zero, the part of the price effect that stands for its end."""


def price_ranges(
    problem: Problem, record: Record, state: Floats, decision: Decision
) -> tuple[Floats, Floats]:
    """Return the lowest and highest of each price in the problem's first period.

    Raises:
        InputError: If an end of an interval gives no problem that can be solved.
    """
    data = _simplified(problem, state, decision)

    def prices(slope: float, level: float) -> Floats:
        changed = Problem(data | {"choice": _moved(data["choice"], record, slope, level)})
        return _roughly_solved(changed).decide_batch(state[None], 0).prices[0]

    base = prices(0, 0)
    by_slope = np.array([prices(_Z, 0), base, prices(-_Z, 0)]) - base
    by_level = prices(0, _Z) - base
    market = problem.market[0]
    # A price that a bound or a rung holds may be freed by lower demand, where higher leaves it.
    if problem.ladder is not None:
        tried = np.vstack([base + by_slope, base + by_level, prices(0, -_Z), decision.prices])
        return tried.min(0).round(10), tried.max(0).round(10)
    if np.isclose(base, market.high).any():
        by_level = np.maximum(np.abs(by_level), np.abs(prices(0, -_Z) - base))
    low = decision.prices - np.hypot(by_slope.min(0), by_level)
    high = decision.prices + np.hypot(by_slope.max(0), by_level)
    return np.minimum(low.clip(market.low), decision.prices), np.maximum(
        high.clip(max=market.high), decision.prices
    )


def _roughly_solved(problem: Problem) -> Policy:
    if problem.has_frictions and problem.choice.name == "logit" and not problem.shelf_life.any():
        return rough_policy(problem, problem.start_high)
    method = "auto" if problem.n_products <= 2 or problem.has_frictions else "decomposition"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return solve(problem, method, _TOLERANCE, max_inventory=problem.start_high, progress=False)


def _simplified(problem: Problem, state: Floats, decision: Decision) -> dict[str, Any]:
    """Return the problem until today's stock and order are gone, without what only ties noise."""
    demand = np.cumsum(np.outer(problem.market_size, decision.shares), axis=0)
    batched = problem.order_cost.any() or problem.joint_order_cost.any()
    stock = problem.state.position(state) + decision.order * batched
    horizon = max(int((0.8 * demand < stock).sum(0).max()), int(problem.lead_time.max())) + 2
    horizon = min(horizon, problem.horizon, _LONGEST if problem.has_frictions else horizon)
    data = remaining(problem, 0, state, horizon).to_dict()
    if horizon < problem.horizon or problem.infinite:
        data["costs"]["salvage"] = problem.purchase[horizon - 1].tolist()
    if "noise" in data["demand"]:
        data["demand"].pop("volume", None)
        data["demand"]["noise"].pop("correlation", None)
    return data


def _moved(choice: dict[str, Any], record: Record, slope: float, level: float) -> dict[str, Any]:
    """Return the choice model with its slopes and levels moved by so many standard errors."""
    assert record.slope_error is not None and record.level_error is not None
    logit = choice["model"] == "logit"
    slopes = np.array(choice.get("price_sensitivity", 1) if logit else choice["slopes"], float)
    own = slopes if logit else np.diag(slopes)
    change = np.maximum(slope * record.slope_error, (_LEAST_SLOPE - 1) * own)
    shift = change * record.usual_prices + level * record.level_error
    if logit:
        quality = choice["quality"] + shift
        return choice | {"quality": quality.tolist(), "price_sensitivity": (own + change).tolist()}
    intercept = choice["intercept"] + shift
    return choice | {"intercept": intercept.tolist(), "slopes": (slopes + np.diag(change)).tolist()}
