"""The prices that the solver tries in one period.

A ladder or fixed prices are tried whole. Free prices get a grid that is even in the square roots of
the shares, with every point where it meets a price bound or a kink of the revenue. Where the best
point has all its neighbours, a quadratic through them finds the peak in between.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.economics import prices_of
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of


@dataclass(frozen=True, eq=False)
class Menu:
    """Shares and their prices (K, J), nearest the usual ones first, so that ties go to those."""

    shares: Floats
    prices: Floats
    neighbours: Ints | None = None
    """For a grid, the entry (2, J, J, K) a step down or up along two axes (or one), or -1."""
    spacing: Floats | None = None

    def best(self, values: Floats, tie: float, smooth: bool) -> tuple[Floats, Floats]:
        """Maximise values (K, n) over the menu. Return the maxima and their shares (n, J)."""
        peak = values.max(0)
        entry = (values >= peak - tie).argmax(0)
        if self.neighbours is None or not smooth:
            return peak, self.shares[entry]
        each, size = np.arange(len(peak)), self.shares.shape[1]
        centre = values[entry, each]

        def rises(i: int, j: int) -> tuple[Floats, Floats, np.ndarray]:
            down, up = self.neighbours[:, i, j][:, entry]  # type: ignore[index]
            both = (down >= 0) & (up >= 0)
            return (values[down, each] - centre) * both, (values[up, each] - centre) * both, both

        slope, step = np.zeros((2, size, len(peak)))
        bend = np.zeros((size, size, len(peak)))
        for j in range(size):
            down, up, _ = rises(j, j)
            slope[j], bend[j, j] = (up - down) / 2, -(up + down)
        for i, j in combinations(range(size), 2):
            down, up, both = rises(i, j)
            limit = 0.95 * np.sqrt(abs(bend[i, i] * bend[j, j]))
            cross = -(up + down + bend[i, i] + bend[j, j]) / 2 * both
            bend[i, j] = bend[j, i] = np.clip(cross, -limit, limit)
        for j in list(range(size)) * (1 if size == 1 else 4):
            pull = slope[j] - (bend[j] * step).sum(0)
            move = pull / np.where(bend[j, j] > tie, bend[j, j], np.inf)
            step[j] = np.clip(step[j] + move, -1, 1)
        gain = (step * (slope - np.einsum("ijn,jn->in", bend, step) / 2)).sum(0)
        return peak + gain, (np.sqrt(self.shares[entry]) + step.T * self.spacing) ** 2


def has_free_prices(problem: Problem) -> bool:
    """Tell whether some period allows a continuum of prices."""
    return problem.ladder is None and bool((problem.market.low < problem.market.high).any())


def has_one_price(problem: Problem) -> bool:
    """Tell whether no period leaves a choice of prices."""
    if problem.ladder is not None:
        return bool((problem.ladder.first == problem.ladder.last).all())
    return not has_free_prices(problem)


def menu_key(problem: Problem, period: int) -> bytes:
    """Return what two periods share if they allow the same prices."""
    bounds = problem.market.low, problem.market.high, problem.price_min, problem.price_max
    return np.hstack([values[period] for values in bounds]).tobytes()


def menu_at(problem: Problem, period: int, shares: Floats) -> Menu:
    """Return the menu of given feasible shares."""
    return Menu(shares, prices_of(problem, period, shares))


def share_box(problem: Problem, period: int, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Fit a box of shares to a period: inside what it allows, and around its usual shares."""
    market, usual = problem.market[period], scales_of(problem).usual_shares[period]
    low, high = np.minimum(low, usual), np.maximum(high, usual)
    return np.clip(low, market.least, market.most), np.clip(high, market.least, market.most)


def menu_of(problem: Problem, period: int, low: Floats, high: Floats, points: int) -> Menu:
    """Return a period's menu. Free prices get `points` shares a product, from low to high."""
    market, usual = problem.market[period], scales_of(problem).usual_shares[period]
    if problem.ladder is not None:
        prices, shares = problem.ladder.offered(period)
        order = abs(shares - usual).sum(1).argsort(kind="stable")
        return Menu(shares[order], prices[order])
    if (market.low >= market.high).all():
        return menu_at(problem, period, usual[None])
    size = problem.n_products
    low, high = share_box(problem, period, low, high)
    roots = np.linspace(np.sqrt(low), np.sqrt(high), points).T
    grid = np.array(list(product(*roots**2)))
    cap = max(scales_of(problem).share_cap[period], usual.sum())
    found, piece_of = [usual[None]], np.full(len(grid), -1)
    for k, piece in enumerate(problem.choice.pieces(market)):
        rows, limits = np.vstack([piece.rows, np.ones(size)]), np.append(piece.limits, cap)
        fits = grid @ rows.T <= limits + 1e-12
        piece_of[fits.all(1)] = k
        cuts = ~fits.all(0)
        edges = _crossings(rows[cuts], limits[cuts], roots**2)
        inside = (edges >= low - 1e-12) & (edges <= high + 1e-12)
        found.append(edges[inside.all(1) & (edges @ rows.T <= limits + 1e-10).all(1)].clip(min=0))
    kept = np.flatnonzero(piece_of >= 0)
    shares = np.vstack([grid[kept], *found])
    _, distinct = np.unique(np.sqrt(shares).round(7), axis=0, return_index=True)
    distinct = distinct[abs(shares[distinct] - usual).sum(1).argsort(kind="stable")]
    on_grid = distinct < len(kept)
    entries = np.full(len(grid), -1)
    entries[kept[distinct[on_grid]]] = np.flatnonzero(on_grid)
    neighbours = _neighbours(entries, piece_of, size, points, len(distinct))
    shares = problem.choice.confine(shares[distinct], market)
    spacing = roots[:, 1] - roots[:, 0]
    return Menu(shares, prices_of(problem, period, shares), neighbours, spacing)


def _crossings(rows: Floats, limits: Floats, lines: Floats) -> Floats:
    """Return the points where some constraints hold exactly, and the other shares are on the grid."""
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
    """Return `Menu.neighbours`. A neighbour across a kink of the revenue does not count."""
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
