"""The problem that advice solves: the periods that remain, and the prices that it may set."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats, Mask
from subst_env.fitting.record import Record
from subst_env.model.problem import Problem


def remaining(problem: Problem, period: int, state: Floats, end: int | None = None) -> Problem:
    """Return the problem that starts in this period and state, and stops before `end`."""

    def cut(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {
            key: item[period:end] if key == "by_period" else cut(item)
            for key, item in value.items()
        }

    data, layout = cut(problem.to_dict()), problem.state
    data["start"] = {"inventory": layout.stock(state).tolist(), "pipeline": layout.pipeline(state)}
    if problem.shelf_life.any():
        data["start"]["ages"] = layout.ages(state)
    if end is not None or not problem.infinite:
        data.pop("episode_length", None)
        data["horizon"] = (end or problem.horizon) - period
    return Problem(data, problem.name)


def unproven(problem: Problem, record: Record) -> Mask:
    """Mark the products whose price effect is not established.

    A table that does not say is judged by its standard errors, as `fit` would have.
    """
    choice = problem.to_dict()["choice"]
    if choice["model"] not in ("logit", "linear"):
        return np.zeros(problem.n_products, bool)
    if record.hold_prices is not None:
        return record.hold_prices
    own = choice["price_sensitivity"] if choice["model"] == "logit" else np.diag(choice["slopes"])
    errors = np.zeros(problem.n_products) if record.slope_error is None else record.slope_error
    return np.asarray(own) < 2 * errors


def felt_prices(record: Record, held: Mask, today: Floats) -> Floats:
    """Return the prices that set demand, which must not move along an unproven price effect."""
    known = record.level_prices, record.todays_prices, record.usual_prices, today
    return np.where(held, next(each for each in known if each is not None), today)


def near(problem: Problem, today: Floats, change: Floats, felt: Floats) -> Problem:
    """Return the problem in which each price stays within a fraction of today's, in every period.

    That limit comes before the problem's own bounds and ladder. With no change at all, only orders
    are left to choose. Demand at today's prices is the problem's at `felt`.
    """
    data = problem.to_dict()
    if not change.any():
        data.pop("prices", None)
        shares = problem.choice.shares(felt).clip(0).tolist()
        data["choice"] = {"model": "fixed", "shares": shares, "prices": today.tolist()}
        return Problem(data, problem.name)
    if (rise := today - felt).any():
        choice = data["choice"]
        if choice["model"] == "logit":
            choice["quality"] = (choice["quality"] + rise * choice["price_sensitivity"]).tolist()
        else:
            choice["intercept"] = (choice["intercept"] + choice["slopes"] @ rise).tolist()
    low, high = today * (1 - change).clip(0), today * (1 + change)

    def bound(values: Floats) -> Any:
        limited = values.clip(low, high).tolist()
        rows = [[x if x < np.inf else "none" for x in row] for row in limited]
        return rows[0] if rows.count(rows[0]) == len(rows) else {"by_period": rows}

    data["prices"] = {}
    if problem.ladder is not None:
        rungs = [
            own[(own >= a) & (own <= b)].tolist() or [float(price)]
            for own, a, b, price in zip(problem.ladder.rungs, low, high, today, strict=True)
        ]
        lone = np.array([own == [price] for own, price in zip(rungs, today, strict=True)])
        low, high = np.where(lone, today, low), np.where(lone, today, high)
        data["prices"]["ladder"] = rungs
    data["prices"] |= {"min": bound(problem.market.low), "max": bound(problem.market.high)}
    return Problem(data, problem.name)
