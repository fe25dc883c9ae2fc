"""Which of two policies is better, from the same episodes."""

from dataclasses import dataclass
from typing import Any

from subst_env.errors import InputError
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.scoring.evaluation import check_solution, evaluate
from subst_env.solvers.scoring.result import Evaluation
from subst_env.solvers.scoring.verdict import solution_key
from subst_env.solvers.solution import Solution


@dataclass(frozen=True, repr=False)
class Comparison(Estimate):
    """The first policy's value minus the second's, in money. Positive favours the first."""

    relative: Estimate
    """The same as a fraction of the optimal value: the second's gap minus the first's."""
    first: Evaluation
    second: Evaluation

    def __repr__(self) -> str:
        better = "the first" if self.low > 0 else "the second" if self.high < 0 else None
        base = self.first.method if self.first.method in ("bound", "reference") else "optimum"
        lines = {
            "first minus second": Estimate.__str__(self),
            f"  of the {base}": self.relative.percent(),
            "better": better or "neither, on these episodes",
            "gap of the first": self.first.gap_text(),
            "gap of the second": self.second.gap_text(),
            "notice, first": self.first.notice,
            "notice, second": self.second.notice,
        }
        return "\n".join(f"{name:<18} {text}" for name, text in lines.items() if text is not None)

    __str__ = __repr__


def compare(
    a: Any,
    b: Any,
    solution: Solution,
    episodes: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Comparison:
    """Return how much more `a` earns than `b`, with a 95% interval from pairing their episodes.

    Args:
        a: Anything that `evaluate` takes, or what it returned.
        b: The same. Agents that need different options are each evaluated first.
        solution: The result of `solve`.
        episodes: How many episodes to play: by default those of a given result, or else 2000.
        seed: Their seed: by default that of a given result, or else 0.
        **options: Keywords of `evaluate`, such as `env`. A `Policy` needs none, and gets none.

    Raises:
        InputError: If a result is from other episodes or another solution.
    """
    check_solution(solution, "compare(a, b, solve(problem))")
    given = [each for each in (a, b) if isinstance(each, Evaluation)]
    if episodes is None:
        episodes = given[0].episodes if given else 2000
    if seed is None:
        seed = given[0].seed if given else 0
    for result in given:
        if (result.episodes, result.seed) != (episodes, seed):
            raise InputError(
                f"One result is of {result.episodes} episodes from seed {result.seed}, not "
                f"{episodes} from seed {seed}. Pairing needs the same: evaluate both alike."
            )
        if result._solution_key != solution_key(solution):
            raise InputError(
                "One result was scored against another solution. Evaluate both against this one."
            )
    first, second = (
        each
        if isinstance(each, Evaluation)
        else evaluate(each, solution, episodes, seed, **{} if isinstance(each, Policy) else options)
        for each in (a, b)
    )
    difference = first._minus(second)
    relative = difference.mapped(1 / solution.gap_base)
    return Comparison(difference.mean, difference.low, difference.high, relative, first, second)
