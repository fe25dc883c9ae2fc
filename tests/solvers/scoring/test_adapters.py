"""Without env=, an agent is called as it was written to be, or refused."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch

from subst_env import InputError
from subst_env.solvers import evaluate
from tests.solvers.scoring.dressed import (
    EPISODES,
    PROBLEM,
    Bins,
    best,
    gym_episode,
    in_units_and_money,
    make,
    plain_loop,
    rule,
    solution,
)


def score(agent, **options):
    return evaluate(agent, solution(), EPISODES, **options)


class Remembers:
    """Acts well only if its state counts the periods, and `episode_start` marks the first."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        count = 0 if state is None else state
        assert (episode_start == (count == 0)).all()
        return best(observation) * (count == round(np.ravel(observation)[2] * 4)), count + 1


class Bare:
    def predict(self, observations):
        assert observations.ndim == 2
        return best(observations)


class Rescaled:
    action_space = gym.spaces.Box(0, 1, (4,))

    def predict(self, observation, **keywords):
        return (best(observation) + 1) / 2, None


class Binned:
    action_space = gym.spaces.MultiDiscrete([101] * 4)

    def predict(self, observation, deterministic):
        return np.rint((best(observation) + 1) * 50).astype(int), None


def counts_its_own_steps():
    clock = itertools.cycle(range(PROBLEM.horizon))
    return lambda observation: best(observation) * (next(clock) == round(observation[2] * 4))


@pytest.mark.parametrize(
    "agent", [Remembers(), Remembers().predict, Bare(), counts_its_own_steps()]
)
@pytest.mark.parametrize("where", ["ours", "single", "vector"])
def test_the_optimal_policy_loses_nothing_in_any_protocol(agent, where):
    vector = gym.make_vec("SubstEnv-v0", 3, problem=PROBLEM)
    result = score(agent, env={"ours": None, "single": make(), "vector": vector}[where])
    assert result.gap.high < 1e-6 and result.notice is None


@pytest.mark.parametrize(
    ("agent", "wrap", "most"),
    [
        (
            Rescaled(),
            lambda env: gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
            1e-6,
        ),
        (Binned(), Bins, 2e-3),
    ],
)
def test_other_action_spaces_need_their_environment(agent, wrap, most):
    for env in (None, make()):
        with pytest.raises(InputError, match="env="):
            score(agent, env=env)
    assert score(agent, env=wrap(make())).gap.mean < most


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_plays_in_evaluation_mode_and_is_left_as_it_was(batched, dtype):
    torch.manual_seed(0)
    layers = torch.nn.Linear(7, 4), torch.nn.BatchNorm1d(4), torch.nn.Dropout(), torch.nn.Tanh()
    module = torch.nn.Sequential(*layers).to(dtype)
    result = score(module, batched=batched)
    assert module.training and not layers[1].running_mean.any()
    module.eval()

    def act(observation):
        return module(torch.as_tensor(observation, dtype=dtype)[None])[0]

    expected = plain_loop(lambda: gym_episode(make(), lambda o: act(o).detach().numpy()))
    assert result.episode_regrets == pytest.approx(expected, rel=1e-4)
    for function in (act, lambda o: (act(o), None), lambda o: list(act(o))):
        assert score(function).episode_regrets == pytest.approx(expected)


def test_a_module_that_takes_arrays_gets_them():
    class Converts(torch.nn.Module):
        def forward(self, observation):
            return torch.from_numpy(observation)[:4] / 9

    assert score(Converts()).regret == score(lambda o: o[:4] / np.float32(9)).regret


def test_actions_far_outside_the_box_are_reported_first():
    result = score(in_units_and_money)
    assert (
        result.clipped == 1 and "100% of the actions" in result.notice and "env=" in result.notice
    )
    assert "clipped" in repr(result).splitlines()[0]
    assert score(lambda o: rule(o) + 9 * (o[2] == 0)).clipped == 1 / PROBLEM.horizon
    assert score(lambda o: [0, 0, 1.05, 0]).notice is None


def test_an_agent_with_no_stochastic_form_says_so():
    class Samples(Bare):
        def sample_action(self, observations):
            return rule(observations)

    assert "scored as it plays" in score(Bare(), deterministic=False).notice
    assert score(Samples(), deterministic=False).gap.mean == pytest.approx(score(rule).gap.mean)


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        (lambda rows: best(rows[0]), {"batched": True}, "one action for a batch.*env="),
        (lambda rows: best(rows[:1]), {"batched": True}, "one action for a batch"),
        (lambda rows: best(rows).T, {"batched": True}, "has shape"),
        (lambda o: None, {}, "not an array of numbers"),
        (lambda o: solution().decide([0, 0]), {}, "subclass Policy"),
        (Bare, {}, "is a class"),
        (rule, {"actions": "share"}, "Did you mean"),
        (rule, {"deterministic": "no"}, "True or False"),
        (lambda o: [0.5] * 4, {"env": Bins(make())}, "whole numbers"),
    ],
)
def test_what_cannot_be_understood_is_refused(agent, options, message):
    with pytest.raises(InputError, match=message):
        score(agent, **options)
