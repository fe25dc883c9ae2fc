"""The compiled step against the array definitions in encoding.py and economics.py."""

from dataclasses import asdict

import numpy as np
import pytest

from subst_env import load_problem, scenario_names
from subst_env.envs import dynamics
from subst_env.envs.batch import INFO_KEYS, Batch
from subst_env.envs.encoding import ACTIONS, encoding_of
from subst_env.errors import InputError
from subst_env.model.economics import reward_of, transition
from subst_env.model.shocks import draw_episodes
from tests.problems import REFERENCES, random_problem, reference


def wild_actions(rng, count, size):
    """Ordinary actions, corners, zeros and points outside the box."""
    actions = rng.uniform(-1, 1, (count, size)) * rng.choice([0.1, 1, 2], (count, 1))
    special = rng.random((count, size)) < rng.choice([0, 0.3, 1], (count, 1))
    return np.where(special, rng.choice([-np.inf, -1, 0, 1, np.inf], (count, size)), actions)


def check_against_definition(problem, actions, seed, count=48):
    rng = np.random.default_rng(seed)
    reward, discounted = ["cash", "shaped"][seed % 2], bool(seed // 2 % 2)
    batch = Batch(problem, count, actions, reward, discounted, record=False)
    encoding, episodes = encoding_of(problem, actions), draw_episodes(problem, rng, count)
    batch.restart(episodes)
    space = batch.spaces()[0]
    np.testing.assert_allclose(batch.observe(), encoding.observe(episodes.start, 0), 2e-7)
    for t in range(problem.horizon):
        stock, action = batch.inventory.copy(), wild_actions(rng, count, 2 * problem.n_products)
        level, shares = encoding.decode(action, stock, t)
        shocks = episodes.volume[:, t], episodes.noise[:, t]
        expected = transition(problem, t, stock, level, shares, *shocks)
        observations, rewards, outcome = batch.step(action)

        for (key, values), found in zip(asdict(expected).items(), outcome, strict=True):
            size = np.abs(values).max() + (key != "shares") * np.abs(stock).max()
            np.testing.assert_allclose(found, values, 1e-9, 1e-9 * size + 1e-12, err_msg=key)
        money = reward_of(problem, t, stock, expected, reward, discounted)
        np.testing.assert_allclose(rewards, money, 1e-9, 1e-9 * np.abs(money).max())
        np.testing.assert_allclose(observations, encoding.observe(outcome[0], t + 1), 2e-7)
        assert all(map(space.contains, observations))
    assert batch.finished == count


@pytest.mark.parametrize("actions", ACTIONS)
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("model", ["logit", "linear", "locational"])
def test_random_problems(model, seed, actions):
    products = 2 if model == "locational" else None
    check_against_definition(random_problem(seed, products, model=model), actions, seed)


@pytest.mark.parametrize("actions", ACTIONS)
@pytest.mark.parametrize("name", [*scenario_names(), *REFERENCES])
def test_named_problems(name, actions):
    problem = reference(name) if name in REFERENCES else load_problem(name)
    check_against_definition(problem, actions, seed=2, count=16)


@pytest.mark.parametrize("actions", ACTIONS)
@pytest.mark.parametrize("model", ["logit", "linear"])
def test_two_hundred_products(model, actions):
    check_against_definition(random_problem(1, 200, 2, model), actions, seed=1, count=16)


@pytest.mark.parametrize("seed", range(6))
def test_a_choice_model_with_no_kernel_uses_the_definition(seed, monkeypatch):
    monkeypatch.setattr(dynamics, "_MODELS", {})
    monkeypatch.setattr(dynamics, "dynamics_of", dynamics.Dynamics)
    problem = random_problem(seed, products=2)
    check_against_definition(problem, ACTIONS[seed % 2], seed)

    batch = Batch(problem, 2, "shares", "cash", True, record=False)
    assert not batch.dynamics.is_compiled
    batch.restart(draw_episodes(problem, np.random.default_rng(0), 2))
    with pytest.raises(InputError, match="NaN"):
        batch.step(np.full((2, 4), np.nan))


def test_the_kernel_writes_the_keys_in_order():
    for index, key in enumerate(INFO_KEYS):
        assert getattr(dynamics.kernels, key.removesuffix("_cost").upper()) == index


def test_the_logarithm_is_good_to_the_last_digits():
    rng = np.random.default_rng(0)
    values = [*10 ** rng.uniform(-300, 300, 2000), *rng.uniform(0.5, 2, 2000), 1, 0.5**0.5, 2**0.5]
    found = [dynamics.kernels._log(float(value)) for value in values]
    np.testing.assert_allclose(found, np.log(values), rtol=1e-15)
