"""The arrays that kernels read, and their scratch space.

A point is (y_1..y_J, q_1..q_J). The objective is Payoff - Shortage + Future. Products lead every
array that has them, so that a slice is the same structure for one product.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from subst_env.arrays import Floats, Ints

# Kernels import this module as `at`, and index the short axes of their arrays by these names.
LEVEL, SHARE, MONEY = range(3)  # Payoff.linear and Payoff.units
COST, SPREAD, SPREAD_PER_SHARE = range(3)  # Shortage.terms
CHANCE, CUSTOMERS, EXTRA = range(3)  # nodes: their probability, a and e
SCORE, LOSS, LOSS_SLOPE = range(3)  # Shortage.table
START, WIDTH, PLACE = range(3)  # Sums.window
PLAIN, BY_Y, BY_Q, BY_YY, BY_YQ, BY_QQ = range(6)  # Sums.axes
VALUE, CONVERGED, SLOPES = range(3)  # Maximum.results
GRADIENT, STEP, TRIAL, LOW, HIGH, WHITE, DUAL, SHIFT = range(8)  # Work.vectors
FREE, ACTIVE, FIRST = range(3)  # Work.indices


class Payoff(NamedTuple):
    """linear.(y, q) - q.quadratic.q / 2 - sum_j entropy_j q_j ln(q_j / q0), on rows @ q <= limits.

    q0 is 1 - sum q if `coupled`, and 1 if not. In a `Batch`, linear, quadratic, rows and limits
    have one more axis in front: an entry for each row, or one for all.
    """

    linear: Floats  # (J, 2)
    quadratic: Floats  # (J, J)
    entropy: Floats  # (J,)
    barrier: bool  # whether shares must stay off zero, for their prices to be finite
    coupled: bool
    rows: Floats
    limits: Floats
    units: Floats  # (J, 3): the natural size of y_j, of q_j, and of the product's money


class Shortage(NamedTuple):
    """sum_j cost_j E(d_j - y_j)^+, where d_j = a q_j + e + (s0 + s1 q_j) Z_j, (a, e) discrete."""

    terms: Floats  # (J, 3): cost, s0, s1
    nodes: Floats  # (J, K, 3): probability, a, e
    table: Floats  # (J, 3, n): z, E(Z - z)^+ and its slope


class Future(NamedTuple):
    """The discounted expectation of a tensor-product spline at y - d, where d_j = a q_j + e.

    Given the common shock m, products are independent.
    """

    weights: Floats  # (M,): probability of each common shock, times the discount
    which: Ints  # (M,): the spline that follows each common shock
    nodes: Floats  # (J, M, K, 3): probability, a, e
    knots: Floats  # (J, n)
    basis: Floats  # (J, n + 1, 4, 4): for each cell, its four basis functions as cubics
    coefficients: Floats  # (1, splines, (n + 2)^J), or (J, splines, n + 2) product by product


class Sums(NamedTuple):
    """Scratch space for the expectation of a spline."""

    plan: Ints
    pairs: Ints
    cells: Ints
    window: Ints
    axes: Floats
    partial: Floats


class Work(NamedTuple):
    """Scratch space for Newton's method."""

    vectors: Floats
    hessian: Floats
    factor: Floats
    normals: Floats
    frame: Floats
    triangle: Floats
    indices: Ints
    skipped: Ints


def new_work(products: int, rows: int) -> Work:
    """Return scratch space for one thread."""
    size = 2 * products
    hessian, factor, normals, frame, triangle = np.zeros((5, size + 1, size + 1))
    indices, skipped = np.zeros((3, size + 1), np.int64), np.zeros(2 * size + rows + 1, np.int64)
    return Work(np.zeros((8, size)), hessian, factor, normals, frame, triangle, indices, skipped)


def new_sums(products: int, future: Future) -> Sums:
    """Return scratch space for one thread."""
    products = 1 if len(future.coefficients) > 1 else products
    plan, pairs = _plan(products)
    width = future.knots.shape[1] + 2
    room = 6 * width ** (products - 1) + len(pairs) * width ** max(products - 2, 0)
    return Sums(
        plan,
        pairs,
        np.zeros(future.nodes.shape[2], np.int64),
        np.zeros((3, products), np.int64),
        np.empty((products, 6, width)),
        np.empty((2, room)),
    )


@cache
def _plan(products: int) -> tuple[Ints, Ints]:
    """Plan the sums that turn a block of coefficients into a value, a gradient and a Hessian.

    Axes are summed out from the last to the first. Each partial sum is named by the (at most two)
    variables that it is differentiated by, with -1 for none. plan[level, p] says which earlier sum
    and which of the axis's six derivatives (none, y, q, yy, yq, qq) make sum p.
    """
    plan = np.zeros((products, (2 * products + 1) * (products + 1), 2), np.int64)
    variables, before = [-1], [(-1, -1)]
    for level, j in enumerate(reversed(range(products))):
        y, q = j, products + j
        variables += [y, q]
        kinds = [(-1, -1), (-1, y), (-1, q), (y, y), (y, q), (q, q)]
        pairs = list(combinations_with_replacement(sorted(variables), 2))
        for p, pair in enumerate(pairs):
            old = sorted(-1 if v in (y, q) else v for v in pair)
            new = sorted(v if v in (y, q) else -1 for v in pair)
            plan[level, p] = before.index((old[0], old[1])), kinds.index((new[0], new[1]))
        before = pairs
    return plan, np.array(before, np.int64)
