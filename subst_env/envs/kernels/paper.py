"""A step of the paper's model."""

from typing import Any

import numpy as np

from subst_env.envs.kernels import layout as at
from subst_env.envs.kernels.layout import Rows, Step, borrowing, outer
from subst_env.envs.kernels.selling import sell
from subst_env.envs.kernels.shared import running, show, stretch


@outer
def advance(arrays: tuple[Any, ...]) -> int:
    """Play a period of each unfinished episode, and return how many of those it finishes.

    `arrays` are the fields of a `Step`. Update its episodes, and fill their rows of the last three
    arrays. If an action that would be used cannot be played, change nothing and return REFUSED.
    """
    step = Step(*arrays)
    rows, finishing = running(step)
    if step.periods[0].model != at.UNCOMPILED:
        sell(step, rows)
    _play(step, rows)
    show(step, rows, step.outcome[at.DEMAND])
    return finishing


@borrowing  # inlined, it is 5% slower with hundreds of products
def _play(step: Step, rows: Rows) -> None:
    """Order, meet demand and count the money, given the shares and prices in the outcome."""
    cells, actions, inventory, outcome = step.cells, step.actions, step.state, step.outcome
    for i in rows:
        t, cash = np.uint64(step.period[i]), 0.0
        now = step.periods[t]
        for j in range(cells.shape[1]):
            cell, stock, share = cells[t, j], inventory[i, j], outcome[at.SHARES, i, j]
            expected = now.market_size * share
            slope = cell.stock_slope + cell.stock_slope_per_share * share
            up = cell.stock_up + cell.stock_up_per_share * share
            target = stretch(actions[i, j], expected, slope, expected - min(stock, 0.0), up)
            level = max(target, stock) if actions[i, j] > -1 else stock
            if now.raw:
                level = stock + min(max(actions[i, j], 0.0), cell.stock_up)
            scale = share if now.proportional else 1.0
            demand = share * step.customers[i, t] + scale * step.noise[i, t, j]
            left = level - demand
            revenue = outcome[at.PRICES, i, j] * demand
            purchase = cell.purchase * (level - stock)
            holding = cell.holding * max(left, 0.0)
            backlog = cell.backlog * max(0.0, -left)
            costs = purchase + holding + backlog + cell.opening_value * stock
            cash += now.discount * (revenue + cell.closing_value * left) - costs
            inventory[i, j] = outcome[at.INVENTORY, i, j] = left
            outcome[at.ORDER, i, j] = level - stock
            outcome[at.DEMAND, i, j] = demand
            outcome[at.REVENUE, i, j] = revenue
            outcome[at.PURCHASE, i, j] = purchase
            outcome[at.HOLDING, i, j] = holding
            outcome[at.BACKLOG, i, j] = backlog
            outcome[at.SALVAGE, i, j] = cell.salvage * left + 0.0  # adding zero turns -0 into 0
            if now.shows_sales:
                step.shelf[i, j] = stock + (level - stock)
        step.reward[i] = now.weight * (cash - now.offset)
        step.period[i] += 1
