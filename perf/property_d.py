"""Ask whether Property D survives the dynamic programme, and print the table of docs/solver.md.

    python perf/property_d.py

Each problem is a seeded three-product logit one with a common price sensitivity, so Assumption 3
holds. A counterexample counts only if a solve with a fifth of the error finds one too.
"""

import warnings

import numpy as np

from subst_env import Problem, load_problem
from subst_env.solvers import AccuracyWarning, check_property_d, myopic, solve

PROBLEMS = 20
KINDS = {
    "additive noise": {"noise": {"form": "additive", "distribution": "uniform", "half_width": 12}},
    "proportional noise": {
        "noise": {"form": "proportional", "distribution": "uniform", "half_width": 60}
    },
    "random volume": {"volume": {"distribution": "uniform", "half_width": 0.6}},
}


def problem_of(kind: str, seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    cost = rng.uniform(5, 10, 3)
    return load_problem(
        {
            "products": 3,
            "horizon": 5,
            "discount": 0.97,
            "choice": {"model": "logit", "quality": cost + rng.uniform(1.5, 4, 3)},
            "demand": {"market_size": {"by_period": rng.uniform(60, 140, 5)}, **KINDS[kind]},
            "costs": {
                "purchase": {"by_period": cost * rng.uniform(0.9, 1.1, (5, 3))},
                "holding": rng.uniform(0.2, 1, 3),
                "backlog": rng.uniform(2, 6, 3),
                "salvage": 0.5 * cost,
            },
        }
    )


def rise(problem: Problem) -> float:
    """Return the largest confirmed rise of a threshold, in periods of demand, or zero."""
    if check_property_d(solve(problem)):
        return 0.0
    found = check_property_d(solve(problem, tolerance=2e-5)).counterexample
    return found["rise"] if found else 0.0


def main() -> None:
    warnings.simplefilter("ignore", AccuracyWarning)
    print("| demand | myopic fails | optimal fails | largest rise, periods of demand |")
    print("|---|---|---|---|")
    for kind in KINDS:
        problems = [problem_of(kind, seed) for seed in range(PROBLEMS)]
        simple = sum(not check_property_d(myopic(problem)) for problem in problems)
        rises = np.array([rise(problem) for problem in problems])
        largest = f"{rises.max():.3f} (seed {rises.argmax()})" if rises.any() else "none"
        counts = f"{simple} of {PROBLEMS} | {(rises > 0).sum()} of {PROBLEMS}"
        print(f"| {kind} | {counts} | {largest} |", flush=True)


if __name__ == "__main__":
    main()
