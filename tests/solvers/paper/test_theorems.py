"""The paper's theorems on seeded random problems, and on problems at the edges of the model."""

import numpy as np
import pytest

from subst_env import load_problem
from subst_env.model.scales import scales_of
from subst_env.solvers import branching, evaluate, myopic, pooling, solve
from tests.problems import edge_problems, random_problem, rescaled, states

EDGES = edge_problems()
SEEDS = [
    *(1, 6, 9, 14, 18, 25, 26, 28, 42, 51),
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(100, 130)),
]
TOLERANCE = 1e-4
# A solve that misses its own tolerance says so, and must still pass the checks below.
pytestmark = [
    pytest.mark.filterwarnings("error::subst_env.solvers.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore:The tolerance of"),
]


def check_solution(solution):
    problem = solution.problem
    slack = TOLERANCE * max(abs(solution.expected_value), 0.01 * scales_of(problem).money)
    first, second = states(solution, 60, 1), states(solution, 60, 2)
    for period in range(problem.horizon):

        def relative(stock, period=period):
            return solution.value(stock, period) - stock @ problem.purchase[period]

        ends = (relative(first) + relative(second)) / 2
        assert (relative((first + second) / 2) >= ends - slack).all(), "V is concave"
        assert (relative(np.maximum(first, second)) <= relative(first) + slack).all(), "V falls"
        # Pooling and branching find what one direct maximisation does, far below the grid too.
        stock = np.vstack([first, first - 3 * solution.top * (second > first)])
        lost = solution.regret(stock, solution.decide(stock, period), period)
        assert np.max(lost) <= slack / 2

    # The value is what the policy earns, by a simulation that knows nothing of the grid.
    earned = evaluate(solution, solution, 1500, seed=1).monte_carlo
    assert abs(earned.mean - solution.expected_value) <= earned.high - earned.low + slack


@pytest.mark.parametrize("seed", SEEDS)
def test_random_problems(seed):
    check_solution(solve(random_problem(seed)))


@pytest.mark.parametrize("name", EDGES)
def test_edge_problems(name):
    solution = solve(EDGES[name])
    assert solution.error <= 1e-3 * abs(solution.expected_value)
    check_solution(solution)


@pytest.mark.parametrize("seed", [6, 28, 31, 40])
def test_theorem_1c_all_states_below_the_base_stock_get_one_decision(seed):
    solution = solve(random_problem(seed))
    best = solution.decide(np.full(2, -1e4))
    stock = best.order_up_to - np.random.default_rng(0).uniform(0.1, 50, (20, 2))
    direct = solution.functions.optimum(stock, 0)
    ordered = ~best.not_to_order
    assert ordered.any()
    assert direct.levels[:, ordered] == pytest.approx(
        np.tile(best.order_up_to[ordered], (20, 1)), abs=1e-2
    )


@pytest.mark.parametrize("seed", range(6))
def test_theorem_4_myopic_is_optimal_from_low_stock_in_a_stationary_problem(seed):
    problem = random_problem(seed, 2, 5)
    costs = {"purchase": problem.purchase[0], "holding": problem.holding[0], "backlog": 5}
    noise = {"form": "proportional", "distribution": "uniform", "half_width": 60}
    problem = problem.replace(costs=costs, demand={"market_size": 100, "noise": noise}, start={})
    solution, period = solve(problem), pooling(myopic(problem), [0, 0])
    total = period.value * (problem.discount ** np.arange(5)).sum()
    assert solution.value([0, 0]) == pytest.approx(total, rel=TOLERANCE / 2)
    assert solution.decide([0, 0]).shares == pytest.approx(period.decision.shares, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_pooling_equals_branching_where_property_d_holds(seed):
    rng = np.random.default_rng(seed)
    choice = {"model": "logit", "quality": rng.uniform(12, 14, 4)}
    policy = myopic(load_problem("paper").replace(products=4, choice=choice))
    for stock in rng.uniform(0, 45, (10, 4)):
        pooled, branched = pooling(policy, stock), branching(policy, stock)
        assert pooled.optimal
        assert len(pooled.steps) <= min(5, len(branched.steps))
        assert pooled.value == pytest.approx(branched.value, rel=1e-9)
        assert (pooled.decision.not_to_order == branched.decision.not_to_order).all()


@pytest.mark.parametrize(("money", "units"), [(1e-3, 1e6), (1e6, 1e-3)])
def test_units_do_not_matter(money, units):
    plain, scaled = solve(EDGES["discount 1"]), solve(rescaled(EDGES["discount 1"], money, units))
    stock = np.array([70.0, 10.0])
    assert scaled.value(stock * units) == pytest.approx(
        plain.value(stock) * money * units, rel=1e-6
    )
    assert scaled.decide(stock * units).prices == pytest.approx(
        plain.decide(stock).prices * money, rel=1e-5
    )
