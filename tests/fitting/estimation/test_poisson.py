import numpy as np
import pytest
from scipy import optimize, stats

from subst_env import InputError
from subst_env.fitting import advise, fit
from subst_env.fitting.estimation.poisson.laws import Law
from tests.fitting.shops import LIST, SENSITIVITY, UTILITY, cuts, sell, shares, shop


def test_the_estimate_is_the_multinomial_likelihoods_maximum():
    table = shop("promotions").table
    units, prices, display = (
        table[c].to_numpy().reshape(-1, 3) for c in ("units", "price", "display")
    )

    def misfit(point):
        q = shares(point[:3] - point[3] * prices + point[4] * display)
        return (
            -((units * np.log(q)).sum() + ((800 - units.sum(1)) * np.log1p(-q.sum(1))).sum()) / 1e4
        )

    best = optimize.minimize(misfit, np.zeros(5), jac="3-point", tol=1e-10).x
    result = fit(table, market_size=800, calendar="none", controls=["none", "display"])
    found = [each.value for each in result.coefficients.values()]
    np.testing.assert_allclose(
        np.hstack([*found, result.effects["display"].utility.value]), best, 1e-4
    )


@pytest.mark.parametrize("name", ["stores", "promotions", "season", "slow_with_zero_rows"])
def test_each_products_fitted_total_is_its_real_one(name):
    result = shop(name).fit()
    np.testing.assert_allclose(np.nansum(result.fitted, 0), np.nansum(result.sales.units, 0), 1e-5)


def test_demand_beyond_a_stock_out_is_its_conditional_mean():
    level, mean, units = np.array([1.0, 7, 20]), np.full(3, 8.0), np.arange(400)
    chance = stats.nbinom.pmf(units, 4, 4 / 12) * (units >= level[:, None])
    expected = chance @ units / chance.sum(1)
    np.testing.assert_allclose(Law("counts", 0.25).above(level, mean)[0], expected)


def test_promotions_are_measured_and_can_be_turned_off():
    simulated = shop("promotions")
    result = simulated.fit()
    for name, truth in {"On deal": 0.5, "display": 0.4}.items():
        found = result.effects[name].utility
        assert abs(found.value - truth) < 3 * found.standard_error
        assert f"{result.effects[name].lift:+.1%}" in str(result)
    assert simulated.fit(controls="none").coefficients["price_sensitivity"].value > 1.2


def test_a_named_control_is_held_at_its_mean():
    rng = np.random.default_rng(0)
    warmth = rng.normal(size=(104, 1))
    table = sell(rng, cuts(rng, 104) - (warmth / 2).round(1), extra=0.25 * warmth)
    result = fit(table.assign(temp=15 + warmth.repeat(3)), market_size=800, controls=["temp"])
    np.testing.assert_allclose(result.problem.choice.shares(LIST), shares(UTILITY), rtol=0.08)
    assert result.coefficients["price_sensitivity"].value == pytest.approx(SENSITIVITY, rel=0.08)


def test_one_store_can_be_planned_for():
    problem = shop("counted_stores").fit(store="hill").problem
    demand = problem.market_size[0] * problem.choice.shares(LIST - 0.3)
    np.testing.assert_allclose(demand, 300 * shares(UTILITY), rtol=0.1)


def test_the_calendar_is_kept_only_where_supported_and_starts_after_the_sales():
    assert shop("steady").fit().calendar == {}
    assert list(shop("steady").fit(calendar="trend").calendar) == ["trend"]
    assert np.ptp(shop("trend").fit(calendar="none").problem.market_size) == 0
    problem = shop("weekdays").fit().problem
    np.testing.assert_allclose(problem.market_size[:3] / problem.market_size[0], [1, 0, 0.486], 0.1)
    advice = advise(problem.replace(demand={"market_size": 700}), [0, 0, 0], 11, episodes=2)
    assert (problem.fit["start"], advice.date) == ("2022-07-02", "2022-07-13")
    assert advice.gain.mean == 0 and "base stock: 0.00" in str(advice)


def test_advice_for_a_day_when_the_shop_is_shut_says_so():
    problem = shop("weekdays").fit(products="Barley,Oats", horizon=3).problem
    advice = advise(problem, [50, 0], 1, episodes=2)
    assert not advice.order.any() and advice.price_low is None
    assert advice.notes == ("No customers are expected in this period, so any prices would do.",)


def test_a_price_effect_that_cannot_be_told_apart_is_said_first():
    rng = np.random.default_rng(0)
    deal = rng.random((104, 3)) < 0.3
    table = sell(rng, -1.0 * deal, extra=0.5 * deal).assign(promo=deal.ravel())
    assert str(fit(table, market_size=800)).startswith(
        "Warning: The effect of price is not told apart from 'promo'"
    )
    said = []
    for _ in range(10):
        try:
            said.append(str(fit(sell(rng, cuts(rng, 30) / 100, noise=0.3), market_size=800)))
        except InputError as refusal:
            said.append(str(refusal))
    assert sum("not told apart from zero" in text[:80] for text in said) >= 8


def test_an_estimator_without_controls_says_what_it_ignores():
    assert "ignores 'On deal', 'display'" in shop("promotions").fit(estimator="mean").warnings[0]


def test_price_ranges_shrink_with_more_sales_and_hold_the_true_best_price():
    rng, ranges = np.random.default_rng(0), []
    for periods in (30, 480):
        table = sell(rng, cuts(rng, periods), extra=[0, -np.inf, -np.inf], noise=0.02)[::3]
        problem = fit(table, market_size=800, horizon=2).problem
        advice = advise(problem, [0], episodes=2)
        quality = UTILITY[0] + SENSITIVITY * LIST[0]
        truth = {"model": "logit", "quality": [quality], "price_sensitivity": SENSITIVITY}
        best = advise(problem.replace(choice=truth, fit={}), [0], episodes=2)
        assert best.price_low is None
        assert advice.price_low <= best.prices <= advice.price_high
        ranges.append(advice.price_high - advice.price_low)
    assert ranges[1] < ranges[0] / 2
