"""Choosing the tangents that make the bound tightest. Any choice gives a bound.

The bound is least when each tangent touches at the shares that the relaxed policies choose on
average, with a multiplier on each share limit that those would break. Newton steps get there,
with the averages simulated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import Episodes, demand_of, mean_customers
from subst_env.solvers.decomposition.relaxation import Grid, OwnPolicies, Tangents, relax, split_of
from subst_env.solvers.decomposition.signal import Signal
from subst_env.solvers.numerics.grid import Span
from subst_env.solvers.period.stage import pieces_of
from subst_env.solvers.scoring.rollout import episode_batches

MAX_STEPS = 40
"""Only a guard: the search stops when two steps gain little."""
TUNING_POINTS = 40
"""Knots. The bound is flat about the best tangents, so a coarse grid finds them well enough."""
_STREAM = 2
"""Of random numbers, apart from those that certify the policy."""


@dataclass(frozen=True, eq=False)
class _Paths:
    """Simulated relaxed policies: means (T, states, J), and each episode's total share (n, T)."""

    visits: Floats
    shares: Floats
    give: Floats
    total: Floats


def tune(
    grid: Grid, span: Span, tolerance: float, advance: Callable[[], None]
) -> tuple[Signal, Tangents]:
    """Return a signal and tangents whose bound no step improves by much of the tolerance."""
    problem, signal = grid.problem, Signal.constant(grid.problem)
    shocked = problem.volume is not None and problem.horizon > 1
    episodes = next(episode_batches(problem, 4096 if shocked else 1024, 0, _STREAM))
    tangents = _first_tangents(problem)
    tangents, paths = _descend(grid, span, signal, tangents, episodes, tolerance, advance)
    if shocked:
        signal = Signal.predicting(problem, episodes.customers, paths.total)
        each = (np.repeat(part, signal.table.shape[1], 1) for part in vars(tangents).values())
        tangents, _ = _descend(grid, span, signal, Tangents(*each), episodes, tolerance, advance)
    return signal, tangents


def tune_for_start(grid: Grid, span: Span, tangents: Tangents, start: Floats) -> Tangents:
    """Move tangents that ignore the signal until they suit one start (J,)."""
    episodes = next(episode_batches(grid.problem, 128, 0, _STREAM))
    episodes = replace(episodes, start=np.tile(start, (128, 1)))
    signal = Signal.constant(grid.problem)
    return _descend(grid, span, signal, tangents, episodes, 2e-3, lambda: None, start)[0]


def _first_tangents(problem: Problem) -> Tangents:
    """Return the tangents that would be best with certain demand and no stock carried over."""
    shares = np.maximum(scales_of(problem).usual_shares[:, None], 1e-30)
    tangents = Tangents(shares, np.zeros_like(shares), np.zeros((problem.horizon, 1)))
    for t in np.flatnonzero(mean_customers(problem)).tolist():
        cost, piece = problem.purchase[t] / problem.discount, pieces_of(problem, t)[0]
        best = problem.choice.best_shares(cost, problem.market[t])
        at = shares[t, 0] = np.maximum(shares[t, 0] if best is None else best, 1e-30)
        slack, gradient = piece.limits - piece.rows @ at, piece.gradient(at) - cost
        _, multipliers = _limited_step(piece.curvature(at), gradient, piece.rows, slack)
        weight = problem.discount * mean_customers(problem, t)
        tangents.set_limits(t, 0, piece, weight * multipliers)
    return tangents


def _descend(
    grid: Grid,
    span: Span,
    signal: Signal,
    tangents: Tangents,
    episodes: Episodes,
    tolerance: float,
    advance: Callable[[], None],
    start: Floats | None = None,
) -> tuple[Tangents, _Paths]:
    """Take Newton steps, shortening any that does not lower the bound (from `start`, if given)."""
    problem, trial, least, fraction, slow = grid.problem, tangents, np.inf, 1.0, 0
    for _ in range(MAX_STEPS):
        relaxation, policies = relax(grid, signal, trial)
        parts = relaxation.start_values() if start is None else relaxation.values(start[None], 0)
        bound = parts.sum()
        advance()
        slow = slow + 1 if abs(least - bound) < 0.1 * tolerance * abs(bound) else 0
        if bound < least:
            tangents, least, fraction = trial, bound, min(1.5 * fraction, 1.0)
            paths = _simulate(span, signal, policies, episodes)
            target = _newton(problem, tangents, paths)
        else:
            fraction /= 3
        if slow == 2 or fraction < 1e-3:
            break
        trial = tangents.towards(target, fraction)
    return tangents, paths


def _simulate(span: Span, signal: Signal, policies: OwnPolicies, episodes: Episodes) -> _Paths:
    problem, (periods, states, size, points) = signal.problem, policies.shares.shape
    stock, path = episodes.start, signal.states(episodes.customers)
    visits, means = np.zeros((periods, states)), np.zeros((2, periods, states, size))
    total = np.zeros((len(stock), periods))
    for t in range(periods):
        place = np.clip(span.place(stock) * (points - 1), 0, points - 1 - 1e-9)
        cell, members = place.astype(int), np.eye(states)[path[:, t]]
        index, beyond = (path[:, t, None] * size + np.arange(size)) * points + cell, place - cell
        shares, give = (
            table.take(index) * (1 - beyond) + table.take(index + 1) * beyond
            for table in (policies.shares[t], policies.give[t])
        )
        visits[t], total[:, t] = members.sum(0), shares.sum(1)
        means[:, t] = np.array([members.T @ shares, members.T @ give]) / visits[t, :, None].clip(1)
        demand = demand_of(problem, shares, episodes.customers[:, t], episodes.noise[:, t])
        stock = np.maximum(stock, policies.base_stock[t, path[:, t]]) - demand
    return _Paths(visits, means[0], means[1], total)


def _newton(problem: Problem, tangents: Tangents, paths: _Paths) -> Tangents:
    """Return the tangents that would be best if mean shares rose linearly with their own slopes."""
    split, target = split_of(problem), Tangents(*(part.copy() for part in vars(tangents).values()))
    for t, z in np.argwhere(paths.visits * mean_customers(problem)[:, None] > 0):
        at, mean, piece = tangents.shares[t, z], paths.shares[t, z], pieces_of(problem, t)[0]
        weight = problem.discount * mean_customers(problem, t)
        # Shares respond less than linearly far from where they are, or not at all at a bound.
        own = weight * split.own_curvature(np.maximum(np.maximum(at, mean), 1e-12))
        stiffness = 1 / np.maximum(paths.give[t, z], 0.05 / own)
        hessian = weight * (piece.curvature(at) - np.diag(split.own_curvature(at)))
        hessian += np.diag(stiffness)
        gradient = stiffness * (mean - at) - tangents.limit_slopes[t, z]
        step, multipliers = _limited_step(
            hessian, gradient, piece.rows, piece.limits - piece.rows @ at
        )
        if split.has_barrier:
            step = np.maximum(step, -0.9 * at)
            step *= 1 / max(1.0, step.sum() / (0.7 * (1 - at.sum())))
        target.shares[t, z] = at + step
        target.set_limits(t, z, piece, multipliers)
    return target


def _limited_step(
    hessian: Floats, gradient: Floats, rows: Floats, slack: Floats
) -> tuple[Floats, Floats]:
    """Maximise gradient.d - d.hessian.d / 2 with rows @ d <= slack. Return d and the multipliers.

    This is least-distance programming, by Lawson and Hanson's reduction to non-negative least
    squares.
    """
    factor = linalg.cholesky(hessian, lower=True)
    step, multipliers = linalg.cho_solve((factor, True), gradient), np.zeros(len(rows))
    excess = rows @ step - slack - 1e-12
    if excess.max(initial=0) > 0:
        normals = linalg.solve_triangular(factor, rows.T, lower=True)
        lengths = np.linalg.norm(normals, axis=0)
        unit = (excess / lengths).max()
        system = np.vstack([normals, excess / unit]) / lengths
        found = optimize.nnls(system, np.eye(len(system))[-1], maxiter=50 * len(rows))[0]
        multipliers = unit * found / lengths / max(1 - system[-1] @ found, 1e-9)
        step = linalg.cho_solve((factor, True), gradient - multipliers @ rows)
    return step, multipliers
