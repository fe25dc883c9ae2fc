"""What must hold of any optimum."""

import gymnasium as gym
import numpy as np
import pytest

from subst_env.solvers import RecordRegret, base_stock, random_policy, solve
from tests.solvers.lattice.mixtures import mixture, seeds

EPISODES = 3000


def harder(problem):
    """Yield the problem with higher order costs, smaller capacities and shorter ladders."""
    data = problem.to_dict()
    dearer = {"order": {"by_period": problem.order_cost + 1.5}}
    yield problem.replace(costs=data["costs"] | dearer)
    dearer = {"joint_order": {"by_period": problem.joint_order_cost + 1.5}}
    yield problem.replace(costs=data["costs"] | dearer)
    smaller = {"by_period": problem.capacity.clip(max=2 if problem.whole_units else 18) // 2}
    yield problem.replace(supply=data.get("supply", {}) | {"capacity": smaller})
    if problem.ladder is not None:
        prices = problem.ladder.offered(0)[0][0]
        yield problem.replace(prices={"ladder": prices[:, None]})


@pytest.mark.parametrize("seed", seeds(3, 7))
def test_a_further_friction_never_raises_the_optimum(seed):
    problem = mixture(seed, whole_units=True)
    solution = solve(problem, "lattice")
    for other in (solve(each, "lattice") for each in harder(problem)):
        assert other.expected_value <= solution.expected_value + solution.error + other.error


def played(policy, solution, seed):
    """Return the plain returns, less the value of each start, and the recorded regrets."""
    problem = solution.problem
    env = RecordRegret(gym.make_vec("SubstEnv-v0", EPISODES, problem=problem), solution)
    observation, _ = env.reset(seed=seed)
    total = -solution.value(env.unwrapped.inventory, 0, env.unwrapped.pipeline)
    for _ in range(problem.horizon):
        observation, rewards, _, _, infos = env.step(policy.predict(observation)[0])
        total += rewards
    return total, infos["episode_regret"]


@pytest.mark.parametrize("seed", seeds(1, 6))
def test_regret_is_what_plain_returns_fall_short_by(seed):
    problem = mixture(100 + seed, whole_units=seed % 2 == 0, products=1 + (seed % 4 == 0))
    solution = solve(problem, "lattice")
    for policy in (solution, base_stock(problem), random_policy(problem, seed)):
        surplus, regrets = played(policy, solution, seed)
        luck = surplus + regrets
        assert abs(luck.mean()) <= 4 * luck.std() / np.sqrt(EPISODES) + solution.error
        assert regrets.min() >= -solution.error
        if policy is solution:
            assert regrets.mean() <= solution.error + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["lost-sales", "switching", "lead-time", "order-cost", "corner-shop"]
)
def test_the_optimal_policy_earns_its_value_through_gym_make(name):
    solution, returns = solve(name), np.zeros(150)
    env = gym.make("SubstEnv-v0", problem=name)
    for episode in range(len(returns)):
        observation, _ = env.reset(seed=episode)
        returns[episode] = -solution.value(env.unwrapped.inventory, 0, env.unwrapped.pipeline)
        for _ in range(solution.problem.horizon):
            observation, reward, *_ = env.step(solution.predict(observation)[0])
            returns[episode] += reward
    returns = np.concatenate([returns, played(solution, solution, 0)[0]])
    assert solution.converged
    assert abs(returns.mean()) <= 4 * returns.std() / np.sqrt(len(returns)) + solution.error
