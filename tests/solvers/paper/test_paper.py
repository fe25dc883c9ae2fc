"""The paper's numerical study, and the places where the paper needs correcting."""

import numpy as np
import pytest

from subst_env import ProblemError, load_problem
from subst_env.solvers import (
    base_stock,
    branching,
    check_assumption_3,
    check_property_d,
    check_schur_condition,
    is_inverse_m_matrix,
    is_m_matrix,
    is_strictly_ultrametric,
    myopic,
    pooling,
)
from subst_env.solvers.paper.study import study_rows
from subst_env.solvers.policies.baselines import closed_form
from tests.problems import random_problem, reference, solved


def test_the_numerical_study():
    policy = myopic("paper")
    search, overstocked = pooling(policy, [0, 0]), policy.decide([60, 30])
    assert search.decision.order_up_to == pytest.approx([42.508, 34.803], abs=5e-4)
    assert search.decision.shares == pytest.approx([0.32699, 0.26772], abs=5e-6)
    assert search.decision.prices == pytest.approx([13.4147, 13.4147], abs=5e-5)
    assert search.value == pytest.approx(139.3961, abs=5e-5)
    assert overstocked.shares == pytest.approx([0.42567, 0.22259], abs=5e-6)
    assert overstocked.prices == pytest.approx([13.0092, 13.4576], abs=5e-5)
    listed = policy.decide([[51.125, 30], [51.135, 30]]).not_to_order
    assert listed.tolist() == [[True, False], [True, True]]
    assert ("52", "51.13") in [row[1:] for row in study_rows()]


def test_base_stock_never_reacts_on_price():
    decision = base_stock("paper").decide([60, 30])
    assert decision.order_up_to == pytest.approx([60, 34.803], abs=5e-4)
    assert decision.prices == pytest.approx([13.4147, 13.4147], abs=5e-5)


def test_proposition_10_agrees_with_numerical_maximisation():
    applied = 0
    for seed in range(40):
        problem = random_problem(seed, horizon=1)
        if (known := closed_form(problem, 0)) is not None:
            stage = myopic(problem).stage(0)
            found = stage.maximise(stage.floor[None], stage.ceiling)
            assert found.points[0] == pytest.approx(known, rel=2e-4, abs=1e-4)
            applied += 1
    assert applied >= 15


def test_pooling_falls_into_the_trap_and_decide_does_not():
    solution, stock = solved("pooling-trap"), np.array([0, 167, 73])
    owned = stock @ solution.problem.purchase[0]
    pooled, branched = pooling(solution, stock), branching(solution, stock)
    assert (pooled.optimal, branched.optimal) == (False, True)
    assert pooled.decision.order_up_to[2] == 73
    assert pooled.value + owned == pytest.approx(14494.28, abs=0.01)
    assert branched.value + owned == pytest.approx(14498.24, abs=0.01)
    assert solution.decide(stock).order_up_to[2] == pytest.approx(77.24, abs=0.01)
    assert "step 2" in str(pooled)
    assert "not optimal" in str(pooled)


def test_proposition_3_price_of_the_second_product():
    choice = {"model": "locational", "quality": 10, "mismatch_cost": 8, "positions": [0.4, 1]}
    model = load_problem("paper").replace(choice=choice).choice
    assert model.prices([0.4, 0.5]) == pytest.approx([7.6, 4.4])
    assert model.shares([7.6, 4.4]) == pytest.approx([0.4, 0.5])
    assert model.shares([7.6, 6.0]) == pytest.approx([0.5, 0.4])


def test_equation_5_admits_a_negative_price_and_our_shares_do_not():
    problem = load_problem("paper").replace(choice={"model": "logit", "quality": [0, 0]})
    shares = np.array([1 / 2, 1 / 6])
    piece = problem.choice.pieces(problem.market[0])[0]
    assert problem.choice.prices(shares)[0] == pytest.approx(-0.405, abs=5e-4)
    assert (piece.rows @ shares > piece.limits).any()


def test_proposition_1_needs_more_than_diagonal_dominance():
    choice = {"model": "linear", "intercept": [0.5, 0.5], "slopes": [[1, -0.9], [-0.01, 0.1]]}
    with pytest.raises(ProblemError, match="not concave"):
        load_problem("paper").replace(choice=choice)


def test_kinds_of_matrix():
    ultrametric = np.array([[4, 1, 1], [1, 5, 3], [1, 3, 6]])
    assert is_strictly_ultrametric(ultrametric)
    assert is_inverse_m_matrix(ultrametric)
    assert is_m_matrix(np.linalg.inv(ultrametric))
    assert not is_m_matrix(ultrametric)
    assert not is_m_matrix([[1, -2], [-2, 1]])
    assert not is_m_matrix([[1, -1], [-1, 1]])
    positive_definite = [[9, 7, 7], [7, 6, 5], [7, 5, 6]]  # the paper's example
    assert not is_inverse_m_matrix(positive_definite)
    assert not is_strictly_ultrametric(positive_definite)
    assert not is_strictly_ultrametric([[9, 1, 3], [1, 9, 2], [3, 2, 9]])
    with pytest.raises(ValueError, match="square"):
        is_m_matrix([[1, 2, 3]])


@pytest.mark.parametrize("seed", range(4))
def test_the_revenue_pieces_have_the_derivatives_of_revenue(seed):
    problem = random_problem(seed, 3)
    piece, revenue = problem.choice.pieces(problem.market[0])[0], problem.choice.revenue
    at, steps = problem.market.centre[0], 1e-6 * np.eye(3)
    assert piece.gradient(at) == pytest.approx(
        (revenue(at + steps) - revenue(at - steps)) / 2e-6, abs=1e-5
    )
    bends = [(piece.gradient(at - step) - piece.gradient(at + step)) / 2e-6 for step in steps]
    assert piece.curvature(at) == pytest.approx(np.array(bends), rel=1e-5)


def test_the_conditions_hold_for_the_papers_logit_problem():
    assert check_assumption_3("paper")
    assert check_schur_condition(myopic("paper"))
    assert check_property_d(myopic("paper"), period=0)
    assert check_property_d(solved("paper"), samples=20)


def test_corollary_2a_fails_for_asymmetric_slopes_and_property_d_with_it():
    solution = solved("pooling-trap")
    assert "matrix" in check_assumption_3(reference("pooling-trap")).counterexample
    assert "matrix" in check_schur_condition(solution).counterexample
    found = check_property_d(solution).counterexample
    low, high = np.nan_to_num(found["inventories"], nan=-1e3)
    assert (low <= high).all()
    assert found["thresholds"][1] > found["thresholds"][0]


def test_kinked_revenue_fails_assumption_3():
    assert "kinks" in check_assumption_3("hotelling").counterexample["reason"]
