"""`solve`: one entry to the exact solver and to the decomposition."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from subst_env.errors import InputError, one_of
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import checked_inventory
from subst_env.solvers.abilities import require
from subst_env.solvers.decomposition.certificate import solve_by_products
from subst_env.solvers.dp.limits import MAX_PRODUCTS
from subst_env.solvers.dp.refinement import solve_exactly
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.solution import Solution

METHODS = ("auto", "dp", "decomposition")


def solve(
    problem: ProblemLike,
    method: str = "auto",
    tolerance: float | None = None,
    *,
    max_inventory: ArrayLike | None = None,
    progress: bool = True,
) -> Solution:
    """Return the optimal policy and its value, or above four products a policy and a bound.

    Args:
        problem: A scenario name, path, dict or `Problem`.
        method: "dp" is exact backward induction, for up to four products. "decomposition" splits
            the problem by product. "auto" picks the first whenever it applies.
        tolerance: The numerical error to refine to, as a fraction of the value. If it cannot be
            met, there is an `AccuracyWarning` and `solution.converged` is False.
        max_inventory: Make the solved range reach at least this inventory: one number, or one for
            each product.
        progress: Show a progress bar when a solve takes long, if standard error is a terminal.
    """
    problem = load_problem(problem)
    if one_of("method", method, METHODS) == "auto":
        method = "dp" if problem.n_products <= MAX_PRODUCTS else "decomposition"
    require(problem, method)
    given: object = tolerance
    if tolerance is not None and not (isinstance(given, Real) and 0 < tolerance < 1):
        raise InputError(
            f"tolerance = {tolerance!r}: use a fraction above 0 and below 1, like 1e-5."
        )
    reach = np.zeros(problem.n_products)
    if max_inventory is not None:
        each = (
            [max_inventory] * problem.n_products if np.ndim(max_inventory) == 0 else max_inventory
        )
        reach = np.atleast_2d(checked_inventory(problem, np.asarray(each))).max(0)
    with ProgressBar(progress) as bar:
        solver = solve_exactly if method == "dp" else solve_by_products
        return solver(problem, tolerance, reach, bar)
