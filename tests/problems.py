"""Problems for tests: the reference files, and seeded random ones of every kind."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from subst_env import load_problem
from subst_env.solvers import solve

DATA = Path(__file__).parent / "data"
REFERENCES = sorted(path.stem for path in (DATA / "reference").glob("*.toml"))
SHARED_SCENARIOS = sorted(path.stem for path in (DATA / "scenarios").glob("*.json"))


def reference(name):
    return load_problem(DATA / "reference" / f"{name}.toml")


def optima(name):
    folder = "reference" if name in REFERENCES else "scenarios"
    return json.loads((DATA / folder / f"{name}.json").read_text())


def random_problem(seed, products=None, horizon=None, model=None):
    """Any choice model, kind of randomness, price bounds and costs, from one seed."""
    rng = np.random.default_rng(seed)
    size = products or int(rng.integers(1, 4))
    periods = horizon or int(rng.integers(1, 5))
    model = model or str(rng.choice(["logit", "linear", "locational"][: 3 if size == 2 else 2]))
    cost = rng.uniform(4, 10, size)
    choice, price = _choice(rng, model, cost)
    purchase = cost * rng.uniform(0.85, 1.15, (periods, size))
    data = {
        "products": size,
        "horizon": periods,
        "discount": float(rng.choice([0.9, 0.97, 1.0])),
        "choice": choice,
        "demand": _demand(rng, size, periods),
        "costs": {
            "purchase": {"by_period": purchase},
            "holding": rng.uniform(0.1, 1, size),
            "backlog": rng.uniform(0.5, 6, size),
            "salvage": purchase.min(0) * rng.uniform(0.3, 1),
        },
        "start": {"low": -30 / size, "high": rng.uniform(0, 200 / size, size)},
    }
    if rng.random() < 0.4:
        data["prices"] = {"min": price * rng.uniform(0.8, 1, size)}
        if model != "locational":
            data["prices"]["max"] = price * rng.uniform(1, 1.15, size)
    return load_problem(data)


def _choice(rng, model, cost):
    """A choice table, and feasible prices for it."""
    size, price = len(cost), cost + rng.uniform(2, 5, len(cost))
    shares = rng.dirichlet(np.full(size + 1, 4.0))
    if model == "logit":
        sensitivity = rng.uniform(0.4, 1.2, size if rng.random() < 0.3 else 1) * np.ones(size)
        quality = np.log(shares[1:] / shares[0]) + sensitivity * price
        return {"model": model, "quality": quality, "price_sensitivity": sensitivity}, price
    if model == "linear":
        own = rng.uniform(0.05, 0.12, size) / size
        slopes = -rng.uniform(0, 0.7 * own.min() / size, (size, size))
        np.fill_diagonal(slopes, own)
        return {"model": model, "intercept": shares[1:] + slopes @ price, "slopes": slopes}, price
    positions = rng.permutation([rng.uniform(0.15, 0.85), rng.integers(2)])
    table = {"model": model, "quality": 16, "mismatch_cost": rng.uniform(3, 14)}
    return table | {"positions": positions}, price


def _demand(rng, size, periods):
    demand = {"market_size": {"by_period": rng.uniform(50, 150, periods)}}
    names = ["uniform", "normal", "gamma", "lognormal"]

    def shock(std):
        name = str(rng.choice(names))
        return {"distribution": name, "half_width" if name == "uniform" else "std": std}

    kind = rng.choice(["noise", "volume", "both", "none"], p=[0.5, 0.25, 0.2, 0.05])
    if kind in ("volume", "both"):
        demand["volume"] = shock(rng.uniform(0.1, 0.5))
    if kind in ("noise", "both"):
        form = str(rng.choice(["additive", "proportional"]))
        std = rng.uniform(10, 40, size) / (1 if form == "proportional" else 2 * size)
        noise = demand["noise"] = shock(std) | {"form": form}
        if form == "additive" and noise["distribution"] in names[2:]:
            noise["max_drop"] = 3 * std
        if size > 1 and rng.random() < 0.4:
            noise["correlation"] = rng.uniform(-0.8 / (size - 1), 0.8)
    return demand


def edge_problems():
    """Valid problems at the edges of the model, by name."""
    base = load_problem("paper").replace(horizon=3, start={"low": 0, "high": 90}).to_dict()
    noise, costs = base["demand"]["noise"], base["costs"]
    linear = {"model": "linear", "intercept": [0.9, 0.8], "slopes": [[0.06, -0.02], [-0.02, 0.06]]}
    additive = {"form": "additive", "distribution": "normal", "std": 6}
    changes = {
        "one period": {"horizon": 1},
        "one product": {"products": 1, "choice": {"model": "logit", "quality": [13]}},
        "discount 1": {"discount": 1},
        "deep backlog": {"start": {"inventory": [-1e5, -300]}},
        "no noise": {"demand": {"market_size": 100}},
        "empty period": {"demand": {"market_size": {"by_period": [100, 0, 80]}}},
        "empty period, noise": {
            "demand": {"market_size": {"by_period": [100, 0, 80]}, "noise": noise}
        },
        "empty period, volume": {
            "demand": {
                "market_size": {"by_period": [100, 0, 80]},
                "volume": {"distribution": "uniform", "half_width": 0.5},
            }
        },
        "empty period, linear": {
            "choice": linear,
            "demand": {"market_size": {"by_period": [0, 100, 0]}, "noise": additive},
        },
        "no customers": {"demand": {"market_size": 0}},
        "tiny share": {"choice": {"model": "logit", "quality": [13.2, -20]}},
        "priced out": {
            "prices": {"min": [45, 0]},
            "demand": {"market_size": 100, "noise": additive},
        },
        "sold only from stock": {"costs": costs | {"purchase": [90, 10], "salvage": 0}},
        "empty period, fixed prices": {
            "prices": {"min": 13, "max": 13},
            "demand": {"market_size": {"by_period": [100, 80, 0]}, "noise": noise},
        },
        "dear backlog": {"costs": costs | {"backlog": 1e5}},
        "nothing sells": {"choice": {"model": "logit", "quality": [-3, -5]}},
        "nearly covered": {"choice": {"model": "logit", "quality": [60, 59]}},
        "covered by a ceiling": {
            "choice": {"model": "logit", "quality": [24, 23]},
            "prices": {"max": 14},
        },
        "zero share": {"choice": linear | {"intercept": [0.9, 0.1]}},
        "covered market": {"choice": linear | {"intercept": [3, 3]}},
        "fixed prices": {"prices": {"min": 13, "max": 13}},
        "one fixed price": {"prices": {"min": [13, 0], "max": [13, 30]}},
        "one fixed price, linear": {"choice": linear, "prices": {"min": [15, 0], "max": [15, 30]}},
        "both at the ends": {
            "choice": {
                "model": "locational",
                "quality": 30,
                "mismatch_cost": 5,
                "positions": [0, 1],
            }
        },
        "no base stock": {"costs": costs | {"backlog": 0.1}},
        "free backlog": {"costs": costs | {"backlog": 0}},
        "free holding": {"costs": costs | {"holding": 0}},
        "free stock": {"discount": 1, "costs": costs | {"holding": 0}},
        "free goods": {"costs": costs | {"purchase": 0, "salvage": 0}},
        "price rise": {"costs": costs | {"purchase": {"by_period": [2, 10, 11]}, "salvage": 0}},
        "perfect correlation": {
            "demand": {"market_size": 100, "noise": noise | {"correlation": 1}}
        },
        "opposed noise": {"demand": {"market_size": 100, "noise": additive | {"correlation": -1}}},
        "one quiet product": {"demand": {"market_size": 100, "noise": additive | {"std": [8, 0]}}},
        "wild volume": {
            "demand": {"market_size": 100, "volume": {"distribution": "gamma", "std": 2}}
        },
    }
    return {name: load_problem(base | change) for name, change in changes.items()}


def rescaled(problem, money, units):
    """A logit problem with proportional uniform noise, in other units of money and of stock."""
    data = problem.to_dict()
    data["choice"]["price_sensitivity"] /= money
    data["costs"] = {key: np.array(cost) * money for key, cost in data["costs"].items()}
    data["demand"]["market_size"] *= units
    data["demand"]["noise"]["half_width"] *= units
    data["start"] = {key: np.array(stock) * units for key, stock in data["start"].items()}
    return load_problem(json.loads(json.dumps(data, default=np.ndarray.tolist)))


@cache
def solved(name):
    """The solution of a scenario or a reference problem, shared between tests."""
    return solve(reference(name) if name in REFERENCES else name)


def states(solution, count, seed=0):
    """Seeded states from some backlog to well into the solved range."""
    return np.random.default_rng(seed).uniform(-0.1, 0.6, (count, len(solution.top))) * solution.top


def friction_problem(seed, products=None, horizon=None, model=None, whole=None, infinite=False):
    """A small random problem with any mix of frictions."""
    rng = np.random.default_rng([seed, 13])
    model = model or str(rng.choice(["logit", "logit", "linear", "locational", "fixed"]))
    size = 2 if model == "locational" else products or int(rng.integers(1, 4))
    if model == "locational" and products not in (None, 2):
        model, size = "logit", products
    base = random_problem(
        seed, size, horizon or int(rng.integers(2, 7)), model.replace("fixed", "logit")
    )
    data, periods = base.to_dict(), base.horizon
    whole = rng.random() < 0.6 if whole is None else whole
    unit = 4 if whole else 100 / size
    data["start"] = {"low": 0, "high": rng.integers(0, 2 * unit, size)}
    if whole:
        sizes = {"by_period": base.market_size * size / 25}
        volume = {"volume": data["demand"]["volume"]} if base.volume else {}
        data["demand"] = {"market_size": sizes, "whole_units": True, **volume}
    usual = base.choice.prices(base.market.centre[0])
    if model == "fixed":
        data["choice"] = {"model": model, "shares": rng.dirichlet(np.ones(size + 1))[1:]}
        data["choice"]["prices"] = base.purchase.max(0) * rng.uniform(1.1, 1.6, size)
        data.pop("prices", None)
    elif rng.random() < (0.7 if whole else 0.3):
        steps = [[1, *rng.uniform(0.8, 1.3, rng.integers(0, 4))] for _ in usual]
        ladder = [np.multiply(step, price) for step, price in zip(steps, usual, strict=True)]
        data["prices"] = data.get("prices", {}) | {"ladder": ladder}
    if rng.random() < 0.7:
        del data["costs"]["backlog"]
        data["costs"]["lost_sale"] = rng.uniform(0, 3, size) * (rng.random() < 0.5)
        data["shortage"] = {"rule": "lost", "substitution": rng.choice([0, 0.6, 1], size)}
    for key, shape in (("order", size), ("joint_order", None)):
        data["costs"][key] = rng.uniform(0, 2 * unit, shape) * (rng.random() < 0.4)
    lead_time = rng.integers(0, 4, size) * (rng.random() < 0.7)
    data["supply"] = {"lead_time": lead_time}
    if rng.random() < 0.4:
        data["supply"]["capacity"] = {"by_period": rng.integers(0, 2 * unit, (periods, size))}
    data["start"]["pipeline"] = [rng.integers(0, unit, max(each - 1, 0)) for each in lead_time]
    if infinite:
        del data["costs"]["salvage"]
        data = _first_period(data) | {"horizon": "infinite", "episode_length": periods}
    return load_problem(data)


def _first_period(data):
    if not isinstance(data, dict):
        return data
    if "by_period" in data:
        return data["by_period"][0]
    return {key: _first_period(value) for key, value in data.items()}
