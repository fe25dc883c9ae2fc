"""The commands `scenarios`, `solve` and `paper`."""

import pytest

from subst_env import scenario_names
from subst_env.cli import main
from subst_env.solvers import load_solution
from tests.problems import random_problem


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_scenarios_are_listed(run):
    status, text = run("scenarios")
    assert status == 0
    assert all(name in text for name in scenario_names())


def test_solve_prints_saves_and_draws(run, tmp_path):
    status, text = run("solve", "overstock", "--plot", "--out", "solution.npz")
    assert status == 0
    assert "4,879." in text
    assert "base stock" in text
    assert load_solution("solution.npz", "overstock").converged
    assert (tmp_path / "overstock-policy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("products", [1, 3, 6])
def test_names_stay_text_in_the_table_and_the_picture(run, tmp_path, products):
    names = [rf"[red]$\x{j}$" for j in range(products)]
    random_problem(28, products, 2, "logit").replace(products=names).save("odd.toml")
    status, text = run("solve", "odd.toml", "--tolerance", "1e-2", "--plot", "policy.svg")
    assert status == 0
    assert names[0] in text
    assert ("at most" in text) == (products > 4)
    assert "[red]" in (tmp_path / "policy.svg").read_text()


def test_paper_draws_three_figures_once(run, tmp_path):
    status, text = run("paper")
    assert status == 0
    assert "42.508, 34.803" in text
    assert len(list(tmp_path.glob("paper-figures/*.png"))) == 3
    assert run("paper")[0] == 2
    assert run("paper", "--overwrite")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.toml"], "no such file"),
        (["paper", "--period", "20"], "from 0 to 19"),
        (["paper", "--tolerance", "-1"], "fraction"),
        (["paper", "--plot", "policy.doc"], ".png"),
        (["paper", "deals"], "one problem"),
        (["paper", "--out", "."], "folder"),
        (["category-10", "--method", "dp"], "decomposition"),
    ],
)
def test_bad_input_gets_one_message(run, arguments, message):
    status, text = run("solve", *arguments)
    assert status == 2
    assert text.startswith("Error:")
    assert message in text


def test_a_suite_is_solved_beside_its_published_costs(run):
    status, text = run("solve", "zheng-federgruen")
    rows = [line.split() for line in text.splitlines() if line.startswith("zheng")]
    assert (status, len(rows)) == (0, 6)
    assert all(abs(float(ours) - float(theirs)) < 6e-4 for _, ours, _, theirs in rows)
    assert "take one problem" in run("solve", "zipkin", "--plot")[1]


def test_solve_shows_the_tuned_rules_where_there_are_frictions(run):
    status, text = run("solve", "zipkin-poisson-p4-l2")
    assert status == 0
    assert "capped base stock" in text
