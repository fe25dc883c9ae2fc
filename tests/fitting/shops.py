"""A simulator of shops' files. Each shape takes a seed, and returns a table with its truth."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from subst_env.fitting import fit

SENSITIVITY = 0.9
NAMES = np.array(["Barley", "Oats", "Spelt"])
LIST = np.array([5.0, 4.0, 6.0])
UTILITY = np.array([-2.2, -2.6, -2.9])
"""At list prices."""
COST = np.array([3.2, 2.5, 4.1])
START = pd.Timestamp("2022-01-03")


def shares(utility):
    weight = np.exp(utility)
    return weight / (1 + weight.sum(-1, keepdims=True))


@dataclass
class Shop:
    table: pd.DataFrame
    options: dict = field(default_factory=lambda: {"market_size": 800})
    next_units: np.ndarray = field(default_factory=lambda: 800 * shares(UTILITY))
    """The mean demand of the next period at `prices`."""
    prices: np.ndarray = field(default_factory=LIST.copy)

    def fit(self, **options):
        return fit(self.table, **self.options | options)

    def next_ratio(self, result):
        problem = result.problem
        return problem.choice.shares(self.prices) * problem.market_size[0] / self.next_units


def cuts(rng, periods):
    return rng.choice([-1, -0.5, 0, 0.5], (periods, 3))


def sell(rng, cut, market=800, extra=0, noise=0.12, freq="7D", level=0):
    """Return the sales at list prices plus `cut`, with noise of each product and of all."""
    periods = len(cut)
    mean = np.reshape(market, (-1, 1)) * shares(UTILITY - SENSITIVITY * cut + extra)
    shock = noise * rng.normal(size=cut.shape) + noise / 2 * rng.normal(size=(periods, 1))
    return pd.DataFrame(
        {
            "date": pd.date_range(START, periods=periods, freq=freq).repeat(3),
            "product": np.tile(NAMES, periods),
            "price": (LIST + level + cut).ravel(),
            "units": rng.poisson(mean * np.exp(shock - 0.625 * noise**2)).ravel(),
            "cost": np.tile(COST, periods),
        }
    )


def steady(rng):
    return Shop(sell(rng, cuts(rng, 104)))


def stores(rng, counted=False):
    """A large, dear store opens part-way, and another closes."""
    plan = {"Hill": (300, -0.3, 0, 104), "Quay": (1500, 0.8, 50, 104), "Mill": (600, 0, 0, 70)}
    parts = []
    for name, (size, level, opens, closes) in plan.items():
        customers = (size * rng.normal(1, 0.1 * counted, 104)).round()
        table = sell(rng, cuts(rng, 104), customers, level=level).assign(store=name)
        table = table.assign(customers=customers.repeat(3)) if counted else table
        parts.append(table[3 * opens : 3 * closes])
    options = {} if counted else {"market_size": 1800}
    prices = LIST + (300 * -0.3 + 1500 * 0.8) / 1800
    return Shop(pd.concat(parts, ignore_index=True), options, 1800 * shares(UTILITY), prices)


def counted_stores(rng):
    return stores(rng, counted=True)


def promotions(rng):
    deal, display = rng.random((104, 3)) < 0.25, rng.random((104, 3)).round(1)
    display *= rng.random((104, 3)) < 0.1 + 0.5 * deal
    cut = rng.choice([-0.3, 0, 0.3], (104, 3)) - deal * rng.choice([0.5, 1], (104, 3))
    table = sell(rng, cut, extra=0.5 * deal + 0.4 * display)
    flags = np.where(deal.ravel(), "Yes", "No")
    return Shop(table.assign(**{"On deal": flags, "display": display.ravel()}))


def trend(rng):
    """The market shrinks while prices creep up."""
    time = np.linspace(0, 1, 105)
    market = 1000 * (1 - 0.4 * time)
    table = sell(rng, cuts(rng, 104) + (0.6 * time[:-1, None]).round(1), market[:-1])
    return Shop(table, next_units=market[-1] * shares(UTILITY))


def young_shop(rng):
    """The market grows fivefold, along a straight line."""
    market = np.linspace(160, 800, 105)
    return Shop(sell(rng, cuts(rng, 104), market[:-1]), {"market_size": market.mean()})


def growing_traffic(rng):
    market = 500 * 1.005 ** np.arange(105)
    customers = (market[:-1] * rng.normal(1, 0.05, 104)).round()
    table = sell(rng, cuts(rng, 104), customers).assign(customers=customers.repeat(3))
    return Shop(table, {}, market[-1] * shares(UTILITY))


def season(rng, periods=117):
    wave = np.sin(2 * np.pi * np.arange(periods + 1) / 52.18)
    cut = cuts(rng, periods) - (0.4 * wave[:-1, None]).round(1)
    market = 800 * (1 + 0.35 * wave)
    return Shop(sell(rng, cut, market[:-1]), next_units=market[-1] * shares(UTILITY))


def one_year(rng):
    return season(rng, 56)


def december(rng):
    """Sales double in December, when prices are cut. Next comes a December week."""
    peak = (pd.date_range(START, periods=154, freq="7D") + pd.Timedelta(days=3)).month == 12
    table = sell(rng, cuts(rng, 153) - 0.5 * peak[:-1, None], 750 * (1 + peak[:-1]))
    return Shop(table, next_units=1500 * shares(UTILITY))


def weekdays(rng):
    """Shut on Sundays, and busy and cheap on Saturdays, which comes next."""
    day = np.arange(180) % 7
    cut = cuts(rng, 180) - 0.5 * (day == 5)[:, None]
    table = sell(rng, cut, np.where(day == 5, 1400, 680), freq="D")
    return Shop(table[table.date.dt.day_of_week < 6], next_units=1400 * shares(UTILITY))


def stock_outs(rng, column="closing stock"):
    table = steady(rng).table
    stock = rng.integers(60, 130, len(table)) // np.tile([1, 1.5, 2], 104)
    units = np.minimum(table.units, stock)
    values = {"closing stock": stock - units, "stock": stock, "sold out": units == stock}
    return Shop(table.assign(units=units, **{column: values[column]}))


def stock_at_hand(rng):
    return stock_outs(rng, "stock")


def empty_shelves(rng):
    table = steady(rng).table
    there = rng.random(len(table)) > 0.08
    return Shop(table.assign(units=table.units * there, in_stock=there.astype(int)))


def order_lines(rng):
    """Each buyer takes up to three, and a few are refunded. The export stops on a Wednesday."""
    weeks = sell(rng, cuts(rng, 61), 100)
    lines = weeks.loc[weeks.index.repeat(weeks.units)].drop(columns="cost")
    lines["date"] += pd.to_timedelta(rng.integers(0, 7 * 1440, len(lines)), "min")
    lines["units"] = rng.choice([1, 2, 3], len(lines), p=[0.6, 0.3, 0.1])
    refunds = lines.sample(frac=0.02, random_state=rng)
    refunds = refunds.assign(units=-refunds.units, date=refunds.date + pd.Timedelta(days=3))
    lines = pd.concat([lines, refunds]).sort_values("date")
    lines = lines[lines.date < START + pd.Timedelta(weeks=60, days=3)].reset_index(drop=True)
    return Shop(lines.assign(order=lines.index), {"market_size": 150}, 150 * shares(UTILITY))


def revenue(rng):
    shop = order_lines(rng)
    shop.table["Net sales"] = shop.table.pop("price") * shop.table.units
    return shop


def one_row_a_unit(rng):
    weeks = sell(rng, cuts(rng, 60), 150)
    lines = weeks.loc[weeks.index.repeat(weeks.units), ["date", "product", "price"]]
    return Shop(lines, {"market_size": 150}, 150 * shares(UTILITY))


def slow(rng, days_a_price=1):
    """Days without a sale have no row, and so no price."""
    table = sell(rng, cuts(rng, 364 // days_a_price).repeat(days_a_price, 0), 10, 0, 0.25, "D")
    return Shop(table[table.units > 0], {"market_size": 10}, 10 * shares(UTILITY))


def slow_with_weekly_prices(rng):
    return slow(rng, 7)


def slow_stores(rng):
    tables = [sell(rng, cuts(rng, 90), 3, freq="D").assign(shop=f"No. {i}") for i in range(12)]
    table = pd.concat(tables)
    return Shop(table[table.units > 0], {"market_size": 36}, 36 * shares(UTILITY))


def slow_with_zero_rows(rng):
    table = sell(rng, cuts(rng, 364), 10, freq="D")
    return Shop(table, {"market_size": 10}, 10 * shares(UTILITY))


def launch_and_end(rng):
    """Oats has zero rows before its launch, and Spelt has none after its end."""
    week = np.arange(104)[:, None]
    off = np.hstack([week < 0, week < 30, week >= 80])
    table = sell(rng, cuts(rng, 104), extra=np.where(off, -np.inf, 0))
    table = table[~((table["product"] == "Spelt") & (table.units == 0))]
    return Shop(table, next_units=800 * shares(UTILITY[:2]), prices=LIST[:2])


def cut_short(rng):
    table = steady(rng).table
    table.loc[309:, "units"] = rng.binomial(table.units[309:], 2 / 7)
    return Shop(table)


def wide(rng):
    table = steady(rng).table.pivot(index="date", columns="product", values=["price", "units"])
    return Shop(table)


def one_product(rng):
    table = sell(rng, cuts(rng, 104), extra=[0, -np.inf, -np.inf])[::3]
    table = table.drop(columns="product").set_index("date").to_period("W")
    return Shop(table, next_units=800 * shares(UTILITY[:1]), prices=LIST[:1])


def subtotal(rng):
    table = steady(rng).table
    total = table.groupby("date", as_index=False).agg({"price": "mean", "units": "sum"})
    return Shop(pd.concat([table, total.assign(product="Cereals")]))


def typo(rng):
    table = steady(rng).table
    table.loc[[40, 200], "price"] *= [100, 0.1]
    return Shop(table)


def money_and_total_cost(rng):
    table = steady(rng).table
    table = table.assign(Sales=table.price * table.units, cost=table.cost * table.units)
    return Shop(table.rename(columns={"units": "Bags"}))


def restarting_weeks(rng):
    shop = trend(rng)
    shop.table = shop.table.drop(columns="date").assign(week=(np.arange(312) // 3 + 20) % 52 + 1)
    return shop


SHAPES = {
    shape.__name__: shape
    for shape in (
        *(steady, stores, counted_stores, promotions, trend, growing_traffic, season, one_year),
        *(december, weekdays, stock_outs, stock_at_hand, empty_shelves, order_lines, revenue),
        *(one_row_a_unit, slow, slow_with_weekly_prices, slow_stores, slow_with_zero_rows),
        *(launch_and_end, cut_short, wide, one_product, subtotal, typo, money_and_total_cost),
        *(restarting_weeks, young_shop),
    )
}


def shop(name, seed=0):
    return SHAPES[name](np.random.default_rng([seed, list(SHAPES).index(name)]))
