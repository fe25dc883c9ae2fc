"""Two corrections to a value that is read from the nearest states on the lattice.

Curvature. Continuous stock is read linearly between nodes. A fraction s across a cell, the line is
above the value by s (1 - s) / 2 times its second difference. Demand that is spread over the cell
makes that 1 / 12 on average. Left in, this error would add up over all the periods.

Waiting. Backlog with units on order is listed as if they had arrived. Let C_i be the stock plus the
first i amounts on order, and D_i the demand until the end of the period i from now. That period
costs b (D_i - C_i) + (h + b) (C_i - D_i)^+, and nothing else depends on when those amounts arrive.
While C_i is negative the second term is zero, whatever the prices. If there is nothing to price its
mean is known for any C_i, and only the position matters. Below the floor, each unit of backlog
costs what the last one above it does.
"""

import numpy as np
from scipy import fft

from subst_env.arrays import Floats, Ints
from subst_env.solvers.lattice.grid.lattice import Lattice


def second_differences(lattice: Lattice, period: int, values: Floats) -> dict[int, Floats]:
    """Return the second differences of values in the stock of each product with spread demand."""
    found = {}
    for j in () if lattice.problem.whole_units else np.flatnonzero(lattice.smooth[period]).tolist():
        first = lattice.axes[j].first
        low, high = (np.repeat(ends, np.diff(first)) for ends in (first[:-1] + 1, first[1:] - 2))
        each, own = np.arange(first[-1]), np.moveaxis(values, j, 0)
        second = np.zeros(own.shape)
        second[1:-1] = np.diff(own, 2, 0)
        # Averaging with the neighbours keeps a sawtooth from growing.
        near = np.clip(np.add.outer([-1, 0, 0, 1], each), low, high) * (low <= high)
        found[j] = np.ascontiguousarray(np.moveaxis(second[near].mean(0), 0, j))
    return found


def spread_weight(lattice: Lattice, left: Ints) -> Floats:
    """Return how much of its second difference to take off the value of each leftover.

    Selling out leaves exactly nothing, so that node hands its half of a cell to the next.
    """
    if not lattice.problem.lost_sales:
        return np.full(left.shape, 1 / 12)
    return np.array([0, 1.5, 1])[left.clip(0, 2)] / 12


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
            if problem.has_one_price:
                demand, share = lattice.demand(t), lattice.price_grid(t).shares[:, product]
                returns, support, _ = demand.extent(product, share, 2 * axis.size)
                own = demand.weights @ demand.chances(
                    product, share, -returns, returns + support + 1
                )
                count, first = len(total) + returns + support, first - returns
                total = fft.irfft(fft.rfft(total, count) * fft.rfft(own[0], count), count)
                levels = np.pad(total, (1, axis.size - first)).cumsum().cumsum()
                over = first - axis.floor + np.arange(len(levels)), levels
            backlog, holding = problem.backlog[t, product], problem.holding[t, product]
            self._terms.append((weight * backlog, weight * (backlog + holding), over))

    def difference(self, sums: np.ndarray) -> Floats:
        """Return the value of states less that of the hastened ones, from their running sums."""
        sooner, difference = self.axis.hastened(sums), np.zeros(sums.shape[:-1])
        for i, (backlog, both, over) in enumerate(self._terms):
            difference += backlog * (sums[..., i] - sooner[..., i])
            if over is not None:
                difference -= both * (
                    np.interp(sums[..., i], *over) - np.interp(sooner[..., i], *over)
                )
        return difference

    def sunk(self, sums: np.ndarray) -> Floats:
        """Return by how many units the positions are below the floor."""
        return np.maximum(-sums[..., -1], 0) * self.axis.step
