"""Problems: refusals, round trips and immutability."""

import copy
import pickle
import re

import numpy as np
import pytest

from subst_env import Problem, ProblemError, load_problem, scenario_names
from tests.problems import REFERENCES, random_problem, reference

LINEAR = {"model": "linear", "intercept": [0.5, 0.5], "slopes": [[0.04, -0.01], [-0.01, 0.04]]}
LINE = {"model": "locational", "quality": 14, "mismatch_cost": 8, "positions": [0.3, 1]}


def changed(changes):
    data = load_problem("paper").to_dict()
    for path, value in changes.items():
        *tables, key = path.split(".")
        table = data
        for name in tables:
            table = table.setdefault(name, {})
        table[key] = copy.deepcopy(value)
    return data


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"costs.holdng": 1}, ["costs.holdng = 1", "Did you mean 'holding'"]),
        ({"horizn": 3}, ["horizn = 3", "Did you mean 'horizon'"]),
        ({"costs.holding": [1, 2, 3]}, ["costs.holding = [1, 2, 3]", "give 2, not 3"]),
        ({"costs.holding": {"by_period": [1]}}, ["costs.holding.by_period = [1]", "per period"]),
        ({"costs.backlog": -1}, ["costs.backlog = -1", "at least 0"]),
        ({"choice.quality": [1, np.nan]}, ["choice.quality[1] = nan", "finite"]),
        ({"discount": 1.5}, ["discount = 1.5", "at most 1"]),
        ({"discount": "0.9"}, ["discount = '0.9'", "without quotes"]),
        ({"horizon": 10**9}, ["horizon = 1000000000", "from 1 to 1000"]),
        ({"products": ["a", "a"]}, ["products", "twice"]),
        ({"choice.model": "probit"}, ["choice.model = 'probit'", "logit"]),
        ({"choice": LINEAR | {"slopes": [[1, -2], [-2, 1]]}}, ["choice.slopes", "not concave"]),
        ({"choice": LINEAR, "prices.min": 99}, ["prices", "99", "Lower prices.min"]),
        ({"prices": {"min": 14, "max": 13}}, ["prices", "no shares satisfy"]),
        ({"choice": LINE, "prices.max": 20}, ["prices.max = 20", "Remove"]),
        ({"choice": LINE | {"positions": [0.3, 0.6]}}, ["choice.positions", "0 or 1"]),
        (
            {"products": 3, "choice.quality": 13, "demand.noise.correlation": -0.9},
            ["demand.noise.correlation = -0.9", "positive semi-definite", "at least -0.5"],
        ),
        ({"costs.salvage": 30}, ["costs.salvage = 30", "unbounded", "period 19", "Lower"]),
        ({"start": {"low": 5, "high": 1}}, ["start.low = 5", "swap"]),
        ({"format": 2}, ["format = 2", "upgrade"]),
    ],
)
def test_a_refusal_names_the_key_the_value_and_the_remedy(changes, words):
    with pytest.raises(ProblemError, match=".*".join(map(re.escape, words))):
        load_problem(changed(changes))


@pytest.mark.parametrize(
    "problem",
    [
        *map(load_problem, scenario_names()),
        *map(reference, REFERENCES),
        *map(random_problem, range(20)),
    ],
    ids=lambda problem: problem.name,
)
def test_round_trips(problem, tmp_path):
    copies = [Problem.from_dict(problem.to_dict()), pickle.loads(pickle.dumps(problem))]
    for name in ("problem.toml", "problem.json"):
        problem.save(tmp_path / name)
        copies.append(load_problem(tmp_path / name))
    assert {problem, *copies} == {problem}
    assert all((each.purchase == problem.purchase).all() for each in copies)


def test_every_spelling_is_one_problem_and_any_change_is_another():
    problem = load_problem("paper")
    assert load_problem(changed({"costs.holding": {"by_period": [[0.5, 0.5]] * 20}})) == problem
    assert load_problem(changed({"costs.holding": [0.5, 0.6]})) != problem


def test_a_problem_cannot_be_changed():
    data = changed({"costs.holding": np.array([0.5, 0.5])})
    problem = load_problem(data)
    data["costs"]["holding"][0] = 9
    problem.to_dict()["horizon"] = 1
    assert problem == load_problem("paper")
    with pytest.raises(AttributeError):
        problem.horizon = 3
    for array in (problem.holding, problem.choice.quality, problem.market.low, problem.noise.width):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_a_misspelt_scenario_gets_a_suggestion():
    with pytest.raises(ProblemError, match="Did you mean 'overstock'"):
        load_problem("overstok")
