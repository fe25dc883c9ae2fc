"""From the second half of an action to feasible shares and their prices."""

import math

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.envs.encoding.raw import SETTLED, SWEEPS
from subst_env.envs.kernels.layout import LINEAR, LOGIT, PRICES, SHARES, Records, Rows, Step, inner
from subst_env.envs.kernels.shared import TINY, log, stretch

SLACK = 1e-12


@inner
def sell(step: Step, rows: Rows) -> None:
    """Turn the second half of each action into feasible shares and their prices."""
    cells, periods, maps, period = step.cells, step.periods, step.maps, step.period
    shares, prices = step.outcome[SHARES], step.outcome[PRICES]
    model, by_price, products = periods[0].model, periods[0].by_price, cells.shape[1]
    chosen, raw = prices if by_price else shares, periods[0].raw
    for i in rows:
        t = np.uint64(period[i])
        for j in range(products):
            cell, action = cells[t, j], step.actions[i, np.uint64(products + j)]
            chosen[i, j] = stretch(action, cell.middle, cell.slope, cell.down, cell.up)
            if raw:
                chosen[i, j] = min(max(action, cell.middle), cell.middle + cell.up)
    if by_price and model == LOGIT:
        _logit_shares(cells, rows, prices, shares)
    elif by_price and model == LINEAR:
        if raw:
            _choke(maps[0], rows, prices)
        _least_map(maps[:1], rows, prices, shares)
    elif by_price:
        _locational_shares(cells, periods, rows, prices, shares)
    _cap_total(periods, rows, period, shares)

    if model == LOGIT:
        _logit_prices(cells, rows, shares, prices)
        rows = _clip_prices(cells, rows, period, prices)
        if not len(rows):
            return
        _logit_shares(cells, rows, prices, shares)
        _logit_prices(cells, rows, shares, prices)
    else:
        if model == LINEAR:
            _least_map(maps[1:], rows, shares, prices)
            _least_map(maps[:1], _clip_prices(cells, rows, period, prices), prices, shares)
        _draw_to_centre(cells, periods, maps, rows, period, shares)
        _least_map(maps[1:], rows, shares, prices)
    _clip_prices(cells, rows, period, prices)


@inner
def _choke(linear: Floats, rows: Rows, prices: Floats) -> None:
    """Do what `raw.choked` does, in place."""
    products, named = prices.shape[1], prices.copy()
    for i in rows:
        for _ in range(SWEEPS):
            moved = False
            for j in range(products):
                share = linear[j, products]
                for k in range(products):
                    share -= linear[j, k] * prices[i, k]
                price = min(named[i, j], prices[i, j] + share / linear[j, j])
                moved |= abs(price - prices[i, j]) * linear[j, j] > SETTLED
                prices[i, j] = price
            if not moved:
                break


@inner
def _cap_total(periods: Records, rows: Rows, period: Ints, shares: Floats) -> None:
    for i in rows:
        total, cap = 0.0, periods[np.uint64(period[i])].share_cap
        for j in range(shares.shape[1]):
            shares[i, j] = max(shares[i, j], 0.0)
            total += shares[i, j]
        if total > cap:
            for j in range(shares.shape[1]):
                shares[i, j] *= cap / total


@inner
def _clip_prices(cells: Records, rows: Rows, period: Ints, prices: Floats) -> Rows:
    """Clip prices to their bounds, and return the rows that changed."""
    changed, count = np.empty_like(rows), 0
    for i in rows:
        t, moved = np.uint64(period[i]), False
        for j in range(prices.shape[1]):
            cell, price = cells[t, j], prices[i, j]
            prices[i, j] = min(max(price, cell.low), cell.high)
            moved |= prices[i, j] != price
        changed[count] = i
        count += moved
    return changed[:count]


@inner
def _logit_shares(cells: Records, rows: Rows, prices: Floats, shares: Floats) -> None:
    products = shares.shape[1]
    for i in rows:
        shift = total = 0.0
        for j in range(products):
            shares[i, j] = cells[0, j].quality - cells[0, j].sensitivity * prices[i, j]
            shift = max(shift, shares[i, j])
        for j in range(products):
            shares[i, j] = math.exp(shares[i, j] - shift)
            total += shares[i, j]
        total += math.exp(-shift)
        for j in range(products):
            shares[i, j] /= total


@inner
def _logit_prices(cells: Records, rows: Rows, shares: Floats, prices: Floats) -> None:
    products = shares.shape[1]
    odds = np.empty((len(rows), products))
    for k in range(len(rows)):
        i = rows[k]
        total = 0.0
        for j in range(products):
            total += shares[i, j]
        for j in range(products):
            odds[k, j] = max(shares[i, j], TINY) / max(1 - total, TINY)
    flat = odds.ravel()
    for k in range(len(flat)):
        flat[k] = log(flat[k])
    for k in range(len(rows)):
        i = rows[k]
        for j in range(products):
            prices[i, j] = (cells[0, j].quality - odds[k, j]) / cells[0, j].sensitivity


@inner
def _locational_shares(
    cells: Records, periods: Records, rows: Rows, prices: Floats, shares: Floats
) -> None:
    end, cost = periods[0].outer, periods[0].mismatch_cost
    gap = cells[0, end].own_limit
    for i in rows:
        outer = (cells[0, end].quality - prices[i, end]) / cost
        inner = (cells[0, 1 - end].quality - prices[i, 1 - end]) / cost
        border = max((gap + outer - inner) / 2, 0.0)
        near, far = max(gap - inner, border), min(gap + inner, 1.0)
        undercut = outer - inner > gap + 1e-5
        shares[i, end] = min(max(outer if undercut else min(outer, border), 0.0), 1.0)
        shares[i, 1 - end] = 0.0 if undercut else max(far - near, 0.0)


@inner
def _least_map(maps: Floats, rows: Rows, values: Floats, result: Floats) -> None:
    """Write the least of the affine maps of `values`, product by product."""
    products = values.shape[1]
    for i in rows:
        for j in range(products):
            least = math.inf
            for piece in range(len(maps)):
                total = 0.0
                for k in range(products):
                    total += maps[piece, j, k] * values[i, k]
                least = min(least, maps[piece, j, products] - total)
            result[i, j] = least


@inner
def _reach(inner: float, outer: float, size: float) -> float:
    """Return how far towards q a constraint holds, given its room at the centre and at q."""
    return max(inner, 0.0) / (max(inner, 0.0) - outer) if outer < -SLACK * size else 1.0


@inner
def _draw_to_centre(
    cells: Records, periods: Records, maps: Floats, rows: Rows, period: Ints, shares: Floats
) -> None:
    products = shares.shape[1]
    for i in rows:
        t, step, centre_total, total = period[i], 1.0, 0.0, 0.0
        for j in range(products):
            cell, share = cells[t, j], shares[i, j]
            centre_total += cell.centre
            total += share
            step = min(step, _reach(cell.centre, share, periods[t].largest_share))
            step = min(step, _reach(cell.own_limit - cell.centre, cell.own_limit - share, 1.0))
            for piece in range(1, len(maps)):
                offset, at_centre, at_shares = maps[piece, j, products], 0.0, 0.0
                for k in range(products):
                    at_centre += maps[piece, j, k] * cells[t, k].centre
                    at_shares += maps[piece, j, k] * shares[i, k]
                margin, size = offset - cell.low, abs(offset) + cell.low
                step = min(step, _reach(margin - at_centre, margin - at_shares, size))
        step = min(step, _reach(1 - centre_total, 1 - total, 1.0))
        for j in range(products):
            centre = cells[t, j].centre
            shares[i, j] = max(centre + step * (shares[i, j] - centre), 0.0)
