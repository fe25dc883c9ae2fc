"""A step of a problem with frictions: sell, draw demand, order, fulfil and count the cash."""

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.compiling import compiled
from subst_env.envs.kernels import layout as at
from subst_env.envs.kernels.counts import binomial_quantile, own_uniform, poisson_quantiles
from subst_env.envs.kernels.layout import Observations, Records, Rows, borrowing, inner
from subst_env.envs.kernels.selling import sell
from subst_env.envs.kernels.shared import TINY, observe, running, stretch


@compiled
def advance(
    supply: Records,
    rungs: Floats,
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
    """Do what `paper.advance` does. A discrete action outside its space is refused too."""
    rows, finishing = running(period, len(periods), actions)
    rules = periods[0]
    if finishing == at.REFUSED:
        return at.REFUSED
    if rules.kind != at.BOX:
        given, actions = actions, np.empty((len(period), 2 * cells.shape[1]))
        if not entries_of(supply, rules.kind, rows, given, actions):
            return at.REFUSED
    shares, prices = outcome[at.SHARES], outcome[at.PRICES]
    if rules.model == at.FIXED or rules.model == at.LADDER:
        pick(supply, rungs, cells, periods, rows, period, actions, outcome)
    elif rules.model != at.UNCOMPILED:
        sell(cells, periods, maps, rows, period, actions, shares, prices)
    draw(periods, customers, noise, rows, period, shares, outcome[at.DEMAND])
    place(supply, cells, periods, rows, period, state, actions, outcome)
    settle(supply, cells, periods, noise, rows, period, shares, state, reward, outcome)
    observe(units, len(units), rows, state, period, observation)
    return finishing


@borrowing
def entries_of(supply: Records, kind: int, rows: Rows, given: Floats, entries: Floats) -> bool:
    """Write the orders and rungs of discrete actions, and tell whether all are in their space."""
    products, fine = supply.shape[1], True
    for i in rows:
        rest = given[i, 0]
        for k in range(2 * products - 1, -1, -1):
            size = supply[0, k].orders if k < products else supply[0, k - products].rungs
            if kind == at.INDEXED:
                entry, rest = rest - size * np.floor(rest / size), np.floor(rest / size)
            else:
                entry = given[i, k] if k < given.shape[1] else 0.0
            entries[i, k] = entry
            fine &= 0 <= entry < size and entry == np.floor(entry)
        fine &= kind != at.INDEXED or rest == 0
    return fine


@borrowing
def pick(
    supply: Records,
    rungs: Floats,
    cells: Records,
    periods: Records,
    rows: Rows,
    period: Ints,
    actions: Floats,
    outcome: Floats,
) -> None:
    """Write the shares, prices and rungs that are fixed, or those of a logit ladder."""
    shares, prices, picked = outcome[at.SHARES], outcome[at.PRICES], outcome[at.RUNG]
    products, rules = cells.shape[1], periods[0]
    if rules.model == at.FIXED:
        for i in rows:
            for j in range(products):
                cell = cells[np.uint64(period[i]), j]
                shares[i, j], prices[i, j], picked[i, j] = cell.centre, cell.low, 0
        return
    is_box, sign = rules.kind == at.BOX, 1.0 if rules.by_price else -1.0
    for i in rows:
        t, total = np.uint64(period[i]), 1.0
        for j in range(products):
            own, entry = supply[t, j], actions[i, np.uint64(products + j)]
            if is_box and rules.raw:
                price, entry = entry, 0.0
                for k in range(1, own.rungs):
                    entry += 2 * price > rungs[0, j, k - 1] + rungs[0, j, k]
            elif is_box:
                entry = (1 + sign * min(max(entry, -1.0), 1.0)) / 2 * own.rungs
            rung = min(max(int(entry), own.first), own.last)
            weight, picked[i, j] = rungs[1, j, np.uint64(rung)], rung
            prices[i, j], shares[i, j] = rungs[0, j, np.uint64(rung)], weight
            total += weight
        for j in range(products):
            shares[i, j] /= total


@inner
def draw(
    periods: Records,
    customers: Floats,
    noise: Floats,
    rows: Rows,
    period: Ints,
    shares: Floats,
    demand: Floats,
) -> None:
    """Write the demand that these shares meet."""
    products, rules = shares.shape[1], periods[0]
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


@borrowing
def place(
    supply: Records,
    cells: Records,
    periods: Records,
    rows: Rows,
    period: Ints,
    state: Floats,
    actions: Floats,
    outcome: Floats,
) -> None:
    """Order, and serve each product's own customers.

    Until `_count`, ON_ORDER holds the opening position and INVENTORY what is left on the shelf.
    """
    is_box, whole_units = periods[0].kind == at.BOX, periods[0].whole_units
    losing, packs, raw = float(periods[0].lost_sales), periods[0].packs, periods[0].raw
    for j in range(cells.shape[1]):
        slots, column = supply[0, j].lead_time - 1, supply[0, j].column
        pack, least = supply[0, j].pack, supply[0, j].least_order
        keeps = 0.0 if supply[0, j].shelf_life else 1.0
        for i in rows:
            t = np.uint64(period[i])
            cell, own, entry = cells[t, j], supply[t, j], actions[i, j]
            position = stock = state[i, j]
            for k in range(slots):
                position += state[i, np.uint64(column + k)]
            if is_box and raw:
                order = max(entry, 0.0)
            elif is_box:
                expected, slope = own.cover * outcome[at.SHARES, i, j], cell.stock_slope
                counted = position * keeps
                up = max(min(cell.stock_up, counted + own.capacity) - expected, slope / 10)
                target = stretch(entry, expected, slope, expected - min(counted, 0.0), up)
                order = max(target - counted, 0.0) * (entry > -1)
            else:
                deep = np.ceil(max(-position - own.usual_backlog, 0.0) / pack)
                order = (least + (entry - 1 + deep) * pack) * (entry > 0)
            order = min(order, own.capacity)
            if packs:
                nearest = max(np.floor(order / pack + 0.5) * pack, least) * (order >= least / 2)
                order = min(nearest, np.floor(own.capacity / pack) * pack)
                order *= order >= least
            elif whole_units:
                order = np.floor(order + 0.5)
            shelf = stock + order * (slots < 0)
            demand = outcome[at.DEMAND, i, j]
            lost = max(demand - shelf, 0.0) * losing
            outcome[at.ORDER, i, j], outcome[at.ON_ORDER, i, j] = order, position
            outcome[at.LOST_SALES, i, j], outcome[at.SWITCHED, i, j] = lost, 0.0
            outcome[at.INVENTORY, i, j] = shelf - demand + lost


@inner
def settle(
    supply: Records,
    cells: Records,
    periods: Records,
    noise: Floats,
    rows: Rows,
    period: Ints,
    shares: Floats,
    state: Floats,
    reward: Floats,
    outcome: Floats,
) -> None:
    """Play the rest of the period, once the orders are placed."""
    if periods[0].switching:
        _switch(supply, periods[0].whole_units, noise, rows, period, shares, outcome)
    if periods[0].perishes:
        _age(supply, rows, state, outcome)
    _count(supply, cells, periods, rows, period, state, reward, outcome)


@inner
def _switch(
    supply: Records,
    whole_units: int,
    noise: Floats,
    rows: Rows,
    period: Ints,
    shares: Floats,
    outcome: Floats,
) -> None:
    """Write into SWITCHED how many ask for each product as their second choice."""
    products, lost, asked = supply.shape[1], outcome[at.LOST_SALES], outcome[at.SWITCHED]
    if not whole_units:
        for i in rows:
            total = 0.0
            for j in range(products):
                others = 1 - shares[i, j]
                leaving = lost[i, j] * supply[0, j].substitution * (others > 0)
                asked[i, j] = leaving / max(others, TINY)
                total += asked[i, j]
            for j in range(products):
                asked[i, j] = shares[i, j] * (total - asked[i, j])
        return
    # Take every row's first customer, then every second one: a loop for each row would mispredict.
    short = np.empty(len(rows), np.uint64)
    for j in range(products):
        sigma, count, customer = supply[0, j].substitution, 0, 0
        for i in rows:
            short[count] = i
            count += lost[i, j] * sigma * (1 - shares[i, j]) > 0
        while count:
            waiting, count, customer = count, 0, customer + 1
            for place in range(waiting):
                i = short[place]
                point = own_uniform(noise[i, np.uint64(period[i]), j], customer)
                point *= (1 - shares[i, j]) / sigma
                for k in range(products):
                    share = shares[i, k] * (k != j)
                    asked[i, k] += (point >= 0) & (point < share)
                    point -= share
                short[np.uint64(count)] = i
                count += lost[i, j] > customer


@borrowing
def _age(supply: Records, rows: Rows, state: Floats, outcome: Floats) -> None:
    """Take the sales from the stock by age, write what expires, and move the rest down a slot.

    The last slot is left for `_count`, which knows what arrives.
    """
    for j in range(supply.shape[1]):
        own = supply[0, j]
        first, last = own.oldest, own.oldest + own.shelf_life - 1
        for i in rows:
            outcome[at.WASTE, i, j] = 0.0
            if not own.shelf_life:
                continue
            state[i, np.uint64(last)] += outcome[at.ORDER, i, j] * (own.lead_time == 0)
            # What is left is the last to be sold.
            left = max(outcome[at.INVENTORY, i, j] - outcome[at.SWITCHED, i, j], 0.0)
            for k in range(own.shelf_life):
                column = np.uint64(first + k if own.newest_first else last - k)
                state[i, column] = min(state[i, column], left)
                left -= state[i, column]
            outcome[at.WASTE, i, j] = state[i, np.uint64(first)]
            for k in range(first, last):
                state[i, np.uint64(k)] = state[i, np.uint64(k + 1)]


@borrowing
def _count(
    supply: Records,
    cells: Records,
    periods: Records,
    rows: Rows,
    period: Ints,
    state: Floats,
    reward: Floats,
    outcome: Floats,
) -> None:
    """Serve those who switch, move the orders along, and count the money."""
    products, perishes = cells.shape[1], periods[0].perishes
    for i in rows:
        t, cash, placed = np.uint64(period[i]), 0.0, 0.0
        now = periods[t]
        for j in range(products):
            placed += outcome[at.ORDER, i, j] > 0
        joint = now.joint_order / max(placed, 1.0)
        for j in range(products):
            cell, own, order = cells[t, j], supply[t, j], outcome[at.ORDER, i, j]
            left, lost = outcome[at.INVENTORY, i, j], outcome[at.LOST_SALES, i, j]
            switched = min(outcome[at.SWITCHED, i, j], max(left, 0.0))
            sales, left = outcome[at.DEMAND, i, j] - lost + switched, left - switched
            arriving, waiting = order * (own.lead_time > 0), 0.0
            for k in range(own.lead_time - 2, -1, -1):
                column = np.uint64(own.column + k)
                waiting += arriving
                state[i, column], arriving = arriving, state[i, column]
            if perishes:
                left -= outcome[at.WASTE, i, j]
                outcome[at.WASTE_COST, i, j] = own.waste * outcome[at.WASTE, i, j] + 0.0
                cash -= outcome[at.WASTE_COST, i, j]
                if own.shelf_life:
                    state[i, np.uint64(own.oldest + own.shelf_life - 1)] = arriving
            stock = left + arriving
            revenue, purchase = outcome[at.PRICES, i, j] * sales, cell.purchase * order
            holding, backlog = cell.holding * max(left, 0.0), cell.backlog * max(0.0, -left)
            fixed, penalty = (own.order_cost + joint) * (order > 0), own.lost_sale * lost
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
        reward[i] = now.weight * (cash - now.offset)
        period[i] += 1
