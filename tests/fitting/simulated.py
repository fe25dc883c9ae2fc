"""Sales drawn from known problems."""

from pathlib import Path

import numpy as np
import pandas as pd

from subst_env import load_problem
from subst_env.model.shocks import draw_episodes

SAMPLE = Path(__file__).parents[2] / "examples" / "data" / "sales.csv"
MARKET = 1000
LOGIT = {"model": "logit", "quality": [2, 1.5, 1], "price_sensitivity": 0.8}
LINEAR = {
    "model": "linear",
    "intercept": [0.3, 0.25, 0.25],
    "slopes": [[0.04, -0.01, -0.005], [-0.008, 0.035, -0.01], [0, -0.01, 0.03]],
}


def proportional(distribution="normal", **keys):
    return {"form": "proportional", "distribution": distribution, **keys}


def demand_at_prices(problem, prices, rng):
    """Return the demand and customers of one independent period for each row of prices."""
    drawn = draw_episodes(problem, rng, len(prices))
    shares, customers = problem.choice.shares(prices), drawn.volume[:, :1]
    noise = drawn.noise[:, 0] * (shares if problem.proportional else 1)
    return shares * customers + noise, customers[:, 0]


def simulate(choice=LOGIT, periods=300, seed=0, counted=True, **demand):
    """Return a table of three products' sales at random prices."""
    costs = {"purchase": 3, "holding": 0.1, "backlog": 1}
    demand = {"market_size": MARKET, **demand}
    problem = load_problem(
        {"products": 3, "horizon": 1, "discount": 1}
        | {"choice": choice, "demand": demand, "costs": costs}
    )
    rng = np.random.default_rng(seed)
    prices = rng.uniform(4, 6, (periods, 3))
    units, customers = demand_at_prices(problem, prices, rng)
    return pd.DataFrame(
        {
            "period": np.repeat(np.arange(periods), 3),
            "product": np.tile(["a", "b", "c"], periods),
            "price": prices.ravel(),
            "units": units.ravel(),
            "customers": np.repeat(customers, 3) if counted else MARKET,
        }
    )
