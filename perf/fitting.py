"""The CPU time of fitting a million rows, beside that of `pandas.read_csv` on the same file.

python perf/fitting.py [--rows 1000000]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from subst_env.cli.printing import print_table
from subst_env.fitting import fit


def sales(rows: int, products: int, digits: int) -> pd.DataFrame:
    rng, periods = np.random.default_rng(0), rows // products
    prices = rng.uniform(4, 6, (periods, products)).round(digits)
    weight = np.exp(3 - np.log(products) - 0.8 * prices)
    shares = weight / (1 + weight.sum(1, keepdims=True))
    units = 5000 * products * shares * rng.lognormal(0, 0.2, prices.shape)
    columns = {
        "period": np.repeat(np.arange(periods), products),
        "product": np.tile([f"item {j}" for j in range(products)], periods),
        "price": prices.ravel(),
        "units": units.ravel().round().astype(int),
        "customers": 5000 * products,
    }
    return pd.DataFrame(columns)


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    european = {"sep": ";", "decimal": ","}
    cases = {
        "4 products": (4, 2, {}),
        "100 products": (100, 2, {}),
        "1000 products": (1000, 2, {}),
        "100 products, decimal commas": (100, 2, european),
        "the same, every price different": (100, 8, european),
    }
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sales.csv"
        for name, (products, digits, style) in cases.items():
            sales(rows, products, digits).to_csv(path, index=False, **style)
            read, whole = seconds(partial(pd.read_csv, path, **style)), seconds(partial(fit, path))
            results.append([name, f"{read:.2f}", f"{whole:.1f}", f"{whole / read:.0f}"])
    print_table([f"{rows:,} rows", "read_csv, s", "fit, s", "ratio"], results)


if __name__ == "__main__":
    main()
