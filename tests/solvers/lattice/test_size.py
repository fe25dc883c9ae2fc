"""What fits on a lattice, and what is said of the rest."""

import re

import numpy as np
import pytest

from subst_env import InputError, load_problem, make_problem
from subst_env.solvers import evaluate, load_solution, solve
from subst_env.solvers.lattice import refinement
from subst_env.solvers.lattice.grid.axis import Axis
from subst_env.solvers.lattice.grid.layout import Layout
from subst_env.solvers.ranges import first_ranges


class Started(Exception):
    pass


@pytest.fixture
def no_sweeps(monkeypatch):
    def sweep(*_):
        raise Started

    monkeypatch.setattr(refinement, "sweep", sweep)


def shop(products, lead_time, market_size=8):
    return load_problem(
        {
            "products": products,
            "horizon": 12,
            "discount": 0.97,
            "choice": {
                "model": "logit",
                "quality": [5, 4.4, 4.7][:products],
                "price_sensitivity": 0.5,
            },
            "prices": {"ladder": [[7, 8.5, 10]] * products},
            "demand": {"market_size": market_size, "whole_units": True},
            "costs": {"purchase": 4, "holding": 0.4, "salvage": 2},
            "shortage": {"rule": "lost", "substitution": 0.6 * (products > 1)},
            "supply": {"lead_time": lead_time},
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize(("products", "lead_time"), [(1, 4), (2, 2), (3, 0)])
def test_the_sizes_that_are_promised(products, lead_time):
    solution = solve(shop(products, lead_time))
    plain = evaluate(solution, solution, 2000).episode_returns
    assert solution.method == "lattice" and solution.error < 1e-6 * solution.expected_value
    assert abs(plain.mean() - solution.expected_value) <= 4 * plain.std() / np.sqrt(2000)


@pytest.mark.parametrize(("products", "lead_time"), [(1, 30), (2, 5), (3, 3), (2, 11)])
def test_a_refusal_comes_before_any_sweep_and_its_advice_fits(no_sweeps, products, lead_time):
    problem = shop(products, lead_time).replace(horizon=40)
    with pytest.raises(InputError, match=r"too large.*states a period.*What would fit") as refusal:
        solve(problem, "lattice")
    shorter = int(re.search(r"lead_time of at most (\d+)", str(refusal.value))[1])
    with pytest.raises(Started):
        solve(problem.replace(supply={"lead_time": shorter}, start={"inventory": 0}), "lattice")


def test_a_huge_market_is_told_to_count_in_packs(no_sweeps):
    with pytest.raises(InputError, match="packs of"):
        solve(shop(2, 1, 5000), "lattice")


@pytest.mark.parametrize("products", [1, 2])
def test_drawn_problems_fit(no_sweeps, products):
    for seed in range(990, 1020):
        with pytest.raises(Started):
            solve(make_problem(seed, products, frictions=True), "lattice")


@pytest.mark.parametrize("seed", range(20))
def test_an_axis_is_counted_without_listing_it(seed):
    rng = np.random.default_rng(seed)
    lead, knee = int(rng.integers(5)), int(rng.integers(4))
    knee, spare = knee * (lead > 1), int(rng.integers(4)) * (lead > 0)
    axis = Axis(1, -knee, 10, lead, int(rng.integers(1, 10)), knee, spare)
    assert axis.state_count == len(np.unique(axis.cells(), axis=0))
    assert (axis.number(axis.cells()) == np.arange(axis.state_count)).all()
    if lead:
        assert axis.pair_count == len(np.unique(Layout(axis, (0, 0), 3).after))


def test_a_skipped_check_shows_in_the_result(monkeypatch, tmp_path):
    problem = load_problem("zheng-federgruen-10")
    assert solve(problem).skipped_check is None
    monkeypatch.setattr(refinement, "CAREFUL", 0)
    monkeypatch.setattr(refinement, "starting_ranges", lambda *given: first_ranges(*given, 1.0))
    solve(problem).save(tmp_path / "solution.npz")
    solution = load_solution(tmp_path / "solution.npz")
    assert "were not ruled out" in repr(solution)
    assert "were not ruled out" in evaluate(solution, solution, 4).notice


@pytest.mark.parametrize(
    ("products", "lead_time", "market"), [(2, 2, 50), (1, 20, 10), (1, 3, 900)]
)
def test_every_remedy_is_one_that_the_size_check_accepts(no_sweeps, products, lead_time, market):
    problem = shop(products, lead_time, market).replace(horizon=52)
    with pytest.raises(InputError) as refusal:
        solve(problem, "lattice")
    changes = {
        r"lead_time of at most (\d+)": lambda n: {"supply": {"lead_time": n}},
        r"divided by (\d+)": lambda n: {"demand": {"market_size": market / n, "whole_units": True}},
        r"a horizon of (\d+)": lambda n: {"horizon": n} if n > lead_time else {},
    }
    for remedy in re.search(r"would fit: (.*)\. method", str(refusal.value))[1].split("; or "):
        (keys,) = (f(int(m[1])) for words, f in changes.items() if (m := re.search(words, remedy)))
        with pytest.raises(Started):
            solve(problem.replace(**keys), "lattice")
