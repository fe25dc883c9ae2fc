"""The relaxed problem, whose value is a sum of one-product values and an upper bound.

    r(q) = sum_j (linear_j q_j - quadratic_j q_j^2 / 2 - entropy_j q_j ln q_j) + remainder(q)

The concave remainder, and the limits on the shares, are replaced in each period and signal state by
an affine function that is nowhere below them on the feasible shares. The more curvature the
one-product terms keep, the tighter that is.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.choice import RevenuePiece
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of, stock_slopes
from subst_env.model.shocks import has_volume, mean_customers
from subst_env.solvers.decomposition.signal import Signal, cell_rule
from subst_env.solvers.numerics.quadrature import marginal_rule
from subst_env.solvers.numerics.splines import Axes
from subst_env.solvers.period.maximiser.layout import Future, Shortage
from subst_env.solvers.period.shortage import shortage_of
from subst_env.solvers.period.stage import OwnMaxima, Stage, no_future, pieces_of


@dataclass(frozen=True, eq=False)
class Split:
    """One way to split a revenue function."""

    piece: RevenuePiece
    quadratic: Floats
    entropy: Floats

    @property
    def has_barrier(self) -> bool:
        """Whether the remainder is defined only for positive shares that leave some outside."""
        return bool(self.entropy.any())

    def tangent(self, at: Floats) -> tuple[Floats, float]:
        """Return the slopes and the intercept of the remainder's tangent at some shares."""
        slopes = self.piece.gradient(at) - self.piece.linear + self.quadratic * at
        height = self.piece.value(at) - (self.piece.linear - self.quadratic * at / 2) @ at
        if self.has_barrier:
            slopes += self.entropy * (np.log(at) + 1)
            height += self.entropy * at @ np.log(at)
        return slopes, float(height - slopes @ at)

    def own_curvature(self, at: Floats) -> Floats:
        """Return minus the second derivative of each one-product term."""
        return self.entropy / at if self.has_barrier else self.quadratic


@lru_cache(maxsize=8)
def split_of(problem: Problem) -> Split:
    """Keep about as much in the one-product terms as leaves the remainder concave."""
    piece = pieces_of(problem, 0)[0]  # periods differ only in their limits
    quadratic, entropy = np.zeros((2, problem.n_products))
    if piece.quadratic.any():
        own = 1 / np.diag(np.linalg.inv(piece.quadratic))
        least = np.linalg.eigvalsh(piece.quadratic / np.sqrt(np.outer(own, own)))[0]
        quadratic = own * least * (1 - 1e-9)
    if (weight := piece.entropy).any():
        # For any m, leaving (w - m)^2 / w makes minus the Hessian a sum of squares.
        common = min(weight.mean(), 1.9 * weight.min())
        entropy = weight - (weight - common) ** 2 / weight
    return Split(piece, quadratic, entropy)


@dataclass(frozen=True, eq=False)
class Tangents:
    """The affine functions, for each period and signal state."""

    shares: Floats
    """(T, states, J): where each touches."""
    limit_slopes: Floats
    """(T, states, J): what the Lagrange multipliers of the shares' limits add, in money."""
    limit_intercepts: Floats
    """(T, states)."""

    def affine(self, problem: Problem, period: int, state: int) -> tuple[Floats, float]:
        """Return the slopes and the intercept of one function, in money."""
        slopes, intercept = split_of(problem).tangent(self.shares[period, state])
        weight = problem.discount * mean_customers(problem, period)
        return (
            self.limit_slopes[period, state] + weight * slopes,
            self.limit_intercepts[period, state] + weight * intercept,
        )

    def set_limits(self, period: int, state: int, piece: RevenuePiece, multipliers: Floats) -> None:
        """Add multipliers.(limits - rows @ q), which is never negative at feasible shares."""
        self.limit_slopes[period, state] = -multipliers @ piece.rows
        self.limit_intercepts[period, state] = multipliers @ piece.limits

    def towards(self, other: "Tangents", fraction: float) -> "Tangents":
        """Return a mixture of two choices."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tangents(*(ours + fraction * (theirs - ours) for ours, theirs in pairs))


@dataclass(frozen=True, eq=False)
class Grid:
    """The knots and quadrature rules of one level of accuracy."""

    problem: Problem
    axes: Axes
    level: int
    _rules: dict[int, tuple[Shortage, Floats, Floats, Ints]] = field(default_factory=dict)

    def rules(self, period: int) -> tuple[Shortage, Floats, Floats, Ints]:
        """Return the shortage, the discounted weights and nodes of `Future`, and their cells."""
        if period not in self._rules:
            problem, nodes = self.problem, round(10 * 1.5**self.level)
            volume, cells = cell_rule(problem, period, self.level + 1)
            # The volume's own nodes smooth what the noise sees, so it needs fewer.
            own = nodes // 2 if has_volume(problem, period) else nodes
            weights, laid_out = marginal_rule(problem, period, own, volume)
            shortage = shortage_of(problem, period, 2 * nodes)
            self._rules[period] = shortage, problem.discount * weights, laid_out, cells
        return self._rules[period]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """V_t(x, z) = offsets[t, z] + the sum over products of a slope times x_j and a spline."""

    grid: Grid
    signal: Signal
    coefficients: Floats
    """(T, J, states, n + 2)."""
    offsets: Floats
    """(T, states)."""

    @cached_property
    def slopes(self) -> Floats:
        """The slope of each V_t in deep backlog (T + 1, J)."""
        return stock_slopes(self.grid.problem)[0]

    def stage(self, period: int, state: int) -> tuple[Stage, float]:
        """Return G_t in a signal state, and the constant that it leaves out."""
        problem, axes = self.grid.problem, self.grid.axes
        shortage, weights, nodes, cells = self.grid.rules(period)
        future, constant = no_future(problem.n_products), 0.0
        if period + 1 < problem.horizon:
            which = self.signal.table[period, state, cells]
            spline = axes.knots, axes.basis, self.coefficients[period + 1]
            future = Future(weights, which, nodes, *spline)
            constant = float(weights @ self.offsets[period + 1, which])
        leftover = problem.next_purchase[period] + self.slopes[period + 1]
        return Stage(problem, period, leftover, shortage, future, axes.knots[:, -1]), constant

    def values(self, inventory: Floats, period: int) -> Floats:
        """Return V_t (n, states) at some states (n, J), for every state of the signal."""
        count = self.signal.count(period)
        values = (inventory @ self.slopes[period])[:, None] + self.offsets[period, :count]
        for j, stock in enumerate(inventory.T):
            indices, weights = self.grid.axes.weights(j, stock)
            values += (self.coefficients[period, j, :count][:, indices] * weights).sum(-1).T
        return values

    def start_values(self) -> Floats:
        """Return the mean of v_0 over the start, in parts: each product's, then the constant."""
        problem, axes = self.grid.problem, self.grid.axes
        low, high = problem.start_low, problem.start_high
        splines = [
            axes.mean_weights(j, low[j], high[j]) @ self.coefficients[0, j, 0]
            for j in range(problem.n_products)
        ]
        linear = (problem.purchase[0] + self.slopes[0]) * (low + high) / 2
        return np.append(splines + linear, self.offsets[0, 0])


@dataclass(frozen=True, eq=False)
class OwnPolicies:
    """What each product does by itself in the relaxed problem."""

    base_stock: Floats
    """(T, states, J); minus infinity for a product that is not ordered."""
    shares: Floats
    """(T, states, J, n), at the knots."""
    give: Floats
    """(T, states, J, n): how fast each share rises with the tangent's slope."""
    failures: int


def relax(grid: Grid, signal: Signal, tangents: Tangents) -> tuple[Relaxation, OwnPolicies]:
    """Solve every product's dynamic programme by backward induction."""
    problem, axes = grid.problem, grid.axes
    periods, states, size = tangents.shares.shape
    coefficients = np.zeros((periods, size, states, axes.points + 2))
    relaxation = Relaxation(grid, signal, coefficients, np.zeros((periods, states)))
    base_stock, failures = np.full((periods, states, size), -np.inf), 0
    shares, give = np.zeros((2, periods, states, size, axes.points))
    for t in reversed(range(periods)):
        values = np.zeros((size, axes.points, states))
        least, most = problem.market.least[t, :, None], problem.market.most[t, :, None]
        for z in range(signal.count(t)):
            stage, constant = relaxation.stage(t, z)
            slopes, intercept = tangents.affine(problem, t, z)
            found = _own_maxima(stage, axes, slopes, tangents.shares[t, z])
            relaxation.offsets[t, z] = intercept + constant
            values[..., z] = found.value - relaxation.slopes[t, :, None] * axes.knots
            ordered = found.levels[:, 0] > axes.knots[:, 0]
            base_stock[t, z, ordered] = found.levels[ordered, 0]
            free = (found.shares > least) & (found.shares < most) & (found.curvature > 0)
            shares[t, z], give[t, z] = found.shares, free / np.maximum(found.curvature, 1e-30)
            failures += int((found.converged == 0).sum())
        for j in range(size):
            coefficients[t, j] = axes.fit_axis(j, values[j]).T
    return relaxation, OwnPolicies(base_stock, shares, give, failures)


def _own_maxima(stage: Stage, axes: Axes, slopes: Floats, near: Floats) -> OwnMaxima:
    problem, split = stage.problem, split_of(stage.problem)
    market, customers = problem.market[stage.period], mean_customers(problem, stage.period)
    weight = problem.discount * customers
    near = np.maximum(near, 1e-6 * scales_of(problem).share)[:, None]
    return stage.maximise_each(
        (axes.knots, stage.ceiling[:, None]),
        (market.least[:, None], market.most[:, None]),
        (customers * near, near),
        (weight * split.piece.linear + slopes)[:, None],
        weight * split.quadratic[:, None],
        weight * split.entropy,
        grid=axes.points,
    )
