"""A `Decision` is played as the action that stands for it is, by the kernels."""

import numpy as np
import pytest

from subst_env import Decision, InputError, SubstEnv


@pytest.mark.parametrize(("reward", "units"), [("cash", "raw"), ("scaled", "scaled")])
@pytest.mark.parametrize("name", ["linear", "corner-shop", "dairy", "offers", "food-truck"])
def test_a_decision_steps_as_its_action_does(name, reward, units):
    reveal = name == "offers"
    limits = {"max_order": 9, "max_price": 15} if units == "raw" else None
    coded, plain = (
        SubstEnv(name, reward=reward, reveal=reveal, units=units, limits=limits) for _ in range(2)
    )
    coded.reset(seed=3), plain.reset(seed=3), coded.action_space.seed(0)
    for t in range(min(coded.problem.horizon, 16)):
        stock = coded.inventory
        *theirs, info = coded.step(coded.action_space.sample())
        shares = coded.problem.choice.shares(info["prices"])
        *ours, told = plain.step(
            Decision.of(coded.problem, t, stock, stock + info["order"], shares)
        )
        assert told.keys() == info.keys()
        for mine, other in zip([*ours, *told.values()], [*theirs, *info.values()], strict=True):
            np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(plain.state, coded.state, atol=1e-7)


def test_an_action_after_a_decision_is_observed_in_one_period():
    env = SubstEnv("overstock")
    env.reset(seed=0)
    shares = env.step(np.zeros(4))[4]["shares"]
    env.step(Decision.of(env.problem, 1, env.inventory, env.inventory, shares))
    assert np.flatnonzero(env.step(np.zeros(4))[0][3:]).tolist() == [3]


def test_an_infeasible_decision_changes_nothing():
    env = SubstEnv("dairy")
    env.reset(seed=0)
    with pytest.raises(InputError, match="multiple of 4"):
        env.step(Decision.of(env.problem, 0, [0], [3], env.problem.offered_shares(0)[0]))
    assert env.period == 0
