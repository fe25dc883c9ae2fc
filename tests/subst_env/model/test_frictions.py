"""The keys for frictions, and one period against sums done by hand."""

import copy
import json
import tomllib

import numpy as np
import pytest
from scipy import stats

from subst_env import Decision, InputError, ProblemError, load_problem
from subst_env.envs.encoding import encoding_of
from subst_env.model.counts import poisson_quantile, second_choices
from subst_env.model.decision import checked_decision, checked_state
from subst_env.model.economics import reward_of, transition
from subst_env.model.shocks import draw_episodes
from tests.problems import friction_problem

SHOP = {
    "products": 3,
    "horizon": 3,
    "discount": 0.9,
    "choice": {"model": "fixed", "shares": [0.5, 0.3, 0.1], "prices": [10, 8, 6]},
    "demand": {"market_size": 20},
    "costs": {"purchase": 4, "holding": 1, "salvage": 2, "lost_sale": 3, "order": [5, 6, 7]},
    "shortage": {"rule": "lost", "substitution": 0.5},
    "supply": {"lead_time": [0, 1, 3]},
}


def changed(data, keys):
    data = copy.deepcopy(data)
    for key, value in keys.items():
        table, _, name = key.rpartition(".")
        (data.setdefault(table, {}) if table else data)[name] = value
    return data


def test_a_period_by_hand():
    problem = load_problem(changed(SHOP, {"costs.joint_order": 9}))
    state = checked_state(problem, [1, 7, 2.5], [[], [], [4, 8]])
    order, shares = np.array([3, 2, 1]), problem.market.centre[2]
    got = transition(problem, 2, state, state[:3] + order, shares, np.array(20), np.zeros(3))
    # Demand is 10, 6 and 2. Six miss the first product; 1.8 then ask for the second, 0.6 the third.
    np.testing.assert_allclose(got.lost_sales, [6, 0, 0])
    np.testing.assert_allclose(got.switched, [0, 1, 0.5])
    np.testing.assert_allclose(got.state, [0, 2, 4, 8, 1])
    revenue, salvage = 10 * 4 + 8 * 7 + 6 * 2.5, 2 * 15
    costs = 4 * 6 + (5 + 6 + 7) + 9 + 3 * 6
    cash = reward_of(problem, 2, state, got, discounted=False)
    assert cash == pytest.approx(0.9 * (revenue + salvage) - costs)


@pytest.mark.parametrize("seed", range(30))
def test_units_are_conserved_and_shaping_adds_a_constant(seed):
    problem, rng = friction_problem(seed), np.random.default_rng(seed)
    encoding, episodes = encoding_of(problem), draw_episodes(problem, rng, 40)
    state, net, extra = episodes.start, 0.0, 0.0
    for t in range(problem.horizon):
        action = rng.uniform(-1, 1, (40, encoding.action_size))
        level, shares = encoding.decode(action, state, t)
        checked_decision(problem, t, state, Decision.of(problem, t, state, level, shares))
        got = transition(
            problem, t, state, level, shares, episodes.customers[:, t], episodes.noise[:, t]
        )
        np.testing.assert_allclose(got.sales, got.demand - got.lost_sales + got.switched, atol=1e-9)
        assert (got.switched.sum(1) <= got.lost_sales.sum(1) + 1e-9).all()
        assert not problem.lost_sales or (got.state >= 0).all()
        assert not problem.whole_units or (got.state % 1 == 0).all()
        extra += reward_of(problem, t, state, got) - reward_of(problem, t, state, got, "shaped")
        state, net = got.state, net + got.order - got.sales
    opening = problem.state.position(episodes.start)
    np.testing.assert_allclose(problem.state.position(state), opening + net, atol=1e-8)
    np.testing.assert_allclose(extra, opening @ problem.purchase[0], atol=1e-7)


def test_whole_demand_is_the_poisson_quantile():
    rng = np.random.default_rng(0)
    mean, uniform = 10 ** rng.uniform(-4, 6, 3000), rng.random(3000)
    np.testing.assert_array_equal(poisson_quantile(mean, uniform), stats.poisson.ppf(uniform, mean))
    assert poisson_quantile(np.zeros(2), np.array([0, 0.999])).tolist() == [0, 0]


def test_switching_is_multinomial():
    shares, sigma, count = np.array([0.2, 0.5, 0.1]), np.array([0.3, 0.8, 1]), 40_000
    lost, uniform = np.tile([0.0, 3, 0], (count, 1)), np.random.default_rng(0).random((count, 3))
    asked = second_choices(shares, sigma, lost, uniform)
    assert not asked[:, 1].any()
    pairs, seen = np.unique(asked[:, [0, 2]], axis=0, return_counts=True)
    outcomes = np.column_stack([pairs, 3 - pairs.sum(1)])
    expected = count * stats.multinomial.pmf(outcomes, 3, [0.32, 0.16, 0.52])
    assert stats.chisquare(seen, expected).pvalue > 1e-3
    assert abs(np.corrcoef(asked[:, 0], uniform[:, 1])[0, 1]) < 0.02


def test_nobody_switches_from_a_share_of_one():
    for whole in (False, True):
        keys = {"choice.shares": [1, 0, 0], "demand.whole_units": whole}
        problem, state = load_problem(changed(SHOP, keys)), np.array([0.0, 9, 9, 0, 0])
        shocks = np.array(20), np.full(3, 0.5 * whole)
        got = transition(problem, 0, state, state[:3], problem.market.centre[0], *shocks)
        assert got.lost_sales[0] == 20 and not got.switched.any()


@pytest.mark.parametrize("seed", range(40))
def test_a_problem_survives_its_own_file(seed, tmp_path):
    problem = friction_problem(seed, infinite=seed % 4 == 0)
    problem.save(tmp_path / "shop.toml")
    assert load_problem(tomllib.loads((tmp_path / "shop.toml").read_text())) == problem
    assert load_problem(json.loads(json.dumps(problem.to_dict()))).features == problem.features


def test_defaults_spelled_out_change_nothing():
    plain = load_problem("overstock")
    keys = {"shortage.rule": "backlog", "shortage.substitution": 0, "costs.order": 0}
    keys |= {"supply.lead_time": 0, "supply.capacity": "none", "demand.whole_units": False}
    spelled = load_problem(changed(plain.to_dict(), keys | {"start.pipeline": [[], []]}))
    assert spelled == plain and not spelled.has_frictions


def test_every_friction_changes_the_fingerprint():
    keys = {"shortage.substitution": 0.4, "costs.lost_sale": 1, "costs.order": 1}
    keys |= {"costs.joint_order": 1, "supply.lead_time": 1, "supply.capacity": 0}
    keys |= {"demand.whole_units": True, "choice.prices": 9}
    prints = {load_problem(changed(SHOP, {key: keys[key]})).fingerprint for key in keys}
    assert len(prints | {load_problem(SHOP).fingerprint}) == len(keys) + 1


WHOLE = {"demand.whole_units": True}
LOGIT = {"choice": {"model": "logit", "quality": 5}}
FOREVER = {"horizon": "infinite", "costs.salvage": None}
REFUSALS = [
    ({"shortage.rule": "backlog"}, r"shortage.substitution = 0.5: .*\"lost\""),
    ({"shortage": {}, "costs.backlog": 1}, r"costs.lost_sale = 3: "),
    ({"shortage.rule": "lose"}, "Did you mean 'lost'"),
    ({"shortage.substitution": 1.5}, "0 to 1"),
    ({"costs.backlog": 2}, "costs.backlog = 2: nobody waits"),
    ({"costs.joint_order": [1, 2, 3]}, "not per product"),
    ({"start.inventory": [-1, 0, 0]}, "start.inventory = .*negative"),
    ({"start.pipeline": [[], [], [1]]}, r"start.pipeline = .*\[\[\], \[\], \[0, 0\]\]"),
    ({"start.pipeline": [[], [], [1, -1]]}, "negative"),
    (WHOLE | {"start.pipeline": [[], [], [1, 0.5]]}, "start.pipeline = .*whole"),
    (WHOLE | {"start.low": 0, "start.high": 2.5}, "start.high = 2.5: .*whole"),
    (WHOLE | {"supply.capacity": 2.5}, "supply.capacity = 2.5: .*whole"),
    (WHOLE | {"demand.noise": {"distribution": "normal"}}, "demand.noise = .*Poisson"),
    ({"demand.whole_units": "yes"}, "true or false"),
    ({"supply.lead_time": 1.5}, "supply.lead_time = 1.5: use whole"),
    ({"supply.lead_time": 101}, "0 to 100"),
    ({"prices.ladder": [[1], [2], [3]]}, "nothing to price"),
    (LOGIT | {"prices.ladder": [1, 2, 3]}, "a list of prices for each"),
    (LOGIT | {"prices.ladder": [[1], [], [3]]}, r"ladder\[1\] = \[\]"),
    (LOGIT | {"prices.ladder": [[1], [2], [3]], "prices.min": 1.5}, "no rung is between"),
    ({"choice.shares": 0.4}, "sum to 1.2"),
    ({"costs.salvage": 4.6}, "unbounded.*'product 2'"),
    ({"horizon": "infinite"}, "nothing is salvaged"),
    (FOREVER | {"demand.market_size": {"by_period": [1, 2, 3]}}, "nothing varies by period"),
    ({"horizon": "forever"}, '"infinite"'),
    ({"episode_length": 5}, "episode_length = 5"),
]


@pytest.mark.parametrize(("keys", "message"), REFUSALS)
def test_contradictions_are_refused(keys, message):
    with pytest.raises(ProblemError, match=message):
        load_problem(changed(SHOP, keys))


def test_a_capacity_bounds_profitable_salvage():
    problem = load_problem(changed(SHOP, {"costs.salvage": 9, "supply.capacity": 500}))
    level, _ = encoding_of(problem).decode(np.ones(3), np.array([900.0, 0, 0, 0, 0]), 0)
    np.testing.assert_allclose(level, [1400, 500, 500])


def test_a_ladder_offers_only_feasible_shares():
    choice = {"model": "linear", "intercept": [0.9, 0.9], "slopes": [[0.1, -0.02], [-0.02, 0.1]]}
    keys = {"choice": choice, "prices.ladder": [[12, 1, 6], [1, 6, 12]], "supply": {}}
    problem = load_problem(changed(SHOP, keys | {"products": 2, "costs.order": 0}))
    assert problem.ladder.offered(0)[0].tolist() == [[6, 6]]
    index = np.array([[0, 0], [2, 1], [1, 1]])
    assert (problem.ladder.nearest_offered(index, 0) == 1).all()
    with pytest.raises(ProblemError, match="no combination"):
        problem.replace(prices={"ladder": [[1, 12], [1, 12]]})


def test_infeasible_decisions_are_refused():
    problem, state = load_problem("corner-shop"), np.zeros((1, 3))
    on, off = problem.choice.shares([[8, 9]]), problem.choice.shares([[8.7, 9]])
    for order, shares, words in [(11, on, "capacity"), (1.5, on, "whole"), (1, off, "ladder")]:
        with pytest.raises(InputError, match=words):
            checked_decision(problem, 0, state, Decision.of(problem, 0, state, order, shares))
