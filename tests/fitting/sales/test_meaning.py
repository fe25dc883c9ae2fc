"""What a table's rows and columns mean is worked out from the numbers, or asked."""

import numpy as np
import pandas as pd
import pytest

from subst_env import InputError
from subst_env.fitting import fit, read_sales
from tests.fitting.shops import NAMES, cuts, sell, shop

TABLE = shop("steady").table
LINES = shop("order_lines").table


def read(table, **options):
    return read_sales(table, market_size=800, **options)


def widened(header, values=("price", "units")):
    wide = TABLE.assign(revenue=TABLE.price * TABLE.units)
    wide = wide.pivot(index="date", columns="product", values=list(values))
    return wide.set_axis([header(*pair) for pair in wide.columns], axis=1).reset_index()


def with_sum(table, kind, name):
    keys = [key for key in ("date", "store", "product") if key in table and key != kind]
    sums = table.groupby(keys, as_index=False).agg({"price": "mean", "units": "sum"})
    return pd.concat([table, sums.assign(**{kind: name})])


SAME = {
    "wide": lambda: widened(lambda measure, name: f"{name} {measure}"),
    "wide revenue": lambda: widened("{}_{}".format, ("revenue", "units")),
    "wide with bare names": lambda: widened(lambda m, name: name + " price" * (m == "price")),
    "periods across": lambda: (
        TABLE.melt(["date", "product"], ["price", "units"], "measure")
        .pivot(index=["product", "measure"], columns="date", values="value")
        .reset_index()
    ),
    "revenue": lambda: TABLE.assign(Sales=TABLE.price * TABLE.units).drop(columns="price"),
    "money for units": lambda: TABLE.assign(Sales=TABLE.price * TABLE.units).drop(columns="units"),
    "a row's total for the price": lambda: TABLE.assign(price=TABLE.price * TABLE.units),
    "rand": lambda: TABLE.assign(price=[f"R{p:.2f}".replace(".", ",") for p in TABLE.price]),
    "periods in an index that repeats": lambda: TABLE.assign(
        date=TABLE.date.dt.to_period("W")
    ).set_index(["date", "product"], drop=False),
    "longer headers": lambda: TABLE.rename(columns={"date": "Till date", "units": "till_qty"}),
    "a spreadsheet's numbers for times": lambda: TABLE.assign(
        date=[f"{44564 + 7 * (i // 3)}.375" for i in TABLE.index]
    ),
    "names typed in other ways": lambda: TABLE.assign(
        product=["Barley.", "\uff2fats", *TABLE["product"][2:]]
    ),
    "weekend days": lambda: TABLE.assign(weekend=2 + TABLE.index // 3 % 2),
    "a subtotal": lambda: with_sum(TABLE, "product", "Grain"),
    "a total of stores": lambda: with_sum(TABLE.assign(store="Hill"), "store", "All stores"),
}


@pytest.mark.parametrize("name", SAME)
def test_other_layouts_read_as_the_plain_one(name):
    sales = read(SAME[name]())
    assert sales.products == tuple(NAMES)
    np.testing.assert_allclose(sales.units.ravel(), TABLE.units)
    np.testing.assert_allclose(sales.prices.ravel(), TABLE.price)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[["date", "cost"]], "--price-column"),
        (TABLE.drop(columns="units").assign(Sales=TABLE.index * 1.37), "may be money or units"),
        (TABLE.rename(columns={"product": "grain"}), "perhaps 'grain'"),
        (LINES.rename(columns={"units": "number taken"}), "perhaps 'number taken'"),
        (shop("restarting_weeks").table.sort_values(["week", "product"]), "--year-column"),
    ],
)
def test_what_the_numbers_do_not_settle_is_asked(table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_order_lines_are_added_up_net_of_refunds_without_the_short_week():
    sales = read(LINES)
    weeks = LINES.groupby([LINES.date.dt.to_period("W"), "product"]).units.sum().unstack()
    np.testing.assert_array_equal(sales.units, weeks.fillna(0).clip(lower=0)[:60])
    assert "by week from Monday (by default" in " ".join(sales.remarks)
    assert read(LINES, every="month").periods[:2] == ("2022-02-01", "2022-03-01")
    assert "by day (by default" in " ".join(read(LINES.assign(date=LINES.date.dt.date)).remarks)


def test_a_slip_in_a_price_is_named_and_kept_out_of_the_bounds():
    result = shop("typo").fit()
    assert "row 42, 'Oats'" in result.notes[0] and "row 202, 'Spelt'" in result.notes[0]
    assert result.problem.market.high[0].tolist() == [5.5, 4.5, 6.5]
    assert result.problem.market.low[0].tolist() == [4, 3, 5]


def test_a_store_column_is_found_under_any_header_even_if_stores_hardly_overlap():
    table = shop("stores").table.rename(columns={"store": "Depot"})
    assert read(table[table.Depot != "Hill"]).stores == ("Mill", "Quay")
    assert read_sales(table, market_size=3000, columns={"store": "none"}).stores == ()


def test_a_region_that_includes_another_is_named():
    rng = np.random.default_rng(0)
    parts = {name: sell(rng, cuts(rng, 104), 300).assign(region=name) for name in "ABCD"}
    assert not fit(pd.concat(parts.values()), market_size=1200).notes
    hidden, city = parts.pop("D"), parts["A"]
    state = city.assign(region="State", units=city.units + hidden.units)
    state["price"] = (city.price * city.units + hidden.price * hidden.units) / state.units
    notes = fit(pd.concat([*parts.values(), state]), market_size=1500).notes
    assert "'State' seems to include 'A'" in " ".join(notes)


def test_a_long_tail_does_not_stop_the_fit():
    rare = TABLE.iloc[[3, 90, 200]].assign(product="Rye", units=1)
    steady = TABLE[::3].assign(product="Millet", price=4.0, units=np.arange(104) % 5 + 8)
    result = fit(pd.concat([TABLE, rare, steady]), market_size=800)
    assert result.problem.products == ("Barley", "Millet", "Oats", "Spelt")
    assert result.problem.market.low[0, 1] == result.problem.market.high[0, 1] == 4
    assert "'Rye'" in result.notes[0] and "'Millet' never varies" in result.notes[1]


def test_a_slow_seller_ends_only_after_a_run_that_chance_cannot_explain():
    table = shop("slow_with_zero_rows").table
    for days, products in ((9, 3), (60, 2)):
        quiet = (table["product"] == "Oats") & (table.index >= 3 * (364 - days))
        result = fit(table.assign(units=table.units * ~quiet), market_size=10)
        assert result.problem.n_products == products
