"""The Markov chain that a policy makes of a problem in whole units, found by asking it.

States are added outwards from the start, for as long as any real chance flows to unknown ones. What
flow is left is sent back to the start, and is counted: a value is only returned if it is too small
to matter. Nothing here depends on a solution or its range.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from subst_env.arrays import Floats, Ints
from subst_env.model import units
from subst_env.model.decision import Decision
from subst_env.model.demand import TooManyOutcomesError
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import mean_customers
from subst_env.solvers.abilities import lacking
from subst_env.solvers.scoring.longrun.markov import NoExactValueError, visits_of
from subst_env.solvers.scoring.rollout import Turn

Probe: TypeAlias = Callable[[Floats], Decision]
"""Returns what a policy decides in each state (n, W)."""

MOST_STATES, MOST_MOVES = 2_000_000, 40_000_000
_LEAK = 1e-11
"""The chance a period of an unknown state that may be left out."""
_RATE_LEAK = 1e-8
"""The same for rates, which ignore the discount by which the states were chosen."""
_FARTHEST = 500
"""Stock or backlog of this many periods' demand counts as growing without limit."""
_MOST_ROUNDS = 40
_SAME_SHARE = 1e-5
"""A network's output moves by about this much with the size of its batch."""


class UnstableError(NoExactValueError):
    """Stock or backlog grows without limit."""


@dataclass(frozen=True, eq=False)
class LongRun:
    """Where a policy spends its time, and what it earns."""

    states: Floats
    decisions: Decision
    weight: Floats
    """Each state's part in the objective."""
    value: float
    settling: float
    """The mean number of periods in states that the long run never returns to."""
    units: Floats | None
    """With a shelf life, the units (3,) that are demanded, sold and wasted in a mean period."""


def long_run(problem: Problem, probe: Probe, played: list[Turn]) -> LongRun:
    """Return a policy's exact value.

    Raises:
        NoExactValueError: If `played` shows memory or chance, or the chain is too large or has no
            long run.
    """
    if missing := lacking(problem, "exact long-run score"):
        raise NoExactValueError(f"the exact score does not handle {', '.join(missing)}")
    if not _depends_on_the_state_alone(probe, played):
        raise NoExactValueError("it has memory or acts by chance")
    if math.prod(problem.start_range.tolist()) > MOST_STATES:
        raise NoExactValueError("there are too many starting states")
    chain = _Chain(problem, probe, problem.starts())
    flow = np.full(chain.starts, 1 / chain.starts)
    for turn in range(_MOST_ROUNDS):
        chain.grow(flow, (8 + 2 * int(problem.lead_time.max())) * min(2**turn, 16))
        inner, outward, start = chain.matrices()
        visits = visits_of(inner, start, problem.discount)
        flow = (visits.weight / visits.weight.sum() + visits.passing / 100) @ outward
        if flow.sum() <= _LEAK:
            decisions = Decision(*map(np.concatenate, zip(*chain.decisions, strict=True)))
            value = float(visits.weight @ np.concatenate(chain.rewards))
            if not np.isfinite(value):
                raise NoExactValueError("it changes its ways too rarely")
            states = chain.states[np.concatenate(chain.asked)]
            settling, rates = float(visits.passing.sum()), None
            if problem.shelf_life.any():
                with suppress(NoExactValueError):
                    often = visits if problem.discount == 1 else visits_of(inner, start, 1)
                    if (often.weight @ outward).sum() <= _RATE_LEAK:
                        rates = np.concatenate(chain.units, 1) @ often.weight
            return LongRun(states, decisions, visits.weight, value, settling, rates)
    raise UnstableError("it keeps reaching new states")


def _depends_on_the_state_alone(probe: Probe, played: list[Turn]) -> bool:
    """Tell whether each state always had the same decision, and has it again when asked."""
    parts = ((turn.state, turn.decision.order, turn.decision.shares) for turn in played)
    states, orders, shares = map(np.concatenate, zip(*parts, strict=True))
    _, first, which = np.unique(keys_of(states), True, True)

    def agree(order: np.ndarray, share: np.ndarray) -> bool:
        return bool(
            (order[which] == orders).all() and abs(share[which] - shares).max() <= _SAME_SHARE
        )

    if not agree(orders[first], shares[first]):
        return False
    asked = probe(states[first])
    return agree(asked.order, asked.shares)


def keys_of(states: np.ndarray) -> np.ndarray:
    """Return a 64-bit key for each row of whole numbers."""
    odd = np.random.default_rng(0).integers(0, 2**63, states.shape[1], np.uint64) * 2 + 1
    return states.astype(np.int64, copy=False).view(np.uint64) @ odd


class _Chain:
    """The states met so far, numbered as they were met, and the moves from those asked about."""

    def __init__(self, problem: Problem, probe: Probe, starts: Floats) -> None:
        self.problem, self.probe = problem, probe
        self.states, self.starts = starts, len(starts)
        self.is_asked = np.zeros(len(starts), bool)
        self.numbers = np.argsort(keys := keys_of(starts))
        self.keys = keys[self.numbers]
        self.asked: list[Ints] = []
        self.decisions: list[tuple[np.ndarray, ...]] = []
        self.rewards: list[Floats] = []
        self.units: list[Floats] = []
        self.moves: list[tuple[Ints, np.ndarray, Floats]] = []
        """For each batch that was asked: the moves of each state, their targets and chances."""
        scales = scales_of(problem)
        usual = np.maximum(scales.stock, 1) * (_FARTHEST + problem.lead_time) + 10 * scales.batch
        self.farthest = usual + abs(problem.state.position(starts)).max(0)

    def grow(self, flow: Floats, depth: int) -> None:
        """Ask about the states that a flow reaches, and about those that it goes on to."""
        for _ in range(depth):
            rows = np.flatnonzero((flow > _LEAK / 1e6) & ~self.is_asked)
            if not rows.size:
                break
            counts, targets, chances = self._ask(rows)
            passed = np.bincount(targets, chances * np.repeat(flow[rows], counts), len(self.states))
            flow = np.pad(flow, (0, len(passed) - len(flow))) + passed

    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """Return the chain of the states asked about, its moves to other states, and its start."""
        counts, targets, chances = map(np.concatenate, zip(*self.moves, strict=True))
        asked, size = np.concatenate(self.asked), len(counts)
        every = sparse.csr_array(
            (chances, targets, np.append(0, counts.cumsum()).astype(np.int32)),
            (size, len(self.states)),
        )
        outward = every.copy()
        outward.data *= ~self.is_asked[targets]
        outward.eliminate_zeros()
        place = np.zeros(len(self.states), np.int32)  # so unknown states become the first start
        place[asked] = np.arange(size)
        inner = sparse.csr_array((chances, place[targets], every.indptr), (size, size))
        inner.sum_duplicates()
        return inner, outward, (asked < self.starts) / self.starts

    def _ask(self, rows: Ints) -> tuple[Ints, np.ndarray, Floats]:
        problem, states = self.problem, self.states[rows]
        if (abs(problem.state.position(states)) > self.farthest).any():
            raise UnstableError(f"its stock or backlog passes {_FARTHEST} periods' demand")
        decision = self.probe(states)
        order = np.rint(decision.order).astype(np.int64)
        placed = units.after(problem, problem.state.split(states.astype(np.int64)), order)
        room = MOST_MOVES - sum(len(each[1]) for each in self.moves)
        try:
            events = units.events(problem, 0, placed, decision.shares, room)
        except TooManyOutcomesError as error:
            raise NoExactValueError(str(error)) from None
        reached = problem.state.join(events.state)
        keys, first, which = np.unique(keys_of(reached), True, True)
        is_new = self.keys[np.searchsorted(self.keys, keys) % len(self.keys)] != keys
        self._add(reached[first[is_new]], keys[is_new])
        if len(self.states) > MOST_STATES:
            raise NoExactValueError(f"it reaches over {MOST_STATES:,} states")
        targets = self.numbers[np.searchsorted(self.keys, keys)].astype(np.int32)[which]
        self.is_asked[rows] = True
        self.asked.append(rows)
        self.decisions.append(tuple(vars(decision).values()))
        self.rewards.append(events.cash - units.order_cost(problem, 0, order))
        demand = mean_customers(problem, 0) * decision.shares
        self.units.append(np.sum([demand, events.sales, events.waste], -1))
        self.moves.append((np.bincount(events.row), targets, events.chance))
        return self.moves[-1]

    def _add(self, states: Floats, keys: np.ndarray) -> None:
        places = np.searchsorted(self.keys, keys)
        self.keys = np.insert(self.keys, places, keys)
        self.numbers = np.insert(self.numbers, places, len(self.states) + np.arange(len(keys)))
        self.states = np.vstack([self.states, states])
        self.is_asked = np.pad(self.is_asked, (0, len(keys)))
