"""The shaped reward with one period's noise averaged out, which is what the agents train on.

For a decision (y, q), demand enters the reward linearly except through the shortfall (d - y)^+.
Write d - y = scale * shock - level. Then with z = level / scale,

    E(d - y)^+ = scale * E[shock; shock > z] - level * P(shock > z),

and its gradient is the one that holds z fixed. This uses the problem's data and no solver.
"""

from dataclasses import replace

import numpy as np

from subst_env.arrays import Array, Period, like, namespace, plain
from subst_env.model.distributions import Distribution
from subst_env.model.economics import reward_of, transition
from subst_env.model.features import PAPER, check_features
from subst_env.model.problem import Problem


def expected_reward(
    problem: Problem,
    period: Period,
    inventory: Array,
    target: Array,
    shares: Array,
    customers: Array,
) -> Array:
    """Return the mean undiscounted shaped reward of decisions, for NumPy arrays or tensors.

    With both noise and a volume shock, the shortfall is that for the given draw of `customers`, so
    the result is an unbiased estimate. Otherwise it is exact.
    """
    check_features(
        problem,
        "the mean reward",
        {"the mean reward": {*PAPER, "fixed choice", "infinite horizon"}},
    )
    usual = like(shares, problem.market_size[period])
    mean = transition(problem, period, inventory, target, shares, usual, 0.0)
    if problem.noise is not None:
        scale = shares if problem.proportional else namespace(shares).ones_like(shares)
        short = _shortfall(problem.noise[period], scale, target - shares * customers[..., None])
    elif problem.volume is not None:
        short = _shortfall(problem.volume[period, None], mean.demand, mean.inventory)
    else:
        short = (-mean.inventory).clip(min=0)
    mean = replace(
        mean,
        holding_cost=like(short, problem.holding[period]) * (mean.inventory + short),
        backlog_cost=like(short, problem.backlog[period]) * short,
    )
    return reward_of(problem, period, inventory, mean, "shaped", discounted=False)


def _shortfall(shock: Distribution, scale: Array, level: Array) -> Array:
    size, room = plain(scale), plain(level)
    is_random = size * shock.std > 1e-9 * abs(room)
    z = np.where(is_random, room, 0) / np.where(is_random, size, 1)
    with np.errstate(all="ignore"):  # a shock of no width has no tail, and is masked below
        chance, excess = shock.tail(z)
    partial_mean = np.where(is_random, excess + z * chance, 0)
    chance = np.where(is_random, chance, room < 0)
    return scale * like(level, partial_mean) - level * like(level, chance)
