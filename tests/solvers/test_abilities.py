"""No method ignores a feature, and the manual's table is true."""

import re
from functools import partial
from pathlib import Path

import pytest

from subst_env import InputError, load_problem, make_category
from subst_env.model import features
from subst_env.solvers import base_stock, check_assumption_3, myopic, pooling, solve
from subst_env.solvers.abilities import BASELINES, SCORERS, SOLVERS, STUDIES, lacking
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.policies.baselines import MAKERS, best_rule

PAGE = Path(__file__).parents[2] / "docs" / "solver.md"


def test_the_manuals_table_is_true():
    text = PAGE.read_text("utf-8").split("## What each method handles")[1].split("\n## ")[0]
    header, _, *rows = [line.strip("|").split("|") for line in re.findall(r"^\|.*", text, re.M)]
    rows = [[name, *row[1:]] for row in rows for name in row[0].split(";")]
    assert sorted(row[0].strip() for row in rows) == sorted(features.FEATURES)
    listed = {
        name.strip(): {row[0].strip() for row in rows if row[column].strip() == "yes"}
        for column, names in enumerate(header[1:], 1)
        for name in names.replace("`", "").split(";")
    }
    assert listed == SOLVERS | BASELINES


def test_a_refusal_names_the_feature_and_a_method_that_has_it():
    with pytest.raises(InputError, match=r"dp does not handle lost sales.*Use lattice"):
        solve("lost-sales", "dp")
    with pytest.raises(InputError, match=r"myopic does not handle .*lead times.*base stock"):
        myopic("lead-time")
    with pytest.raises(InputError, match="does not handle lost sales, switching"):
        pooling(solve("switching"), [0, 0])
    with pytest.raises(InputError, match="does not handle order costs"):
        check_assumption_3("order-cost")


def test_a_new_feature_is_refused_everywhere(monkeypatch):
    monkeypatch.setitem(features.FEATURES, "spoilage", lambda problem: True)
    named = [partial(solve, method=method) for method in SOLVERS]
    # One problem for each way down the ladder.
    names = "paper", "corner-shop", "zipkin-poisson-p4-l1", "price-test"
    for source in (*names, make_category(6).to_dict()):
        problem = load_problem(source).replace()
        makers = [m for m in MAKERS.values() if problem.hidden or ".market." not in m.__module__]
        for method in (solve, partial(solve, quick=True), *named, *makers):
            with pytest.raises(InputError, match=r"does not handle .*spoilage"):
                method(problem)
        assert best_rule(problem, ProgressBar(False)) is None
        assert all("spoilage" in lacking(problem, method) for method in SCORERS | STUDIES)


def test_a_method_that_claims_a_feature_claims_it_alone(monkeypatch):
    monkeypatch.setitem(features.FEATURES, "spoilage", lambda problem: True)
    monkeypatch.setitem(SOLVERS, "lattice", SOLVERS["lattice"] | {"spoilage"})
    problem = load_problem("zipkin-poisson-p4-l1").replace()
    assert solve(problem).method == "lattice"
    # A lattice that is too large must not fall to a rule that would ignore the feature.
    with pytest.raises(InputError, match="too large"):
        solve(problem.replace(supply={"lead_time": 30}, start={}))


def test_fixed_choice_is_the_newsvendor():
    noise = {"form": "additive", "distribution": "uniform", "half_width": 20}
    data = {"products": 1, "horizon": 5, "discount": 1, "choice": {"model": "fixed"}}
    data |= {"demand": {"market_size": 50, "noise": noise}, "costs": {"holding": 1, "backlog": 3}}
    solution = solve(data)
    assert solution.method == "dp"
    assert solution.expected_value == pytest.approx(-5 * 15, rel=1e-4)
    for policy in (solution, myopic(data), base_stock(data)):
        assert policy.decide([0]).order[0] == pytest.approx(60, rel=1e-3)
