"""The whole-unit model written out as arrays: every state, order, price and transition.

Backlog below the floor counts as the floor.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from subst_env.arrays import Floats, Ints
from subst_env.model import units
from subst_env.model.demand import TooManyOutcomesError
from subst_env.model.supply import Amounts
from subst_env.solvers.plain.states import MOST_ENTRIES, Listing, States, combined

_ROWS = 2000
"""How many post-decision states have their events listed at a time."""


@dataclass(frozen=True, eq=False)
class PeriodTable:
    """One period, for S states, A orders, Y post-decision states and K prices."""

    orders: Ints
    """(A, J)."""
    order_cost: Floats
    after: Ints
    """The post-decision state (S, A) that an order leads to, or -1 if it cannot be placed."""
    shares: Floats
    """(K, J)."""
    cash: Floats
    """(Y, K)."""
    transition: sparse.csr_array
    """The chances (Y K, S) of the next state."""


class Tabulation(States):
    """The states that orders and customers can lead to, and each period's table."""

    @cached_property
    def periods(self) -> list[PeriodTable]:
        """Each period's table."""
        tables = [self._table(period) for period in self.problem.distinct_periods]
        return tables * (self.problem.horizon // len(tables))

    def _floored(self, product: int, state: Amounts) -> Amounts:
        return np.maximum(state[0], self.floor[product]), *state[1:]

    def _listed(self, product: int) -> Listing:
        """Return the states that a product can reach from its start, or from any stock alone."""
        problem, floor = self.problem, self.floor[product]
        stocks = np.zeros((self.top[product] - floor + 1, problem.n_products))
        stocks[:, product] = np.arange(len(stocks)) + floor
        seeds = np.vstack([problem.starts(), problem.state.rows(stocks)]).astype(np.int64)
        new = (known := Listing(problem.state.split(seeds)[product])).rows
        largest = int(min(len(stocks), problem.capacity[:, product].max() + 1))
        while len(new):
            self.check_size(len(known) * largest * len(stocks) // 4)
            allowed = [self._allowed(product, new, t) for t in problem.distinct_periods]
            row, order = np.nonzero(np.any(allowed, 0))
            placed = self._placed(product, new[row], order).rows
            # With backlog, what is still to arrive can lift a leftover from below the floor.
            lefts = np.arange(floor - (floor < 0) * largest, placed[:, 0].max() + 1)
            row, left = np.nonzero(lefts <= placed[:, :1])
            state, _ = problem.state.supplies[product].next(tuple(placed[row, 1:].T), lefts[left])
            reached = Listing(self._floored(product, state)).rows
            new = reached[known.find(tuple(reached.T)) < 0]
            known = Listing(tuple(np.vstack([known.rows, new]).T))
        return known

    def _table(self, period: int) -> PeriodTable:
        problem, (parts, orders, state, order, placed) = self.problem, self.choices(period)
        self.check_size(len(self.states) * len(orders))
        after = np.full((len(self.states), len(orders)), -1)
        after[state, order] = placed
        shares, count = problem.offered_shares(period), math.prod(map(len, parts))
        self.check_size(count * len(shares) * len(problem.distinct_periods))
        room, every, cash, blocks = (
            MOST_ENTRIES // len(problem.distinct_periods),
            combined(parts),
            [],
            [],
        )
        for rows in np.split(np.arange(count), range(_ROWS, count, _ROWS)):
            rows, at = np.repeat(rows, len(shares)), np.tile(shares, (len(rows), 1))
            some = [tuple(amount[rows] for amount in own) for own in every]
            try:
                events = units.events(problem, period, some, at, room)
            except TooManyOutcomesError:
                self.check_size(math.inf)
            room -= len(events.row)
            reached = self._numbers([self._floored(j, own) for j, own in enumerate(events.state)])
            shape = len(rows), len(self.states)
            blocks.append(sparse.csr_array((events.chance, (events.row, reached)), shape))
            cash.append(events.cash.reshape(-1, len(shares)))
        costs = units.order_cost(problem, period, orders)
        transition = sparse.csr_array(sparse.vstack(blocks))
        return PeriodTable(orders, costs, after, shares, np.vstack(cash), transition)
