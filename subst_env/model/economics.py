"""One period of the model: the definition that every simulator and solver is held to.

    d = q * volume + L(q) * noise
    cash = discount * p(q).d - purchase.(y - x) - holding.(y - d)^+ - backlog.(y - d)^-
    next x = y - d

Everything here takes NumPy arrays or torch tensors, for one state or a batch.
"""

from dataclasses import dataclass

import numpy as np

from subst_env.arrays import Array, Period, like
from subst_env.model.problem import Problem
from subst_env.model.shocks import demand_of

REWARDS = ("cash", "shaped")


@dataclass(frozen=True, eq=False)
class Ledger:
    """What happened in one period, product by product, in that period's undiscounted money."""

    inventory: Array
    """The stock after demand, which starts the next period."""
    order: Array
    shares: Array
    prices: Array
    demand: Array
    revenue: Array
    purchase_cost: Array
    holding_cost: Array
    backlog_cost: Array
    salvage: Array
    """What the stock is sold off for. It is zero before the last period."""


def prices_of(problem: Problem, period: Period, shares: Array) -> Array:
    """Return the prices of feasible shares, with no rounding past the price bounds."""
    low, high = problem.market.low[period], problem.market.high[period]
    return problem.choice.prices(shares).clip(like(shares, low), like(shares, high))


def transition(
    problem: Problem,
    period: Period,
    inventory: Array,
    order_up_to: Array,
    shares: Array,
    volume: Array,
    noise: Array,
) -> Ledger:
    """Play one period. `volume` (...) is the number of customers and `noise` is (..., J)."""
    order = order_up_to - inventory
    prices = prices_of(problem, period, shares)
    demand = demand_of(problem, shares, volume, noise)
    left = order_up_to - demand
    is_last = np.asarray(period == problem.horizon - 1)[..., None]
    return Ledger(
        inventory=left,
        order=order,
        shares=shares,
        prices=prices,
        demand=demand,
        revenue=prices * demand,
        purchase_cost=like(left, problem.purchase[period]) * order,
        holding_cost=like(left, problem.holding[period]) * left.clip(min=0),
        backlog_cost=like(left, problem.backlog[period]) * (-left).clip(min=0),
        salvage=like(left, problem.salvage * is_last) * left,
    )


def reward_of(
    problem: Problem,
    period: Period,
    inventory: Array,
    outcome: Ledger,
    reward: str = "cash",
    discounted: bool = True,
) -> Array:
    """Return the reward of a period that started from `inventory`.

    Discounted "cash" rewards sum to the objective. "shaped" charges the opening stock at this
    period's cost and credits the leftovers at the next one's (the paper's equation 10), which
    lowers the sum by purchase[0].x_0 whatever the policy.
    """
    costs = outcome.purchase_cost + outcome.holding_cost + outcome.backlog_cost
    leftovers = outcome.salvage
    if reward == "shaped":
        costs = costs + like(costs, problem.purchase[period]) * inventory
        leftovers = like(costs, problem.next_purchase[period]) * outcome.inventory
    cash = (problem.discount * (outcome.revenue + leftovers) - costs).sum(-1)
    return cash * like(cash, problem.discount**period) if discounted else cash
