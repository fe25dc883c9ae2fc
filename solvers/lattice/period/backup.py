"""The value of a period once the orders are placed.

Values are relative, V_t = v_t - c_t.position, so that after the last period they are zero. With y
the shelf, w what is still to arrive and c' next period's cost, a decision is worth

    G = beta p.sold - h.left^+ - shortage - c.(y + w) + beta c'.(left + w) + beta V_{t+1}

on average, less its fixed costs. A unit that expires is counted as left, and then corrected for.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.layout import Block, Layout
from subst_env.solvers.lattice.grid.prices import PriceGrid, first_within
from subst_env.solvers.lattice.period.corrections import Waiting, second_differences, spread_weight
from subst_env.solvers.lattice.period.expectation import BATCH, Expectation
from subst_env.solvers.lattice.period.passes import Passes, takes_passes
from subst_env.solvers.lattice.period.polish import Polisher
from subst_env.solvers.lattice.period.switching import switches

_GROUPS = {1: 8, 2: 5}
"""Blocks along an axis, by how many products carry something. More waste fewer shelves, but make
smaller matrix products, and their number multiplies across products."""


def own_reward(
    problem: Problem, t: int, j: int, price: Floats, shelf: Floats, mean: Floats, over: Floats
) -> Floats:
    """Return one product's part of G for its shelf, from its mean demand and E(y - d)^+.

    With switching, what is left depends on the others, and `leftover_value` must be added.
    """
    beta, cost, under = problem.discount, problem.purchase[t, j], mean - shelf + over
    if problem.lost_sales:
        kept = 0 if switches(problem) else leftover_value(problem, t, j, price) * over
        return (beta * price - cost) * shelf - problem.lost_sale[t, j] * under + kept
    mean_value = beta * (price * mean + problem.next_purchase[t, j] * (shelf - mean)) - cost * shelf
    return mean_value - problem.holding[t, j] * over - problem.backlog[t, j] * under


def leftover_value(problem: Problem, t: int, j: int, price: Floats) -> Floats:
    """Return what a unit gains by being left rather than sold, under lost sales."""
    return problem.discount * (problem.next_purchase[t, j] - price) - problem.holding[t, j]


def expired_value(problem: Problem, t: int, j: int) -> float:
    """Return what a unit that is left gains by expiring: it is neither held nor kept."""
    kept = problem.discount * problem.next_purchase[t, j] - problem.holding[t, j]
    return float(-problem.waste[t, j] - kept)


def tie_of(problem: Problem, values: Floats) -> float:
    """Return the difference in money below which two decisions count as equally good."""
    return max(1e-11 * scales_of(problem).money, 1e-14 * max(values.max(), -values.min()))


def along(values: np.ndarray, axis: int, size: int) -> np.ndarray:
    """Give values (K, n) an axis for every product."""
    return values.reshape(len(values), *[-1 if j == axis else 1 for j in range(size)])


def layouts_of(
    lattice: Lattice, expectation: Expectation, only: Sequence[Ints] | None
) -> list[Layout]:
    """Return each product's layout, for all its pipelines or `only` some."""
    groups = _GROUPS.get(sum(axis.carried > 0 for axis in lattice.axes), 2)
    pairs = math.prod(axis.pair_count for axis in lattice.axes)
    if pairs * len(expectation.shares) < BATCH // 16:
        groups = 1
    # Blocks that mix totals of carried ages store shelves that cannot occur.
    unmixed, layouts = pairs > 32 * BATCH or takes_passes(lattice), []
    for j, axis in enumerate(lattice.axes):
        own = axis.size if axis.supply.shelf_life and unmixed else groups
        layouts.append(Layout(axis, expectation.margins[j], own, None if only is None else only[j]))
    return layouts


class Backup:
    """One period's G on the lattice, at the best price of a price grid.

    It takes what still holds from an `other` period's. `only` has the pipelines of each product to
    value, if not all are wanted.
    """

    expectation: Expectation
    layouts: list[Layout]
    polisher: Polisher | None = None

    def __init__(
        self,
        lattice: Lattice,
        period: int,
        price_grid: PriceGrid,
        other: Self | None = None,
        only: Sequence[Ints] | None = None,
    ) -> None:
        self.lattice, self.period, self.price_grid = lattice, period, price_grid
        demand = lattice.demand(period)
        if other and other.price_grid is price_grid and other.expectation.demand is demand:
            self.expectation, self.polisher = other.expectation, other.polisher
        else:
            sizes = [axis.size for axis in lattice.axes]
            self.expectation = Expectation(demand, price_grid.shares, sizes)
            if lattice.polished and price_grid.neighbours is not None:
                fine = lattice.price_grid(period, fine=True)
                self.polisher = Polisher(price_grid, self.expectation, fine)
        expectation, size = self.expectation, len(lattice.axes)
        same = other and other.expectation.margins == expectation.margins
        self.layouts = other.layouts if other and same else layouts_of(lattice, expectation, only)

        rewards, unit_values = self._rewards(price_grid, expectation)
        self._reward = reduce(np.add, [along(own, j, size) for j, own in enumerate(rewards)])
        self._left_value = None
        if unit_values is not None:
            lefts = map(np.arange, np.add(expectation.sizes, expectation.returns))
            each = [along(unit_values[:, [j]] * left, j, size) for j, left in enumerate(lefts)]
            self._left_value = reduce(np.add, each)[..., None]
            if any(axis.carried or axis.supply.shelf_life for axis in lattice.axes):
                self._reward += expectation.operator(expectation.sizes, 1)(self._left_value)[:, 0]
                self._left_value = None
        if self.polisher:
            self._fine = self._rewards(self.polisher.price_grid, self.polisher.expectation)
        self._extras: dict[Block, Floats] = {}
        self._sunk: dict[Block, Floats] = {}
        for j in range(size):
            self._add_extras(j)
        self._passes = None
        if takes_passes(lattice):
            chances = [own[0] for own in expectation.matrices]
            self._passes = Passes(self.layouts, chances, self._reward[0], self._extras)

    def table(self, continuation: Floats, priced: bool = True) -> tuple[Floats, np.ndarray | None]:
        """Return G for every post-decision state, from V_{t+1}, and the best shares if `priced`."""
        lattice, size, prices = self.lattice, len(self.layouts), len(self.price_grid.shares)
        discounted, shares = lattice.problem.discount * continuation, None
        if self._passes:
            return self._passes.table(discounted), None
        values = np.empty([layout.size for layout in self.layouts])
        if priced and (prices > 1 or self.polisher):
            shares = np.empty((*values.shape, size), np.float32)
        slopes = lattice.floor_slopes(discounted)
        curvatures = second_differences(lattice, self.period, discounted)
        tie = tie_of(lattice.problem, discounted) if prices > 1 else 0.0
        tail = self.expectation.beyond(slopes).reshape(-1, *[1] * size)
        carried = math.prod(layout.carried_count for layout in self.layouts)
        smooth = bool(lattice.smooth[self.period].all())
        if self.polisher:
            (first, second), unit_values = self._fine
            first = first - self.polisher.expectation.beyond(slopes)[:, None]
        for blocks in product(*[layout.blocks for layout in self.layouts]):
            shelves = [slice(b.low, b.low + b.skip + b.length) for b in blocks]
            reward = self._reward[(slice(None), *shelves)] - tail
            # A polish climbs from every level, so it skips none.
            skips = [0 if self.polisher else block.skip for block in blocks]
            means, numbers = self.expectation.batched(reward, skips, carried)
            for parts in _parts(blocks, numbers):
                table = self._gathered(discounted, curvatures, slopes, blocks, parts)
                found = means(table if self._left_value is None else table + self._left_value)
                if self.polisher:
                    entries = np.hstack([first_within(own, own.max(0), tie) for _, own in found])
                    rewards = first[:, shelves[0]], second[:, shelves[1]]
                    peaks = self.polisher.best(table, entries, rewards, unit_values, tie, smooth)
                    kept = (own[:, blocks[0].skip :, blocks[1].skip :] for own in peaks)
                    _store((values, shares), kept, blocks, parts, slice(None))
                    continue
                for some, own in found:
                    peaks = self.price_grid.best(own, tie, smooth, shares is not None)
                    _store((values, shares), peaks, blocks, parts, some)
        return values, shares

    def _rewards(
        self, price_grid: PriceGrid, expectation: Expectation
    ) -> tuple[list[Floats], Floats | None]:
        """Return each product's reward (K, y), and with switching a left cell's value (K, J)."""
        problem, period, rewards, unit_values = self.lattice.problem, self.period, [], []
        for j, axis in enumerate(self.lattice.axes):
            price, share = price_grid.prices[:, j, None], price_grid.shares[:, j, None]
            mean = share * expectation.demand.mean
            over = expectation.leftover(j, np.arange(axis.size) + axis.floor)
            rewards.append(own_reward(problem, period, j, price, axis.stocks, mean, over))
            unit_values.append(leftover_value(problem, period, j, price) * axis.step)
        return rewards, np.hstack(unit_values) if switches(problem) else None

    def _add_extras(self, j: int) -> None:
        """Work out what to add to the next state's value, by what is left and carried (Z, B)."""
        problem, period, axis = self.lattice.problem, self.period, self.lattice.axes[j]
        carry = problem.discount * problem.next_purchase[period, j] - problem.purchase[period, j]
        waiting = None if problem.lost_sales else Waiting(self.lattice, period + 1, j)
        for block in self.layouts[j].blocks:
            extra = carry * axis.step * block.carried[:, axis.supply.ages - 1 :].sum(1)
            if waiting:
                sums = axis.next_sums(block.carried, block.left)
                extra = extra + problem.discount * waiting.difference(sums)
                self._sunk[block] = waiting.sunk(sums)
            elif axis.supply.shelf_life:
                expired = axis.supply.next(tuple(block.carried.T), block.left)[1]
                extra = extra + expired * expired_value(problem, period, j)
            if waiting or extra.any():
                self._extras[block] = np.broadcast_to(extra, block.next_state.shape)

    def _gathered(
        self,
        discounted: Floats,
        curvatures: dict[int, Floats],
        slopes: Floats,
        blocks: Sequence[Block],
        parts: Sequence[slice],
    ) -> Floats:
        """Return beta V_{t+1} as a table over what is left (1, z_1, ..., z_J, B)."""
        size, index, extras = len(blocks), np.zeros((), np.int64), []
        for j, (block, part) in enumerate(zip(blocks, parts, strict=True)):
            shape = [1] * 2 * size
            shape[j], shape[size + j] = len(block.left), -1
            own = block.next_state[:, part].reshape(shape)
            index = index * discounted.shape[j] + own if j else own
            if block in self._extras:
                sunk = slopes[j] * self._sunk[block][:, part] if self._sunk else None
                extra = self._extras[block][:, part]
                extras.append((extra if sunk is None else extra - sunk).reshape(shape))
        table = discounted.take(index)
        for j, curvature in curvatures.items():
            weight = spread_weight(self.lattice, blocks[j].left)
            table -= weight.reshape(-1, *[1] * (2 * size - 1 - j)) * curvature.take(index)
        for extra in extras:
            table += extra
        return table.reshape(1, *index.shape[:size], -1)


def _store(
    tables: Iterable[np.ndarray | None],
    found: Iterable[Any],
    blocks: Sequence[Block],
    parts: Sequence[slice],
    shelves: slice,
) -> None:
    """Write what was found (B, y_1, ...) for some of the first product's shelves in its place."""
    size, place, shape = len(blocks), [], []
    for block, part in zip(blocks, parts, strict=True):
        start, count = block.start + part.start * block.length, part.stop - part.start
        place.append(slice(start, start + count * block.length))
        shape += [count, block.length]
    order = *range(0, 2 * size, 2), *range(1, 2 * size, 2), -1
    for table, own in zip(tables, found, strict=True):
        if table is not None:
            # Splitting axes never copies, so this is a view (B_1, ..., B_J, y_1, ..., y_J, 1 or J).
            view = table[tuple(place)].reshape(*shape, -1).transpose(order)
            view = view[(*[slice(None)] * size, shelves)]
            view[...] = own.reshape(view.shape)


def _parts(blocks: Sequence[Block], numbers: int) -> list[tuple[slice, ...]]:
    """Split blocks into batches of carried rows, where one row has so many numbers."""
    length, pieces = max(BATCH // 8 // numbers, min(8 * BATCH // numbers, 256), 1), []
    for total in reversed([len(block.carried) for block in blocks]):
        count = min(total, length)
        pieces.append([slice(k, min(k + count, total)) for k in range(0, total, count)])
        length //= count
    return list(product(*reversed(pieces)))
