"""The whole-unit model with a market, as tables that stay apart product by product.

Backlog below the floor is bought off at the purchase cost.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.errors import InputError
from subst_env.model import units
from subst_env.model.demand import TooManyOutcomesError, demand_in
from subst_env.model.markets import Markets
from subst_env.model.problem import Problem
from subst_env.model.shocks import demand_key
from subst_env.solvers.plain.states import MOST_ENTRIES, Listing, States

_NEVER = 1e-14
"""Sales that are rarer than this in every state are left out."""


class Outcomes(NamedTuple):
    """The E ways to end a period, in a row for each kind of shelf and each of P prices."""

    starts: Ints
    sold: NDArray[np.int32]
    """(E, J)."""
    chance: Floats
    """(E, K), in each state of the market."""
    cash: Floats
    """Each row's mean revenue less its cost of lost sales (kinds, P, K)."""


class Moves(NamedTuple):
    """Y post-decision states. Each is made of one of R parts for each product."""

    parts: Ints
    """(Y, J)."""
    kind: Ints
    """The kind of shelf (Y,)."""
    to: Ints
    """What a part adds to the next state's number (R, units sold)."""
    cost: Floats
    """Its cost of holding, backlog and waste (R, units sold)."""


class Orders(NamedTuple):
    """The orders within reach, listed state by state, smallest first."""

    starts: Ints
    after: Ints
    """The post-decision state of each."""
    which: Ints
    """Its place among the A distinct orders."""
    amounts: Ints
    """(A, J)."""
    cost: Floats
    """(A, K)."""


class Tables(States):
    """Every state of stock up to `top`, which holds what other policies do, and its moves."""

    def __init__(self, problem: Problem, floor: Ints, reach: Ints, top: Ints, room: float) -> None:
        super().__init__(problem, floor, reach, top, room)
        self.markets = markets_of(problem)
        self._periods: dict[int, tuple[Outcomes, Moves, Orders]] = {}
        self._outcomes: dict[bytes, Outcomes] = {}
        # Stock beyond all that could be asked for changes no sale, and with backlog none does.
        self._depths = np.max([self._support(t) for t in problem.distinct_periods], 0) + 1
        ample = self._depths.sum() if "switching" in problem.features else self._depths
        most = np.minimum(top * problem.shelf_life.clip(min=1), ample)
        self._shelves = tuple((most * problem.lost_sales + 1).tolist())

    def holds(self, rows: Floats, order: Floats) -> np.ndarray:
        """Tell which orders (n, J) keep states (n, W) within `top`."""
        position = self.problem.state.position(rows) * (self.problem.shelf_life == 0)
        return (position + order <= self.top).all(1)

    def period(self, period: int) -> tuple[Outcomes, Moves, Orders]:
        """Return a period's tables."""
        if (period := period * self.problem.varies_by_period) not in self._periods:
            outcomes, (parts, amounts, state, which, after) = (
                self._outcomes_in(period),
                self.choices(period),
            )
            starts, costs = (
                np.append(0, np.bincount(state).cumsum()),
                self.order_costs(amounts, period),
            )
            every = np.indices([len(own) for own in parts]).reshape(len(parts), -1).T
            moves = self._moves(period, parts, every)
            self._periods[period] = outcomes, moves, Orders(starts, after, which, amounts, costs)
        return self._periods[period]

    def order_costs(self, orders: np.ndarray, period: int) -> Floats:
        """Return what orders (n, J) cost in each state of the market (n, K)."""
        return np.column_stack(
            [units.order_cost(own, period, orders) for own in self.markets.states]
        )

    def moves_of(self, rows: Floats, order: Floats, period: int) -> Moves:
        """Return the post-decision states of any states (n, W) and orders (n, J) that it holds."""
        states = self.problem.state.split(np.rint(rows).astype(np.int64))
        placed = units.after(self.problem, states, np.rint(order).astype(np.int64))
        parts = [Listing(own) for own in placed]
        return self._moves(period, parts, np.column_stack([own.which for own in parts]))

    def _listed(self, product: int) -> Listing:
        problem, floor, top = self.problem, self.floor[product], self.top[product]
        supply = problem.state.supplies[product]
        largest = max(problem.capacity[:, product].max(), problem.start_pipeline.max(initial=0))
        # Stock that is placed on the shelf as it is ordered is not there before.
        empty = supply.shelf_life and not supply.carries_order
        states = np.arange(floor, 1 if empty else top + 1)[:, None]
        for slot in range(1, supply.width):
            count = int(min(top - floor, np.inf if slot < supply.ages else largest)) + 1
            self.check_size(len(states) * count * supply.width)
            amounts = np.tile(np.arange(count), len(states))
            states = np.column_stack([states.repeat(count, 0), amounts])
            states = states if supply.shelf_life else states[states.sum(1) <= top]
        return Listing(tuple(states.T))

    def _support(self, period: int) -> list[int]:
        """Return the most demand for each product that matters, at any price and in any state."""
        each = zip(self.markets.states, _shares(self.problem, period)[1].max(1), strict=True)
        found = [[demand_in(state, period).support(own) for own in most] for state, most in each]
        return np.max(found, 0)

    def _outcomes_in(self, period: int) -> Outcomes:
        problem, (prices, shares) = self.problem, _shares(self.problem, period)
        demand = b"".join(demand_key(state, period) for state in self.markets.states)
        key = demand + prices.tobytes() + problem.lost_sale[period].tobytes()
        if key not in self._outcomes:
            rows, shelves = math.prod(self._shelves) * len(prices), np.array(self._shelves)
            sales = (
                np.minimum(shelves / 2 + 1, self._depths) if problem.lost_sales else self._depths
            )
            known = sum(own.chance.size for own in self._outcomes.values())
            self.check_size(known + rows * np.prod(sales, dtype=float) * len(shares))
            # Each row is worked out on every net stock, which is more than its outcomes.
            nets = np.prod(shelves + self._depths, dtype=float) * len(shares)
            self.check_size(rows * nets, 20 * MOST_ENTRIES)
            try:
                self._outcomes[key] = _outcomes(problem.revealed, period, self._shelves)
            except TooManyOutcomesError:
                self.check_size(math.inf)
        return self._outcomes[key]

    def _moves(self, period: int, parts: list[Listing], which: Ints) -> Moves:
        problem, sold = self.problem, np.arange(self._outcomes_in(period).sold.max() + 1)
        self.check_size(sum(map(len, parts)) * len(sold))
        to, cost, shelves = [], [], []
        for j, placed in enumerate(parts):
            shelf, *carried = placed.rows.T[..., None]
            left = (shelf - sold).clip(min=0) if problem.lost_sales else shelf - sold
            (stock, *rest), waste = problem.state.supplies[j].next(tuple(carried), left)
            beyond = (self.floor[j] - stock).clip(min=0)
            reached = self.own[j].find((stock + beyond + 0 * left, *rest))
            to.append(reached * math.prod(self.shape[j + 1 :]))
            cost.append(
                problem.holding[period, j] * (left.clip(min=0) - waste)
                + problem.backlog[period, j] * (-left).clip(min=0)
                + problem.waste[period, j] * waste
                + problem.discount * problem.purchase[period, j] * beyond
            )
            shelves.append(placed.rows[which[:, j], 0])
        first = np.cumsum([0, *map(len, parts)])[:-1]
        kind = np.ravel_multi_index(shelves, self._shelves, "clip")
        return Moves(np.ascontiguousarray(which + first), kind, np.vstack(to), np.vstack(cost))


def markets_of(problem: Problem) -> Markets:
    """Return a problem's market, or refuse one that has none."""
    if problem.markets is None:
        raise InputError(
            f'{problem.name!r} has no market. Add a [market] table, or use method="auto".'
        )
    return problem.markets


def _shares(problem: Problem, period: int) -> tuple[Floats, Floats]:
    """Return the prices on offer (P, J), and their true shares (K, P, J)."""
    prices = problem.ladder.offered(period)[0] if problem.ladder else problem.market.low[[period]]
    shares = [state.choice.shares(prices).clip(min=0) for state in markets_of(problem).states]
    return prices, np.array(shares)


@lru_cache(maxsize=2)
def _outcomes(problem: Problem, period: int, sizes: tuple[int, ...]) -> Outcomes:
    """List the sales that any state allows, from every shelf below these sizes."""
    prices, shares = _shares(problem, period)
    shelves = np.indices(sizes).reshape(len(sizes), -1).T.repeat(len(prices), 0)
    listed, chances, cash = [], [], []
    for state, own in zip(markets_of(problem).states, shares, strict=True):
        sales = demand_in(state, period).sales(shelves, np.tile(own, (math.prod(sizes), 1)))
        row, outcome = sales.listed()
        kept = sales.chance[outcome] > _NEVER
        listed.append(np.column_stack([row[kept], sales.sold[outcome[kept]]]))
        chances.append(sales.chance[outcome[kept]])
        revenue = problem.discount * (sales.mean.reshape(-1, *prices.shape) * prices).sum(2)
        cash.append(revenue - (sales.short @ problem.lost_sale[period]).reshape(revenue.shape))
    ways = Listing(tuple(np.vstack(listed).T))
    chance = np.zeros((len(ways), len(shares)))
    chance[ways.which, np.repeat(range(len(shares)), [*map(len, listed)])] = np.hstack(chances)
    starts = np.append(0, np.bincount(ways.rows[:, 0]).cumsum())
    sold = ways.rows[:, 1:].astype(np.int32, order="C")
    return Outcomes(starts, sold, chance, np.stack(cash, 2))
