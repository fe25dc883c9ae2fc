"""From what was measured to an `Evaluation` that claims no more than is known."""

import hashlib
import json
from dataclasses import replace
from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.scoring.longrun.chain import LongRun, Probe, UnstableError, long_run
from subst_env.solvers.scoring.longrun.markov import NoExactValueError
from subst_env.solvers.scoring.longrun.weights import SHORTEST
from subst_env.solvers.scoring.regret import beaten_text
from subst_env.solvers.scoring.result import Evaluation
from subst_env.solvers.scoring.sampling import Player, Sample, measured, played_by, sample
from subst_env.solvers.solution import Solution

_SOLVER_SAMPLES: "WeakKeyDictionary[Solution, dict[tuple[int, int], Sample]]" = WeakKeyDictionary()
_ENOUGH = 100
"""The fewest episodes whose standard error is trusted."""
_DRIFT_ERRORS, _DRIFT_PART = 4.0, 0.02
"""A drift counts if it is so many standard errors, and such a part of the regret."""
_UNSPLIT = 1e-6
"""The part of the time whose regret may be left out of the split."""


def solution_key(solution: Solution) -> str:
    """Return a digest of what a score depends on: the problem, its start and its value."""
    problem = solution.problem
    facts = problem.fingerprint, problem.to_dict().get("start"), float(solution.expected_value)
    return hashlib.sha256(json.dumps([*facts, problem.horizon]).encode()).hexdigest()[:16]


def per_optimum(solution: Solution) -> float:
    """Return what turns money into a gap: NaN if the optimum is zero within its error."""
    best = solution.expected_value if solution.exact else solution.upper_bound
    is_zero = abs(solution.expected_value) <= solution.error or abs(best) < solution.gap_base
    return np.nan if is_zero else 1 / solution.gap_base


def scored(
    player: Player, probe: Probe | None, solution: Solution, episodes: int, seed: int
) -> Evaluation:
    """Score a policy. With a `probe`, a long run in whole units is computed if it can be."""
    problem, run, why = solution.problem, None, None
    batches = played_by(player, problem, episodes, seed)
    if probe and problem.infinite and problem.whole_units and solution.exact:
        first, lazily = next(batches)
        batches = chain([(first, turns := list(lazily))], batches)
        try:
            run = long_run(problem, probe, turns)
        except NoExactValueError as error:
            why = error
    played = measured(batches, problem, None if run else solution)
    notices = [f"The policy's score is estimated from episodes, because {why}."] if why else []
    result = _verdict(played, run, solution, seed, notices)
    if isinstance(why, UnstableError) and problem.discount == 1:
        notice = f"The policy is unstable: {why}. The figures are of these episodes alone."
        return replace(result, settled=False, notice=notice)
    return result


def _verdict(
    played: Sample, run: LongRun | None, solution: Solution, seed: int, notices: list[str]
) -> Evaluation:
    """Return the score that a `run` gives, or with none, the episodes."""
    method = "exact" if solution.exact else "bound"
    best = solution.expected_value if solution.exact else solution.upper_bound
    value = played.value(solution.expected_value, solution.error)
    monte_carlo = Estimate.of(played.returns)
    episodes, units, pricing, ordering = len(played.returns), played.units, None, None
    if played.beaten_by:
        notices.append(beaten_text(played.beaten_by, solution.error))
    if run:
        regret, pricing, ordering = _exact_regrets(run, solution)
        regrets, value = np.full(episodes, regret.mean), Estimate(run.value, run.value, run.value)
        units = units if run.units is None else run.units[:, None]
        if regret.mean < 0:
            notices.append(beaten_text(-regret.mean, solution.error))
        if run.settling > played.periods:
            notices.append(
                f"The policy takes about {run.settling:,.3g} periods to reach the states in which "
                "it then stays. The score is of those, and the mean return is not."
            )
    elif np.isinf(best):
        own = getattr(solution, "policy", solution).name
        method, best = "reference", solution.expected_value
        regrets, regret = np.full(episodes, np.nan), Estimate(np.nan, np.nan, np.nan)
        notices.append(
            f"No gap is proven, so the policy is compared with the solver's ({own}) on the same "
            "episodes."
        )
    elif played.losses is None:
        method = "monte-carlo" if solution.exact else method
        regrets, regret = best - played.returns, monte_carlo.mapped(-1, best, solution.error)
        notices.append(
            "The policy held more stock than the solved range, so these figures are plain Monte "
            "Carlo. For sharper ones, solve with a larger max_inventory."
        )
    else:
        regrets = played.losses.sum(0) + (best - solution.expected_value)
        regret = Estimate.of(regrets)
        if solution.exact:
            pricing, ordering = map(Estimate.of, played.losses)
    if method == "exact" and _contradicts(played.returns + regrets - best, solution):
        notices.append(
            "The mean return and the solver's value of this policy differ by far more than luck. "
            "So the solver and the simulator disagree on this problem: do not trust the gap."
        )
    if method == "bound":
        notices.append(
            "The gap is measured against an upper bound, so the true gap is at most this."
        )
    settled = run is not None or _is_settled(played, solution, regret)
    if not settled:
        notices.append(
            f"The policy has not settled in episodes of {played.periods} periods, so this is not "
            "its long-run score. Its stock or backlog may grow without limit. If it is only slow, "
            "or has a long cycle, solve a problem with a larger episode_length."
        )
    wasted, served = _rates(units)
    return Evaluation(
        value=value,
        regret=regret,
        gap=regret.mapped(per_optimum(solution)),
        monte_carlo=monte_carlo,
        pricing_regret=pricing,
        ordering_regret=ordering,
        regret_by_period=played.by_period if solution.exact else None,
        versus_solver=None if solution.exact else _versus_solver(played, solution, seed),
        method=method,
        notice=" ".join(notices + _about_the_solver(solution)) or None,
        optimal_value=best,
        solver_error=solution.error,
        episodes=episodes,
        seed=seed,
        episode_regrets=regrets,
        episode_returns=played.returns,
        sampled=run is None,
        settled=settled,
        wasted=wasted,
        served=served,
        belief_by_period=played.belief,
        _is_sampled=run is None and played.losses is None,
        _solution_key=solution_key(solution),
    )


def _exact_regrets(
    run: LongRun, solution: Solution
) -> tuple[Estimate, Estimate | None, Estimate | None]:
    """Return a known value's regret, and its parts if the solution covers where the policy goes."""

    def within_error(amount: float, error: float = solution.error) -> Estimate:
        if amount < -error:
            return Estimate(amount, amount - error, amount + error)
        return Estimate(max(amount, 0.0), max(amount - error, 0.0), amount + error)

    regret, pricing = within_error(solution.expected_value - run.value), 0.0
    if "fixed choice" not in solution.problem.features:
        rows = run.weight.argsort()
        rows = rows[run.weight[rows].cumsum() > _UNSPLIT / 10 * run.weight.sum()]
        rows = rows[solution.covers(run.states[rows], run.decisions[rows])]
        if run.weight[rows].sum() < (1 - _UNSPLIT) * run.weight.sum():
            return regret, None, None
        losses = solution.losses(run.states[rows], run.decisions[rows], 0, None)  # type: ignore[arg-type]
        pricing = min(float(run.weight[rows] @ losses[0]), max(regret.mean, 0.0))
    return regret, within_error(pricing), within_error(regret.mean - pricing)


def _rates(units: Floats | None) -> tuple[Estimate | None, Estimate | None]:
    """Return the shares of units wasted and of demand served. One column of units is exact."""
    if units is None:
        return None, None
    demanded, sold, wasted = units
    return _share(wasted, sold + wasted), _share(sold, demanded)


def _share(part: Floats, whole: Floats) -> Estimate | None:
    """Return a ratio of means, with its interval by the delta method, or None if it is 0 / 0."""
    if not whole.any():
        return None
    share = float(part.sum() / whole.sum())
    half = Estimate.of((part - share * whole) / whole.mean()).high if len(part) > 1 else 0.0
    return Estimate(share, max(share - abs(half), 0.0), min(share + abs(half), 1.0))


def _about_the_solver(solution: Solution) -> list[str]:
    notices = []
    if skipped := getattr(solution, "skipped_check", None):
        notices.append(skipped)
    if not solution.converged:
        notices.append(f"The solver missed its tolerance; its error is {solution.error:.2g}.")
    if np.isnan(per_optimum(solution)) and np.isfinite(solution.upper_bound):
        notices.append("The optimal value is about zero, so there is a regret and no gap.")
    return notices


def _contradicts(luck: Floats, solution: Solution) -> bool:
    """Tell whether returns plus regrets are clearly not the optimum, which is their mean.

    The margins allow for rare demands that the episodes missed.
    """
    if solution.problem.infinite or len(luck) < _ENOUGH:
        return False
    noise = 8 * luck.std() / np.sqrt(len(luck))
    return bool(abs(luck.mean()) > noise + 0.02 * solution.gap_base + 2 * solution.error)


def _is_settled(played: Sample, solution: Solution, regret: Estimate) -> bool:
    problem = solution.problem
    if not problem.infinite or problem.discount**played.periods < 1e-6:
        return True
    drift, size = played.drift, np.nan_to_num(abs(regret.mean), nan=0.01 * solution.gap_base)
    noise = _DRIFT_ERRORS * drift.std(ddof=1) / np.sqrt(len(drift))
    least = max(noise, _DRIFT_PART * size, 1e-6 * solution.gap_base)
    return bool(played.periods >= SHORTEST and abs(drift.mean()) <= least)


def _versus_solver(played: Sample, solution: Solution, seed: int) -> Estimate:
    known, episodes = _SOLVER_SAMPLES.setdefault(solution, {}), len(played.returns)
    if (episodes, seed) not in known:
        known[episodes, seed] = sample(solution, solution, episodes, seed)
    own = known[episodes, seed]
    if played.losses is None or own.losses is None:
        return Estimate.of(played.returns - own.returns)
    return Estimate.of(own.losses.sum(0) - played.losses.sum(0))
