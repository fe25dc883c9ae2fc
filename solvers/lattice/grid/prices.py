"""The prices that the solver tries in one period.

A ladder or fixed prices are tried whole. Free prices get a grid, and every point where it meets a
price bound or a kink of the revenue. Where the best point has all its neighbours, a quadratic
through them finds the peak in between.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from typing import Any

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of


@dataclass(frozen=True)
class Chart:
    """The coordinates of the grid, asinh(sqrt(w)), in which revenue curves about evenly.

    w is a product's share, or under logit its odds against buying nothing. Bounds on prices are
    linear in either.
    """

    odds: bool

    def of(self, shares: np.ndarray) -> Floats:
        """Return the coordinates of shares (..., J)."""
        outside = (1 - shares.sum(-1, keepdims=True)).clip(min=1e-12) if self.odds else 1
        return np.arcsinh(np.sqrt(shares / outside))

    def shares(self, weights: Floats) -> Floats:
        """Return the shares of w (..., J)."""
        return weights / (1 + weights.sum(-1, keepdims=True)) if self.odds else weights

    def limits(self, problem: Problem, period: int) -> tuple[Floats, Floats]:
        """Return the least and greatest coordinates (J,) that a period allows."""
        market = problem.market[period]
        least, most = market.least, market.most
        if self.odds:
            piece = problem.choice.pieces(market)[0]
            logs = ((piece.linear - price) / piece.entropy for price in (market.high, market.low))
            least, most = (np.exp(np.minimum(own, 20)) for own in logs)
        return np.arcsinh(np.sqrt(least)), np.arcsinh(np.sqrt(most))


@lru_cache(maxsize=16)
def chart_of(problem: Problem) -> Chart:
    """Return the chart that suits a problem's revenue."""
    return Chart(bool(problem.choice.pieces(problem.market[0])[0].entropy.all()))


@dataclass(frozen=True, eq=False)
class PriceGrid:
    """Shares and their prices (K, J). Ties go to the earlier ones."""

    shares: Floats
    prices: Floats
    neighbours: Ints | None = None
    """For a grid, the entry (2, J, J, K) a step down or up along two axes (or one), or -1."""
    spacing: Floats | None = None
    chart: Chart = Chart(False)

    def best(self, values: Floats, tie: float, smooth: bool, priced: bool) -> tuple[Floats, Any]:
        """Maximise values (K, ...) over the prices. If `priced`, return the shares (..., J) too."""
        peak = values.max(0) if len(values) > 1 else values[0]
        if self.neighbours is None or not smooth:
            return peak, self.shares[first_within(values, peak, tie)] if priced else None
        entry, each = first_within(values, peak, tie).ravel(), np.arange(peak.size)
        values = values.reshape(len(values), -1)
        rises = values[self.neighbours[..., entry], each] - values[entry, each]
        gain, shares = self.peak(entry, rises, tie)
        return peak.ravel() + gain, shares

    def places(self, shares: Floats) -> Floats:
        """Return where shares (n, J) are on the grid, in steps."""
        return self.chart.of(shares) / np.where(self.spacing, self.spacing, 1)  # type: ignore[arg-type]

    def peak(self, entry: Ints, above: Floats, tie: float) -> tuple[Floats, Floats]:
        """Return the gain (n,) and the shares at the top of a quadratic around some entries.

        `above` (2, J, J, n) is how far each of their `neighbours` is above them.
        """
        assert self.neighbours is not None and self.spacing is not None
        size, whole = self.shares.shape[1], self.neighbours.min(0) >= 0

        def rises(i: int, j: int) -> tuple[Floats, Floats, np.ndarray]:
            both = whole[i, j][entry]
            return above[0, i, j] * both, above[1, i, j] * both, both

        slope, step = np.zeros((2, size, len(entry)))
        curvature = np.zeros((size, size, len(entry)))
        for j in range(size):
            down, up, _ = rises(j, j)
            slope[j], curvature[j, j] = (up - down) / 2, -(up + down)
        for i, j in combinations(range(size), 2):
            down, up, both = rises(i, j)
            limit = 0.95 * np.sqrt(abs(curvature[i, i] * curvature[j, j]))
            cross = -(up + down + curvature[i, i] + curvature[j, j]) / 2 * both
            curvature[i, j] = curvature[j, i] = np.clip(cross, -limit, limit)
        for j in list(range(size)) * (1 if size == 1 else 4):
            pull = slope[j] - (curvature[j] * step).sum(0)
            move = pull / np.where(curvature[j, j] > tie, curvature[j, j], np.inf)
            step[j] = np.clip(step[j] + move, -1, 1)
        gain = (step * (slope - np.einsum("ijn,jn->in", curvature, step) / 2)).sum(0)
        place = self.chart.of(self.shares)[entry] + step.T * self.spacing
        return gain, self.chart.shares(np.sinh(place) ** 2)


def first_within(values: Floats, peak: Floats, tie: float) -> Ints:
    """Return the first index along axis 0 at which values tie with their peak."""
    # This is several times quicker than argmax, which transposes.
    countdown = np.arange(len(values), 0, -1, dtype=np.min_scalar_type(len(values)))
    ties = (values >= peak - tie) * countdown.reshape(-1, *[1] * peak.ndim)
    return len(values) - ties.max(0).astype(np.int64)


def price_grid_key(problem: Problem, period: int) -> bytes:
    """Return what two periods share if they allow the same prices."""
    bounds = problem.market.low, problem.market.high, problem.price_min, problem.price_max
    return np.hstack([values[period] for values in bounds]).tobytes()


def price_grid_at(problem: Problem, period: int, shares: Floats) -> PriceGrid:
    """Return the price grid of given feasible shares."""
    return PriceGrid(shares, prices_of(problem, period, shares))


def first_box(problem: Problem) -> Floats:
    """Guess the least and greatest coordinates (2, J) of the best shares."""
    scales, chart = scales_of(problem), chart_of(problem)
    usual = np.maximum(chart.of(scales.usual_shares).max(0), Chart(False).of(scales.share))
    return np.array([0 * usual, np.arcsinh(np.sinh(usual) * (2.5 if chart.odds else 1.8))])


def box_in(problem: Problem, period: int, box: Floats) -> Floats:
    """Fit a box (2, J) to a period: inside what it allows, and around its usual shares."""
    chart = chart_of(problem)
    usual = chart.of(scales_of(problem).usual_shares[period])
    around = [np.minimum(box[0], usual), np.maximum(box[1], usual)]
    return np.clip(around, *chart.limits(problem, period))


def price_grid_of(problem: Problem, period: int, box: Floats, points: int) -> PriceGrid:
    """Return a period's price grid. Free prices get `points` shares a product, across a box."""
    market, usual = problem.market[period], scales_of(problem).usual_shares[period]
    if problem.ladder is not None:
        prices, shares = problem.ladder.offered(period)
        order = abs(shares - usual).sum(1).argsort(kind="stable")
        return PriceGrid(shares[order], prices[order])
    if (market.low >= market.high).all():
        return price_grid_at(problem, period, usual[None])
    size, chart, box = problem.n_products, chart_of(problem), box_in(problem, period, box)
    lines = np.sinh(np.linspace(box[0], box[1], points).T) ** 2
    grid, slack = np.array(list(product(*lines))), 1e-11 * lines.max()
    found, piece_of = [], np.full(len(grid), -1)
    for k, piece in enumerate(problem.choice.pieces(market)):
        rows, limits = piece.rows - chart.odds * piece.limits[:, None], piece.limits
        fits = grid @ rows.T <= limits + slack
        piece_of[fits.all(1)] = k
        cuts = ~fits.all(0)
        edges = _crossings(rows[cuts], limits[cuts], lines)
        inside = ((edges >= lines[:, 0] - slack) & (edges <= lines[:, -1] + slack)).all(1)
        found.append(edges[inside & (edges @ rows.T <= limits + 10 * slack).all(1)].clip(min=0))
    kept = np.flatnonzero(piece_of >= 0)
    shares = chart.shares(np.vstack([grid[kept], *found]))
    shares = shares if len(shares) else usual[None]
    _, distinct = np.unique(np.sqrt(shares).round(7), axis=0, return_index=True)
    # An empty shelf ties at every price. If stock is continuous, take the limit of a little stock.
    apart = abs(shares[distinct] - usual * problem.whole_units).sum(1)
    distinct = distinct[apart.argsort(kind="stable")]
    on_grid = distinct < len(kept)
    entries = np.full(len(grid), -1)
    entries[kept[distinct[on_grid]]] = np.flatnonzero(on_grid)
    neighbours = _neighbours(entries, piece_of, size, points, len(distinct))
    shares = problem.choice.confine(shares[distinct], market)
    spacing = (box[1] - box[0]) / (points - 1)
    return PriceGrid(shares, prices_of(problem, period, shares), neighbours, spacing, chart)


def _crossings(rows: Floats, limits: Floats, lines: Floats) -> Floats:
    """Return the points where some constraints are tight, and the rest of w is on the grid."""
    size, found = len(lines), [np.zeros((0, len(lines)))]
    for count in range(1, size + 1):
        for tight, free in product(
            map(list, combinations(range(len(rows)), count)),
            map(list, combinations(range(size), count)),
        ):
            if np.linalg.svd(rows[tight][:, free], compute_uv=False)[-1] > 1e-9:
                points = np.array(
                    list(product(*[[0] if j in free else lines[j] for j in range(size)])), float
                )
                rest = limits[tight] - points @ rows[tight].T
                points[:, free] = np.linalg.solve(rows[tight][:, free], rest.T).T
                found.append(points)
    return np.vstack(found)


def _neighbours(entries: Ints, piece_of: Ints, size: int, points: int, count: int) -> Ints:
    """Return `PriceGrid.neighbours`. A neighbour across a kink of the revenue does not count."""
    shape = (points,) * size
    here = np.flatnonzero(entries >= 0)
    index = np.array(np.unravel_index(here, shape))
    neighbours = np.full((2, size, size, count), -1)
    for side, i, j in product((0, 1), range(size), range(size)):
        moved = index.copy()
        moved[list({i, j})] += 2 * side - 1
        there = np.ravel_multi_index(tuple(moved), shape, mode="clip")
        fits = ((moved >= 0) & (moved < points)).all(0) & (piece_of[there] == piece_of[here])
        neighbours[side, i, j, entries[here[fits]]] = entries[there[fits]]
    return neighbours
