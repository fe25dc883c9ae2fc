"""What users stored with the first release opens whole, and gives what it gave."""

import json
import shutil

import numpy as np
import pytest

from subst_env import load_problem
from subst_env.agents import load_agent, run_record, train, write_results
from subst_env.benchmark import load_results, run_benchmark, write_report
from subst_env.cli import main
from subst_env.solvers import evaluate, load_solution, myopic, solve
from tests.compatibility.formats import BENCHMARK, PROBLEM, ROUND, RUNS, STATES, decisions
from tests.problems import DATA

FILES = DATA / "release" / "formats"


def read(path):
    return json.loads((FILES / path).read_text("utf-8"))


GAVE = read("gave.json")


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_problem(suffix):
    assert load_problem(FILES / f"problem.{suffix}") == PROBLEM


@pytest.mark.parametrize("method", ["dp", "decomposition"])
def test_a_solution(method):
    solution = load_solution(FILES / f"solution-{method}.npz", PROBLEM)
    np.testing.assert_allclose(solution.value(STATES, 1), GAVE[method]["values"], rtol=1e-9)
    np.testing.assert_allclose(decisions(solution), GAVE[method]["decisions"], rtol=1e-6)
    assert repr(solution).splitlines()[0] == GAVE[method]["text"].splitlines()[0]


@pytest.mark.parametrize("method", ["dp", "decomposition"])
def test_an_earlier_solution_agrees_with_a_fresh_one(method):
    loaded = load_solution(FILES / "earlier" / f"solution-1-{method}.npz")
    fresh = solve(loaded.problem, method)
    assert loaded.value([30, 5]) == pytest.approx(fresh.value([30, 5]), rel=1e-3)
    assert loaded.decide([30, 5]).prices == pytest.approx(fresh.decide([30, 5]).prices, rel=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_an_agent(name):
    agent, (kind, settings) = load_agent(FILES / f"agent-{name}.npz", PROBLEM), RUNS[name]
    np.testing.assert_allclose(decisions(agent), GAVE["agents"][name], rtol=1e-9)
    assert (agent.name, agent.steps, agent.curve[-1]["steps"]) == (kind, 4 * ROUND, 4 * ROUND)
    assert settings.items() <= agent.settings.items()


def test_an_earlier_agent():
    decision = load_agent(FILES / "earlier" / "agent-1.npz").decide(
        np.array([[0.0, 0.0], [300.0, -20.0], [45.0, 80.0]]), 2
    )
    for name, expected in read("earlier/agent-1.json").items():
        np.testing.assert_allclose(getattr(decision, name), expected)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_the_agent_of_an_unbroken_run(name, tmp_path):
    folder = shutil.copytree(FILES / f"run-{name}", tmp_path / "run")
    halfway, final = np.array(decisions(load_agent(folder))), np.array(GAVE["agents"][name])
    agent = train(PROBLEM, RUNS[name][0], out=folder, resume=True)
    assert agent.steps == 4 * ROUND
    # Single precision rounds differently from one processor to the next.
    assert abs(decisions(agent) - final).max() < 0.05 * abs(halfway - final).max()


def test_results_keep_their_keys_and_numbers(tmp_path):
    score = evaluate(myopic(PROBLEM), load_solution(FILES / "solution-dp.npz"), 20)
    write_results(tmp_path / "results.json", [run_record(PROBLEM, myopic(PROBLEM), score)])
    (old,), (new,) = read("results.json")["runs"], read(tmp_path / "results.json")["runs"]
    del old["versions"]
    for key, value in old.items():
        is_text = value is None or isinstance(value, str)
        assert new[key] == (value if is_text else pytest.approx(value, rel=1e-6, abs=1e-9)), key


def test_a_benchmark_is_reused_whole(tmp_path):
    folder = shutil.copytree(FILES / "benchmark", tmp_path / "benchmark")
    outcome = run_benchmark(PROBLEM, out=folder, tolerance=1e-3, **BENCHMARK)
    assert (outcome.done, outcome.reused) == (1, 5)  # the release had no "action 0"
    stored = [read(path)["run"] for path in (FILES / "benchmark").glob("jobs/*")]
    gaps = {run["policy"]: run["gap"] for run in load_results(folder).runs}
    del gaps["action 0"]
    assert gaps == {run["policy"]: run["gap"] for run in stored}


@pytest.mark.slow
def test_a_benchmark_takes_more_seeds_and_is_reported(tmp_path):
    folder = shutil.copytree(FILES / "benchmark", tmp_path / "benchmark")
    more = BENCHMARK | {"seeds": 2, "workers": 1}
    outcome = run_benchmark(PROBLEM, out=folder, tolerance=1e-3, **more)
    assert (outcome.done, outcome.reused, len(list(folder.glob("solutions/*")))) == (2, 5, 1)
    assert write_report(folder).rows[-1].seeds == 2


def test_a_dataset_replays_in_the_environment_that_it_recovers(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv(
        "MINARI_DATASETS_PATH", str(shutil.copytree(FILES / "minari", tmp_path / "m"))
    )
    dataset = minari.load_dataset("subst-env/overstock-myopic-v0")
    env, episode = dataset.recover_environment(), dataset[1]
    (about,) = dataset.storage.get_episode_metadata([1])
    assert (env.reset(seed=about["seed"])[0] == episode.observations[0]).all()
    rewards = [env.step(action)[1] for action in episode.actions]
    np.testing.assert_allclose(rewards, episode.rewards, rtol=1e-9)


def test_a_stable_baselines_model_scores_the_same(tmp_path):
    from stable_baselines3 import PPO

    model, solution = PPO.load(FILES / "sb3.zip"), load_solution(FILES / "solution-dp.npz")
    assert evaluate(model, solution, 20).regret.mean == pytest.approx(GAVE["sb3"], rel=1e-5)
    options = f"--problem={FILES / 'problem.toml'}", "--episodes=20", f"--out={tmp_path / 'r.json'}"
    with pytest.raises(SystemExit, match="0"):
        main(["evaluate", str(FILES / "sb3.zip"), *options])
    regret = read(tmp_path / "r.json")["runs"][0]["regret"]["mean"]
    assert regret == pytest.approx(GAVE["sb3"], rel=1e-2)
