"""Scoring in raw units and on families, held to the score of the same decisions as a `Policy`."""

from functools import cache, partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from subst_env import Decision, Family, InputError, SubstEnv, load_problem
from subst_env.families.shops import small_shop
from subst_env.solvers import Policy, RecordRegret, evaluate, solve

ID, PRICES = "SubstEnvFamily-v0", np.array([9, 7.5])
FEW = Family(range(3), [1000, 1001], lambda seed: small_shop(seed).replace(horizon=4), "few")
solved = cache(solve)


class UpToFive(Policy):
    def __init__(self, problem):
        self.problem = problem

    def decide_batch(self, inventory, period):
        shares = self.problem.choice.shares(PRICES + 0 * inventory)
        return Decision.of(self.problem, period, inventory, inventory.clip(min=5), shares)


def up_to_five(observation):
    return np.concatenate([(5 - observation[:2]).clip(min=0), PRICES])


def truth(shop):
    return evaluate(UpToFive(shop), solved(shop), 10).episode_regrets


def test_a_function_in_raw_units_scores_as_its_decisions_do():
    shop = FEW.test[0]
    result = evaluate(up_to_five, solved(shop), 10, units="raw")
    np.testing.assert_allclose(result.episode_regrets, truth(shop))
    assert (result.clipped, result.notice, result.reading["units"]) == (0, None, "raw")
    lost = evaluate(lambda seen: np.full(4, 0.5), solved(shop), 2, units="raw")
    assert lost.clipped == 1
    assert "units and money" in lost.notice


@pytest.mark.parametrize("observe", ["numbers", "sales"])
@pytest.mark.parametrize("mode", [None, "sync", pytest.param("async", marks=pytest.mark.slow)])
def test_each_test_shop_is_held_to_its_own_optimum(observe, mode):
    options = {"family": FEW, "observe": observe}
    env = gym.make_vec(ID, 2, mode, **options) if mode else gym.make(ID, **options)
    result = evaluate(up_to_five, FEW, 10, env=env)
    for shop in FEW.test:
        np.testing.assert_allclose(result.shops[shop.name].episode_regrets, truth(shop))
    assert result.gap.mean == pytest.approx(np.mean([r.gap.mean for r in result.shops.values()]))
    assert str(result).count("clairvoyant") == (observe == "sales")
    assert result.to_dict()["gap"]["mean"] == result.gap.mean
    env.close()


def test_the_environment_goes_on_as_if_nothing_had_been_scored():
    env, twin = (gym.make(ID, family=FEW, observe="sales") for _ in range(2))
    for own in (env, twin):
        own.step(up_to_five(own.reset(seed=1)[0]))
    evaluate(up_to_five, solved(FEW.test[0]), 2, env=env)
    for _ in range(5):
        np.testing.assert_equal(env.step([1, 1, 9, 9]), twin.step([1, 1, 9, 9]))
        np.testing.assert_equal(env.reset(), twin.reset())


def test_refusals():
    solution, env = solved(FEW.test[0]), gym.make(ID, family=FEW)
    for call, message in [
        (lambda: evaluate(solution, solution, env=env), "no raw observations"),
        (lambda: evaluate(up_to_five, solution, env=env, units="scaled"), "The units are"),
        (lambda: evaluate(up_to_five, solution, env=env, limits={}), "Leave out limits"),
        (lambda: evaluate(up_to_five, solved(small_shop(0)), env=env), "horizon"),
        (lambda: evaluate(up_to_five, Family(FEW.train), env=env), "no test shops"),
        (lambda: evaluate(up_to_five, "overstock"), "solution or a family"),
        (lambda: evaluate(up_to_five, FEW), "units="),
        (lambda: RecordRegret(env), "for one shop"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_whole_numbers_in_raw_units_are_refused_only_if_they_could_be_rungs():
    solution = solved(FEW.test[0])
    whole, told = (
        evaluate(lambda seen: [2, 2, 9, 8], solution, 2, units="raw", actions=actions)
        for actions in (None, "prices")
    )
    assert whole.regret == told.regret
    with pytest.raises(InputError, match="whole numbers"):
        evaluate(lambda seen: [99, 2, 1, 2], solution, 2, units="raw")
    fixed = solved(load_problem("zipkin-poisson-p4-l1").replace(episode_length=20))
    assert evaluate(lambda seen: [4], fixed, 2, units="raw", limits={"max_order": 9}).has_gap


def test_scaled_units_are_not_assumed_in_silence():
    solution = solved(FEW.test[0])
    with pytest.raises(InputError, match='units="raw"'):
        evaluate(lambda seen: [2, 2, 9, 8], solution, 2)
    assert 'units="raw"' in evaluate(up_to_five, solution, 2).notice
    discrete = partial(evaluate, lambda seen: [2, 2, 1, 1], solution, 2, actions="discrete")
    assert discrete().reading["units"] == "scaled, assumed"
    assert "units" not in discrete(units="scaled").reading


def test_a_wrapper_does_not_hide_that_the_limits_differ():
    def rescaled(**limits):
        env = SubstEnv(FEW.test[0], units="raw", limits=limits)
        return gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))

    model = SimpleNamespace(predict=lambda seen: np.zeros(4))
    model.observation_space, solution = rescaled().observation_space, solved(FEW.test[0])
    assert evaluate(model, solution, 2, env=rescaled()).has_gap
    for key, value in {"max_order": 5, "max_price": 99}.items():
        with pytest.raises(InputError, match=f"The limit {key} is .* by env=, and .* spaces"):
            evaluate(model, solution, 2, env=rescaled(**{key: value}))


def test_a_shop_that_differs_in_what_the_family_never_varied_gets_a_notice():
    shop, env = FEW.test[0], gym.make(ID, family=FEW)
    dearer = shop.replace(costs=shop.to_dict()["costs"] | {"holding": 1.0})
    assert "training shops in holding," in evaluate(up_to_five, solved(dearer), 2, env=env).notice
    assert evaluate(up_to_five, solved(shop), 2, env=env).notice is None


def test_a_model_is_read_from_its_environment_or_its_spaces(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from subst_env.agents import SubstVecEnv

    shop = FEW.test[0]
    for env in (
        gym.make(ID, family=FEW, actions="discrete"),
        gym.make(ID, family=FEW, observe="sales", actions="discrete"),
        SubstVecEnv(shop, 2, units="raw", actions="discrete"),
    ):
        model = sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
        model.save(tmp_path / "model")
        played = evaluate(model, solved(shop), 4, env=env)
        for agent in (model, sb3.PPO.load(tmp_path / "model")):
            result = evaluate(agent, solved(shop), 4)
            np.testing.assert_allclose(result.episode_regrets, played.episode_regrets)
            assert result.notice == played.notice
        with pytest.raises(InputError, match="The units are"):
            evaluate(model, solved(shop), env=SubstEnv(shop, actions="discrete"))


@pytest.mark.slow
def test_a_model_keeps_its_normaliser_on_unseen_shops(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(make_vec_env(ID, 2, env_kwargs={"family": FEW, "actions": "discrete"}))
    model = sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(32)
    assert evaluate(model, FEW, 4).gap == evaluate(model, FEW, 4, env=env).gap
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="normalised"):
        evaluate(sb3.PPO.load(tmp_path / "model"), FEW, 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "recurrent"])
def test_the_generalists_learn(name):
    pytest.importorskip("sb3_contrib")
    from subst_env.agents import generalists

    models = (getattr(generalists, name)(FEW, 0, steps)["policy"] for steps in (1, 40_000))
    before, after = (evaluate(model, FEW, 50) for model in models)
    assert after.gap.mean < before.gap.mean / 2
    assert ("clairvoyant" in str(after)) == (name == "recurrent")
