"""The solver's policy, played through Gymnasium, earns what the solver says it will."""

import gymnasium as gym
import numpy as np
import pytest

from subst_env import decode_action, load_problem
from subst_env.solvers import evaluate, solve
from tests.problems import SHARED_SCENARIOS, optima, random_problem, reference

ID = "subst_env:SubstEnv-v0"


def assert_mean_is(value, samples, slack):
    assert abs(np.mean(samples) - value) <= 4 * np.std(samples) / np.sqrt(len(samples)) + slack


def returns_of(solution, count, actions="shares", inventory=None):
    envs = gym.make_vec(ID, count, problem=solution.problem, actions=actions)
    observations, _ = envs.reset(seed=0, options={"inventory": inventory})
    returns = np.zeros(count)
    for _ in range(solution.problem.horizon):
        observations, rewards, *_ = envs.step(solution.predict(observations, actions=actions)[0])
        returns += rewards
    return returns


def test_through_gym_make():
    solution, env = solve("overstock"), gym.make(ID, problem="overstock")
    surprises, regrets = [], []
    for seed in range(100):
        observation, info = env.reset(seed=seed)
        surprise, regret = -solution.value(info["inventory"], period=0), 0.0
        for t in range(20):
            action, _ = solution.predict(observation)
            if seed < 10:
                decision = decode_action("overstock", action, info["inventory"], t)
                regret += 0.95**t * sum(solution.regret(info["inventory"], decision, t))
            observation, reward, _, _, info = env.step(action)
            surprise += reward
        surprises.append(surprise)
        regrets.append(regret)
    assert_mean_is(0, surprises, solution.error)
    assert max(regrets) < 1e-5 * solution.expected_value


@pytest.mark.slow
@pytest.mark.parametrize("actions", ["shares", "prices"])
@pytest.mark.parametrize("name", SHARED_SCENARIOS)
def test_scenarios(name, actions):
    solution = solve(load_problem(name))
    assert_mean_is(solution.expected_value, returns_of(solution, 4000, actions), solution.error)

    def act(observations):
        return solution.predict(observations, actions=actions)[0]

    assert evaluate(act, solution, 200, actions=actions, batched=True).gap.mean < 1e-5


def test_with_no_noise_one_episode_earns_the_independent_optimum():
    for row in optima("no-noise"):
        solution = solve(reference("no-noise").replace(start={"inventory": row["inventory"]}))
        assert returns_of(solution, 1)[0] == pytest.approx(row["value"], rel=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": 1},
        {"horizon": 2, "discount": 1},
        {"horizon": 2, "demand": {"market_size": {"by_period": [0, 100]}}},
        {"horizon": 2, "demand": {"market_size": 0}},
    ],
    ids=["one period", "no discount", "an empty period", "no demand"],
)
def test_edge_cases(changes):
    solution = solve(load_problem("overstock").replace(**changes))
    value = solution.value([30, 60])
    returns = returns_of(solution, 2000, inventory=[30, 60])
    assert_mean_is(value, returns, solution.error + 1e-5 * abs(value))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_choice_model_and_distribution(seed):
    solution = solve(random_problem(seed, products=1 + seed % 2), tolerance=1e-3)
    returns = returns_of(solution, 10_000, ["shares", "prices"][seed // 2 % 2])
    assert_mean_is(solution.expected_value, returns, solution.error)
