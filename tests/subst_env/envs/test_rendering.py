"""Text, pictures and video."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from subst_env import SubstEnv, load_problem
from tests.problems import random_problem


def played(mode, problem="overstock", steps=3, **settings):
    env = SubstEnv(problem, render_mode=mode, **settings)
    env.reset(seed=0)
    return env, [env.step(np.full(env.action_space.shape, 0.1)) for _ in range(steps)]


def numbers(line):
    return [float(word.replace(",", "")) for word in line.split() if "." in word]


def test_the_text_shows_what_happened():
    env, steps = played("ansi")
    title, header, *lines = env.render().splitlines()
    assert title.startswith("overstock: 3 of 20")
    assert numbers(title) == pytest.approx([sum(step[1] for step in steps)], abs=0.006)
    assert header.split()[2:] == ["inventory", "order", "price", "demand", "left", "profit"]
    assert len(lines) == 6 and "premium" in lines[4] and "standard" in lines[5]
    info, before = steps[2][4], steps[1][4]["inventory"]
    expected = [before[1], *(info[key][1] for key in ("order", "prices", "demand", "inventory"))]
    assert numbers(lines[5]) == pytest.approx([*expected, steps[2][1]], abs=0.006)


def test_the_profit_shown_is_cash_whatever_the_reward():
    shaped = played("ansi", reward="shaped", discounted=False)[0]
    assert shaped.render() == played("ansi")[0].render()


def test_a_new_episode_shows_nothing_of_the_last():
    env = played("ansi", steps=20)[0]
    env.reset(options={"inventory": [7, -3]})
    assert [numbers(line) for line in env.render().splitlines()[2:]] == [[7], [-3]]


def test_two_hundred_products_fit():
    problem = random_problem(0, 200, 3, "logit")
    env, steps = played("ansi", problem)
    lines = env.render().splitlines()[2:]
    assert len(lines) == 3 * 9 and "192 more" in lines[-1]
    left = [float(line.split()[-1 - (line is lines[-1])].replace(",", "")) for line in lines[-9:]]
    assert sum(left) == pytest.approx(steps[-1][4]["inventory"].sum(), abs=0.05)
    assert played("rgb_array", problem)[0].render().shape == (640, 960, 3)


def test_a_frame_depends_on_the_state_alone():
    env = played("rgb_array", steps=0)[0]
    empty = env.render()
    kept = empty.copy()
    env.step(np.zeros(4))
    frame = env.render()
    assert frame.dtype == np.uint8 and frame.shape == empty.shape and (frame != empty).any()
    np.testing.assert_array_equal(empty, kept)
    np.testing.assert_array_equal(copy.deepcopy(env).render(), frame)


@pytest.mark.filterwarnings("error")
def test_names_stay_text():
    problem = load_problem("overstock").replace(products=[r"_$\oops{$", "long " * 20 + "6oz"])
    text = played("ansi", problem)[0].render()
    assert r"_$\oops{$" in text and "long 6oz" in text
    assert max(map(len, text.splitlines())) < 100
    assert (played("rgb_array", problem)[0].render() != played("rgb_array")[0].render()).any()


def test_human_prints_each_period_when_there_is_no_screen(headless, capsys):
    env = played("human", steps=2)[0]
    env.close(), env.close()
    shown = capsys.readouterr().out
    assert [f"{n} of 20" in shown for n in range(4)] == [True, True, True, False]
    assert shown.count("premium") == 3


def test_rendering_too_early_or_with_no_mode_says_why():
    with pytest.raises(gym.error.ResetNeeded):
        SubstEnv(render_mode="ansi").render()
    with pytest.warns(UserWarning, match="render_mode"):
        assert played(None)[0].render() is None


def test_record_video(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.make("SubstEnv-v0", problem=random_problem(0, 2, 3), render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(np.zeros(4, np.float32))
    last = env.unwrapped.render()
    env.close()
    (path,) = (tmp_path / "videos").glob("*.mp4")
    with moviepy.VideoFileClip(str(path)) as clip:
        frames = list(clip.iter_frames())
    errors = [np.abs(frame.astype(int) - last).mean() for frame in frames]
    assert len(frames) == 4 and np.argmin(errors) == 3
