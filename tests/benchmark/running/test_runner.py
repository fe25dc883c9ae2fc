import _thread
import json
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import Future

import pytest

from subst_env import InputError
from subst_env.agents import load_agent
from subst_env.benchmark import Outcome, load_results, run_benchmark, write_report
from subst_env.benchmark.running import runner
from subst_env.solvers import base_stock, evaluate, myopic, random_policy, solve
from subst_env.solvers.policies.policy import ZeroPolicy
from tests.benchmark.small import (
    COMMAND,
    NAME,
    SMALL,
    InProcess,
    awkward_problem,
    failing,
    gaps,
    stamps,
)


@pytest.fixture
def pool(monkeypatch):
    pool = InProcess()
    monkeypatch.setattr(runner, "_pool", lambda *_: pool)
    return pool


def rerun(folder, problem=None, **changes):
    return run_benchmark(problem or awkward_problem(), out=folder, **SMALL | changes)


def test_scores_are_those_of_evaluate_on_the_same_episodes(finished):
    problem, stored = awkward_problem(), gaps(finished)
    policies = {
        (p.name, None): p
        for p in (f(problem) for f in (myopic, base_stock, random_policy, ZeroPolicy))
    }
    for agent in map(load_agent, finished.glob("agents/*.npz")):
        variant = ":actions=prices" if agent.settings["actions"] == "prices" else ""
        policies[agent.name + variant, agent.seed] = agent
    solution = policies["optimal", None] = solve(problem)
    assert policies.keys() == stored.keys()
    assert len({gap["mean"] for gap in stored.values()}) == 9
    for key, policy in policies.items():
        assert vars(evaluate(policy, solution, 100).gap) == pytest.approx(stored[key], abs=1e-9)


def test_a_rerun_does_only_what_is_missing_or_damaged(finished, folder, pool):
    assert rerun(folder) == Outcome(0, 9, {})
    next(folder.glob("jobs/*_pathwise_seed1_*")).unlink()
    edited, cut = next(folder.glob("jobs/*myopic*")), next(folder.glob("jobs/*random*"))
    edited.write_text(edited.read_text().replace('"mean": 0.0', '"mean": 0.00'))
    cut.write_bytes(cut.read_bytes()[:100])
    with pytest.warns(UserWarning, match="damaged"):
        assert rerun(folder) == Outcome(3, 6, {})
    assert pool.calls == ["run_jobs"] * 3
    assert gaps(folder) == gaps(finished)


def test_a_damaged_solution_is_solved_again_and_more_seeds_join_the_rest(folder, pool):
    next(folder.glob("solutions/*.npz")).write_bytes(b"PK")
    assert rerun(folder, agents="pathwise", seeds=3) == Outcome(1, 7, {})
    assert pool.calls == ["solve_problem", "run_jobs"]
    assert [row.seeds for row in load_results(folder).rows[5:]] == [3, 2]


def test_a_copied_or_resaved_job_counts_once(finished, folder):
    path = next(folder.glob("jobs/*_pathwise_seed1_*"))
    text = json.dumps(json.loads(path.read_text()), indent=2, ensure_ascii=False)
    for copy in path, path.with_stem(f"{path.stem} - Copy"):
        copy.write_text(text, encoding="utf-16", newline="\r\n")
    assert load_results(folder).runs == load_results(finished).runs


def test_a_failed_job_is_reported_while_the_rest_go_on_and_is_tried_again(tmp_path, pool):
    pool.fails = failing("myopic")
    failed = {f"myopic on {NAME}": "out of <luck>"}
    assert rerun(tmp_path, agents=[]) == Outcome(4, 0, failed)
    assert write_report(tmp_path).failures == failed
    assert "out of &lt;luck&gt;" in (tmp_path / "report.html").read_text(encoding="utf-8")
    pool.fails = lambda *_: False
    assert rerun(tmp_path, agents=[]) == Outcome(1, 4, {})
    assert load_results(tmp_path).failures == {}


def test_a_failed_solve_fails_only_the_jobs_of_its_problem(tmp_path, pool):
    pool.fails = lambda name, subject: name == "solve_problem" and subject.problem.name == "paper"
    outcome = rerun(tmp_path, ["paper", awkward_problem()], agents=[])
    assert (outcome.done, len(outcome.failed)) == (5, 5)
    assert "not solved" in outcome.failed["myopic on paper"]


def test_a_folder_of_nothing_but_failures_has_a_report(tmp_path, pool):
    pool.fails = lambda *_: True
    rerun(tmp_path, agents=[])
    assert (write_report(tmp_path).runs, len(load_results(tmp_path).failures)) == ([], 5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 9000}, "steps = 8000, not 9000"),
        ({"episodes": 50}, "episodes = 100, not 50"),
        ({"evaluation_seed": 1, "agents": "ppo"}, "evaluation_seed = 0, not 1"),
        ({"tolerance": 0.01}, "tolerance = None, not 0.01"),
        ({"problem": awkward_problem().replace(start={"inventory": 5})}, "another problem"),
    ],
)
def test_results_that_cannot_be_compared_are_never_mixed(folder, changes, message):
    before = stamps(folder)
    with pytest.raises(InputError, match=message):
        rerun(folder, **changes)
    assert stamps(folder) == before


def test_overwrite_discards_every_seed_that_differs_and_nothing_else(folder, pool):
    assert rerun(folder, agents="pathwise", seeds=1, steps=0, overwrite=True) == Outcome(1, 5, {})
    rows = write_report(folder).rows[5:]
    assert [(row.seeds, row.steps > 0) for row in rows] == [(1, False), (2, True)]
    assert len(list(folder.glob("agents/*"))) == 3


def test_other_files_and_later_formats_are_left_alone(tmp_path, folder):
    (tmp_path / "results.json").write_text("mine")
    with pytest.raises(InputError, match="is not from a benchmark"):
        rerun(tmp_path)
    with pytest.raises(InputError, match="holds no benchmark results"):
        write_report(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        rerun(tmp_path / "results.json")
    assert (tmp_path / "results.json").read_text() == "mine"
    (folder / "benchmark.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="upgrade"):
        rerun(folder, overwrite=True)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_after_a_kill_the_same_command_finishes_the_benchmark(tmp_path, finished, name, status):
    awkward_problem().save(tmp_path / "shop.toml")
    out, options = tmp_path / "out", SMALL | {"seeds": 8}
    command = [*COMMAND, str(tmp_path / "shop.toml"), f"--out={out}"]
    command += [f"--{key}={value}" for key, value in options.items()]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        while len(stamps(out)) < 5 and first.poll() is None:
            time.sleep(0.02)
        os.killpg(first.pid, getattr(signal, name))
        assert b"Traceback" not in first.communicate()[1]
    kept = stamps(out)
    assert (first.returncode, 5 <= len(kept) < 21) == (status, True)
    second = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"21 jobs: {len(kept)} stored, {21 - len(kept)} to run" in second.stderr
    assert stamps(out).items() > kept.items()
    assert gaps(out).items() > gaps(finished).items()


def test_ctrl_c_is_seen_while_waiting_even_if_no_signal_ends_the_wait():
    """As on Windows, `interrupt_main` only sets a flag that Python reads between waits."""
    slow = Future()
    timers = (
        threading.Timer(0.05, _thread.interrupt_main),
        threading.Timer(20, slow.set_result, [0]),
    )
    with pytest.raises(KeyboardInterrupt):
        for timer in timers:
            timer.start()
        next(runner._finished({slow: "job"}))
    timers[1].cancel()
    assert not slow.done()
