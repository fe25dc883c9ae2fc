"""How far a policy is from optimal.

For any policy, v*(x_0) minus its value is the expected discounted sum of V_t(x_t) - G_t(y_t, q_t)
along its own paths. No term carries demand noise of its own, so this is far more precise than
comparing returns. With an upper bound for V_t, the same sum is the distance to that bound.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError, whole_number
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.adapters import as_policy
from subst_env.solvers.scoring.estimate import Estimate, money
from subst_env.solvers.scoring.rollout import episode_batches, play
from subst_env.solvers.solution import Solution

MAX_EPISODES = 10_000_000
_SOLVER_SAMPLES: "WeakKeyDictionary[Solution, dict[tuple[int, int], Sample]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A policy's score. Intervals are 95%, and money is discounted to the first period."""

    value: Estimate
    """The policy's expected profit. Its interval includes the solver's error."""
    regret: Estimate
    """The optimal value (or the bound on it) minus the policy's."""
    gap: Estimate
    """The regret as a fraction of the optimal value (or of the bound)."""
    monte_carlo: Estimate
    """The plain mean of the episodes' returns."""
    pricing_regret: Estimate | None
    ordering_regret: Estimate | None
    regret_by_period: Floats | None
    versus_solver: Estimate | None
    """Against a bound: this policy's value minus the solver's policy's, on the same episodes."""
    method: str
    """One of "exact", "monte-carlo", or "bound" if regret and gap are only upper limits."""
    notice: str | None
    optimal_value: float
    solver_error: float
    episodes: int
    seed: int

    def gap_text(self) -> str:
        """Return the gap in words that claim no more than is known."""
        return ("at most " if self.method == "bound" else "") + self.gap.percent()

    def to_dict(self) -> dict[str, Any]:
        """Return the evaluation as JSON-able data."""
        by_period = None if self.regret_by_period is None else self.regret_by_period.tolist()
        return asdict(self) | {"regret_by_period": by_period}

    def __repr__(self) -> str:
        limit = "at most " if self.method == "bound" else ""
        lines = {
            "gap": self.gap_text(),
            "regret": f"{limit}{self.regret}",
            "  from pricing": self.pricing_regret,
            "  from ordering": self.ordering_regret,
            "value": self.value,
            "versus the solver": self.versus_solver,
            "mean return": self.monte_carlo,
            "upper bound" if limit else "optimum": money(self.optimal_value)
            + ("" if limit else f" +/- {self.solver_error:.2g}"),
            "notice": self.notice,
        }
        return "\n".join(f"{name:<18} {text}" for name, text in lines.items() if text is not None)


@dataclass(frozen=True, eq=False)
class Sample:
    """The episodes of one policy. Losses are None if it left the solved range."""

    returns: Floats
    losses: Floats | None
    """(parts, episodes)."""
    by_period: Floats | None

    def value(self, reference: float, error: float = 0.0) -> Estimate:
        """Return the policy's expected profit, as a reference less its losses if it has any."""
        if self.losses is None:
            return Estimate.of(self.returns)
        return Estimate.of(self.losses.sum(0)).mapped(-1, reference, error)


def evaluate(
    policy: Any,
    solution: Solution,
    episodes: int = 2000,
    seed: int = 0,
    *,
    actions: str = "shares",
    batched: bool = False,
) -> Evaluation:
    """Score a policy against a solution, on episodes that depend on the seed alone.

    Args:
        policy: One of ours, a model with Stable-Baselines3's `predict`, or a function from an
            observation to an action.
        solution: The result of `solve`.
        episodes: How many episodes to play.
        seed: The same seed gives every policy the same starts and shocks.
        actions: The kind of action that a model or function returns: "shares" or "prices".
        batched: Whether a function takes a batch of observations.
    """
    if not isinstance(solution, Solution):
        raise InputError(
            "The second argument must be a solution: evaluate(policy, solve(problem))."
        )
    episodes, seed = (
        whole_number("episodes", episodes, 2, MAX_EPISODES),
        whole_number("seed", seed, 0),
    )
    played = sample(as_policy(policy, solution.problem, actions, batched), solution, episodes, seed)
    best = solution.expected_value if solution.exact else solution.upper_bound
    monte_carlo, notices = Estimate.of(played.returns), []
    if played.losses is None:
        regret = monte_carlo.mapped(-1, best, solution.error)
        notices.append(
            "The policy held more stock than the solved range, so these figures are plain Monte "
            "Carlo. For sharper ones, solve with a larger max_inventory."
        )
    else:
        regret = Estimate.of(played.losses.sum(0)).mapped(shift=best - solution.expected_value)
    if not solution.exact:
        notices.append(
            "The gap is measured against an upper bound, so the true gap is at most this."
        )
    if not solution.converged:
        notices.append(f"The solver missed its tolerance; its error is {solution.error:.2g}.")
    if abs(best) <= solution.error:
        notices.append("The optimal value is about zero, so read the regret and not the gap.")
    parts = (
        [None, None]
        if played.losses is None or not solution.exact
        else map(Estimate.of, played.losses)
    )
    pricing, ordering = parts
    return Evaluation(
        value=played.value(solution.expected_value, solution.error),
        regret=regret,
        gap=regret.mapped(1 / solution.gap_base),
        monte_carlo=monte_carlo,
        pricing_regret=pricing,
        ordering_regret=ordering,
        regret_by_period=played.by_period if solution.exact else None,
        versus_solver=None if solution.exact else _versus_solver(played, solution, episodes, seed),
        method="bound"
        if not solution.exact
        else "monte-carlo"
        if played.losses is None
        else "exact",
        notice=" ".join(notices) or None,
        optimal_value=best,
        solver_error=solution.error,
        episodes=episodes,
        seed=seed,
    )


def sample(
    policy: Policy,
    solution: Solution,
    episodes: int,
    seed: int,
    stream: int = 0,
    advance: Callable[[], None] = lambda: None,
) -> Sample:
    """Play a policy, and measure what each decision loses while it stays in the solved range."""
    problem, returns, losses = solution.problem, [], []
    by_period, in_range = np.zeros(problem.horizon), True
    for batch in episode_batches(problem, episodes, seed, stream):
        earned = np.zeros(len(batch.start))
        lost: Any = 0.0
        for turn in play(policy, problem, batch):
            advance()
            earned += turn.reward
            in_range = in_range and bool((turn.decision.order_up_to <= solution.top).all())
            if in_range:
                parts = solution.losses(turn.inventory, turn.decision, turn.period, batch)
                parts = parts * problem.discount**turn.period
                by_period[turn.period] += parts.sum() / episodes
                lost = lost + parts
        returns.append(earned)
        losses.append(lost)
    if not in_range:
        return Sample(np.concatenate(returns), None, None)
    return Sample(np.concatenate(returns), np.concatenate(losses, 1), by_period)


def _versus_solver(played: Sample, solution: Solution, episodes: int, seed: int) -> Estimate:
    known = _SOLVER_SAMPLES.setdefault(solution, {})
    if (episodes, seed) not in known:
        known[episodes, seed] = sample(solution, solution, episodes, seed)
    own = known[episodes, seed]
    if played.losses is None or own.losses is None:
        return Estimate.of(played.returns - own.returns)
    return Estimate.of(own.losses.sum(0) - played.losses.sum(0))
