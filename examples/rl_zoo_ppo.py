"""RL Zoo: train with its own command, then score the model that it saved."""

import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import typer
from stable_baselines3 import PPO

from subst_env.solvers import evaluate, solve


def main(env: str = "SubstEnv-v0", steps: int = 200_000) -> None:
    solution = solve(gym.spec(env).kwargs["problem"])
    with tempfile.TemporaryDirectory() as logs:
        command = [sys.executable, "-m", "rl_zoo3.train", "--algo", "ppo"]
        command += ["--env", env, "--gym-packages", "subst_env"]  # a plain id, with no prefix
        command += ["--conf-file", str(Path(__file__).with_name("rl_zoo.yml"))]
        command += ["--n-timesteps", str(steps), "--log-folder", logs]
        command += ["--seed", "0", "--num-threads", "1", "--device", "cpu", "--verbose", "0"]
        subprocess.run(command, check=True)
        model = PPO.load(Path(logs, "ppo", f"{env}_1", f"{env}.zip"), device="cpu")
    print(evaluate(model, solution))


if __name__ == "__main__":
    typer.run(main)
