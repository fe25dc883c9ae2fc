"""Advice carries the fit's doubts, and sets its prices beside today's."""

import json

import numpy as np
import pytest

from subst_env import InputError
from subst_env.fitting import advise, fit
from subst_env.fitting.advice import Advice
from subst_env.solvers import Estimate
from tests.fitting.test_reconciliation import FOLDER

ONE_PERIOD = {
    "products": 1,
    "horizon": 1,
    "discount": 1,
    "choice": {"model": "linear", "intercept": [1], "slopes": [[0.1]]},
    "demand": {"market_size": 100},
    "costs": {"purchase": 2, "holding": 1, "backlog": 5, "salvage": 0},
}


def test_the_gain_over_todays_prices_and_the_limit_on_change_are_the_closed_forms():
    """Profit is 10 (p - 2) (10 - p): 160 at the best price of 6, 120 at 4 and 150 at 5."""
    free = advise(ONE_PERIOD, [0], prices=[4], episodes=2)
    near = advise(ONE_PERIOD, [0], prices=[4], max_change=0.25, episodes=2)
    np.testing.assert_allclose([free.prices[0], near.prices[0]], [6, 5], rtol=1e-3)
    gains = [each.gain_over_todays_prices.mean for each in (free, near)]
    np.testing.assert_allclose(gains, [40, 30], rtol=1e-3)
    with pytest.raises(InputError, match="--prices"):
        advise(ONE_PERIOD, [0], max_change=0.25)


def test_a_price_outside_those_seen_is_marked():
    seen = {"todays_prices": [4], "lowest_seen": [3], "highest_seen": [5]}
    advice = advise(ONE_PERIOD | {"fit": seen}, [0], episodes=2)
    assert "6.000*" in str(advice) and json.loads(advice.to_json())["products"][0]["outside_seen"]


def test_a_price_effect_that_is_not_established_holds_todays_prices():
    problem = fit(FOLDER / "no-price-effect.csv", market_size=1000, horizon=2, holding=0.1).problem
    advice = advise(problem, [0, 0], episodes=2)
    assert advice.prices.tolist() == [6.97, 6.92] and advice.price_low is None
    assert str(advice).startswith("Orders at today's prices")
    assert "not told apart from zero" in advice.warnings[0]
    assert "costs.purchase, costs.salvage" in advice.warnings[-1].replace("costs.backlog, ", "")

    costs = problem.to_dict()["costs"] | {"purchase": 4.5}
    first = {key: problem.fit[key] for key in ("usual_prices", "slope_error", "level_error")}
    old = advise(problem.replace(fit=first | {"format": 1}), [0, 0], episodes=2)
    assert old.prices.tolist() == first["usual_prices"]
    assert "purchase" not in advise(problem.replace(costs=costs), [0, 0], episodes=2).warnings[-1]


@pytest.mark.parametrize(("gap", "word"), [(0.02, "Near-optimal"), (0.021, "Suggested")])
def test_near_optimal_means_within_two_per_cent(gap, word):
    one, gain = np.ones(1), Estimate(0, 0, 0)
    advice = Advice(("a",), 0, 1, one, one, one, one, one < 0, 98, gain, False, 100, (), gap=gap)
    assert str(advice).startswith(word)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"hold_price": True}, "Did you mean 'hold_prices'"),
        ({"format": 3}, "reads formats 1 and 2"),
        ({"start": "2025-01-06"}, "fit.period is missing"),
        ({"start": "soon", "period": "day"}, "use a date"),
        ({"slope_error": 0.1}, "fit.usual_prices is missing"),
        ({"hold_prices": 1}, "false, true"),
        ({"assumed": {"holding": -1}}, "fit.assumed.holding = -1"),
    ],
)
def test_a_bad_fit_table_is_refused_by_its_key(table, message):
    with pytest.raises(InputError, match=rf"{message}.*delete the \[fit\] table"):
        advise(ONE_PERIOD | {"fit": table}, [0])
