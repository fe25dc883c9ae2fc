"""Print the simulated sales in sales.csv: python examples/data/simulate_sales.py

Two coffees are sold for two years, with offers that are set at random. Demand is logit, with
qualities 2.6 and 1.1 and a price sensitivity of 0.6, and has lognormal noise.
"""

from datetime import date, timedelta

import numpy as np

PRODUCTS = {"Dark roast": (2.6, 9.49, 6.10), "House blend": (1.1, 6.99, 4.30)}
"""The quality, list price and unit cost of each."""
SENSITIVITY = 0.6
NOISE = 0.2


def main() -> None:
    rng = np.random.default_rng(0)
    quality, list_price, cost = np.array(list(PRODUCTS.values())).T
    print("week,product,price,units,cost,customers")
    for week in range(104):
        prices = list_price - rng.choice([0, 0.5, 1, 1.5, 2], 2, p=[0.4, 0.15, 0.15, 0.15, 0.15])
        weight = np.exp(quality - SENSITIVITY * prices)
        customers = round(rng.normal(900, 90))
        noise = rng.lognormal(-(NOISE**2) / 2, NOISE, 2)
        units = customers * weight / (1 + weight.sum()) * noise
        monday = date(2024, 1, 1) + timedelta(weeks=week)
        for j, name in enumerate(PRODUCTS):
            print(f"{monday},{name},{prices[j]:.2f},{units[j]:.0f},{cost[j]:.2f},{customers}")


if __name__ == "__main__":
    main()
