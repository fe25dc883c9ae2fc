import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from subst_env import InputError, load_problem
from subst_env.fitting import advise
from subst_env.model.economics import reward_of, transition
from subst_env.model.shocks import draw_episodes
from subst_env.solvers import base_stock, solve

REFERENCE = Path(__file__).parents[2] / "data" / "reference"
SEASON = {
    "products": ["=1+1", "thé"],
    "horizon": 4,
    "discount": 0.9,
    "choice": {"model": "logit", "quality": [7, 6.5]},
    "prices": {"min": {"by_period": [0, 0, 6, 0]}},
    "demand": {
        "market_size": {"by_period": [50, 100, 160, 40]},
        "noise": {"form": "proportional", "distribution": "uniform", "half_width": 20},
    },
    "costs": {
        "purchase": {"by_period": [4, 4, 4.5, 4]},
        "holding": 0.4,
        "backlog": 3,
        "salvage": 2,
    },
}
STOCK = [200, -5]


@pytest.fixture(scope="module")
def advice():
    return advise(SEASON, STOCK, period=1)


@pytest.mark.parametrize(
    "name", ["general-demand", "logit-price-bounds", "cheap-backlog", "pooling-trap"]
)
def test_advice_is_the_reference_optimum(name):
    problem = load_problem(REFERENCE / f"{name}.toml")
    row = json.loads((REFERENCE / f"{name}.json").read_text())[-1]
    found = advise(problem, row["inventory"], episodes=50)
    levels, stock = np.array(row["order_up_to"]), np.array(row["inventory"])
    assert found.exact
    assert found.expected_profit == pytest.approx(row["value"], rel=1e-4)
    np.testing.assert_allclose(found.inventory + found.order, levels, rtol=5e-3, atol=0.05)
    np.testing.assert_allclose(found.prices, row["prices"], rtol=5e-3)
    demand = np.array(row["shares"]) * problem.market_size[0]
    np.testing.assert_allclose(found.expected_demand, demand, rtol=5e-3, atol=0.05)
    assert found.overstocked.tolist() == ((levels == stock) & (stock > 0)).tolist()


def profits(policy, problem, period, episodes, stock=STOCK):
    inventory, total = np.tile(stock, (len(episodes.start), 1)).astype(float), 0
    for t in range(period, problem.horizon):
        decision = policy.decide(inventory, t)
        shocks = episodes.volume[:, t], episodes.noise[:, t]
        outcome = transition(problem, t, inventory, decision.order_up_to, decision.shares, *shocks)
        total += reward_of(problem, t, inventory, outcome) / problem.discount**period
        inventory = outcome.inventory
    return total


def test_later_period_agrees_with_the_whole_problem_and_with_simulated_profits(advice):
    problem = load_problem(SEASON)
    solution = solve(problem, max_inventory=STOCK)
    np.testing.assert_allclose(advice.prices, solution.decide(STOCK, 1).prices, rtol=1e-3)
    np.testing.assert_allclose(advice.order, solution.decide(STOCK, 1).order, atol=0.1)
    assert advice.overstocked.tolist() == [True, False]
    assert advice.expected_profit == pytest.approx(solution.value(STOCK, 1), rel=2e-4)
    episodes = draw_episodes(problem, np.random.default_rng(0), 4000)
    gains = profits(solution, problem, 1, episodes) - profits(
        base_stock(problem), problem, 1, episodes
    )
    error = gains.std() / np.sqrt(len(gains))
    assert abs(advice.gain.mean - gains.mean()) < 4 * error < 0.05 * gains.mean()


def test_above_four_products_advice_is_called_near_optimal_and_its_figures_are_simulated_ones():
    choice = {"model": "logit", "quality": [6, 5.8, 5.6, 5.4, 5.2]}
    problem = load_problem(SEASON | {"products": 5, "choice": choice})
    stock = [200, 0, 0, 90, 0]
    found = advise(problem, stock, 1, episodes=300)
    assert not found.exact
    assert str(found).startswith("Near-optimal")
    assert found.overstocked.tolist() == [True, False, False, True, False]
    solution = solve(problem.replace(start={"inventory": stock}))
    episodes = draw_episodes(problem, np.random.default_rng(0), 1000)
    own, base = (profits(p, problem, 1, episodes, stock) for p in (solution, base_stock(problem)))
    for stated, simulated in ((found.expected_profit, own), (found.gain.mean, own - base)):
        error = simulated.std() / np.sqrt(len(simulated))
        assert abs(stated - simulated.mean()) < 4 * error < 0.05 * simulated.mean()
    assert found.expected_profit <= found.upper_bound


def test_stock_by_name_in_any_form_gives_the_same_advice(tmp_path):
    (tmp_path / "stock.csv").write_text("THÉ;-5\n=1+1;200\n", encoding="utf-16")
    named = {"thé": -5, "=1+1": 200}
    for stock in (named, pd.Series(named), tmp_path / "stock.csv"):
        assert advise(SEASON, stock, 3, episodes=2).inventory.tolist() == STOCK


def test_stock_far_above_the_usual_range_is_priced_at_the_floor():
    found = advise(SEASON, [50_000, 0], 2, episodes=20)
    assert (found.order[0], found.prices[0]) == (0, pytest.approx(6))
    assert "at the bound prices.min: '=1+1'" in str(found)


def test_files_hold_the_advice_and_names_stay_text(advice, tmp_path):
    advice.save(tmp_path / "advice.csv")
    advice.save(tmp_path / "advice.json")
    with (tmp_path / "advice.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["product"] for row in rows] == ["'=1+1", "thé"]
    np.testing.assert_allclose([float(row["price"]) for row in rows], advice.prices)
    data = json.loads((tmp_path / "advice.json").read_text())
    assert [row["order"] for row in data["products"]] == advice.order.tolist()
    assert data["gain_over_base_stock"]["mean"] == advice.gain.mean
    with pytest.raises(InputError, match="already exists"):
        advice.save(tmp_path / "advice.csv")


@pytest.mark.parametrize(
    ("inventory", "period", "message"),
    [
        ([1, 500, 20], 0, "needs 2 numbers, not 3"),
        ([1, np.nan], 0, "NaN"),
        ([[1, 2], [3, 4]], 0, "one state"),
        ({"thé": 1}, 0, "no row for '=1"),
        ([1, 2], 4, "from 0 to 3"),
    ],
)
def test_bad_input_is_refused(inventory, period, message):
    with pytest.raises(InputError, match=message):
        advise(SEASON, inventory, period)
