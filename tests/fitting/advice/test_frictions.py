import json
from pathlib import Path

import numpy as np
import pytest

from subst_env import load_problem
from subst_env.fitting import advise
from subst_env.model.shocks import draw_episodes
from subst_env.solvers import base_stock, solve
from subst_env.solvers.scoring.rollout import play

OPTIMA = Path(__file__).parents[2] / "data" / "frictions"
CLASSIC = {
    "products": 1,
    "horizon": "infinite",
    "discount": 1,
    "choice": {"model": "fixed"},
}
SHOP = {
    "products": 7,
    "horizon": 4,
    "discount": 0.99,
    "choice": {"model": "logit", "quality": np.linspace(3, 4, 7).tolist()},
    "demand": {"market_size": 40, "whole_units": True},
    "costs": {"purchase": 3, "holding": 0.1, "order": 1, "salvage": 2},
    "shortage": {"rule": "lost"},
    "supply": {"lead_time": 2},
}


@pytest.mark.parametrize("name", ["units-two-lead-times", "units-backlog", "units-joint-order"])
def test_profit_is_the_reference_optimum(name):
    row = json.loads((OPTIMA / f"{name}.json").read_text())[-1]
    found = advise(
        OPTIMA / f"{name}.toml", row["inventory"], on_order=row.get("pipeline"), episodes=20
    )
    assert found.exact
    assert found.expected_profit == pytest.approx(row["value"], rel=5e-6)
    assert all(type(each["order"]) is int for each in found.rows())


def test_an_infinite_horizon_gives_zheng_and_federgruens_policy_and_cost():
    problem = CLASSIC | {
        "demand": {"market_size": 10, "whole_units": True},
        "costs": {"holding": 1, "backlog": 9, "order": 64},
    }
    low, enough, full = (advise(problem, [stock], 500, episodes=2) for stock in (6, 7, 45))
    assert (low.order[0], enough.order[0]) == (34, 0)
    assert [each.overstocked[0] for each in (low, enough, full)] == [False, False, True]
    assert low.expected_profit == pytest.approx(-35.022, abs=1e-3)
    assert "a period, in the long run: -35.02" in str(low)
    assert json.loads(low.to_json())["horizon"] is None


def test_the_long_run_gain_is_zipkins():
    problem = CLASSIC | {
        "demand": {"market_size": 5, "whole_units": True},
        "costs": {"holding": 1, "lost_sale": 4},
        "shortage": {"rule": "lost"},
        "supply": {"lead_time": 2},
    }
    found = advise(problem, [4], on_order=5, episodes=20)
    assert found.expected_profit == pytest.approx(-4.3953, abs=1e-4)
    assert found.gain.mean == pytest.approx(4.64 - 4.3953, abs=0.006)
    assert found.order == solve(problem).decide([4], pipeline=[[5]]).order


@pytest.mark.parametrize("substitution", [0, 0.5])
@pytest.mark.slow
def test_a_shop_has_simulated_figures_and_claims_only_what_is_proven(substitution):
    stock, on_order = [3, 9, 0, 40, 5, 5, 5], [0, 4, 8, 0, 0, 0, 30]
    problem = load_problem(SHOP | {"shortage": {"rule": "lost", "substitution": substitution}})
    found = advise(problem, stock, on_order=on_order, episodes=300)
    assert found.order[3] == found.order[6] == 0 < found.order[5]
    assert found.overstocked[[0, 2, 3, 6]].tolist() == [False, False, True, True]
    assert "none of 'product 3' to sell" in " ".join(found.notes)
    assert not found.exact
    assert ("No gap to the optimal profit is proven" in str(found)) == bool(substitution)
    assert ("no policy exceeds" in str(found)) != bool(substitution)
    assert (json.loads(found.to_json())["upper_bound"] is None) == bool(substitution)

    problem = problem.replace(start={"inventory": stock, "pipeline": [[x] for x in on_order]})
    episodes = draw_episodes(problem, np.random.default_rng(0), 400)
    own, base = (
        sum(turn.reward for turn in play(policy, problem, episodes))
        for policy in (solve(problem), base_stock(problem))
    )
    for stated, simulated in ((found.expected_profit, own), (found.gain.mean, own - base)):
        assert abs(stated - simulated.mean()) < 5 * simulated.std() / np.sqrt(len(simulated))


def test_an_order_that_would_come_too_late_is_explained_and_is_no_overstock():
    found = advise(SHOP, [5] * 7, period=2, episodes=2)
    assert not found.order.any() and not found.overstocked.any()
    assert any("after the horizon" in note for note in found.notes)


@pytest.mark.slow
def test_an_infinite_horizon_beyond_the_lattice_is_advised_by_a_rule_and_says_so():
    costs = {"purchase": 3, "holding": 0.1, "order": 1}
    found = advise(SHOP | {"horizon": "infinite", "costs": costs}, [0] * 7, episodes=20)
    assert found.order.all() and np.isinf(found.upper_bound)
    assert "tuned rule '(s, S)'" in " ".join(found.notes)
