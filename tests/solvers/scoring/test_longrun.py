"""Scoring over an infinite horizon, against closed forms, published costs and long simulations."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, RescaleAction, TimeLimit
from scipy import stats

from subst_env import Decision, InputError, load_problem
from subst_env.families.suites import published
from subst_env.solvers import (
    Policy,
    RecordRegret,
    base_stock,
    capped_base_stock,
    compare,
    evaluate,
    load_solution,
    solve,
)
from subst_env.solvers.scoring.longrun import chain, markov
from tests.problems import friction_problem

LOST, BACKLOG = "zipkin-poisson-p9-l2", "zheng-federgruen-10"
solved = cache(solve)


class Rule(Policy):
    """Orders what a function of one product's position says."""

    def __init__(self, problem, order):
        self.problem, self.order = load_problem(problem), order

    def decide_batch(self, inventory, period):
        layout = self.problem.state
        order = np.maximum(self.order(layout.position(inventory)), 0)
        shares = np.ones((len(inventory), 1))
        return Decision.of(self.problem, period, inventory, layout.stock(inventory) + order, shares)


def s_s_cost(low, high, mean=10):
    """The renewal formula for ordering up to `high` at or below `low`."""
    units = np.arange(400)
    chance, visits = stats.poisson.pmf(units, mean), []
    for k in range(high - low):
        visits.append(((k == 0) + chance[k:0:-1] @ visits) / (1 - chance[0]))
    left = high - np.arange(high - low)[:, None] - units
    return (64 + visits @ (np.maximum(left, -9 * left) @ chance)) / sum(visits)


@pytest.mark.parametrize(("low", "high"), [(6, 40), (-30, 12), (20, 400)])
def test_an_s_s_policy_costs_what_the_renewal_formula_says(low, high):
    result = evaluate(Rule(BACKLOG, lambda x: (high - x) * (x <= low)), solved(BACKLOG), 4)
    assert (result.sampled, result.method, result.notice) == (False, "exact", None)
    assert -result.value.mean == pytest.approx(s_s_cost(low, high), rel=1e-9)
    assert result.gap.mean == pytest.approx(s_s_cost(low, high) / s_s_cost(6, 40) - 1, abs=1e-6)


@pytest.mark.parametrize("name", [n for n, row in published().items() if "base_stock_cost" in row])
def test_tuned_base_stock_costs_what_zipkin_found(name):
    result = evaluate(base_stock(name), solved(name), 4)
    assert -result.value.mean == pytest.approx(published()[name]["base_stock_cost"], abs=0.01)


def test_a_constant_order_has_no_highest_stock_and_costs_what_spitzer_says():
    """The mean stock is the sum over n of E(4n - demand of n periods)^+ / n."""
    counts = np.arange(1, 1500)[:, None]
    surplus = (4 * counts - np.arange(6000)).clip(min=0)
    stock = (stats.poisson.pmf(np.arange(6000), 5 * counts) * surplus / counts).sum()
    result = evaluate(Rule(LOST, lambda x: 4 + 0 * x), solved(LOST), 4)
    assert not result.sampled
    assert -result.value.mean == pytest.approx(stock + 9 * (5 - 4), rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_optimal_policy_earns_the_solvers_value(seed):
    problem = friction_problem(seed, 1 + (seed in (3, 7)), 3, whole=True, infinite=True)
    solution = solve(problem)
    result = evaluate(solution, solution, 4)
    assert not result.sampled
    assert abs(result.value.mean - solution.expected_value) <= solution.error + 1e-8


@pytest.mark.parametrize("discount", [1, pytest.param(0.99, marks=pytest.mark.slow)])
def test_exact_and_sampled_scores_and_plain_returns_agree(discount, monkeypatch):
    demand = {"market_size": 4, "whole_units": True}
    costs = {"purchase": [5.5, 3.5], "holding": [1.6, 0.3]}
    problem = load_problem("switching").replace(
        horizon="infinite", discount=discount, demand=demand, costs=costs, episode_length=60
    )
    solution, policy = solve(problem), base_stock(problem)
    exact = evaluate(policy, solution, 400)
    monkeypatch.setattr(chain, "MOST_MOVES", 1)
    sampled = evaluate(policy, solution, 400)
    assert (exact.sampled, sampled.sampled, sampled.settled) == (False, True, True)
    assert "moves between them" in sampled.notice
    for name in ("regret", "pricing_regret", "ordering_regret"):
        estimate = getattr(sampled, name)
        assert abs(getattr(exact, name).mean - estimate.mean) <= estimate.high - estimate.low + 1e-6
    plain = exact.monte_carlo
    assert abs(exact.value.mean - plain.mean) <= plain.high - plain.low
    assert compare(exact, sampled, solution).mean == pytest.approx(
        sampled.regret.mean - exact.regret.mean
    )


def test_iteration_and_elimination_agree(monkeypatch):
    direct = evaluate(base_stock(LOST), solved(LOST), 4)
    monkeypatch.setattr(markov, "_DIRECT", 0)
    monkeypatch.setattr(markov, "_DIRECT_IF_NEED_BE", 0)
    assert evaluate(base_stock(LOST), solved(LOST), 4).value.mean == pytest.approx(
        direct.value.mean, rel=1e-10
    )


def test_the_start_and_the_seed_leave_no_trace():
    far = load_problem(LOST).replace(start={"inventory": 300})
    policy = base_stock(LOST)
    usual, late = evaluate(policy, solved(LOST), 4), evaluate(policy, solve(far), 9, seed=5)
    assert late.value.mean == pytest.approx(usual.value.mean, rel=1e-10)


def test_a_policy_with_two_fates_scores_their_mixture():
    """From 1 unit it gives up for good unless it is above 2, where it stays."""
    problem = load_problem("zipkin-poisson-p9-l1").replace(
        supply={"lead_time": 0}, start={"low": 0, "high": 3}
    )
    result = evaluate(Rule(problem, lambda x: (90 - x) * (x > 2)), solve(problem), 8)
    assert -result.value.mean == pytest.approx(0.75 * 45 + 0.25 * 85, rel=1e-9)


def test_a_rare_trap_is_the_long_run_and_is_pointed_out():
    problem = load_problem("zipkin-poisson-p9-l1").replace(
        supply={"lead_time": 0}, start={"inventory": 1}
    )
    result = evaluate(Rule(problem, lambda x: (17 - x) * (x > 0)), solve(problem), 8)
    assert result.value.mean == pytest.approx(-45)
    assert "periods to reach" in result.notice


@pytest.mark.parametrize(("name", "order"), [(BACKLOG, 0), (BACKLOG, 10), (LOST, 6)])
def test_an_unstable_policy_is_called_so(name, order):
    result = evaluate(Rule(name, lambda x: order + 0 * x), solved(name), 50)
    assert not result.settled
    assert "unstable" in result.notice
    assert "not settled" in repr(result)


def certain(**keys):
    """Demand of exactly 1 a period, so that ordering 7 at a time costs (14 + 21) / 7."""
    costs = {"holding": 1, "backlog": 50, "order": 14}
    return load_problem(BACKLOG).replace(demand={"market_size": 1}, costs=costs, **keys)


def test_a_cycle_is_averaged_evenly_wherever_the_episode_cuts_it():
    problem = certain()
    result = evaluate(Rule(problem, lambda x: 7.0 * (x < 0.5)), solve(problem), 2)
    assert result.settled
    assert result.value.mean == pytest.approx(-5, rel=1e-4)


def test_a_drift_in_continuous_stock_is_called_unsettled():
    problem = certain()
    result = evaluate(Rule(problem, lambda x: 1.01 + 0 * x), solve(problem), 2)
    assert not result.settled
    assert "episode_length" in result.notice


def test_a_function_with_memory_is_sampled_as_it_plays():
    """Ordering up to 25 every other period."""
    solution, calls = solved(BACKLOG), []
    rule = Rule(BACKLOG, lambda x: (25 - x) * (len(calls) % 2))

    def agent(observation):
        calls.append(None)
        return rule.predict(observation)[0]

    units = np.arange(200)
    costs = [
        stats.poisson.pmf(units, m) @ np.maximum(25 - units, 9 * (units - 25)) for m in (10, 20)
    ]
    result = evaluate(agent, solution, 8)
    assert (result.sampled, result.settled) == (True, True)
    assert "memory" in result.notice
    assert abs(result.value.mean + (64 + sum(costs)) / 2) <= result.value.high - result.value.low


@pytest.mark.parametrize("length", [30, 200, 260])
def test_a_wrapped_agent_is_exact_whatever_the_length_of_its_episodes(length):
    solution, policy = solved(LOST), base_stock(LOST)
    env = gym.make("SubstEnv-v0", problem=solution.problem.replace(episode_length=max(length, 200)))
    env = RescaleAction(TimeLimit(env, length), np.float32(0), np.float32(1))
    result = evaluate(lambda seen: (policy.predict(seen)[0] + 1) / 2, solution, 3, env=env)
    assert not result.sampled
    assert result.value.mean == pytest.approx(evaluate(policy, solution, 3).value.mean, rel=1e-10)
    with pytest.raises(InputError, match="at least 20 steps"):
        evaluate(lambda seen: np.ones(1), solution, 3, env=TimeLimit(env, 5))


def test_an_agent_that_reads_a_frame_stack_is_not_taken_for_memoryless():
    policy, env = base_stock(LOST), FrameStackObservation(gym.make("SubstEnv-v0", problem=LOST), 2)

    def agent(frames):
        return policy.predict(frames[1])[0] - (frames[0, 0] > frames[1, 0])

    assert evaluate(agent, solved(LOST), 3, env=env).sampled


def test_recorded_gaps_average_to_the_long_run_one():
    solution, policy = solved(LOST), base_stock(LOST)
    problem = solution.problem.replace(episode_length=40, start={"inventory": 25})
    env = RecordRegret(gym.make_vec("SubstEnv-v0", 500, problem=problem), solution)
    seen, _ = env.reset(seed=0)
    for _ in range(40):
        seen, _, _, _, infos = env.step(policy.predict(seen)[0])
    gaps = infos["gap"]
    assert abs(gaps.mean() - evaluate(policy, solution, 4).gap.mean) <= 4 * gaps.std() / 500**0.5


def test_beyond_the_lattice_policies_are_compared_with_capped_base_stock(tmp_path):
    name = "zipkin-poisson-p4-l10"
    with pytest.raises(InputError, match="would fit"):
        solve(name, "lattice")
    solve(name).save(tmp_path / "reference.npz")
    solution = load_solution(tmp_path / "reference.npz")
    result, own = (evaluate(rule(name), solution, 200) for rule in (base_stock, capped_base_stock))
    assert (result.method, result.gap_text()) == ("reference", "no gap is proven")
    assert result.to_dict()["gap"] is None
    assert result.versus_solver.high < 0 == own.versus_solver.mean
    assert compare(result, own, solution).mean == pytest.approx(result.versus_solver.mean)
    with pytest.raises(InputError, match="Use evaluate"):
        RecordRegret(gym.make("SubstEnv-v0", problem=name), solution)
