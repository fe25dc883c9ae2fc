"""Ids, and what other libraries assume of an environment."""

import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import subst_env
from subst_env import InputError, ProblemError, load_problem, register, scenario_names
from subst_env.envs.registration import builtin_ids
from tests.problems import random_problem

ID = "subst_env:SubstEnv-v0"


@pytest.fixture
def shop(tmp_path):
    """A problem file, and no trace of its id afterwards."""
    random_problem(4).save(tmp_path / "shop.toml")
    yield tmp_path / "shop.toml"
    gym.registry.pop("Shop-v0", None)


def run_python(code, folder):
    path = [str(folder), str(Path(subst_env.__file__).parents[1])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path)}
    script = folder / "script.py"
    script.write_text(code)
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split()


def test_every_scenario_has_an_id():
    ids = builtin_ids()
    assert ids["SubstEnv-v0"] == ids["SubstEnvOverstock-v0"] == "overstock"
    assert len(ids) == len(scenario_names()) + 1
    for id, name in ids.items():
        assert gym.make(id).unwrapped.problem == gym.make_vec(id, 2).problem == load_problem(name)
        assert gym.spec(id).max_episode_steps is None
        assert json.loads(gym.spec(id).to_json())["kwargs"] == {"problem": name}


@pytest.mark.parametrize("form", [str, Path, load_problem, lambda p: load_problem(p).to_dict()])
def test_every_form_of_problem_gives_a_spec_that_survives_json(form, shop):
    env = gym.make(ID, problem=form(shop), reward="shaped")
    again = gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped
    assert (again.problem, again.reward) == (load_problem(shop), "shaped")


@pytest.mark.filterwarnings("error")
def test_one_call_registers_a_file_and_the_id_outlives_it(shop):
    problem = load_problem(shop)
    register("Shop-v0", shop, actions="prices")
    spec = register("Shop-v0", shop, actions="prices")
    shop.unlink()
    for env in (gym.make("Shop-v0"), gym.make_vec("Shop-v0", 2), gym.make(spec)):
        assert (env.unwrapped.problem, env.unwrapped.actions) == (problem, "prices")


def test_a_bad_registration_is_refused_at_once(shop):
    for id in ("Shop", "my shop-v0", "subst_env:Shop-v0", "SubstEnv-v0", None):
        with pytest.raises(InputError, match="MyShop-v0"):
            register(id, shop)
    with pytest.raises(ProblemError, match="no such file"):
        register("Shop-v0", shop.with_name("missing.toml"))
    assert "Shop-v0" not in gym.registry


def test_a_core_user_with_packages_named_like_our_folders(tmp_path):
    for name in ("agents", "solvers", "benchmark", "fitting", "cli"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("OWNER = 'user'")
    code = f"""
import sys
import agents, solvers, gymnasium as gym
env = gym.make("{ID}")
observation, _ = env.reset(seed=0)
print("matplotlib" in sys.modules)
from subst_env.solvers import random_policy
print(env.step(random_policy("overstock").predict(observation)[0])[2], agents.OWNER, solvers.OWNER)
print("torch" in sys.modules)
"""
    assert run_python(code, tmp_path) == ["False", "False", "user", "user", "False"]


@pytest.mark.slow
def test_spawned_processes_find_the_ids(tmp_path, shop):
    code = f"""
import gymnasium as gym, numpy as np

def built_in():
    return gym.make("{ID}", problem="shop.toml")

def own():
    import my_ids
    return gym.make("Shop-v0")

if __name__ == "__main__":
    envs = gym.vector.AsyncVectorEnv([built_in, own], context="spawn")
    envs.reset(seed=[3, 3])
    print(*envs.step(np.zeros(envs.action_space.shape))[1])
    envs.close()
"""
    (tmp_path / "my_ids.py").write_text("import subst_env as s; s.register('Shop-v0', 'shop.toml')")
    env = gym.make(ID, problem=shop)
    env.reset(seed=3)
    reward = env.step(np.zeros(env.action_space.shape))[1]
    assert list(map(float, run_python(code, tmp_path))) == [reward, reward]


def test_wrappers_in_make_vec_need_the_sync_mode():
    wrappers = [gym.wrappers.RecordEpisodeStatistics]
    with pytest.raises(gym.error.Error, match="wrappers"):
        gym.make_vec(ID, 2, wrappers=wrappers)
    envs = gym.make_vec(ID, 2, vectorization_mode="sync", wrappers=wrappers)
    envs.reset(seed=0)
    assert [envs.step(np.zeros((2, 4))) for _ in range(20)][-1][4]["episode"]["l"].tolist() == [
        20
    ] * 2


def test_a_first_copy_with_whole_numbers_truncates_nobodys_info():
    envs = gym.make_vec(ID, 2, "sync")
    infos = envs.reset(options={"inventory": [0, 0]})[1]
    assert {infos[key].dtype.name for key in infos if not key.startswith("_")} == {"float64"}


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_keyword_gives_pythons_own_error_as_torchrl_expects(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make(ID, frameskip=1)


def test_the_vector_env_has_the_attribute_that_torchrl_reads():
    mode = gym.make_vec(ID, 2, autoreset_mode="SameStep").autoreset_mode
    assert mode is gym.vector.AutoresetMode.SAME_STEP
    assert gym.make_vec(ID, 2).metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP


@pytest.mark.parametrize("seed", [2**64 - 1, np.uint64(2**63 + 5)])
def test_minaris_seeds_and_option_are_accepted(seed):
    for env in (gym.make(ID), gym.make_vec(ID, 2)):
        first = env.reset(seed=seed, options={"minari_autoseed": False})[0]
        np.testing.assert_array_equal(env.reset(seed=int(seed))[0], first)
        assert (env.reset(seed=int(seed) % 2**32)[0] != first).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`.*` is set to None")
def test_minaris_collector_records_it(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    pytest.importorskip("jax")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    problem = random_problem(0, 2, 2)
    env = minari.DataCollector(gym.make(ID, problem=problem), record_infos=True)
    env.reset()
    rewards = [env.step(np.zeros(4, np.float32))[1] for _ in range(2)]
    dataset = env.create_dataset("collected-v0")
    assert dataset[0].rewards.tolist() == rewards
    assert dataset.recover_environment().unwrapped.problem == problem
