"""The CPU time of `fit` beside that of `pandas.read_csv`, how it grows, and the time of `advise`.

python perf/fitting.py [--rows 1000000] [--only files|growth|advice|shops]
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from subst_env.cli.printing import print_table
from subst_env.fitting import advise, fit


def sales(rows: int, products: int, digits: int = 2, stores: int = 1) -> pd.DataFrame:
    """Return numbered periods of one store, or dated ones of several, with a promotion."""
    rng, periods = np.random.default_rng(0), rows // products // stores
    shape = stores, periods, products
    store, period, product = np.indices(shape).reshape(3, -1)
    prices, promo = rng.uniform(4, 6, shape).round(digits), rng.random(shape) < 0.2 * (stores > 1)
    weight = np.exp(3 - np.log(products) - 0.8 * prices + 0.4 * promo)
    shares = weight / (1 + weight.sum(2, keepdims=True))
    units = 5000 * products * shares * rng.lognormal(0, 0.2, shape)
    table = pd.DataFrame(
        {
            "period": period,
            "product": np.array([f"item {j}" for j in range(products)])[product],
            "price": prices.ravel(),
            "units": units.ravel().round().astype(int),
            "customers": 5000 * products,
        }
    )
    if stores == 1:
        return table
    dates = pd.date_range("2022-01-03", periods=periods, freq="7D").strftime("%Y-%m-%d")
    return table.assign(
        period=dates[period],
        store=store,
        promo=promo.ravel().astype(int),
        customers=table.customers + store,
    )


def with_stock(table: pd.DataFrame) -> pd.DataFrame:
    stock = np.random.default_rng(1).integers(1200, 3000, len(table))
    units = np.minimum(table.units, stock)
    return table.assign(units=units, closing_stock=stock - units)


def order_lines(rows: int) -> pd.DataFrame:
    weeks = sales(20 * 104, 20).drop(columns="customers")
    rng = np.random.default_rng(2)
    lines = weeks.iloc[np.sort(rng.choice(len(weeks), rows, p=weeks.units / weeks.units.sum()))]
    seconds = lines.period.to_numpy() * 604_800 + rng.integers(0, 604_800, rows)
    stamps = pd.Timestamp("2022-01-03") + pd.to_timedelta(seconds, "s")
    return lines.assign(period=stamps, units=rng.integers(1, 4, rows), order=np.arange(rows))


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def files(rows: int, path: Path) -> None:
    european = {"sep": ";", "decimal": ","}
    cases = {
        "4 products": (lambda: sales(rows, 4), {}),
        "100 products": (lambda: sales(rows, 100), {}),
        "1000 products": (lambda: sales(rows, 1000), {}),
        "100 products, decimal commas": (lambda: sales(rows, 100), european),
        "the same, every price different": (lambda: sales(rows, 100, 8), european),
        "1000 stores, promotions": (lambda: sales(rows, 10, stores=1000), {}),
        "the same, with stock-outs": (lambda: with_stock(sales(rows, 10, stores=1000)), {}),
        "order lines with timestamps": (lambda: order_lines(rows), {}),
    }
    results = []
    for name, (table, style) in cases.items():
        table().to_csv(path, index=False, **style)
        market = rows if name.startswith("order") else None
        read = min(seconds(partial(pd.read_csv, path, **style)) for _ in range(2))
        whole = seconds(partial(fit, path, market_size=market))
        results.append([name, f"{read:.2f}", f"{whole:.1f}", f"{whole / read:.0f}"])
    print_table([f"{rows:,} rows", "read_csv, s", "fit, s", "ratio"], results)


def growth(rows: int, path: Path) -> None:
    results = []
    for size, stores in [(rows // 4, 250), (rows // 2, 500), (rows, 1000), (rows, 250)]:
        sales(size, 10, stores=stores).to_csv(path, index=False)
        spent = seconds(partial(fit, path))
        tracemalloc.start()
        fit(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        results.append(
            [f"{size:,}", f"{stores:,}", f"{1e6 * spent / size:.1f}", f"{peak / size:.0f}"]
        )
    print_table(["rows", "stores", "microseconds a row", "peak bytes a row"], results, left=())


def advice(rows: int, path: Path) -> None:
    rng, plain = np.random.default_rng(3), sales(4 * 104, 4)
    traffic = rng.normal(1, 0.1, 104).repeat(4)
    busy = plain.assign(units=(plain.units * traffic).round(), customers=plain.customers * traffic)
    pair = np.where(plain.index % 4 < 2, rng.lognormal(0, 0.3, 104).repeat(4), 1)
    tables = {
        "independent noise": plain,
        "a volume shock": busy,
        "volume and correlation": busy.assign(units=(busy.units * pair).round()),
    }
    results = []
    for name, table in tables.items():
        work = partial(advise, fit(table).problem, [6000, 0, 500, 3000], progress=False)
        if not results:
            work()  # Compile.
        results.append([name, f"{seconds(work):.1f}"])
    print_table(["advise, 4 products", "s"], results)


def shops(rows: int, path: Path) -> None:
    results = []
    for name, size in {"corner-shop": 2, "shop-10": 10, "shop-50": 50, "shop-200": 200}.items():
        work = partial(advise, name, [5] * size, progress=False)
        if size <= 10:
            work()  # Compile.
        results.append([name, f"{seconds(work):.1f}"])
    print_table(["advise, with frictions", "s"], results)


def main() -> None:
    parts = {part.__name__: part for part in (files, growth, advice, shops)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in [options.only] if options.only else parts:
            parts[name](options.rows, Path(folder) / "sales.csv")


if __name__ == "__main__":
    main()
