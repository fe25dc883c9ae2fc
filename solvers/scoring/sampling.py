"""Measuring what a policy earns and loses on episodes.

For any policy, v*(x_0) minus its value is the expected discounted sum of V_t(x_t) - G_t(y_t, q_t)
along its own paths. No term carries demand noise of its own, so this is far more precise than
comparing returns. With an upper bound for V_t, the same sum is the distance to that bound.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.scoring.longrun.weights import drift_weights, period_weights, settled_weights
from subst_env.solvers.scoring.regret import excess
from subst_env.solvers.scoring.rollout import Turn, episode_batches, play
from subst_env.solvers.solution import Solution

Player: TypeAlias = Callable[[Episodes], Iterable[Turn]]
Played: TypeAlias = tuple[Episodes, Iterable[Turn]]


@dataclass(frozen=True, eq=False)
class Sample:
    """The episodes of one policy. Losses are None if it left the solved range."""

    returns: Floats
    losses: Floats | None
    """(parts, episodes)."""
    by_period: Floats | None
    beaten_by: float
    """The most that a decision beat an exact solution by, if that is beyond its error."""
    drift: Floats
    """How much worse the late periods of each episode are than the middle ones."""
    periods: int
    units: Floats | None = None
    """With a shelf life, the units (3, episodes) that were demanded, sold and wasted."""
    belief: Floats | None = None
    """In a hidden market, each period's mean belief in the true state."""

    def value(self, reference: float, error: float = 0.0) -> Estimate:
        """Return the policy's expected profit, as a reference less its losses if it has any."""
        if self.losses is None:
            return Estimate.of(self.returns)
        return Estimate.of(self.losses.sum(0)).mapped(-1, reference, error)


def played_by(
    player: Player, problem: Problem, episodes: int, seed: int, stream: int = 0
) -> Iterator[Played]:
    """Yield each batch of episodes with its turns."""
    return ((batch, player(batch)) for batch in episode_batches(problem, episodes, seed, stream))


def sample(
    policy: Policy,
    solution: Solution | None,
    episodes: int,
    seed: int,
    stream: int = 0,
    advance: Callable[[], None] = lambda: None,
) -> Sample:
    """Play a policy, and measure what each decision loses while it stays in the solved range."""
    problem = (solution or policy).problem
    batches = played_by(partial(play, policy, problem), problem, episodes, seed, stream)
    return measured(batches, problem, solution, advance)


def measured(
    batches: Iterable[Played],
    problem: Problem,
    solution: Solution | None,
    advance: Callable[[], None] = lambda: None,
) -> Sample:
    """Sum up turns. With no solution, there are returns alone."""
    earned, lost, by_period = [], [], np.zeros(problem.horizon)
    beaten_by, periods, counted = 0.0, problem.horizon, []
    believed, seen = np.zeros((2, problem.horizon))
    for batch, turns in batches:
        rewards, losses, moved = [], [], []
        for turn in turns:
            advance()
            rewards.append(turn.reward)
            if turn.units is not None:
                moved.append(turn.units)
            if turn.belief is not None:
                believed[turn.period] += turn.belief.sum()
                seen[turn.period] += len(turn.belief)
            if solution and not solution.covers(turn.state, turn.decision, turn.period).all():
                solution = None
            if solution:
                parts = solution.losses(turn.state, turn.decision, turn.period, batch)
                if solution.exact:
                    beaten_by = max(beaten_by, excess(parts, solution.error).max())
                losses.append(parts * problem.discount**turn.period)
                by_period[turn.period] += losses[-1].sum()
        periods = len(rewards)
        weights = np.array([period_weights(problem, periods), np.zeros(periods)])
        if problem.infinite:
            weights[1] = drift_weights(problem, periods)
        earned.append(weights @ rewards)
        if moved:
            counted.append(np.tensordot(settled_weights(problem, periods), moved, 1))
        if solution:
            lost.append(np.tensordot(weights, losses, 1))
    returns, gain = np.concatenate(earned, 1)
    units = np.concatenate(counted, 1) if counted else None
    belief = believed[seen > 0] / seen[seen > 0] if problem.hidden else None
    if not solution:
        return Sample(returns, None, None, beaten_by, -gain, periods, units, belief)
    total, drift = np.concatenate(lost, 2)
    each = None if problem.infinite else by_period / len(returns)
    return Sample(returns, total, each, beaten_by, drift.sum(0), periods, units, belief)
