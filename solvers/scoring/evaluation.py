"""How far a policy is from optimal.

For any policy, v*(x_0) minus its value is the expected discounted sum of V_t(x_t) - G_t(y_t, q_t)
along its own paths. No term carries demand noise of its own, so this is far more precise than
comparing returns. With an upper bound for V_t, the same sum is the distance to that bound.
"""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from subst_env.arrays import Floats
from subst_env.envs.encoding import ACTIONS
from subst_env.errors import InputError, one_of, true_or_false, whole_number
from subst_env.model.shocks import Episodes
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.estimate import Estimate, money
from subst_env.solvers.scoring.matching import given_environment, own_environment
from subst_env.solvers.scoring.regret import beaten_text, excess
from subst_env.solvers.scoring.replay import FAR_OUTSIDE, Replay
from subst_env.solvers.scoring.rollout import Turn, batch_size, episode_batches, play
from subst_env.solvers.solution import Solution

MAX_EPISODES = 10_000_000
_NO_NOISE = "A Policy has no stochastic form, so it was scored as it decides."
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
    episode_regrets: Floats = field(default_factory=lambda: np.empty(0))
    """Each episode's regret. Their mean is `regret`."""
    episode_returns: Floats = field(default_factory=lambda: np.empty(0))
    """Each episode's discounted profit. Their mean is `monte_carlo`."""
    clipped: float = 0.0
    """The fraction of actions that were well outside the action box."""
    _is_sampled: bool = False
    """Whether the regrets come from plain returns."""
    _solution_key: str = ""

    def gap_text(self) -> str:
        """Return the gap in words that claim no more than is known."""
        return ("at most " if self.method == "bound" else "") + self.gap.percent()

    def to_dict(self) -> dict[str, Any]:
        """Return the evaluation as JSON-able data."""
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in asdict(self).items()
            if not name.startswith("_")
        }

    def _minus(self, other: "Evaluation") -> Estimate:
        """Return this policy's value minus another's, which met the same episodes."""
        if self._is_sampled or other._is_sampled:
            return Estimate.of(self.episode_returns - other.episode_returns)
        return Estimate.of(other.episode_regrets - self.episode_regrets)

    def __repr__(self) -> str:
        limit = "at most " if self.method == "bound" else ""
        lines = {
            "WARNING": f"{_often(self.clipped)} of the actions were clipped: see the notice"
            if self.clipped
            else None,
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
    beaten_by: float = 0.0
    """The most that a decision beat an exact solution by, if that is beyond its error."""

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
    env: Any = None,
    actions: str | None = None,
    batched: bool = False,
    deterministic: bool = True,
) -> Evaluation:
    """Score a policy against a solution, on episodes that depend on the seed alone.

    Args:
        policy: One of ours, a model with `predict`, a torch module, or a function from an
            observation to an action.
        solution: The result of `solve`.
        episodes: How many episodes to play.
        seed: The same seed gives every policy the same starts and shocks.
        env: The environment to play in, with its wrappers: a Gymnasium environment, a Gymnasium
            vector environment or a Stable-Baselines3 `VecEnv`. It is left as it was found.
        actions: The kind of action that a model or function returns, as for the environment. By
            default it is that of `env` or of the model's own environment, and otherwise "shares".
        batched: Whether a function or a torch module takes a batch of observations.
        deterministic: False scores a model's stochastic policy, with noise that `seed` fixes.

    Raises:
        InputError: If the agent, the environment and the solution do not fit each other.
    """
    check_solution(solution, "evaluate(policy, solve(problem))")
    episodes, seed = (
        whole_number("episodes", episodes, 2, MAX_EPISODES),
        whole_number("seed", seed, 0),
    )
    deterministic = true_or_false("deterministic", deterministic)
    if actions is not None:
        one_of("actions", actions, ACTIONS)
    problem = solution.problem
    if isinstance(policy, Policy) and policy.problem.fingerprint != problem.fingerprint:
        raise InputError(
            f"The policy was made for another problem ({policy.problem.name!r}) than the one "
            f"solved ({problem.name!r}). Only the start may differ. Use solve(policy.problem)."
        )
    if isinstance(policy, Policy) and env is None:
        notices = [] if deterministic else [_NO_NOISE]
        return _evaluation(sample(policy, solution, episodes, seed), solution, seed, notices)
    actor = Actor(policy, batched, deterministic)
    if env is None:
        harness = own_environment(actor, problem, actions, min(episodes, batch_size(problem)))
    else:
        harness = given_environment(actor, problem, env, actions)
    noise_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0] >> 1)
    with harness.borrowed(actor.notices) as key, actor.playing(noise_seed):
        replay = Replay(actor, harness, key, problem, noise_seed)
        played = _measured(replay.play, solution, episodes, seed)
    clipped = float(sum(replay.outside)) / (episodes * problem.horizon)
    return _evaluation(played, solution, seed, list(dict.fromkeys(actor.notices)), clipped)


def check_solution(solution: Any, usage: str) -> None:
    """Refuse what cannot be scored against. `usage` is the call to show as the remedy."""
    if not isinstance(solution, Solution):
        raise InputError(f"That must be a solution, not a {type(solution).__name__}: {usage}.")
    if solution.problem.infinite:
        raise InputError(
            "The regret of an episode says nothing of what follows it, so it is no gap for "
            'horizon = "infinite". Give the problem a number of periods.'
        )


def solution_key(solution: Solution) -> str:
    """Return a digest of what a score depends on: the problem, its start and its value."""
    problem = solution.problem
    facts = problem.fingerprint, problem.to_dict().get("start"), float(solution.expected_value)
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def _evaluation(
    played: Sample, solution: Solution, seed: int, notices: list[str], clipped: float = 0.0
) -> Evaluation:
    best = solution.expected_value if solution.exact else solution.upper_bound
    monte_carlo, episodes = Estimate.of(played.returns), len(played.returns)
    if clipped:
        notices.insert(
            0,
            f"{_often(clipped)} of the actions had an entry beyond +/-{FAR_OUTSIDE:g}, and were "
            "clipped to [-1, 1]. The agent may be giving units and money, which encode_action "
            "converts, or may need the wrapper that rescaled its actions: pass that as env=.",
        )
    if played.beaten_by:
        notices.append(beaten_text(played.beaten_by, solution.error))
    if played.losses is None:
        regrets = best - played.returns
        regret = monte_carlo.mapped(-1, best, solution.error)
        notices.append(
            "The policy held more stock than the solved range, so these figures are plain Monte "
            "Carlo. For sharper ones, solve with a larger max_inventory."
        )
    else:
        regrets = played.losses.sum(0) + (best - solution.expected_value)
        regret = Estimate.of(regrets)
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
        episode_regrets=regrets,
        episode_returns=played.returns,
        clipped=clipped,
        _is_sampled=played.losses is None,
        _solution_key=solution_key(solution),
    )


def _often(fraction: float) -> str:
    return f"{fraction:.0%}" if fraction >= 0.01 else f"{100 * fraction:.2g}%"


def sample(
    policy: Policy,
    solution: Solution,
    episodes: int,
    seed: int,
    stream: int = 0,
    advance: Callable[[], None] = lambda: None,
) -> Sample:
    """Play a policy, and measure what each decision loses while it stays in the solved range."""
    player = partial(play, policy, solution.problem)
    return _measured(player, solution, episodes, seed, stream, advance)


def _measured(
    player: Callable[[Episodes], Iterator[Turn]],
    solution: Solution,
    episodes: int,
    seed: int,
    stream: int = 0,
    advance: Callable[[], None] = lambda: None,
) -> Sample:
    problem, returns, losses = solution.problem, [], []
    by_period, in_range, beaten_by = np.zeros(problem.horizon), True, 0.0
    for batch in episode_batches(problem, episodes, seed, stream):
        earned = np.zeros(len(batch.start))
        lost: Any = 0.0
        for turn in player(batch):
            advance()
            earned += turn.reward
            in_range = in_range and bool(
                solution.covers(turn.state, turn.decision, turn.period).all()
            )
            if in_range:
                parts = solution.losses(turn.state, turn.decision, turn.period, batch)
                if solution.exact:
                    beaten_by = max(beaten_by, excess(parts, solution.error).max())
                parts = parts * problem.discount**turn.period
                by_period[turn.period] += parts.sum() / episodes
                lost = lost + parts
        returns.append(earned)
        losses.append(lost)
    if not in_range:
        return Sample(np.concatenate(returns), None, None, beaten_by)
    return Sample(np.concatenate(returns), np.concatenate(losses, 1), by_period, beaten_by)


def _versus_solver(played: Sample, solution: Solution, episodes: int, seed: int) -> Estimate:
    known = _SOLVER_SAMPLES.setdefault(solution, {})
    if (episodes, seed) not in known:
        known[episodes, seed] = sample(solution, solution, episodes, seed)
    own = known[episodes, seed]
    if played.losses is None or own.losses is None:
        return Estimate.of(played.returns - own.returns)
    return Estimate.of(own.losses.sum(0) - played.losses.sum(0))
