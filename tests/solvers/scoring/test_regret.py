"""A decision that beats the "optimum" is reported."""

import copy
import warnings

import numpy as np
import pytest

from subst_env.solvers import AccuracyWarning, evaluate, myopic, random_policy
from subst_env.solvers.scoring.regret import split_regret
from tests.problems import solved
from tests.solvers.scoring.dressed import PROBLEM, solution


def test_only_a_shortfall_within_the_error_is_rounded_away():
    best, priced, taken = np.array([[10, 10, 10, 10], [8, 10.4, 12, 10.4], [5, 9, 9, 10.8]])
    expected = [[2, 0, -2, -0.8], [3, 1.4, 3, 0]]
    assert split_regret(best, priced, taken, 0.5) == pytest.approx(np.array(expected))


def test_an_optimum_that_is_too_low_is_reported():
    wrong, decision = copy.copy(solution()), solution().decide([5, 5])
    wrong.relative_value = lambda *state: solution().relative_value(*state) - 7
    with pytest.warns(AccuracyWarning, match="beat the solution's optimum by 7"):
        assert sum(wrong.regret([5, 5], decision)) == pytest.approx(-7)
    result = evaluate(solution(), wrong, 5)
    assert "beat the solution's optimum by 7" in result.notice
    assert result.regret.mean == pytest.approx(-7 * (PROBLEM.discount ** np.arange(4)).sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "deals", "hotelling", "locational-gamma"])
def test_a_sound_solution_raises_no_alarm(name):
    sound = solved(name)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for policy in (sound, myopic(sound.problem), random_policy(sound.problem)):
            assert "beat" not in str(evaluate(policy, sound, 50).notice)
