"""`solve`: the one ladder of methods that every command climbs down.

1. The optimum, by backward induction, on the lattice or over a market's beliefs.
2. Else a policy with a bound on the optimum, by decomposition or from the clairvoyant.
3. Else the best tuned rule, with no gap claimed.

A policy that is not exact is played beside the best rule, and the better of the two is returned.
"""

from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from warnings import catch_warnings

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError, ProblemError, one_of
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import checked_inventory
from subst_env.model.problem import Problem
from subst_env.solvers.abilities import lacking, require
from subst_env.solvers.bounded import BoundedRule, BoundedSolution
from subst_env.solvers.decomposition.certificate import solve_by_products
from subst_env.solvers.dp.refinement import MAX_PRODUCTS, solve_exactly
from subst_env.solvers.existence import check_optimum_exists
from subst_env.solvers.lagrangian.certificate import solve_shop
from subst_env.solvers.lattice.refinement import solve_on_lattice, usual_size
from subst_env.solvers.market.refinement import solve_market
from subst_env.solvers.market.solution import ClairvoyantBound
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.period.stage import AccuracyWarning
from subst_env.solvers.plain.solution import solve_plainly
from subst_env.solvers.policies.baselines import best_rule
from subst_env.solvers.reference import ReferenceSolution
from subst_env.solvers.solution import Solution

_Solver = Callable[[Problem, float | None, Floats, ProgressBar], Solution]
_TIGHT = 1e-3
"""A policy certified this near the optimum is not played beside the rules. None can be further
ahead than that, and tuning them takes longer than the solve."""


def _decompose(
    problem: Problem, tolerance: float | None, top: Floats, bar: ProgressBar
) -> Solution:
    solver = solve_shop if problem.has_frictions else solve_by_products
    return solver(problem, tolerance, top, bar)


_SOLVERS: dict[str, _Solver] = {
    "dp": solve_exactly,
    "lattice": solve_on_lattice,
    "plain": solve_plainly,
    "market": solve_market,
    "decomposition": _decompose,
}
METHODS = ("auto", *_SOLVERS)


def solve(
    problem: ProblemLike,
    method: str = "auto",
    tolerance: float | None = None,
    *,
    max_inventory: ArrayLike | None = None,
    progress: bool = True,
    quick: bool = False,
) -> Solution:
    """Return the optimal policy, or else a policy and a bound, or else the best tuned rule.

    Args:
        problem: A scenario name, path, dict or `Problem`.
        method: "dp" is exact backward induction, for up to four products without frictions.
            "lattice" is exact with frictions too. "plain" is the textbook method, for small
            problems in whole units. "market" is for market states. "decomposition" splits the
            problem by product. Each refuses what it cannot do. "auto" takes the strongest that
            works.
        tolerance: The numerical error to refine to, as a fraction of the value. If it cannot be
            met, there is an `AccuracyWarning` and `solution.converged` is False.
        max_inventory: Make the solved range reach at least this inventory: one number, or one for
            each product.
        progress: Show a progress bar when a solve takes long, if standard error is a terminal.
        quick: Where the exact method would be slow, let "auto" take a good certificate instead.
    """
    problem = load_problem(problem)
    if one_of("method", method, METHODS) != "auto":
        require(problem, method)
    given: object = tolerance
    if tolerance is not None and not (isinstance(given, Real) and 0 < tolerance < 1):
        raise InputError(
            f"tolerance = {tolerance!r}: use a fraction above 0 and below 1, like 1e-5."
        )
    top = np.zeros(problem.n_products)
    if max_inventory is not None:
        each = (
            [max_inventory] * problem.n_products if np.ndim(max_inventory) == 0 else max_inventory
        )
        top = np.atleast_2d(checked_inventory(problem, np.asarray(each))).max(0)
    check_optimum_exists(problem)
    with ProgressBar(progress) as bar:

        def run(name: str) -> Solution:
            return _SOLVERS[name](problem, tolerance, top, bar)

        if method != "auto":
            return _or_better_rule(run(method), bar)
        return _strongest(problem, run, quick, bar)


def _strongest(
    problem: Problem, run: Callable[[str], Solution], quick: bool, bar: ProgressBar
) -> Solution:
    """Return the answer of the first rung that gives one."""
    rungs, bound = _rungs(problem), None
    if quick and len(rungs) > 1 and (enough := _gap_to_accept(problem)):
        # It may go unused, so it must not warn. `converged` still tells.
        with suppress(InputError), catch_warnings(action="ignore", category=AccuracyWarning):
            bound = run("decomposition")
            if bound.certified_gap.high <= enough:
                return _or_better_rule(bound, bar)
    for rung in rungs:
        try:
            solution = bound if bound and rung == "decomposition" else run(rung)
        except ProblemError:
            raise  # The fault is the problem's, and a weaker method would only hide it.
        except InputError as error:
            refusal = error
        else:
            return _or_better_rule(solution, bar)
    if (rule := best_rule(problem, bar)) is None:
        raise refusal
    names = " or ".join(f'"{rung}"' for rung in rungs)
    reason = f"no solver takes this problem (method={names} says why, and what would fit)"
    return ReferenceSolution.simulated(rule, reason, bar)


def _rungs(problem: Problem) -> list[str]:
    """Return the methods to try, strongest first, or refuse a feature that none of them has."""
    exact_methods = ("market",) if problem.markets else ("dp", "lattice", "plain")
    able = (name for name in exact_methods if not lacking(problem, name))
    exact = next(able, "lattice")
    if lacking(problem, "decomposition"):
        require(problem, exact)
        return [exact]
    if problem.n_products > MAX_PRODUCTS or lacking(problem, exact):
        return ["decomposition"]
    return [exact, "decomposition"]


def _gap_to_accept(problem: Problem) -> float:
    """Return the certified gap at which a quick answer forgoes the optimum.

    It is zero where the exact method takes a moment, 0.1% where it takes seconds, 1% for four
    products, and any gap for a lattice of more than half a minute.
    """
    if lacking(problem, "dp"):
        size = usual_size(problem)
        return 0.0 if size <= 4e8 else _TIGHT if size <= 4e9 else np.inf
    if problem.n_products == MAX_PRODUCTS:
        return 10 * _TIGHT
    # Shared shocks multiply the quadrature points, which a short horizon can afford.
    is_tied = problem.volume is not None or problem.correlation is not None
    return _TIGHT * (problem.n_products == 3 and is_tied and problem.horizon > 4)


def _or_better_rule(solution: Solution, bar: ProgressBar) -> Solution:
    """Play a policy that is not exact and the best rule on the same episodes. Keep the better."""
    if not isinstance(solution, BoundedSolution | ReferenceSolution):
        return solution
    if isinstance(solution, ClairvoyantBound):
        return solution  # It plays QMDP, which learns, and the tuned rules do not.
    if solution.certified_gap.high <= _TIGHT or (rule := best_rule(solution.problem, bar)) is None:
        return solution
    rival: BoundedRule | ReferenceSolution
    if isinstance(solution, BoundedSolution):
        rival = BoundedRule(solution, rule)
        rival.simulate(bar)
    else:
        rival = ReferenceSolution.simulated(rule, solution.reason, bar)
    if rival.policy_value.mean > solution.policy_value.mean:
        rival.runner_up = "the decomposition's own policy", solution.policy_value.mean
        return rival
    solution.runner_up = f"the best rule, {rule.name}", rival.policy_value.mean
    return solution
