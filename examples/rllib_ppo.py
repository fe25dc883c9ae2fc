"""RLlib: PPO with a worker process, on a local Ray that is bound to loopback."""

import os
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gymnasium as gym
import torch
import typer

from subst_env import load_problem
from subst_env.solvers import evaluate, solve

ZOOM = 4  # RLlib starts with noise of size 1, which would span the whole action box


@contextmanager
def local_ray() -> Iterator[None]:
    """Start a Ray that talks to no other machine. On a cluster, use your own `ray.init`."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # loopback only, on Linux too
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    with tempfile.TemporaryDirectory() as home:
        # Without this file in its home folder, Ray asks the cloud metadata services where it is.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        os.environ.update(PYTHONUSERBASE=site.getuserbase(), HOME=home, USERPROFILE=home)
        import ray  # it reads the variables above as it loads

        ray.init(address="local", num_cpus=2, include_dashboard=False)
        try:
            yield
        finally:
            ray.shutdown()


def main(problem: str = "overstock", steps: int = 48_000) -> None:
    torch.set_num_threads(1)
    loaded = load_problem(problem)
    solution = solve(loaded)
    with local_ray():
        from ray.rllib.algorithms.ppo import PPOConfig
        from ray.tune import register_env

        def make(config: dict) -> gym.Env:
            # The prefix makes the worker import subst_env.
            env = gym.make("subst_env:SubstEnv-v0", **config)
            return gym.wrappers.RescaleAction(env, -ZOOM, ZOOM)

        register_env("subst", make)
        settings = {"problem": loaded.to_dict(), "reward": "scaled", "discounted": False}
        algorithm = (
            PPOConfig()
            .environment("subst", env_config=settings, normalize_actions=False, clip_actions=True)
            .env_runners(num_env_runners=1, num_envs_per_env_runner=16)
            .training(gamma=loaded.discount, lambda_=0.8, lr=1e-3, num_epochs=8)
            .training(train_batch_size_per_learner=2000, minibatch_size=250)
            .debugging(seed=0)
            .build_algo()
        )
        for _ in range(max(steps // 2000, 1)):
            algorithm.train()
        module = algorithm.get_module()
        algorithm.stop()

    def act(observations):
        outputs = module.forward_inference({"obs": torch.as_tensor(observations)})
        return outputs["action_dist_inputs"].chunk(2, -1)[0] / ZOOM  # the means, then the log stds

    print(evaluate(act, solution, batched=True))


if __name__ == "__main__":
    typer.run(main)
