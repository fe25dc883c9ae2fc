"""A step of a problem with frictions: sell, draw demand, order, fulfil and count the cash."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.envs.kernels import layout as at
from subst_env.envs.kernels.counts import binomial_quantile, own_uniform, poisson_quantiles
from subst_env.envs.kernels.layout import Rows, Step, inlined, inner, outer
from subst_env.envs.kernels.selling import sell
from subst_env.envs.kernels.shared import TINY, running, show, stretch


@outer
def advance(arrays: tuple[Any, ...]) -> int:
    """Do what `paper.advance` does."""
    step = Step(*arrays)
    (rows, finishing), model = running(step), step.periods[0].model
    if model == at.FIXED or model == at.LADDER:
        pick(step, rows)
    elif model != at.UNCOMPILED:
        sell(step, rows)
    play(step, rows, step.outcome[at.SHARES])
    show(step, rows, step.outcome[at.SALES])
    return finishing


@inlined
def play(step: Step, rows: Rows, shares: Floats) -> None:
    """Play the rest of the period, once prices are set. Customers come at these shares."""
    _draw(step, rows, shares)
    _place(step, rows)
    if step.periods[0].switching:
        _switch(step, rows, shares)
    if step.periods[0].perishes:
        _age(step, rows)
    _count(step, rows)


@inlined
def pick(step: Step, rows: Rows) -> None:
    """Write the shares, prices and rungs that are fixed, or those of a logit ladder."""
    cells, rungs, period, rules = step.cells, step.rungs, step.period, step.periods[0]
    shares, prices, products = step.outcome[at.SHARES], step.outcome[at.PRICES], cells.shape[1]
    if rules.model == at.FIXED:
        for i in rows:
            for j in range(products):
                cell = cells[np.uint64(period[i]), j]
                shares[i, j], prices[i, j] = cell.centre, cell.low
        return
    is_box, sign = rules.kind == at.BOX, 1.0 if rules.by_price else -1.0
    actions = step.actions if is_box else step.entries
    for i in rows:
        t, total = np.uint64(period[i]), 1.0
        for j in range(products):
            cell, entry = cells[t, j], actions[i, np.uint64(products + j)]
            if is_box and rules.raw:
                price, entry = entry, 0.0
                for k in range(1, cell.rungs):
                    entry += 2 * price > rungs[0, j, k - 1] + rungs[0, j, k]
            elif is_box:
                entry = (1 + sign * min(max(entry, -1.0), 1.0)) / 2 * cell.rungs
            rung = step.rung[i, j] = np.uint64(min(max(int(entry), cell.first), cell.last))
            prices[i, j], shares[i, j] = rungs[0, j, rung], rungs[1, j, rung]
            total += shares[i, j]
        for j in range(products):
            shares[i, j] /= total


@inner
def _draw(step: Step, rows: Rows, shares: Floats) -> None:
    """Write the demand that these shares meet."""
    customers, noise, period = step.customers, step.noise, step.period
    products, rules, demand = shares.shape[1], step.periods[0], step.outcome[at.DEMAND]
    if not rules.whole_units:
        for i in rows:
            t = np.uint64(period[i])
            for j in range(products):
                scale = shares[i, j] if rules.proportional else 1.0
                demand[i, j] = shares[i, j] * customers[i, t] + scale * noise[i, t, j]
        return
    if rules.listed:  # there is one product
        for i in rows:
            t = np.uint64(period[i])
            demand[i, 0] = binomial_quantile(customers[i, t], shares[i, 0], noise[i, t, 0])
        return
    flat, k = np.empty((3, len(rows) * products)), np.uint64(0)
    for i in rows:
        t = np.uint64(period[i])
        for j in range(products):
            flat[0, k], flat[1, k] = max(shares[i, j] * customers[i, t], 0.0), noise[i, t, j]
            k += np.uint64(1)
    poisson_quantiles(flat[0], flat[1], flat[2])
    k = np.uint64(0)
    for i in rows:
        for j in range(products):
            demand[i, j] = flat[2, k]
            k += np.uint64(1)


@inlined
def _place(step: Step, rows: Rows) -> None:
    """Order, and serve each product's own customers.

    Until `_count`, ON_ORDER holds the opening position and INVENTORY what is left on the shelf.
    """
    cells, state, outcome, rules = step.cells, step.state, step.outcome, step.periods[0]
    is_box, whole_units = rules.kind == at.BOX, rules.whole_units
    losing, packs, raw = float(rules.lost_sales), rules.packs, rules.raw
    actions = step.actions if is_box else step.entries
    for j in range(cells.shape[1]):
        slots, column = cells[0, j].lead_time - 1, cells[0, j].column
        pack, least = cells[0, j].pack, cells[0, j].least_order
        keeps = 0.0 if cells[0, j].shelf_life else 1.0
        for i in rows:
            cell, entry = cells[np.uint64(step.period[i]), j], actions[i, j]
            position = stock = state[i, j]
            for k in range(slots):
                position += state[i, np.uint64(column + k)]
            if is_box and raw:
                order = max(entry, 0.0)
            elif is_box:
                expected, slope = cell.cover * outcome[at.SHARES, i, j], cell.stock_slope
                counted = position * keeps
                up = max(min(cell.stock_up, counted + cell.capacity) - expected, slope / 10)
                target = stretch(entry, expected, slope, expected - min(counted, 0.0), up)
                order = max(target - counted, 0.0) * (entry > -1)
            else:
                deep = np.ceil(max(-position - cell.usual_backlog, 0.0) / pack)
                order = (least + (entry - 1 + deep) * pack) * (entry > 0)
            order = min(order, cell.capacity)
            if packs:
                nearest = max(np.floor(order / pack + 0.5) * pack, least) * (order >= least / 2)
                order = min(nearest, np.floor(cell.capacity / pack) * pack)
                order *= order >= least
            elif whole_units:
                order = np.floor(order + 0.5)
            shelf = step.shelf[i, j] = stock + order * (slots < 0)
            demand = outcome[at.DEMAND, i, j]
            lost = max(demand - shelf, 0.0) * losing
            outcome[at.ORDER, i, j], outcome[at.ON_ORDER, i, j] = order, position
            outcome[at.LOST_SALES, i, j], outcome[at.SWITCHED, i, j] = lost, 0.0
            outcome[at.INVENTORY, i, j] = shelf - demand + lost


@inner
def _switch(step: Step, rows: Rows, shares: Floats) -> None:
    """Write into SWITCHED how many ask for each product as their second choice."""
    cells, products = step.cells, shares.shape[1]
    lost, asked = step.outcome[at.LOST_SALES], step.outcome[at.SWITCHED]
    if not step.periods[0].whole_units:
        for i in rows:
            total = 0.0
            for j in range(products):
                others = 1 - shares[i, j]
                leaving = lost[i, j] * cells[0, j].substitution * (others > 0)
                asked[i, j] = leaving / max(others, TINY)
                total += asked[i, j]
            for j in range(products):
                asked[i, j] = shares[i, j] * (total - asked[i, j])
        return
    # Take every row's first customer, then every second one: a loop for each row would mispredict.
    short = np.empty(len(rows), np.uint64)
    for j in range(products):
        sigma, count, customer = cells[0, j].substitution, 0, 0
        for i in rows:
            short[count] = i
            count += lost[i, j] * sigma * (1 - shares[i, j]) > 0
        while count:
            waiting, count, customer = count, 0, customer + 1
            for place in range(waiting):
                i = short[place]
                point = own_uniform(step.noise[i, np.uint64(step.period[i]), j], customer)
                point *= (1 - shares[i, j]) / sigma
                for k in range(products):
                    share = shares[i, k] * (k != j)
                    asked[i, k] += (point >= 0) & (point < share)
                    point -= share
                short[np.uint64(count)] = i
                count += lost[i, j] > customer


@inlined
def _age(step: Step, rows: Rows) -> None:
    """Take the sales from the stock by age, write what expires, and move the rest down a slot.

    The last slot is left for `_count`, which knows what arrives.
    """
    state, outcome = step.state, step.outcome
    for j in range(step.cells.shape[1]):
        cell = step.cells[0, j]
        first, last = cell.oldest, cell.oldest + cell.shelf_life - 1
        for i in rows:
            outcome[at.WASTE, i, j] = 0.0
            if not cell.shelf_life:
                continue
            state[i, np.uint64(last)] += outcome[at.ORDER, i, j] * (cell.lead_time == 0)
            # What is left is the last to be sold.
            left = max(outcome[at.INVENTORY, i, j] - outcome[at.SWITCHED, i, j], 0.0)
            for k in range(cell.shelf_life):
                column = np.uint64(first + k if cell.newest_first else last - k)
                state[i, column] = min(state[i, column], left)
                left -= state[i, column]
            outcome[at.WASTE, i, j] = state[i, np.uint64(first)]
            for k in range(first, last):
                state[i, np.uint64(k)] = state[i, np.uint64(k + 1)]


@inlined
def _count(step: Step, rows: Rows) -> None:
    """Serve those who switch, move the orders along, and count the money."""
    cells, period, state, outcome = step.cells, step.period, step.state, step.outcome
    products, perishes = cells.shape[1], step.periods[0].perishes
    for i in rows:
        t, cash, placed = np.uint64(period[i]), 0.0, 0.0
        now = step.periods[t]
        for j in range(products):
            placed += outcome[at.ORDER, i, j] > 0
        joint = now.joint_order_cost / max(placed, 1.0)
        for j in range(products):
            cell, order = cells[t, j], outcome[at.ORDER, i, j]
            left, lost = outcome[at.INVENTORY, i, j], outcome[at.LOST_SALES, i, j]
            switched = min(outcome[at.SWITCHED, i, j], max(left, 0.0))
            sales, left = outcome[at.DEMAND, i, j] - lost + switched, left - switched
            arriving, waiting = order * (cell.lead_time > 0), 0.0
            for k in range(cell.lead_time - 2, -1, -1):
                column = np.uint64(cell.column + k)
                waiting += arriving
                state[i, column], arriving = arriving, state[i, column]
            if perishes:
                left -= outcome[at.WASTE, i, j]
                outcome[at.WASTE_COST, i, j] = cell.waste * outcome[at.WASTE, i, j] + 0.0
                cash -= outcome[at.WASTE_COST, i, j]
                if cell.shelf_life:
                    state[i, np.uint64(cell.oldest + cell.shelf_life - 1)] = arriving
            stock = left + arriving
            revenue, purchase = outcome[at.PRICES, i, j] * sales, cell.purchase * order
            holding, backlog = cell.holding * max(left, 0.0), cell.backlog * max(0.0, -left)
            fixed, penalty = (cell.order_cost + joint) * (order > 0), cell.lost_sale * lost
            costs = purchase + holding + backlog + fixed + penalty
            costs += cell.opening_value * outcome[at.ON_ORDER, i, j]
            cash += now.discount * (revenue + cell.closing_value * (stock + waiting)) - costs
            state[i, j] = outcome[at.INVENTORY, i, j] = stock
            outcome[at.REVENUE, i, j], outcome[at.PURCHASE, i, j] = revenue, purchase
            outcome[at.HOLDING, i, j], outcome[at.BACKLOG, i, j] = holding, backlog
            outcome[at.SALVAGE, i, j] = cell.salvage * (stock + waiting) + 0.0
            outcome[at.SALES, i, j], outcome[at.SWITCHED, i, j] = sales, switched
            outcome[at.ON_ORDER, i, j] = waiting
            outcome[at.ORDER_COST, i, j], outcome[at.LOST_SALE_COST, i, j] = fixed, penalty
        step.reward[i] = now.weight * (cash - now.offset)
        period[i] += 1
