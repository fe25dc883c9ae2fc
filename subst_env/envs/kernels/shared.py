"""How every step begins and ends, and some quick functions."""

import math
from functools import partial

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.compiling import compiled
from subst_env.envs.kernels import layout as at
from subst_env.envs.kernels.layout import Observations, Rows, Step, inlined, inner

TINY = 1e-30
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@inlined
def running(step: Step) -> tuple[Rows, int]:
    """Return the unfinished rows and how many are in their last period, or none and REFUSED."""
    rows, period, length = step.running, step.period, len(step.periods)
    count, finishing, suspect = 0, 0, _has_nan(step.actions)
    for i in range(len(period)):
        if period[i] < length:
            if suspect and _has_nan(step.actions[i]):
                return rows[:0], at.REFUSED
            rows[count] = i
            count += 1
            finishing += period[i] == length - 1
    if step.periods[0].kind != at.BOX and not _read_entries(step, rows[:count]):
        return rows[:0], at.REFUSED
    return rows[:count], finishing


@inlined
def _read_entries(step: Step, rows: Rows) -> bool:
    """Write the orders and rungs of discrete actions, and tell whether all are in their space."""
    cells, given, kind = step.cells, step.actions, step.periods[0].kind
    products, fine = cells.shape[1], True
    for i in rows:
        rest = given[i, 0]
        for k in range(2 * products - 1, -1, -1):
            size = cells[0, k].orders if k < products else cells[0, k - products].rungs
            if kind == at.INDEXED:
                entry, rest = rest - size * np.floor(rest / size), np.floor(rest / size)
            else:
                entry = given[i, k] if k < given.shape[1] else 0.0
            step.entries[i, k] = entry
            fine &= 0 <= entry < size and entry == np.floor(entry)
        fine &= kind != at.INDEXED or rest == 0
    return fine


@inlined
def show(step: Step, rows: Rows, sold: Floats) -> None:
    """Observe, having kept the period's prices, shelf and sales if an observation shows those."""
    units, till, rules, products = step.units, step.extras, step.periods[0], sold.shape[1]
    prices, raw = step.outcome[at.PRICES], rules.raw
    for j in range(products * rules.shows_sales):
        height = 1 / step.cells[0, j].rungs
        for i in rows:
            till[i, j] = prices[i, j] if raw else (np.int64(step.rung[i, j]) + 1) * height
            till[i, np.uint64(products + j)] = scaled_amount(units, j, step.shelf[i, j])
            till[i, np.uint64(2 * products + j)] = scaled_amount(units, j, sold[i, j])
    observe(units, rules.clock, rows, step.state, till, step.period, step.observation)


@partial(compiled, _nrt=True)  # it makes an array, even when an `outer` function calls it
def observe(
    units: Floats,
    clock: int,
    rows: Rows,
    state: Floats,
    extras: Observations,
    period: Ints,
    observation: Observations,
) -> None:
    """Write the amounts, any belief, the extras, and from column `clock` the time.

    `observation` holds zeros, or that of the period before.
    """
    width, first = len(units), clock - extras.shape[1]
    for k in range(width, first):
        for i in rows:
            observation[i, np.uint64(k)] = state[i, np.uint64(k)]
    for k in range(extras.shape[1]):
        for i in rows:
            observation[i, np.uint64(first + k)] = extras[i, k]
    if units.shape[1] != 1:
        for i in rows:
            for j in range(width):
                observation[i, j] = scaled_amount(units, j, state[i, j])
            _tell_time(observation, i, clock, period[i])
    else:
        scaled = np.empty((len(rows), width))
        for k in range(len(rows)):
            i = rows[k]
            for j in range(width):
                scaled[k, j] = state[i, j] / units[j, 0]
        flat = scaled.ravel()
        for k in range(len(flat)):
            flat[k] = asinh(flat[k])
        for k in range(len(rows)):
            i = rows[k]
            for j in range(width):
                observation[i, j] = scaled[k, j]
            _tell_time(observation, i, clock, period[i])


@inlined
def _tell_time(observation: Observations, i: int, clock: int, period: int) -> None:
    horizon = observation.shape[1] - clock - 1
    if horizon > 0:
        observation[i, np.uint64(clock + period)] = 0
        observation[i, np.uint64(clock)] = period / horizon
        if period < horizon:
            observation[i, np.uint64(clock + 1 + period)] = 1


@inlined
def scaled_amount(units: Floats, column: int, amount: float) -> float:
    """Return the observation of an amount: from the table if it is there, and itself if raw."""
    place = abs(amount) + 1
    if place < units.shape[1]:
        return math.copysign(units[column, np.uint64(int(place))], amount)
    return asinh(amount / units[column, 0]) if units.shape[1] else amount


@inner
def _has_nan(values: Floats) -> bool:
    found, flat = False, values.ravel()
    for k in range(len(flat)):
        found |= math.isnan(flat[k])
    return found


@compiled
def log(x: float) -> float:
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


@inner
def asinh(x: float) -> float:
    """Return asinh(x) to 1e-10 relative, which is ample for float32."""
    size = abs(x)
    return math.copysign(log(size + math.sqrt(size * size + 1)), x) if size > 1e-5 else x


@inner
def stretch(action: float, middle: float, slope: float, down: float, up: float) -> float:
    action = min(max(action, -1.0), 1.0)
    rising = 0.5 + math.copysign(0.5, action)  # a branch on the sign would often be mispredicted
    reach, size = rising * up + (1 - rising) * down, abs(action)
    return middle + slope * action * (reach / (reach * (1 - size) + slope * size + TINY))
