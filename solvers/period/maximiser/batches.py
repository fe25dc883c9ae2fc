"""The kernels that Python calls: many maximisations at a time."""

from subst_env.arrays import Floats
from subst_env.solvers.period.maximiser.compile import entry, kernel
from subst_env.solvers.period.maximiser.layout import (
    GRADIENT,
    LOWER,
    POINT,
    TILT,
    UPPER,
    Future,
    Ints,
    Payoff,
    Shortage,
    Sums,
    Work,
)
from subst_env.solvers.period.maximiser.newton import maximise


@kernel
def at_most(small: Floats, large: Floats) -> bool:
    """Tell whether one vector is nowhere above another."""
    fits = True
    for i in range(len(small)):
        fits &= small[i] <= large[i]
    return fits


@entry
def maximise_rows(
    payoff: Payoff,
    shortage: Shortage,
    future: Future,
    sums: Sums,
    work: Work,
    lower: Floats,
    upper: Floats,
    strides: Ints,
    precision: float,
    points: Floats,
    results: Floats,
) -> None:
    """Maximise G for each row of bounds, from and into `points`.

    A row of `results` gets the value, 1 if it converged, and the gradient in y. On a grid,
    `strides` lead back to the lower neighbours. Their maximum is a good start, and is this row's
    own if it is still feasible.
    """
    size = len(payoff.entropy)
    for row in range(len(points)):
        source, solved = row, False
        for stride in strides:
            other = row - stride
            if (
                other >= 0
                and at_most(lower[other], lower[row])
                and results[other, 1]
                and not solved
            ):
                source, solved = other, at_most(lower[row], points[other])
        for i in range(2 * size):
            points[row, i] = points[source, i]
        if solved:
            for i in range(size + 2):
                results[row, i] = results[source, i]
            continue
        results[row, 0], results[row, 1] = maximise(
            payoff, shortage, future, sums, work, points[row], lower[row], upper[row], precision
        )
        for j in range(size):
            results[row, 2 + j] = work.vectors[GRADIENT, j]


@entry
def maximise_products(
    payoff: Payoff,
    shortage: Shortage,
    future: Future,
    sums: Sums,
    work: Work,
    first: int,
    precision: float,
    inputs: Floats,
    results: Floats,
) -> None:
    """Maximise each product's own objective plus tilt * q, from product `first` on.

    inputs[j, row] is (lowest y, lowest q, highest y, highest q, tilt). results[j, row] starts with
    a first guess of (y, q), where a negative q stands for the row before, and gets (y, q, value,
    1 if it converged, slope in q, curvature in q with y at its best).
    """
    point, lower, upper = work.vectors[POINT], work.vectors[LOWER], work.vectors[UPPER]
    hessian = work.hessian
    for index in range(len(inputs)):
        j = slice(first + index, first + index + 1)
        own = Payoff(
            payoff.linear[j],
            payoff.quadratic[j],
            payoff.entropy[j],
            payoff.barrier,
            payoff.coupled,
            payoff.rows,
            payoff.limits,
            payoff.units[j],
        )
        short = Shortage(shortage.terms[j], shortage.nodes[j], shortage.table[j])
        ahead = Future(
            future.weights,
            future.which,
            future.nodes[j],
            future.knots[j],
            future.basis[j],
            future.coefficients[j],
        )
        for row in range(inputs.shape[1]):
            given, out = inputs[index, row], results[index, row]
            lower[0], lower[1], upper[0], upper[1] = given[0], given[1], given[2], given[3]
            work.vectors[TILT, 0] = given[4]
            if out[1] >= 0:
                point[0], point[1] = out[0], out[1]
            out[2], out[3] = maximise(own, short, ahead, sums, work, point, lower, upper, precision)
            out[0], out[1], out[4] = point[0], point[1], work.vectors[GRADIENT, 1]
            follows = lower[0] < point[0] < upper[0] and hessian[0, 0] > 0
            out[5] = hessian[1, 1] - (hessian[0, 1] ** 2 / hessian[0, 0] if follows else 0.0)
