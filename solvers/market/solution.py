"""What the market solver returns: the optimum, or a policy with the clairvoyant as its bound."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints
from subst_env.errors import whole_number
from subst_env.model.decision import Decision, checked_period, whole_order
from subst_env.model.problem import Problem
from subst_env.solvers.bounded import BoundedSolution
from subst_env.solvers.market.beliefs import grid_size
from subst_env.solvers.market.tables import Tables, markets_of
from subst_env.solvers.market.values import Values
from subst_env.solvers.optimum import Optimum
from subst_env.solvers.plain.agreement import RISK
from subst_env.solvers.scoring.estimate import Estimate, money
from subst_env.solvers.scoring.regret import split_regret
from subst_env.solvers.solution import stored_array

_SEEN = "seen_"


class MarketSolution(Optimum):
    """The optimum of a seen market, or the Bayes optimum of a hidden one.

    In a hidden market `expected_value` is the upper bound, and the lower one is `error` below it.
    """

    method = "market"

    def __init__(
        self,
        problem: Problem,
        values: Values,
        trusted: NDArray[np.bool_],
        slack: float,
        seen: Self | None = None,
    ) -> None:
        self.problem, self.values, self.trusted, self._slack = problem, values, trusted, slack
        self.revealed = seen or self
        """The solution of `problem.revealed`."""
        self.expected_value = values.expected_value + slack * problem.hidden
        self.error, self.converged = values.error + slack * (1 + problem.hidden), True
        self.top = values.tables.top.astype(np.float64)

    @property
    def upper_bound(self) -> float:
        return self.expected_value + self.error * (not self.problem.hidden)

    @property
    def lower_bound(self) -> float:
        """A value that the optimum is known to reach."""
        return self.expected_value - self.error

    @property
    def clairvoyant(self) -> float:
        """The optimal value if the market's state were seen."""
        return self.revealed.expected_value

    @property
    def price_of_not_knowing(self) -> float:
        """What the clairvoyant value exceeds the optimum by."""
        return max(self.clairvoyant - self.expected_value, 0.0)

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        period = checked_period(self.problem, period)
        _, order, price = self._best(inventory, period)
        levels = self.problem.state.stock(inventory) + order
        shares = self.problem.offered_shares(period)[price]
        return Decision.of(self.problem, period, inventory, levels, shares)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        layout, values = self.problem.state, self.values
        if values.resolution == 1:
            best = values.interpolated(inventory, period)
        else:
            best = self._best(inventory, period)[0]
        return best - layout.position(inventory) @ self.problem.purchase[period]

    def check_range(self, inventory: Floats, period: int = 0) -> None:
        self.values.tables.check_range(inventory, self.trusted[period])

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        period, values = checked_period(self.problem, period), self.values
        states = values.tables.index(state)
        fine = (states >= 0) & self.trusted[period, states]
        fine &= values.tables.holds(state, decision.order)
        doubtful = ~self.trusted[period + (not self.problem.infinite)]
        if doubtful.any() and fine.any():
            moves = values.tables.moves_of(state[fine], decision.order[fine], period)
            later = np.outer(doubtful, np.ones(len(values.markets.names)))
            risk = values.certain(moves, later, period) - values.certain(moves, 0 * later, period)
            risk = risk[
                np.arange(len(risk)), values.tables.price_index(decision.shares[fine], period)
            ]
            fine[fine] = (risk * self.problem.state.belief(state[fine])).sum(1) < RISK
        return fine

    def losses(self, inventory: Floats, decision: Decision, period: int, episodes: Any) -> Floats:
        period = checked_period(self.problem, period)
        price = self.values.tables.price_index(decision.shares, period)
        taken = self.values.of_decisions(inventory, decision.order, price, period)
        priced = np.maximum(self._best_at(inventory, price, period), taken)
        best = self._best(inventory, period)[0]
        if period and self.values.resolution > 1:
            # The last period counted on the interpolated value. Without what that overstates, the
            # losses would not add up to the distance from `expected_value`.
            best = np.maximum(best, self.values.interpolated(inventory, period))
        return split_regret(best, priced, taken, self.error)

    def behind_the_clairvoyant(self, rows: Floats, decision: Decision, period: int) -> Floats:
        """Return the mean, over each row's belief, of a decision's regret in this seen market."""
        layout, period = self.problem.state, checked_period(self.problem, period)
        each = [
            self._best(layout.believing(rows, own), period)[0] for own in self.values.grid.points
        ]
        taken = self.values.of_decisions(
            rows, decision.order, self.values.tables.price_index(decision.shares, period), period
        )
        return (layout.belief(rows) * np.transpose(each)).sum(1) - taken

    def state(self) -> dict[str, Any]:
        values, tables = self.values, self.values.tables
        own = {
            "bounds": np.array([tables.floor, tables.reach, tables.top]),
            "values": values.table,
            "trusted": self.trusted,
            "numbers": [values.resolution, values.gain, values.error, self._slack],
            "converged": self.converged,
        }
        seen = {} if self.revealed is self else self.revealed.state()
        return own | {_SEEN + key: value for key, value in seen.items()}

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        floor, reach, top = stored_array(state, "bounds", 3, problem.n_products).astype(np.int64)
        if (floor > 0).any() or (reach < 0).any() or (reach > top).any():
            raise ValueError("the bounds on stock are out of order")
        resolution, *numbers, slack = state["numbers"]
        tables, size = Tables(problem, floor, reach, top, 1), len(markets_of(problem).names)
        shape = 1 if problem.infinite else problem.horizon + 1, len(tables.states)
        points = grid_size(
            size, whole_number("resolution", resolution, 1, 1 if size == 1 else None)
        )
        table = stored_array(state, "values", *shape, points)
        values, seen = Values(tables, resolution, table, float(numbers[0]), float(numbers[1])), None
        if problem.hidden:
            kept = {key.removeprefix(_SEEN): state[key] for key in state if key.startswith(_SEEN)}
            seen = cls.from_state(problem.revealed, kept)
        own = cls(problem, values, stored_array(state, "trusted", *shape) > 0, float(slack), seen)
        own.converged = bool(state["converged"])
        return own

    def __repr__(self) -> str:
        lines = [f"{self.summary()}, on {len(self.values.tables.states):,} states of stock"]
        if self.problem.hidden:
            lines[0] += f" and {len(self.values.grid.points):,} beliefs"
            lines.append(
                f"Price of not knowing: {money(self.price_of_not_knowing)}, from a clairvoyant "
                f"value of {money(self.clairvoyant)}"
            )
        return "\n".join(lines)

    def _best(self, rows: Floats, period: int, price: Ints | int = -1) -> tuple[Floats, Ints, Ints]:
        """Return the best value, order (n, J) and price of states, or those at given prices."""
        if ((states := self.values.tables.index(rows)) < 0).any():
            self.check_range(rows, period)
        asked = np.column_stack([self.problem.state.belief(rows), states, price + 0 * states])
        asked, which = np.unique(asked, axis=0, return_inverse=True)
        states, prices = asked[:, -2:].T.astype(np.int64)
        found = self.values.choose(states[:, None], asked[:, :-2], period, prices)
        value, order, price = (own[which.ravel(), 0] for own in found)
        orders = self.values.tables.period(period)[2]
        return value, orders.amounts[orders.which[order]], price

    def _best_at(self, rows: Floats, price: Ints, period: int) -> Floats:
        """Return the value of the best order at given prices. At low ones it may pass `reach`."""
        problem, tables = self.problem, self.values.tables
        best, order, _ = self._best(rows, period, price)
        least = problem.least_order
        rising = np.ones(len(rows), bool)
        while rising.any():
            before = best.copy()
            for alone in np.eye(problem.n_products, dtype=bool):
                more = np.where(alone, np.maximum(order + problem.pack, least), order)
                tried = rising & (whole_order(problem, period, more) == more).all(1)
                if (tried := np.flatnonzero(tried & tables.holds(rows, more))).size:
                    value = self.values.of_decisions(rows[tried], more[tried], price[tried], period)
                    better = tried[value > best[tried]]
                    best[tried], order[better] = np.maximum(best[tried], value), more[better]
            rising = best > before
        return best


class ClairvoyantBound(BoundedSolution):
    """QMDP in a hidden market, with the clairvoyant's values as the bound on any policy's."""

    method = "clairvoyant"
    price_of_not_knowing = float("nan")
    """It is not known. It is part of every gap to this bound."""

    def __init__(self, problem: Problem, revealed: MarketSolution) -> None:
        self.problem, self.revealed, self.top = problem, revealed, revealed.top
        self.clairvoyant = self.expected_value = revealed.expected_value
        self.error, self.converged = revealed.error, revealed.converged

    @property
    def lower_bound(self) -> float:
        """The low end of the interval for this policy's value."""
        return self.policy_value.low

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        return self.revealed.decide_batch(inventory, period)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        return self.revealed.relative_value(inventory, period)

    def check_range(self, inventory: Floats, period: int = 0) -> None:
        self.revealed.check_range(inventory, period)

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        return self.revealed.covers(state, decision, period)

    def losses(self, inventory: Floats, decision: Decision, period: int, episodes: Any) -> Floats:
        return self.revealed.behind_the_clairvoyant(inventory, decision, period)[None]

    def _suspicion(self) -> str:
        return (
            "The bound is the clairvoyant's, who sees the market's state, so the gap includes the "
            "price of not knowing. The policy is QMDP, which never experiments."
        )

    def state(self) -> dict[str, Any]:
        return self.revealed.state() | {"policy_value": list(vars(self.policy_value).values())}

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        own = cls(problem, MarketSolution.from_state(problem.revealed, state))
        own.policy_value = Estimate(*map(float, state["policy_value"]))
        return own
