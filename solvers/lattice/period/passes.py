"""G for two products with ages and nothing to price, in one pass along each product's axis.

`backup.py` lists next period's value for both products' leftovers at once, which many prices then
share. With ages that table is several times the size of G, and one price does not repay it. Without
switching the mean is taken for one product and then for the other. Switching adds a term for each
product that sells out, which is small: its next state then depends only on what is on order.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.lattice.grid.lattice import Lattice, is_separable
from subst_env.solvers.lattice.grid.layout import Block, Layout
from subst_env.solvers.lattice.period.expectation import BATCH

_LONGEST_SHELF = 128
"""The chances of what is left take the cube of this many numbers, 16 MB."""


def takes_passes(lattice: Lattice) -> bool:
    """Tell whether this way suits a lattice."""
    axes = lattice.axes
    suits = len(axes) == 2 and lattice.problem.has_one_price and is_separable(lattice.problem)
    aged = any(axis.supply.shelf_life for axis in axes)
    return suits and aged and max(axis.size for axis in axes) <= _LONGEST_SHELF


class Passes:
    """The parts of G that do not change from sweep to sweep.

    Args:
        layouts: Each product's.
        chances: Each product's (y, z): of selling out with ..., 2, 1 switchers, then of leftovers.
        reward: The period's reward (y_1, y_2).
        extras: What each block adds to next period's value (Z, B), if anything.
    """

    def __init__(
        self,
        layouts: list[Layout],
        chances: list[Floats],
        reward: Floats,
        extras: dict[Block, Floats],
    ) -> None:
        self.layouts, self._table = layouts, np.empty([layout.size for layout in layouts])
        self.left = [own[:, -len(own) :] for own in chances]
        """The chances (y, z) of each leftover, with nobody switching from this product."""
        leaving = [own[:, : -len(own)][:, ::-1] for own in chances]
        self.asked, self.fixed, self.sold_out, self.index = [], [], [], []
        for j, (layout, left) in enumerate(zip(layouts, self.left, strict=True)):
            each, others = np.arange(len(left)), leaving[1 - j]
            always = left + np.outer(leaving[j].sum(1), each == 0)
            lowered = (each - np.arange(1, others.shape[1] + 1)[:, None]).clip(min=0)
            taken = np.tensordot(others, np.eye(len(left))[lowered], 1)
            # The chances (y, the other's y, z) of a leftover after some switchers have come. Both
            # products selling out is counted once, in the second's term.
            after, alone = (np.einsum("ya,xaz->yxz", own, taken) for own in (always, left))
            self.asked.append(after if j else alone)
            overall = after + always[:, None] * (1 - others.sum(1))[:, None]
            added = (extras.get(b, np.zeros(b.next_state.shape))[..., None] for b in layout.blocks)
            self.fixed.append(_mean(layout, overall, added))
            shelf = np.hstack(
                [np.tile(b.skip + np.arange(b.length), len(b.carried)) for b in layout.blocks]
            )
            empty = np.hstack([np.repeat(b.next_state[0], b.length) for b in layout.blocks])
            states, which = np.unique(empty * leaving[j].any(), return_inverse=True)
            self.sold_out.append(states)
            self.index.append(shelf * len(states) + which)
            if j == 0:
                self.fixed[0] += reward[shelf, :, None]

    def table(self, discounted: Floats) -> Floats:
        """Return G for every pair of post-decision states, from beta V_{t+1}. It is reused."""
        first, second = self.layouts
        terms = []
        for j, values in enumerate((discounted, discounted.T)):
            own = values[:, self.sold_out[1 - j]]
            term = _mean(self.layouts[j], self.asked[j], _gathered(self.layouts[j], own))
            terms.append((term + self.fixed[j]).reshape(len(term), -1))
        partial = _mean(second, self.left[1][:, None], _gathered(second, discounted.T))
        partial, by_row = np.ascontiguousarray(partial[:, 0].T), np.ascontiguousarray(terms[1].T)
        table = self._table
        for block in first.blocks:
            matrix = self.left[0][block.skip : block.skip + block.length, : len(block.left)]
            each = max(BATCH // 4 // (len(block.left) * second.size), 1)
            for k in range(0, len(block.carried), each):
                states = block.next_state[:, k : k + each].T
                rows = slice(
                    start := block.start + k * block.length, start + len(states) * block.length
                )
                out = table[rows]
                np.matmul(matrix, partial[states], out=out.reshape(len(states), block.length, -1))
                out += terms[0][rows].take(self.index[1], 1)
                out += by_row[self.index[0][rows]]
        return table


def _gathered(layout: Layout, values: Floats) -> Iterator[Floats]:
    return (values[block.next_state] for block in layout.blocks)


def _mean(layout: Layout, chances: Floats, values: Iterable[Floats]) -> Floats:
    """Return the means (pairs, m, n) of each block's values (Z, B, n), under chances (y, m, z)."""
    parts = []
    for block, table in zip(layout.blocks, values, strict=True):
        own = chances[block.skip : block.skip + block.length, :, : len(block.left)]
        mean = np.tensordot(own, table, 1).transpose(2, 0, 1, 3)
        parts.append(mean.reshape(-1, *mean.shape[2:]))
    return np.concatenate(parts)
