"""Families of shops, and the environment that draws one at each reset."""

import hashlib
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from subst_env import Family, InputError, SubstEnv, load_family, load_problem, load_suite
from subst_env.families.shops import small_shop
from tests.problems import random_problem

ID, ACTION = "SubstEnvFamily-v0", [4, 3, 9, 7.5]
FEW = Family(range(4), [1000], small_shop, "few")


def test_the_shipped_shops_never_change():
    family = load_family("small-shops")
    assert (len(family.train), family.test) == (500, load_suite("small-shops"))
    assert family.test[0] == load_problem("small-shop-1000")
    prints = "".join(shop.fingerprint for shop in family.train + family.test)
    assert hashlib.sha256(prints.encode()).hexdigest()[:16] == "92304de9ade41b57"


def test_a_family_pickles_and_draws_only_training_shops():
    assert pickle.loads(pickle.dumps(FEW)) == FEW
    assert {FEW.draw(seed) for seed in range(40)} == set(FEW.train)
    env = gym.make(ID, family=FEW).unwrapped
    assert {(env.reset(seed=seed), env.problem)[1] for seed in range(40)} == set(FEW.train)


def test_shops_with_no_name_are_called_after_their_seed_or_position():
    made = Family([3, 5], [8], lambda seed: small_shop(seed).to_dict(), "my")
    assert [shop.name for shop in made.train + made.test] == [
        "my-train-3",
        "my-train-5",
        "my-test-8",
    ]
    listed = Family([small_shop(3), small_shop(5).to_dict()])
    assert [shop.name for shop in listed.train] == ["small-shop-3", "family-train-1"]
    assert listed.train == made.train


@pytest.mark.parametrize("observe", ["numbers", "sales"])
@pytest.mark.parametrize("actions", ["prices", "discrete"])
def test_gymnasium_accepts_it(observe, actions):
    env = gym.make(ID, family=FEW, observe=observe, actions=actions)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*symmetric and normalized")
        check_env(env.unwrapped, skip_render_check=True)
    envs = gym.make_vec(ID, 3, family=FEW, observe=observe, actions=actions)
    envs.reset(seed=0)
    for _ in range(18):
        assert envs.step(envs.action_space.sample())[0] in envs.observation_space


def test_it_plays_a_shop_as_the_single_environment_does_and_shows_its_numbers():
    shop, env = FEW.test[0], gym.make(ID, family=FEW).unwrapped
    alone = SubstEnv(shop, units="raw")
    env.reset(seed=5, options={"problem": shop})
    alone.reset(seed=5)
    numbers = [shop.market_size[0], *shop.choice.quality, shop.choice.price_sensitivity[0]]
    assert len(env.numbers) == 4
    for _ in range(shop.horizon):
        ours, theirs = env.step(ACTION), alone.step(ACTION)
        assert ours[1:4] == theirs[1:4]
        np.testing.assert_allclose(ours[0], np.insert(theirs[0], 2, numbers), 1e-6)


def test_without_the_numbers_shops_that_sell_alike_look_alike():
    shop = small_shop(0)
    costs = {"purchase": 2, "holding": 0.1, "salvage": 0}
    demand = {"market_size": 900, "whole_units": True}
    busy = shop.replace(demand=demand, costs=costs, supply={"capacity": 5})
    shops = [busy, shop.replace(demand=demand | {"market_size": 2000})]
    env, seen = gym.make(ID, family=shops, observe="sales", actions="discrete"), []
    for own in shops:
        first, opening = env.reset(seed=0, options={"problem": own})
        second, *_, info = env.step([4, 3, 1, 2])
        seen.append([first, opening, second, info, env.unwrapped.action_masks()])
    np.testing.assert_equal(*seen)
    assert second[2:8].tolist() == [7.5, 7.5, 4, 3, 4, 3]


@pytest.mark.parametrize("observe", ["numbers", "sales"])
def test_shops_of_the_papers_model_play_and_render(observe):
    shop = random_problem(0, products=2, horizon=3, model="logit")
    shops = [shop.replace(demand={"market_size": size}) for size in (10, 90)]
    limits = {"max_order": 50, "max_price": 30}
    env = gym.make(ID, family=shops, observe=observe, limits=limits, render_mode="ansi")
    env.reset(seed=0)
    assert env.step([5, 5, 12, 12])[0] in env.observation_space
    assert shop.products[0] in env.render()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Family([]), "needs a shop"),
        (lambda: Family("corner-shop"), "must be a list"),
        (lambda: Family([0, 1], [1], small_shop), "also trained on"),
        (lambda: Family(["corner-shop", small_shop(0)]), "horizon: 16 against 14"),
        (lambda: Family(["price-test"]), "has a market"),
        (lambda: Family(range(3)), "make="),
        (lambda: Family(small_shop), "make="),
        (lambda: load_family("small-shop"), "Did you mean"),
        (lambda: gym.make(ID, family=FEW, units="scaled"), "raw"),
        (lambda: gym.make(ID, problem="corner-shop"), "family="),
        (lambda: gym.make(ID, family=FEW).reset(options={"problem": "corner-shop"}), "differs"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
