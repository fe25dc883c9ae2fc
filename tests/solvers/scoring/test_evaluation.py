"""Regret against plain Monte Carlo, published gaps and policies with a known fault."""

import json

import numpy as np
import pytest

from subst_env import Decision, InputError, encode_action, encode_observation
from subst_env.solvers import Policy, base_stock, evaluate, myopic, random_policy
from tests.problems import solved

PUBLISHED = {
    "paper": (2482.5, 0.000, 0.26),
    "overstock": (4879.5, 1.81, 8.01),
    "deals": (5244.1, 12.42, 12.39),
    "season": (2166.0, 3.21, 5.60),
    "obsolescence": (5098.1, 0.93, 2.90),
}


class Altered(Policy):
    """The optimal policy with extra stock, or with the best orders for other shares."""

    def __init__(self, solution, extra=0.0, share_factor=1.0):
        self.problem, self.solution = solution.problem, solution
        self.extra, self.share_factor = extra, share_factor

    def decide_batch(self, inventory, period):
        shares = self.share_factor * self.solution.decide(inventory, period).shares
        levels = self.solution.stage(period).best_orders(inventory, shares).levels + self.extra
        return Decision.of(self.problem, period, inventory, levels, shares)


def agrees(result):
    """Whether the two estimates of the value differ by less than about four standard errors."""
    widths = sum(each.high - each.low for each in (result.value, result.monte_carlo))
    return abs(result.value.mean - result.monte_carlo.mean) <= widths


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_values_and_gaps(name):
    solution, (value, *gaps) = solved(name), PUBLISHED[name]
    assert solution.expected_value == pytest.approx(value, rel=1e-3)
    for make, published in zip((myopic, base_stock), gaps, strict=True):
        result = evaluate(make(name), solution)
        # The published gaps are simulated too, and rounded.
        assert abs(result.gap.mean - published / 100) <= result.gap.high - result.gap.low + 5e-5
        assert agrees(result)


@pytest.mark.parametrize("name", ["linear", "hotelling", "trio"])
def test_the_other_scenarios_leave_myopic_one_percent_behind(name):
    assert evaluate(myopic(name), solved(name), 400).gap.low >= 0.01


def test_both_kinds_of_price_bound_bind_in_trio():
    solution = solved("trio")
    prices = solution.decide([[0, 0, 0], [220, 220, 220]], period=9).prices
    assert np.isclose(prices, solution.problem.market.high[0]).any()
    assert np.isclose(prices, solution.problem.market.low[0]).any()


@pytest.mark.parametrize("name", ["overstock", "general-demand", "locational-gamma"])
def test_regret_of_a_random_policy_agrees_with_monte_carlo(name):
    solution = solved(name)
    result = evaluate(random_policy(solution.problem), solution)
    assert result.method == "exact"
    assert result.gap.low > 0.1
    assert agrees(result)
    assert result.regret_by_period.sum() == pytest.approx(result.regret.mean)
    parts = result.pricing_regret.mean + result.ordering_regret.mean
    assert parts == pytest.approx(result.regret.mean)


def test_regret_is_charged_to_the_decision_that_caused_it():
    solution = solved("logit-proportional")
    priced = evaluate(Altered(solution, share_factor=0.8), solution, 200)
    ordered = evaluate(Altered(solution, extra=8), solution, 200)
    assert priced.pricing_regret.low > 1
    assert priced.ordering_regret.mean == pytest.approx(0, abs=1e-6)
    assert ordered.ordering_regret.low > 1
    assert ordered.pricing_regret.mean == pytest.approx(0, abs=1e-6)


def test_a_policy_that_leaves_the_range_is_scored_by_monte_carlo():
    solution = solved("logit-proportional")

    class Hoarder(Policy):
        problem = solution.problem

        def decide_batch(self, inventory, period):
            return Decision.of(self.problem, period, inventory, 1e4, np.full_like(inventory, 0.3))

    result = evaluate(Hoarder(), solution, 100)
    assert (result.method, result.pricing_regret) == ("monte-carlo", None)
    assert result.value == result.monte_carlo
    assert "Monte Carlo" in result.notice
    json.dumps(result.to_dict())


def test_functions_and_models_score_like_the_policy_that_they_wrap():
    solution = solved("logit-proportional")
    policy = myopic(solution.problem)

    class Model:
        def predict(self, observation, deterministic):
            return policy.predict(observation)

    expected = evaluate(policy, solution, 20).value.mean
    for wrapped, options in [
        (lambda observation: policy.predict(observation)[0], {}),
        (policy.predict, {"batched": True}),
        (Model(), {}),
        (lambda observation: policy.predict(observation, actions="prices"), {"actions": "prices"}),
    ]:
        assert evaluate(wrapped, solution, 20, **options).value.mean == pytest.approx(expected)


def test_the_optimal_policy_loses_nothing_through_float32_actions():
    solution = solved("overstock")
    assert evaluate(solution.predict, solution, 200, batched=True).gap.high < 1e-5
    assert solution.predict(encode_observation(solution.problem, [9, 9], 0))[0].shape == (4,)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (myopic("paper"), "another problem"),
        ("myopic", "not a policy"),
        (myopic, "Call it"),
        (lambda observation: [np.nan] * 4, "NaN"),
        (lambda observation: [0, 0], "shape"),
    ],
)
def test_policies_that_do_not_fit_are_refused(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, solved("logit-proportional"), 5)


@pytest.mark.parametrize("shares", [[0.7, 0.7], [-0.1, 0.3]])
def test_infeasible_decisions_are_refused(shares):
    solution = solved("logit-proportional")
    decision = Decision.of(solution.problem, 0, [0, 50], [40, 40], shares)
    assert decision.not_to_order.tolist() == [False, True]
    with pytest.raises(InputError, match="infeasible"):
        solution.regret([0, 50], decision)
    with pytest.raises(InputError, match="infeasible"):
        encode_action(solution.problem, decision)
    with pytest.raises(InputError, match="not a decision"):
        solution.regret([0, 50], ([40, 50], shares))
