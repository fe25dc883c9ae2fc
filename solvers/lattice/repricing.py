"""The best order for shares that someone else chose, which is what splits regret in two.

Each distinct set of shares gets a period's sweep of its own, over the pipelines that occur. Where
there are many, rows with nearby shares use one sweep. Their orders are then moved by the difference
in mean demand, and valued at their own shares.
"""

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.solvers.lattice.grid.prices import price_grid_at
from subst_env.solvers.lattice.period.backup import Backup
from subst_env.solvers.lattice.period.orders import best_orders
from subst_env.solvers.lattice.size import price_count
from subst_env.solvers.lattice.tables import Location, Tables

_MOST_SWEEPS = 24
"""The most sweeps for one batch of states, about what a solve of as many periods takes."""
_MOST_BYTES = 200 << 20
"""The memory for remembered sweeps."""
_Found = tuple[list[Ints], np.ndarray, np.ndarray]
"""Each product's states, their orders in cells, and where the joint cost is worth paying."""


class Repricer:
    """Values states at given shares. It remembers the sweeps of a ladder, if they are small."""

    def __init__(self, tables: Tables) -> None:
        self.tables, lattice = tables, tables.lattice
        small = price_count(lattice) * tables.orders.nbytes <= _MOST_BYTES
        self._known: dict[tuple[int, bytes], _Found] | None = None
        if small and not lattice.problem.has_free_prices:
            self._known = {}

    def values(self, location: Location, period: int, shares: Floats) -> Floats:
        """Return the relative value of states when their shares (n, J) are given."""
        tables, lattice, problem = self.tables, self.tables.lattice, self.tables.lattice.problem
        orders, ordering = np.zeros(location.above.shape), np.zeros(location.weights.shape, bool)
        groups = _groups(shares, problem.has_free_prices)
        for group in range(groups.max() + 1):
            rows = np.flatnonzero(groups == group)
            corners, own = location.corners[:, rows], shares[rows]
            chosen = own[abs(own - own.mean(0)).sum(1).argmin()]
            states, cells, placed = self._orders(period, chosen, corners)
            index = tuple(np.searchsorted(a, b) for a, b in zip(states, corners, strict=True))
            found = cells[index].astype(np.float64)
            if not problem.whole_units:
                more = ((own - chosen) * lattice.demand(period).mean / lattice.steps)[:, None]
                found = np.maximum(found + more * lattice.is_free(found, period), 0)
            orders[rows], ordering[rows] = found, placed[index]
        at_corners = np.broadcast_to(shares[:, None], orders.shape)
        order, _ = tables.blend(location, period, orders, at_corners, ordering)
        return tables.action_value(location, period, order, shares)

    def _orders(self, period: int, shares: Floats, wanted: Ints) -> _Found:
        """Return the best orders at one set of shares, for at least the wanted states (J, ...)."""
        lattice, key, only = self.tables.lattice, (period, shares.round(12).tobytes()), None
        if self._known is None:
            own = zip(lattice.axes, wanted, strict=True)
            only = [np.unique(np.searchsorted(a.first, states, "right") - 1) for a, states in own]
        elif key in self._known:
            return self._known[key]
        price_grid = price_grid_at(lattice.problem, period, shares[None])
        backup = Backup(lattice, period, price_grid, only=only)
        layouts, table = backup.layouts, backup.table(self.tables.continuation(period))[0]
        best = best_orders(lattice, period, layouts, table)
        cells = np.moveaxis(best.cells, 0, -1).astype(np.float32)
        found = [layout.states for layout in layouts], cells, best.ordering
        if self._known is not None:
            self._known[key] = found
        return found


def _groups(shares: Floats, free: bool) -> Ints:
    """Number the rows so that those with the same number have about the same shares."""
    roots, width = np.sqrt(shares), 1e-9
    while True:
        cells, groups = np.unique(np.floor(roots / width), axis=0, return_inverse=True)
        if not free or len(cells) <= _MOST_SWEEPS:
            return groups.ravel()
        width = max(1.3 * width, np.ptp(roots, axis=0).max() / _MOST_SWEEPS, roots.max() / 60)
