"""The family "small-shops": one kind of shop, whose customers differ from seed to seed."""

import random

from subst_env.model.problem import Problem

TRAINING_SEEDS, TEST_SEEDS = range(500), range(1000, 1020)
_COSTS, _LADDER = (4.0, 3.0), ([6.0, 7.5, 9.0, 11.0, 13.0], [4.5, 6.0, 7.5, 9.5, 11.5])


def small_shop(seed: int, name: str = "") -> Problem:
    """Return a shop of two products with its own number of customers and their own tastes.

    The costs and the ladder are the same in all, since a seller knows those. Python promises that
    `random()` repeats in every version, and NumPy does not.
    """
    rng = random.Random(seed)

    def between(low: float, high: float) -> float:
        """Draw evenly on a logarithmic scale."""
        return round(low * (high / low) ** rng.random(), 2)

    customers, sensitivity, markup = between(5, 20), between(0.4, 0.9), between(2, 8)
    # At this markup, give or take a third, a product is as attractive as buying nothing.
    quality = [round(sensitivity * (cost + markup * between(0.75, 1.33)), 2) for cost in _COSTS]
    data = {
        "description": f"{customers:g} customers a period, who pay about {markup:g} over cost.",
        "products": 2,
        "horizon": 16,
        "discount": 1,
        "choice": {"model": "logit", "quality": quality, "price_sensitivity": sensitivity},
        "prices": {"ladder": list(_LADDER)},
        "demand": {"market_size": customers, "whole_units": True},
        "costs": {"purchase": list(_COSTS), "holding": 0.5, "salvage": 1},
        "shortage": {"rule": "lost"},
        "supply": {"capacity": 15},
        "start": {"inventory": [0, 0]},
    }
    return Problem(data, name or f"small-shop-{seed}")
