import numpy as np
import pytest
from scipy import stats

from subst_env.benchmark.report import tables
from subst_env.benchmark.report.summary import interquartile_mean, over_seeds, overall, summarise


def estimate(mean, half=0.0):
    return {"mean": mean, "low": mean - half, "high": mean + half}


def run(problem, policy, gap, seed=None, bound=False):
    return {
        "problem": problem,
        "policy": policy,
        "seed": seed,
        "method": "bound" if bound else "exact",
        "gap": estimate(gap),
        "regret": estimate(1000 * gap),
        "value": estimate(1000 * (1 - gap)),
        "versus_solver": estimate(1 - 1000 * gap) if bound else None,
        "optimal_value": 1000.0,
        "solver_error": 0.01,
        "steps": 10,
        "seconds": 1.0,
    } | dict.fromkeys(["pricing_regret", "ordering_regret", "regret_by_period"])


@pytest.mark.parametrize("seed", range(20))
def test_the_interquartile_mean_is_a_trimmed_mean_that_weighs_problems_equally(seed):
    rng = np.random.default_rng(seed)
    groups = [rng.lognormal(size=rng.integers(1, 5)) for _ in range(rng.integers(1, 6))]
    evened = np.concatenate([np.repeat(group, 48 // len(group)) for group in groups])
    assert interquartile_mean(groups) == pytest.approx(stats.trim_mean(evened, 0.25))


def test_the_interval_is_students_over_seeds_and_that_of_the_episodes_for_one():
    gaps = [1.0, 2.0, 4.0]
    found = over_seeds([estimate(gap) for gap in gaps])
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_1samp(gaps, 0).confidence_interval()
    )
    assert over_seeds([estimate(3, 0.5)]).high == over_seeds([estimate(3, 0.5)] * 9).high == 3.5


@pytest.mark.parametrize("spread", [0.3, 1, 3])
def test_the_interval_covers_the_truth_when_seeds_share_their_episodes_noise(spread):
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(1000, 1)) + spread * rng.normal(size=(1000, 3))
    found = [over_seeds([estimate(mean, 1.96) for mean in means]) for means in trials]
    assert np.mean([each.low < 0 < each.high for each in found]) > 0.935


def test_a_row_gives_the_median_and_the_share_of_base_stocks_regret_removed():
    runs = [run("a", "base stock", 0.1), run("b", "base stock", 1e-9), run("b", "ppo", 0.1, 0)]
    runs += [run("a", "ppo", gap, seed) for seed, gap in enumerate([0.01, 0.09, 0.02])]
    *_, nothing_to_remove, row = summarise(runs)
    assert (row.seeds, row.best_gap, row.median_gap, row.worst_gap) == (3, 0.01, 0.02, 0.09)
    assert (row.removed, row.gap.mean, row.gap.low) == pytest.approx((0.8, 0.04, 0))
    assert nothing_to_remove.removed is None


def test_policies_are_averaged_over_the_same_problems_and_never_with_bounds():
    runs = [run(name, "ppo", gap, 0) for name, gap in zip("abc", [0.1, 0.1, 0.7], strict=True)]
    runs += [run(name, "sac", gap, seed) for name in "ab" for seed, gap in enumerate([0.2, 0.4])]
    found = {(m.problems, m.policy): m for m in overall([*runs, run("z", "ppo", 0.9, 0, True)])}
    ab = "a", "b"
    assert set(found) == {((*ab, "c"), "ppo"), (ab, "ppo"), (ab, "sac"), (("z",), "ppo")}
    assert (found[ab, "ppo"].gap, found[ab, "ppo"].low) == (pytest.approx(0.1), None)
    sac = found[ab, "sac"]
    assert (sac.low, sac.gap, sac.high) == pytest.approx((0.2, 0.3, 0.4))
    assert [each.at_most for each in found.values()] == [False, False, False, True]


def test_every_gap_against_a_bound_is_called_at_most():
    gaps = {"base stock": 0.04, "ppo": 0.01, "ppo:actions=prices": 0.05}
    runs = [run("z", name, gap, 0 if "ppo" in name else None, True) for name, gap in gaps.items()]
    rows = summarise(runs)
    shown = [*tables.gap_tables(rows), *tables.variant_tables(rows), tables.detail_table(rows)]
    for table in shown + tables.overall_tables(overall(runs)):
        columns = [i for i, name in enumerate(table.header) if "gap" in name]
        assert columns
        assert all(line[i].startswith("at most ") for line in table.rows for i in columns)
    assert shown[0].rows[1][-1] == "-9.00 [-9.00, -9.00]"
    assert [line[4] for line in shown[2].rows] == ["-", "at least 75.0%", "at most -25.0%"]


def test_the_grid_marks_a_cell_that_has_fewer_seeds():
    runs = [run("a", "ppo", 0.00012, 0), run("a", "ppo", 0.00012, 1), run("b", "ppo", 0.1234, 0)]
    (grid,) = tables.gap_tables(summarise(runs))
    assert grid.caption.endswith("median of 2 seeds")
    assert [line[-1] for line in grid.rows] == ["0.012%", "12.3% (n=1)"]
