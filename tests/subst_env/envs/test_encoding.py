import itertools

import numpy as np
import pytest

import subst_env
from subst_env import (
    InputError,
    decode_action,
    decode_observation,
    encode_action,
    encode_observation,
)
from tests.problems import REFERENCES, SHARED_SCENARIOS, random_problem, reference

PROBLEMS = [
    *map(subst_env.load_problem, SHARED_SCENARIOS),
    *map(reference, REFERENCES),
    *map(random_problem, range(40)),
]


@pytest.mark.parametrize("actions", ["shares", "prices"])
def test_every_corner_gives_feasible_shares_and_finite_prices(actions):
    for problem in PROBLEMS:
        size = problem.n_products
        corners = list(itertools.product([-1, 0, 1], repeat=2 * size))
        for period in {0, problem.horizon - 1}:
            decision = decode_action(problem, corners, [-5.0] * size, period, actions)
            market = problem.market[period]
            prices = problem.choice.prices(decision.shares)
            assert (decision.shares >= 0).all() and (decision.shares.sum(1) <= 1 + 1e-9).all()
            assert np.isfinite(decision.prices).all() and (decision.order >= 0).all()
            assert (prices >= market.low - 1e-5).all() and (prices <= market.high + 1e-5).all()
            assert np.allclose(problem.choice.shares(decision.prices), decision.shares, atol=1e-7)


@pytest.mark.parametrize("actions", ["shares", "prices"])
def test_encoding_inverts_decoding(actions):
    rng = np.random.default_rng(0)
    for problem in PROBLEMS:
        size = problem.n_products
        stock = rng.uniform(-50, 50, (100, size))
        first = decode_action(problem, rng.uniform(-0.6, 0.6, (100, 2 * size)), stock, 0, actions)
        again = decode_action(problem, encode_action(problem, first, 0, actions), stock, 0, actions)
        assert np.allclose(again.shares, first.shares, atol=1e-5)
        assert np.allclose(again.order_up_to, first.order_up_to, atol=1e-2)


def test_minus_one_orders_nothing_even_in_deep_backlog():
    decision = decode_action("overstock", [-1, -1, 0, 0], [-1e6, 0.1])
    assert decision.order.tolist() == [0, 0] and decision.not_to_order.all()


def test_state_and_period_come_back_from_an_observation():
    for period in (0, 7, 20):
        observation = encode_observation("overstock", [1e9, -3.5], period)
        inventory, found = decode_observation("overstock", observation)
        assert found == period and np.allclose(inventory, [1e9, -3.5], rtol=1e-5)


def test_a_normalised_observation_is_refused():
    with pytest.raises(InputError, match="normalising"):
        decode_observation("overstock", encode_observation("overstock", [1, 2], 3) - 0.017)
