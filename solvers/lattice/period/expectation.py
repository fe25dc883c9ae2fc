"""The mean of a table over one period's demand, for every shelf and every price of a menu.

The table is a function of what is left. Under lost sales it is first extended to negative net
stock z = y - d, which is where switching happens. Its mean is then a convolution, taken in the
cheapest of three ways: a matrix product along each axis if products are independent, an FFT if they
are not, and one matrix from shelves to leftovers if that can serve many columns.

Tables are (K or 1, z_1, ..., z_J, B), for K prices and B columns, and means are (K, B, y_1, ...).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.solvers.lattice.grid.demand import Demand

Operator = Callable[[Floats], Floats]
BATCH = 1 << 19
"""About how many numbers are worked on at once."""
DENSE_NUMBERS = 40_000_000
_LONGEST_MATRIX = 200


def switches(problem: Problem) -> bool:
    """Tell whether customers who are turned away ever ask for another product."""
    return "switching" in problem.features


def is_dense(problem: Problem, shelves: int, columns: float, prices: int) -> bool:
    """Tell whether a matrix from shelves to leftovers pays for itself."""
    tied = switches(problem) or problem.volume is not None or problem.correlation is not None
    fits = prices * shelves**2 <= DENSE_NUMBERS
    return tied and problem.n_products > 1 and fits and columns >= shelves


def extended(
    problem: Problem, table: Floats, shares: Floats, steps: Floats, depths: Sequence[int]
) -> Floats:
    """Extend a table `depths` cells below zero, where those turned away take what others have."""
    size = len(depths)
    if not problem.lost_sales:
        return table
    if not switches(problem):
        return np.pad(table, [(0, 0), *[(depth, 0) for depth in depths], (0, 0)], "edge")
    leaving = problem.substitution * (shares < 1) / np.maximum(1 - shares, 1e-30)
    rates = (leaving[:, :, None] * shares[:, None]).reshape(-1, size, size, *[1] * (size + 1))
    whole = np.empty((len(shares), *np.add(table.shape[1:-1], depths), table.shape[-1]))
    part = [slice(None), *[slice(depth, None) for depth in depths]]
    whole[tuple(part)] = table
    for j, depth in enumerate(depths):
        part[1 + j] = slice(None)
        view = whole[tuple(part)]
        zeros = {k: depths[k] * (k < j) for k in range(size) if k != j}
        if problem.whole_units:
            _one_at_a_time(view, j, depth, zeros, rates[:, j])
        else:
            _all_at_once(view, j, depth, zeros, rates[:, j], steps)
    return whole


def _one_at_a_time(view: Floats, j: int, depth: int, zeros: dict[int, int], rates: Floats) -> None:
    """Fill axis j below zero: each further customer may take a unit of k, if any is left."""
    before = (slice(None),) * (1 + j)
    layer = view[(*before, slice(depth, depth + 1))].copy()
    lower = {k: np.arange(view.shape[1 + k]) for k in zeros}
    lower = {k: index - (index > zeros[k]) for k, index in lower.items()}
    for z in reversed(range(depth)):
        layer = layer + sum(rates[:, k] * (layer.take(lower[k], 1 + k) - layer) for k in zeros)
        view[(*before, slice(z, z + 1))] = layer


def _all_at_once(
    view: Floats, j: int, depth: int, zeros: dict[int, int], rates: Floats, steps: Floats
) -> None:
    """Fill axis j below zero: a fixed fraction of the shortfall comes off each other product."""
    before = (slice(None),) * (1 + j)
    layers = view[(*before, slice(depth, depth + 1))]
    short = np.arange(depth, 0, -1).reshape(-1, *[1] * (view.ndim - 2 - j)) * steps[j]
    for k, zero in zeros.items():
        index = np.arange(view.shape[1 + k]).reshape(-1, *[1] * (view.ndim - 2 - k))
        left = np.maximum(index - rates[:, k] * short / steps[k], np.minimum(index, zero))
        below = left.astype(np.int64)
        rise = np.diff(layers, axis=1 + k, append=0.0)
        layers = np.take_along_axis(layers, below, 1 + k)
        layers += (left - below) * np.take_along_axis(rise, below, 1 + k)
    view[(*before, slice(0, depth))] = layers


class Kernel:
    """Demand at the shares (K, J) of a menu, on shelves of given sizes."""

    def __init__(self, demand: Demand, shares: Floats, sizes: Sequence[int]) -> None:
        self.problem, self.demand, self.shares, self.sizes = demand.problem, demand, shares, sizes
        # Demand beyond the shelf matters only for those who switch.
        far = [size * (6 if switches(self.problem) else 1) for size in sizes]
        extents = [demand.extent(j, shares[:, j], most) for j, most in enumerate(far)]
        self.returns, self.depths, beyond = (list(own) for own in zip(*extents, strict=True))
        self.ignored = np.array(beyond) * switches(self.problem)
        """The units a period of each product's demand whose switching is not counted."""
        below = [0] * len(sizes) if self.problem.lost_sales else self.depths
        self.margins = list(zip(below, self.returns, strict=True))
        """How far below and above the shelves a table must reach, for each product."""
        self.marginals = [
            np.vstack([demand.weights @ self._chances(j, rows) for rows in self._batches(j)])
            for j in range(len(sizes))
        ]

    def leftover(self, product: int, cells: np.ndarray) -> Floats:
        """Return E(y - d)^+ (K, n), for shelves y of so many cells above zero."""
        chances, size = self.marginals[product], self.sizes[product] + self.returns[product]
        chances = np.pad(chances, [(0, 0), (1, max(size - chances.shape[1], 0))])
        index = (cells + self.returns[product]).clip(min=0)
        return chances.cumsum(1).cumsum(1)[:, index] * self.demand.steps[product]

    def beyond(self, product: int) -> Floats:
        """Return the mean demand (K,) beyond the last cell of its distribution."""
        chances, step = self.marginals[product], self.demand.steps[product]
        counted = chances @ (np.arange(chances.shape[1]) - self.returns[product]) * step
        return self.shares[:, product] * self.demand.mean - counted

    def operator(self, rooms: Sequence[int], columns: int) -> Operator:
        """Return the mean over demand, for shelves below `rooms`. `columns` are all it will see."""
        count, size = len(self.shares), len(rooms)
        if is_dense(self.problem, math.prod(self.sizes), columns, count):
            part = [*map(slice, np.add(rooms, np.sum(self.margins, 1))), *map(slice, rooms)]
            matrix = self._dense[(slice(None), *part)].reshape(count, -1, math.prod(rooms))
            return lambda table: (table.reshape(matrix.shape[1], -1).T @ matrix).reshape(
                count, -1, *rooms
            )
        independent = size == 1 or len(self.demand.weights) == 1
        short = max(rooms) <= _LONGEST_MATRIX * size**2 or columns > 8
        method = self._by_axis(rooms) if independent and short else self._by_fft(rooms)
        width = math.prod(np.add(rooms, self.depths).tolist())

        def mean(table: Floats) -> Floats:
            each = max(BATCH // (width * table.shape[-1]), 1)
            if each >= count:
                return method(table, slice(None))
            means = np.empty((count, table.shape[-1], *rooms))
            for rows in (slice(k, k + each) for k in range(0, count, each)):
                means[rows] = method(table[rows] if len(table) > 1 else table, rows)
            return means

        return mean

    def _by_axis(self, rooms: Sequence[int]) -> Callable[[Floats, slice], Floats]:
        switching = switches(self.problem)
        folded = self.problem.lost_sales and not switching

        def matrix(j: int, rows: slice) -> Floats:
            chances, returns, depth = self.marginals[j][rows], self.returns[j], self.depths[j]
            shelf = np.arange(rooms[j]) + returns
            index = shelf - np.arange(0 if folded else -depth, rooms[j] + returns)[:, None]
            padded = np.column_stack([chances, np.zeros(len(chances))])
            result = padded.take(index.clip(-1, chances.shape[1]), 1)
            if folded:  # every shortfall leaves the same
                passing = padded[:, ::-1].cumsum(1)[:, ::-1]
                result[:, 0] = passing[:, shelf.clip(max=chances.shape[1])]
            return result

        small = len(self.shares) * max(rooms) ** 2 <= 4 * BATCH
        kept = [matrix(j, slice(None)) for j in range(len(rooms))] if small else None

        def mean(table: Floats, rows: slice) -> Floats:
            if switching:
                table = self._extended(table, rows)
            for j in range(len(rooms)):
                own = kept[j][rows] if kept else matrix(j, rows)
                table = table.reshape(len(table), own.shape[1], -1).transpose(0, 2, 1) @ own
            return table.reshape(len(table), -1, *rooms)

        return mean

    def _by_fft(self, rooms: Sequence[int]) -> Callable[[Floats, slice], Floats]:
        skipped = np.add(self.returns, self.depths).tolist()
        shape = [fft.next_fast_len(a + b, True) for a, b in zip(skipped, rooms, strict=True)]
        part = [slice(a, a + b) for a, b in zip(skipped, rooms, strict=True)]

        def mean(table: Floats, rows: slice) -> Floats:
            spectrum = fft.rfftn(np.moveaxis(self._extended(table, rows), -1, 1), shape)
            spectrum = spectrum * fft.rfftn(self._joint[rows, None], shape)
            return fft.irfftn(spectrum, shape, overwrite_x=True)[(..., *part)].copy()

        return mean

    def _extended(self, table: Floats, rows: slice) -> Floats:
        return extended(self.problem, table, self.shares[rows], self.demand.steps, self.depths)

    def _chances(self, j: int, rows: slice) -> Floats:
        count = self.returns[j] + self.depths[j] + 1
        return self.demand.chances(j, self.shares[rows, j], -self.returns[j], count)

    def _batches(self, j: int) -> list[slice]:
        each = max(BATCH // (len(self.demand.weights) * (self.returns[j] + self.depths[j])), 1)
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
