"""The mean of a table over one period's demand, for every shelf and every price of a price grid.

The table is a function of what is left. Under lost sales it is first extended below zero, as
`switching.py` describes. Its mean is then a convolution, taken in the
cheapest of three ways: a matrix product along each axis if products are independent, an FFT if they
are not, and one matrix from shelves to leftovers if that can serve many rows of carried amounts.

Tables are (K or 1, z_1, ..., z_J, B), for K prices and B rows of carried amounts,
and means are (K, B, y_1, ...).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import fft

from subst_env.arrays import Floats
from subst_env.model.shocks import switching_rates
from subst_env.solvers.lattice.grid.demand import CellDemand
from subst_env.solvers.lattice.grid.lattice import is_separable
from subst_env.solvers.lattice.period.switching import (
    by_switchers,
    extended,
    switchers,
    switches,
)

Operator = Callable[[Floats], Floats]
Batches = Iterator[tuple[slice, Floats]]
BATCH = 1 << 19
"""About how many numbers are worked on at once: 4 MB, which stays in the processor's cache."""
DENSE_NUMBERS = 40_000_000
"""The most entries of a matrix from shelves to leftovers (320 MB)."""
_LONGEST_MATRIX = 200
"""Along a longer axis than this, an FFT is quicker than a matrix."""


class Expectation:
    """The mean over demand at the shares (K, J) of a price grid, on shelves of given sizes."""

    def __init__(
        self,
        demand: CellDemand,
        shares: Floats,
        sizes: Sequence[int],
        extents: Sequence[tuple[int, int, float]] = (),
    ) -> None:
        self.problem, self.demand, self.shares, self.sizes = demand.problem, demand, shares, sizes
        # Demand beyond the shelf matters only for those who switch.
        far = [size * (6 if switches(self.problem) else 1) for size in sizes]
        self._extents = extents = extents or [
            demand.extent(j, shares[:, j], most) for j, most in enumerate(far)
        ]
        self.returns, self.supports, beyond = (list(own) for own in zip(*extents, strict=True))
        self.ignored = np.array(beyond) * switches(self.problem)
        """The units a period of each product's demand whose switching is not counted."""
        below = [0] * len(sizes) if self.problem.lost_sales else self.supports
        self.margins = list(zip(below, self.returns, strict=True))
        """How far below and above the shelves a table must reach, for each product."""
        self._tangled = switches(self.problem) and len(sizes) > 2
        self.marginals = [
            np.vstack([demand.weights @ self._chances(j, rows) for rows in self._batches(j)])
            for j in range(len(sizes))
        ]

    def at(self, shares: Floats) -> "Expectation":
        """Return the expectation at other shares in the same range, which takes the same tables."""
        return Expectation(self.demand, shares, self.sizes, self._extents)

    def leftover(self, product: int, cells: np.ndarray) -> Floats:
        """Return E(y - d)^+ (K, n), for shelves y of so many cells above zero."""
        chances, size = self.marginals[product], self.sizes[product] + self.returns[product]
        chances = np.pad(chances, [(0, 0), (1, max(size - chances.shape[1], 0))])
        index = (cells + self.returns[product]).clip(min=0)
        return chances.cumsum(1).cumsum(1)[:, index] * self.demand.steps[product]

    def beyond(self, costs: Floats) -> Floats:
        """Return the mean cost (K,) of demand beyond its last cell, at costs (J,) a unit."""
        total = np.zeros(len(self.shares))
        for j in np.flatnonzero(costs):
            chances, step = self.marginals[j], self.demand.steps[j]
            counted = chances @ (np.arange(chances.shape[1]) - self.returns[j]) * step
            total += costs[j] * (self.shares[:, j] * self.demand.mean - counted)
        return total

    def operator(self, lengths: Sequence[int], carried: int) -> Operator:
        """Return the mean over demand, for shelves below `lengths` and so many rows in all."""
        count, size, shelves = len(self.shares), len(lengths), math.prod(self.sizes)
        pays = carried >= shelves and count * shelves**2 <= DENSE_NUMBERS
        if pays and not is_separable(self.problem):
            part = [*map(slice, np.add(lengths, np.sum(self.margins, 1))), *map(slice, lengths)]
            matrix = self._dense[(slice(None), *part)].reshape(count, -1, math.prod(lengths))
            return lambda table: (table.reshape(matrix.shape[1], -1).T @ matrix).reshape(
                count, -1, *lengths
            )
        independent = size == 1 or len(self.demand.weights) == 1
        short = max(lengths) <= _LONGEST_MATRIX * size**2 or carried > 8
        method = self._by_axis if independent and short else self._by_fft
        width = math.prod(np.add(lengths, self.supports).tolist())

        def mean(table: Floats) -> Floats:
            each = max(BATCH // (width * table.shape[-1]), 1)
            if each >= count:
                return method(table, slice(None), lengths)
            means = np.empty((count, table.shape[-1], *lengths))
            for rows in (slice(k, k + each) for k in range(0, count, each)):
                means[rows] = method(table[rows] if len(table) > 1 else table, rows, lengths)
            return means

        return mean

    def batched(
        self, reward: Floats, skips: Sequence[int], carried: int
    ) -> tuple[Callable[[Floats], Batches], int]:
        """Return the `operator` that adds a reward (K, y_1, ...), in batches of the shelves y_1.

        The `skips` lowest shelves of each product are left out. The second result is how many
        numbers a batch has for each row of carried amounts.
        """
        lengths, kept = reward.shape[1:], [slice(skip, None) for skip in skips]
        added = reward[(slice(None), None, *kept)]
        crowded = carried > 1 and carried * len(reward) > 200  # then it would leave the cache
        if crowded and len(lengths) > 1 and is_separable(self.problem):
            return partial(self._by_shelf, added, lengths, skips), reward.size // lengths[0]
        operator = self.operator(lengths, carried)

        def whole(table: Floats) -> Batches:
            means = operator(table)[(slice(None), slice(None), *kept)]
            yield slice(None), np.add(means, added, out=means)

        return whole, reward.size

    def _by_shelf(
        self, reward: Floats, lengths: Sequence[int], skips: Sequence[int], table: Floats
    ) -> Batches:
        """Take a separable mean for a few shelves at a time. Each batch overwrites the last."""
        table, count, last = self.separable(table)[0], len(self.shares), len(lengths) - 1
        flat, above = table.reshape(len(table), -1), len(table) - lengths[0] + 1
        own = zip(self.matrices, skips, lengths, table.shape, strict=False)
        first, *others = (matrix[:, skip:y, :z] for matrix, skip, y, z in own)
        kept, shelves = [matrix.shape[1] for matrix in others], first.shape[1]
        each = max(BATCH // 4 // (count * math.prod(lengths[1:]) * table.shape[-1]), 1)
        means = np.empty((count, min(each, shelves), *kept, table.shape[-1]))
        for start in range(0, shelves, each):
            some = slice(start, stop := min(start + each, shelves))
            low = above + skips[0] + start - self.marginals[0].shape[1]
            reached = slice(low * (low >= above - self.returns[0]), above + skips[0] + stop - 1)
            mean = first[:, some, reached].reshape(count * (stop - start), -1) @ flat[reached]
            out = means[:, : stop - start]
            for j, matrix in enumerate(others, 1):
                mean = mean.reshape(count, stop - start, *kept[: j - 1], table.shape[j], -1)
                matrix = np.expand_dims(matrix, tuple(range(1, j + 1)))
                mean = np.matmul(matrix, mean, out=out if j == last else None)
            out += reward[:, 0, some, ..., None]
            yield some, np.moveaxis(out, -1, 1)

    def _by_axis(self, table: Floats, rows: slice, lengths: Sequence[int]) -> Floats:
        table = self._extended(table, rows) if self._tangled else self.separable(table)
        small = len(self.shares) * max(self.sizes) ** 2 <= 4 * BATCH
        for j, (y, z) in enumerate(zip(lengths, table.shape[1:], strict=False)):
            own = self.matrices[j][rows, :y, :z] if small else self._matrix(j, rows, y)
            table = table.reshape(len(table), z, -1).swapaxes(1, 2) @ own.swapaxes(1, 2)
        return table.reshape(len(table), -1, *lengths)

    def _matrix(self, j: int, rows: slice, length: int) -> Floats:
        """Return the chances (K, y, z) of each entry of a product's axis of an extended table."""
        chances, returns, support = self.marginals[j][rows], self.returns[j], self.supports[j]
        folded, shelf = self.problem.lost_sales and not self._tangled, np.arange(length) + returns
        below = self.sold_out[j].shape[2] - 1 if folded else support
        demand = shelf[:, None] - np.arange(-below, length + returns)
        matrix = np.pad(chances, [(0, 0), (0, 1)]).take(demand.clip(-1, chances.shape[1]), 1)
        if folded:  # the entries up to zero are the ways to sell out
            matrix[..., below::-1] = self.sold_out[j][rows, shelf.clip(max=chances.shape[1])]
        return matrix

    @cached_property
    def matrices(self) -> list[Floats]:
        """Every product's whole `_matrix`."""
        return [self._matrix(j, slice(None), size) for j, size in enumerate(self.sizes)]

    @cached_property
    def sold_out(self) -> list[Floats]:
        """Each product's chances (K, y, s) of selling out, with s cells switching to the other."""
        if not switches(self.problem):
            falling = (np.pad(own[:, ::-1], [(0, 0), (1, 0)]) for own in self.marginals)
            return [own.cumsum(1)[:, ::-1, None].copy() for own in falling]
        rates, steps = switching_rates(self.problem, self.shares), self.demand.steps
        return [
            switchers(
                self.marginals[j],
                rates[:, j, k] * steps[j] / steps[k],
                self.problem.whole_units,
                self.sizes[j] + self.returns[j],
                self.sizes[k] + self.returns[k],
            )
            for j, k in ((0, 1), (1, 0))
        ]

    def separable(self, table: Floats) -> Floats:
        """Return a table as products that are taken one by one need it."""
        if not switches(self.problem):
            return table
        return by_switchers(table, [own.shape[2] - 1 for own in self.sold_out])

    def _by_fft(self, table: Floats, rows: slice, lengths: Sequence[int]) -> Floats:
        skipped = np.add(self.returns, self.supports).tolist()
        part = [slice(a, a + b) for a, b in zip(skipped, lengths, strict=True)]
        shape = [fft.next_fast_len(own.stop, True) for own in part]
        spectrum = fft.rfftn(np.moveaxis(self._extended(table, rows), -1, 1), shape)
        spectrum = spectrum * fft.rfftn(self._joint[rows, None], shape)
        return fft.irfftn(spectrum, shape, overwrite_x=True)[(..., *part)].copy()

    def _extended(self, table: Floats, rows: slice) -> Floats:
        return extended(self.problem, table, self.shares[rows], self.demand.steps, self.supports)

    def _chances(self, j: int, rows: slice) -> Floats:
        count = self.returns[j] + self.supports[j] + 1
        return self.demand.chances(j, self.shares[rows, j], -self.returns[j], count)

    def _batches(self, j: int) -> list[slice]:
        each = max(BATCH // (len(self.demand.weights) * (self.returns[j] + self.supports[j])), 1)
        return [slice(k, k + each) for k in range(0, len(self.shares), each)]

    @cached_property
    def _joint(self) -> Floats:
        """The chances of all products' demands together (K, d_1, ..., d_J)."""
        if len(self.sizes) == 1:
            return self.marginals[0]
        joint = np.empty((len(self.shares), *[own.shape[1] for own in self.marginals]))
        for k, table in enumerate(joint):
            *others, last = (self._chances(j, slice(k, k + 1))[0] for j in range(len(self.sizes)))
            weights = self.demand.weights[:, None]
            for chances in others:
                weights = (weights[:, :, None] * chances[:, None]).reshape(len(weights), -1)
            table[...] = (weights.T @ last).reshape(table.shape)
        return joint

    @cached_property
    def _dense(self) -> Floats:
        """The chance of each leftover from each shelf (K, z_1, ..., z_J, y_1, ..., y_J)."""
        inner = np.add(self.sizes, np.sum(self.margins, 1)).tolist()
        count, mean = math.prod(inner), self.operator(self.sizes, 1)
        matrix, each = np.empty((len(self.shares), count, *self.sizes)), 64
        for k in range(0, count, each):
            units = np.eye(count, min(each, count - k), -k)
            matrix[:, k : k + each] = mean(units.reshape(1, *inner, -1))
        return matrix.reshape(-1, *inner, *self.sizes)
