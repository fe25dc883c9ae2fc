"""What the release with frictions gave and stored is given and opened still."""

import json
import pickle
import pkgutil
import shutil

import numpy as np
import pytest

from subst_env import SubstEnv, load_problem
from subst_env.agents import load_agent
from subst_env.fitting.record import Record
from subst_env.solvers import RecordRegret, load_solution, solve
from tests.compatibility.frictions import (
    LATTICES,
    RUNS,
    answers,
    decisions,
    episodes,
    regrets,
    trained,
)
from tests.problems import DATA

FILES = DATA / "release" / "frictions"
GAVE = json.loads((FILES / "gave.json").read_text("utf-8"))
with np.load(FILES / "episodes.npz") as entries:
    PLAYED = dict(entries)


def stored(name):
    return load_solution(FILES / f"solution-{name}.npz")


def assert_same_answers(solution, name):
    for key, given in answers(solution).items():
        np.testing.assert_allclose(given, GAVE["solutions"][name][key], rtol=1e-7, err_msg=key)


@pytest.mark.parametrize("key", PLAYED)
def test_seeded_episodes(key):
    name, actions = key.split()
    played = episodes(LATTICES.get(name, name), actions)
    np.testing.assert_allclose(played, PLAYED[key], rtol=1e-9, atol=1e-6)


def test_fingerprints():
    files = {name: stored(name).problem for name in ("reference", "shop")}
    problems = LATTICES | files | {"fitted": FILES / "fitted.toml"}
    for name, fingerprint in GAVE["fingerprints"].items():
        assert load_problem(problems.get(name, name)).fingerprint == fingerprint, name


@pytest.mark.parametrize("name", GAVE["solutions"])
def test_a_stored_solution(name):
    assert_same_answers(stored(name), name)


@pytest.mark.parametrize("name", LATTICES)
def test_regrets_against_a_stored_solution(name):
    np.testing.assert_allclose(regrets(stored(name)), GAVE["regrets"][name], rtol=1e-6)


@pytest.mark.parametrize("name", LATTICES)
def test_a_fresh_solution_agrees_within_the_stated_error(name):
    solution = solve(LATTICES[name], tolerance=1e-3 if name == "continuous" else None)
    new, old = answers(solution), GAVE["solutions"][name]
    for key in ("value", "values"):
        np.testing.assert_allclose(new[key], old[key], rtol=0, atol=old["error"])
    has_free_prices = solution.problem.ladder is None
    np.testing.assert_allclose(new["decisions"], old["decisions"], rtol=1e-3 * has_free_prices)


def test_pickles():
    assert_same_answers(pickle.loads((FILES / "solution.pickle").read_bytes()), "two-products")
    env = pickle.loads((FILES / "env.pickle").read_bytes())
    rewards = [env.step(np.ones(4, int))[1] for _ in GAVE["unpickled"]]
    np.testing.assert_allclose(rewards, GAVE["unpickled"], rtol=1e-12)


def test_a_pickled_record_of_regret():
    old, solution = pickle.loads((FILES / "recording.pickle").read_bytes()), stored("two-products")
    regrets = []
    for env in (old, RecordRegret(SubstEnv(solution.problem), solution)):
        env.reset(seed=0)
        regrets.append(env.step(np.zeros(4))[4]["regret"])
    assert regrets[0] == pytest.approx(regrets[1]) and regrets[0] > 0


def test_a_fit_table():
    table = Record.of(load_problem(FILES / "fitted.toml")).to_dict()
    for key, value in GAVE["fit"].items():
        assert key == "format" or table[key] == value


@pytest.mark.parametrize("name", RUNS)
def test_an_agent(name):
    agent = load_agent(FILES / f"agent-{name}.npz", LATTICES[RUNS[name][0]])
    np.testing.assert_allclose(decisions(agent), GAVE["agents"][name], rtol=1e-9)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_the_agent_of_an_unbroken_run(name, tmp_path):
    folder = shutil.copytree(FILES / f"run-{name}", tmp_path / "run")
    halfway, final = weights(load_agent(folder)), weights(load_agent(FILES / f"agent-{name}.npz"))
    resumed = weights(trained(name, out=folder, resume=True))
    # Single precision rounds differently from one processor to the next.
    assert np.linalg.norm(resumed - final) < 0.05 * np.linalg.norm(halfway - final)


def weights(agent):
    return np.concatenate([weight.ravel() for weight in agent.network.parameters()])


def test_every_public_name():
    for name in (FILES / "names.txt").read_text().split():
        assert pkgutil.resolve_name(name) is not None
