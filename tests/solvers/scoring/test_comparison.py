"""`compare` against SciPy's paired test."""

import json

import numpy as np
import pytest
from scipy import stats

from subst_env import Decision, InputError
from subst_env.solvers import Policy, base_stock, compare, evaluate, myopic, solve
from tests.solvers.scoring.dressed import PROBLEM, Repeat, make, rule, solution


def test_the_interval_is_the_paired_one():
    a, b = (evaluate(each(PROBLEM), solution(), 40, 3) for each in (myopic, base_stock))
    assert a.episode_regrets.mean() == pytest.approx(a.regret.mean)
    assert json.loads(json.dumps(a.to_dict()))["episode_regrets"] == a.episode_regrets.tolist()
    interval = stats.ttest_rel(b.episode_regrets, a.episode_regrets).confidence_interval()
    for result in (compare(a, b, solution()), compare(a, base_stock(PROBLEM), solution())):
        assert (result.low, result.high) == pytest.approx(tuple(interval))
        assert result.mean == pytest.approx(a.value.mean - b.value.mean)
        assert result.relative.mean == pytest.approx(b.gap.mean - a.gap.mean)
    assert "the second\n" in str(compare(b, a, solution()))
    assert "neither" in str(compare(a, a, solution()))


def test_options_are_for_the_agents_that_need_them():
    result = compare(rule, solution(), solution(), 5, env=Repeat(make()))
    assert result.mean == pytest.approx(
        -evaluate(rule, solution(), 5, env=Repeat(make())).regret.mean
    )


def test_returns_are_paired_if_one_policy_leaves_the_range():
    class Hoarder(Policy):
        problem = PROBLEM

        def decide_batch(self, state, period):
            return Decision.of(PROBLEM, period, state, 1e4, np.full_like(state, 0.3))

    result = compare(solution(), Hoarder(), solution(), 9)
    assert result.mean == pytest.approx(result.first.monte_carlo.mean - result.second.value.mean)


def test_results_of_other_episodes_are_refused():
    a = evaluate(rule, solution(), 5)
    elsewhere = solve(PROBLEM.replace(start={"inventory": [0, 0]}))
    for b in (evaluate(rule, solution(), 5, 1), evaluate(rule, solution(), 6)):
        with pytest.raises(InputError, match="Pairing needs the same"):
            compare(a, b, solution())
    with pytest.raises(InputError, match="another solution"):
        compare(a, evaluate(rule, elsewhere, 5), solution())
