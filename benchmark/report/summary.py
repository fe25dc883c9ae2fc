"""Statistics over seeds and across problems, from the records of scored runs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from subst_env.arrays import Floats
from subst_env.benchmark.running.jobs import BASELINES
from subst_env.solvers.policies.tuning import BASE_STOCK
from subst_env.solvers.scoring.estimate import Estimate

Run: TypeAlias = dict[str, Any]

RESAMPLES = 2000
_LISTED_FIRST = ("solver", *BASELINES)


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


@dataclass(frozen=True)
class Overall:
    """One policy's interquartile mean gap over some problems. One run each gives no interval."""

    problems: tuple[str, ...]
    policy: str
    at_most: bool
    gap: float
    low: float | None
    high: float | None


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
    """Return a row for each problem and policy."""
    cells = by_cell(runs)
    return [_row(cell, cells.get((problem, BASE_STOCK))) for (problem, _), cell in cells.items()]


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

    A policy is listed for a set only if it ran on all of it, and no set mixes gaps with bounds.
    """
    covered: dict[tuple[bool, str], dict[str, Floats]] = defaultdict(dict)
    for (problem, policy), cell in by_cell(runs).items():
        gaps = np.array([run["gap"]["mean"] for run in cell])
        covered[cell[0]["method"] == "bound", policy][problem] = gaps
    sets = {(bound, tuple(gaps)) for (bound, p), gaps in covered.items() if p not in _LISTED_FIRST}
    return [
        Overall(problems, policy, bound, *_bootstrap([gaps[name] for name in problems]))
        for bound, problems in sorted(sets, key=lambda each: (each[0], -len(each[1]), each[1]))
        for (kind, policy), gaps in sorted(covered.items(), key=lambda c: policy_order(c[0][1]))
        if kind == bound and gaps.keys() >= set(problems)
    ]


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

    def mean_of(key: str) -> Any:
        parts = [run[key] for run in runs]
        if None in parts:
            return None
        return np.mean([p["mean"] if isinstance(p, dict) else p for p in parts], 0).tolist()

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
        pricing_regret=mean_of("pricing_regret"),
        ordering_regret=mean_of("ordering_regret"),
        regret_by_period=mean_of("regret_by_period"),
        optimal_value=first["optimal_value"],
        solver_error=first["solver_error"],
        steps=first["steps"],
        training_seconds=float(np.median([run["seconds"] for run in runs])) if is_trained else None,
    )


def _removed(runs: list[Run], base_stock: Run) -> float | None:
    """Against a bound, both regrets hold its slack, so the true share is further from zero."""
    if base_stock["regret"]["low"] <= base_stock["solver_error"]:
        return None
    regret = np.median([run["regret"]["mean"] for run in runs])
    return float(1 - regret / base_stock["regret"]["mean"])
