"""Saved solutions."""

import json

import numpy as np
import pytest

from subst_env import InputError, make_category
from subst_env.solvers import load_solution, solve
from tests.problems import solved, states


@pytest.fixture
def saved(tmp_path):
    solved("logit-proportional").save(tmp_path / "solution.npz")
    return tmp_path / "solution.npz"


def rewrite(path, meta=None, **arrays):
    with np.load(path) as entries:
        kept = dict(entries) | arrays
    text = json.dumps(json.loads(kept["meta"].tobytes()) | (meta or {}))
    np.savez(path, **kept | {"meta": np.frombuffer(text.encode(), np.uint8)})


@pytest.mark.parametrize("method", ["dp", "decomposition"])
def test_a_loaded_solution_answers_identically(tmp_path, method):
    solution = solve(make_category(2, horizon=3, volume_shock=0.2), method, 1e-3)
    solution.save(tmp_path / "any name")
    loaded, stock = load_solution(tmp_path / "any name", solution.problem), states(solution, 9)
    assert (repr(loaded), loaded.certified_gap) == (repr(solution), solution.certified_gap)
    assert (loaded.value(stock, 1) == solution.value(stock, 1)).all()
    assert (loaded.decide(stock, 1).prices == solution.decide(stock, 1).prices).all()


def test_nothing_is_overwritten_unasked(saved):
    with pytest.raises(InputError, match="already exists"):
        solved("logit-proportional").save(saved)


def test_another_problem_is_refused_by_the_key_that_differs(saved):
    with pytest.raises(InputError, match=r"another problem.*discount"):
        load_solution(saved, solved("logit-proportional").problem.replace(discount=0.5))


def test_damage_anywhere_is_refused_or_harmless(saved):
    data, solution = saved.read_bytes(), solved("logit-proportional")
    refused = 0
    for place in np.random.default_rng(0).integers(len(data), size=40):
        saved.write_bytes(data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :])
        try:
            assert load_solution(saved).value([30, 5]) == solution.value([30, 5])
        except InputError:
            refused += 1
    assert refused >= 35


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
        (lambda path: path.write_text(""), "damaged"),
        (lambda path: path.unlink(), "no file"),
        (lambda path: rewrite(path, {"format": 2}), "Upgrade"),
        (lambda path: rewrite(path, coefficients=np.zeros((2, 3, 3))), "shape"),
        (lambda path: rewrite(path, top=np.array([None, None])), "damaged"),
    ],
)
def test_bad_files_are_refused(saved, spoil, message):
    spoil(saved)
    with pytest.raises(InputError, match=message):
        load_solution(saved)
