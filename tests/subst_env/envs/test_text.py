"""The environment in words."""

import json
import pickle
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from subst_env import InputError, SubstEnv, TextWrapper, load_problem
from subst_env.envs import SubstFamilyEnv
from subst_env.envs.task import RULES
from subst_env.envs.text import MAX_REPLY
from subst_env.model import features
from subst_env.model.choice import Logit
from subst_env.model.distributions import DISTRIBUTIONS, Normal

GOOD = '{"orders": [4, 0], "prices": [8, 11]}'
SHOP = load_problem("corner-shop").replace(
    products=["牛乳 🥛", 'oat {0} "drink"\u200b'],
    supply={"lead_time": [1, 2], "capacity": [10, 9], "pack": [2, 1]},
)


def started(problem=SHOP, retries=2, **settings):
    env = TextWrapper(gym.make("SubstEnv-v0", problem=problem, **settings), retries)
    assert env.reset(seed=5)[0] in env.observation_space
    return env


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("problem", [SHOP, "paper", "food-truck"])
def test_gymnasiums_checker_passes(problem):
    check_env(started(problem), skip_render_check=True)


@pytest.mark.parametrize(
    "reply",
    [
        GOOD,
        f"```json\n{GOOD}\n```",
        f'Let q = {{1, 2}}… so:\n{GOOD}\nHere "orders": [4, 0] means four of \\frac{{a}}{{b}}.',
        f"{GOOD} Once more: {GOOD.replace('4', '4.0')}",
        f'<think>{{"orders": [2, 2], "prices": [8, 9]}} No.</think>{GOOD}',
        f'{{"why": {{"a": "}}"}}, "answer": {GOOD}}}',
        '{\n  "prices": [8.0, 1.1e1],\n  "note": "{x}",\n  "orders": [4, -0]\n}',
    ],
)
def test_what_chat_models_write_is_read(reply):
    info = started().step(reply)[4]
    assert (info["bad_replies"], *info["order"], *info["prices"]) == (0, 4, 0, 8, 11)


def test_an_echo_of_the_question_is_no_answer():
    env = started()
    assert env.step(f"{env.reset()[0]}\n{GOOD}")[4]["bad_replies"] == 0


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ("", "no valid JSON"),
        ("Order four ☃", "no valid JSON"),
        (GOOD[:-1], "no valid JSON"),
        (GOOD.replace('"', "'"), "JSON error: Expecting property name enclosed in double quotes"),
        (GOOD.replace("0]", "0,]"), "no comma before ]"),
        (GOOD.replace("4", "<☃>"), "JSON error: Expecting value, at '<"),
        ('{"orders":' * 3000, "no valid JSON"),
        ('{"a":' * 3000, "no valid JSON"),
        ('{"prices": [8, 11]}', '"orders"'),
        ('{"orders": [4, 0]}', '"prices" must be a list of length 2'),
        *[
            (GOOD.replace("4, 0", orders), '"orders" must be a list of length 2')
            for orders in ("4", "4, 0, 0", "NaN, 0", "true, 0", "-2, 0", '"4", 0', "[4], 0")
        ],
        (GOOD.replace("4", "9" * 5000), "from 0 to 1e+15"),
        (GOOD.replace("0]", "0.5]"), "whole units"),
        (GOOD.replace("4", "12"), "capacity, 10"),
        (GOOD.replace("0]", "10]"), "capacity, 9"),
        (GOOD.replace("4", "3"), "multiple of 2"),
        (GOOD.replace("8", "8.001"), "off the ladder"),
        (GOOD.replace("8", "1e9"), "near them: [11.5, 11]"),
        (GOOD + GOOD.replace("4", "2"), 'more than one value for "orders"'),
        (GOOD + ' or rather {"orders": [4, 0], "prices": [9.5', "more than one value"),
        (GOOD + " or {'orders': [2, 0]}", "more than one value"),
        (GOOD[:-1] + ', "prices": [8, 9]}', 'more than one value for "prices"'),
        (f"<think>Perhaps {GOOD}, but", "no valid JSON"),
        (None, "a string"),
        (json.loads(GOOD), "a string"),
        (GOOD + " " * MAX_REPLY, "at most 100,000"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_bad_reply_is_told_what_to_mend_and_changes_nothing(reply, message):
    env, twin = started(), started()
    text, reward, terminated, truncated, info = env.step(reply)
    assert message in text
    assert "Tries left: 2" in text
    assert text in env.observation_space
    assert (reward, terminated, truncated, info["bad_replies"]) == (0, False, False, 1)
    assert env.step(GOOD)[:4] == twin.step(GOOD)[:4]


def test_the_stated_fallback_is_played_when_retries_run_out():
    env = started(retries=1)
    assert "Retries a period: 1. If they run out, nothing is ordered" in env.task
    for t in range(14):
        assert "Tries left: 1" in env.step("")[0]
        text, _, terminated, _, info = env.step("")
        assert (info["bad_replies"], info["fallbacks"], terminated) == (2 * t + 2, t + 1, t == 13)
        assert not info["order"].any()
        assert env.task.endswith("the prices are [{:g}, {:g}].".format(*info["prices"]))
        assert text in env.observation_space
    with pytest.raises(gym.error.ResetNeeded):
        env.step("")
    assert env.reset()[1]["bad_replies"] == 0


@pytest.mark.parametrize(
    ("name", "prices", "refused"),
    [
        ("paper", [13.123456789012, 25.5], [13, 1000]),
        ("trio", [6.5, 10.8, 12.3456789], [6.4999, 10, 12]),
        ("linear", [10.000000001, 3], [30, 3]),
        ("hotelling", [12.5, 11.75], [9, 9]),
    ],
)
def test_what_is_named_is_played_or_refused(name, prices, refused):
    env, orders = started(name), [123456.789012345] + [0] * (len(prices) - 1)
    assert "break a limit" in env.step(json.dumps({"orders": orders, "prices": refused}))[0]
    info = env.step(json.dumps({"orders": orders, "prices": prices}))[4]
    np.testing.assert_allclose([info["order"], info["prices"]], [orders, prices], rtol=1e-13)


def test_fixed_prices_need_not_be_named_and_cannot_be_changed():
    env = started("de-moor-m2-e1")
    assert env.step('{"orders": 3}')[4]["bad_replies"] == 0
    assert env.step('{"orders": [3], "prices": [2]}')[4]["bad_replies"] == 1


@pytest.mark.parametrize("reveal", [False, True])
def test_a_hidden_market_shows_only_in_the_sales(reveal):
    env, transcripts, demands = started("food-truck", reveal=reveal), {}, set()
    for seed in range(30):
        for market in env.unwrapped.problem.markets.names:
            text, _ = env.reset(seed=seed, options={"market": market})
            reply, reward, _, _, info = env.step('{"orders": [1, 1], "prices": [8, 8]}')
            transcripts.setdefault(tuple(info["sales"]), []).append((text, reply, reward))
            demands.add((market, *info["sales"]))
    assert {("indifferent", 1, 1), ("curry-lovers", 1, 1)} <= demands
    assert all(len(set(alike)) == 1 for alike in transcripts.values())


def test_the_belief_is_told_if_the_environment_shows_it():
    env = started("regimes", observe="belief")
    assert "states now are" in env.step("")[0]
    assert "states now" not in started("regimes").step("")[0]
    assert "The state is" in started("regimes", observe="state").step("")[0]


@pytest.mark.parametrize("problem", [SHOP, "paper", "hotelling", "de-moor-m2-e1", "food-truck"])
def test_the_example_in_the_task_can_be_played(problem):
    env = started(problem)
    info = env.step(env.task.partition("in period 0: ")[2].splitlines()[0])[4]
    assert (info["bad_replies"], info["order"].sum()) == (0, 0)


def test_a_task_has_only_the_rules_that_apply():
    shop, cut = load_problem("corner-shop"), {"ladder": [[8, 9.5, 11.5], [7.5, 9, 11]], "min": 8}
    assert "Lowest" not in started(shop).task
    assert "Lowest: [8, 8]" in started(shop.replace(prices=cut)).task
    assert "owed" not in started(shop).task
    assert "each unit then owed" in started("paper").task
    assert "moves at random" not in started("price-test").task
    assert "moves at random" in started("regimes").task


def test_a_pickle_goes_on_alike():
    env = started()
    env.step(GOOD), env.step("")
    assert pickle.loads(pickle.dumps(env)).step(GOOD)[:4] == env.step(GOOD)[:4]


def test_every_feature_has_its_words():
    assert features.FEATURES.keys() <= RULES.keys()


def test_what_has_no_words_is_refused_by_name(monkeypatch):
    @dataclass(frozen=True, eq=False)
    class Bell(Normal):
        name = "bell"

    monkeypatch.setitem(DISTRIBUTIONS, "bell", Bell)
    noise = {"form": "additive", "distribution": "bell", "std": 5}
    env = SubstEnv(load_problem("paper").replace(demand={"market_size": 91, "noise": noise}))
    monkeypatch.setattr(Logit, "name", "probit")
    monkeypatch.setitem(vars(env.problem), "features", ("theft",))
    with pytest.raises(InputError, match="cannot describe bell shocks, probit choice, theft"):
        TextWrapper(env)


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="one environment"):
        TextWrapper(gym.make_vec("SubstEnv-v0", 2))
    with pytest.raises(InputError, match="one problem"):
        TextWrapper(SubstFamilyEnv())
    with pytest.raises(InputError, match="retries"):
        started(retries=-1)
    with pytest.raises(InputError, match="infos"):
        started(infos=False)
