"""Statistics over seeds and across problems, from the records of scored runs."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from subst_env.agents.records import TRACKS
from subst_env.arrays import Floats
from subst_env.benchmark.running.jobs import BASELINES, agent_of
from subst_env.benchmark.running.plan import TRIALLED_ON, TUNED_ON, group_of, tuning_of
from subst_env.solvers.policies.baselines import MAKERS
from subst_env.solvers.policies.tuning import BASE_STOCK
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.scoring.result import reading_text

Run: TypeAlias = dict[str, Any]

RESAMPLES = 2000
BEST_RULE = "best rule"
_LISTED_FIRST = ("solver", *BASELINES[:-2], BEST_RULE, *BASELINES[-2:])


@dataclass(frozen=True)
class Row:
    """One policy on one problem, over its seeds."""

    problem: str
    policy: str
    at_most: bool
    """Whether gaps are measured against an upper bound, and so are only upper limits."""
    seeds: int | None
    """None for a baseline."""
    median_gap: float
    best_gap: float
    worst_gap: float
    gap: Estimate
    """The mean over seeds."""
    value: Estimate
    versus_solver: Estimate | None
    """Against a bound: the policy's value minus that of the solver's policy."""
    removed: float | None
    """The share of base stock's regret that the median seed removes, if it has any to remove."""
    pricing_regret: float | None
    ordering_regret: float | None
    regret_by_period: list[float] | None
    optimal_value: float
    """The optimal value, or the bound on it."""
    solver_error: float
    steps: int | None
    training_seconds: float | None
    """The median CPU time of training."""
    track: str | None = None
    """Either "model-free" or "model-based". None for a baseline, or if the agent did not say."""
    tuned: bool = False
    """Whether the agent's settings were chosen on this problem."""
    group: str = ""
    """The suite or the kind of scenario that the problem belongs to."""
    settled: bool = True
    """False if the episodes of some seed were no guide to its long run."""
    clipped: bool = False
    """Whether some seed's actions were well outside the box."""
    note: str | None = None
    """For an agent that is not ours: how it was read, and its notices."""
    wasted: float | None = None
    """With a shelf life, the mean over seeds of the share of units wasted, and of demand served."""
    served: float | None = None
    encoding: str | None = None
    """An agent's kind of action and what it sees of a market, and the reward that it trained on."""
    reward: str | None = None
    tuning: str | None = None
    """What part this problem had in choosing its settings. None where it did not say."""
    curve: list[list[float]] | None = None
    """At each point of training: the steps, and the best, median and worst gap over seeds."""
    published: bool = False
    """Whether it is one of our published rows, and was not trained for this report."""


@dataclass(frozen=True)
class Unproven:
    """One policy on a problem with no gap: none is proven, or the optimum is zero."""

    problem: str
    policy: str
    seeds: int | None
    value: Estimate
    versus_reference: Estimate
    """The policy's value minus the reference's on the same episodes, or minus the optimum."""
    reference_value: float
    steps: int | None
    training_seconds: float | None
    track: str | None
    method: str = "reference"
    """As in `Evaluation`. With any other, the optimum or its bound is zero within its error."""
    note: str | None = None
    wasted: float | None = None
    served: float | None = None


@dataclass(frozen=True)
class Overall:
    """One policy's interquartile mean gap over some problems. One run each gives no interval."""

    problems: tuple[str, ...]
    policy: str
    at_most: bool
    gap: float
    low: float | None
    high: float | None
    median: float = 0.0
    """The median and the worst of the problems' median gaps."""
    worst: float = 0.0
    track: str | None = None
    tuned: bool = False
    steps: int | None = None
    training_seconds: float | None = None
    group: str = ""
    note: str | None = None
    tuning: str | None = None


def has_gap(run: Run) -> bool:
    """Tell whether a run has a gap. Earlier releases stored one where the optimum is zero."""
    is_known = run["method"] != "reference" and run["gap"] is not None
    return is_known and abs(run["optimal_value"]) > run["solver_error"]


def policy_order(policy: str) -> tuple[int, str]:
    """A sorting key: the solver's policy, the baselines, then agents by name."""
    return (*_LISTED_FIRST, policy).index(policy), policy


def by_cell(runs: Iterable[Run]) -> dict[tuple[str, str], list[Run]]:
    """Group runs by problem and policy, keeping their order."""
    cells = defaultdict(list)
    for run in runs:
        cells[run["problem"], run["policy"]].append(run)
    return dict(cells)


def summarise(runs: Iterable[Run]) -> list[Row]:
    """Return a row for each problem and policy that has a gap."""
    cells = by_cell(filter(has_gap, runs))
    return [_row(cell, cells.get((problem, BASE_STOCK))) for (problem, _), cell in cells.items()]


def best_rules(rows: Iterable[Row]) -> dict[str, Row]:
    """Return the row of the rule with the least gap, for each problem that has rules."""
    best: dict[str, Row] = {}
    for row in (row for row in rows if row.policy in MAKERS):
        best[row.problem] = min(best.get(row.problem, row), row, key=lambda own: own.median_gap)
    return best


def with_best_rule(rows: Sequence[Row]) -> list[Row]:
    """Keep only each problem's best rule, in the groups whose problems have different rules."""
    rules: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.policy in MAKERS:
            rules[row.group][row.problem].append(row.policy)
    mixed = {group for group, own in rules.items() if len(set(map(tuple, own.values()))) > 1}
    kept = [row for row in rows if row.policy not in MAKERS or row.group not in mixed]
    best = (row for row in best_rules(rows).values() if row.group in mixed)
    return kept + [replace(row, policy=BEST_RULE) for row in best]


def unproven(runs: Iterable[Run]) -> list[Unproven]:
    """Return a row for each problem and policy that `summarise` leaves out, for want of a gap."""
    cells = by_cell(run for run in runs if not has_gap(run))
    return [_unproven(*key, cell) for key, cell in cells.items()]


def _unproven(problem: str, policy: str, runs: list[Run]) -> Unproven:
    first, value = runs[0], over_seeds([run["value"] for run in runs])
    if first["method"] == "reference":
        versus = over_seeds([run["versus_solver"] for run in runs])
        reference = first["value"]["mean"] - first["versus_solver"]["mean"]
    else:
        versus = over_seeds([run["regret"] for run in runs]).mapped(-1)
        reference = first["optimal_value"]
    seeds = None if first["seed"] is None else len(runs)
    facts = *effort(runs), _track(first), first["method"], _note(runs)
    rates = _mean(runs, "wasted"), _mean(runs, "served")
    return Unproven(problem, policy, seeds, value, versus, reference, *facts, *rates)


def effort(runs: Iterable[Run]) -> tuple[int | None, float | None]:
    """Return the median steps and CPU seconds of training, over the runs that give them."""
    pairs = [(run["steps"], run["seconds"]) for run in runs if run["seed"] is not None]
    steps, seconds = ([pair[i] for pair in pairs if pair[i] is not None] for i in range(2))
    return int(np.median(steps)) if steps else None, float(np.median(seconds)) if seconds else None


def over_seeds(estimates: Sequence[dict[str, float]]) -> Estimate:
    """Return the mean of the seeds' estimates, with a 95% interval for both kinds of chance.

    Seeds share their episodes, so their spread holds little of the episodes' noise and averaging
    removes none of it. Student's interval over seeds and that over episodes add in quadrature.
    """
    means = np.array([each["mean"] for each in estimates])
    mean = float(means.mean())
    episodes = np.mean([(each["high"] - each["low"]) / 2 for each in estimates])
    half = float(np.hypot(episodes, Estimate.of(means).high - mean if len(means) > 1 else 0))
    return Estimate(mean, mean - half, mean + half)


def interquartile_mean(groups: Sequence[Floats]) -> Any:
    """Return the mean of the middle half of all values, each group weighing the same.

    Values are on the last axis. One that straddles a quartile counts for its part inside.
    """
    values = np.concatenate(groups, -1)
    sizes = [group.shape[-1] for group in groups]
    order = values.argsort(-1)
    weights = np.repeat(1 / (len(sizes) * np.array(sizes)), sizes)[order]
    upper = weights.cumsum(-1)
    inside = upper.clip(0.25, 0.75) - (upper - weights).clip(0.25, 0.75)
    return 2 * (inside * np.take_along_axis(values, order, -1)).sum(-1)


def overall(runs: Iterable[Run]) -> list[Overall]:
    """Return interquartile means over each set of problems that some agent ran on.

    A policy is listed for a set only if it ran on all of it. No set mixes gaps with bounds, or a
    suite or a kind of scenario with anything else.
    """
    covered: dict[tuple[bool, str], dict[str, dict[str, list[Run]]]] = defaultdict(dict)
    runs = list(filter(has_gap, runs))
    cells, rows = by_cell(runs), summarise(runs)
    best = best_rules(rows)
    for row in with_best_rule(rows):
        if row.policy == BEST_RULE:
            cells[row.problem, BEST_RULE] = cells[row.problem, best[row.problem].policy]
    for (problem, policy), cell in cells.items():
        kind = cell[0]["method"] == "bound", _group(cell[0])
        covered[kind].setdefault(policy, {})[problem] = cell
    found = []
    for (bound, group), policies in sorted(covered.items()):
        sets = {tuple(cells) for name, cells in policies.items() if name not in _LISTED_FIRST}
        for problems in sorted(sets, key=lambda each: (-len(each), each)):
            for policy in sorted(policies, key=policy_order):
                if policies[policy].keys() >= set(problems):
                    own = [policies[policy][name] for name in problems]
                    found.append(_overall(problems, policy, bound, group, own))
    return found


def _overall(
    problems: tuple[str, ...], policy: str, bound: bool, group: str, cells: list[list[Run]]
) -> Overall:
    gaps = [np.array([run["gap"]["mean"] for run in cell]) for cell in cells]
    medians = [float(np.median(each)) for each in gaps]
    return Overall(
        problems,
        policy,
        bound,
        *_bootstrap(gaps),
        float(np.median(medians)),
        max(medians),
        _track(cells[0][0]),
        any(_is_tuned(cell[0]) for cell in cells),
        *effort(run for cell in cells for run in cell),
        group,
        _note([run for cell in cells for run in cell]),
        TRIALLED_ON if any(cell[0].get("tuning") == TRIALLED_ON for cell in cells) else None,
    )


def _bootstrap(groups: list[Floats]) -> tuple[float, float | None, float | None]:
    """Return the interquartile mean, and its 95% interval from resampling each problem's seeds."""
    mean = float(interquartile_mean(groups))
    if min(map(len, groups)) == 1:
        return mean, None, None
    rng = np.random.default_rng(0)
    resampled = interquartile_mean([rng.choice(each, (RESAMPLES, len(each))) for each in groups])
    low, high = np.quantile(resampled, [0.025, 0.975])
    return mean, float(low), float(high)


def _row(runs: list[Run], base_stock: list[Run] | None) -> Row:
    first, gaps = runs[0], [run["gap"]["mean"] for run in runs]
    gap, is_trained = over_seeds([run["gap"] for run in runs]), first["seed"] is not None
    if min(gaps) >= 0:  # no policy beats the optimum
        gap = Estimate(gap.mean, max(gap.low, 0.0), gap.high)
    versus = None if first["versus_solver"] is None else [run["versus_solver"] for run in runs]
    return Row(
        problem=first["problem"],
        policy=first["policy"],
        at_most=first["method"] == "bound",
        seeds=len(runs) if is_trained else None,
        median_gap=float(np.median(gaps)),
        best_gap=min(gaps),
        worst_gap=max(gaps),
        gap=gap,
        value=over_seeds([run["value"] for run in runs]),
        versus_solver=over_seeds(versus) if versus else None,
        removed=_removed(runs, base_stock[0]) if base_stock else None,
        pricing_regret=_mean(runs, "pricing_regret"),
        ordering_regret=_mean(runs, "ordering_regret"),
        regret_by_period=_mean(runs, "regret_by_period"),
        optimal_value=first["optimal_value"],
        solver_error=first["solver_error"],
        steps=effort(runs)[0],
        training_seconds=effort(runs)[1],
        track=_track(first),
        tuned=_is_tuned(first),
        group=_group(first),
        settled=all(run.get("settled", True) for run in runs),
        clipped=any(run.get("clipped") for run in runs),
        note=_note(runs),
        wasted=_mean(runs, "wasted"),
        served=_mean(runs, "served"),
        encoding=first.get("encoding"),
        reward=first.get("reward"),
        tuning=first.get("tuning"),
        curve=_curve([run["curve"] for run in runs if run.get("curve")]),
    )


def _curve(curves: list[list[dict[str, float]]]) -> list[list[float]] | None:
    """Return the seeds' curves at the first one's steps, over the range that all of them cover."""
    if not curves:
        return None
    own = [np.array([[point["steps"], point["gap"]] for point in curve]).T for curve in curves]
    steps = np.unique(own[0][0].clip(max(c[0, 0] for c in own), min(c[0, -1] for c in own)))
    gaps = [np.interp(steps, *curve) for curve in own]
    return np.column_stack([steps, *np.quantile(gaps, [0, 0.5, 1], axis=0)]).tolist()


def _mean(runs: list[Run], key: str) -> Any:
    parts: list[Any] = [run.get(key) for run in runs]
    if None in parts:
        return None
    return np.mean([p["mean"] if isinstance(p, dict) else p for p in parts], 0).tolist()


def _note(runs: list[Run]) -> str | None:
    foreign = [run for run in runs if run.get("reading") or run.get("clipped")]
    readings = [f"Read with {reading_text(r['reading'])}." for r in foreign if r.get("reading")]
    notices = [part for r in foreign if r["notice"] for part in re.split(r"(?<=\.) ", r["notice"])]
    return " ".join(dict.fromkeys(readings + notices)) or None


def _group(run: Run) -> str:
    return run.get("suite") or group_of(run["problem"], run.get("fingerprint"))


def _track(run: Run) -> str | None:
    """The first release recorded no track. All its agents but `smooth=false` used the model."""
    if "track" in run or not run.get("settings"):
        return run.get("track")
    return TRACKS[run["settings"]["smooth"] or agent_of(run["policy"]) == "pathwise"]


def _is_tuned(run: Run) -> bool:
    facts = agent_of(run["policy"]), run["problem"], run.get("fingerprint")
    return (
        run["tuned"]
        if "tuned" in run
        else run["seed"] is not None and tuning_of(*facts) == TUNED_ON
    )


def _removed(runs: list[Run], base_stock: Run) -> float | None:
    """Against a bound, both regrets hold its slack, so the true share is further from zero."""
    if base_stock["regret"]["low"] <= base_stock["solver_error"]:
        return None
    regret = np.median([run["regret"]["mean"] for run in runs])
    return float(1 - regret / base_stock["regret"]["mean"])
