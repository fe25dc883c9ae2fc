"""Dynamic programming on one lattice: backward induction, or value iteration with bounds.

With an infinite horizon, the least and the greatest change d = TV - V of a sweep bracket the
optimal mean profit (Odoni, 1969), and V + d / (1 - beta) brackets the discounted value (MacQueen,
1966). A chain that is periodic, or nearly so, would keep them apart, so a slow iteration is damped.
"""

from collections.abc import Callable

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.accuracy import allowed_error
from subst_env.solvers.lattice.binding import binding_bounds
from subst_env.solvers.lattice.period.backup import Backup
from subst_env.solvers.lattice.period.orders import best_orders, best_values
from subst_env.solvers.lattice.size import MOST_SIZE, size_of, sweep_size
from subst_env.solvers.lattice.tables import Tables
from subst_env.solvers.numerics.progress import ProgressBar

Check = Callable[[np.ndarray], None]
"""Is shown the `binding_bounds` of a period, and raises `Binds` unless the sweep may go on."""


def sweep(tables: Tables, check: Check, aim: float, bar: ProgressBar) -> None:
    """Fill in the optimum. Value iteration goes on from the tables, to a relative error `aim`."""
    lattice, backup = tables.lattice, None
    is_infinite = lattice.problem.infinite
    bar.start(
        f"Solving on {np.prod(lattice.shape):,} states", 100 if is_infinite else lattice.periods
    )
    if is_infinite:
        _iterate(tables, Backup(lattice, 0, lattice.price_grid(0)), check, aim, bar)
        return
    for period in reversed(range(lattice.periods)):
        backup = Backup(lattice, period, lattice.price_grid(period), backup)
        tables.values[period] = _decide(tables, backup, check)
        tables.error += _ignored(backup)
        bar.advance()


def _decide(tables: Tables, backup: Backup, check: Check) -> Floats:
    """Write a period's decisions, check them against the bounds, and return its values."""
    lattice, period, layouts = tables.lattice, backup.period, backup.layouts
    table, priced = backup.table(tables.continuation(period))
    orders = best_orders(lattice, period, layouts, table)
    tables.orders[period] = np.moveaxis(orders.cells, 0, -1)
    tables.ordering[period] = orders.ordering
    shares = backup.price_grid.shares[0]
    if priced is not None:
        shares = orders.shares(
            layouts, priced, lattice.problem.has_free_prices and not lattice.problem.whole_units
        )
    tables.shares[period] = shares
    check(binding_bounds(lattice, period, layouts, table, orders, shares))
    return orders.values


def _ignored(backup: Backup) -> float:
    """Bound the money that a period misplaces by cutting the tails of demand short."""
    problem, period, price_grid = backup.lattice.problem, backup.period, backup.price_grid
    costs = problem.purchase + problem.holding + problem.backlog + problem.lost_sale
    sales = (price_grid.shares * (price_grid.prices + costs[period])).sum(1).max()
    unit = (price_grid.prices[0] + costs[period]).max()
    demand = backup.expectation.demand
    return float(unit * backup.expectation.ignored.sum() + demand.missed * demand.mean * sales)


def _iterate(tables: Tables, backup: Backup, check: Check, aim: float, bar: ProgressBar) -> None:
    """Write the tables of an infinite horizon, by relative value iteration."""
    lattice, values = tables.lattice, tables.values[0]
    problem, damping, spans = lattice.problem, 1.0, []
    # The effect of an order needs about so many sweeps to pass through all that is carried.
    settling = 4 + 2 * max(axis.carried for axis in lattice.axes)
    # Values carried over from fewer ages are right again once those ages have gone.
    due = settling // 2 if values.any() and problem.shelf_life.any() else settling
    # A bracket that has not moved while stock could cross the range many times never will.
    patience = 200 + 20 * max(axis.size for axis in lattice.axes)
    # A small lattice costs about as much as 30,000 values, whatever its size.
    most = int(max(MOST_SIZE / 10, 4 * size_of(lattice)) / (sweep_size(lattice) + 30_000))
    while True:
        change = best_values(lattice, 0, backup.layouts, backup.table(values, False)[0]) - values
        low, high = float(change.min()), float(change.max())
        spans.append((high - low) / 2)
        count, middle = len(spans), (low + high) / 2
        stuck = count > patience and spans[-1] > 0.999 * spans[-patience]
        if spans[-1] <= allowed_error(problem, middle, aim) or stuck or count >= most:
            break
        if count > settling + 8 and spans[-1] > 0.4 * spans[-9]:
            damping = 0.7  # eight sweeps did not shrink the bracket by much more than half
        values += damping * (change - change[lattice.origin])
        if count == due:  # a range that is too short shows long before the end
            due *= 4
            _decide(tables, backup, check)
        if count < 100:
            bar.advance()
    tables.error = spans[-1] + _ignored(backup)
    if problem.discount < 1:
        values += middle / (1 - problem.discount)
        tables.error /= 1 - problem.discount
    else:
        values -= values[lattice.origin]
        tables.gain = middle
    _decide(tables, backup, check)
