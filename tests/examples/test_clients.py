"""Each example really trains: from a folder with its own `agents`, it beats where it started."""

import copy
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from subst_env.solvers import evaluate, solve

ROOT = Path(__file__).parents[2]
CLIENTS = {
    "plain_ppo": ("torch", 60_000),
    "sb3_ppo": ("stable_baselines3", 40_000),
    "rl_zoo_ppo": ("rl_zoo3", 40_000),
    "torchrl_ppo": ("torchrl", 60_000),
    "rllib_ppo": ("ray.rllib", 48_000),
}
pytestmark = pytest.mark.slow


def installed(module):
    # Ray ships RLlib's code even without its extra, which also brings dm-tree.
    return all(map(find_spec, ["ray", "tree"] if module == "ray.rllib" else [module]))


@pytest.fixture(scope="module")
def untrained_gap():
    return evaluate(lambda _: np.zeros(4), solve("overstock")).gap.low


@pytest.mark.parametrize("name", CLIENTS)
def test_an_example_learns(name, untrained_gap, tmp_path):
    module, steps = CLIENTS[name]
    if not installed(module):
        pytest.skip(f"needs {module}: run examples/heavy_clients.sh")
    for package in ("agents", "solvers"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text("raise ImportError('the wrong package')")
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / f"{name}.py", "--steps", str(steps)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    gap = float(re.search(r"^gap +([\d.]+)%", done.stdout, re.MULTILINE)[1]) / 100
    assert 0 < gap < 0.9 * untrained_gap


def test_torchrl_sees_the_vector_envs_own_steps():
    torchrl = pytest.importorskip("torchrl.envs")
    wrapped = gym.make_vec("SubstEnv-v0", 3, autoreset_mode="SameStep")
    env = torchrl.GymWrapper(wrapped)
    first = env.reset()
    ours = copy.deepcopy(wrapped)
    rollout = env.rollout(25, tensordict=first, auto_reset=False, break_when_any_done=False)
    for step in rollout.unbind(1):
        observations, rewards, terminated, _, info = ours.step(step["action"].numpy())
        last = np.stack(info["final_obs"]) if terminated.any() else observations
        np.testing.assert_array_equal(step["next", "observation"], last)
        np.testing.assert_allclose(step["next", "reward"][:, 0], rewards, 1e-6)
        np.testing.assert_array_equal(step["next", "terminated"][:, 0], terminated)
        if terminated.all():
            ours.reset()  # as TorchRL does, on top of the autoreset
