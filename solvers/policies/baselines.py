"""The paper's myopic policy, and the base-stock policy that never reacts on price.

Both maximise equation (17), which is G with leftovers valued at this period's cost and no future.
"""

import numpy as np

from subst_env.arrays import Floats
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.solvers.abilities import require
from subst_env.solvers.decomposition.lookahead import best_decision
from subst_env.solvers.numerics.grid import below_all_demand
from subst_env.solvers.paper.algorithms import StagedPolicy
from subst_env.solvers.period.shortage import shocks_in_customers, shortage_of
from subst_env.solvers.period.stage import Stage, no_future
from subst_env.solvers.policies.policy import Policy

_NODES = 64
MAX_LISTED = 8


def myopic(problem: ProblemLike) -> Policy:
    """Return the policy that maximises each period's expected profit, given the stock on hand."""
    require(problem := load_problem(problem), "myopic")
    return Myopic(problem) if problem.n_products <= MAX_LISTED else LargeMyopic(problem)


def base_stock(problem: ProblemLike) -> Policy:
    """Return the policy that orders up to the myopic base-stock levels at their list prices."""
    require(problem := load_problem(problem), "base stock")
    return BaseStock(myopic(problem))


def closed_form(problem: Problem, period: int) -> Floats | None:
    """Return the unconstrained myopic (y, q) by Proposition 10, or None where it does not apply.

    With one source of randomness, the level is a newsvendor quantile of it. The shares maximise
    revenue less a unit cost, which includes the newsvendor's cost if the shock scales with them.
    """
    volume, noise = shocks_in_customers(problem, period)
    cost, holding, backlog = (
        problem.purchase[period],
        problem.holding[period],
        problem.backlog[period],
    )
    customers, beta = problem.market_size[period], problem.discount
    overage, underage = holding + (1 - beta) * cost, backlog - (1 - beta) * cost
    shock = volume if volume.std.any() else noise
    single = not (volume.std.any() and noise.std.any()) and shock.std.all() == shock.std.any()
    if not single or customers == 0 or min(overage.min(), underage.min()) <= 0:
        return None
    omega = shock.quantile(underage / (underage + overage))
    scales_with_share = shock.std.any() and (shock is volume or problem.proportional)
    if scales_with_share:
        cost = cost + (overage * omega + (holding + backlog) * shock.tail(omega)[1]) / customers
    shares = problem.choice.best_shares(cost / beta, problem.market[period])
    if shares is None:
        return None
    levels = customers * shares + omega * (shares if scales_with_share else 1)
    return np.concatenate([levels, shares])


class Myopic(StagedPolicy):
    """The myopic policy, by the paper's algorithms."""

    name = "myopic"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._stages: dict[int, Stage] = {}

    def stage(self, period: int) -> Stage:
        if period not in self._stages:
            self._stages[period] = Stage(
                self.problem,
                period,
                self.problem.purchase[period],
                shortage_of(self.problem, period, _NODES),
                no_future(self.problem.n_products),
                below_all_demand(self.problem),
                np.full(self.problem.n_products, np.inf),
                closed_form(self.problem, period),
            )
        return self._stages[period]


class LargeMyopic(Myopic):
    """The same policy without a search over lists, of which there can be 2^J."""

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        return best_decision(self.stage(period), inventory)


class BaseStock(Policy):
    """What the myopic policy does when nothing is in stock, whatever is."""

    name = "base stock"

    def __init__(self, myopic: Policy) -> None:
        self.problem, self._myopic = myopic.problem, myopic
        self._targets: dict[int, tuple[Floats, Floats]] = {}

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        if period not in self._targets:
            empty = self._myopic.decide(below_all_demand(self.problem), period)
            levels = np.where(empty.not_to_order, -np.inf, empty.order_up_to)
            self._targets[period] = levels, empty.shares
        levels, shares = self._targets[period]
        return Decision.of(
            self.problem, period, inventory, levels, np.tile(shares, (len(inventory), 1))
        )
