"""Episodes, solver values and pickled environments are what the first release gave."""

import pickle

import numpy as np
import pytest

from subst_env import load_problem
from tests.compatibility import pins
from tests.problems import DATA

RELEASE = DATA / "release"


def pinned(name):
    with np.load(RELEASE / f"{name}.npz") as entries:
        return dict(entries)


@pytest.mark.parametrize("key", pinned("episodes"))
def test_seeded_episodes(key):
    expected = pinned("episodes")[key]
    np.testing.assert_allclose(pins.episodes(*key.split()), expected, rtol=1e-9, atol=1e-6)


def test_fingerprints():
    for name, fingerprint in pinned("fingerprints").items():
        assert load_problem(name).fingerprint == fingerprint


@pytest.mark.parametrize(
    "name", [pins.SOLVED[0], *(pytest.param(n, marks=pytest.mark.slow) for n in pins.SOLVED[1:])]
)
def test_solver_values(name):
    np.testing.assert_allclose(pins.values(name), pinned("values")[name], rtol=1e-9)


@pytest.mark.parametrize("name", ["single", "vector", "sb3"])
def test_a_pickled_environment_plays_on(name):
    env = pickle.loads((RELEASE / f"{name}.pickle").read_bytes())
    reward = env.step(np.full((4,) if name == "single" else (2, 4), 0.1))[1]
    np.testing.assert_allclose(reward, pinned("unpickled")[name], rtol=1e-12)
    if name == "single":
        assert "2 of 20 periods played" in env.render()
    env.reset()
