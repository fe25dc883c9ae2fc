"""Using a solution: files, pictures, its range, and the split of regret."""

from functools import cache

import numpy as np
import pytest

from subst_env import InputError
from subst_env.model.decision import Decision
from subst_env.solvers import load_solution, solve
from subst_env.solvers.pictures import policy_figure
from tests.problems import DATA
from tests.solvers.lattice.enumeration import Enumeration
from tests.solvers.lattice.mixtures import mixture, seeds
from tests.solvers.test_storage import rewrite

KINDS = ["units-joint-order", "fluid-fixed-cost", "fluid-lead-time", "zipkin-poisson-p9-l2"]


@cache
def solved(name):
    return solve(name if name.startswith("zipkin") else DATA / "frictions" / f"{name}.toml")


@pytest.mark.parametrize("name", KINDS)
def test_a_loaded_solution_answers_identically(tmp_path, name):
    solution = solved(name)
    solution.save(tmp_path / "saved.npz")
    loaded = load_solution(tmp_path / "saved.npz", solution.problem)
    stock = np.random.default_rng(0).integers(15, size=(20, solution.problem.n_products))
    assert repr(loaded) == repr(solution)
    assert (loaded.value(stock, 1) == solution.value(stock, 1)).all()
    for ours, theirs in zip(
        *(vars(s.decide(stock, 1)).values() for s in (loaded, solution)), strict=True
    ):
        assert (ours == theirs).all()


def test_tables_of_another_lattice_are_refused(tmp_path):
    solved(KINDS[0]).save(path := tmp_path / "saved.npz")
    rewrite(path, values=solved(KINDS[0]).tables.values[:, 1:])
    with pytest.raises(InputError, match="damaged"):
        load_solution(path)


@pytest.mark.parametrize("name", KINDS)
def test_the_picture_shows_the_decisions(name):
    solution = solved(name)
    stock, drawn = policy_figure(solution).axes[1].lines[0].get_data()
    decision = solution.decide(np.outer(stock, np.eye(solution.problem.n_products)[0]))
    waits = solution.problem.lead_time.any()
    assert (drawn == (decision.order if waits else decision.order_up_to)[:, 0]).all()
    assert not decision.not_to_order[0, 0] and decision.not_to_order[-1, 0]


def test_a_state_out_of_range_is_refused_with_a_remedy_that_works():
    problem = solved("zipkin-poisson-p9-l2").problem
    with pytest.raises(InputError, match="max_inventory=140"):
        solved("zipkin-poisson-p9-l2").value([135], pipeline=[[5]])
    assert solve(problem, max_inventory=140).value([135], pipeline=[[5]]) < -1000


def test_a_random_start_is_the_mean_of_its_states():
    solution = solve(solved("fluid-fixed-cost").problem.replace(start={"low": -20, "high": 130}))
    mean = solution.value(np.arange(-19.95, 130, 0.1)[:, None]).mean()
    assert abs(solution.expected_value - mean) <= solution.error


@pytest.mark.parametrize("seed", seeds(0, 3))
def test_regret_splits_as_the_enumeration_does(seed):
    problem, rng = mixture(200 + seed, whole_units=True), np.random.default_rng(seed)
    solution, plain = solve(problem, "lattice", max_inventory=12), Enumeration(problem, 14)
    stock, pipeline = tuple(problem.start_low.astype(int).tolist()), plain.start_pipeline()
    for offer, (_, shares) in enumerate(plain.offers(0)):
        worths = {order: plain.worth(0, stock, pipeline, order, offer) for order in plain.orders(0)}
        order = np.minimum(rng.integers(4, size=len(stock)), problem.capacity[0]).astype(int)
        decision = Decision.of(problem, 0, stock, stock + order, shares)
        best, priced = plain.value(0, stock, pipeline), max(worths.values())
        truth = best - priced, priced - worths[tuple(order.tolist())]
        assert solution.regret(stock, decision, 0, pipeline) == pytest.approx(truth, abs=1e-5)
