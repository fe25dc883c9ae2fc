"""Datasets, read back by Minari and replayed in the environment that it recovers."""

import importlib.util
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from subst_env import InputError, load_problem
from subst_env.cli import main
from subst_env.solvers import RecordRegret, base_stock, evaluate, myopic, solve
from tests.solvers.scoring.dressed import Repeat, make, rule, units

minari = pytest.importorskip("minari")
from subst_env.benchmark import dataset as module  # noqa: E402
from subst_env.benchmark.dataset import POLICIES, record_dataset, transitions  # noqa: E402

PROBLEM = load_problem("overstock").replace(horizon=4)


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    monkeypatch.setattr(module, "REFERENCE_EPISODES", 400)
    return tmp_path / "datasets"


@pytest.fixture(scope="module")
def solution():
    return solve(PROBLEM)


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["dataset", *map(str, arguments)])
    return stop.value.code


@pytest.mark.parametrize("policy", POLICIES)
def test_each_episode_replays_in_the_recovered_environment(policy, solution, monkeypatch):
    monkeypatch.setattr(module, "_BATCH_NUMBERS", 400)  # several batches
    settings = {"actions": "prices", "reward": "shaped", "discounted": False}
    record_dataset(PROBLEM, policy, 5, solution=solution, **settings)
    dataset = minari.load_dataset(f"subst-env/overstock-{policy}-v0")
    assert list(minari.list_local_datasets()) == [dataset.id]
    assert (dataset.total_episodes, dataset.total_steps) == (5, 20)
    env = dataset.recover_environment()
    assert env.unwrapped.problem == PROBLEM and env.unwrapped.actions == "prices"
    seeds = [data["seed"] for data in dataset.storage.get_episode_metadata(range(5))]
    assert len(set(seeds)) == 5
    for episode, seed in zip(dataset, seeds, strict=True):
        assert (env.reset(seed=seed)[0] == episode.observations[0]).all()
        for t, action in enumerate(episode.actions):
            assert action in env.action_space
            info = {key: values[t + 1] for key, values in episode.infos.items()}
            ends = episode.terminations[t], episode.truncations[t]
            recorded = episode.observations[t + 1], episode.rewards[t], *ends, info
            np.testing.assert_equal(env.step(action), recorded)


@pytest.mark.parametrize(("observe", "reveal"), [(None, False), ("belief", True), ("state", False)])
def test_a_hidden_market_keeps_its_secret(observe, reveal):
    problem = load_problem("regimes").replace(horizon=4)
    dataset = record_dataset(problem, "optimal", 4, observe=observe, reveal=reveal)
    env, episode = dataset.recover_environment().unwrapped, dataset[0]
    assert env.problem == (problem.revealed if observe == "state" else problem)
    assert set(episode.infos) == set(env.reset()[1])
    (stored,) = dataset.storage.get_episode_metadata([0])
    assert ("seed" in stored) == ("demand" in episode.infos) == (observe is not None)
    solution, memory = solve(env.problem), None
    for seen, action in zip(episode.observations, episode.actions, strict=False):
        wanted, memory = solution.predict(seen, memory)
        np.testing.assert_allclose(action, wanted, atol=1e-6)


def test_a_dataset_has_the_waste():
    episode = record_dataset(load_problem("dairy").replace(episode_length=20), "random", 2)[0]
    assert episode.infos["waste"].shape == (21, 1) and episode.infos["waste"].any()


def test_the_policies_are_the_ones_named_and_meet_the_same_episodes(solution):
    def arrays(policy):
        episodes = list(record_dataset(PROBLEM, policy, 30, noise=0.05, infos=False))
        observations = np.concatenate([episode.observations[:-1] for episode in episodes])
        return observations, np.concatenate([episode.actions for episode in episodes])

    found = {policy: arrays(policy) for policy in POLICIES}
    for name, policy in {"optimal": solution, "myopic": myopic(PROBLEM)}.items():
        np.testing.assert_allclose(found[name][1], policy.predict(found[name][0])[0], atol=1e-4)
    noise = found["noisy-optimal"][1] - solution.predict(found["noisy-optimal"][0])[0]
    assert noise[:, 2:].std() == pytest.approx(0.05, rel=0.2)
    assert found["random"][1].std() == pytest.approx(3**-0.5, rel=0.1)
    assert all((starts[::4] == found["optimal"][0][::4]).all() for starts, _ in found.values())


def test_the_command_stores_a_problem_file_whole(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / "my shop.toml"
    PROBLEM.save(file)
    assert command(file, "--policy", "random", "--episodes", 2, "--out", "here") == 0
    assert 'load_dataset("subst-env/my-shop-random-v0")' in capsys.readouterr().out
    file.unlink()
    dataset = minari.MinariDataset(tmp_path / "here/subst-env/my-shop-random-v0/data")
    assert dataset.recover_environment().unwrapped.problem == PROBLEM


def test_a_dataset_is_replaced_only_when_asked_and_only_by_a_whole_one(root, monkeypatch):
    id = record_dataset(PROBLEM, "random", 2).id
    with pytest.raises(InputError, match="--overwrite"):
        record_dataset(PROBLEM, "random", 3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(module.ProgressBar, "advance", lambda _: 1 / 0)
        record_dataset(PROBLEM, "random", 3, overwrite=True)
    assert len(list(minari.load_dataset(id))) == 2
    record_dataset(PROBLEM, "random", 3, overwrite=True)
    assert len(list(minari.load_dataset(id))) == 3
    assert len(list((root / "subst-env").iterdir())) == 2  # with the namespace's own file
    assert minari.namespace.list_local_namespaces() == ["subst-env"]


def test_a_folder_that_is_no_dataset_is_never_replaced(root):
    (root / "notes-v0").mkdir(parents=True)
    with pytest.raises(InputError, match="not a Minari dataset"):
        record_dataset(PROBLEM, "random", 1, dataset_id="notes-v0", overwrite=True)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--policy", "optimum", "mean 'optimal'"),
        ("--episodes", 0, "episodes = 0"),
        ("--episodes", 10**9, "from 1 to"),
        ("--seed", -1, "seed = -1"),
        ("--noise", "nan", "noise = nan"),
        ("--reward", "profit", "cash, shaped"),
        ("--id", "../outside-v0", "my-shop/optimal-v0"),
        ("--id", "no-version", "my-shop/optimal-v0"),
        ("--id", "data/mine-v0", "cannot be 'data'"),
        ("--out", __file__, "Cannot write"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(option, value, message, root, capsys):
    assert command(option, value) == 2
    assert message in capsys.readouterr().err
    assert not root.exists()


@pytest.mark.parametrize("settings", [{}, {"reward": "shaped", "discounted": False}])
def test_normalised_scores_run_from_the_random_policy_to_the_optimal_one(solution, settings):
    for policy, expected in ("random", 0), ("optimal", 1):
        dataset = record_dataset(PROBLEM, policy, 60, 5, infos=False, solution=solution, **settings)
        scores = minari.get_normalized_score(dataset, np.array([e.rewards.sum() for e in dataset]))
        assert scores.mean() == pytest.approx(expected, abs=4 * scores.std() / 60**0.5)
    assert dataset.recover_environment().spec.max_episode_steps == PROBLEM.horizon
    if not settings:
        assert dataset.storage.metadata["ref_max_score"] == solution.expected_value


def test_a_problem_that_cannot_be_solved_is_recorded_without_scores(monkeypatch):
    monkeypatch.setattr("subst_env.solvers.dp.refinement.memory_limit", lambda: 0)
    monkeypatch.setattr(module, "solve", lambda problem, **_: solve(problem, "dp"))
    with pytest.warns(UserWarning, match="no reference scores"):
        assert "ref_max_score" not in record_dataset(PROBLEM, "random", 1).storage.metadata


@pytest.mark.parametrize("actions", ["shares", "prices", "discrete", "indexed"])
@pytest.mark.parametrize("kind", ["optimal", "noisy-optimal", "random", "s-s", "ours", "function"])
def test_each_kind_of_policy_records_each_kind_of_action(kind, actions, monkeypatch):
    monkeypatch.setattr(module, "REFERENCE_EPISODES", 2)
    problem, chooser = units().problem, units()
    if kind in ("ours", "function"):
        chooser = base_stock(problem)
    policy = {"ours": chooser, "function": lambda o: chooser.predict(o, actions=actions)[0]}
    dataset = record_dataset(
        problem, policy.get(kind, kind), 2, actions=actions, solution=units(), infos=False
    )
    env, episode = dataset.recover_environment(), dataset[1]
    env.reset(seed=next(iter(dataset.storage.get_episode_metadata([1])))["seed"])
    assert all(action in env.action_space for action in episode.actions)
    assert [env.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
    if kind in ("optimal", "ours", "function"):
        chosen = chooser.predict(episode.observations[:-1], actions=actions)[0]
        np.testing.assert_allclose(episode.actions, chosen, atol=1e-6)


def test_an_agent_is_recorded_inside_its_wrappers_and_the_rows_line_up(solution):
    rows = transitions(record_dataset(PROBLEM, rule, 3, env=Repeat(make()), solution=solution))
    assert {len(part) for part in rows.values()} == {12}
    assert rows["terminals"].tolist() == [0, 0, 0, 1] * 3 and not rows["timeouts"].any()
    np.testing.assert_allclose(rows["actions"][::2], rule(rows["observations"][::2]), atol=1e-5)
    assert (rows["actions"][::2] == rows["actions"][1::2]).all()


def tree_map(function, first, *others):
    if not isinstance(first, dict):
        return function(first, *others)
    assert all(other.keys() == first.keys() for other in others)
    return {key: tree_map(function, first[key], *(each[key] for each in others)) for key in first}


@pytest.mark.filterwarnings("ignore:.*(is set to None|not in action space)")
def test_a_collector_keeps_regrets_and_no_episode_of_scoring(solution, monkeypatch):
    if importlib.util.find_spec("jax") is None:  # Minari uses it for this one function
        trees = SimpleNamespace(tree_map=tree_map)
        monkeypatch.setitem(sys.modules, "jax", SimpleNamespace(tree_util=trees))
        monkeypatch.setitem(sys.modules, "jax.tree_util", trees)
    env = minari.DataCollector(RecordRegret(make(), solution), record_infos=True)
    observation = env.reset(seed=0)[0]
    for t in range(PROBLEM.horizon):
        if t == 2:
            assert evaluate(rule, solution, 3, env=env).regret == evaluate(rule, solution, 3).regret
        observation, *_, info = env.step(rule(observation).astype(np.float32))
    dataset = env.create_dataset("mine/regrets-v0")
    assert (dataset.total_episodes, dataset.total_steps) == (1, PROBLEM.horizon)
    assert dataset[0].infos["gap"][-1] == info["gap"] > 0
    recovered = dataset.recover_environment()
    assert isinstance(recovered, gym.Wrapper) and recovered.reset(seed=0)[1]["regret"] == 0
