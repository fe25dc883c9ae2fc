"""A shop's policy, with a bound on what any policy could earn."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.decision import Decision
from subst_env.model.economics import order_costs, transition
from subst_env.model.problem import Problem
from subst_env.model.shocks import Episodes
from subst_env.solvers.bounded import BoundedSolution
from subst_env.solvers.lagrangian.policy import Placed, ShopPolicy
from subst_env.solvers.lagrangian.programme import demand_beyond
from subst_env.solvers.lagrangian.tables import ProductTable, packed, unpacked
from subst_env.solvers.lattice.period.backup import own_reward
from subst_env.solvers.scoring.estimate import Estimate
from subst_env.solvers.solution import stored_array

_PLAIN = ("expected_value", "error", "converged")


@dataclass(eq=False, repr=False)
class ShopSolution(BoundedSolution):
    """The result of the decomposition under frictions. `value` is an upper bound."""

    problem: Problem
    policy: ShopPolicy
    tables: list[ProductTable]
    """The bound's tables. They are the policy's too, unless it plans differently."""
    limits: Floats
    """The highest position (T, J) from which the lattice holds every order worth placing."""
    expected_value: float
    error: float
    converged: bool
    policy_value: Estimate = field(init=False)

    loosened_by = (
        "Few products, a wide range of starts, a volume shock, a joint order cost, binding price "
        "bounds, a coarse ladder and a long lead time"
    )

    def __post_init__(self) -> None:
        self.top = np.array([table.axis.stocks[-1] for table in self.tables])

    def _check_decidable(self, state: Floats) -> None:
        self.check_range(state)

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        return self.policy.decide_batch(inventory, period)

    def covers(self, state: Floats, decision: Decision, period: int = 0) -> NDArray[np.bool_]:
        return np.ones(len(state), bool)

    def relative_value(self, inventory: Floats, period: int) -> Floats:
        for j, table in enumerate(self.tables):
            amounts, name = self.policy.amounts(inventory, j), self.problem.products[j]
            if (highest := amounts.sum(1).max(initial=0)) > self.limits[period, j]:
                raise InputError(
                    f"From an inventory of {highest:g}, the orders of {name!r} would leave the "
                    f"solved range. Solve again with max_inventory={np.ceil(highest):.0f}."
                )
            if amounts[:, 1:].max(initial=0) > table.axis.max_order * table.axis.step * (1 + 1e-9):
                raise InputError(
                    f"More of {name!r} is on order than its capacity. To value that state, solve "
                    "a problem that has it as start.pipeline."
                )
        return self._values(inventory, period)

    def losses(
        self, inventory: Floats, decision: Decision, period: int, episodes: Episodes
    ) -> Floats:
        problem, played = self.problem, None
        lost = self._values(inventory, period) + order_costs(problem, period, decision.order).sum(1)
        # Off the lattice, next period's value is a little unlike the line that it is averaged
        # along. The difference at the demand that came has the right mean to correct that.
        if episodes.noise.size:
            shocks = episodes.customers[:, period], episodes.noise[:, period]
            chosen = decision.order_up_to, decision.shares
            played = transition(problem, period, inventory, *chosen, *shocks)
            lost -= problem.discount * self._values(played.state, period + 1)
        for j in range(problem.n_products):
            came = None if played is None else played.demand[:, j, None]
            lost -= self._action_value(period, j, inventory, decision, came)
        return lost[None]

    def _values(self, state: Floats, period: int) -> Floats:
        tables = enumerate(self.tables)
        return np.sum([own.value(period, self.policy.amounts(state, j)) for j, own in tables], 0)

    def _action_value(
        self, t: int, j: int, state: Floats, decision: Decision, came: Floats | None
    ) -> Floats:
        """Return a product's mean reward and next value, less that value at a demand, if one came.

        The value is taken as linear between the cells of what is left.
        """
        problem, table = self.problem, self.tables[j]
        amounts, order = self.policy.amounts(state, j), decision.order[:, j]
        placed, step = Placed.of(problem, t, j, table.axis, amounts, order), table.axis.step
        shelf, count = placed.shelf[:, None], table.axis.size - 1
        if problem.whole_units:  # only negative demand leaves more than there was
            count = int(np.clip(np.ceil(placed.exposed.max()), 1, count))
        line = table.lines(t + 1, placed.ahead, count + 1)
        levels = (placed.exposed[:, None] - np.arange(count + 1)) * step
        mean, loss = demand_beyond(problem, t, j, decision.shares[:, j], np.hstack([shelf, levels]))
        over = loss[:, :1] + shelf - mean
        reward = own_reward(problem, t, j, decision.prices[:, [j]], shelf, mean, over)[:, 0]

        def along(loss: Floats) -> Floats:
            """Return the value, from how far demand exceeds each level."""
            survival = np.diff(loss) / step
            survival[:, 0] += loss[:, 0] / step * table.has_backlog
            return line[:, -1] - (np.diff(line) * survival).sum(1)

        ahead = along(loss[:, 1:]) - (0 if came is None else along((came - levels).clip(min=0)))
        return reward + placed.carried + problem.discount * ahead

    def state(self) -> dict[str, Any]:
        own: dict[str, Any] = {
            "limits": self.limits,
            "policy_value": list(vars(self.policy_value).values()),
        }
        if self.tables is not self.policy.tables:
            own |= packed(self.tables, "bound_")
        return self.policy.state() | {key: getattr(self, key) for key in _PLAIN} | own

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        policy = ShopPolicy.from_state(problem, state)
        solution = cls(
            problem,
            policy,
            unpacked(problem, state, "bound_") if "bound_axes" in state else policy.tables,
            stored_array(state, "limits", *problem.purchase.shape),
            *(state[key] for key in _PLAIN),
        )
        solution.policy_value = Estimate(*state["policy_value"])
        return solution
