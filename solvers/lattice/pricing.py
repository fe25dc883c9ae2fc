"""The best order for shares that someone else chose, which is what splits regret in two.

Each distinct set of shares gets a period's sweep of its own, over the pipelines that occur. Where
there are many, rows with nearby shares use one sweep. Their orders are then moved by the difference
in mean demand, and valued at their own shares.
"""

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.solvers.lattice.grid.menu import menu_at
from subst_env.solvers.lattice.period.expectation import Kernel
from subst_env.solvers.lattice.period.orders import best_orders
from subst_env.solvers.lattice.period.stage import Stage, layouts_of
from subst_env.solvers.lattice.tables import Place, Tables

_MOST_SWEEPS = 24


def best_for_shares(tables: Tables, place: Place, period: int, shares: Floats) -> Floats:
    """Return the relative value of states when their shares (n, J) are given."""
    lattice, following = tables.lattice, tables.following(period)
    problem, demand, sizes = lattice.problem, lattice.demand(period), [a.size for a in lattice.axes]
    orders, ordering = np.zeros(place.above.shape), np.zeros(place.weights.shape, bool)
    groups = _groups(shares, lattice.free_prices)
    for group in range(groups.max() + 1):
        rows = np.flatnonzero(groups == group)
        corners, own = place.corners[:, rows], shares[rows]
        chosen = own[abs(own - own.mean(0)).sum(1).argmin()][None]
        only = [
            np.unique(np.searchsorted(axis.first, states, "right") - 1)
            for axis, states in zip(lattice.axes, corners, strict=True)
        ]
        kernel = Kernel(demand, chosen, sizes)
        layouts = layouts_of(lattice, kernel, only)
        stage = Stage(lattice, period, menu_at(problem, period, chosen), kernel, layouts)
        best = best_orders(lattice, period, layouts, stage.table(following)[0])
        index = tuple(np.searchsorted(a.states, b) for a, b in zip(layouts, corners, strict=True))
        found = np.moveaxis(best.cells[(slice(None), *index)], 0, -1)
        if not problem.whole_units:
            more = ((own - chosen) * demand.mean / lattice.steps)[:, None]
            free = (found > 0) & (found < problem.capacity[period] / lattice.steps - 1e-6)
            found = np.maximum(found + more * free, 0)
        orders[rows], ordering[rows] = found, best.late[index]
    at_corners = np.broadcast_to(shares[:, None], orders.shape)
    order, _ = tables.blend(place, period, orders, at_corners, ordering)
    return tables.worth(place, period, order, shares)


def _groups(shares: Floats, free: bool) -> Ints:
    """Number the rows so that those with the same number have about the same shares."""
    roots, width = np.sqrt(shares), 1e-9
    while True:
        cells, groups = np.unique(np.floor(roots / width), axis=0, return_inverse=True)
        if not free or len(cells) <= _MOST_SWEEPS:
            return groups.ravel()
        width = max(1.3 * width, np.ptp(roots, axis=0).max() / _MOST_SWEEPS, roots.max() / 60)
