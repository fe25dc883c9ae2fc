import csv

import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from subst_env import InputError
from subst_env.agents import GapCallback
from subst_env.solvers import evaluate
from tests.solvers.scoring.dressed import make, solution


def model_with(frames):
    env = make_vec_env(make, 2)
    env = VecNormalize(VecFrameStack(env, frames) if frames else env)
    return PPO("MlpPolicy", env, n_steps=10, batch_size=20, n_epochs=2, seed=0)


@pytest.mark.parametrize("frames", [0, 2])
def test_it_logs_the_gap_and_leaves_training_as_it_was(frames, tmp_path):
    callback = GapCallback(solution(), every=14, episodes=6, deterministic=False)
    model = model_with(frames)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(40, callback)
    alone = model_with(frames).learn(40)
    assert all(map(torch.equal, model.policy.parameters(), alone.policy.parameters()))
    assert [steps for steps, _ in callback.history] == [14, 28, 40]
    final = evaluate(model, solution(), 6, 1, env=model.get_env(), deterministic=False)
    rows = list(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()))
    logged = [float(row["eval/gap"]) for row in rows if row["eval/gap"]]
    assert logged == pytest.approx([result.gap.mean for _, result in callback.history])
    assert not frames or logged[-1] == pytest.approx(final.gap.mean)


def test_a_separate_environment_gets_the_model_s_statistics():
    callback = GapCallback(solution(), episodes=6, env=model_with(2).get_env())
    model = model_with(2).learn(20, callback)
    expected = evaluate(model, solution(), 6, 1, env=model.get_env())
    assert callback.history[-1][1].regret == expected.regret


def test_the_wrong_problem_is_refused_before_training():
    model = PPO("MlpPolicy", make("deals"))
    with pytest.raises(InputError, match="another problem"):
        model.learn(10**6, GapCallback(solution()))
    assert model.num_timesteps == 0
