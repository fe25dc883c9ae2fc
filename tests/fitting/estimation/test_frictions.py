import numpy as np
import pytest

from subst_env import InputError, load_problem
from subst_env.fitting import fit
from tests.fitting.shops import UTILITY, cuts, sell, shares, shop
from tests.fitting.simulated import SAMPLE


def saved(result, tmp_path):
    result.save(tmp_path / "problem.toml")
    problem = load_problem(tmp_path / "problem.toml")
    assert problem == result.problem
    assert "nan" not in str(result)
    return problem


def test_every_friction_reaches_the_file(tmp_path):
    result = fit(
        SAMPLE,
        lost_sales=True,
        lost_sale_cost=[1, 2],
        substitution=0.4,
        lead_time=[1, 3],
        capacity=[90, np.inf],
        order_cost=5,
        joint_order_cost=7,
        whole_units=True,
        ladder=[[10, 8], [6]],
    )
    data = saved(result, tmp_path).to_dict()
    assert data["shortage"] == {"rule": "lost", "substitution": 0.4}
    assert data["supply"] == {"lead_time": [1, 3], "capacity": [90, "none"]}
    assert [data["costs"][key] for key in ("lost_sale", "order", "joint_order")] == [[1, 2], 5, 7]
    assert data["prices"] == {"ladder": [[8, 10], [6]], "min": [8, 6], "max": [10, 6]}
    assert data["demand"]["whole_units"] and "noise" not in data["demand"]
    assert any("extrapolate" in note for note in result.notes)


def test_a_ladder_of_the_prices_seen_has_only_such_prices():
    assert fit(SAMPLE, ladder="seen").problem.ladder.rungs[0].tolist() == [
        7.49,
        7.99,
        8.49,
        8.99,
        9.49,
    ]
    stores = shop("trend")
    for name, rungs in zip(
        ("Barley", "Oats"), stores.fit(ladder="seen").problem.ladder.rungs, strict=False
    ):
        assert len(rungs) == 8
        assert set(rungs) <= set(stores.table.price[stores.table["product"] == name].round(6))


@pytest.mark.parametrize("noise", [0, 0.3])
def test_whole_units_have_the_spread_of_the_sales(noise):
    rng = np.random.default_rng(0)
    problem = fit(
        sell(rng, cuts(rng, 1500), 80, noise=noise), market_size=80, whole_units=True
    ).problem
    found = 0 if problem.volume is None else problem.volume.std[0]
    assert found == pytest.approx(np.sqrt(np.expm1(1.25 * noise**2)), rel=0.06)


def test_a_product_that_varies_more_than_whole_units_allow_is_named():
    rng = np.random.default_rng(0)
    table = sell(rng, cuts(rng, 200), extra=rng.normal(size=(200, 3)) * [0, 0.6, 0], noise=0)
    assert "too small for 'Oats'." in " ".join(fit(table, market_size=800, whole_units=True).notes)


def test_an_infinite_horizon_has_the_years_mean_market(tmp_path):
    problem = saved(shop("season").fit(horizon="infinite", discount=1), tmp_path)
    demand = problem.market_size[0] * problem.choice.shares(shop("season").prices)
    assert problem.infinite
    np.testing.assert_allclose(demand, 800 * shares(UTILITY), rtol=0.05)


def test_fixed_choice_needs_no_change_of_price(tmp_path):
    rng = np.random.default_rng(0)
    table = sell(rng, np.zeros((104, 3)), np.linspace(800, 1200, 104))
    with pytest.raises(InputError, match=r"never varies.*--model fixed"):
        fit(table, market_size=800)
    problem = saved(fit(table, market_size=800, model="fixed"), tmp_path)
    assert problem.choice.given_prices.tolist() == [5, 4, 6]
    demand = problem.market_size[0] * problem.choice.given_shares
    np.testing.assert_allclose(demand, 1200 * shares(UTILITY), rtol=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lost_sales": True, "backlog": 1}, "--backlog does not apply"),
        ({"substitution": 0.5}, "without --lost-sales"),
        ({"lost_sale_cost": 1}, "without --lost-sales"),
        ({"horizon": "infinite", "salvage": 1}, "--salvage does not apply"),
        ({"model": "fixed", "ladder": "seen"}, "--ladder does not apply"),
        ({"lead_time": 1.5}, "lead_time.*whole numbers"),
        ({"ladder": [[7], [6], [5]]}, "each of the 2 products"),
        ({"ladder": "all"}, "Or give seen"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(SAMPLE, **options)


def test_whole_units_refuse_sales_by_weight():
    steady = shop("steady")
    steady.table["units"] = steady.table.units / 8
    with pytest.raises(InputError, match="--whole-units does not suit"):
        steady.fit(whole_units=True)
