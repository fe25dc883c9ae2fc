"""Seeded random problems, for tuning on some and reporting on others.

A seed gives the same problem in every release. So draws come from `random.random` alone, whose
stream Python guarantees, and every number is rounded. Do not change what is drawn, or its order.
"""

import math
import random
from collections.abc import Sequence
from typing import Any

from subst_env.errors import true_or_false, whole_number
from subst_env.io.schema import MAX_PRODUCTS
from subst_env.model.problem import Problem

TUNING_SEEDS = range(1000)
REPORTING_SEEDS = range(1000, 2000)
_MOST_EXACT = 3


class _Draws:
    def __init__(self, seed: int, products: int, frictions: bool) -> None:
        self._random = random.Random((seed * 2048 + products) * 2 + frictions).random
        self.size = products

    def number(self, low: float, high: float, digits: int = 2) -> float:
        return round(low + (high - low) * self._random(), digits)

    def each(self, low: float, high: float, times: Sequence[float] = (), digits: int = 2) -> Any:
        return [round(self.number(low, high, 6) * k, digits) for k in times or [1] * self.size]

    def pick(self, *options: Any) -> Any:
        return options[int(self._random() * len(options))]

    def chance(self, probability: float) -> bool:
        return self._random() < probability


def make_problem(seed: int, products: int = 2, frictions: bool = False) -> Problem:
    """Return a varied problem that `solve` can handle. A seed's problem never changes.

    Tune on seeds below 1,000, and report on seeds from 1,000 to 1,999.

    Args:
        seed: Any whole number from 0.
        products: How many products there are. Above three, the solver gives a bound.
        frictions: Whether to draw at least two of lost sales, switching, lead times, order costs
            and capacities, most often in whole units with a price ladder.
    """
    seed, size = whole_number("seed", seed, 0), whole_number("products", products, 1, MAX_PRODUCTS)
    draw = _Draws(seed, size, frictions := true_or_false("frictions", frictions))
    horizon, cost = draw.pick(10, 12, 14, 16), draw.each(4, 12)
    price = [c + markup for c, markup in zip(cost, draw.each(0.4, 0.9, cost), strict=True)]
    appeal, total = draw.each(1, 2.5), draw.number(0.4, 0.7)
    shares = [total * own / sum(appeal) for own in appeal]
    whole = frictions and (size > 2 or draw.chance(0.75))
    usual = draw.number(2, 4 if size > 2 else 6) if whole else draw.number(20, 60)
    customers, swing, phase = usual * size / total, draw.pick(0, 0.25, 0.5), draw.number(0, 6.28)
    season = [1 + swing * math.sin(phase + 2 * math.pi * t / horizon) for t in range(horizon)]
    demand = [customers * share for share in shares]
    data: dict[str, Any] = {
        "description": f"Drawn by make_problem({seed}, products={size}, frictions={frictions}).",
        "products": size,
        "horizon": horizon,
        "discount": draw.pick(0.95, 0.97, 0.99),
        "choice": _choice(draw, cost, price, shares, logit=frictions or size > _MOST_EXACT),
        "demand": {"market_size": {"by_period": [round(customers * s, 1) for s in season]}},
        "costs": {
            "purchase": {"by_period": _purchase(draw, cost, horizon)},
            "holding": draw.each(0.02, 0.07, cost),
            "backlog": draw.each(0.3, 0.7, cost),
            "salvage": draw.each(0.3, 0.7, cost),
        },
        "start": {"low": 0, "high": draw.each(1, 3 if frictions else 6, demand, 0)},
    }
    data["demand"] |= _shocks(draw, customers, demand, whole, frictions)
    if frictions:
        _add_frictions(draw, data, price, demand, whole)
    name = f"random-{seed}" + f"-x{size}" * (size != 2) + "-frictions" * frictions
    return Problem(data, name)


def _choice(draw: _Draws, cost: Any, price: Any, shares: Any, logit: bool) -> dict[str, Any]:
    """Return a model under which `price` gives `shares`, and is about the best."""
    markup, outside = (sum(price) - sum(cost)) / draw.size, 1 - sum(shares)
    if logit or draw.chance(0.7):
        sensitivity = round(1 / (markup * outside), 3)
        pairs = zip(shares, price, strict=True)
        quality = [round(math.log(q / outside) + sensitivity * p, 3) for q, p in pairs]
        return {"model": "logit", "quality": quality, "price_sensitivity": sensitivity}
    own = [q / (p - c) for q, p, c in zip(shares, price, cost, strict=True)]
    cross, each = draw.number(0.2, 0.8) * min(own) / draw.size, range(draw.size)
    slopes = [[round(own[j] + cross if j == k else -cross, 5) for k in each] for j in each]
    intercept = [round(shares[j] + sum(slopes[j][k] * price[k] for k in each), 4) for j in each]
    return {"model": "linear", "intercept": intercept, "slopes": slopes}


def _purchase(draw: _Draws, cost: Any, horizon: int) -> list[list[float]]:
    """Return steady costs, costs that drift, or ones with supplier deals."""
    kind, drift = draw.pick("steady", "drift", "deals"), draw.number(-0.15, 0.15)
    every, first = [draw.pick(4, 5, 6) for _ in cost], [draw.pick(0, 1, 2, 3) for _ in cost]
    off = draw.each(0.08, 0.18)

    def factor(t: int, j: int) -> float:
        deal = kind == "deals" and (t + first[j]) % every[j] == 0
        return 1 + (kind == "drift") * drift * t / horizon - deal * off[j]

    return [[round(c * factor(t, j), 2) for j, c in enumerate(cost)] for t in range(horizon)]


def _shocks(draw: _Draws, customers: float, demand: Any, whole: bool, frictions: bool) -> Any:
    volume = {"volume": {"distribution": "gamma", "std": draw.number(0.15, 0.4)}}
    if whole:
        return {"whole_units": True} | (volume if draw.size <= 2 and draw.chance(0.4) else {})
    even = {"form": "proportional", "distribution": "uniform"}
    even |= {"half_width": draw.each(0.25, 0.5, [customers] * draw.size, 0)}
    normal = {"form": "additive", "distribution": "normal", "std": draw.each(0.1, 0.3, demand, 1)}
    if frictions or draw.size > _MOST_EXACT:
        return {"noise": even}
    skewed = {"form": "proportional", "distribution": "gamma"}
    skewed |= {"std": draw.each(0.2, 0.45, [customers] * draw.size, 0)}
    return draw.pick({"noise": even}, {"noise": normal}, {"noise": skewed}, volume)


def _add_frictions(
    draw: _Draws, data: dict[str, Any], price: Any, demand: Any, whole: bool
) -> None:
    costs, size, exact = data["costs"], draw.size, draw.size <= _MOST_EXACT
    longest = {1: 3 if whole else 2, 2: 2 if whole else 1, 3: 1}.get(size, 2)
    while sum(chosen := [draw.chance(p) for p in (0.8, 0.6, 0.5, 0.25)]) < 2:
        pass
    lost, waits, fixed, limited = chosen
    if whole and exact:
        data["prices"] = {"ladder": [[round(p * k, 1) for k in (0.85, 1, 1.15)] for p in price]}
    if lost:
        del costs["backlog"]
        costs["lost_sale"] = draw.each(0, 0.2, price)
        switch = size == 2 and draw.chance(0.6)
        data["shortage"] = {"rule": "lost", "substitution": switch * draw.number(0.3, 0.9)}
    data["supply"] = {}
    if waits:
        lead_time = [draw.pick(*range(1, longest + 1)) for _ in price]
        if fixed and size == 2 and min(lead_time) > 1:
            lead_time[0] = 1  # batches in two pipelines can outgrow the lattice
        pairs = zip(lead_time, demand, strict=True)
        data["supply"]["lead_time"] = lead_time
        data["start"]["pipeline"] = [[round(d)] * (wait - 1) for wait, d in pairs]
    if fixed:
        carrying = [h * d for h, d in zip(costs["holding"], demand, strict=True)]
        costs["order"] = draw.each(1, 4, carrying, 1)
        costs["joint_order"] = (exact and draw.chance(0.4)) * round(sum(carrying), 1)
    if limited:
        low, high = (2, 3.5) if fixed else (1.2, 1.8)
        data["supply"]["capacity"] = draw.each(low, high, demand, 0)
