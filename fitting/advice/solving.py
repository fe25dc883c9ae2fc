"""Solving from one known state quickly, and what that solution is worth."""

import warnings
from contextlib import suppress
from dataclasses import astuple
from functools import partial

from subst_env.errors import InputError
from subst_env.model.features import able
from subst_env.model.problem import Problem
from subst_env.solvers import AccuracyWarning, Estimate, Solution, base_stock, evaluate, solve
from subst_env.solvers.abilities import SOLVERS
from subst_env.solvers.bounded import BoundedSolution
from subst_env.solvers.dp.limits import MAX_PRODUCTS
from subst_env.solvers.lattice.refinement import usual_work
from subst_env.solvers.lattice.size import TooLargeError
from subst_env.solvers.reference import ReferenceSolution

NEAR_ENOUGH = 1e-3
"""Finer grids take many times longer with three or four products, and hardly move a decision."""
_LOOSEST_GAP = 1e-2
"""With four products, a certificate looser than this is not taken in place of the exact solver."""
_SHORT = 4
"""The periods up to which three products are quick to solve exactly, whatever their noise."""
_INSTANT_WORK, _QUICK_WORK = 3.0, 30.0
"""About the seconds of a lattice that is tried first, and of one that replaces a loose bound."""
_NEGLIGIBLE = 1e-6
"""A gain below this fraction of the profit is rounding."""


def solved(problem: Problem, tolerance: float | None, progress: bool) -> Solution:
    """Return a solution from the problem's start: exact if that is quick or asked for.

    From one known state, the decomposition usually certifies its policy to better than the exact
    solver's tolerance. It is many times faster with four products, or three that share shocks.
    """
    run = partial(solve, problem, max_inventory=problem.start_high, progress=progress)
    size, methods = problem.n_products, able(problem, SOLVERS)
    if tolerance is not None or size > MAX_PRODUCTS or problem.infinite:
        return run(tolerance=tolerance)
    if "dp" not in methods:
        work = usual_work(problem)
        with warnings.catch_warnings(
            action="ignore", category=AccuracyWarning
        ):  # It may be unused.
            split = None if work <= _INSTANT_WORK else run("decomposition")
        if split and (work > _QUICK_WORK or split.certified_gap.high <= NEAR_ENOUGH):
            return split
        try:
            return run("lattice")
        except TooLargeError:  # Its ranges may yet grow too wide.
            return split or run("decomposition")
    if size < 3:
        return run()
    tied = problem.volume is not None or problem.correlation is not None
    if size == 4 or (tied and problem.horizon > _SHORT):
        with suppress(InputError):  # The exact solver handles more.
            solution = run("decomposition", NEAR_ENOUGH)
            if solution.certified_gap.high <= (_LOOSEST_GAP if size == 4 else NEAR_ENOUGH):
                return solution
    return run(tolerance=NEAR_ENOUGH)


def profit_and_gain(solution: Solution, episodes: int, seed: int) -> tuple[float, Estimate]:
    """Return the expected profit of the solution's policy, and how much of it base stock misses.

    The gain is base stock's regret, or if the optimum is not known its paired difference.
    """
    baseline = evaluate(base_stock(solution.problem), solution, episodes, seed)
    if isinstance(solution, BoundedSolution | ReferenceSolution):
        assert baseline.versus_solver is not None
        gain, profit = baseline.versus_solver.mapped(-1), solution.policy_value.mean
    else:
        lost = baseline.regret.mapped(widen=solution.error)
        gain = Estimate(*(max(end, 0.0) for end in astuple(lost)))
        profit = solution.expected_value
    ends = (end * (abs(end) > _NEGLIGIBLE * abs(profit)) + 0.0 for end in astuple(gain))
    return profit, Estimate(*ends)
