"""Choosing the multipliers that make the bound tightest. Any choice gives a bound.

The bound is worked out on coarse lattices, and its gradient by following each product's best
decisions. It has a kink wherever a product changes its plan, and its curvature varies by orders of
magnitude between variables. So each variable moves against the sign of its own derivative, by a
step that grows while that sign holds and halves when it flips (Rprop: Riedmiller and Braun, 1993).

Of a joint order cost, each product pays a part whenever it orders. The parts sum to the whole, so
no real decision pays more. That lets a product order alone too cheaply, so the policy plans for a
calendar: on its days the cost is paid anyway, and on others a product must expect to pay all of it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.lagrangian.coupling import Multipliers
from subst_env.solvers.lagrangian.programme import Programme
from subst_env.solvers.lagrangian.shares import SEARCHED

MAX_STEPS = 60
"""Most searches stop after 15 to 45, and later steps gain hundredths of a percent."""
_PATIENCE, _ENOUGH = 5, 5e-5
"""The search stops when so many steps stay within this fraction of the bound of each other."""
_GROWTH, _LONGEST = 1.3, 10.0
"""What a step grows by, up to so many times the first. More growth overshoots for longer."""
_COMMON = 3
"""How many of a period's variables belong to no product."""
_CALENDARS = 60
"""The most that are tried. Each costs as much as a step of the search for multipliers."""
_SAMPLED = 16
"""The most products that a calendar is tried on."""

Days = frozenset[int]


def tune(
    programmes: Sequence[Programme], first: Multipliers, advance: Callable[[], None]
) -> tuple[Multipliers, float]:
    """Return the multipliers with the least bound found, and that bound."""
    problem, bounds, best = programmes[0].problem, list[float](), first
    moves = np.zeros((problem.horizon, _COMMON + 3 * problem.n_products))
    steps, before = np.ones(moves.shape), np.zeros(moves.shape)
    lowest = _lowest_charge(problem)
    for _ in range(MAX_STEPS):
        given = _moved(first, moves, lowest)
        solved = [programme.solve(given) for programme in programmes]
        advance()
        bounds.append(sum(own.value for own in solved))
        best = given if bounds[-1] == min(bounds) else best
        enough = _ENOUGH * max(abs(min(bounds)), scales_of(problem).money)
        if len(bounds) >= _PATIENCE and np.ptp(bounds[-_PATIENCE:]) < enough:
            break
        signs = np.sign(_gradient(given, np.stack([own.slopes for own in solved], -1), lowest))
        agreement = signs * before
        steps *= np.select([agreement > 0, agreement < 0], [_GROWTH, 0.5], 1)
        steps = np.minimum(steps, _LONGEST)
        before = signs * (agreement >= 0)
        moves -= before * steps
    return best, min(bounds)


def _lowest_charge(problem: Problem) -> Floats:
    """Return the charge (T,) below which a product gains by turning away a vast share.

    The coarse grids end too soon to show that, unless a price floor ends them.
    """
    is_vast = problem.market.most > SEARCHED * scales_of(problem).share
    return -np.where(is_vast, problem.lost_sale, np.inf).min(1) / problem.discount


def _moved(first: Multipliers, moves: Floats, lowest: Floats) -> Multipliers:
    """Return the multipliers at some moves (T, variables) from the first, counted in first steps.

    A first step is about as far as the first guess is off, in a shop of ordinary frictions.
    """
    charge, penalty, least = moves[:, :_COMMON].T
    lagrange, weight, joint = np.split(moves[:, _COMMON:], 3, 1)
    growth, weights = np.exp((0.1 * penalty).clip(-12, 6)), _reweighted(first.weight, 0.2 * weight)
    least = growth * np.maximum(0.05 * least * first.charge, -0.9 * first.penalty)
    usual = -first.penalty * np.expm1(first.outside)
    own = (first.lagrange + 0.03 * usual[:, None] * first.weight * lagrange) * growth[:, None]
    return replace(
        first,
        charge=first.charge * (1 + 0.1 * charge),
        penalty=first.penalty * growth,
        least_charge=np.maximum(least, lowest),
        lagrange=own - weights * own.sum(1, keepdims=True),
        weight=weights,
        joint=_reweighted(first.joint, 0.5 * joint),
    )


def _gradient(given: Multipliers, slopes: Floats, lowest: Floats) -> Floats:
    """Return the bound's derivatives in the moves, each up to a positive factor."""
    charge, penalty, least, lagrange, weight, joint = slopes
    scaled = given.least_charge * (given.least_charge > lowest)
    penalty = given.penalty[:, None] * penalty + scaled[:, None] * least
    penalty += given.lagrange * lagrange
    common = [own.sum(1) for own in (charge, penalty, least)]
    # What one product is given is taken from all, in proportion.
    parts = (lagrange, given.weight), (weight, given.weight), (joint, given.joint + 1e-300)
    return np.column_stack(
        common + [own - np.average(own, 1, shares, keepdims=True) for own, shares in parts]
    )


def _reweighted(parts: Floats, logs: Floats) -> Floats:
    """Multiply parts (T, J) by e^logs, and keep each period's sum."""
    scaled = (parts + 1e-300) * np.exp(logs.clip(-8, 8))
    return parts.sum(1, keepdims=True) * (scaled / scaled.sum(1, keepdims=True))


def on_calendar(programmes: Sequence[Programme], given: Multipliers) -> Multipliers:
    """Return the joint costs of the best calendar found: a regular one, improved day by day."""
    problem, size = programmes[0].problem, len(programmes)
    sampled, periods = programmes[:: -(-size // _SAMPLED)], range(problem.horizon)
    cost = problem.joint_order_cost * problem.discount ** np.array(periods)
    values: dict[Days, float] = {}

    def costs(days: Days) -> Multipliers:
        is_closed = np.array([t not in days for t in periods])
        return replace(given, joint=np.outer(problem.joint_order_cost * is_closed, np.ones(size)))

    def value(days: Days) -> float:
        if days not in values and len(values) < _CALENDARS:
            solved, scale = [own.solve(costs(days)) for own in sampled], size / len(sampled)
            used = np.minimum(scale * -sum(own.slopes[-1] for own in solved), 1)
            values[days] = scale * sum(own.value for own in solved) - (cost * used)[[*days]].sum()
        return values.get(days, -np.inf)

    intervals = [n for n in (1, 2, 3, 4, 5, 6, 8, 12, 18, 27) if n <= problem.horizon]
    every = max(intervals, key=lambda n: value(frozenset(periods[::n])))
    best = max((frozenset(periods[first::every]) for first in range(min(every, 4))), key=value)
    while better := [days for days in _near(best, problem.horizon) if value(days) > value(best)]:
        best = max(better, key=value)
    return costs(best)


def _near(days: Days, horizon: int) -> Iterator[Days]:
    """Yield calendars with one day dropped or moved, the last first, or with one more."""
    for day in sorted(days, reverse=True):
        yield days - {day}
        yield from (days - {day} | {new} for new in (day - 1, day + 1) if 0 <= new < horizon)
    yield from (days | {day} for day in range(horizon))
