"""The agents on frictions and infinite horizons, held to optima that are worked out here."""

import numpy as np
import pytest
import torch
from scipy import stats

from subst_env import InputError, load_problem, make_category
from subst_env.agents import AGENTS, agents_for, load_agent, track_of, train, training
from subst_env.agents.archive import read_archive, write_archive
from subst_env.agents.learners.draws import Draws
from subst_env.agents.learners.registry import LEARNERS, checked_settings, default_steps
from subst_env.agents.learners.rewards import TrainingEnv
from subst_env.envs.encoding import encoding_of
from subst_env.model.decision import checked_decision
from subst_env.model.economics import reward_of, transition
from subst_env.model.features import FEATURES
from subst_env.model.shocks import draw_episodes
from subst_env.solvers import evaluate, solve
from tests.agents.test_training import weights
from tests.problems import friction_problem
from tests.subst_env.envs.test_perishables import perishable_problem

MEMORYLESS = [agent for agent in AGENTS if agent != "ppo-recurrent"]
TUNED = [agent for agent in MEMORYLESS if "untuned" not in agent and agent != "ppo-default"]


def classic(**tables):
    data = {"products": 1, "horizon": "infinite", "discount": 1}
    data |= {"choice": {"model": "fixed", "shares": 1}}
    return load_problem(data | {"demand": {"market_size": 3, "whole_units": True}} | tables)


WAITING = classic(
    costs={"holding": 1, "lost_sale": 12}, shortage={"rule": "lost"}, supply={"lead_time": 1}
)
BATCHING = classic(costs={"holding": 1, "backlog": 6, "order": 20})
FRESH = classic(
    demand={"counts": [0.3, 0.05, 0.1, 0.1, 0.05, 0.1, 0.3], "whole_units": True},
    costs={"purchase": 2, "holding": 0.5, "lost_sale": 9, "waste": 3},
    shortage={"rule": "lost"},
    supply={"lead_time": 1, "shelf_life": 2, "sell_first": "newest", "pack": 2, "capacity": 8},
)


def mean_cost(problem, agent=None):
    """Relative value iteration, over every order or over the agent's."""
    stock = np.arange(0 if problem.lost_sales else -40, 41.0)
    x, a, d = np.ix_(stock, np.arange(61.0), np.arange(25.0))
    if agent is not None:
        a = agent.decide(stock[:, None]).order[:, :, None]
    net = x + a * (not problem.lost_sales) - d
    following = net.clip(min=0) + a if problem.lost_sales else net
    short = (problem.backlog + problem.lost_sale)[0, 0]
    cost = np.maximum(net, -short * net) + problem.order_cost[0, 0] * (a > 0)
    index, value = (following.clip(stock[0], 40) - stock[0]).astype(int), 0 * stock
    for _ in range(300):
        change = ((cost + value[index]) @ stats.poisson(3).pmf(d.ravel())).min(1) - value
        value += change / 2
    return change[stock == 0].item()


def tiny(agent):
    updates = {"gradient_steps": 2, "batch_size": 16, "buffer_size": 256}
    return {"episodes": 4, "width": 8} | (updates if agent in ("sac", "td3", "dqn") else {})


def started(problem, agent, settings, rounds):
    steps = rounds * checked_settings(problem, agent, settings).round_steps(problem)
    plan = training.plan_training(problem, agent, 0, steps, settings, None, False, False, "cpu")
    return training._Run(plan, None)


@pytest.mark.parametrize(("problem", "most"), [(WAITING, 0.005), (BATCHING, 0.01)])
@pytest.mark.slow
def test_fitted_values_find_the_optimal_mean_cost(problem, most):
    agent = train(problem, "fvi", 0, 20_000, settings={"episodes": 32, "batch_size": 64})
    assert -1e-6 < mean_cost(problem, agent) / mean_cost(problem) - 1 < most


@pytest.mark.slow
def test_fitted_values_order_fresh_packs_on_top_of_old_stock():
    agent = train(FRESH, "fvi", 0, 20_000, settings={"episodes": 32, "batch_size": 64})
    assert evaluate(agent, solve(FRESH), 20).gap.mean < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "agent", "steps", "most"),
    [
        (WAITING, "pathwise", 400_000, 0.01),
        (WAITING, "ppo-model-free", 400_000, 0.02),
        (WAITING, "dqn", 100_000, 0.05),
        (WAITING, "td3", 50_000, 0.05),
        (BATCHING, "ppo", 400_000, 0.02),
    ],
)
def test_learners_look_past_the_end_of_a_round(problem, agent, steps, most):
    assert mean_cost(problem, train(problem, agent, 0, steps)) / mean_cost(problem) - 1 < most


@pytest.mark.parametrize("agent", TUNED)
def test_any_mix_of_frictions_trains_saves_and_decides_feasibly(agent, tmp_path):
    problems = [friction_problem(seed, infinite=seed % 3 == 0) for seed in range(6)]
    problems += map(perishable_problem, range(4))
    problems = [each for each in [*problems, WAITING] if agent in agents_for(each)]
    for problem in problems:
        trained = train(problem, agent, 0, 1, settings=tiny(agent))
        trained.save(tmp_path / "agent.npz", overwrite=True)
        state = draw_episodes(problem, np.random.default_rng(0), 5).start
        decision = load_agent(tmp_path / "agent.npz").decide_batch(state, 1)
        checked_decision(problem, 1, state, decision)
        assert (decision.order == trained.decide_batch(state, 1).order).all()


@pytest.mark.parametrize(
    ("agent", "changes"),
    [
        *((agent, tiny(agent)) for agent in ("ppo", "pathwise", "fvi", "dqn")),
        ("ppo", tiny("ppo") | {"network": "shared"}),
        pytest.param("ppo-untuned", {}, marks=pytest.mark.slow),
        pytest.param("dqn-untuned", {}, marks=pytest.mark.slow),
    ],
)
def test_an_infinite_horizon_resumes_where_it_stopped(agent, changes, tmp_path):
    with training._own_globals(1):
        unbroken, resumed = (started(BATCHING, agent, changes, 2) for _ in range(2))
        unbroken.advance()
        write_archive(tmp_path / "state.npz", unbroken.learner.state(), False)
        resumed.learner.restore(read_archive(tmp_path / "state.npz"))
        resumed.steps = unbroken.steps
        for run in (unbroken, resumed):
            run.advance()
    assert torch.equal(weights(resumed.agent()), weights(unbroken.agent()))


def test_a_round_of_an_infinite_horizon_is_never_done_and_the_next_goes_on():
    env = TrainingEnv(WAITING, checked_settings(WAITING, "ppo", {"episodes": 200}), True)
    env.seed(0)
    env.reset()
    for _ in range(env.problem.horizon):
        seen, _, dones, _ = env.step(np.full((200, 1), 0.5))
        assert not dones.any()
    assert 0.9 < (env.reset() == seen).mean() < 1


def test_draws_have_the_mean_of_plain_sampling():
    for seed, problem in enumerate([*map(friction_problem, range(6)), FRESH]):
        rng = np.random.default_rng(seed)
        encoding, episodes = encoding_of(problem), draw_episodes(problem, rng, 8000)
        state, action = (
            episodes.start[:1].repeat(8000, 0),
            rng.uniform(0, 0.3, encoding.action_size),
        )
        actions, shocks = (
            np.tile(action, (8000, 1)),
            (episodes.customers[:, 1], episodes.noise[:, 1]),
        )
        outcome = transition(problem, 1, state, *encoding.decode(actions, state, 1), *shocks)
        plain = reward_of(problem, 1, state, outcome, "shaped", False)
        drawn = Draws(encoding, (1000, 1, 8), "shaped").play(state[:1000], 1, actions[:1000], rng)
        assert abs(drawn.rewards.mean() - plain.mean()) <= 5 * plain.std() / 8000**0.5 + 1e-9


def test_tracks():
    free = [agent for agent in AGENTS if track_of(agent) == "model-free"]
    assert free == ["ppo-model-free", "ppo-untuned", "dqn-untuned", "ppo-recurrent", "ppo-default"]
    assert track_of("sac", {"smooth": False}) == "model-free"
    assert train(WAITING, "pathwise", 0, 0, settings={"smooth": False}).track == "model-based"


def test_untuned_agents_record_the_defaults_that_they_run_with(tmp_path):
    for agent in ("ppo-untuned", "dqn-untuned", "ppo-default"):
        run = started(WAITING, agent, {}, 1)
        model, settings = run.learner.model, run.plan.settings
        assert (model.learning_rate, model.n_envs) == (settings.learning_rate, 1)
        assert model.policy.activation_fn.__name__.lower() == settings.activation
        seen = encoding_of(WAITING).observe(np.arange(9.0)[:, None], 0)
        action = model.predict(seen.astype(np.float32), deterministic=True)[0].reshape(9, 1)
        run.agent().save(tmp_path / f"{agent}.npz")
        ours = load_agent(tmp_path / f"{agent}.npz").network
        assert np.allclose(ours(torch.from_numpy(seen)), action, atol=1e-6)


def test_the_reference_is_the_librarys_ppo_on_the_scaled_reward():
    from stable_baselines3 import PPO

    run = started(WAITING, "ppo-default", {}, 1)
    plain, model = PPO("MlpPolicy", run.learner.env), run.learner.model
    assert default_steps(WAITING, "ppo-default") >= 200_000 and model.env.reward == "scaled"
    for name in ("n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "ent_coef"):
        assert getattr(model, name) == getattr(plain, name)
    assert (repr(model.policy), model.learning_rate) == (repr(plain.policy), plain.learning_rate)


@pytest.mark.parametrize("agent", MEMORYLESS)
def test_a_new_feature_is_refused_by_name(agent, monkeypatch):
    assert agent in agents_for(WAITING)
    monkeypatch.setitem(FEATURES, "shelf lives", lambda problem: True)
    with pytest.raises(InputError, match=f"{agent} does not handle shelf lives"):
        train(WAITING, agent, 0, 0)
    # When one learner claims it, no other does.
    monkeypatch.setattr(LEARNERS[agent], "features", (*LEARNERS[agent].features, "shelf lives"))
    assert agents_for(WAITING) == (agent,)


def test_what_an_agent_cannot_do_is_refused():
    for problem, agent, settings, message in [
        ("overstock", "dqn", {}, "whole_units"),
        (make_category(5), "fvi", {}, "at most 4 products"),
        (WAITING, "ppo-model-free", {"smooth": True}, "Use ppo to"),
        (WAITING, "ppo-untuned", {"width": 8}, "always has width = 64"),
    ]:
        with pytest.raises(InputError, match=message):
            train(problem, agent, settings=settings)
