import pytest

from subst_env import InputError, load_problem, scenario_names
from subst_env.agents import agents_for
from subst_env.benchmark import run_benchmark
from subst_env.benchmark.running.jobs import DEFAULT_AGENTS, plan_jobs
from tests.benchmark.small import awkward_problem


def plan(problems, agents, seeds=2):
    return plan_jobs(problems, agents, seeds, None, 100, 0, None)


def test_baselines_come_first_then_one_seed_of_everything():
    jobs = plan(["paper", "deals", "paper"], ["ppo, sac", "ppo"])
    assert [job.seed for job in jobs] == [None] * 10 + [0] * 4 + [1] * 4
    assert len({job.key for job in jobs}) == 18


def test_the_default_is_every_small_scenario_that_the_default_agents_handle():
    small = {name for name in scenario_names() if load_problem(name).n_products <= 3}
    handled = {name for name in small if set(DEFAULT_AGENTS) <= set(agents_for(name))}
    assert {job.scoring.problem.name for job in plan(None, DEFAULT_AGENTS, 1)} == handled


def test_a_variant_has_one_name_and_its_own_settings_and_steps():
    jobs = plan(
        "paper", "ppo:width=8:actions=prices:steps=5, ppo:steps=5:actions=prices:width=8", 1
    )
    (job,) = jobs[5:]
    assert job.policy == "ppo:actions=prices:steps=5:width=8"
    settings = job.training.settings
    assert (job.training.steps, settings["actions"], settings["width"]) == (5, "prices", 8)


def test_file_names_are_safe_and_differ_where_a_file_system_would_not_tell():
    names = ["../up", "..\\up", "UP", "up", "茶", "水", "x" * 500]
    keys = [job.key for job in plan(map(awkward_problem, names), [])]
    assert len({key.lower() for key in keys}) == 5 * len(names)
    assert all(len(key) < 100 and key.isascii() and not set(key) & set("./\\ ") for key in keys)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": "overstok"}, "Did you mean 'overstock'"),
        ({"problems": []}, "no problem"),
        ({"problems": ["paper", awkward_problem("paper")]}, "Two different problems"),
        ({"agents": "pop"}, "Did you mean 'ppo'"),
        ({"agents": "base-stock"}, "always run"),
        ({"agents": [3]}, "give names"),
        ({"agents": "ppo:prices"}, "cannot use 'prices'"),
        ({"agents": "ppo:width=8:width=9"}, "each setting once"),
        ({"agents": "ppo:action=prices"}, "Did you mean 'actions'"),
        ({"agents": "ppo:steps=many"}, "steps"),
        ({"seeds": 0}, "seeds"),
        ({"problems": None, "agents": "ppo,sac,td3", "seeds": 1000}, "limit is 20,000"),
        ({"steps": -1}, "steps"),
        ({"episodes": 1}, "episodes"),
        ({"evaluation_seed": -1}, "evaluation_seed"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_benchmark(**{"problems": "paper"} | arguments, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
