"""Measure the decomposition, and print the tables of docs/categories.md.

    python perf/categories.py

It exits with status 1 if a target is missed. Times are wall-clock, on all cores, after compiling.
"""

import sys
import time
import tracemalloc

import numpy as np

from subst_env import Problem, load_problem, make_category
from subst_env.solvers import evaluate, myopic, solve

TARGETS = {
    "category-10": (1e-3, 10),
    "category-50": (3e-4, 20),
    "category-200": (2e-4, 60),
    "category-50-shock": (5e-3, 180),
}


def row(name: str, problem: Problem) -> tuple[float, float]:
    """Print one problem's figures, and return its certified gap and seconds."""
    start = time.perf_counter()
    solution = solve(problem)
    seconds, behind = time.perf_counter() - start, evaluate(myopic(problem), solution, 30).gap.mean
    gap = solution.certified_gap
    print(f"| {name} | {gap.percent()} | {seconds:.1f} s | {behind:.1%} |", flush=True)
    return gap.high, seconds


def variants() -> dict[str, Problem]:
    """Return category-50 with one thing changed that makes the bound's work harder."""
    base, rng = load_problem("category-50"), np.random.default_rng(0)
    price, demand = base.purchase.max(0) + 3.7, base.to_dict()["demand"]
    sensitivity = rng.uniform(0.4, 1.2, 50)
    quality = base.choice.to_dict()["quality"] + (sensitivity - 0.6) * price
    slopes = np.diag(rng.uniform(2e-3, 6e-3, 50)) - rng.uniform(0, 4e-5, (50, 50))
    intercept = base.choice.shares(price) + slopes @ price
    return {
        "prices within 0.4 of regular": base.replace(
            prices={"min": price - 0.4, "max": price + 0.4}
        ),
        "price sensitivities from 0.4 to 1.2": base.replace(
            choice={"model": "logit", "quality": quality, "price_sensitivity": sensitivity}
        ),
        "noise correlated at 0.6": base.replace(
            demand=demand | {"noise": demand["noise"] | {"correlation": 0.6}}
        ),
        "linear choice": base.replace(
            choice={"model": "linear", "intercept": intercept, "slopes": slopes}
        ),
    }


def growth() -> tuple[float, float]:
    """Return how many times more time and memory 200 products take than 20."""
    seconds, peaks = [], []
    for problem in (make_category(20), make_category(200)):
        start = time.perf_counter()
        solve(problem)
        seconds.append(time.perf_counter() - start)
        tracemalloc.start()
        solve(problem)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"\n20 products: {seconds[0]:.1f} s and {peaks[0] / 1e6:.0f} MB.")
    print(f"200 products: {seconds[1]:.1f} s and {peaks[1] / 1e6:.0f} MB.")
    return seconds[1] / seconds[0], peaks[1] / peaks[0]


def main() -> int:
    solve(make_category(5, horizon=2))
    print("| problem | certified gap | time | myopic, from the bound |\n|---|---|---|---|")
    met = [
        np.less_equal(row(name, load_problem(name)), most).all() for name, most in TARGETS.items()
    ]
    for name, problem in variants().items():
        row(f"category-50, {name}", problem)
    met.append(max(growth()) <= 12)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
