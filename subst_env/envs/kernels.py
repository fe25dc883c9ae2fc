"""One period of a batch of episodes, compiled.

These functions repeat the formulas of `envs.encoding`, `model.choice` and `model.economics`, and
tests/subst_env/envs/test_kernels.py holds them to those. They stay in one file because numba's
cache does not notice an edit to a function in another.

Each stage loops over `rows`, the episodes to work on, so that no array is sliced in a hot loop.
`cells` is (T, J) of CELL and `periods` is (T,) of PERIOD. Each of `maps` is [matrix | offset] and
stands for v -> offset - matrix @ v: the first gives linear shares, and the rest pieces of prices.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.compiling import compiled

Records: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[np.int64]
Rows: TypeAlias = NDArray[np.uint64]
"""Unsigned, which spares every use as an index the check for a negative one."""


def _record(numbers: str, integers: str = "") -> np.dtype[Any]:
    fields = [(name, "f8") for name in numbers.split()]
    return np.dtype(fields + [(name, "i8") for name in integers.split()], align=True)


CELL = _record(
    "middle slope down up stock_slope stock_slope_per_share stock_up stock_up_per_share stock_unit "
    "low high centre own_limit quality sensitivity "
    "purchase holding backlog salvage opening_value closing_value"
)
PERIOD = _record(
    "market_size share_cap largest_share mismatch_cost discount weight",
    "model by_price proportional outer",
)

# With UNCOMPILED, the caller has already written the shares and prices into the outcome.
UNCOMPILED, LOGIT, LINEAR, LOCATIONAL = range(4)
# The first axis of an outcome, in the order of `economics.Ledger`.
INVENTORY, ORDER, SHARES, PRICES, DEMAND, REVENUE, PURCHASE, HOLDING, BACKLOG, SALVAGE = range(10)

TINY = 1e-30
SLACK = 1e-12
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@compiled
def advance(
    cells: Records,
    periods: Records,
    maps: Floats,
    volume: Floats,
    noise: Floats,
    actions: Floats,
    inventory: Floats,
    period: Ints,
    observation: NDArray[np.float32],
    reward: Floats,
    outcome: Floats,
) -> int:
    """Play a period of each unfinished episode, and return how many of those it finishes.

    Update `inventory` and `period`, and fill their rows of the last three arrays. `observation`
    must hold zeros. If an action that would be used has a NaN, change nothing and return -1.
    """
    rows, count, finishing = np.empty(len(period), np.uint64), 0, 0
    suspect = _has_nan(actions.ravel())
    for i in range(len(period)):
        if period[i] < len(periods):
            if suspect and _has_nan(actions[i]):
                return -1
            rows[count] = i
            count += 1
            finishing += period[i] == len(periods) - 1
    rows = rows[:count]
    if periods[0].model != UNCOMPILED:
        _sell(cells, periods, maps, rows, period, actions, outcome[SHARES], outcome[PRICES])
    _play(cells, periods, volume, noise, rows, actions, inventory, period, reward, outcome)
    observe(cells, rows, inventory, period, observation)
    return finishing


@compiled
def observe(
    cells: Records, rows: Rows, inventory: Floats, period: Ints, observation: NDArray[np.float32]
) -> None:
    """Write the observations of `rows` over zeros, or over those of finished episodes."""
    horizon, products = cells.shape
    scaled = np.empty((len(rows), products))
    for k in range(len(rows)):
        i = rows[k]
        for j in range(products):
            scaled[k, j] = inventory[i, j] / cells[0, j].stock_unit
    flat = scaled.ravel()
    for k in range(len(flat)):
        flat[k] = _asinh(flat[k])
    for k in range(len(rows)):
        i = rows[k]
        for j in range(products):
            observation[i, j] = scaled[k, j]
        observation[i, products] = period[i] / horizon
        if period[i] < horizon:
            observation[i, products + 1 + period[i]] = 1


@compiled
def _has_nan(values: Floats) -> bool:
    found = False
    for k in range(len(values)):
        found |= math.isnan(values[k])
    return found


@compiled
def _log(x: float) -> float:
    """Return ln(x) for a positive, normal x. Unlike libm's, it vectorises in a flat loop.

    With x = 2^e m and m near 1, ln(x) = e ln(2) + 2 atanh((m - 1) / (m + 1)).
    """
    bits = np.float64(x).view(np.int64)
    e = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (e << 52)).view(np.float64)
    s, series = (m - 1) / (m + 1), 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return np.int32(e) * math.log(2) + s * series


@compiled
def _asinh(x: float) -> float:
    """Return asinh(x) to 1e-10 relative, which is ample for float32."""
    size = abs(x)
    return math.copysign(_log(size + math.sqrt(size * size + 1)), x) if size > 1e-5 else x


@compiled
def _stretch(action: float, middle: float, slope: float, down: float, up: float) -> float:
    action = min(max(action, -1.0), 1.0)
    rising = 0.5 + math.copysign(0.5, action)  # a branch on the sign would often be mispredicted
    reach, size = rising * up + (1 - rising) * down, abs(action)
    return middle + slope * action * (reach / (reach * (1 - size) + slope * size + TINY))


@compiled
def _play(
    cells: Records,
    periods: Records,
    volume: Floats,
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
            target = _stretch(actions[i, j], expected, slope, expected - min(stock, 0.0), up)
            level = max(target, stock) if actions[i, j] > -1 else stock
            demand = share * volume[i, t] + (share if now.proportional else 1.0) * noise[i, t, j]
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
        reward[i] = now.weight * cash
        period[i] += 1


@compiled
def _sell(
    cells: Records,
    periods: Records,
    maps: Floats,
    rows: Rows,
    period: Ints,
    actions: Floats,
    shares: Floats,
    prices: Floats,
) -> None:
    """Turn the second half of each action into feasible shares and their prices."""
    model, by_price, products = periods[0].model, periods[0].by_price, cells.shape[1]
    chosen = prices if by_price else shares
    for i in rows:
        t = np.uint64(period[i])
        for j in range(products):
            cell, action = cells[t, j], actions[i, np.uint64(products + j)]
            chosen[i, j] = _stretch(action, cell.middle, cell.slope, cell.down, cell.up)
    if by_price and model == LOGIT:
        _logit_shares(cells, rows, prices, shares)
    elif by_price and model == LINEAR:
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


@compiled
def _cap_total(periods: Records, rows: Rows, period: Ints, shares: Floats) -> None:
    for i in rows:
        total, cap = 0.0, periods[np.uint64(period[i])].share_cap
        for j in range(shares.shape[1]):
            shares[i, j] = max(shares[i, j], 0.0)
            total += shares[i, j]
        if total > cap:
            for j in range(shares.shape[1]):
                shares[i, j] *= cap / total


@compiled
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


@compiled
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


@compiled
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
        flat[k] = _log(flat[k])
    for k in range(len(rows)):
        i = rows[k]
        for j in range(products):
            prices[i, j] = (cells[0, j].quality - odds[k, j]) / cells[0, j].sensitivity


@compiled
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


@compiled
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


@compiled
def _reach(inner: float, outer: float, size: float) -> float:
    """Return how far towards q a constraint holds, given its room at the centre and at q."""
    return max(inner, 0.0) / (max(inner, 0.0) - outer) if outer < -SLACK * size else 1.0


@compiled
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
