"""Seeded episodes and solver values, through the public API alone.

tests/data/release holds what commit c59a0c2 gave. Run from a checkout of that commit, this file
writes them again: `PYTHONPATH=. python path/to/pins.py FOLDER`.
"""

import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import subst_env
from subst_env.solvers import base_stock, evaluate, myopic, solve

SETTINGS = {
    "default": {},
    "other": {"actions": "prices", "reward": "shaped", "discounted": False},
}
SOLVED = ("overstock", "season", "hotelling", "linear", "trio", "category-10")


def play(env, steps, seed):
    """Return the first entries of each observation, the rewards and each info's total."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(steps):
        seen, reward, _, _, info = env.step(rng.uniform(-0.7, 0.7, env.action_space.shape))
        totals = [np.sum(info[key]) for key in sorted(info) if key[0] != "_"]
        rows.append([*seen.ravel()[:3], seen.astype(float).sum(), np.sum(reward), *totals])
    return np.array(rows)


def episodes(id, settings):
    """Return an episode of the single environment, then one of the vector environment."""
    played = []
    for env in (gym.make(id, **SETTINGS[settings]), gym.make_vec(id, 3, **SETTINGS[settings])):
        env.reset(seed=7)
        played.append(play(env, env.unwrapped.problem.horizon, 0))
    return np.array(played)


def values(name):
    """Return a solution's value overall and at some states, and two baselines' values."""
    solution = solve(name)
    problem = solution.problem
    states = np.random.default_rng(0).uniform(0, 0.5, (4, problem.n_products)) * solution.top
    scores = [evaluate(rule(problem), solution, 8).value.mean for rule in (myopic, base_stock)]
    at_states = [solution.value(states, period) for period in (0, problem.horizon - 1)]
    return np.concatenate([[solution.expected_value], *at_states, scores])


def main(folder):
    ids = [id for id in gym.registry if id.startswith("SubstEnv")]
    played = {f"{id} {settings}": episodes(id, settings) for id in ids for settings in SETTINGS}
    np.savez_compressed(folder / "episodes.npz", **played)
    np.savez(folder / "values.npz", **{name: values(name) for name in SOLVED})
    prints = {name: subst_env.load_problem(name).fingerprint for name in subst_env.scenario_names()}
    np.savez(folder / "fingerprints.npz", **prints)

    from subst_env.agents import SubstVecEnv

    envs = {
        "single": gym.make("SubstEnv-v0", reward="shaped", render_mode="ansi"),
        "vector": gym.make_vec("SubstEnvLinear-v0", 2, actions="prices"),
        "sb3": SubstVecEnv("deals", 2, seed=0, wide=True),
    }
    following = {}
    for name, env in envs.items():
        env.reset() if name == "sb3" else env.reset(seed=1)
        action = np.full((4,) if name == "single" else (2, 4), 0.1)
        env.step(action)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(env))
        following[name] = env.step(action)[1]
    np.savez(folder / "unpickled.npz", **following)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
