"""Four rules for a hidden market. Each plans on a simpler problem than the seller's own."""

from collections.abc import Callable

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError, whole_number
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.solvers.abilities import require
from subst_env.solvers.existence import check_optimum_exists
from subst_env.solvers.market.refinement import SEEN_TOLERANCE, checked, clairvoyant
from subst_env.solvers.market.solution import MarketSolution
from subst_env.solvers.market.tables import markets_of
from subst_env.solvers.policies.policy import Policy


class MarketRule(Policy):
    """A plan's decision at the belief that `assume` makes of the true ones (n, K) in a period."""

    def __init__(
        self,
        problem: Problem,
        name: str,
        assume: Callable[[Floats, int], Floats],
        plan: MarketSolution | None = None,
    ) -> None:
        self.problem, self.name, self._assume = problem, name, assume
        self._plan = plan or clairvoyant(
            problem.revealed, SEEN_TOLERANCE, (0,) * problem.n_products
        )

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        layout = self.problem.state
        assumed = self._assume(layout.belief(inventory), period)
        return self._plan.decide_batch(layout.believing(inventory, assumed), period)


def never_learning(problem: ProblemLike) -> Policy:
    """Return the policy that plans as if each period's state were drawn afresh, whatever is sold.

    Args:
        problem: A scenario name, path, dict or `Problem`, with a hidden market.
    """
    problem = _hidden(problem, "never learning")
    markets, chances = markets_of(problem), [markets_of(problem).start]
    for _ in range(problem.horizon):
        chances.append(chances[-1] @ markets.transition)
    if problem.infinite and not np.allclose(chances[0], chances[1], 0, 1e-6):
        raise InputError(
            "With an infinite horizon, never learning needs the same chances in every period. Set "
            "market.start to the long-run chances, or give the horizon a number of periods."
        )
    assumed = np.array(chances)
    found = checked(problem.revealed, 1, SEEN_TOLERANCE, np.zeros(problem.n_products), assumed)
    plan = MarketSolution(problem.revealed, found.narrow, found.trusted, found.error)
    return MarketRule(
        problem, "never learning", lambda _, period: assumed[period * (not problem.infinite)], plan
    )


def most_likely(problem: ProblemLike) -> Policy:
    """Return the clairvoyant policy of the likeliest state, which in a tie is the first.

    Args:
        problem: A scenario name, path, dict or `Problem`, with a hidden market.
    """

    def assume(belief: Floats, period: int) -> Floats:
        # Chances that differ by rounding alone are tied.
        first = (belief >= belief.max(1, keepdims=True) - 1e-12).argmax(1)
        return np.eye(belief.shape[1])[first]

    return MarketRule(_hidden(problem, "most likely"), "most likely", assume)


def thompson(problem: ProblemLike, seed: int = 0) -> Policy:
    """Return the clairvoyant policy of a state that is drawn from the belief, afresh each period.

    Args:
        problem: A scenario name, path, dict or `Problem`, with a hidden market.
        seed: Fixes the draws.
    """
    rng = np.random.default_rng([whole_number("seed", seed, 0), 2])

    def assume(belief: Floats, period: int) -> Floats:
        drawn = (rng.random((len(belief), 1)) >= belief.cumsum(1)[:, :-1]).sum(1)
        return np.eye(belief.shape[1])[drawn]

    return MarketRule(_hidden(problem, "Thompson"), "Thompson", assume)


def qmdp(problem: ProblemLike) -> Policy:
    """Return the policy that maximises the belief's mean of the clairvoyant action values.

    Args:
        problem: A scenario name, path, dict or `Problem`, with a hidden market.
    """
    return MarketRule(_hidden(problem, "QMDP"), "QMDP", lambda belief, _: belief)


def _hidden(source: ProblemLike, name: str) -> Problem:
    if not (problem := load_problem(source)).hidden:
        raise InputError(
            f"{name} is a rule for a hidden market, which {problem.name!r} lacks. Set "
            "market.hidden = true, or use another rule."
        )
    require(problem, name)
    check_optimum_exists(problem)
    return problem
