"""The market solver, held to stored optima, to the plain solver and to exact beliefs."""

import json
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from subst_env import InputError, load_problem
from subst_env.model import units
from subst_env.model.decision import Decision
from subst_env.solvers import (
    load_solution,
    most_likely,
    never_learning,
    qmdp,
    random_policy,
    solve,
    thompson,
)
from subst_env.solvers.market import kernels, refinement
from subst_env.solvers.market.beliefs import grid_of
from subst_env.solvers.ranges import first_ranges
from subst_env.solvers.scoring.sampling import sample
from tests.subst_env.model.test_markets import MARKETS, shared

slow = pytest.mark.slow
FRICTIONS = {
    "lost": {},
    "backlog": {"shortage": {"rule": "backlog"}, "costs": {"backlog": 2}},
    "late backlog": {
        "shortage": {"rule": "backlog"},
        "costs": {"backlog": 3},
        "supply": {"lead_time": 1, "capacity": 5},
    },
    "lead time": {"supply": {"lead_time": 2}, "start": {"inventory": 2, "pipeline": [[1]]}},
    "packs": {"supply": {"pack": 2, "min_order": 3}, "costs": {"order": 2}},
    "oldest": {"supply": {"shelf_life": 2, "lead_time": 1}, "costs": {"waste": 0.5}},
    "newest": {"supply": {"shelf_life": 2, "sell_first": "newest"}, "start": {"low": 0, "high": 2}},
    "volume": {"demand": {"volume": {"distribution": "normal", "std": 0.3}}},
    "switching": {
        "products": 2,
        "prices": {"ladder": [[7, 10], [8]]},
        "shortage": {"substitution": 0.7},
        "costs": {"joint_order": 1},
        "supply": {"capacity": 2},
    },
}


def drawn(friction, seed=0, states=2, hidden=True, same=False, **top):
    """Return a small random problem."""
    rng = np.random.default_rng(seed)
    changes = [
        {"demand": {"market_size": rng.uniform(0.5, 3)}, "choice": {"quality": rng.uniform(3, 6)}}
        for _ in range(states)
    ]
    data = {
        "products": 1,
        "horizon": 3,
        "discount": 0.95,
        "choice": {"model": "logit", "quality": 5, "price_sensitivity": 0.5},
        "prices": {"ladder": [7, 10]},
        "demand": {"market_size": 2, "whole_units": True},
        "costs": {"purchase": 4, "holding": 0.5},
        "shortage": {"rule": "lost"},
        "market": {
            "hidden": hidden,
            "start": rng.dirichlet([3] * states),
            "transition": (rng.dirichlet([1] * states, states) + 4 * np.eye(states)) / 5,
            "states": {f"s{k}": changes[0 if same else k] for k in range(states)},
        },
    }
    for key, own in [*FRICTIONS[friction].items(), *top.items()]:
        data[key] = data.get(key, {}) | own if isinstance(own, dict) else own
    return load_problem(data)


def by_recursion(problem):
    """Return the Bayes optimum by listing every history, with exact beliefs."""
    markets, layout, most = problem.markets, problem.state, 6 if problem.lost_sales else 16

    @cache
    def endings(t, state, order, prices):
        placed = units.after(
            problem, [tuple(np.array([own]).T) for own in state], np.array([order])
        )
        cash, ways = np.zeros(len(markets.states)), {}
        for k, own in enumerate(markets.states):
            events = units.events(own, t, placed, own.choice.shares(np.array([prices])))
            cash[k] = events.cash[0] - units.order_cost(own, t, np.array(order))
            reached = zip(
                *(map(tuple, np.transpose(a).tolist()) for a in events.state), strict=True
            )
            for sold, after, chance in zip(
                events.sold.tolist(), reached, events.chance, strict=True
            ):
                ways.setdefault((tuple(sold), after), 0 * cash)[k] += chance
        salvage = [np.dot([sum(own) for own in after], problem.salvage) for _, after in ways]
        return cash, [after for _, after in ways], np.array(list(ways.values())), np.array(salvage)

    def value(t, state, belief):
        orders = [
            own.orders(min(most, top)).tolist()
            for own, top in zip(layout.supplies, problem.capacity[t], strict=True)
        ]
        best = -np.inf
        for order, prices in product(product(*orders), problem.ladder.offered(t)[0].tolist()):
            cash, states, chances, later = endings(t, state, order, tuple(prices))
            joint = chances * belief
            if t + 1 < problem.horizon:
                later = [
                    value(t + 1, after, own / own.sum() @ markets.transition)
                    for after, own in zip(states, joint, strict=True)
                ]
            best = max(best, cash @ belief + problem.discount * joint.sum(1) @ later)
        return best

    starts = [tuple(tuple(map(int, own)) for own in layout.split(row)) for row in problem.starts()]
    return np.mean([value(0, start, markets.start) for start in starts])


@pytest.mark.parametrize(
    "name",
    ["seen-cost", "censored"]
    + [
        pytest.param(name, marks=slow)
        for name in ("price-test", "regimes", "launch", "seen-weather")
    ],
)
def test_the_stored_optima(name):
    solution = solve(shared(name))
    rows = json.loads((MARKETS / f"{name}.json").read_text())
    for row in rows:
        value = solution.value(row["inventory"], ages=row.get("ages"))
        assert value == pytest.approx(row["value"], rel=1e-4 if "high_by" in row else 5e-6)
        seen = solution.revealed.value(row["inventory"])
        assert seen == pytest.approx(row.get("clairvoyant", row["value"]), rel=5e-6)
    assert solution.converged
    assert solution.lower_bound - 5e-6 <= rows[0]["value"]
    assert rows[0]["value"] - 2 * rows[0].get("high_by", 0) <= solution.upper_bound + 5e-6


@slow
@pytest.mark.parametrize("name", ["price-test", "censored", "regimes"])
def test_the_rules_have_their_stored_values(name):
    problem, stored = shared(name), json.loads((MARKETS / "rules.json").read_text())[name]
    solution = solve(problem)
    for rule in (never_learning, most_likely, thompson, qmdp):
        found = sample(rule(problem), solution, 1000, 0).value(solution.expected_value)
        wanted = stored[rule.__name__]
        allowed = found.high - found.low + wanted["half_width"] + solution.error
        assert found.mean == pytest.approx(wanted["value"], abs=allowed)


def frictions(quick, without=None):
    names = (name for name in FRICTIONS if name != without)
    return [name if name == quick else pytest.param(name, marks=slow) for name in names]


@pytest.mark.parametrize("friction", frictions("lost", "backlog"))
def test_the_bracket_holds_the_recursion_over_exact_beliefs(friction):
    horizon = 3 if friction == "oldest" else 2
    problem = drawn(friction, states=2 + len(friction) % 2, horizon=horizon)
    solution, exact = solve(problem, tolerance=1e-4), by_recursion(problem)
    assert solution.lower_bound - 1e-9 <= exact <= solution.upper_bound + 1e-9
    assert solution.error <= 1e-4 * abs(exact)


@pytest.mark.parametrize("friction", frictions("newest", "late backlog"))
def test_identical_states_give_the_optimum_without_a_market(friction):
    for keys in (
        {"states": 1},
        {"same": True, "horizon": 5},
        {"same": True, "hidden": False, "horizon": "infinite"},
        {"same": True, "hidden": False, "horizon": "infinite", "discount": 1},
    ):
        problem = drawn(friction, **keys)
        plain = solve(problem.markets.states[0], "plain").expected_value
        assert solve(problem).expected_value == pytest.approx(plain, rel=2e-6)


@pytest.mark.parametrize("friction", frictions("lost"))
def test_losses_add_up_and_never_learning_is_below_bayes_is_below_the_clairvoyant(friction):
    problem = drawn(friction, seed=len(friction), horizon=5)
    solution = solve(problem, tolerance=1e-4)
    assert solution.lower_bound <= solution.clairvoyant
    for policy in (solution, never_learning(problem), random_policy(problem)):
        played = sample(policy, solution, 600, 0)
        assert played.losses.min() >= 0
        surprise = played.returns + played.losses.sum(0) - solution.expected_value
        assert abs(surprise.mean()) < 4 * surprise.std() / np.sqrt(600)
        if policy is solution:
            assert played.losses.sum(0).mean() < 2 * solution.error + 1e-9


def test_a_capacity_may_come_and_go():
    problem = drawn("lost", same=True, supply={"capacity": {"by_period": [1, "none", 1]}})
    lattice = solve(problem.markets.states[0]).expected_value
    assert solve(problem).expected_value == pytest.approx(lattice, rel=2e-6)


def test_numbers_may_vary_by_period():
    busy = {"demand": {"market_size": {"by_period": [3, 1]}}}
    market = {"states": {"quiet": {}, "busy": busy}}
    prices, costs = {"max": {"by_period": [10, 8]}}, {"holding": {"by_period": [0.2, 1]}}
    problem = drawn("lost", horizon=2, market=market, prices=prices, costs=costs)
    assert solve(problem).expected_value == pytest.approx(by_recursion(problem), rel=1e-5)


@pytest.mark.parametrize("discount", [0.9, 1])
def test_a_seen_state_that_never_changes_is_a_lottery_of_plain_problems(discount):
    market = {"transition": np.eye(2)}
    problem = drawn("lost", hidden=False, horizon="infinite", discount=discount, market=market)
    each = [solve(state, "plain").expected_value for state in problem.markets.states]
    assert solve(problem).expected_value == pytest.approx(problem.markets.start @ each, rel=1e-6)


def test_pricing_regret_is_what_the_best_order_at_those_prices_loses():
    problem = shared(
        "price-test", prices={"ladder": [1, 8, 11]}, costs={"holding": 0.05, "purchase": 0.5}
    )
    solution, orders = solve(problem, tolerance=1e-3), np.arange(20.0)[:, None]
    for shares in problem.offered_shares(0):
        decisions = Decision.of(problem, 3, 0 * orders, orders, shares + 0 * orders)
        pricing, ordering = solution.regret(0 * orders, decisions, 3, belief=[0.8, 0.2])
        assert np.ptp(pricing) < 1e-9
        assert ordering.min() < 1e-9 < ordering.max()


def test_bounds_that_start_too_tight_are_widened(monkeypatch):
    problem = drawn("backlog", seed=5, hidden=False, horizon=6, costs={"order": 15})
    wanted, one = solve(problem).expected_value, np.array([1])
    first = replace(first_ranges(problem.markets.states[0], 0 * one), floor=-one, max_position=one)
    monkeypatch.setattr(refinement, "_first_ranges", lambda *_: (first, one))
    found = refinement.checked(problem, 1, 1e-6, 0 * one)
    assert found.narrow.expected_value == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(("states", "resolution"), [(2, 7), (3, 5), (5, 3)])
def test_interpolation_is_a_mixture_of_points_with_the_right_mean(states, resolution):
    grid, rng = grid_of(states, resolution), np.random.default_rng(0)
    beliefs = np.vstack([rng.dirichlet([0.3] * states, 200), grid.points])
    table = np.eye(len(grid.points))
    weights = np.array(
        [
            kernels.interpolated(grid, table, np.arange(len(table)), b + 0 * table[:, :1])
            for b in beliefs
        ]
    )
    assert weights.min() >= -1e-12
    assert weights @ grid.points == pytest.approx(beliefs, abs=1e-12)


@pytest.mark.parametrize(
    "keys", [{}, {"hidden": False}, {"horizon": "infinite", "episode_length": 9}]
)
def test_a_saved_solution_answers_as_before(keys, tmp_path):
    problem = drawn("lost", **keys)
    solution = solve(problem)
    solution.save(tmp_path / "s.npz")
    loaded = load_solution(tmp_path / "s.npz", problem)
    known = {"belief": [0.2, 0.8]} if problem.hidden else {"market": "s1"}
    assert repr(loaded) == repr(solution)
    assert loaded.clairvoyant == solution.clairvoyant
    assert loaded.value([1], 1, **known) == solution.value([1], 1, **known)
    assert loaded.decide([0], **known).order == solution.decide([0], **known).order


@slow
def test_the_ladder_goes_on_to_the_clairvoyant_and_then_to_a_rule():
    problem = drawn("lost", states=12, horizon=6)
    bound = solve(problem)
    assert not bound.exact
    assert "at most" in repr(bound)
    assert bound.expected_value == solve(problem.revealed).expected_value
    returns = sample(bound, bound, 4000, 1).returns
    assert bound.policy_value.mean == pytest.approx(returns.mean(), abs=4 * returns.std() / 63)
    large = solve(drawn("lost", supply={"lead_time": 14}, horizon=20))
    assert large.upper_bound == np.inf


def test_what_is_missing_is_asked_for():
    solution = solve(shared("seen-cost"))
    with pytest.raises(InputError, match="Pass market=, as one of: usual, offer"):
        solution.decide([0])
    with pytest.raises(InputError, match="outside the solved range"):
        solution.value([500], market="offer")
    with pytest.raises(InputError, match="QMDP is a rule for a hidden market"):
        qmdp(shared("seen-cost"))
    with pytest.raises(InputError, match="has no market"):
        solve("zipkin-poisson-p4-l1", "market")
