"""Tracks, suites and our own published rows in a report."""

import json
from dataclasses import replace

import pytest

from subst_env import InputError, load_problem
from subst_env.benchmark import load_results
from subst_env.benchmark.report import published, tables
from subst_env.benchmark.report.results import _mark_core
from subst_env.benchmark.report.summary import overall, summarise, unproven
from subst_env.benchmark.running.jobs import _problems, plan_jobs
from subst_env.benchmark.running.plan import PUBLISHED, tuning_of
from subst_env.families.suites import member_names
from tests.benchmark.report.test_summary import estimate, run


def ours(problem, policy, gap, seed=0, **more):
    known = {"fingerprint": load_problem(problem).fingerprint, "track": None, "tuned": False}
    return run(problem, policy, gap, seed) | known | more


def test_a_grid_gives_each_agents_track_and_effort_beside_the_published_cost():
    name = "zipkin-poisson-p4-l1"
    runs = [
        ours(name, "ppo-model-free", 0.01, track="model-free", optimal_value=-4.04071),
        ours(name, "pathwise", 0.001, track="model-based", optimal_value=-4.04071, steps=7000),
        ours(name, "mine", 0.02, optimal_value=-4.04071),
    ]
    (grid,) = tables.gap_tables(summarise(runs))
    assert grid.header[1:] == ["optimal cost", "published", "pathwise", "ppo-model-free", "mine"]
    assert grid.lines == [
        [name, "4.0407", "4.04", "0.10%", "1.00%", "2.00%"],
        ["track", "", "", "model-based", "model-free", "track not stated"],
        ["steps", "", "", "7,000", "10", "10"],
        ["training CPU", "", "", "1 s", "1 s", "1 s"],
    ]


def test_rows_on_a_problem_that_was_tuned_on_say_so():
    prints = {name: load_problem(name).fingerprint for name in ("deals", "corner-shop")}
    assert tuning_of("ppo", "deals", prints["deals"]) == "tuned on it"
    assert tuning_of("ppo-default", "deals", prints["deals"]) == "trialled on it"
    assert tuning_of("ppo", "corner-shop", prints["corner-shop"]) == "trialled on it"
    assert tuning_of("fvi", "corner-shop", prints["corner-shop"]) == "chosen elsewhere"
    assert tuning_of("ppo", "deals", prints["corner-shop"]) == "chosen elsewhere"
    (grid,) = tables.gap_tables(summarise([ours("deals", "ppo", 0.01, tuning="trialled on it")]))
    assert grid.rows[0][-1] == "1.00%†" and "trial" in grid.caption and "tuned" not in grid.caption
    (grid,) = tables.gap_tables(summarise([ours("deals", "ppo", 0.01, tuned=True)]))
    assert grid.rows[0][-1] == "1.00%*" and "tuned" in grid.caption


def test_no_mean_mixes_a_suite_with_anything_else():
    names = ["deals", "season", "random-1000", "random-1002"]
    means = overall([ours(name, "ppo", gap) for gap, name in enumerate(names, 1)])
    assert [(each.group, each.gap, each.worst) for each in means] == [
        ("paper scenarios", 1.5, 2),
        ("unseen", 3.5, 4),
    ]


def test_problems_with_different_rules_are_held_to_the_best_of_each():
    gaps = {"random-1000": {"myopic": 0.03, "base stock": 0.05, "ppo": 0.01}}
    gaps["random-1001-frictions"] = {"base stock": 0.09, "(s, S)": 0.07, "ppo": 0.02}
    runs = [ours(name, *pair) for name, own in gaps.items() for pair in own.items()]
    (grid,) = tables.gap_tables(summarise(runs))
    assert [line[grid.header.index("best rule")] for line in grid.rows] == ["3.00%", "7.00%"]
    assert "base stock" not in grid.header
    means = {each.policy: each.gap for each in overall(runs)}
    assert means == pytest.approx({"base stock": 0.07, "best rule": 0.05, "ppo": 0.015})
    assert "base stock" in tables.gap_tables(summarise(runs[:3]))[0].header


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        (["deals", "bakery"], {"core-v1"}),
        (["deals", "season"], {None}),
        (["deals", "bakery", "paper"], {None}),
        ([*member_names("core-v1"), "paper"], {"core-v1", None}),
    ],
)
def test_the_core_suite_is_one_group_unless_that_would_split_another(names, groups):
    _mark_core(runs := [ours(name, "ppo", 0.01) for name in names])
    assert {each.get("suite") for each in runs} == groups


def test_no_gap_is_claimed_against_a_reference():
    facts = {"method": "reference", "value": estimate(-4.9)}
    runs = [ours("zipkin-poisson-p4-l10", "fvi", 0, versus_solver=estimate(0.1, 0.05), **facts)]
    assert summarise(runs) == overall(runs) == []
    (table,) = tables.unproven_tables(unproven(runs))
    assert table.rows[0][5] == "2.00% [1.00%, 3.00%]" and "No gap" in table.caption


def test_published_rows_show_where_the_report_has_not_trained_them(finished, monkeypatch):
    results = load_results(finished)
    for each in results.runs:
        each["versions"]["commit"] = "abc1234"
    data = json.loads(published.published_text(results))
    monkeypatch.setattr(published, "_data", lambda: data)
    assert published.published_tables(results) == []

    mine = replace(results, runs=[each for each in results.runs if each["policy"] != "pathwise"])
    (table,) = published.published_tables(mine)
    assert "commit abc1234), not trained here" in table.caption
    (expected,) = tables.gap_tables([row for row in results.rows if row.policy == "pathwise"])
    assert table.lines == expected.lines

    other = {name: problem | {"discount": 0.5} for name, problem in mine.problems.items()}
    assert published.published_tables(replace(mine, problems=other)) == []
    results.runs[0]["versions"]["commit"] = "abc1234-dirty"
    with pytest.raises(InputError, match="one commit"):
        published.published_text(results)


def test_the_published_plan_can_be_run():
    for part in PUBLISHED:
        jobs = plan_jobs(part.problems, part.agents, part.seeds, None, part.episodes, 0, None)
        assert {job.policy for job in jobs} >= set(part.agents)


def test_the_shipped_rows_are_those_of_the_plan_on_todays_problems():
    data = published._data()
    shipped = {tuple(line[:2]) for line in data["rows"] + data["unproven"]}
    for part in PUBLISHED:
        names = [problem.name for problem, _ in _problems(part.problems)]
        assert shipped >= {(name, agent) for name in names for agent in part.agents}
    for name, digest in data["problems"].items():
        assert published._digest(load_problem(name).to_dict()) == digest, name
