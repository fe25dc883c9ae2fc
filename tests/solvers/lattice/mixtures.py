"""Small seeded problems that mix every key."""

import numpy as np
import pytest

from subst_env import ProblemError, load_problem


def mixture(seed, whole_units, products=None, **keys):
    """Whole-unit ones are small enough to enumerate."""
    rng = np.random.default_rng([seed, whole_units])
    while True:
        try:
            return load_problem(
                _drawn(rng, whole_units, products or int(rng.integers(1, 3))) | keys
            )
        except ProblemError:
            continue


def _drawn(rng, whole, size):
    horizon = int(rng.integers(1, 6 if size == 1 else 4)) + (not whole)
    unit = 1 if whole else 12

    def maybe(chance=0.5):
        return rng.random() < chance

    def numbers(low, high, each=True, varying=True, digits=2):
        def one():
            return np.round(rng.uniform(low, high, size if each else None), digits).tolist()

        return {"by_period": [one() for _ in range(horizon)]} if varying and maybe(0.3) else one()

    models = [
        {"model": "logit", "quality": numbers(3.5, 5, varying=False), "price_sensitivity": 0.5},
        {"model": "fixed", "shares": numbers(0.3 / size, 1 / size, varying=False), "prices": 8},
        {
            "model": "linear",
            "intercept": [0.7] * size,
            "slopes": (0.065 * np.eye(size) - 0.01).tolist(),
        },
        {"model": "locational", "quality": 11, "mismatch_cost": 8, "positions": [0.4, 1]},
    ]
    choice, prices = models[rng.integers(3 + (size == 2))], {}
    if choice["model"] != "fixed" and (whole or maybe(0.3)):
        prices["ladder"] = rng.uniform(6, 10, (size, 2)).round(1).tolist()
    elif choice["model"] != "fixed" and maybe(0.3):
        prices = {"min": numbers(5, 7.5)} | ({"max": numbers(7.5, 10)} if maybe() else {})
    demand = {"market_size": numbers(unit, unit * (4 if size == 1 else 2), each=False)}
    kinds = ["uniform", "normal", "gamma", "lognormal"]
    noisy = not whole and maybe(0.8)
    if maybe(0.4 if noisy or whole else 0.8):
        kind = kinds[rng.integers(4)]
        spread = numbers(0.1, 0.5, each=False)
        demand["volume"] = {
            "distribution": kind,
            "half_width" if kind == "uniform" else "std": spread,
        }
    if noisy:
        kind, form = kinds[rng.integers(4)], "additive" if maybe(0.4) else "proportional"
        demand["noise"] = {"distribution": kind, "form": form}
        demand["noise"]["half_width" if kind == "uniform" else "std"] = numbers(
            1, 3 if form == "additive" else 6
        )
        if form == "additive" and kind in kinds[2:]:
            demand["noise"]["max_drop"] = 5
        if size > 1 and maybe(0.4):
            demand["noise"]["correlation"] = round(rng.uniform(-0.4, 0.9), 2)
    lost = maybe(0.55)
    costs = {"purchase": numbers(3, 4.5), "holding": numbers(0.1, 0.8)}
    costs["salvage"] = numbers(0, 6 if maybe(0.3) else 3, varying=False)
    costs["lost_sale" if lost else "backlog"] = numbers(0, 4)
    costs |= {"order": numbers(0, 3 * unit)} if maybe() else {}
    costs |= {"joint_order": numbers(0, 3 * unit, each=False)} if maybe(0.3) else {}
    shortage = {"rule": "lost" if lost else "backlog"}
    if lost and maybe(0.7):
        shortage["substitution"] = numbers(0, 1, varying=False)
    lead = rng.integers(0, {1: 5, 2: 3 if whole else 2}.get(size, 1), size) * maybe(0.7)
    supply = {"lead_time": lead.tolist()}
    if maybe() or (whole and size > 1):
        supply["capacity"] = numbers(0, 3 * unit, digits=0 if whole else 1)
    low = rng.integers(0 if lost else -3 * unit, 2 * unit, size)
    start = {
        "low": low.tolist(),
        "high": (low + unit * rng.integers(0, 3, size) * maybe()).tolist(),
    }
    start["pipeline"] = [rng.integers(0, unit + 2, max(own - 1, 0)).tolist() for own in lead]
    return {
        "products": size,
        "horizon": horizon,
        "discount": 1.0 if maybe(0.3) else 0.95,
        "choice": choice,
        "prices": prices,
        "demand": demand | {"whole_units": whole},
        "costs": costs,
        "shortage": shortage,
        "supply": supply,
        "start": start,
    }


def seeds(quick, total):
    """The first few seeds are quick tests, and the rest slow ones."""
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, total))]
