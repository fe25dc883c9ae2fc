"""Scoring with a pipeline in the state, whole units and discrete actions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN

from subst_env.agents import GapCallback, SubstVecEnv
from subst_env.solvers import RecordRegret, base_stock, compare, evaluate, solve
from tests.problems import friction_problem
from tests.solvers.scoring.dressed import gym_episode, make, plain_loop, units


@pytest.mark.parametrize("actions", ["shares", "prices", "discrete", "indexed"])
def test_a_policy_scores_the_same_through_every_kind_of_action(actions):
    solution = units()
    problem = solution.problem
    for policy in (solution, base_stock(problem)):
        expected = evaluate(policy, solution, 9)
        for result in (
            evaluate(policy, solution, 9, env=make(problem, actions=actions)),
            evaluate(policy, solution, 9, env=SubstVecEnv(problem, 4, actions=actions)),
        ):
            assert result.episode_regrets == pytest.approx(expected.episode_regrets, abs=1e-9)
            assert result.episode_returns == pytest.approx(expected.episode_returns)
    assert compare(solution, expected, solution).mean == pytest.approx(expected.regret.mean)


@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [(MaskablePPO, "discrete"), (MaskablePPO, "indexed"), (DQN, "indexed")],
)
def test_discrete_models_score_as_a_plain_loop_does(algorithm, actions):
    solution = units()
    problem, env = solution.problem, make(solution.problem, actions=actions)
    is_masked = algorithm is MaskablePPO
    settings = {"n_steps": 8, "batch_size": 8} if is_masked else {"buffer_size": 99}
    model = algorithm("MlpPolicy", make(problem, actions=actions), seed=0, **settings)
    callback = GapCallback(solution, episodes=9, seed=0)
    model.learn(8, callback)

    def act(observation):
        masks = {"action_masks": env.action_masks()} if is_masked else {}
        return model.predict(observation, deterministic=True, **masks)[0]

    expected = pytest.approx(plain_loop(lambda: gym_episode(env, act), solution, 9))
    assert callback.history[-1][1].episode_regrets == expected
    native = gym.make_vec("SubstEnv-v0", 4, problem=problem, actions=actions)
    for each in (env, native, SyncVectorEnv([lambda: make(problem, actions=actions)] * 2)):
        assert evaluate(model, solution, 9, env=each).episode_regrets == expected


@pytest.mark.parametrize("seed", range(6))
def test_recorded_regret_is_what_the_returns_lack(seed):
    problem = friction_problem(seed, products=1, horizon=3, whole=True)
    solution = solve(problem)
    env = RecordRegret(gym.make_vec("SubstEnv-v0", 1000, problem=problem), solution)
    env.reset(seed=seed)
    total = -solution.value(env.unwrapped.inventory, 0, env.unwrapped.pipeline)
    for _ in range(problem.horizon):
        _, rewards, _, _, infos = env.step(np.full(env.action_space.shape, -0.3))
        total += rewards
    total += infos["episode_regret"]
    assert abs(total.mean()) <= 4 * total.std() / np.sqrt(1000) + solution.error
