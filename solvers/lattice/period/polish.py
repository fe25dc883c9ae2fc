"""Two products' free prices on a grid that is too fine to try whole.

Near selling out, a period's value turns sharply with the price, so it takes dozens of shares a
product to follow. `Backup` tries every point of a coarse grid, which finds the right hill for each
post-decision state. This climbs it on the fine grid, and ends with the price grid's parabola.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from subst_env.arrays import Floats, Ints
from subst_env.compiling import compiled
from subst_env.solvers.lattice.grid.prices import PriceGrid
from subst_env.solvers.lattice.period.expectation import Expectation
from subst_env.solvers.lattice.period.switching import NEGLIGIBLE

_AROUND = 8
"""The neighbours of a point in a plane grid."""
_kernel = partial(compiled, fastmath={"reassoc", "contract"})


class Polisher:
    """A fine price grid with its demand, and where on it each entry of a coarse price grid lies."""

    def __init__(
        self, coarse: PriceGrid, coarse_expectation: Expectation, price_grid: PriceGrid
    ) -> None:
        self.price_grid, self.expectation = price_grid, coarse_expectation.at(price_grid.shares)
        tree = KDTree(price_grid.places(price_grid.shares))
        self._starts = tree.query(price_grid.places(coarse.shares))[1]
        nearest = list(range(1, min(_AROUND + 1, tree.n) + 1))
        self._around = np.ascontiguousarray(tree.query(tree.data, nearest)[1])
        self._demands = [self._demand(j) for j in range(2)]

    def best(
        self,
        table: Floats,
        entries: Ints,
        rewards: Sequence[Floats],
        unit_values: Floats | None,
        tie: float,
        smooth: bool,
    ) -> tuple[Floats, Floats]:
        """Return the best values (B, y_1, y_2) and their shares.

        Args:
            table: Next period's value, over what is left (1, z_1, z_2, B).
            entries: The best entries (B, y_1, y_2) of the coarse price grid.
            rewards: Each product's reward (K, y) at the fine price grid's entries.
            unit_values: With switching, what a cell that is left adds (K, 2).
            tie: The least gain that counts.
            smooth: Whether a parabola suits the peak.
        """
        lefts = np.indices(table.shape[1:3], np.float64)[..., None]
        tables, lefts = (self.expectation.separable(own) for own in (table, lefts))
        entry = np.ascontiguousarray(self._starts[entries])
        values = np.zeros((9, entry.size))
        _climb(
            np.ascontiguousarray(np.moveaxis(tables[0], -1, 0)),
            np.ascontiguousarray(lefts[..., 0]),
            np.zeros((0, 2)) if unit_values is None else unit_values,
            tuple(np.ascontiguousarray(own) for own in rewards),
            tuple(self._demands),
            self._around,
            self.price_grid.neighbours.reshape(8, -1),  # type: ignore[union-attr]
            tie,
            entry,
            values,
        )
        best, shares = values[8], self.price_grid.shares[entry.ravel()]
        if smooth:
            gain, shares = self.price_grid.peak(entry.ravel(), values[:8].reshape(2, 2, 2, -1), tie)
            best = best + gain
        return best.reshape(entry.shape), shares.reshape(*entry.shape, 2)

    def _demand(self, j: int) -> tuple[Floats, Ints, Floats, int, int]:
        """Return a product's chances, the ends of those that matter, those of selling out, its
        returns, and where zero stands in an extended table."""
        expectation, chances = self.expectation, self.expectation.marginals[j]
        likely = chances > NEGLIGIBLE
        ends = np.column_stack([likely.argmax(1), likely.shape[1] - likely[:, ::-1].argmax(1)])
        sold_out, zero = np.zeros((0, 0, 0)), expectation.supports[j]
        if expectation.problem.lost_sales:
            sold_out, zero = expectation.sold_out[j], expectation.sold_out[j].shape[2] - 1
        return chances, ends, sold_out, expectation.returns[j], zero


@_kernel
def _weights(demand: tuple, k: int, shelf: int, out: Floats) -> tuple[int, int]:
    """Write the chances of an extended table's entries along one axis. Return their range."""
    chances, ends, sold_out, returns, zero = demand
    level, least, most = shelf + returns, ends[k, 0], ends[k, 1]
    low, high = zero + level - most + 1, zero + level - least + 1
    if len(sold_out) and most > level:
        for s in range(zero + 1):
            out[zero - s] = sold_out[k, level, s]
        low, high, most = 0, max(high, zero + 1), level
        while low < zero and abs(out[low]) < NEGLIGIBLE:
            low += 1
    for d in range(least, most):
        out[zero + level - d] = chances[k, d]
    return low, high


@_kernel
def _climb(
    tables: Floats,
    lefts: Floats,
    unit_values: Floats,
    rewards: tuple[Floats, Floats],
    demands: tuple[tuple, tuple],
    around: Ints,
    neighbours: Ints,
    tie: float,
    entries: Ints,
    values: Floats,
) -> None:
    """Move each entry uphill. Write how far its neighbours rise above it, and then its value."""
    count, rows, shelves = entries.shape
    first, second = np.zeros(tables.shape[1]), np.zeros(tables.shape[2])
    known, known_for = np.zeros(len(around)), np.full(len(around), -1)

    def value(k: int, carried: int, y1: int, y2: int, pair: int) -> float:
        if known_for[k] != pair:
            low1, high1 = _weights(demands[0], k, y1, first)
            low2, high2 = _weights(demands[1], k, y2, second)
            total = rewards[0][k, y1] + rewards[1][k, y2]
            w1, w2 = (unit_values[k, 0], unit_values[k, 1]) if len(unit_values) else (0.0, 0.0)
            # Unsigned indices spare the check for negative ones.
            for a in range(np.uint64(low1), np.uint64(high1)):
                row = 0.0
                for b in range(np.uint64(low2), np.uint64(high2)):
                    own = tables[carried, a, b] + w1 * lefts[0, a, b] + w2 * lefts[1, a, b]
                    row += second[b] * own
                total += first[a] * row
            known[k], known_for[k] = total, pair
        return known[k]

    for y1 in range(rows):
        for y2 in range(shelves):
            began, k = -1, -1
            for carried in range(count):
                pair, start = (carried * rows + y1) * shelves + y2, entries[carried, y1, y2]
                # On the same hill as the last row, its peak is the nearer start.
                own = value(start, carried, y1, y2, pair)
                if start != began or value(k, carried, y1, y2, pair) <= own + tie:
                    k = start
                began, last = start, -1
                while k != last:
                    last = k
                    for i in range(around.shape[1]):
                        if value(around[last, i], carried, y1, y2, pair) > known[k] + tie:
                            k = around[last, i]
                for i in range(8):
                    if neighbours[i, k] >= 0:
                        values[i, pair] = value(neighbours[i, k], carried, y1, y2, pair) - known[k]
                entries[carried, y1, y2], values[8, pair] = k, known[k]
