"""With env=, the score is that of a plain loop, and the environment is left as it was."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from subst_env import InputError
from subst_env.solvers import evaluate, myopic
from subst_env.solvers.scoring import rollout
from tests.solvers.scoring.dressed import (
    EPISODES,
    PROBLEM,
    Repeat,
    gym_episode,
    make,
    plain_loop,
    rule,
    solution,
)


def score(agent, env, **options):
    return evaluate(agent, solution(), EPISODES, env=env, **options)


def native(count=3, **settings):
    return gym.make_vec("SubstEnv-v0", count, problem=PROBLEM, **settings)


def stacked(env):
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3))


def normalised(env):
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(env))
    env.reset(seed=5)
    for _ in range(3):
        gym_episode(env, rule)
    return env


class ResetsTwice(gym.Wrapper):
    """Drops the seed, forces its own start, and plays the first period itself."""

    def reset(self, *, seed=None, options=None):
        self.env.reset()
        self.env.reset(options={"inventory": [1, 2]})
        return self.env.step(np.zeros(4))[0], {}


WRAPPERS = {
    "none": lambda env: env,
    "frames": stacked,
    "normalised": normalised,
    "repeat": Repeat,
    "uneven repeat": lambda env: stacked(Repeat(env, sometimes=True)),
    "time limit": lambda env: wrappers.TimeLimit(Repeat(env), 2),
    "autoreset": wrappers.Autoreset,
    "resets twice": ResetsTwice,
}


def expected_of(wrap):
    env = wrap(make())
    for layer in (env, getattr(env, "env", env)):
        layer.update_running_mean = False
    return plain_loop(lambda: gym_episode(env, rule))


@pytest.mark.parametrize("name", WRAPPERS)
def test_single_and_vector_environments_score_as_a_plain_loop_does(name):
    wrap = WRAPPERS[name]
    if name == "resets twice":  # the plain loop would keep the forced start
        expected = score(lambda o: rule(o) * (o[2] > 0), None).episode_regrets
    else:
        expected = expected_of(wrap)
    assert score(rule, wrap(make())).episode_regrets == pytest.approx(expected)
    for mode in AutoresetMode:
        env = SyncVectorEnv([lambda: wrap(make())] * 3, autoreset_mode=mode)
        for batched in (True, False):
            assert score(rule, env, batched=batched).episode_regrets == pytest.approx(
                expected, 1e-5
            )


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("count", [1, 3, 10])
def test_the_native_vector_meets_the_same_episodes_as_our_policies(mode, count, monkeypatch):
    monkeypatch.setattr(rollout, "_BATCH_SHOCKS", 5 * PROBLEM.purchase.size)
    policy = myopic(PROBLEM)
    env = native(count, autoreset_mode=mode, actions="prices", reward="shaped")
    result, direct = (
        score(policy, wrappers.vector.RecordEpisodeStatistics(env)),
        score(policy, None),
    )
    assert result.episode_returns == pytest.approx(direct.episode_returns, rel=1e-5)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("steps", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_workers_score_alike_and_go_on_where_they_were(mode, steps):
    def build():
        return normalised(stacked(make()))

    env, twin = (kind([build] * 2, autoreset_mode=mode) for kind in (AsyncVectorEnv, SyncVectorEnv))
    action = np.zeros((2, 4))
    for each in (env, twin):
        each.reset(seed=1)
        for _ in range(steps):
            each.step(action)
    with pytest.raises(InputError, match="NaN"):
        score(lambda rows: np.full((2, 4), np.nan), env, batched=True)
    expected = score(rule, copy.deepcopy(twin), batched=True).episode_regrets
    assert score(rule, env, batched=True).episode_regrets == pytest.approx(expected, 1e-5)
    for name in ("obs_rms", "return_rms"):
        assert [vars(each)["count"] for each in env.get_attr(name)] == [
            each.count for each in twin.get_attr(name)
        ]
    assert env.get_attr("update_running_mean") == (True, True)
    following = env.step(action)[0]
    if steps < PROBLEM.horizon:
        assert (following == twin.step(action)[0]).all()
    env.close()


@pytest.mark.parametrize("vector", [False, True])
def test_an_episode_in_progress_goes_on_as_if_nothing_had_happened(vector):
    if vector:
        env = wrappers.vector.NormalizeReward(wrappers.vector.NormalizeObservation(native()))
        env = wrappers.vector.RecordEpisodeStatistics(env)
    else:
        env = wrappers.RecordEpisodeStatistics(wrappers.Autoreset(normalised(stacked(make()))))
    env.reset(seed=3)
    action = np.zeros(env.action_space.shape)
    for _ in range(6):
        env.step(action)
    twin = copy.deepcopy(env)
    assert score(rule, env, batched=True).regret == score(rule, env, batched=True).regret
    for _ in range(9):
        np.testing.assert_equal(env.step(action)[:4], twin.step(action)[:4])
    assert env.return_queue == twin.return_queue


def test_a_wrapper_s_own_noise_follows_the_seed():
    env = wrappers.StickyAction(make(), 0.5)
    assert score(rule, env).regret == score(rule, env).regret != score(rule, make()).regret


def test_dict_observations_reach_the_agent():
    space = gym.spaces.Dict(seen=make().observation_space)
    env = wrappers.TransformObservation(make(), lambda seen: {"seen": seen}, space)
    for batched in (False, True):
        result = score(lambda o: rule(o["seen"]), env, batched=batched)
        assert result.gap.mean == pytest.approx(score(rule, None).gap.mean)


def test_an_environment_of_tensors_gets_tensors():
    env = wrappers.TransformObservation(make(), torch.as_tensor, None)
    env = wrappers.TransformAction(env, torch.Tensor.numpy, None)
    assert score(rule, env).gap.mean == pytest.approx(score(rule, None).gap.mean)


def test_an_episode_may_take_more_steps_than_periods_and_never_say_that_it_ends():
    class Slow(gym.Wrapper):
        """Ignores every other step, and runs one episode into the next."""

        def reset(self, **keywords):
            self.seen, self.waited = self.env.reset()[0], False
            return self.seen, {}

        def step(self, action):
            if self.waited:
                self.seen, _, done, _, _ = self.env.step(action)
                self.seen = self.env.reset()[0] if done else self.seen
            self.waited = not self.waited
            return self.seen, 0.0, False, False, {}

    assert score(rule, Slow(make())).regret == score(rule, None).regret


@pytest.mark.parametrize("has_switch", [False, True])
def test_a_home_made_normaliser_is_frozen_or_reported(has_switch):
    class Centre(gym.ObservationWrapper):
        def observation(self, observation):
            if getattr(self, "training", True):
                self.mean += 0.1 * (observation - self.mean)
            return observation - self.mean

    env = Centre(make())
    vars(env).update({"mean": np.zeros(7)} | ({"training": True} if has_switch else {}))
    result = score(rule, env)
    assert not env.mean.any() and getattr(env, "training", True)
    assert result.notice is None if has_switch else "changed during scoring" in result.notice


def test_a_normaliser_without_statistics_is_reported():
    assert "seen no observations" in score(rule, wrappers.NormalizeObservation(make())).notice


def test_the_start_and_the_names_may_differ():
    other = PROBLEM.replace(start={"inventory": [0, 0]}, products=["tea", "coffee"])
    assert score(rule, make(other)).regret == score(rule, make()).regret


class Resamples(gym.Wrapper):
    def step(self, action):
        self.unwrapped.resample(0)
        return self.env.step(action)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make("deals"), "another problem"),
        (lambda: SyncVectorEnv([make, lambda: make(PROBLEM.replace(discount=0.5))]), "another"),
        (lambda: SyncVectorEnv([make, lambda: make(actions="prices")]), "mixes"),
        (lambda: make(max_episode_steps=3), "after 3 of the problem's 4 periods.*time limit"),
        (lambda: SyncVectorEnv([lambda: make(max_episode_steps=3)] * 2), "time limit"),
        (lambda: native(max_episode_steps=3), "time limit"),
        (lambda: Resamples(make()), "changes the problem"),
        (lambda: gym.make("Pendulum-v1"), "not built on"),
        (lambda: gym.make_vec("CartPole-v1", 2), "not built on"),
        (lambda: "SubstEnv-v0", "not an environment"),
    ],
)
def test_environments_that_do_not_fit_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        score(rule, build(), batched=True)
