import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from subst_env import Decision, InputError, decode_action, encode_observation, load_problem
from subst_env.agents import agents_for, load_agent, train, training
from subst_env.agents.archive import read_archive, write_archive
from subst_env.agents.learners.registry import checked_settings
from subst_env.envs.encoding import encoding_of

STATES = np.array([[0.0, 0.0], [300.0, -20.0], [45.0, 80.0]])


def small(agent, **changes):
    if "untuned" in agent or agent == "ppo-default":
        return {}
    updates = {"gradient_steps": 4} if agent in ("sac", "td3") else {}
    return {"episodes": 4, "width": 8} | updates | changes


@pytest.fixture
def saved(tmp_path):
    train("deals", "pathwise", 0, 0, settings=small("pathwise")).save(tmp_path / "agent.npz")
    return tmp_path / "agent.npz"


@pytest.mark.slow
def test_a_saved_agent_acts_identically_in_a_new_process(tmp_path):
    kinds = [(agent, small(agent)) for agent in agents_for("deals")]
    kinds.append(("pathwise", small("pathwise", network="shared", actions="prices")))
    expected = []
    for number, (name, settings) in enumerate(kinds):
        agent = train("deals", name, 0, 160 * bool(settings), settings=settings)
        agent.save(tmp_path / f"{number}.npz")
        decision = agent.decide(STATES, 2)
        expected.append([decision.order.tolist(), decision.prices.tolist()])
    code = (
        "from subst_env.agents import load_agent\n"
        f"made = [load_agent(f'{{n}}.npz').decide({STATES.tolist()}, 2)"
        f" for n in range({len(kinds)})]\n"
        "print([[each.order.tolist(), each.prices.tolist()] for each in made])"
    )
    assert (
        json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)) == expected
    )


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_an_agent_acts_as_the_model_that_it_came_from(name):
    problem = load_problem("deals")
    plan = training.plan_training(problem, name, 0, 160, small(name), None, False, False, "cpu")
    run = training._Run(plan, None)
    run.advance()
    observations = encode_observation(problem, STATES, 3)
    action, _ = run.learner.model.predict(observations, deterministic=True)
    stock, agent = np.array(STATES, float), run.agent()
    played = encoding_of(problem, wide=True).decode(action.astype(float), stock, 3)
    theirs, ours = Decision.of(problem, 3, stock, *played), agent.decide(STATES, 3)
    assert abs(action).max() > 1e-3
    # The model trains on the wide scale, and the agent's actions suit the ordinary environment.
    in_environment = decode_action(problem, agent.predict(observations)[0], STATES, 3)
    assert np.allclose(ours.prices, in_environment.prices, atol=1e-5)
    assert np.allclose(ours.prices, theirs.prices, atol=1e-5)
    assert np.allclose(ours.order, theirs.order, atol=1e-3)


def test_an_agent_fits_another_start_but_not_another_problem(saved):
    problem = load_problem("deals").replace(start={"inventory": [1, 2]})
    assert load_agent(saved, problem).problem == problem
    with pytest.raises(InputError, match=r"does not fit 'overstock'.*costs, discount"):
        load_agent(saved, "overstock")
    with pytest.raises(InputError, match="number of products"):
        load_agent(saved, "trio")
    with pytest.raises(InputError, match="observation"):
        load_agent(saved).predict(encode_observation("season", [0, 0]))


def test_saving_does_not_replace_a_file_unasked(saved):
    with pytest.raises(InputError, match="already exists"):
        load_agent(saved).save(saved)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_never_runs_a_pickle(saved, tmp_path):
    with np.load(saved) as archive:
        entries = dict(archive) | {"array0": np.array([Touch(tmp_path / "ran")])}
    np.savez(saved, **entries)
    with pytest.raises(InputError, match="damaged"):
        load_agent(saved)
    assert not (tmp_path / "ran").exists()


def test_damaged_and_newer_files_are_refused(saved):
    whole, contents = saved.read_bytes(), read_archive(saved)
    for data in (b"", b"weights", whole[: len(whole) // 2], whole[:900] + b"?" + whole[901:]):
        saved.write_bytes(data)
        with pytest.raises(InputError, match="damaged"):
            load_agent(saved)
    broken = {name: torch.nan * weight for name, weight in contents["weights"].items()}
    for changes, message in [
        ({"format": 2}, "Upgrade"),
        ({"weights": broken}, "damaged"),
        ({"weights": {}}, "damaged"),
        ({"agent": "dqn"}, "damaged"),
    ]:
        write_archive(saved, contents | changes, overwrite=True)
        with pytest.raises(InputError, match=message):
            load_agent(saved)


def test_the_shared_network_has_one_body_whatever_the_number_of_products():
    def body(name):
        assert checked_settings(load_problem(name), "pathwise", {}).network == "shared"
        network = train(name, "pathwise", 0, 0).network
        return sum(weight.numel() for weight in network.product.parameters())

    assert body("category-10") == body("category-50")
