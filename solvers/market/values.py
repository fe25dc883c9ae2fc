"""Dynamic programming on stock x and belief b. With y = after(x, a), prices p and sales s,

    V_t(x, b) = max over a and p of  -order_cost(a) + W_t(y, p, b)
    W_t(y, p, b) = cash(y, p, b) + discount * sum over s of P(s | y, p, b) V_{t+1}(next(y, s), b')

V is kept on a grid of beliefs. It is convex in b, so interpolating gives an upper bound (Lovejoy,
1991). On the grid of certainties, interpolating reveals the state, so that is the seen market.

The lower bound is what a plan earns (Pineau, Gordon and Thrun, 2003). Each stock and point of the
grid has one: take its decision, and go on with a plan of the next period that the sales pick.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.solvers.market import kernels
from subst_env.solvers.market.beliefs import Grid, grid_of, grid_size
from subst_env.solvers.market.tables import Moves, Tables
from subst_env.solvers.plain.bellman import MOST_SWEEPS, value_iteration
from subst_env.solvers.plain.states import MOST_ENTRIES

MOST_WORK = 1.5e9
"""The most outcomes, times states of the market, that one solve weighs: about 40 s."""
MOST_VALUES = 100_000_000
"""The most values that are kept, those of plans included (800 MB)."""
_COARSE_POINTS = 10
"""The points of the coarse grid, for each state of the market beyond the first."""


def coarse_resolution(states: int) -> int:
    """Return the resolution of the grid on which every decision is valued."""
    fitting = (
        n
        for n in range(_COARSE_POINTS, 2, -1)
        if grid_size(states, n) <= _COARSE_POINTS * (states - 1)
    )
    return next(fitting, 2)


@dataclass(eq=False)
class Values:
    """V (T + 1, S, G) at some resolution, or (1, S, G) for an infinite horizon."""

    tables: Tables
    resolution: int
    table: Floats
    gain: float = 0.0
    """The mean profit a period, where that is the objective."""
    error: float = 0.0
    """What value iteration left, or the distance to the lower bound."""
    work: float = 0.0
    _ceilings: dict[int, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.problem, self.markets = self.tables.problem, self.tables.markets
        size = len(self.markets.names)
        self.grid = grid_of(size, self.resolution)
        self._coarse = grid_of(size, min(self.resolution, coarse_resolution(size)))
        self._tails = np.ascontiguousarray(self.markets.transition[:, ::-1].cumsum(1)[:, -2::-1])

    @cached_property
    def expected_value(self) -> float:
        """The value at the start, or the mean profit a period."""
        if self.problem.is_average:
            return self.gain
        if self.resolution == 1:
            return float((self.table[0, self.tables.starts] @ self.markets.start).mean())
        return float(self.choose(self.tables.starts[None], self.markets.start[None], 0)[0].mean())

    def choose(
        self, states: Ints, beliefs: Floats, period: int, price: Ints | int = -1
    ) -> tuple[Floats, Ints, Ints]:
        """Return the best value, order and price (n, m) of m states at each of n beliefs."""
        *found, work = kernels.choose(
            self.tables.period(period),
            self._future(period),
            self._ceiling(period),
            self._coarse,
            np.array(beliefs, order="C"),
            np.array(np.broadcast_to(states, (len(beliefs), states.shape[1])), order="C"),
            price + np.zeros(len(beliefs), np.int64),
        )
        self.work += work * beliefs.shape[1]
        return found[0], found[1], found[2]

    def interpolated(self, rows: Floats, period: int) -> Floats:
        """Return V (n,) of listed states, as the period before sees it."""
        beliefs = np.array(self.problem.state.belief(rows), order="C")
        return kernels.interpolated(self.grid, self.table[period], self.tables.index(rows), beliefs)

    def of_decisions(self, rows: Floats, order: Floats, price: Ints, period: int) -> Floats:
        """Return the value of any orders (n, J) that the tables hold, at these prices (n,)."""
        beliefs, moves = self.problem.state.belief(rows), self.tables.moves_of(rows, order, period)
        values = self._expected(moves, np.arange(len(rows)), price, beliefs, period)
        return values - (beliefs * self.tables.order_costs(order, period)).sum(1)

    def certain(self, moves: Moves, later: Floats, period: int) -> Floats:
        """Return W (Y, P, K) given the market's state, from the next values (S, K) by state."""
        outcomes = self.tables.period(period)[0]
        values = outcomes.cash[moves.kind]
        later = self.problem.discount * later @ self.markets.transition.T
        kernels.add_certain(outcomes, moves, later, values)
        return values

    def sweep(self, beliefs: Floats, period: int) -> tuple[Floats, Ints, Ints]:
        """Return what `choose` does for every state, once the next period's values have changed."""
        self._ceilings.pop(period, None)
        return self.choose(np.arange(len(self.tables.states))[None], beliefs, period)

    def plans(
        self, later: Floats, beliefs: Floats, order: Ints, price: Ints, period: int
    ) -> Floats:
        """Return the values (m, n, K) of plans that start with n beliefs' decisions (n, m)."""
        later = later.reshape(-1, later.shape[2]) @ (
            self.problem.discount * self.markets.transition.T
        )
        future = later.reshape(len(self.tables.states), -1, later.shape[1]), self.grid, self._tails
        return kernels.plans(self.tables.period(period), future, np.array(beliefs), order, price)

    def _future(self, period: int) -> tuple[Floats, Grid, Floats]:
        later = self.table[period + (not self.problem.infinite)]
        return self.problem.discount * later, self.grid, self._tails

    def _expected(
        self, moves: Moves, after: Ints, price: Ints, beliefs: Floats, period: int
    ) -> Floats:
        given = (np.array(own, order="C") for own in (after, price, beliefs))
        return kernels.expected(self.tables.period(period)[0], moves, *given, self._future(period))

    def _ceiling(self, period: int) -> Floats:
        """Return W (Y, P, points) on the coarse grid. Recent periods' are kept."""
        if period not in self._ceilings:
            outcomes, moves, _ = self.tables.period(period)
            shape = len(moves.kind), outcomes.cash.shape[1]
            if self.resolution == 1:
                found = self.certain(
                    moves, self.table[period + (not self.problem.infinite)], period
                )
            else:
                after, price = np.indices(shape).reshape(2, -1)
                each = (np.tile(point, (len(after), 1)) for point in self._coarse.points)
                found = np.stack(
                    [self._expected(moves, after, price, own, period) for own in each], 1
                )
            while self._ceilings and len(self._ceilings) * found.size > 2 * MOST_ENTRIES:
                self._ceilings.popitem()
            self._ceilings[period] = found.reshape(*shape, -1)
        return self._ceilings[period]


def solved(
    tables: Tables, resolution: int, assumed: Floats | None = None, lower: bool = False
) -> Values:
    """Solve by backward induction, with a `lower` bound if asked, or by value iteration.

    With `assumed` (T, K), the state is drawn afresh from those chances, whatever is sold.
    """
    problem, size = tables.problem, len(tables.markets.names)
    periods, points = 1 if problem.infinite else problem.horizon + 1, grid_size(size, resolution)
    tables.check_size((periods + 3 * size) * len(tables.states) * points, MOST_VALUES)
    tables.check_size(
        _sweep_work(tables, resolution) * (100 if problem.infinite else periods), 2 * MOST_WORK
    )
    values = Values(tables, resolution, np.zeros((periods, len(tables.states), points)))
    if problem.infinite:
        return _iterated(values, assumed)
    values.table[-1] = tables.salvage[:, None]
    plans = values.table[-1, ..., None].repeat(size, 2)
    for t in reversed(range(problem.horizon)):
        beliefs = values.grid.points if assumed is None else assumed[[t]]
        best, order, price = values.sweep(beliefs, t)
        values.table[t] = best.T
        if lower and t > 0:
            plans = values.plans(plans, beliefs, order, price, t)
    if lower:
        start = tables.markets.start
        _, order, price = values.choose(tables.starts[None], start[None], 0)
        earned = values.plans(plans, start[None], order, price, 0) @ start
        values.error = max(values.expected_value - float(earned.mean()), 0.0)
    return values


def _sweep_work(tables: Tables, resolution: int) -> float:
    """Return the work of valuing every decision on the coarse grid, and check that they fit."""
    (outcomes, moves, orders), size = tables.period(0), len(tables.markets.names)
    points = grid_size(size, min(resolution, coarse_resolution(size)))
    tables.check_size(len(moves.kind) * outcomes.cash.shape[1] * points, 2 * MOST_ENTRIES)
    ways = np.diff(outcomes.starts[:: outcomes.cash.shape[1]])[moves.kind].sum()
    # A certain state needs no interpolation, which is most of the work.
    return points * (ways / (8 if resolution == 1 else 2 / size) + len(orders.after) / 4)


def _iterated(values: Values, assumed: Floats | None) -> Values:
    """Run value iteration on the certainties, where each first state has its own mean profit."""
    tables, markets = values.tables, values.markets
    # The long-run chances of each state from each, which differ if the market can settle in
    # several ways.
    limit = (np.eye(len(markets.names)) + markets.transition) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(1, keepdims=True)

    def backed_up(table: Floats) -> Floats:
        values.table[0] = table
        return values.sweep(values.grid.points if assumed is None else assumed[:1], 0)[0].T

    sweeps = min(MOST_SWEEPS, int(4 * MOST_WORK / _sweep_work(tables, 1)))
    table, gains, error = value_iteration(
        backed_up,
        values.table[0],
        lambda change: limit @ change[tables.origin],
        tables.problem.discount,
        sweeps,
    )
    return Values(tables, 1, table[None], float(markets.start @ gains), error)
