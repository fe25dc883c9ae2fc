"""The infinite horizon, against published optima and long finite horizons."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from subst_env import InputError, load_problem
from subst_env.solvers import solve
from tests.problems import friction_problem
from tests.solvers.lattice.mixtures import seeds

ZIPKIN = {
    ("poisson", 4): (4.0407, 4.3953, 4.5987, 4.7285),
    ("poisson", 9): (5.4382, 6.0936, 6.5314, 6.8359),
    ("poisson", 19): (6.6757, 7.6644, 8.3625, 8.8872),
    ("poisson", 39): (7.8359, 9.1064, 10.0385, 10.7944),
    ("geometric", 4): (9.8175, 10.2402, 10.4667, 10.6065),
    ("geometric", 9): (14.5082, 15.5029, 16.1367, 16.5774),
    ("geometric", 19): (19.2179, 20.8906, 22.0645, 22.9530),
    ("geometric", 39): (23.8657, 26.2138, 27.9635, 29.3559),
}
"""Zipkin (2008) gives two decimals. These four are from a separate value iteration."""
ZHENG_FEDERGRUEN = [
    (10, 6, 40, 35.022),
    (20, 14, 62, 49.173),
    (21, 15, 65, 50.406),
    (40, 33, 87, 64.512),
    (64, 55, 74, 78.402),
    (75, 67, 86, 79.554),
]


@pytest.mark.parametrize("lead_time", [1, 2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_zipkins_lost_sales_problems(lead_time):
    for (demand, penalty), costs in ZIPKIN.items():
        solution = solve(f"zipkin-{demand}-p{penalty}-l{lead_time}")
        assert round(-solution.average_profit, 4) == costs[lead_time - 1]
        assert solution.error < 1e-5


@pytest.mark.slow
def test_a_lead_time_of_six():
    assert round(-solve("zipkin-poisson-p4-l6").average_profit, 4) == 4.8725


def renewal_cost(mean, reorder_point, level):
    """The mean cost of an (s, S) rule: that of one cycle, over its length."""
    demands, span = np.arange(400), level - reorder_point
    chances, visits = stats.poisson.pmf(demands, mean), np.zeros(span)
    for k in range(span):
        visits[k] = ((k == 0) + visits[:k][::-1] @ chances[1 : k + 1]) / (1 - chances[0])
    net = level - np.arange(span)[:, None] - demands
    return (64 + visits @ np.maximum(net, -9 * net) @ chances) / visits.sum()


@pytest.mark.parametrize(("mean", "reorder_point", "level", "cost"), ZHENG_FEDERGRUEN)
def test_zheng_and_federgruens_rules(mean, reorder_point, level, cost):
    solution, stock = solve(f"zheng-federgruen-{mean}"), np.arange(-20, 150)
    assert round(-solution.average_profit, 3) == cost
    levels = solution.decide(stock[:, None]).order_up_to[:, 0]
    ours = stock[levels > stock].max()
    assert (levels == np.where(stock <= ours, level, stock)).all()
    theirs = renewal_cost(mean, reorder_point, level)
    assert renewal_cost(mean, ours, level) == pytest.approx(theirs, abs=1e-6)
    assert abs(solution.average_profit + theirs) <= solution.error


@pytest.mark.parametrize("seed", seeds(4, 12))
def test_a_discounted_value_is_the_limit_of_finite_ones(seed):
    problem = friction_problem(seed, products=1, whole=seed not in (3, 9), infinite=True)
    problem = problem.replace(discount=0.6)
    data = {key: value for key, value in problem.to_dict().items() if key != "episode_length"}
    finite = solve(data | {"horizon": 36, "costs": data["costs"] | {"salvage": 0}}, "lattice")
    solution = solve(problem)
    apart = abs(solution.expected_value - finite.expected_value)
    assert apart <= solution.error + finite.error + 1e-6 * abs(finite.expected_value)


@pytest.mark.parametrize("discount", [0.9, 1])
@pytest.mark.slow
def test_the_papers_model_earns_the_myopic_profit_for_ever(discount):
    """From no stock the myopic levels are always reached, so every period is the first one."""
    paper = load_problem("paper").to_dict() | {"discount": discount, "start": {"inventory": 0}}
    costs = {key: value for key, value in paper["costs"].items() if key != "salvage"}
    once = solve(
        paper | {"horizon": 1, "costs": costs | {"salvage": costs["purchase"]}}, "dp", 1e-6
    )
    solution = solve(paper | {"horizon": "infinite", "costs": costs})
    truth = once.expected_value / (1 - discount or 1)
    assert abs(solution.expected_value - truth) <= solution.error <= 1e-3 * truth


@pytest.mark.parametrize(("order_cost", "lead_time"), list(product([12, 70], [0, 2])))
def test_a_periodic_plan_costs_the_best_cycle(order_cost, lead_time):
    data = {"products": 1, "horizon": "infinite", "discount": 1, "demand": {"market_size": 5}}
    data |= {"choice": {"model": "fixed", "shares": 1}, "supply": {"lead_time": lead_time}}
    solution = solve(data | {"costs": {"holding": 1, "backlog": 100, "order": order_cost}})
    best = min(order_cost / cycle + 5 * (cycle - 1) / 2 for cycle in range(1, 20))
    assert abs(solution.average_profit + best) <= solution.error <= 1e-6 * best


def test_a_backlog_that_must_grow_is_refused():
    with pytest.raises(InputError, match=r"grows without limit.*Raise the capacity"):
        solve(load_problem("zheng-federgruen-10").replace(supply={"capacity": 10}))


def test_a_finite_horizon_has_no_mean_profit():
    with pytest.raises(InputError, match="expected_value"):
        _ = solve("switching").average_profit
