"""Playing an agent in an environment, and reading back the decisions that reached ours."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.solvers.scoring import tape
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.rollout import Turn, turns

FAR_OUTSIDE = 1.5
"""An action with an entry beyond this is well outside [-1, 1]."""
_MOST_STEPS_A_PERIOD = 1000


@dataclass(eq=False)
class Replay:
    """An agent in a borrowed environment, whose tape has this key."""

    actor: Actor
    env: Harness
    key: str
    problem: Problem
    seed: int | None
    """For the wrappers' own noise. Only the first reset uses it."""
    outside: list[float] = field(default_factory=list)
    """For each batch of episodes, how many of its actions were well outside the box."""

    def play(self, episodes: Episodes) -> Iterator[Turn]:
        """Play a batch of episodes, as many at a time as the agent and the environment allow."""
        total, size = len(episodes.start), self.env.count if self.actor.takes_batches else 1
        rounds = [
            self._round(episodes, np.arange(first, min(first + size, total)))
            for first in range(0, total, size)
        ]
        states, actions, orders, shares = (
            np.concatenate(parts, 1) for parts in zip(*rounds, strict=True)
        )
        if not self.env.encoding.discrete:
            self.outside.append((abs(actions) > FAR_OUTSIDE).any(-1).sum())

        def decide(state: Floats, period: int) -> Decision:
            if not np.allclose(states[period], state, 1e-6, 1e-6 * abs(state).max()):
                raise InputError(
                    "The stock in the environment did not follow from the decisions and the "
                    "demand, so a wrapper changes the problem itself. Remove that wrapper, and "
                    "describe the change in the problem."
                )
            target = self.problem.state.stock(state) + orders[period]
            return Decision.of(self.problem, period, state, target, shares[period])

        return turns(decide, self.problem, episodes)

    def _round(self, episodes: Episodes, rows: Any) -> list[Floats]:
        """Return states, actions, orders and shares (T, rows, ...). Spare copies repeat a row."""
        env, horizon, used = self.env, self.problem.horizon, len(rows)
        hands, first = {}, 0
        for core in env.cores:
            seats = np.arange(first, first + core.size).clip(max=used - 1)
            hands[core.address], first = tape.rows_of(episodes, rows[seats]), first + core.size
        env.visit(tape.deal, self.key, hands)
        observations, self.seed = env.reset(self.seed), None
        self.actor.begin()
        running = np.ones(used, bool)
        for step in range(1, _MOST_STEPS_A_PERIOD * horizon):
            actions = self.actor.act(observations, env)
            observations, ended = env.step(actions)
            running &= ~ended[:used]
            if not running.any() or (
                step % horizon == 0 and all(env.visit(tape.is_full, self.key))
            ):
                break
        tapes = env.visit(tape.take, self.key)[:used]
        env.finish(actions)
        for moves in tapes:
            in_order = ((move.period[:used] == t).all() for t, move in enumerate(moves))
            played = len(list(takewhile(bool, in_order)))
            if played < horizon:
                raise InputError(
                    f"The environment ended an episode after {played} of the problem's {horizon} "
                    "periods, and only whole episodes have a gap. Remove its time limit or "
                    f"whatever else ends it early, or allow at least {horizon} steps."
                )
        return [_joined(tapes, name)[:, :used] for name in ("state", "action", "order", "shares")]


def _joined(tapes: list[list[tape.Move]], name: str) -> Any:
    return np.concatenate([[getattr(move, name) for move in moves] for moves in tapes], 1)
