"""Time `evaluate` in this checkout and in another one, such as the last release.

    python perf/scoring.py PATH_OF_THE_OTHER_CHECKOUT

The two take turns on one thread, and each figure is the least CPU time of several runs. It exits
with status 1 if one of our own policies takes over 5% longer here, which is about the noise.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

EPISODES, TURNS, REPEATS, MOST = 2000, 2, 3, 1.05
OURS = ("optimal", "myopic", "base stock", "random")


def measure() -> dict[str, float]:
    """Return the seconds that each policy takes, with whichever subst-env is on the path."""
    import numpy as np

    from subst_env.solvers import base_stock, evaluate, myopic, random_policy, solve

    solution = solve("overstock")
    problem = solution.problem
    policies = solution, myopic(problem), base_stock(problem), random_policy(problem)
    cases = {name: (policy, False) for name, policy in zip(OURS, policies, strict=True)} | {
        "a batched function": (lambda rows: np.zeros((len(rows), 4)), True),
        "an unbatched function": (lambda _: np.zeros(4), False),
    }
    seconds = dict.fromkeys(cases, np.inf)
    for name, (policy, batched) in [*cases.items()] * REPEATS:
        started = time.process_time()
        evaluate(policy, solution, EPISODES, batched=batched)
        seconds[name] = min(seconds[name], time.process_time() - started)
    return seconds


def measure_in(checkout: Path) -> dict[str, float]:
    """Run `measure` in a new process that imports this checkout."""
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA")}
    variables = os.environ | threads | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, __file__, "--measure"]
    return json.loads(subprocess.check_output(command, env=variables))


def main(other: Path) -> int:
    checkouts = Path(__file__).parents[1], other
    runs = [[measure_in(checkout) for checkout in checkouts] for _ in range(TURNS)]
    print("| policy | here | there | ratio |\n|---|---:|---:|---:|")
    missed = False
    for name in runs[0][0]:
        here, there = (min(run[side][name] for run in runs) for side in range(2))
        print(f"| {name} | {here:.2f} s | {there:.2f} s | {here / there:.2f} |")
        missed |= name in OURS and here > MOST * there
    return int(missed)


if __name__ == "__main__":
    if sys.argv[1:] == ["--measure"]:
        print(json.dumps(measure()))
    elif len(sys.argv) == 2 and Path(sys.argv[1], "subst_env").is_dir():
        sys.exit(main(Path(sys.argv[1])))
    else:
        sys.exit(__doc__)
