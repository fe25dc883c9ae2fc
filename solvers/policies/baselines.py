"""The baselines: the paper's myopic and base-stock policies, and the tuned rules of `rules.py`.

The paper's two maximise equation (17): G with leftovers valued at this period's cost and no future.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision
from subst_env.model.problem import Problem
from subst_env.model.shocks import mean_customers
from subst_env.moved import names_from
from subst_env.solvers.abilities import lacking, require
from subst_env.solvers.decomposition.lookahead import best_decision
from subst_env.solvers.market.rules import most_likely, never_learning, qmdp, thompson
from subst_env.solvers.numerics.grid import below_all_demand
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.paper.algorithms import StagedPolicy
from subst_env.solvers.period.shortage import shocks_in_customers, shortage_of
from subst_env.solvers.period.stage import Stage, no_future
from subst_env.solvers.policies.policy import Policy, StoredPolicy
from subst_env.solvers.policies.rules import CORRECTED, OrderRule
from subst_env.solvers.policies.tuning import BASE_STOCK, CAPPED, RULES, S_S, tuned
from subst_env.solvers.scoring.sampling import sample

_NODES = 64
"""Quadrature points for one period's shocks. There is no grid to repeat them on, so many."""
MAX_LISTED = 8
"""The most products for which the paper's search over 2^J not-to-order lists is quick."""
_MOST_PRODUCT_PERIODS = 50_000
"""Past this size, which is the decomposition's limit too, `solve` would tune rules for an hour."""
_TRIAL_DEMANDS, _TRIAL_STREAM = 200_000, 3
"""About how many demands rank the rules, and the episodes that they come from."""


def myopic(problem: ProblemLike) -> "Myopic":
    """Return the policy that maximises each period's expected profit, given the stock on hand.

    Args:
        problem: A scenario name, path, dict or `Problem`, without frictions.
    """
    require(problem := load_problem(problem), "myopic")
    return Myopic(problem)


def base_stock(problem: ProblemLike) -> StoredPolicy:
    """Return the policy that orders up to base-stock levels, and never reacts on price.

    In the paper's model the levels and prices are the myopic ones. With frictions the level is for
    the inventory position, and it is tuned by simulation together with constant prices.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    problem = load_problem(problem)
    return _rule(problem, BASE_STOCK) if lacking(problem, "myopic") else BaseStock(myopic(problem))


def capped_base_stock(problem: ProblemLike) -> OrderRule:
    """Return base stock with a cap on each order, tuned by simulation at constant prices.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    return _rule(load_problem(problem), CAPPED)


def s_s_policy(problem: ProblemLike) -> OrderRule:
    """Return the rule that orders up to S at or below s, tuned by simulation at constant prices.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    return _rule(load_problem(problem), S_S)


def waste_corrected_base_stock(problem: ProblemLike) -> OrderRule:
    """Return base stock that also replaces what it expects to expire during the lead time.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    return _rule(load_problem(problem), CORRECTED)


def baselines_for(problem: ProblemLike) -> list[Policy]:
    """Return the usual baselines: myopic and base stock, or with frictions the tuned rules.

    In a hidden market they are its four rules, unless it is too large for them.

    Args:
        problem: A scenario name, path, dict or `Problem`.
    """
    problem = load_problem(problem)
    return [MAKERS[name](problem) for name in baseline_names(problem)]


def baseline_names(problem: Problem) -> tuple[str, ...]:
    """Return the names of what `baselines_for` returns."""
    # The learning rules share one plan. Never learning refuses some infinite horizons besides.
    if not (problem.hidden and _takes(qmdp, problem)):
        return _rule_names(problem)
    if problem.infinite and not _takes(never_learning, problem):
        return tuple(_LEARNING)
    return ("never learning", *_LEARNING)


def _takes(maker: Callable[[Problem], Policy], problem: Problem) -> bool:
    try:
        maker(problem)
    except InputError:
        return False
    return True


def _rule_names(problem: Problem) -> tuple[str, ...]:
    """Return the baselines that take a problem of any size."""
    if not lacking(problem, "myopic"):
        return "myopic", BASE_STOCK
    # With no lead time there is nothing to correct for.
    return (*RULES, CORRECTED) if (problem.shelf_life * problem.lead_time).any() else RULES


def best_rule(problem: Problem, bar: ProgressBar) -> StoredPolicy | None:
    """Return the baseline that earns most on common episodes, or None if none takes the problem."""
    if problem.purchase.size > _MOST_PRODUCT_PERIODS and not problem.infinite:
        return None
    names, scored = _rule_names(problem), []
    episodes = int(np.clip(_TRIAL_DEMANDS // problem.purchase.size, 24, 2000))
    bar.start("Tuning the rules", len(names))
    for name in names:
        with suppress(InputError):  # A rule may lack a feature, or refuse the choice model.
            rule = _STORED[name](problem)
            scored.append((sample(rule, None, episodes, 0, _TRIAL_STREAM).returns.mean(), rule))
        bar.advance()
    return max(scored, key=lambda pair: pair[0])[1] if scored else None


def _rule(problem: Problem, name: str) -> OrderRule:
    require(problem, name)
    return tuned(problem, name)


_STORED: dict[str, Callable[[ProblemLike], StoredPolicy]] = {
    "myopic": myopic,
    BASE_STOCK: base_stock,
    CAPPED: capped_base_stock,
    S_S: s_s_policy,
    CORRECTED: waste_corrected_base_stock,
}
_LEARNING: dict[str, Callable[[ProblemLike], Policy]] = {
    "most likely": most_likely,
    "Thompson": thompson,
    "QMDP": qmdp,
}
MAKERS = {**_STORED, "never learning": never_learning, **_LEARNING}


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
    customers, beta = mean_customers(problem, period), problem.discount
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


class Myopic(StagedPolicy, StoredPolicy):
    """The myopic policy, by the paper's algorithms."""

    name = kind = "myopic"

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
                np.full(self.problem.n_products, np.inf),
                closed_form(self.problem, period),
            )
        return self._stages[period]

    def decide_batch(self, inventory: Floats, period: int) -> Decision:
        if self.problem.n_products > MAX_LISTED:
            return best_decision(self.stage(period), inventory)
        return super().decide_batch(inventory, period)

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        require(problem, "myopic")
        return cls(problem)


class BaseStock(StoredPolicy):
    """What the myopic policy does when nothing is in stock, whatever is."""

    name = kind = "base stock"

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

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        return cls(myopic(problem))


__getattr__ = names_from(__name__)
