"""Reading a solution that `Solution.save` wrote."""

import numpy as np

from subst_env.errors import InputError
from subst_env.io.files import PathLike
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem
from subst_env.solvers.decomposition.solution import BoundedSolution
from subst_env.solvers.dp.solution import ExactSolution
from subst_env.solvers.lattice.solution import LatticeSolution
from subst_env.solvers.solution import FILE, Solution

_KINDS: dict[str, type[Solution]] = {
    kind.method: kind for kind in (ExactSolution, LatticeSolution, BoundedSolution)
}


def load_solution(path: PathLike, problem: ProblemLike | None = None) -> Solution:
    """Read a saved solution. No code in the file is ever run.

    Args:
        path: A file that `Solution.save` wrote.
        problem: If given, refuse a solution of anything else.
    """
    with FILE.read(path) as (table, arrays):
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("an array is not finite")
        solved = Problem(table["problem"], table["name"])
        solution = _KINDS[table["method"]].from_state(solved, table["numbers"] | arrays)
    if problem is not None and not _same(solution.problem, wanted := load_problem(problem)):
        ours, theirs = solution.problem.to_dict(), wanted.to_dict()
        keys = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        raise InputError(
            f"{path} solves another problem ({solution.problem.name!r}), which differs from "
            f"{wanted.name!r} in: {', '.join(keys)}. Solve this problem instead."
        )
    return solution


def _same(first: Problem, second: Problem) -> bool:
    return (
        first.fingerprint == second.fingerprint
        and first.to_dict()["start"] == second.to_dict()["start"]
    )
