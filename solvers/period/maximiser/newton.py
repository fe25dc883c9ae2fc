"""Maximising G within bounds: constrained Newton steps, with a line search that finds kinks."""

from subst_env.arrays import Floats
from subst_env.solvers.period.maximiser import layout as at
from subst_env.solvers.period.maximiser.compile import kernel
from subst_env.solvers.period.maximiser.layout import Future, Payoff, Shortage, Sums, Work
from subst_env.solvers.period.maximiser.objective import add_future, add_payoff, add_shortage
from subst_env.solvers.period.maximiser.step import KEPT, newton_step

MAX_STEPS = 200
"""A stop for a search that circles at a kink. The caller then tries again with the kink blurred."""
SMALLEST_SHARE = 1e-14
"""A share below this changes G by less than its rounding."""


@kernel
def moved(start: float, step: float, lower: float, upper: float) -> float:
    """Take a step within bounds. One that ends at a bound but for rounding ends exactly there."""
    end, rounding = start + step, 1e-12 * (abs(start) + abs(step))
    return lower if end <= lower + rounding else upper if end >= upper - rounding else end


@kernel
def prepare_step(
    payoff: Payoff, work: Work, point: Floats, lower: Floats, upper: Floats, radius: float
) -> int:
    """List the variables that may move, bound their steps, and give flat ones some curvature."""
    size, count, vectors = len(payoff.entropy), 0, work.vectors
    for i in range(2 * size):
        slope, is_share = vectors[at.GRADIENT, i], i >= size
        j = i - size if is_share else i
        vectors[at.STEP, i] = 0.0
        vectors[at.LOW, i], vectors[at.HIGH, i] = lower[i] - point[i], upper[i] - point[i]
        if is_share and payoff.barrier:
            vectors[at.LOW, i] = max(vectors[at.LOW, i], -(1 - KEPT) * point[i])
            # A tiny share need not fall further, but must be free to: a price floor may demand it.
            if point[i] <= SMALLEST_SHARE and slope < 0:
                slope = vectors[at.GRADIENT, i] = 0.0
        pressed = (vectors[at.LOW, i] >= 0 and slope <= 0) or (
            vectors[at.HIGH, i] <= 0 and slope >= 0
        )
        if lower[i] >= upper[i] or (pressed and not (is_share and payoff.coupled)):
            continue
        unit, money = payoff.units[j, at.SHARE if is_share else at.LEVEL], payoff.units[j, at.MONEY]
        curvature = max(abs(work.hessian[i, i]), 1e-10 * money / unit**2)
        if is_share:  # G can be flat along a line of (y, q) though it is curved in each alone
            by_level = abs(vectors[at.GRADIENT, j]) * payoff.units[j, at.LEVEL]
            work.hessian[i, i] = curvature + 1e-4 * (abs(slope) * unit + by_level) / unit**2
        else:
            work.hessian[i, i] = max(curvature, abs(slope) / (unit * radius))
        work.indices[at.FREE, count] = i
        count += 1
    return count


@kernel
def residual(payoff: Payoff, work: Work, count: int) -> float:
    """Return the largest slope that the step would remove, in money per natural unit."""
    size, largest, free = len(payoff.entropy), 0.0, work.indices[at.FREE]
    for a in range(count):
        i, change = free[a], 0.0
        for b in range(count):
            change += work.hessian[i, free[b]] * work.vectors[at.STEP, free[b]]
        unit = payoff.units[i - size, at.SHARE] if i >= size else payoff.units[i, at.LEVEL]
        largest = max(largest, abs(change) * unit)
    return largest


@kernel
def growing(payoff: Payoff, point: Floats, step: Floats) -> bool:
    """Tell whether a share is about to multiply. A tiny one gains little at first."""
    size, found = len(payoff.entropy), False
    for i in range(size, 2 * size):
        found |= payoff.entropy[i - size] > 0 and step[i] > 0.5 * point[i] > 0
    return found


@kernel
def between(
    low: tuple[float, float, float], high: tuple[float, float, float], halve: bool
) -> float:
    """Guess the maximiser on a line, from (length, value, slope) on either side of it.

    The tangents cross at a kink; if they cross near the middle, the function is more like a
    parabola, and the secant of the slopes is better.
    """
    (near, near_value, rise), (far, far_value, fall) = low, high
    width, fraction = far - near, 0.5
    if not halve and fall < 0 < rise:
        fraction = ((far_value - near_value) / width - fall) / (rise - fall)
        if not 0 < fraction < 1 or abs(fraction - 0.5) < 0.1:
            fraction = rise / (rise - fall)
    return near + width * fraction


@kernel
def maximise(
    payoff: Payoff,
    shortage: Shortage,
    future: Future,
    sums: Sums,
    work: Work,
    point: Floats,
    lower: Floats,
    upper: Floats,
    precision: float,
) -> tuple[float, bool]:
    """Move a point with feasible shares to the maximum; return its value and whether it converged.

    Converged means that, in the problem's natural units, the slopes left are below `precision` and
    the gain left is below its square. The gradient and Hessian there stay in `work`.
    """
    variables, money = len(point), 0.0
    gradient, step, trial = work.vectors[at.GRADIENT], work.vectors[at.STEP], work.vectors[at.TRIAL]
    for j in range(len(payoff.units)):
        money += payoff.units[j, at.MONEY]
    for i in range(variables):
        step[i] = 0.0
    value, slope, radius, length, steps, tries = -1e300, 0.0, 2.0, 1.0, 0, 0
    low = high = (0.0, 0.0, 0.0)
    while True:
        for i in range(variables):
            trial[i] = moved(point[i], length * step[i], lower[i], upper[i])
        found = add_payoff(payoff, trial, gradient, work.hessian)
        found += add_shortage(shortage, trial, gradient, work.hessian)
        found += add_future(future, sums, trial, gradient, work.hessian)
        rise = 0.0
        for i in range(variables):
            rise += gradient[i] * step[i]
        gained = found >= value + 1e-4 * length * slope - 1e-13 * (abs(value) + 1e3 * money)
        settled = gained and rise >= -0.5 * slope and (tries == 0 or rise <= 0.5 * slope)
        if not (settled or (gained and slope <= 1e-15 * money)) and tries < 60:
            if gained and rise > 0:
                low = (length, found, rise)
            else:
                high = (length, found, rise)
            length, tries = between(low, high, tries % 4 == 3), tries + 1
            continue

        if tries == 0 and rise > 0.5 * slope:
            radius *= 4
        value, steps = found, steps + 1
        for i in range(variables):
            point[i] = trial[i]
        count = prepare_step(payoff, work, point, lower, upper, radius)
        if not newton_step(payoff, work, point, count):
            return value, False
        slope = 0.0
        for i in range(variables):
            slope += gradient[i] * step[i]
        left = residual(payoff, work, count) / money
        flat = slope <= precision**2 * money and (left <= precision or slope <= 1e-15 * money)
        if flat and not growing(payoff, point, step):
            finish(work, point, lower, upper)
            return value + max(slope, 0.0) / 2, True
        if steps >= MAX_STEPS:
            return value, False
        low, length, tries = (0.0, value, slope), 1.0, 0


@kernel
def finish(work: Work, point: Floats, lower: Floats, upper: Floats) -> None:
    """Take the last, tiny step without evaluating G again."""
    step = work.vectors[at.STEP]
    for i in range(len(point)):
        point[i] = moved(point[i], step[i], lower[i], upper[i])
        for k in range(len(point)):
            work.vectors[at.GRADIENT, i] -= work.hessian[i, k] * step[k]
