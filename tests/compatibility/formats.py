"""Small files of each released format, with what they gave then.

tests/data/release/formats holds what commit c59a0c2 wrote. Run from a checkout of that commit, this
file writes them again: `PYTHONPATH=. python path/to/formats.py FOLDER`.
"""

import contextlib
import json
import signal
import sys
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np

from subst_env import load_problem
from subst_env.solvers import evaluate, myopic, solve

PROBLEM = load_problem("overstock").replace(horizon=3)
STATES = np.array([[0.0, 0.0], [90.0, 10.0], [-20.0, 70.0]])
ROUND = 4 * PROBLEM.horizon
_TINY = {"episodes": 4, "width": 4}
_REPLAY = {"gradient_steps": 2, "batch_size": 8, "buffer_size": 48, "optimizer": "adam"}
RUNS = {
    "ppo": ("ppo", _TINY | {"actions": "prices"}),
    "sac": ("sac", _TINY | _REPLAY),
    "td3": ("td3", _TINY | _REPLAY),
    "pathwise": ("pathwise", _TINY),
    "shared": ("pathwise", _TINY | {"network": "shared"}),
}
BENCHMARK = {"agents": "pathwise:width=4:episodes=4", "seeds": 1, "steps": 24, "episodes": 20}


def decisions(policy):
    decision = policy.decide(STATES, 1)
    return np.hstack([decision.order, decision.prices]).tolist()


def write_agents(folder, solution):
    from subst_env.agents import train, training

    advance, gave = training._Run.advance, {}

    def interrupted(run):
        if run.steps == ROUND:
            signal.raise_signal(signal.SIGINT)
        advance(run)

    for name, (kind, settings) in RUNS.items():
        agent = train(PROBLEM, kind, 0, 4 * ROUND, settings=settings, solution=solution)
        agent.save(folder / f"agent-{name}.npz")
        gave[name] = decisions(agent)
        run = folder / f"run-{name}"
        with patch.object(training._Run, "advance", interrupted):  # noqa: SIM117
            with contextlib.suppress(KeyboardInterrupt):
                train(PROBLEM, kind, 0, 4 * ROUND, settings=settings, out=run)
        for log in (run / "tensorboard").iterdir():
            log.unlink()
    return gave


def main(folder):
    from stable_baselines3 import PPO

    from subst_env.agents import run_record, write_results
    from subst_env.benchmark import run_benchmark
    from subst_env.benchmark.dataset import record_dataset

    PROBLEM.save(folder / "problem.toml")
    PROBLEM.save(folder / "problem.json")
    gave = {}
    for method in ("decomposition", "dp"):
        solution = solve(PROBLEM, method, 1e-3)
        solution.save(folder / f"solution-{method}.npz")
        values = solution.value(STATES, 1).tolist()
        gave[method] = {"decisions": decisions(solution), "values": values, "text": repr(solution)}
    gave["agents"] = write_agents(folder, solution)

    record = run_record(PROBLEM, myopic(PROBLEM), evaluate(myopic(PROBLEM), solution, 20))
    write_results(folder / "results.json", [record])
    run_benchmark(PROBLEM, out=folder / "benchmark", workers=1, tolerance=1e-3, **BENCHMARK)
    record_dataset(PROBLEM, "myopic", 2, actions="prices", infos=False, out=folder / "minari")

    env = gym.make("SubstEnv-v0", problem=PROBLEM)
    model = PPO("MlpPolicy", env, n_steps=6, batch_size=6, policy_kwargs={"net_arch": [4]}, seed=0)
    model.learn(12).save(folder / "sb3.zip")
    gave["sb3"] = evaluate(model, solution, 20).regret.mean
    (folder / "gave.json").write_text(json.dumps(gave, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
