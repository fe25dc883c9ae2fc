"""Measure the lattice beside a plain enumeration and DynaPlex, and print docs/lattice.md's tables.

    pip install ".[perf]"
    OMP_NUM_THREADS=1 python perf/lattice.py [scenarios] [suites] [dynaplex]

It exits with status 1 if a target is missed. Times are CPU seconds on one core, after compiling.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from subst_env import load_problem, load_suite
from subst_env.solvers import solve

SCENARIOS = ("lost-sales", "switching", "lead-time", "order-cost", "corner-shop")
INSTANCES = (
    ("poisson", 4, 1),
    ("poisson", 9, 2),
    ("poisson", 9, 3),
    ("poisson", 9, 4),
    ("geometric", 19, 2),
    ("geometric", 4, 3),
    ("geometric", 9, 4),
)
SAMPLE = 100


def timed(function: Callable[[], Any], rounds: int = 1) -> tuple[float, Any]:
    """Return the least CPU time of some rounds, and the result."""
    best = np.inf
    for _ in range(rounds):
        start = time.process_time()
        result = function()
        best = min(best, time.process_time() - start)
    return best, result


class Enumeration:
    """Values a first decision of two products by listing its transitions in NumPy."""

    def __init__(self, solution: Any) -> None:
        self.solution, self.problem = solution, solution.problem
        self.prices, self.shares = self.problem.ladder.offered(0)
        counts, self.demands, self.switchers = np.arange(100), [], []
        for shares in self.shares:
            own = stats.poisson.pmf(counts, shares[:, None] * self.problem.market_size[0])
            joint = np.outer(*own)
            self.demands.append((np.argwhere(joint > 1e-12), joint[joint > 1e-12]))
            rates = self.problem.substitution * shares[::-1] / (1 - shares)
            self.switchers.append(stats.binom.pmf(counts, counts[:, None], rates[:, None, None]))

    def worth(self, state: np.ndarray, order: np.ndarray, offer: int) -> float:
        problem, (demand, chance) = self.problem, self.demands[offer]
        shelf = problem.state.shelf(state, order)
        left = shelf - demand
        short = (-left).clip(min=0).astype(int)
        cash = -(chance @ short) @ (problem.backlog[0] + problem.lost_sale[0])
        left = left.clip(min=0) if problem.lost_sales else left
        if problem.substitution.any():
            away, source = short.max(1) * (short.min(1) == 0), short.argmax(1)
            rows = np.repeat(np.arange(len(away)), away + 1)
            moved = np.arange(len(rows)) - np.searchsorted(rows, rows)
            chance = chance[rows] * self.switchers[offer][source[rows], away[rows], moved]
            left = (left[rows] - moved[:, None]).clip(min=0)
        cash += problem.discount * (shelf - chance @ left) @ self.prices[offer]
        cash -= chance @ left.clip(min=0) @ problem.holding[0] + order @ problem.purchase[0]
        cash -= (order > 0) @ problem.order_cost[0] + order.any() * problem.joint_order_cost[0]
        following, numbers = problem.state.following(state, left, order), []
        for j, axis in enumerate(self.solution.lattice.axes):
            cells = following[:, problem.state.owner == j].astype(int)
            numbers.append(axis.number(cells) - axis.floor)
        later = self.solution.tables.values[1][tuple(numbers)]
        later += problem.state.position(following) @ problem.purchase[1]
        return float(cash + problem.discount * chance @ later)


def enumeration_seconds(solution: Any) -> float:
    """Time a sample of the lattice's decisions, check their values, and scale up to all."""
    problem, rng, plain = solution.problem, np.random.default_rng(0), Enumeration(solution)
    states, orders = np.zeros((SAMPLE, problem.state.width)), np.zeros((SAMPLE, 2))
    count = len(plain.shares) * np.ones(problem.horizon)
    for j, axis in enumerate(solution.lattice.axes):
        options = np.clip(axis.size - axis.spare - axis.positions, 1, axis.most + 1)
        count[: problem.horizon - axis.lead] *= options.sum()
        weights = options * (axis.positions >= -axis.floor)
        chosen = rng.choice(len(options), SAMPLE, p=weights / weights.sum())
        states[:, problem.state.owner == j] = axis.cells()[chosen] + axis.floor
        orders[:, j] = rng.integers(options[chosen])
        count[problem.horizon - axis.lead :] *= len(options)
    offers = rng.integers(len(plain.shares), size=SAMPLE)
    seconds, values = timed(lambda: list(map(plain.worth, states, orders, offers)), 3)
    ours = solution.tables.worth(solution.tables.place(states, 0), 0, orders, plain.shares[offers])
    ours += problem.state.position(states) @ problem.purchase[0]
    np.testing.assert_allclose(values, ours, atol=1e-5)
    return seconds / SAMPLE * count.sum()


def scenarios() -> bool:
    print("| scenario | states | value | error | time (30 s) | against enumeration (100x) |")
    print("|---|--:|--:|--:|--:|--:|")
    solve(load_problem("lost-sales").replace(horizon=1))
    met = True
    for name in SCENARIOS:
        seconds, solution = timed(lambda name=name: solve(name))
        ratio = enumeration_seconds(solution) / seconds if solution.problem.whole_units else None
        met &= solution.converged and seconds <= 30 and (ratio is None or ratio >= 100)
        print(
            f"| `{name}` | {math.prod(solution.lattice.shape):,} | {solution.expected_value:.4f} "
            f"| {solution.error:.0e} | {seconds:.1f} s | {f'{ratio:,.0f}x' if ratio else ''} |",
            flush=True,
        )
    return met


def suites() -> bool:
    print("| problems | all | the slowest | largest relative error |\n|---|--:|--:|--:|")
    groups = {f"`{name}`": load_suite(name) for name in ("zipkin", "zheng-federgruen")}
    groups["`zipkin-poisson-p4-l6`"] = (load_problem("zipkin-poisson-p4-l6"),)
    for words, whole in (("whole units", True), ("continuous", False)):
        unseen = [problem for problem in load_suite("unseen") if problem.has_frictions]
        groups[f"`unseen`, {words}"] = tuple(p for p in unseen if p.whole_units == whole)
    for name, problems in groups.items():
        times, errors = [], []
        for problem in problems:
            seconds, solution = timed(lambda problem=problem: solve(problem))
            times.append(seconds)
            errors.append(solution.error / abs(solution.expected_value))
        print(
            f"| {name} ({len(times)}) | {sum(times):.1f} s | {max(times):.1f} s "
            f"| {max(errors):.0e} |",
            flush=True,
        )
    return True


def dynaplex() -> bool:
    from dynaplex import ExactSolver
    from dynaplex.modelling import DiscreteDist
    from dynaplex.models.lost_sales import LostSalesMDP

    print("| demand, p, L | mean cost | ours | DynaPlex | ratio |\n|---|--:|--:|--:|--:|")
    met = True
    for demand, penalty, lead_time in INSTANCES:
        model = LostSalesMDP(float(penalty), 1.0, lead_time, getattr(DiscreteDist, demand)(5.0))
        theirs, found = timed(lambda model=model: ExactSolver(model).solve())
        problem = load_problem(f"zipkin-{demand}-p{penalty}-l{lead_time}")
        ours, solution = timed(lambda problem=problem: solve(problem), 3)
        np.testing.assert_allclose(-solution.average_profit, found.cost, atol=1e-4)
        met &= theirs / ours >= (100 if (demand, penalty, lead_time) == INSTANCES[-1] else 1)
        print(
            f"| {demand}, {penalty}, {lead_time} | {found.cost:.4f} | {ours:.2f} s "
            f"| {theirs:.1f} s | {theirs / ours:.0f}x |",
            flush=True,
        )
    return met


def main() -> int:
    parts = {part.__name__: part for part in (scenarios, suites, dynaplex)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    missed = []
    for name in sys.argv[1:] or parts:
        missed += [] if parts[name]() else [name]
        print()
    print(f"MISSED: {', '.join(missed)}" if missed else "Every target was met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
