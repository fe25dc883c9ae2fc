"""Raw units mean what they say, and tell nothing of the demand model."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from subst_env import InputError, SubstEnv, SubstVectorEnv, load_problem, register
from subst_env.model.economics import transition
from tests.problems import friction_problem, random_problem

LIMITS = {"max_order": 30, "max_price": 40}


def check_against_the_model(problem, env, seed):
    """Play random actions, and hold each step to the definition of a period."""
    rng, products, layout = np.random.default_rng(seed), problem.n_products, problem.state
    observation, _ = env.reset(seed=seed)
    for t in range(min(problem.horizon, 4)):
        state, box = env.state, env.action_space
        assert observation in env.observation_space
        np.testing.assert_allclose(observation[: layout.amounts], state[: layout.amounts], 1e-6)
        action = rng.uniform(box.low - 2, box.high + 2)
        observation, _, _, _, info = env.step(action)
        asked = action.clip(box.low, box.high)
        order = np.minimum(asked[:products], problem.capacity[t])
        order = np.rint(order) if problem.whole_units else order
        np.testing.assert_allclose(info["order"], order, 1e-6, 1e-9)
        shares = env._batch.encoding.shares_of(action, t)
        np.testing.assert_allclose(info["shares"], shares, atol=1e-7)
        if len(action) > products and problem.ladder is None:
            wanted = problem.choice.shares(asked[products:])
            if np.allclose(problem.choice.confine(wanted.clip(min=0), problem.market[t]), wanted):
                np.testing.assert_allclose(info["shares"], wanted, atol=1e-5)
        shocks = env._batch._customers[0, t], env._batch._noise[0, t]
        level = layout.stock(state) + info["order"]
        expected = transition(problem, t, state, level, info["shares"], *shocks)
        np.testing.assert_allclose(env.state, expected.state, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("make", [random_problem, friction_problem])
def test_an_action_is_units_and_money(make, seed):
    problem = make(seed)
    limits = {"max_order": 30, "max_price": 40 if problem.ladder else 16}
    check_against_the_model(problem, SubstEnv(problem, units="raw", limits=limits), seed)


def test_a_price_is_charged_as_it_is_or_at_the_nearest_rung():
    env = SubstEnv("overstock", units="raw", limits=LIMITS)
    env.reset(seed=0)
    np.testing.assert_allclose(env.step([1.5, 0, 12.25, 13])[4]["prices"], [12.25, 13])
    env = SubstEnv("corner-shop", units="raw")
    assert env.limits == {"max_order": [10, 9], "min_price": [8, 7.5], "max_price": [11.5, 11]}
    env.reset(seed=0)
    assert env.step([0, 0, 10.4, 10.1])[4]["prices"].tolist() == [9.5, 11]


@pytest.mark.parametrize(
    ("named", "played"), [([60, 7], [13.4, 7]), ([7, 14], [7, 13.4]), ([60, 40], [15, 15])]
)
def test_an_overpriced_product_sells_nothing_and_leaves_the_others_as_named(named, played):
    choice = {"model": "linear", "intercept": [0.6, 0.6], "slopes": [[0.05, -0.01], [-0.01, 0.05]]}
    problem = load_problem("linear").replace(choice=choice)
    env = SubstEnv(problem, units="raw", limits={"max_order": 60, "min_price": 1, "max_price": 60})
    env.reset(seed=0)
    info, action = env.step([5, 5, *named])[4], np.array([5.0, 5, *named])
    np.testing.assert_allclose(info["prices"], played, 1e-9)
    for shares in (info["shares"], env._batch.encoding.shares_of(action, 0)):
        np.testing.assert_allclose(shares, problem.choice.shares(played), atol=1e-9)


@pytest.mark.parametrize("actions", ["prices", "discrete", "indexed"])
def test_nothing_before_the_first_sale_depends_on_demand(actions):
    shop = load_problem("corner-shop")
    choice = {"model": "logit", "quality": [9, 2], "price_sensitivity": 0.8}
    other = shop.replace(demand={"market_size": 300, "whole_units": True}, choice=choice)
    first, second = (SubstEnv(own, units="raw", actions=actions) for own in (shop, other))
    assert first.observation_space == second.observation_space
    assert first.action_space == second.action_space
    first.action_space.seed(0)
    for seed in range(10):
        assert (first.reset(seed=seed)[0] == second.reset(seed=seed)[0]).all()
        action = first.action_space.sample()
        one, two = first.step(action)[4], second.step(action)[4]
        assert all((one[key] == two[key]).all() for key in ("order", "prices"))


def test_a_discrete_order_is_not_raised_by_a_backlog():
    env = SubstEnv("zheng-federgruen-10", units="raw", actions="discrete", limits={"max_order": 7})
    assert env.action_space.nvec.tolist() == [8]
    env.reset(seed=0, options={"inventory": [-500]})
    assert env.step([7])[4]["order"].tolist() == [7]


def test_a_hidden_market_shows_the_last_price_shelf_and_sales_in_every_copy():
    options = {"units": "raw", "limits": {"max_order": 9}}
    env, envs = SubstEnv("price-test", **options), SubstVectorEnv("price-test", 2, **options)
    stock = env.reset(seed=3)[0][0]
    envs.reset(seed=[3, 4])
    seen, *_, info = env.step([5, 9.4])
    assert seen[1:4].tolist() == [9.5, stock + 5, info["sales"][0]]
    assert (envs.step([[5, 9.4]] * 2)[0][0] == seen).all()
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(23):
        seen = env.step([5, 7])[0]
        assert (twin.step([5, 7])[0] == seen).all()
        assert (envs.step([[5, 7]] * 2)[0][0] == seen).all()
    assert not envs.step([[5, 7]] * 2)[0][:, 1:4].any()


def test_an_id_keeps_its_units_and_limits():
    spec = register("RawTest-v0", "overstock", units="raw", limits=LIMITS)
    assert gym.make_vec("RawTest-v0", 2).single_action_space.high.tolist() == [30, 30, 40, 40]
    assert gym.make(type(spec).from_json(spec.to_json())).unwrapped.units == "raw"
    del gym.registry["RawTest-v0"]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ("overstock", {}, "finite max_order"),
        ("overstock", {"limits": {"max_order": 5}}, "finite max_price"),
        ("overstock", {"limits": LIMITS | {"min_price": 50}}, "above max_price"),
        ("overstock", {"limits": {"max_orders": 5}}, "Did you mean 'max_order'"),
        ("overstock", {"limits": {"max_order": [1, 2, 3]}}, "one for each product"),
        ("overstock", {"limits": {"max_order": "many"}}, "one for each product"),
        ("overstock", {"limits": 5}, "give a dict"),
        ("corner-shop", {"limits": {"max_order": np.nan}}, "finite max_order"),
        ("corner-shop", {"limits": {"max_price": 10}}, "rungs outside"),
        ("corner-shop", {"reward": "scaled"}, "size of the market"),
        ("corner-shop", {"actions": "shares"}, "depend on the demand model"),
        ("corner-shop", {"units": "scaled", "limits": LIMITS}, 'for units="raw"'),
        ("corner-shop", {"units": "real"}, "not known"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(InputError, match=message):
        SubstEnv(problem, **{"units": "raw"} | options)
