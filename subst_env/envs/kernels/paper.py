"""A step of the paper's model."""

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.compiling import compiled
from subst_env.envs.kernels.layout import (
    BACKLOG,
    DEMAND,
    HOLDING,
    INVENTORY,
    ORDER,
    PRICES,
    PURCHASE,
    REFUSED,
    REVENUE,
    SALVAGE,
    SHARES,
    UNCOMPILED,
    Observations,
    Records,
    Rows,
    borrowing,
)
from subst_env.envs.kernels.selling import sell
from subst_env.envs.kernels.shared import observe, running, stretch


@compiled
def advance(
    cells: Records,
    periods: Records,
    maps: Floats,
    units: Floats,
    customers: Floats,
    noise: Floats,
    state: Floats,
    period: Ints,
    actions: Floats,
    observation: Observations,
    reward: Floats,
    outcome: Floats,
) -> int:
    """Play a period of each unfinished episode, and return how many of those it finishes.

    Update `state` and `period`, and fill their rows of the last three arrays. If an action that
    would be used has a NaN, change nothing and return REFUSED.
    """
    rows, finishing = running(period, len(periods), actions)
    if finishing == REFUSED:
        return REFUSED
    if periods[0].model != UNCOMPILED:
        sell(cells, periods, maps, rows, period, actions, outcome[SHARES], outcome[PRICES])
    _play(cells, periods, customers, noise, rows, actions, state, period, reward, outcome)
    observe(units, len(units), rows, state, period, observation)
    return finishing


@borrowing
def _play(
    cells: Records,
    periods: Records,
    customers: Floats,
    noise: Floats,
    rows: Rows,
    actions: Floats,
    inventory: Floats,
    period: Ints,
    reward: Floats,
    outcome: Floats,
) -> None:
    """Order, meet demand and count the money, given the shares and prices in `outcome`."""
    for i in rows:
        t, cash = np.uint64(period[i]), 0.0
        now = periods[t]
        for j in range(cells.shape[1]):
            cell, stock, share = cells[t, j], inventory[i, j], outcome[SHARES, i, j]
            expected = now.market_size * share
            slope = cell.stock_slope + cell.stock_slope_per_share * share
            up = cell.stock_up + cell.stock_up_per_share * share
            target = stretch(actions[i, j], expected, slope, expected - min(stock, 0.0), up)
            level = max(target, stock) if actions[i, j] > -1 else stock
            if now.raw:
                level = stock + min(max(actions[i, j], 0.0), cell.stock_up)
            demand = share * customers[i, t] + (share if now.proportional else 1.0) * noise[i, t, j]
            left = level - demand
            revenue = outcome[PRICES, i, j] * demand
            purchase = cell.purchase * (level - stock)
            holding = cell.holding * max(left, 0.0)
            backlog = cell.backlog * max(0.0, -left)
            costs = purchase + holding + backlog + cell.opening_value * stock
            cash += now.discount * (revenue + cell.closing_value * left) - costs
            inventory[i, j] = outcome[INVENTORY, i, j] = left
            outcome[ORDER, i, j] = level - stock
            outcome[DEMAND, i, j] = demand
            outcome[REVENUE, i, j] = revenue
            outcome[PURCHASE, i, j] = purchase
            outcome[HOLDING, i, j] = holding
            outcome[BACKLOG, i, j] = backlog
            outcome[SALVAGE, i, j] = cell.salvage * left + 0.0  # adding zero turns -0 into 0
        reward[i] = now.weight * (cash - now.offset)
        period[i] += 1
