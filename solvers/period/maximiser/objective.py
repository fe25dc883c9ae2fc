"""G(y, q) with its gradient and Hessian. `hessian` holds minus the Hessian throughout."""

import math

from subst_env.arrays import Floats, Ints
from subst_env.solvers.period.maximiser import layout as at
from subst_env.solvers.period.maximiser.compile import entry, kernel
from subst_env.solvers.period.maximiser.layout import Future, Payoff, Shortage, Sums


@kernel
def add_payoff(payoff: Payoff, point: Floats, gradient: Floats, hessian: Floats) -> float:
    """Start the gradient and Hessian from the payoff, and return its value."""
    size = len(payoff.entropy)
    for a in range(2 * size):
        for b in range(2 * size):
            hessian[a, b] = 0.0
    value, outside, weighted = 0.0, 1.0, 0.0
    for j in range(size):
        share, pull = point[size + j], 0.0
        for k in range(size):
            pull += payoff.quadratic[j, k] * point[size + k]
            hessian[size + j, size + k] = payoff.quadratic[j, k]
        slope = payoff.linear[j, at.SHARE]
        value += payoff.linear[j, at.LEVEL] * point[j] + (slope - pull / 2) * share
        gradient[j], gradient[size + j] = payoff.linear[j, at.LEVEL], slope - pull
        outside -= share
        weighted += payoff.entropy[j] * share
    if not payoff.barrier:
        return value
    outside = max(outside, 1e-30) if payoff.coupled else 1.0
    for j in range(size):
        weight, share = payoff.entropy[j], max(point[size + j], 1e-300)
        log_odds = math.log(share / outside)
        value -= weight * share * log_odds
        gradient[size + j] -= weight * (log_odds + 1)
        hessian[size + j, size + j] += weight / share
        if payoff.coupled:
            gradient[size + j] -= weighted / outside
            for k in range(size):
                cross = weight + payoff.entropy[k] + weighted / outside
                hessian[size + j, size + k] += cross / outside
    return value


@kernel
def knots_below(knots: Floats, x: float) -> int:
    """Return how many of the sorted knots are at most x."""
    first, length = 0, len(knots)
    while length > 1:
        half = length >> 1
        first += half * (knots[first + half - 1] <= x)
        length -= half
    return first + (knots[first] <= x)


@kernel
def loss(table: Floats, z: float) -> tuple[float, float, float]:
    """Return E(Z - z)^+ and its first two derivatives, by cubic Hermite interpolation."""
    scores, losses, slopes = table[at.SCORE], table[at.LOSS], table[at.LOSS_SLOPE]
    i = knots_below(scores, z) - 1
    if i < 0:
        return losses[0] + scores[0] - z, -1.0, 0.0
    if i == len(scores) - 1:
        return losses[i], 0.0, 0.0
    width = scores[i + 1] - scores[i]
    u, chord = (z - scores[i]) / width, (losses[i + 1] - losses[i]) / width
    left, right = slopes[i], slopes[i + 1]
    second, third = 3 * chord - 2 * left - right, left + right - 2 * chord
    return (
        losses[i] + width * u * (left + u * (second + u * third)),
        left + u * (2 * second + 3 * u * third),
        max(2 * second + 6 * u * third, 0.0) / width,
    )


@entry
def add_losses(shortage: Shortage, j: int, shares: Floats, levels: Floats, out: Floats) -> None:
    """Add product j's E(d - level)^+ to `out`, for shares (n,) and levels (n, m)."""
    terms, table = shortage.terms[j], shortage.table[j]
    for i, share in enumerate(shares):
        spread = terms[at.SPREAD] + terms[at.SPREAD_PER_SHARE] * share
        for chance, customers, extra in shortage.nodes[j]:
            for m, level in enumerate(levels[i]):
                z = (level - customers * share - extra) / spread
                out[i, m] += chance * spread * loss(table, z)[0]


@kernel
def add_shortage(shortage: Shortage, point: Floats, gradient: Floats, hessian: Floats) -> float:
    """Add minus the expected shortage cost."""
    size, value = len(shortage.terms), 0.0
    for j in range(size):
        q = size + j
        cost, by_share = shortage.terms[j, at.COST], shortage.terms[j, at.SPREAD_PER_SHARE]
        spread = shortage.terms[j, at.SPREAD] + by_share * point[q]
        for k in range(shortage.nodes.shape[1]):
            weight, customers = (
                cost * shortage.nodes[j, k, at.CHANCE],
                shortage.nodes[j, k, at.CUSTOMERS],
            )
            z = (point[j] - customers * point[q] - shortage.nodes[j, k, at.EXTRA]) / spread
            level, slope, density = loss(shortage.table[j], z)
            along, curvature = customers + by_share * z, weight * density / spread
            value -= weight * spread * level
            gradient[j] -= weight * slope
            gradient[q] -= weight * (by_share * level - along * slope)
            hessian[j, j] += curvature
            hessian[j, q] -= curvature * along
            hessian[q, j] -= curvature * along
            hessian[q, q] += curvature * along * along
    return value


@kernel
def average_basis(
    knots: Floats, basis: Floats, nodes: Floats, y: float, q: float, cells: Ints, out: Floats
) -> tuple[int, int]:
    """Average one axis's basis functions at y - d over the nodes, with derivatives in y and q.

    Return the first basis function that is touched, and how many are.
    """
    last = len(knots)
    low, high = last, 0
    for k in range(len(nodes)):
        cell = knots_below(knots, y - q * nodes[k, at.CUSTOMERS] - nodes[k, at.EXTRA])
        cells[k] = cell
        low, high = min(low, cell), max(high, cell)
    first = min(max(low - 1, 0), last - 2)
    width = min(max(high - 1, 0), last - 2) - first + 4
    for i in range(width):
        for kind in range(6):
            out[kind, i] = 0.0
    for k in range(len(nodes)):
        cell, weight, a = cells[k], nodes[k, at.CHANCE], nodes[k, at.CUSTOMERS]
        u = y - q * a - nodes[k, at.EXTRA] - knots[max(cell - 1, 0)]
        cubics, offset = basis[cell], min(max(cell - 1, 0), last - 2) - first
        for b in range(4):
            c1, c2, c3, i = cubics[b, 1], cubics[b, 2], cubics[b, 3] * u, offset + b
            slope, curvature = weight * (c1 + u * (2 * c2 + 3 * c3)), weight * (2 * c2 + 6 * c3)
            out[at.PLAIN, i] += weight * (cubics[b, 0] + u * (c1 + u * (c2 + c3)))
            out[at.BY_Y, i] += slope
            out[at.BY_Q, i] -= a * slope
            out[at.BY_YY, i] += curvature
            out[at.BY_YQ, i] -= a * curvature
            out[at.BY_QQ, i] += a * a * curvature
    return first, width


@kernel
def sum_last_axis(
    coefficients: Floats, length: int, window: Ints, axis: Floats, out: Floats
) -> int:
    """Sum the touched block of coefficients over its last axis; return how many rows remain."""
    size = window.shape[1]
    rows, start = 1, 0
    for j in range(size):
        start = start * length + window[at.START, j]
        window[at.PLACE, j] = 0
        rows *= window[at.WIDTH, j] if j < size - 1 else 1
    width = window[at.WIDTH, size - 1]
    for row in range(rows):
        line = coefficients[start : start + width]
        s0 = s1 = s2 = s3 = s4 = s5 = 0.0
        for i in range(len(line)):
            c = line[i]
            s0, s1 = s0 + c * axis[at.PLAIN, i], s1 + c * axis[at.BY_Y, i]
            s2, s3 = s2 + c * axis[at.BY_Q, i], s3 + c * axis[at.BY_YY, i]
            s4, s5 = s4 + c * axis[at.BY_YQ, i], s5 + c * axis[at.BY_QQ, i]
        out[row], out[rows + row], out[2 * rows + row] = s0, s1, s2
        out[3 * rows + row], out[4 * rows + row], out[5 * rows + row] = s3, s4, s5
        stride = length
        for j in range(size - 2, -1, -1):  # advance to the next row, like an odometer
            window[at.PLACE, j] += 1
            start += stride
            if window[at.PLACE, j] < window[at.WIDTH, j]:
                break
            window[at.PLACE, j] = 0
            start -= stride * window[at.WIDTH, j]
            stride *= length
    return rows


@kernel
def sum_axis(source: Floats, plan: Ints, rows: int, width: int, axis: Floats, out: Floats) -> None:
    """Sum partial results of shape (rows, width) over their last axis, as the plan says."""
    for p in range(len(plan)):
        earlier, kind = plan[p, 0], plan[p, 1]
        start, weights = earlier * rows * width, axis[kind]
        for row in range(rows):
            line, result = source[start + row * width :], 0.0
            for i in range(width):
                result += line[i] * weights[i]
            out[p * rows + row] = result


@kernel
def add_own_futures(future: Future, point: Floats, gradient: Floats, hessian: Floats) -> float:
    """Add the discounted expected value of the next state, where it is a sum over products."""
    size, value = len(future.knots), 0.0
    for j in range(size):
        q, knots = size + j, future.knots[j]
        dy = dq = dyy = dyq = dqq = 0.0
        for m in range(len(future.weights)):
            nodes, line = future.nodes[j, m], future.coefficients[j, future.which[m]]
            for k in range(len(nodes)):
                weight, a = future.weights[m] * nodes[k, at.CHANCE], nodes[k, at.CUSTOMERS]
                x = point[j] - a * point[q] - nodes[k, at.EXTRA]
                cell = knots_below(knots, x)
                cubics, first = future.basis[j, cell], min(max(cell - 1, 0), len(knots) - 2)
                u, c0, c1, c2, c3 = x - knots[max(cell - 1, 0)], 0.0, 0.0, 0.0, 0.0
                for b in range(4):
                    c = weight * line[first + b]
                    c0, c1 = c0 + c * cubics[b, 0], c1 + c * cubics[b, 1]
                    c2, c3 = c2 + c * cubics[b, 2], c3 + c * cubics[b, 3] * u
                slope, curvature = c1 + u * (2 * c2 + 3 * c3), 2 * c2 + 6 * c3
                value += c0 + u * (c1 + u * (c2 + c3))
                dy, dq = dy + slope, dq - a * slope
                dyy, dyq, dqq = dyy + curvature, dyq - a * curvature, dqq + a * a * curvature
        gradient[j] += dy
        gradient[q] += dq
        hessian[j, j] -= dyy
        hessian[q, q] -= dqq
        hessian[j, q] -= dyq
        hessian[q, j] -= dyq
    return value


@kernel
def add_future(
    future: Future, sums: Sums, point: Floats, gradient: Floats, hessian: Floats
) -> float:
    """Add the discounted expected value of the next state."""
    size, value = len(future.knots), 0.0
    if len(future.coefficients) == size:
        return add_own_futures(future, point, gradient, hessian)
    window, partial = sums.window, sums.partial
    for m in range(len(future.weights)):
        for j in range(size):
            window[at.START, j], window[at.WIDTH, j] = average_basis(
                future.knots[j],
                future.basis[j],
                future.nodes[j, m],
                point[j],
                point[size + j],
                sums.cells,
                sums.axes[j],
            )
        block, length = future.coefficients[0, future.which[m]], future.knots.shape[1] + 2
        rows = sum_last_axis(block, length, window, sums.axes[size - 1], partial[0])
        for level in range(1, size):
            j = size - 1 - level
            rows //= window[at.WIDTH, j]
            plan = sums.plan[level, : (2 * level + 3) * (level + 2)]
            sum_axis(
                partial[1 - level % 2],
                plan,
                rows,
                window[at.WIDTH, j],
                sums.axes[j],
                partial[level % 2],
            )
        for p in range(len(sums.pairs)):
            a, b = sums.pairs[p, 0], sums.pairs[p, 1]
            term = future.weights[m] * partial[(size - 1) % 2, p]
            if b < 0:
                value += term
            elif a < 0:
                gradient[b] += term
            else:
                hessian[a, b] -= term
                hessian[b, a] = hessian[a, b]
    return value
