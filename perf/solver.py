"""Measure the exact solver beside stockpyl and SciPy, and print the tables of docs/solver.md.

    pip install ".[perf]"
    python perf/solver.py

It exits with status 1 if a target is missed. Times are wall-clock, on all cores, after compiling.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, optimize
from stockpyl.finite_horizon import finite_horizon_dp

from subst_env import Problem, load_problem, make_category
from subst_env.solvers import solve
from subst_env.solvers.dp.induction import backward_induction

TWO_PRODUCTS = ("paper", "overstock", "deals", "season", "obsolescence", "linear", "hotelling")
Row = tuple[str, str, bool]


def timed(function: Callable[[], Any], rounds: int = 3) -> tuple[float, Any]:
    """Return the best time of some rounds, and the result."""
    best = np.inf
    for _ in range(rounds):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def against_stockpyl() -> Row:
    means = np.resize([100.0, 160, 60, 40], 20)
    data = {
        "products": 1,
        "horizon": 20,
        "discount": 0.95,
        "choice": {"model": "linear", "intercept": [1], "slopes": [[0.05]]},
        "prices": {"min": 10, "max": 10},
        "demand": {
            "market_size": {"by_period": 2 * means},
            "noise": {"form": "additive", "distribution": "normal", "std": 15},
        },
        "costs": {"purchase": 2, "holding": 1, "backlog": 20, "salvage": 0},
    }
    problem = load_problem(data)
    theirs, found = timed(
        lambda: finite_horizon_dp(20, 1, 20, 0, 0, 2, 0, list(means), 15, discount_factor=0.95), 1
    )
    ours, solution = timed(lambda: solve(problem), 7)
    levels = [solution.decide([0], period).order_up_to[0] for period in range(20)]
    apart = abs(np.subtract(levels, found[1][1:])).max()
    text = f"{theirs / ours:.0f}x ({ours * 1e3:.0f} ms, {theirs:.1f} s); levels within {apart:.2f}"
    return "one product, against stockpyl (100x)", text, theirs / ours >= 100 and apart <= 1


def against_scipy() -> Row:
    """Time SLSQP on the same G, written in NumPy, at a sample of one period's grid points."""
    solution: Any = solve("overstock")
    problem, axes, nodes = solution.problem, solution.functions.axes, solution.functions.nodes
    beta, cost, size = problem.discount, problem.purchase[0], problem.market_size[0]
    holding, backlog, width = problem.holding[0], problem.backlog[0], problem.noise.width[0]
    grid = (
        np.stack(np.meshgrid(*axes.knots, indexing="ij"), -1).reshape(-1, 2).clip(max=solution.top)
    )
    ahead = solution.relative_value(grid, 1).reshape(axes.points, -1)
    spline = interpolate.RectBivariateSpline(*axes.knots, ahead)
    points, weights = np.polynomial.legendre.leggauss(nodes)

    def minus_g(point: np.ndarray) -> float:
        y, q = point[:2] * 30, point[2:]
        prices = problem.choice.quality - np.log(q / max(1 - q.sum(), 1e-12))
        left, spread = y - size * q, width * q
        short = spread * (1 - (left / spread).clip(-1, 1)) ** 2 / 4 + (-left - spread).clip(min=0)
        now = beta * size * (prices - cost) @ q - (1 - beta) * cost @ y
        now -= holding @ (left + short) + backlog @ short
        after = (left[:, None] + np.outer(spread, points)).clip(min=0)
        return -(now + beta * weights @ spline(*after) @ weights / 4) / 100

    def slsqp(stock: np.ndarray) -> float:
        return (
            -100
            * optimize.minimize(
                minus_g,
                [*np.maximum(stock / 30, 1.3), 0.33, 0.27],
                method="SLSQP",
                bounds=[(level / 30, None) for level in stock] + [(1e-6, 1)] * 2,
                constraints=optimize.LinearConstraint([0, 0, 1, 1], ub=1 - 1e-6),
                tol=1e-7,
            ).fun
        )

    sample = grid[np.random.default_rng(0).choice(len(grid), 150, replace=False)]
    theirs, values = timed(lambda: [slsqp(stock) for stock in sample], 1)
    apart = np.median(abs(values - solution.relative_value(sample, 0))) / solution.expected_value
    ours = timed(lambda: backward_induction(problem, axes, nodes, 1e-3, lambda: None))[0]
    theirs, ours = theirs / len(sample), ours / len(grid) / problem.horizon
    text = f"{theirs / ours:.0f}x ({ours * 1e6:.1f} us, {theirs * 1e3:.1f} ms a grid point)"
    return "two products, against SciPy's SLSQP (50x)", text, theirs >= 50 * ours and apart < 1e-5


def horizon_growth() -> Row:
    """Use one grid for both, since a larger value would meet the tolerance on a coarser one."""
    solution: Any = solve("overstock")
    grid = solution.functions.axes, solution.functions.nodes, 1e-3, lambda: None
    problems = (solution.problem.replace(horizon=horizon) for horizon in (20, 200))
    short, long = (timed(lambda p=p: backward_induction(p, *grid), 5)[0] for p in problems)
    text = f"{long / short:.1f}x ({short:.2f} s, {long:.2f} s)"
    return "200 periods against 20, on one grid (about 10x)", text, long <= 12 * short


def batch_of_decisions() -> Row:
    solution = solve("overstock")
    stock = np.random.default_rng(0).uniform(0, 300, (10_000, 2))
    seconds = timed(lambda: solution.decide(stock))[0]
    return "10,000 `decide` states (0.2 s)", f"{seconds:.3f} s", seconds < 0.2


def first_solve() -> Row:
    code = "from subst_env.solvers import solve; solve('overstock')"
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"NUMBA_CACHE_DIR": folder}
        first, second = (
            timed(
                lambda: subprocess.run([sys.executable, "-c", code], env=settings, check=True), 1
            )[0]
            for _ in range(2)
        )
    text = f"{first:.0f} s; {second:.1f} s in the next process"
    return "first solve, with compilation (40 s)", text, first < 40


def size_row(name: str, problem: Problem, tolerance: float | None, rounds: int) -> str:
    seconds, solution = timed(lambda: solve(problem, tolerance=tolerance), rounds)
    error = solution.error / solution.expected_value
    return f"| {name} | {error:.0e} | {solution.functions.axes.points} | {seconds:.2f} s |"


def main() -> int:
    solve("paper")
    print("| measurement (target) | result |\n|---|---|")
    missed = 0
    for measure in (
        against_stockpyl,
        against_scipy,
        horizon_growth,
        batch_of_decisions,
        first_solve,
    ):
        name, text, met = measure()
        missed += not met
        print(f"| {name} | {text}{'' if met else ' MISSED'} |", flush=True)
    print("\n| problem | error | points an axis | time |\n|---|---|---|---|")
    for name in TWO_PRODUCTS:
        print(size_row(f"{name}, tolerance 1e-5", load_problem(name), 1e-5, 2), flush=True)
    for name in ("trio", "tuna"):
        print(size_row(name, load_problem(name), None, 1), flush=True)
    for size, horizon in ((3, 20), (4, 10)):
        name = f"`make_category({size}, horizon={horizon})`"
        print(size_row(name, make_category(size, horizon=horizon), None, 1), flush=True)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
