"""Dynamic programming on one lattice: backward induction, or value iteration with bounds.

With an infinite horizon, the least and the greatest change d = TV - V of a sweep bracket the
optimal mean profit (Odoni, 1969), and V + d / (1 - beta) brackets the discounted value (MacQueen,
1966). A chain that is periodic, or nearly so, would keep them apart, so a slow iteration is damped.
"""

from collections.abc import Callable

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.accuracy import allowed_error
from subst_env.solvers.lattice.grid.demand import demand_key
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.menu import menu_key
from subst_env.solvers.lattice.period.expectation import Kernel
from subst_env.solvers.lattice.period.orders import best_orders, best_values
from subst_env.solvers.lattice.period.polish import Polisher
from subst_env.solvers.lattice.period.stage import Stage, layouts_of
from subst_env.solvers.lattice.ranges import Ranges
from subst_env.solvers.lattice.size import sweep_work, work
from subst_env.solvers.lattice.strain import Strain, strain_of
from subst_env.solvers.lattice.tables import Tables
from subst_env.solvers.numerics.progress import ProgressBar

Relief = Callable[[Strain], Ranges | None]
"""Answers a strain with wider ranges, or with None to carry on."""


def sweep(
    lattice: Lattice, relief: Relief, aim: float, guess: Tables | None, bar: ProgressBar
) -> Tables | Ranges:
    """Return the optimal tables, or the wider ranges that are needed first.

    Value iteration starts from `guess`, and stops at a relative error of `aim`.
    """
    tables, stage = Tables.empty(lattice), None
    label = f"Solving on {np.prod(lattice.shape):,} states"
    if lattice.problem.infinite:
        if guess is not None:
            tables.values[0] = guess.carried_to(lattice)
        return _iterate(tables, _stage(lattice, 0, None), relief, aim, bar, label) or tables
    bar.start(label, lattice.periods)
    for period in reversed(range(lattice.periods)):
        stage = _stage(lattice, period, stage)
        tables.values[period], wider = _decide(tables, stage, relief)
        if wider:
            return wider
        tables.error += _ignored(stage)
        bar.advance()
    return tables


def _stage(lattice: Lattice, period: int, other: Stage | None) -> Stage:
    """Return a period's stage, with as much of another's as still holds."""
    problem, menu = lattice.problem, lattice.menu(period)
    if other and all(
        key(problem, period) == key(problem, other.period) for key in (demand_key, menu_key)
    ):
        return Stage(lattice, period, menu, other.kernel, other.layouts, other.polisher)
    kernel = Kernel(lattice.demand(period), menu.shares, [axis.size for axis in lattice.axes])
    same = other and other.kernel.margins == kernel.margins
    layouts = other.layouts if other and same else layouts_of(lattice, kernel)
    polisher = None
    if lattice.polished and menu.neighbours is not None:
        polisher = Polisher(menu, kernel, lattice.menu(period, fine=True))
    return Stage(lattice, period, menu, kernel, layouts, polisher)


def _decide(tables: Tables, stage: Stage, relief: Relief) -> tuple[Floats, Ranges | None]:
    """Write a period's decisions. Return its values, and wider ranges if it needs them."""
    lattice, period, layouts = tables.lattice, stage.period, stage.layouts
    table, priced = stage.table(tables.following(period))
    orders = best_orders(lattice, period, layouts, table)
    tables.orders[period] = np.moveaxis(orders.cells, 0, -1)
    tables.ordering[period] = orders.late
    shares = stage.menu.shares[0]
    if priced is not None:
        shares = orders.shares(
            layouts, priced, lattice.free_prices and not lattice.problem.whole_units
        )
    tables.shares[period] = shares
    strain = strain_of(lattice, period, layouts, table, orders, shares)
    return orders.values, relief(strain) if strain.worst else None


def _ignored(stage: Stage) -> float:
    """Bound the money that a period misplaces by cutting the tails of demand short."""
    problem, period, menu = stage.lattice.problem, stage.period, stage.menu
    costs = problem.purchase + problem.holding + problem.backlog + problem.lost_sale
    sales = (menu.shares * (menu.prices + costs[period])).sum(1).max()
    unit = (menu.prices[0] + costs[period]).max()
    demand = stage.kernel.demand
    return float(unit * stage.kernel.ignored.sum() + demand.missed * demand.mean * sales)


def _iterate(
    tables: Tables, stage: Stage, relief: Relief, aim: float, bar: ProgressBar, label: str
) -> Ranges | None:
    lattice, values = tables.lattice, tables.values[0]
    problem, damping, spans = lattice.problem, 1.0, []
    check = settling = 4 + 2 * int(problem.lead_time.max())
    patience = 200 + 20 * max(axis.size for axis in lattice.axes)
    most = int(max(60, 4 * work(lattice)) / sweep_work(lattice))
    bar.start(label, 100)
    while True:
        change = best_values(lattice, 0, stage.layouts, stage.table(values, False)[0]) - values
        low, high = float(change.min()), float(change.max())
        spans.append((high - low) / 2)
        count, middle = len(spans), (low + high) / 2
        stuck = count > patience and spans[-1] > 0.999 * spans[-patience]
        if spans[-1] <= allowed_error(problem, middle, aim) or stuck or count >= most:
            break
        if count > settling + 8 and spans[-1] > 0.4 * spans[-9]:
            damping = 0.7
        values += damping * (change - change[lattice.origin])
        if count == check:  # a range that is too short shows long before the end
            check *= 4
            if wider := _decide(tables, stage, relief)[1]:
                return wider
        if count < 100:
            bar.advance()
    tables.error = spans[-1] + _ignored(stage)
    if problem.discount < 1:
        values += middle / (1 - problem.discount)
        tables.error /= 1 - problem.discount
    else:
        values -= values[lattice.origin]
        tables.gain = middle
    return _decide(tables, stage, relief)[1]
