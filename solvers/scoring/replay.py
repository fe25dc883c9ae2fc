"""Playing an agent in an environment, and reading back the decisions that reached ours."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.solvers.policies.policy import Policy
from subst_env.solvers.scoring import recorder
from subst_env.solvers.scoring.adapters import Actor
from subst_env.solvers.scoring.harness import Harness
from subst_env.solvers.scoring.longrun.weights import SHORTEST
from subst_env.solvers.scoring.result import often
from subst_env.solvers.scoring.rollout import Turn, turns

FAR_OUTSIDE = 1.5
"""An action with an entry beyond this is well outside [-1, 1]."""
_MOST_STEPS_A_PERIOD = 1000


@contextmanager
def replaying(actor: Actor, env: Harness, problem: Problem, seed: int) -> Iterator["Replay"]:
    """Borrow an environment for an agent to play in. Afterwards the actor has its notices."""
    noise_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0] >> 1)
    with env.borrowed(actor.notices) as key:
        with actor.playing(noise_seed):
            yield (replay := Replay(actor, env, key, problem, noise_seed))
        if not isinstance(actor.agent, Policy):
            actor.examine(env, noise_seed)
    if replay.outside and env.encoding.raw:
        actor.notices.insert(
            0,
            f"{often(replay.outside / replay.actions)} of the actions were well outside the "
            f"limits, {env.encoding.action_space()}, and were clipped. Give units and money.",
        )
    elif replay.outside:
        actor.notices.insert(
            0,
            f"{often(replay.outside / replay.actions)} of the actions had an entry beyond "
            f"+/-{FAR_OUTSIDE:g}, and were clipped to [-1, 1]. The agent may be giving units and "
            'money, which units="raw" takes and encode_action converts, or need '
            'actions="discrete", or the wrapper that rescaled its actions: pass that as env=.',
        )


@dataclass(eq=False)
class Replay:
    """An agent in a borrowed environment, whose recorder has this key."""

    actor: Actor
    env: Harness
    key: str
    problem: Problem
    seed: int | None
    """For the wrappers' own noise. Only the first reset uses it."""
    actions: int = 0
    outside: int = 0
    """How many of the actions played were well outside the box."""

    def play(self, episodes: Episodes) -> Iterator[Turn]:
        """Play a batch of episodes, as many at a time as the agent and the environment allow.

        Those of an infinite horizon may be cut short by the environment.
        """
        horizon = self.problem.horizon
        least = min(SHORTEST, horizon) if self.problem.infinite else horizon
        states, _, orders, shares = self.moves(episodes, least)

        def decide(state: Floats, period: int) -> Decision:
            # The belief is computed here, whether or not the environment kept one.
            theirs, ours = (own[:, : self.problem.state.amounts] for own in (states[period], state))
            if not np.allclose(theirs, ours, 1e-6, 1e-6 * abs(ours).max()):
                raise InputError(
                    "The stock in the environment did not follow from the decisions and the "
                    "demand, so a wrapper changes the problem itself. Remove that wrapper, and "
                    "describe the change in the problem."
                )
            target = self.problem.state.stock(state) + orders[period]
            return Decision.of(self.problem, period, state, target, shares[period])

        return islice(turns(decide, self.problem, episodes), len(states))

    def moves(self, episodes: Episodes, least: int) -> list[Floats]:
        """Play whole episodes. Return what `_rounds` does, and count the actions."""
        _, actions, _, _ = played = self._rounds(episodes, least)
        self.actions += actions[..., 0].size
        if not (encoding := self.env.encoding).discrete:
            if encoding.raw:
                box: Any = encoding.action_space()
                actions = (2 * actions - box.low - box.high) / (box.high - box.low).clip(min=1e-3)
            self.outside += int((abs(actions) > FAR_OUTSIDE).any(-1).sum())
        return played

    def probe(self, state: Floats) -> Decision:
        """Return what the agent does if an episode starts in each of these states."""
        problem, count = self.problem, len(state)
        calm = np.zeros((count, 1)), np.zeros((count, 1, problem.n_products))
        _, _, (order,), (shares,) = self._rounds(Episodes(state, *calm), 1)
        return Decision.of(problem, 0, state, problem.state.stock(state) + order, shares)

    def _rounds(self, episodes: Episodes, least: int) -> list[Floats]:
        """Return states, actions, orders and shares (T, episodes, ...), with T >= `least`."""
        total, size = len(episodes.start), self.env.count if self.actor.takes_batches else 1
        rounds = [
            self._round(episodes, np.arange(first, min(first + size, total)), least)
            for first in range(0, total, size)
        ]
        length = min(len(each[0]) for each in rounds)
        return [
            np.concatenate([p[:length] for p in parts], 1) for parts in zip(*rounds, strict=True)
        ]

    def _round(self, episodes: Episodes, rows: Any, least: int) -> list[Floats]:
        """Play some rows. Spare copies repeat one."""
        env, horizon, used = self.env, episodes.customers.shape[1], len(rows)
        replayed, first = {}, 0
        for core in env.cores:
            own = np.arange(first, first + core.size).clip(max=used - 1)
            replayed[core.address], first = recorder.rows_of(episodes, rows[own]), first + core.size
        env.visit(recorder.call, self.key, "replay", replayed)
        observations, self.seed = env.reset(self.seed), None
        self.actor.begin()
        running = np.ones(used, bool)
        for step in range(1, _MOST_STEPS_A_PERIOD * horizon):
            actions = self.actor.act(observations, env)
            observations, ended = env.step(actions)
            running &= ~ended[:used]
            if not running.any() or (
                step % horizon == 0 and all(env.visit(recorder.call, self.key, "holds", horizon))
            ):
                break
        recorded = env.visit(recorder.call, self.key, "take")[:used]
        if ended.any() or not self.problem.infinite:
            env.finish(actions)
        played = min(horizon, *(_periods_in_order(moves, used) for moves in recorded))
        if played < least:
            wanted = f"the problem's {least} periods, and only whole episodes have a gap"
            if self.problem.infinite:
                wanted = f"the {least} periods that a long run is judged from"
            raise InputError(
                f"The environment ended an episode after {played} of {wanted}. Remove its time "
                f"limit or whatever else ends it early, or allow at least {least} steps."
            )
        recorded = [moves[:played] for moves in recorded]
        return [
            _joined(recorded, name)[:, :used] for name in ("state", "action", "order", "shares")
        ]


def _periods_in_order(moves: list[recorder.Move], used: int) -> int:
    in_order = ((move.period[:used] == t).all() for t, move in enumerate(moves))
    return len(list(takewhile(bool, in_order)))


def _joined(recorded: list[list[recorder.Move]], name: str) -> Any:
    return np.concatenate([[getattr(move, name) for move in moves] for moves in recorded], 1)
