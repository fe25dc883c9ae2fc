"""The exact solver against truths that do not come from it."""

import numpy as np
import pytest
from scipy import stats

from subst_env import InputError, load_problem
from subst_env.solvers import AccuracyWarning, solve
from subst_env.solvers.dp import refinement
from subst_env.solvers.period.maximiser.batches import Batch
from tests.oracle import tree_optimum
from tests.problems import (
    REFERENCES,
    SHARED_SCENARIOS,
    optima,
    random_problem,
    reference,
    solved,
    states,
)

pytestmark = pytest.mark.filterwarnings("error::subst_env.solvers.AccuracyWarning")
REFERENCE_ERROR = 2e-5
TOLERANCE, WITHOUT_NOISE = 1e-4, 3e-4
"""What the manual promises, as fractions of the value. The stated error is held to these too."""


@pytest.mark.parametrize("name", REFERENCES + SHARED_SCENARIOS)
def test_reference_values_and_decisions(name):
    problem = reference(name) if name in REFERENCES else load_problem(name)
    for row in optima(name):
        solution = solve(problem.replace(start={"inventory": row["inventory"]}))
        value, decision = solution.value(row["inventory"]), solution.decide(row["inventory"])
        assert value == pytest.approx(row["value"], rel=REFERENCE_ERROR)
        assert value == pytest.approx(solution.expected_value)
        assert abs(value - row["value"]) <= solution.error
        assert 0 < solution.error <= (WITHOUT_NOISE if name == "no-noise" else TOLERANCE) * value
        assert decision.order_up_to == pytest.approx(row["order_up_to"], rel=5e-3, abs=0.02)
        assert decision.shares == pytest.approx(row["shares"], rel=5e-3, abs=1e-4)
        assert decision.prices == pytest.approx(row["prices"], rel=5e-3)


def oracle_problem(seed, products, horizon):
    problem = random_problem(seed, products, horizon, ["logit", "linear"][seed % 2])
    shock = [("uniform", "half_width", 1.7), ("normal", "std", 1)][seed // 2 % 2]
    source, size = [("volume", 0.25), ("additive", 6), ("proportional", 25)][seed % 3]
    table = {"distribution": shock[0], shock[1]: shock[2] * size}
    demand = {"volume": table} if source == "volume" else {"noise": table | {"form": source}}
    data = problem.to_dict()
    data["demand"] = demand | {"market_size": data["demand"]["market_size"]}
    data["start"] = {"inventory": problem.start_high * np.resize([0.6, 0.1], products)}
    if problem.choice.name == "linear":
        data.pop("prices", None)
    return load_problem(data)


@pytest.mark.parametrize(
    ("seed", "products", "horizon", "branches"),
    [
        *[(seed, 2, 2, 24) for seed in range(6)],
        (6, 1, 3, 32),
        (12, 3, 2, 48),
        *[pytest.param(seed, 2, 2, 24, marks=pytest.mark.slow) for seed in range(13, 25)],
        pytest.param(24, 4, 2, 48, marks=pytest.mark.slow),
    ],
)
def test_random_problems_against_a_scenario_tree(seed, products, horizon, branches):
    problem = oracle_problem(seed, products, horizon)
    value, levels, shares = tree_optimum(problem, problem.start_low, branches)
    solution = solve(problem)
    decision = solution.decide(problem.start_low)
    assert solution.expected_value == pytest.approx(value, rel=TOLERANCE / 2)
    assert decision.order_up_to == pytest.approx(levels, rel=1e-2, abs=0.1)
    assert decision.shares == pytest.approx(shares, abs=1e-3)


@pytest.mark.parametrize("seed", [248, 269, *range(4)])
def test_the_error_covers_a_much_finer_solve_when_demand_is_certain(seed):
    problem = random_problem(seed, 1)
    problem = problem.replace(demand={"market_size": problem.to_dict()["demand"]["market_size"]})
    coarse, fine = solve(problem), solve(problem, tolerance=3e-5)
    assert coarse.error <= WITHOUT_NOISE * abs(fine.expected_value)
    stock = np.linspace(-10, coarse.top / 3, 3000)
    for period in range(problem.horizon):
        assert abs(coarse.value(stock, period) - fine.value(stock, period)).max() <= coarse.error


@pytest.mark.parametrize(
    "change",
    [
        *({"prices": {"min": [floor, 0]}} for floor in (40, 45, 60, 100, 999)),
        *({"choice": {"model": "logit", "quality": [quality, 13]}} for quality in (-20, -90)),
    ],
)
def test_a_product_that_cannot_sell_leaves_the_other_as_if_alone(change):
    base = load_problem("paper").replace(horizon=2, choice={"model": "logit", "quality": 13})
    pair = solve(base.replace(**change), max_inventory=200)
    alone = solve(base.replace(products=1, choice={"model": "logit", "quality": 13}))
    for stock in (0, 170):
        assert pair.value([0, stock]) == pytest.approx(alone.value([stock]), rel=TOLERANCE / 2)
        assert pair.decide([0, stock]).prices[1] == pytest.approx(
            alone.decide([stock]).prices[0], 1e-3
        )


def test_stock_too_dear_to_buy_is_still_sold():
    costs = {"purchase": 90, "holding": 0, "backlog": 200, "salvage": 0}
    choice, demand = {"model": "logit", "quality": 13}, {"market_size": 100}
    problem = load_problem("paper").replace(products=1, horizon=1, choice=choice, costs=costs)
    value = solve(problem.replace(demand=demand, start={"inventory": 50})).expected_value
    assert value == pytest.approx(0.95 * 13 * 50, rel=1e-5)


def test_an_empty_last_period_is_only_other_final_costs():
    """Its leftovers are held and salvaged, and its backlog is bought."""
    demand = {"volume": {"distribution": "normal", "std": 0.3}}
    costs = {"purchase": 10, "holding": 0.5, "backlog": 4.5, "salvage": 6}
    base = load_problem("paper").replace(start={"inventory": [50, -5]})
    longer = solve(
        base.replace(
            horizon=2, costs=costs, demand=demand | {"market_size": {"by_period": [100, 0]}}
        )
    )
    ends = {"holding": 0.5 + 0.95 * (0.5 - 0.95 * 6 + 10), "salvage": 10}
    shorter = solve(
        base.replace(horizon=1, costs=costs | ends, demand=demand | {"market_size": 100})
    )
    assert longer.expected_value == pytest.approx(shorter.expected_value, rel=1e-6)


def test_a_fixed_price_from_empty_shelves_is_a_run_of_newsvendors():
    beta, cost, holding, backlog, price, std = 0.9, 6, 0.4, 3, 10, 5
    solution = solve(
        {
            "products": 1,
            "horizon": 12,
            "discount": beta,
            "choice": {"model": "logit", "quality": [price]},
            "prices": {"min": price, "max": price},
            "demand": {
                "market_size": 100,
                "noise": {"form": "additive", "distribution": "normal", "std": std},
            },
            "costs": {"purchase": cost, "holding": holding, "backlog": backlog},
        }
    )
    z = stats.norm.ppf((backlog - (1 - beta) * cost) / (holding + backlog))
    profit = (beta * price - cost) * 50 - (holding + backlog) * std * stats.norm.pdf(z)
    assert solution.decide([0]).order_up_to == pytest.approx([50 + std * z], abs=0.01)
    assert solution.value([0]) == pytest.approx(profit * (1 - beta**12) / (1 - beta), rel=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "general-demand",
        "fixed-price",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("overstock", "season")),
    ],
)
def test_the_error_covers_a_much_finer_solve_in_every_period(name):
    coarse = solved(name)
    fine = solve(coarse.problem, tolerance=coarse.error / coarse.expected_value / 8)
    assert 7 * fine.error < coarse.error <= TOLERANCE * abs(fine.expected_value)
    stock = states(coarse, 300, seed=5)
    for period in range(coarse.problem.horizon):
        assert abs(coarse.value(stock, period) - fine.value(stock, period)).max() <= coarse.error


@pytest.mark.slow
def test_four_products_with_fixed_prices_are_four_problems_of_one():
    data = reference("fixed-price").to_dict() | {"horizon": 4, "start": {"low": 0, "high": 60}}
    noise = {"form": "additive", "distribution": "uniform", "half_width": 12}
    data |= {"demand": {"market_size": 200, "noise": noise}, "prices": {"min": 15, "max": 15}}
    shares = np.array([0.1, 0.15, 0.2, 0.25])

    def value(own):
        quality = 15 + np.log(own / (1 - own.sum()))
        choice = {"model": "logit", "quality": quality}
        return solve(data | {"products": len(own), "choice": choice})

    together, alone = value(shares), [value(share[None]) for share in shares]
    total = sum(each.expected_value for each in alone)
    assert abs(together.expected_value - total) <= together.error <= 5e-4 * abs(total)


def test_a_tolerance_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_WORK", 1e6)
    with pytest.warns(AccuracyWarning, match="tolerance of 1e-10 was not met"):
        solution = solve(reference("logit-proportional"), tolerance=1e-10)
    assert not solution.converged
    assert "not met" in repr(solution)


def test_a_subproblem_that_fails_is_reported(monkeypatch):
    run = Batch.run

    def failing(*arguments):
        found = run(*arguments)
        found.results[-1, 1] = 0
        return found

    monkeypatch.setattr(Batch, "run", failing)
    with pytest.warns(AccuracyWarning, match="did not converge"):
        assert not solve(reference("logit-proportional")).converged


def test_a_state_above_the_range_is_refused_until_the_range_holds_it():
    solution = solved("logit-proportional")
    for ask in (solution.value, solution.decide):
        with pytest.raises(InputError, match="max_inventory=5000"):
            ask([5000, 0])
    wider = solve(solution.problem, max_inventory=5000)
    assert wider.decide([5000, 0]).not_to_order[0]
    assert wider.value([40, 0]) == pytest.approx(solution.value([40, 0]), rel=TOLERANCE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": "category-10", "method": "dp"}, r"GB\. Use method=\"decomposition\""),
        (
            {"problem": "paper", "method": "exact"},
            "Use one of: auto, dp, lattice, plain, market, decomposition",
        ),
        ({"problem": "paper", "tolerance": 0}, "fraction above 0"),
        ({"problem": "paper", "tolerance": float("nan")}, "fraction above 0"),
        ({"problem": "paper", "max_inventory": [1, 2, 3]}, "one number per product"),
        ({"problem": "hotelling", "method": "decomposition"}, "logit and linear"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(**arguments)
