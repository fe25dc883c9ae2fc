"""Write chain-sales.csv and chain-stock.csv here: python examples/data/simulate_chain.py

Four stores sell 30 teas for two years, and the last opens part-way. Demand is logit with a price
sensitivity of 0.7. It peaks in winter, deals come with a display, and shelves sometimes run out.
"""

import numpy as np
import pandas as pd

SENSITIVITY = 0.7
DISPLAY = 0.4
"""What a display adds to utility."""
WEEKS = 104
STORES = {"Abbey": (500, 0), "Bridge": (900, 0), "Castle": (300, 0), "Dock": (700, 60)}
"""The mean customers a week, and the week of opening."""
KINDS = ("Assam", "Ceylon", "Chai", "Earl Grey", "Jasmine", "Mint", "Oolong", "Rooibos", "Sencha")
NAMES = [f"{kind} {size}" for kind in (*KINDS, "White") for size in ("100 g", "250 g", "bags")]
_RNG = np.random.default_rng(0)
COST = _RNG.uniform(2, 6, len(NAMES)).round(2)
LIST_PRICE = np.round(COST + 2.2, 1) - 0.01
QUALITY = SENSITIVITY * LIST_PRICE + _RNG.uniform(-5.6, -4.2, len(NAMES))


def season(week: np.ndarray) -> np.ndarray:
    return 1 + 0.25 * np.cos(2 * np.pi * week / 52.18)


def sales(rng: np.random.Generator) -> pd.DataFrame:
    tables = []
    for store, (size, opens) in STORES.items():
        week = np.arange(opens, WEEKS)
        shape = len(week), len(NAMES)
        cut = rng.choice([-0.4, 0, 0.4, 0.8], shape, p=[0.15, 0.55, 0.15, 0.15])
        display = rng.random(shape) < np.where(cut > 0, 0.5, 0.03)
        weight = np.exp(QUALITY - SENSITIVITY * (LIST_PRICE - cut) + DISPLAY * display)
        shares = weight / (1 + weight.sum(1, keepdims=True))
        customers = (size * season(week) * rng.normal(1, 0.05, len(week))).round()
        mean = customers[:, None] * shares
        stock = rng.poisson(2 * mean.mean(0) + 3, shape)
        units = np.minimum(rng.poisson(mean), stock)
        mondays = pd.Timestamp("2024-01-01") + pd.to_timedelta(week, "W")
        columns = {
            "week": mondays.repeat(len(NAMES)),
            "store": store,
            "product": np.tile(NAMES, len(week)),
            "price": (LIST_PRICE - cut).round(2).ravel(),
            "units": units.ravel(),
            "cost": np.tile(COST, len(week)),
            "display": display.ravel().astype(int),
            "closing stock": (stock - units).ravel(),
            "customers": customers.repeat(len(NAMES)).astype(int),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_values("week", kind="stable")


def main() -> None:
    rng = np.random.default_rng(1)
    weekly = 2400 * np.exp(QUALITY - SENSITIVITY * LIST_PRICE)
    stock = {
        "product": NAMES,
        "stock": rng.poisson(weekly * rng.choice([1.3, 2, 5], len(NAMES), p=[0.5, 0.35, 0.15])),
        "on order": rng.poisson(weekly * rng.choice([0, 1.2], len(NAMES))),
    }
    sales(rng).to_csv("chain-sales.csv", index=False, mode="x")
    pd.DataFrame(stock).to_csv("chain-stock.csv", index=False, mode="x")


if __name__ == "__main__":
    main()
