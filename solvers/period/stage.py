"""One period's problem: maximise, over order-up-to levels y and feasible shares q,

    G(y, q) = beta M (r(q) - c'.q) + (beta c' - c).y - H(y, q) + beta E V(y - d)

with beta the discount, M the market size, c and c' this and next period's unit costs, H the
expected holding and backlog cost and V the next period's value: the paper's equations (9) and (10).
G is concave. `definition.objective` is G in plain NumPy.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.model.choice import RevenuePiece
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import mean_customers
from subst_env.moved import names_from
from subst_env.solvers.numerics.grid import below_all_demand
from subst_env.solvers.period.maximiser import layout as at
from subst_env.solvers.period.maximiser.batches import AccuracyWarning as AccuracyWarning
from subst_env.solvers.period.maximiser.batches import Batch, Maximum
from subst_env.solvers.period.maximiser.layout import Future, Payoff, Shortage
from subst_env.solvers.period.maximiser.step import KEPT
from subst_env.solvers.period.smooth import check_revenue, local_revenue

PRECISION = 1e-5
"""How flat G must be at a maximum, in a period's margin per period of demand."""
_STEEP = 1000
"""The backlog cost, in margins, above which the loss table's rounding is felt in G."""
_MOST_MODELS = 200
"""A stop for revenue whose quadratic models never settle. Those rows are reported as failed."""


class OwnMaxima(NamedTuple):
    """The maxima of products that are solved one by one. Each field is (J, n)."""

    levels: Floats
    shares: Floats
    value: Floats
    converged: Floats
    level_slope: Floats
    share_slope: Floats
    curvature: Floats
    """Minus the second derivative in the share, with the level at its best."""


def no_future(products: int) -> Future:
    """Return the continuation that is worth nothing."""
    shapes = ((products, 0, 1, 3), (products, 1), (products, 1, 4, 4), (products, 1, 1))
    return Future(np.zeros(0), np.zeros(0, np.int64), *(np.zeros(shape) for shape in shapes))


def pieces_of(problem: Problem, period: int) -> list[RevenuePiece]:
    """Return a period's revenue pieces, computed once for all periods with its price bounds."""
    market = problem.market
    same = ((market.low == market.low[period]) & (market.high == market.high[period])).all(1)
    return _pieces(problem, int(same.argmax()))


@lru_cache(maxsize=64)
def _pieces(problem: Problem, period: int) -> list[RevenuePiece]:
    choice, market = problem.choice, problem.market[period]
    pieces = choice.pieces(market)
    if not type(choice).__module__.startswith("subst_env."):
        check_revenue(choice, market, pieces)
    return pieces


@dataclass(frozen=True, eq=False)
class Stage:
    """G for one period, with the means to maximise it for a batch of bounds on y."""

    problem: Problem
    period: int
    leftover_value: Floats
    """c' plus the slope of the linear part of V."""
    shortage: Shortage
    future: Future
    ceiling: Floats
    """The highest level that may be ordered up to."""
    known: Floats | None = None
    """The unconstrained maximiser (y, q), where a closed form gives it."""

    @cached_property
    def floor(self) -> Floats:
        """A level so low that G is linear below it."""
        return below_all_demand(self.problem)

    def maximise(
        self,
        lowest: Floats,
        highest: Floats,
        start: Floats | None = None,
        precision: float = PRECISION,
        grid: int = 0,
    ) -> Maximum:
        """Maximise over lowest <= y <= highest, each (n, J), from points `start` if given.

        `grid` is the number of points an axis if the rows of `lowest` are a full grid.
        """
        lower = np.concatenate([lowest, np.zeros_like(lowest)], 1)
        upper = np.concatenate([np.broadcast_to(highest, lowest.shape), np.ones_like(lowest)], 1)
        if not self._payoffs:
            return self._maximise_smooth(lower, upper, precision)
        best = None
        for payoff, centre in self._payoffs:
            first = centre if start is None or len(self._payoffs) > 1 else start
            batch = self._batch(payoff, lower, upper, precision)
            found = batch.solve(first, centre, grid)
            if self._is_steep and not grid:
                other = batch.anneal(centre)
                better = other.converged & (other.value > found.value)
                found[better] = other[better]
            if best is None:
                best = found
            else:
                converged = best.converged & found.converged
                better = found.value > best.value
                best[better] = found[better]
                best.results[:, at.CONVERGED] = converged
        assert best is not None
        return best

    def maximise_each(
        self,
        levels: tuple[ArrayLike, ArrayLike],
        shares: tuple[ArrayLike, ArrayLike],
        start: tuple[ArrayLike, ArrayLike],
        slope: ArrayLike = 0.0,
        quadratic: ArrayLike = 0.0,
        entropy: Floats | float = 0.0,
        grid: int = 0,
    ) -> OwnMaxima:
        """Maximise each product's part of G, where V is a sum over products.

        In place of revenue it has slope q - quadratic q^2 / 2 - entropy q ln q. `levels` and
        `shares` are (lowest, highest), and `start` is (level, share). All broadcast to (J, n), but
        `entropy` is (J,). `grid` is n if only the lowest level varies along a row, and it rises.
        """
        bounds = levels[0], shares[0], levels[1], shares[1]
        each = np.broadcast_arrays(*bounds, *start, slope, quadratic)
        (size, count), columns = each[0].shape, [own.ravel() for own in each]
        lower, upper, points = (np.column_stack(columns[i : i + 2]) for i in (0, 2, 4))
        product, entropy = np.arange(size).repeat(count), np.zeros(size) + entropy
        linear, limits = self._linear[product, None], np.zeros((len(product), 0))
        linear[:, 0, at.SHARE] += columns[6]
        curved = columns[7].reshape(-1, 1, 1).copy(), entropy, bool(entropy.any())
        payoff = Payoff(linear, *curved, False, limits[..., None], limits, self._units)
        batch = Batch(payoff, self.shortage, self.future, product, lower, upper, PRECISION)
        found = batch.solve(points, points, grid)
        return OwnMaxima(*(own.reshape(size, count) for own in (*found.points.T, *found.results.T)))

    def best_orders(self, inventory: Floats, shares: Floats) -> Maximum:
        """Maximise over y >= inventory alone, starting from the optimum's safety stock."""
        free = self.unconstrained
        near = free.levels + mean_customers(self.problem, self.period) * (shares - free.shares)
        return self._at_shares(inventory, np.maximum(self.ceiling, inventory), shares, near)

    def at(self, levels: Floats, shares: Floats) -> Maximum:
        """Evaluate G and its slopes in y."""
        return self._at_shares(levels, levels, shares)

    @cached_property
    def unconstrained(self) -> Maximum:
        """The maximum with no constraint on y, as one row. A level at `floor` stands for -inf."""
        if self.known is not None:
            return self.at(*np.hsplit(self.known[None], 2))
        return self.maximise(self.floor[None], self.ceiling)

    @cached_property
    def _payoffs(self) -> list[tuple[Payoff, Floats]]:
        """Each revenue piece's payoff, with a point to start from."""
        problem, period = self.problem, self.period
        payoffs = []
        for piece in pieces_of(problem, period):
            parts = piece.linear, piece.quadratic, piece.rows, piece.limits
            payoff = self._payoff(piece.entropy, *(part[None] for part in parts))
            barrier = payoff.barrier
            shares = scales_of(problem).usual_shares[period] if barrier else piece.inside
            shares = np.maximum(shares, 1e-30 * barrier)
            payoffs.append(
                (payoff, np.concatenate([mean_customers(problem, period) * shares, shares]))
            )
        return payoffs

    @cached_property
    def _is_steep(self) -> bool:
        """Whether shortage is so dear that a ripple in its table can pass for a maximum."""
        scales = scales_of(self.problem)
        return bool(self.problem.backlog[self.period] @ scales.stock > _STEEP * scales.money)

    @property
    def _weight(self) -> float:
        """What G pays for a unit of revenue per customer."""
        return self.problem.discount * mean_customers(self.problem, self.period)

    @cached_property
    def _linear(self) -> Floats:
        """The slopes (J, 2) in y and q of everything in G but revenue, shortage and the spline."""
        problem, t = self.problem, self.period
        kept = problem.discount * self.leftover_value - problem.holding[t]
        return np.stack([kept - problem.purchase[t], -mean_customers(problem, t) * kept], 1)

    @cached_property
    def _units(self) -> Floats:
        scales, size = scales_of(self.problem), self.problem.n_products
        return np.stack([scales.stock, scales.share, np.full(size, scales.money / size)], 1)

    def _payoff(self, entropy: Floats, *parts: Floats) -> Payoff:
        """Return the payoff of revenues with a first axis: linear, quadratic, rows and limits."""
        linear, quadratic, rows, limits = (np.array(part, order="C") for part in parts)
        terms, weight = np.tile(self._linear, (len(linear), 1, 1)), self._weight
        terms[..., at.SHARE] += weight * linear
        curved = weight * quadratic, weight * entropy, bool((weight * entropy).any())
        return Payoff(terms, *curved, True, rows, limits, self._units)

    def _batch(self, payoff: Payoff, lower: Floats, upper: Floats, precision: float) -> Batch:
        first, bounds = np.zeros(len(lower), np.int64), (lower.copy(), upper.copy())
        return Batch(payoff, self.shortage, self.future, first, *bounds, precision)

    def _maximise_smooth(self, lower: Floats, upper: Floats, precision: float) -> Maximum:
        """Maximise with one quadratic model of revenue after another, until none gains more."""
        choice, market = self.problem.choice, self.problem.market[self.period]
        scales, size = scales_of(self.problem), self.problem.n_products
        lowest, highest, flat = lower[:, :size], upper[:, :size], np.zeros(size)
        usual = np.tile(scales.usual_shares[self.period], (len(lower), 1))
        best, lengths = self._at_shares(lowest, highest, usual), np.ones((len(lower), 1))
        rows = np.arange(len(lower))
        for _ in range(_MOST_MODELS):
            if not len(rows):
                break
            now = best[rows]
            lower[rows, size:] = KEPT * now.shares
            constant, *model = local_revenue(choice, market, now.shares)
            batch = self._batch(self._payoff(flat, *model), lower[rows], upper[rows], precision)
            ideal = batch.solve(now.points, now.points)
            gain = ideal.value + self._weight * constant - now.value
            step = ideal.shares - now.shares
            shares = choice.confine(now.shares + lengths[rows] * step, market)
            found = self._at_shares(lowest[rows], highest[rows], shares, ideal.levels)
            rounding = np.minimum(1e-15 * self._weight * abs(constant), 1e-6 * scales.money)
            enough = max(precision**2, 1e-9) * scales.money + 1e-13 * abs(now.value) + rounding
            rise = found.value - now.value
            kept = (rise >= -enough) & found.converged
            best[rows[kept]] = found[kept]
            is_short = rise + enough / 10 < 0.25 * lengths[rows, 0] * gain
            lengths[rows, 0] = np.minimum(lengths[rows, 0] * np.where(is_short, 0.5, 1.5), 1)
            # A tiny share that is about to multiply gains little at first.
            growing = (step > now.shares / 2).any(1) & (gain > 1e-4 * enough)
            rows = rows[~ideal.converged | ~(abs(gain) <= enough) | growing]
        best.results[rows, at.CONVERGED] = 0
        return best

    def _at_shares(
        self, lowest: Floats, highest: Floats, shares: Floats, near: Floats | None = None
    ) -> Maximum:
        """Maximise over y alone. Revenue is then a constant, so the kernel goes without it."""
        problem, size = self.problem, self.problem.n_products
        shapes = (size,), (1, size), (1, size, size), (1, 0, size), (1, 0)
        none = self._payoff(*(np.zeros(shape) for shape in shapes))
        lower, upper = np.hstack([lowest, shares]), np.hstack([highest, shares])
        near = mean_customers(problem, self.period) * shares if near is None else near
        found = self._batch(none, lower, upper, PRECISION).run(np.hstack([near, shares]))
        found.value[:] += self._weight * (prices_of(problem, self.period, shares) * shares).sum(1)
        return found


__getattr__ = names_from(__name__)
