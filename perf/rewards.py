"""Train Stable-Baselines3's PPO, with its default settings, on each reward.

    python perf/rewards.py

It prints the table of docs/libraries.md, in about five minutes of one core.
"""

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from subst_env.solvers import evaluate, solve

PROBLEMS = ("overstock", "deals", "season")
STEPS = 100_000


def main() -> None:
    torch.set_num_threads(1)
    print(f"| gap after {STEPS:,} steps | {' | '.join(f'`{name}`' for name in PROBLEMS)} |")
    print("| --- |" + " ---: |" * len(PROBLEMS))
    solutions = [solve(name) for name in PROBLEMS]
    for reward in ("cash", "scaled"):
        gaps = []
        for solution in solutions:
            env = gym.make("SubstEnv-v0", problem=solution.problem, reward=reward, infos=False)
            model = PPO("MlpPolicy", env, seed=0, device="cpu").learn(STEPS)
            gaps.append(f"{evaluate(model, solution, 500).gap.mean:.1%}")
        print(f'| `"{reward}"` | {" | ".join(gaps)} |', flush=True)


if __name__ == "__main__":
    main()
