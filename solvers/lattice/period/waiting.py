"""What a backlog state is worth, compared with the lattice state that stands for it.

Let C_i be the stock plus the first i amounts on order. The period i from now costs
b (D_i - C_i) + (h + b) (C_i - D_i)^+, where D_i is the demand until its end, and nothing else
depends on when those amounts arrive. While C_i is negative the second term is zero, whatever the
prices. If there is nothing to price its mean is known for any C_i, and only the position matters.
Below the floor, each unit of backlog costs what the last one above it does.
"""

import numpy as np
from scipy import fft

from subst_env.arrays import Floats
from subst_env.solvers.lattice.grid.lattice import Lattice


class Waiting:
    """The comparison for one product's states at the start of a period."""

    def __init__(self, lattice: Lattice, period: int, product: int) -> None:
        problem, axis = lattice.problem, lattice.axes[product]
        self.axis, self._terms = axis, []
        ahead = axis.slots if problem.infinite else min(axis.slots, problem.horizon - period)
        total, first = np.ones(1), 0
        for i in range(ahead):
            t = 0 if problem.infinite else period + i
            weight, over = problem.discount**i * axis.step, None
            if lattice.nothing_to_price:
                demand, share = lattice.demand(t), lattice.menu(t).shares[:, product]
                returns, reach, _ = demand.extent(product, share, 2 * axis.size)
                own = demand.weights @ demand.chances(product, share, -returns, returns + reach + 1)
                count, first = len(total) + returns + reach, first - returns
                total = fft.irfft(fft.rfft(total, count) * fft.rfft(own[0], count), count)
                levels = np.pad(total, (1, axis.size - first)).cumsum().cumsum()
                over = first - axis.floor + np.arange(len(levels)), levels
            backlog, holding = problem.backlog[t, product], problem.holding[t, product]
            self._terms.append((weight * backlog, weight * (backlog + holding), over))

    def worth(self, sums: np.ndarray) -> Floats:
        """Return the value of states less that of the hastened ones, from their running sums."""
        sooner, worth = self.axis.hastened(sums), np.zeros(sums.shape[:-1])
        for i, (backlog, both, over) in enumerate(self._terms):
            worth += backlog * (sums[..., i] - sooner[..., i])
            if over is not None:
                worth -= both * (np.interp(sums[..., i], *over) - np.interp(sooner[..., i], *over))
        return worth

    def sunk(self, sums: np.ndarray) -> Floats:
        """Return by how many units the positions are below the floor."""
        return np.maximum(-sums[..., -1], 0) * self.axis.step
