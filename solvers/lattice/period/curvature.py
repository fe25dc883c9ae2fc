"""What reading a value linearly between the nodes misses, where stock is continuous.

A fraction s across a cell, the line is above the value by s (1 - s) / 2 times its second
difference. Demand that is spread over the cell makes that 1 / 12 on average. Taking it off leaves
a far smaller error, which would otherwise add up over all the periods.
"""

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.solvers.lattice.grid.lattice import Lattice


def bends(lattice: Lattice, period: int, values: Floats) -> dict[int, Floats]:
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
