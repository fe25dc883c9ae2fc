"""The manual's example, from a chain's sales to a week's orders, run as it is written."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from subst_env import load_problem
from subst_env.cli import main

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_from_sales_and_open_orders_to_a_file_of_orders(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "advice.md").read_text("utf-8")
    script, *commands = map(shlex.split, re.findall(r"^\$ (.*chain.*)", page, re.M))
    truth = runpy.run_path(str(ROOT / script[1]), run_name="__main__")
    for command in commands:
        with pytest.raises(SystemExit) as stop:
            main(command[1:])
        assert stop.value.code == 0

    problem = load_problem("chain.toml")
    assert problem.products == tuple(truth["NAMES"]) and problem.n_products == 30
    assert {"lost sales", "lead times", "whole units"} <= set(problem.features)
    np.testing.assert_allclose(problem.choice.price_sensitivity, truth["SENSITIVITY"], rtol=0.05)
    customers = sum(size for size, _ in truth["STORES"].values())
    np.testing.assert_allclose(
        problem.market_size, customers * truth["season"](104 + np.arange(12)), 0.03
    )

    orders, stock = pd.read_csv("orders.csv"), pd.read_csv("chain-stock.csv")
    np.testing.assert_array_equal(orders[["product", "inventory", "on_order"]], stock)
    assert orders.order.dtype.kind == "i" and (orders.date == "2025-12-29").all()
    charged = pd.read_csv("chain-sales.csv").groupby("product").price.agg(set)
    assert all(
        price in charged[name] for name, price in zip(orders["product"], orders.price, strict=True)
    )

    weight = np.exp(truth["QUALITY"] - truth["SENSITIVITY"] * orders.price)
    demand = customers * truth["season"](104) * weight / (1 + weight.sum())
    np.testing.assert_allclose(orders.expected_demand, demand, rtol=0.12)
    weeks = (orders.inventory + orders.on_order) / demand
    assert (orders.order[weeks < 2] > 0).all() and (weeks < 2).any()
    assert (orders.order[weeks > 4] == 0).all() and (weeks > 4).any()
    assert float(re.search(r"within ([\d.]+)% of the optimal", capsys.readouterr().out)[1]) < 1
