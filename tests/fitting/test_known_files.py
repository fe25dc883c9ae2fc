"""Files from another simulator, each of which once gave a wrong answer."""

import json
from pathlib import Path

import numpy as np
import pytest

from subst_env.fitting import fit

FOLDER = Path(__file__).parents[1] / "data" / "sales"
TRUTH = json.loads((FOLDER / "truth.json").read_text())


@pytest.mark.parametrize("name", TRUTH)
def test_sensitivity_and_next_demand_are_within_three_standard_errors(name):
    truth = TRUTH[name]
    flags = dict(zip(*[iter(truth["flags"].split())] * 2, strict=True))
    market = float(flags["--market-size"]) if flags else None
    result = fit(FOLDER / name, market_size=market, every=flags.get("--every"))
    found, problem = result.coefficients["price_sensitivity"], result.problem
    assert abs(found.value - truth["price_sensitivity"]) < 3 * found.standard_error

    size = 1 if name == "one_product.csv" else 2
    demand = problem.market_size[0] * problem.choice.shares(np.array(truth["list_prices"][:size]))
    miss = np.log(demand / truth["next_units_at_list_prices"][:size])
    assert problem.n_products == size
    assert (abs(miss) < 3 * np.array(problem.fit["level_error"])).all()
    assert problem.market.high.max() < 12
    if "cost" in truth:
        np.testing.assert_allclose(problem.purchase[0], truth["cost"])
    if "censored_rows" in truth:
        assert result.sales.counts["stock_outs"] == truth["censored_rows"]
