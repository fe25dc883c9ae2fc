"""One Newton step: maximise g.d - d.H.d / 2 within bounds on d and linear limits on the shares.

With H = L L' and u = L'd this is a projection onto a polyhedron. It is done by the dual method of
Goldfarb and Idnani (1983), which copes with repeated and opposing constraints, such as those of a
fixed price. Constraints are numbered: lower bounds, upper bounds, rows, then the outside share.
"""

import math

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.solvers.period.maximiser import layout as at
from subst_env.solvers.period.maximiser.compile import kernel
from subst_env.solvers.period.maximiser.layout import Payoff, Work

KEPT = 0.1
"""A share that must stay positive keeps at least this fraction of itself in one step."""


@kernel
def factorise(hessian: Floats, free: Ints, first: Ints, factor: Floats, inflation: float) -> bool:
    """Write the Cholesky factor of the free block, its diagonal inflated; False if there is none.

    A row's leading zeros stay zero, so `first` notes where they end and sums skip them.
    """
    for a in range(len(free)):
        first[a] = 0
        while first[a] < a and hessian[free[a], free[first[a]]] == 0:
            factor[a, first[a]] = 0.0
            first[a] += 1
        for b in range(first[a], a + 1):
            entry = hessian[free[a], free[b]] * (1 + inflation if a == b else 1.0)
            for k in range(max(first[a], first[b]), b):
                entry -= factor[a, k] * factor[b, k]
            if b < a:
                factor[a, b] = entry / factor[b, b]
            elif entry > 1e-14 * hessian[free[a], free[a]]:
                factor[a, a] = math.sqrt(entry)
            else:
                return False
    return True


@kernel
def whiten(factor: Floats, count: int, vector: Floats) -> None:
    """Replace a vector by L^-1 times it."""
    for a in range(count):
        entry = vector[a]
        for k in range(a):
            entry -= factor[a, k] * vector[k]
        vector[a] = entry / factor[a, a]


@kernel
def write_step(factor: Floats, free: Ints, white: Floats, step: Floats) -> None:
    """Write d = L'^-1 u into the free entries of the step."""
    for a in range(len(free) - 1, -1, -1):
        entry = white[a]
        for k in range(a + 1, len(free)):
            entry -= factor[k, a] * step[free[k]]
        step[free[a]] = entry / factor[a, a]


@kernel
def most_violated(
    payoff: Payoff, point: Floats, vectors: Floats, skipped: Ints
) -> tuple[int, float]:
    """Return the constraint that the step breaks most (-1 if none), and by how much."""
    size, step = len(payoff.entropy), vectors[at.STEP]
    worst, amount, score = -1, 0.0, 1e-13
    for index in range(4 * size + len(payoff.limits) + (payoff.coupled and payoff.barrier)):
        if skipped[index]:
            continue
        if index < 4 * size:
            i = index if index < 2 * size else index - 2 * size
            excess = vectors[at.LOW, i] - step[i] if index == i else step[i] - vectors[at.HIGH, i]
            scale = abs(point[i]) + abs(step[i]) + 1e-300
        else:
            row, moved, used, scale = index - 4 * size, 0.0, 0.0, 1e-300
            is_row = row < len(payoff.limits)
            for j in range(size):
                entry = payoff.rows[row, j] if is_row else 1.0
                moved += entry * step[size + j]
                used += entry * point[size + j]
                scale += abs(entry) * (point[size + j] + abs(step[size + j]))
            slack = payoff.limits[row] - used if is_row else (1 - KEPT) * (1 - used)
            excess = moved - max(slack, 0.0)
        if excess > score * scale:
            worst, amount, score = index, excess, excess / scale
    return worst, amount


@kernel
def write_normal(payoff: Payoff, index: int, free: Ints, normal: Floats) -> None:
    """Write a constraint's outward normal, over the free variables."""
    size = len(payoff.entropy)
    for a in range(len(free)):
        i, row = free[a], index - 4 * size
        if row < 0:
            normal[a] = -1.0 if index == i else 1.0 if index == i + 2 * size else 0.0
        elif i < size:
            normal[a] = 0.0
        else:
            normal[a] = payoff.rows[row, i - size] if row < len(payoff.limits) else 1.0


@kernel
def orthogonalise(work: Work, count: int, position: int) -> float:
    """Extend the QR factors of the active normals by one; return its squared new length.

    That is zero if the normal depends on the earlier ones.
    """
    frame, triangle, before = work.frame, work.triangle, 0.0
    for a in range(count):
        frame[position, a] = work.normals[position, a]
        before += frame[position, a] ** 2
    for k in range(position):
        triangle[k, position] = 0.0
    for _ in range(2):  # the second pass restores what rounding took from the first
        for k in range(position):
            overlap = 0.0
            for a in range(count):
                overlap += frame[k, a] * frame[position, a]
            triangle[k, position] += overlap
            for a in range(count):
                frame[position, a] -= overlap * frame[k, a]
    after = 0.0
    for a in range(count):
        after += frame[position, a] ** 2
    if position == count or after <= 1e-26 * before:
        return 0.0
    triangle[position, position] = math.sqrt(after)
    for a in range(count):
        frame[position, a] /= triangle[position, position]
    return after


@kernel
def enforce(work: Work, count: int, active: int, index: int, excess: float) -> int:
    """Move until the constraint in normals[active] holds, dropping any that stop pushing back.

    Return the new number of active constraints.
    """
    white, dual, shift = work.vectors[at.WHITE], work.vectors[at.DUAL], work.vectors[at.SHIFT]
    members, force = work.indices[at.ACTIVE], 0.0
    while True:
        length = orthogonalise(work, count, active)
        full = excess / length if length > 0 else math.inf
        move, blocking = full, -1
        for k in range(active - 1, -1, -1):
            entry = work.triangle[k, active]
            for later in range(k + 1, active):
                entry -= work.triangle[k, later] * shift[later]
            shift[k] = entry / work.triangle[k, k]
            if shift[k] > 0 and dual[k] / shift[k] < move and (length > 0 or excess > 1e-11):
                move, blocking = dual[k] / shift[k], k
        if move == math.inf:  # it is broken by rounding alone, since d = 0 is feasible
            return active
        for k in range(active):
            dual[k] = max(dual[k] - move * shift[k], 0.0)
        if length > 0:
            for a in range(count):
                white[a] -= move * math.sqrt(length) * work.frame[active, a]
        force, excess = force + move, excess - move * length
        if blocking < 0:
            members[active], dual[active] = index, force
            return active + 1
        work.skipped[members[blocking]] = 0
        active -= 1
        for k in range(blocking, active + 1):
            for a in range(count):
                work.normals[k, a] = work.normals[k + 1, a]
            if k < active:
                members[k], dual[k] = members[k + 1], dual[k + 1]
                orthogonalise(work, count, k)


@kernel
def newton_step(payoff: Payoff, work: Work, point: Floats, count: int) -> bool:
    """Write the step for the first `count` free variables; return whether that succeeded."""
    free, step, white = work.indices[at.FREE, :count], work.vectors[at.STEP], work.vectors[at.WHITE]
    inflation = 0.0
    while not factorise(work.hessian, free, work.indices[at.FIRST], work.factor, inflation):
        inflation = max(10 * inflation, 1e-12)  # a spline is not quite concave everywhere
        if inflation > 1e12:
            return False
    for a in range(count):
        white[a] = work.vectors[at.GRADIENT, free[a]]
    whiten(work.factor, count, white)
    for index in range(len(work.skipped)):
        work.skipped[index] = 0
    active = np.int64(0)  # numba would compile `enforce` once more for a literal 0
    for _ in range(4 * len(work.skipped)):
        write_step(work.factor, free, white, step)
        index, excess = most_violated(payoff, point, work.vectors, work.skipped)
        if index < 0:
            return True
        write_normal(payoff, index, free, work.normals[active])
        whiten(work.factor, count, work.normals[active])
        work.skipped[index] = 1
        active = enforce(work, count, active, index, excess)
    return False
