"""Stable-Baselines3: three kinds of vector environment, and the solver in place of a model."""

import torch
import typer
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv

from subst_env.agents import SubstVecEnv
from subst_env.solvers import evaluate, solve

ID = "subst_env:SubstEnv-v0"  # the prefix makes each new process import subst_env


def main(problem: str = "overstock", steps: int = 200_000) -> None:
    torch.set_num_threads(1)
    solution = solve(problem)
    print(f"The optimal value is {solution.expected_value:.1f}")

    in_process = make_vec_env(ID, 8, seed=0, env_kwargs={"problem": problem})
    spawned = make_vec_env(
        ID,
        2,
        seed=0,
        env_kwargs={"problem": problem},
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )
    for envs in (in_process, spawned):
        mean, spread = evaluate_policy(solution, envs, n_eval_episodes=100)
        print(
            f"In a {type(envs).__name__} the solver earns {mean:.1f} +/- {1.96 * spread / 10:.1f}"
        )
        envs.close()

    native = SubstVecEnv(problem, 64, reward="scaled", discounted=False, infos=False)
    model = PPO(
        "MlpPolicy",
        native,
        n_steps=32,
        batch_size=512,
        learning_rate=lambda remaining: 2e-3 * remaining,
        gamma=native.problem.discount,
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -1.5},
        seed=0,
        device="cpu",
    )
    print(evaluate(model.learn(steps), solution))


if __name__ == "__main__":
    typer.run(main)
