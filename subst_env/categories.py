"""Seeded problems the size of a whole retail category."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import whole_number
from subst_env.io.schema import MAX_HORIZON, MAX_PRODUCTS
from subst_env.model.problem import Problem

_CUSTOMERS_PER_PRODUCT = 60
_SHOPPERS_PER_PRODUCT = 15
_TOTAL_SHARE = 0.55
_DISCOUNT = 0.98


def make_category(
    products: int,
    seed: int = 0,
    *,
    horizon: int = 16,
    volume_shock: float = 0.0,
    frictions: bool = False,
) -> Problem:
    """Return a logit category with varied products, uneven stock, a season and supplier deals.

    Args:
        products: How many products there are.
        seed: The same seed gives the same problem.
        horizon: How many periods there are. The season spans them once.
        volume_shock: The standard deviation of a lognormal shock to the number of customers, as a
            fraction. It hits all products at once; their own noise is independent.
        frictions: Make it a shop: about eight whole units of each product sell in a period, sales
            are lost when the shelf is empty, and an order has a fixed cost and takes one period.
    """
    size = whole_number("products", products, 1, MAX_PRODUCTS)
    periods = whole_number("horizon", horizon, 1, MAX_HORIZON)
    rng = np.random.default_rng(whole_number("seed", seed, 0))

    # Qualities are set so that these shares are the best ones at the regular costs.
    cost, appeal = rng.uniform(6, 14, size).round(2), rng.lognormal(0, 0.5, size)
    shares, sensitivity = _TOTAL_SHARE * appeal / appeal.sum(), 0.6
    prices = cost / _DISCOUNT + 1 / (sensitivity * (1 - _TOTAL_SHARE))
    quality = np.log(shares / (1 - _TOTAL_SHARE)) + sensitivity * prices

    customers = (_SHOPPERS_PER_PRODUCT if frictions else _CUSTOMERS_PER_PRODUCT) * size
    season = 1 + 0.35 * np.sin(2 * np.pi * (np.arange(periods) / periods + rng.uniform(-0.1, 0.1)))
    every = rng.integers(5, 9, size)
    on_deal = (np.arange(periods)[:, None] + rng.integers(0, every)) % every == 0
    purchase = cost * (1 - on_deal * rng.uniform(0.06, 0.14, size))
    demand = {
        "market_size": {"by_period": (customers * season).round()},
        "noise": {
            "form": "proportional",
            "distribution": "uniform",
            "half_width": (customers * rng.uniform(0.3, 0.6, size)).round(),
        },
    }
    if volume_shock != 0:
        demand["volume"] = {"distribution": "lognormal", "std": volume_shock}
    shock = ", and a shock to demand that hits them all" if volume_shock else ""
    data: dict[str, Any] = {
        "description": f"{size} products with uneven stock, a season and supplier deals{shock}.",
        "products": size,
        "horizon": periods,
        "discount": _DISCOUNT,
        "choice": {"model": "logit", "quality": quality.round(3), "price_sensitivity": sensitivity},
        "demand": demand,
        "costs": {
            "purchase": {"by_period": purchase.round(2)},
            "holding": (cost * rng.uniform(0.015, 0.03, size)).round(2),
            "backlog": (cost * rng.uniform(0.25, 0.45, size)).round(2),
            "salvage": (0.6 * cost).round(2),
        },
        "start": {"low": 0, "high": (customers * shares * rng.uniform(0.5, 6, size)).round()},
    }
    if frictions:
        _add_frictions(data, customers * shares, rng)
    kind = "shop" if frictions else "category"
    return Problem(data, f"{kind}-{size}" + ("-shock" if volume_shock else ""))


def _add_frictions(data: dict[str, Any], sales: Floats, rng: np.random.Generator) -> None:
    """Turn a category into a shop, where it pays to order every two or three periods."""
    size, costs = len(sales), data["costs"]
    data["description"] += " Whole units, lost sales, order costs and a lead time."
    del data["demand"]["noise"]
    data["demand"]["whole_units"] = True
    data["shortage"], data["supply"] = {"rule": "lost"}, {"lead_time": 1}
    costs["lost_sale"] = (costs.pop("backlog") / 4).round(2)
    costs["order"] = rng.uniform(4, 10, size).round(1)
    data["start"] = {"low": sales.round(), "high": (sales * rng.uniform(2, 3, size)).round()}
