"""Seeded problems and suites."""

import gymnasium as gym
import numpy as np
import pytest

from subst_env import InputError, load_problem, load_suite, make_problem, suite_names
from subst_env.families.suites import published


def test_a_seed_gives_the_same_problem_in_every_release():
    drawn = [make_problem(seed, size, seed % 2 == 1) for seed, size in PINNED]
    assert [problem.fingerprint for problem in drawn] == list(PINNED.values())


PINNED = {
    (0, 1): "5ac32c1aac02247f",
    (1, 1): "ae15d83a791724db",
    (2, 2): "8b9676335b156bbd",
    (3, 2): "e7b50684c91455f4",
    (4, 3): "a9b9037b54bbaaa1",
    (5, 3): "14ef027e8528b832",
    (6, 20): "76e8f28fb4ced07a",
    (7, 20): "a2d11eefc709363c",
    (1000, 2): "3b60d9d4533db05b",
    (1001, 2): "45338a4f6758b297",
}


@pytest.mark.parametrize("products", [1, 2, 3, 12])
def test_problems_are_valid_and_varied(products):
    plain, rough = (
        [make_problem(seed, products, flag) for seed in range(25)] for flag in (False, True)
    )
    assert len({problem.fingerprint for problem in plain + rough}) == 50
    assert not any(problem.has_frictions for problem in plain)
    assert all(problem.has_frictions and problem.n_products == products for problem in rough)
    seen = {feature for problem in rough for feature in problem.features}
    assert seen >= {"lost sales", "lead times", "order costs", "capacity", "whole units"}


def test_every_member_of_a_suite_loads_by_name():
    assert [len(load_suite(name)) for name in suite_names()] == [32, 6, 24, 20, 32, 9, 20, 8]
    for name in suite_names():
        assert all(load_problem(problem.name) == problem for problem in load_suite(name))
    assert sum(problem.has_frictions for problem in load_suite("unseen")) == 10
    assert set(published()) == {
        p.name
        for p in load_suite("zipkin")
        + load_suite("zheng-federgruen")
        + load_suite("de-moor")[:24]
        + load_suite("hendrix")[:5]
    }


def test_the_core_suite_keeps_its_problems():
    assert {problem.name: problem.fingerprint[:12] for problem in load_suite("core-v1")} == {
        "deals": "379005dc6a63",
        "season": "43c8e9bc6132",
        "lead-time": "ee77b9776fb4",
        "corner-shop": "0a2aba19eedf",
        "bakery": "6f1e69199fe2",
        "dairy": "136f3142e039",
        "price-test": "0489d8946809",
        "food-truck": "c4b40c429d0b",
    }


def test_a_suite_is_not_one_problem():
    with pytest.raises(InputError, match=r"suite of 32 problems.*zipkin-poisson-p4-l1"):
        load_problem("zipkin")
    with pytest.raises(InputError, match="Did you mean 'zipkin-poisson-p4-l2'"):
        load_problem("zipkin-poison-p4-l2")


def test_geometric_demand_is_geometric():
    envs = gym.make_vec("subst_env:SubstEnv-v0", 500, problem="zipkin-geometric-p9-l1")
    envs.reset(seed=0)
    demand = np.array([envs.step(np.zeros((500, 1)))[-1]["demand"] for _ in range(100)])
    found = np.bincount(demand.ravel().astype(int))[:12] / demand.size
    np.testing.assert_allclose(found, (5 / 6) ** np.arange(12) / 6, atol=0.005)
