import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO

from subst_env import InputError, make_category
from subst_env.agents import SharedPolicy, SubstVecEnv, load_agent, train
from subst_env.agents.learners.networks import SharedNetwork
from subst_env.agents.learners.sb3.credit import credits
from subst_env.model.economics import reward_of, transition
from subst_env.model.shocks import draw_episodes
from subst_env.solvers import evaluate, solve
from tests.problems import friction_problem

SHOP = make_category(5, 3, horizon=4, frictions=True)


@pytest.mark.parametrize("kind", [PPO, A2C])
def test_a_users_model_trains_saves_and_loads(kind, tmp_path):
    env, keys = SubstVecEnv(SHOP, 16, reward="scaled"), {"problem": SHOP}
    model = kind(SharedPolicy, env, n_steps=4, policy_kwargs=keys, seed=0).learn(128)
    model.save(tmp_path / "model.zip")
    seen = env.reset()
    action = model.predict(seen, deterministic=True)[0]
    assert abs(action).max() > 0
    assert (kind.load(tmp_path / "model.zip").predict(seen, deterministic=True)[0] == action).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "policy_kwargs"),
        ({"problem": "overstock"}, "spaces are not"),
        ({"problem": SHOP, "net_arch": [8]}, "takes no net_arch"),
    ],
)
def test_bad_keywords_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        PPO(SharedPolicy, SubstVecEnv(SHOP), policy_kwargs=keys)


def test_a_product_sees_its_own_open_orders():
    problem = SHOP.replace(supply={"lead_time": [3, 0, 2, 1, 3]}, start={"inventory": 0})
    network = SharedNetwork(problem, 8, 1, "tanh", 1)
    torch.nn.init.normal_(network.product[-1].weight)
    torch.nn.init.zeros_(network.context.weight)
    seen = torch.zeros(problem.state.width + 1 + problem.horizon)
    slopes = torch.autograd.functional.jacobian(lambda row: network(row[None])[0], seen)
    assert ((slopes[:, :10] != 0).numpy() == (problem.state.owner == np.arange(5)[:, None])).all()


@pytest.mark.parametrize("problem", [make_category(6, 1), friction_problem(2, 3, model="fixed")])
def test_a_products_credit_moves_as_the_whole_reward_does(problem):
    problem = problem.replace(shortage={"rule": "lost"}) if problem.lost_sales else problem
    episodes = draw_episodes(problem, np.random.default_rng(0), 1)
    state, own = episodes.start, np.eye(problem.n_products)[0]
    shocks = episodes.customers[:, 0], episodes.noise[:, 0]

    def rewards(step):
        is_fixed = problem.choice.name == "fixed"
        level = problem.state.stock(state) + 2 + step * own * is_fixed
        shares = problem.market.centre[:1] + 1e-7 * step * own * (not is_fixed)
        outcome = transition(problem, 0, state, level, shares, *shocks)
        whole = reward_of(problem, 0, state, outcome, "shaped", False)
        return np.array([credits(problem, 0, state, vars(outcome))[0, 0], whole[0]])

    ours, whole = rewards(1) - rewards(0)
    assert whole != 0 and ours == pytest.approx(whole, rel=1e-3)


@pytest.mark.parametrize("agent", ["ppo", "ppo-model-free", "pathwise"])
def test_a_category_with_frictions_gets_the_shared_network(agent, tmp_path):
    trained = train(SHOP, agent, 0, 1, settings={"episodes": 4}, out=tmp_path)
    assert trained.settings["network"] == "shared"
    assert (load_agent(tmp_path).decide([1] * 5).prices == trained.decide([1] * 5).prices).all()


@pytest.mark.slow
def test_ppo_does_not_hoard_what_is_on_a_deal():
    problem = make_category(20, 7)
    assert evaluate(train(problem, "ppo", 0, 60_000), solve(problem), 100).gap.high < 0.01
