"""A user's training function in the benchmark."""

import csv
import functools
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from subst_env import Family, InputError, Problem
from subst_env.agents.records import CURVE_EPISODES, CURVE_SEED
from subst_env.benchmark import load_results, run_benchmark, write_report
from subst_env.benchmark.running import runner
from subst_env.benchmark.running.custom import named_trainer
from subst_env.cli import main
from subst_env.solvers import compare, evaluate, myopic, random_policy, solve
from tests.benchmark.small import InProcess
from tests.problems import DATA
from tests.solvers.scoring.dressed import PROBLEM, solution, units

SOURCE = """
import os, sys
import gymnasium as gym
import numpy as np
from neighbour import LEVEL

def train(problem, seed, steps=7, level=LEVEL):
    return lambda observation: [level, level, seed / 10, steps / 100]

def wrapped(problem, seed):
    env = gym.make("subst_env:SubstEnv-v0", problem=problem)
    return (lambda _: np.full(4, 0.5)), gym.wrappers.TransformAction(env, np.negative, None)

def crash(problem, seed, steps):
    return 1 / 0 if seed else sys.exit("no luck")

def forgetful(problem, seed, steps):
    pass

def die(problem, seed):
    os._exit(3)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(SOURCE)
    Path("neighbour.py").write_text("LEVEL = 0.2")


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr(runner, "_pool", lambda *_: InProcess())


def run(agents, seeds=2, **options):
    return run_benchmark(PROBLEM, agents, seeds, out="out", episodes=9, workers=1, **options)


def gaps():
    return {(run["policy"], run["seed"]): run["gap"]["mean"] for run in load_results("out").runs}


def gap_of(action):
    return pytest.approx(evaluate(lambda _: action, solution(), 9).gap.mean)


def steady(problem, seed, level=0.0):
    return {"policy": lambda rows: [[level] * 4] * len(rows), "batched": True}


@pytest.mark.slow
def test_functions_are_scored_beside_ours_and_a_crash_fails_only_its_job():
    agents = "mine.py:die,mine.py:crash,mine.py:train,mine:train:level=0.5:steps=9,mine.py:wrapped"
    functions = [functools.partial(steady, level=0.1), lambda problem, seed: myopic(problem)]
    outcome = run([agents, "mine.py:forgetful", *functions])
    assert (outcome.done, len(outcome.failed)) == (15, 6)
    errors = " ".join(outcome.failed.values())
    for part in ("status 3", "no luck", "ZeroDivisionError", "mine.py, line", "returned no policy"):
        assert part in errors
    found = gaps()
    assert found["mine.py:train", 1] == gap_of([0.2, 0.2, 0.1, 0.07])
    assert found["mine:train:level=0.5:steps=9", 0] == gap_of([0.5, 0.5, 0, 0.09])
    assert found["mine.py:wrapped", 0] == gap_of([-0.5] * 4)
    assert found["steady:level=0.1", 0] == gap_of([0.1] * 4)
    assert found["lambda", 1] == found["myopic", None]
    write_report("out")
    assert "| mine.py:train |" in Path("out/summary.md").read_text()
    assert "mine.py:wrapped" in Path("out/report.html").read_text()


def test_a_problem_with_frictions_gets_the_baselines_that_can_play_it(in_process):
    outcome = run_benchmark(units().problem, steady, 1, out="out", episodes=9)
    rules = ["base stock", "capped base stock", "(s, S)"]
    assert [row.policy for row in write_report("out").rows] == [
        "optimal",
        *rules,
        "action 0",
        "random",
        "steady",
    ]
    assert not outcome.failed


def test_a_rerun_notices_other_code_but_not_a_comment(in_process):
    run("mine.py:train", 1)
    Path("mine.py").write_text(SOURCE + "# a remark\n")
    assert run("./mine.py:train", 1).done == 0
    Path("mine.py").write_text(SOURCE.replace("steps=7", "steps=8"))
    with pytest.raises(InputError, match="other code"):
        run("mine.py:train", 1)
    assert run("mine.py:train", 1, overwrite=True).done == 1


def test_a_worker_needs_no_copy_of_the_file():
    trainer = pickle.loads(pickle.dumps(named_trainer("mine.py", "train")))
    Path("mine.py").unlink()
    assert trainer.train(PROBLEM, 1, 50, {}, print)["policy"](None) == [0.2, 0.2, 0.1, 0.5]


@pytest.mark.parametrize(
    ("agents", "message"),
    [
        ("mine.py:trian", "Did you mean 'train'"),
        ("mine.py", "name the function"),
        ("yours.py:train", "yours.py"),
        ("nowhere:train", "no module 'nowhere'"),
        ("broken.py:train", "not valid Python"),
        ("mine.py:train:level", "cannot use 'level'"),
        ([lambda problem, seed: 1, lambda problem, seed: 2], "Two different agents"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(agents, message):
    Path("broken.py").write_text("def train(:")
    with pytest.raises(InputError, match=message):
        run(agents)
    assert not Path("out").exists()


def report(capsys):
    """All that a user reads: the terminal, the Markdown and the page."""
    with pytest.raises(SystemExit):
        main(["benchmark", "--report-only", "--out", "out"])
    files = (Path("out", name).read_text("utf-8") for name in ("summary.md", "report.html"))
    return [capsys.readouterr().out, *files]


def test_every_report_says_how_an_agent_was_read(in_process, capsys, monkeypatch):
    monkeypatch.setattr("subst_env.benchmark.report.page._image", lambda *_: "")
    run([functools.partial(steady, level=3.0)], 1)
    for text in report(capsys):
        assert "(clipped)" in text and "actions: shares, assumed" in text
        assert "100% of the actions" in text
    with Path("out/summary.csv").open(encoding="utf-8") as file:
        *_, row = csv.DictReader(file)
    assert row["problem"] == "overstock" and "shares, assumed" in row["note"]


@pytest.mark.slow
def test_an_optimum_of_zero_gives_regrets_and_no_percentage(in_process, capsys):
    zero = solve(DATA / "zero-optimum.toml")
    rule = random_policy(zero.problem)
    best, poor = (evaluate(policy, zero, 9) for policy in (zero, rule))
    assert not poor.has_gap and poor.to_dict()["gap"] is None
    assert best.regret.low <= zero.error < poor.regret.low
    assert poor.gap_text() == f"regret {poor.regret}"
    assert "%" not in f"{best!r}{poor!r}{compare(best, poor, zero)}"
    assert not run_benchmark(zero.problem, [], out="out", episodes=9, workers=1).failed
    terminal, markdown, page = report(capsys)
    assert all(str(poor.regret) in text for text in (terminal, markdown, page))
    assert "%" not in (terminal + markdown).replace("[95%]", "")
    assert "NaN" not in Path("out/results.json").read_text("utf-8")


def descending(problem, seed, steps=40):
    """Its action falls to 0 as it goes, with noise from NumPy's global stream."""
    np.random.seed(seed)  # noqa: NPY002
    for done in range(1, steps + 1):
        level = (1 - done / steps) / 2 + np.random.rand() / 20  # noqa: NPY002
        yield steady(problem, seed, level) | {"steps": done, "reward": "cash", "tuned": True}


def test_a_function_that_yields_gets_a_curve_and_trains_as_it_would_without(in_process):
    assert not run(descending).failed
    results = load_results("out")
    row, own = results.rows[-1], results.runs[-2:]
    assert (row.steps, row.encoding, row.reward, row.tuned) == (40, "shares", "cash", True)
    assert [point[0] for point in row.curve] == [
        1,
        2,
        3,
        4,
        5,
        7,
        9,
        11,
        14,
        17,
        21,
        26,
        32,
        39,
        40,
    ]
    curves = []
    for seed in range(2):
        made = [each["policy"] for each in descending(PROBLEM, seed)]
        score = functools.partial(evaluate, solution=solution(), batched=True)
        assert own[seed]["gap"]["mean"] == pytest.approx(score(made[-1], episodes=9).gap.mean)
        curves.append(score(made[6], episodes=CURVE_EPISODES, seed=CURVE_SEED).gap.mean)
    assert row.curve[5] == pytest.approx([7, min(curves), np.mean(curves), max(curves)])
    assert gaps()["action 0", None] == gap_of([0.0] * 4)


def stuck(problem, seed, count=None):
    yield from [steady(problem, seed) | {"steps": count}] * 2


def returning(problem, seed):
    yield steady(problem, seed, 0.3) | {"steps": 5}
    return steady(problem, seed, 0.1) | {"steps": 6}


def test_checkpoints_must_count_their_steps_and_a_returned_one_is_the_last(in_process):
    def empty(problem, seed):
        yield from ()

    failed = run(
        [stuck, functools.partial(stuck, count=7), empty, returning], 1, curves=False
    ).failed
    errors = [
        failed[f"{name} on {PROBLEM.name}, seed 0"] for name in ("stuck", "stuck:count=7", "empty")
    ]
    assert "steps = None" in errors[0] and "reset_num_timesteps" in errors[1]
    assert "no policy" in errors[2] and len(failed) == 3
    assert gaps()["returning", 0] == gap_of([0.1] * 4)
    assert load_results("out").rows[-1].curve is None


def test_a_family_is_trained_on_once_a_seed_and_scored_shop_by_shop(in_process):
    shops = [Problem(PROBLEM.to_dict() | {"discount": d}, f"shop {d}") for d in (0.7, 0.8, 0.9)]
    family, plan = Family(shops[:1], shops[1:]), {"out": "out", "episodes": 9}

    def generalist(family, seed):
        with Path("calls").open("a") as file:
            print(family.train[0].name, seed, file=file)
        return steady(None, seed, seed / 10)

    assert not run_benchmark(family, generalist, 2, **plan).failed
    assert Path("calls").read_text() == "shop 0.7 0\nshop 0.7 1\n"
    found = {(run["problem"], run["seed"]): run["gap"]["mean"] for run in load_results("out").runs}
    for shop in family.test:
        alone = evaluate(lambda _: [0.1] * 4, solve(shop), 9)
        assert found[shop.name, 1] == pytest.approx(alone.gap.mean)
    for other in shops[1], Family(shops[2:], shops[1:2]):
        with pytest.raises(InputError, match="trained on"):
            run_benchmark(other, generalist, 1, **plan)


def test_an_agent_that_reads_text_is_played_only_for_a_few_episodes(in_process):
    def talker(problem, seed):
        return {"policy": lambda messages: "No idea.", "text": True}

    many = run_benchmark(PROBLEM, talker, 1, out="many", episodes=200)
    assert "--episodes below 200" in "".join(many.failed.values())
    assert not run(talker, 1).failed
    assert load_results("out").rows[-1].encoding == "text"
