"""`solve`: one entry to the exact solvers and to the decomposition."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from subst_env.errors import InputError, one_of
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import checked_inventory
from subst_env.model.features import able
from subst_env.model.problem import Problem
from subst_env.solvers.abilities import SOLVERS, require
from subst_env.solvers.decomposition.certificate import solve_by_products
from subst_env.solvers.dp.limits import MAX_PRODUCTS
from subst_env.solvers.dp.refinement import solve_exactly
from subst_env.solvers.lattice.refinement import solve_on_lattice
from subst_env.solvers.lattice.size import TooLargeError
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.policies.tuning import CAPPED, S_S, tuned
from subst_env.solvers.reference import ReferenceSolution
from subst_env.solvers.shop.certificate import solve_shop
from subst_env.solvers.solution import Solution

_SOLVERS = {"dp": solve_exactly, "lattice": solve_on_lattice, "decomposition": solve_by_products}
METHODS = ("auto", *_SOLVERS)
_FEWEST_TO_SPLIT = 3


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
        method: "dp" is exact backward induction, for up to four products without frictions.
            "lattice" is exact with frictions too. "decomposition" splits the problem by product.
            "auto" picks the first that applies. Where the lattice does not fit, it splits three or
            more products, and for an infinite horizon returns a tuned rule that proves no gap.
        tolerance: The numerical error to refine to, as a fraction of the value. If it cannot be
            met, there is an `AccuracyWarning` and `solution.converged` is False.
        max_inventory: Make the solved range reach at least this inventory: one number, or one for
            each product.
        progress: Show a progress bar when a solve takes long, if standard error is a terminal.
    """
    problem = load_problem(problem)
    is_free = one_of("method", method, METHODS) == "auto"
    if is_free:
        methods = able(problem, SOLVERS)
        many = problem.n_products > MAX_PRODUCTS and "decomposition" in methods
        method = "decomposition" if many else (methods or ["lattice"])[0]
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
        is_shop = method == "decomposition" and problem.has_frictions
        try:
            return (solve_shop if is_shop else _SOLVERS[method])(problem, tolerance, reach, bar)
        except TooLargeError as refusal:
            if not (is_free and method == "lattice" and problem.has_frictions):
                raise
            if problem.infinite:
                return _best_rule(problem, bar)
            if problem.n_products < _FEWEST_TO_SPLIT:
                raise
            try:
                return solve_shop(problem, tolerance, reach, bar)
            except InputError:
                raise refusal from None


def _best_rule(problem: Problem, bar: ProgressBar) -> Solution:
    has_batches = problem.order_cost.any() or problem.joint_order_cost.any()
    rule = tuned(problem, S_S if has_batches else CAPPED)
    reason = 'it is too large for the lattice (method="lattice" says what would fit)'
    return ReferenceSolution.simulated(rule, reason, bar)
