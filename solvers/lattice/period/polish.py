"""Two products' free prices on a grid that is too fine to try whole.

Near selling out, a period's value turns sharply with the price, so it takes dozens of shares a
product to follow. `Stage` tries every point of a coarse grid, which finds the right hill for each
shelf and column. This climbs it on the fine grid, and ends with the menu's parabola.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from subst_env.arrays import Floats, Ints
from subst_env.compiling import compiled
from subst_env.solvers.lattice.grid.menu import Menu
from subst_env.solvers.lattice.period.expectation import Kernel

_NEGLIGIBLE = 1e-13
_AROUND = 8
_kernel = partial(compiled, fastmath={"reassoc", "contract"})


class Polisher:
    """A fine menu with its demand, and where on it each entry of a coarse menu lies."""

    def __init__(self, coarse: Menu, coarse_kernel: Kernel, menu: Menu) -> None:
        self.menu, self.kernel = menu, coarse_kernel.at(menu.shares)
        tree = KDTree(menu.places(menu.shares))
        self._starts = tree.query(menu.places(coarse.shares))[1]
        nearest = list(range(1, min(_AROUND + 1, tree.n) + 1))
        self._around = np.ascontiguousarray(tree.query(tree.data, nearest)[1])
        self._demands = [self._demand(j) for j in range(2)]

    def best(
        self,
        table: Floats,
        entries: Ints,
        rewards: Sequence[Floats],
        worths: Floats | None,
        tie: float,
        smooth: bool,
    ) -> tuple[Floats, Floats]:
        """Return the best values (B, y_1, y_2) and their shares.

        Args:
            table: Next period's value, over what is left (1, z_1, z_2, B).
            entries: The best entries (B, y_1, y_2) of the coarse menu.
            rewards: Each product's reward (K, y) at the fine menu's entries.
            worths: With switching, what a cell that is left adds (K, 2).
            tie: The least gain that counts.
            smooth: Whether a parabola suits the peak.
        """
        lefts = np.indices(table.shape[1:3], np.float64)[..., None]
        tables, lefts = (self.kernel.separable(own) for own in (table, lefts))
        entry = np.ascontiguousarray(self._starts[entries])
        values = np.zeros((9, entry.size))
        _climb(
            np.ascontiguousarray(np.moveaxis(tables[0], -1, 0)),
            np.ascontiguousarray(lefts[..., 0]),
            np.zeros((0, 2)) if worths is None else worths,
            tuple(np.ascontiguousarray(own) for own in rewards),
            tuple(self._demands),
            self._around,
            self.menu.neighbours.reshape(8, -1),  # type: ignore[union-attr]
            tie,
            entry,
            values,
        )
        best, shares = values[8], self.menu.shares[entry.ravel()]
        if smooth:
            gain, shares = self.menu.peak(entry.ravel(), values[:8].reshape(2, 2, 2, -1), tie)
            best = best + gain
        return best.reshape(entry.shape), shares.reshape(*entry.shape, 2)

    def _demand(self, j: int) -> tuple[Floats, Ints, Floats, int, int]:
        """Return a product's chances, the ends of those that matter, those of selling out, its
        returns, and where zero stands in an extended table."""
        kernel, chances = self.kernel, self.kernel.marginals[j]
        likely = chances > _NEGLIGIBLE
        ends = np.column_stack([likely.argmax(1), likely.shape[1] - likely[:, ::-1].argmax(1)])
        if not kernel.problem.lost_sales:
            return chances, ends, np.zeros((0, 0, 0)), kernel.returns[j], kernel.depths[j]
        sold_out = kernel.sold_out[j]
        return chances, ends, sold_out, kernel.returns[j], sold_out.shape[2] - 1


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
        while low < zero and abs(out[low]) < _NEGLIGIBLE:
            low += 1
    for d in range(least, most):
        out[zero + level - d] = chances[k, d]
    return low, high


@_kernel
def _climb(
    tables: Floats,
    lefts: Floats,
    worths: Floats,
    rewards: tuple[Floats, Floats],
    demands: tuple[tuple, tuple],
    around: Ints,
    neighbours: Ints,
    tie: float,
    entries: Ints,
    values: Floats,
) -> None:
    """Move each entry uphill. Write how far its neighbours rise above it, and then its value."""
    columns, rows, shelves = entries.shape
    first, second = np.zeros(tables.shape[1]), np.zeros(tables.shape[2])
    known, known_for = np.zeros(len(around)), np.full(len(around), -1)

    def value(k: int, column: int, y1: int, y2: int, pair: int) -> float:
        if known_for[k] != pair:
            low1, high1 = _weights(demands[0], k, y1, first)
            low2, high2 = _weights(demands[1], k, y2, second)
            total = rewards[0][k, y1] + rewards[1][k, y2]
            w1, w2 = (worths[k, 0], worths[k, 1]) if len(worths) else (0.0, 0.0)
            # Unsigned indices spare the check for negative ones.
            for a in range(np.uint64(low1), np.uint64(high1)):
                row = 0.0
                for b in range(np.uint64(low2), np.uint64(high2)):
                    own = tables[column, a, b] + w1 * lefts[0, a, b] + w2 * lefts[1, a, b]
                    row += second[b] * own
                total += first[a] * row
            known[k], known_for[k] = total, pair
        return known[k]

    for y1 in range(rows):
        for y2 in range(shelves):
            began, k = -1, -1
            for column in range(columns):
                pair, start = (column * rows + y1) * shelves + y2, entries[column, y1, y2]
                # On the same hill as the last column, its peak is the nearer start.
                own = value(start, column, y1, y2, pair)
                if start != began or value(k, column, y1, y2, pair) <= own + tie:
                    k = start
                began, last = start, -1
                while k != last:
                    last = k
                    for i in range(around.shape[1]):
                        if value(around[last, i], column, y1, y2, pair) > known[k] + tie:
                            k = around[last, i]
                for i in range(8):
                    if neighbours[i, k] >= 0:
                        values[i, pair] = value(neighbours[i, k], column, y1, y2, pair) - known[k]
                entries[column, y1, y2], values[8, pair] = k, known[k]
