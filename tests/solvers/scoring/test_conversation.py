"""Scoring agents that read text, and the text's completeness."""

import json

import gymnasium as gym
import numpy as np
import pytest

from subst_env import InputError, SubstEnv, TextWrapper, load_problem, make_problem, scenario_names
from subst_env.cli import main
from subst_env.families.family import Family
from subst_env.model.decision import Decision
from subst_env.solvers import Policy, compare, evaluate, solve
from tests.solvers.scoring.readers import Planner, Rebuilder, parsed

STALL = {
    "products": ["pâté"],
    "horizon": 4,
    "discount": 0.9,
    "choice": {"model": "logit", "quality": 4, "price_sensitivity": 0.5},
    "prices": {"ladder": [[7, 10]]},
    "demand": {"market_size": {"by_period": [2, 4, 1, 3]}, "whole_units": True},
    "costs": {
        "purchase": {"by_period": [2, 3, 3, 2]},
        **{"holding": 0.4, "waste": 1.5, "order": 1, "salvage": 1.5},
    },
    "shortage": {"rule": "lost"},
    "supply": {"shelf_life": 2, "capacity": 2},
    "start": {"inventory": 1},
    "market": {
        "hidden": True,
        "start": [0.6, 0.4],
        "transition": [[0.9, 0.1], [0.3, 0.7]],
        "states": {"slow": {"choice": {"quality": 2.5}}, "keen": {"choice": {"quality": 6}}},
    },
}


@pytest.fixture(scope="module")
def stall():
    return solve(load_problem(STALL))


def steady(messages):
    return '{"orders": [1], "prices": [10]}'


class Steady(Policy):
    def __init__(self, problem):
        self.problem = problem

    def decide_batch(self, inventory, period):
        stock = self.problem.state.stock(inventory)
        shares = self.problem.choice.shares(10 + 0 * stock)
        return Decision.of(self.problem, period, stock, stock + 1, shares)


def facts(problem):
    """Return the numbers that a policy depends on."""
    states = problem.markets.states if problem.markets else [problem]
    names = (
        "horizon infinite discount price_min price_max market_size counts proportional correlation "
        "whole_units lost_sales substitution lead_time capacity shelf_life newest_first pack "
        "least_order purchase holding backlog lost_sale waste order_cost joint_order_cost salvage"
    )
    for own in states:
        yield from (getattr(own, name) for name in names.split())
        yield from own.choice.to_dict().values()
        yield from own.ladder.rungs if own.ladder else ()
        for shock in filter(None, (own.volume, own.noise)):
            yield from (list(shock.name.encode()), shock.width, shock.max_drop * shock.skewed)
    if problem.markets:
        yield from (problem.hidden, problem.markets.transition)
        yield problem.markets.start * problem.hidden


@pytest.mark.parametrize(
    "name",
    [name for name in scenario_names() if "50" not in name and "200" not in name] + [*range(12)],
)
def test_a_problem_can_be_rebuilt_from_its_text(name):
    problem = load_problem(name) if isinstance(name, str) else make_problem(name)
    rebuilt = load_problem(parsed(TextWrapper(SubstEnv(problem)).reset(seed=0)[0]))
    assert rebuilt.features == problem.features
    for ours, theirs in zip(facts(rebuilt), facts(problem), strict=True):
        assert (ours is None) == (theirs is None)
        np.testing.assert_allclose(*(np.array(x, float) for x in (ours, theirs)), rtol=1e-9)


@pytest.mark.parametrize("supply", [{}, {"lead_time": 2}, {"sell_first": "newest"}])
def test_a_reader_with_its_own_programme_has_no_regret(supply):
    solution = solve(load_problem(STALL | {"supply": STALL["supply"] | supply}))
    result = evaluate(planner := Planner(), solution, 12, text=True)
    assert result.method == "exact"
    assert abs(result.episode_regrets).max() <= 2 * solution.error + 1e-9
    assert result.replies == {"replies": 48, "bad_replies": 0, "fallbacks": 0}
    first = 1 if supply.get("lead_time") else 0  # with no lead time, the freshest is a day old
    value = planner.best(0, (first,), (0.6, 0.4))[0]
    assert value == pytest.approx(solution.expected_value, abs=solution.error + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["linear", "hotelling", "corner-shop", "dairy", "offers", "regimes", "de-moor-m2-e5"]
)
def test_a_reader_that_rebuilds_the_problem_has_no_regret(name):
    problem = load_problem(name)
    if problem.infinite:
        problem = problem.replace(episode_length=30)
    elif not problem.varies_by_period:
        problem = problem.replace(horizon=5)
    solution = solve(problem)
    result = evaluate(Rebuilder(problem.to_dict()["start"]), solution, 3, text=True)
    assert (result.method, result.replies["bad_replies"]) == ("exact", 0)
    assert abs(result.episode_regrets).max() <= 2 * solution.error + 1e-9


def test_text_is_scored_as_the_same_policy_is(stall):
    ours, theirs = (
        evaluate(steady, stall, 6, 3, text=True),
        evaluate(Steady(stall.problem), stall, 6, 3),
    )
    assert ours.regret.mean > 0.5
    np.testing.assert_allclose(ours.episode_regrets, theirs.episode_regrets)
    np.testing.assert_allclose(ours.episode_returns, theirs.episode_returns)
    assert compare(steady, theirs, stall, 6, text=True).mean == pytest.approx(0)


def test_it_is_called_once_a_period_even_for_ever():
    solution, calls = solve(load_problem("de-moor-m2-e1").replace(episode_length=24)), []

    def agent(messages):
        calls.append([message["role"] for message in messages])
        messages.clear()  # its own copy
        return '{"orders": [4]}'

    assert evaluate(agent, solution, 2, text=True).sampled
    assert calls == [["user", "assistant"] * t + ["user"] for t in range(24)] * 2


def test_bad_replies_are_counted_and_shown(stall):
    def agent(messages):
        assert all(isinstance(message["content"], str) for message in messages)
        return steady(messages) if "It is period 0" in messages[-1]["content"] else None

    env = TextWrapper(gym.make("SubstEnv-v0", problem=stall.problem), retries=1)
    result = evaluate(agent, stall, 2, env=env)
    assert result.replies == {"replies": 14, "bad_replies": 12, "fallbacks": 6}
    assert json.loads(json.dumps(result.to_dict()))["replies"] == result.replies
    assert "bad replies        12\nfallbacks          6" in repr(result)
    assert "fallback" in result.notice


def test_the_users_wrappers_are_played_through(stall):
    env = TextWrapper(SubstEnv(stall.problem))
    env = gym.wrappers.TransformObservation(env, lambda text: f"{text} Hint.", None)
    env = gym.wrappers.TransformAction(
        env, lambda units: steady(None).replace("1]", f"{units}]"), None
    )
    result = evaluate(
        lambda messages: str(messages[-1]["content"].count("Hint.")), stall, 2, env=env
    )
    assert result.regret.mean == evaluate(steady, stall, 2, text=True).regret.mean


def test_what_cannot_be_meant_is_refused_before_any_call(stall):
    def never(messages):
        raise AssertionError

    text = TextWrapper(SubstEnv(stall.problem))
    for options, message in [
        ({"text": True, "episodes": None}, "episodes="),
        ({"env": text, "episodes": None}, "episodes="),
        ({"text": "yes"}, "True or False"),
        ({"text": True, "batched": True}, "leave out"),
        ({"text": True, "env": SubstEnv(stall.problem)}, "TextWrapper"),
        ({"env": TextWrapper(SubstEnv("regimes"))}, "another problem"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(never, stall, **{"episodes": 2} | options)
    with pytest.raises(InputError, match="episodes="):
        compare(never, evaluate(stall, stall, 2), stall, text=True)
    with pytest.raises(InputError, match="a function"):
        evaluate(stall, stall, 2, text=True)


def test_a_family_is_scored_with_each_shop_described():
    told = set()

    def agent(messages):
        told.add(parsed(messages[0]["content"])["discount"])
        return steady(messages)

    plain = {key: STALL[key] for key in STALL.keys() - {"market"}}
    train, *test = (plain | {"discount": discount} for discount in (0.7, 0.8, 0.9))
    evaluate(agent, Family([train], test), 2, text=True)
    assert told == {0.8, 0.9}


def test_the_command_line_takes_text(stall, tmp_path, capsys):
    stall.problem.save(shop := tmp_path / "stall.toml")
    (agent := tmp_path / "talker.py").write_text(f"def reply(messages): return {steady([])!r}")
    line = ["evaluate", f"{agent}:reply", "--problem", str(shop), "--text"]
    for more, fails, shown in [
        ([], True, "--episodes"),
        (["--episodes", "2"], False, repr(evaluate(steady, stall, 2, text=True))),
    ]:
        with pytest.raises(SystemExit) as stop:
            main(line + more)
        assert bool(stop.value.code) == fails
        assert shown in "".join(capsys.readouterr())
