"""A step of a problem with a market: that of `frictions`, at the shares of the true state."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.compiling import compiled
from subst_env.envs.kernels import beliefs, frictions
from subst_env.envs.kernels import layout as at
from subst_env.envs.kernels.layout import Rows, Step, inlined, inner, outer
from subst_env.envs.kernels.shared import running, show


@outer
def advance(arrays: tuple[Any, ...]) -> int:
    """Do what `paper.advance` does, and move the belief if the market is seen or it `learns`."""
    step = Step(*arrays)
    (rows, finishing), rules = running(step), step.periods[0]
    if rules.model != at.UNCOMPILED:
        frictions.pick(step, rows)
    _share(step, rows)
    frictions.play(step, rows, step.outcome[at.TRUE_SHARES])
    if not rules.hidden:
        _see(step, rows)
    elif step.learns:
        _learn(step, rows)
    show(step, rows, step.outcome[at.SALES])
    return finishing


@inlined
def _share(step: Step, rows: Rows) -> None:
    """Write the shares of the true state, and those of all if a belief is to move."""
    weights, rung, actual = step.rungs[2:], step.rung, step.outcome[at.TRUE_SHARES]
    products, model, hidden = rung.shape[1], step.periods[0].model, step.periods[0].hidden
    for i in rows:
        now = np.uint64(int(step.noise[i, np.uint64(step.period[i]), products]))
        if model == at.UNCOMPILED:
            for j in range(products):
                actual[i, j] = step.shares[i, now, j]
            continue
        _shares_at(weights[now], rung[i], model, actual[i])
        if hidden and step.learns:
            for k in range(len(weights)):
                _shares_at(weights[k], rung[i], model, step.shares[i, k])


@inlined
def _shares_at(weights: Floats, rung: Rows, model: int, shares: Floats) -> None:
    total = 1.0
    for j in range(len(shares)):
        shares[j] = weight = weights[j, rung[j]]
        total += weight
    if model == at.LADDER:
        for j in range(len(shares)):
            shares[j] /= total


@inlined
def _see(step: Step, rows: Rows) -> None:
    """Bill the period just played at its state's cost, and show the next state."""
    (states, products), outcome, amounts = step.purchase.shape[1:], step.outcome, len(step.units)
    for i in rows:
        t = np.uint64(step.period[i] - 1)
        now, following = np.uint64(step.noise[i, t, products]), step.noise[i, t, products + 1]
        for j in range(products):
            bill = step.purchase[t, now, j] * outcome[at.ORDER, i, j]
            step.reward[i] -= step.periods[t].weight * (bill - outcome[at.PURCHASE, i, j])
            outcome[at.PURCHASE, i, j] = bill
        for k in range(states):
            step.state[i, np.uint64(amounts + k)] = k == following


@inner
def _learn(step: Step, rows: Rows) -> None:
    """Update, with room for any grid of `beliefs.with_switching`. One product is off that grid."""
    most, sold = 1.0, step.outcome[at.SALES]
    for i in rows if step.periods[0].switching else rows[:0]:
        cells, fewest = 1.0, sold[i, 0]
        for j in range(sold.shape[1]):
            cells, fewest = cells * (sold[i, j] + 1), min(fewest, sold[i, j])
        most = max(most, cells / (fewest + 1))
    _update(step, rows, np.empty(len(step.transition)), np.empty((3, int(most))))


@inlined
def _update(step: Step, rows: Rows, joint: Floats, work: Floats) -> None:
    """Move the beliefs by the sales of the period just played, as `Markets.updated` does."""
    nodes, transition, state, sold = step.nodes, step.transition, step.state, step.outcome[at.SALES]
    states, rules, first = len(transition), step.periods[0], len(step.units)
    for i in rows:
        t, total = min(step.period[i], len(nodes)) - 1, 0.0
        for k in range(states):
            chance, own = 0.0, (step.shares[i, k], step.shelf[i], sold[i])
            for m in range(nodes.shape[3] * (state[i, first + k] > 0)):
                customers, weight = nodes[t, k, 0, m], nodes[t, k, 1, m]
                if rules.switching and rules.lost_sales:
                    chance += weight * beliefs.with_switching(step.cells, customers, *own, work)
                else:
                    losing = rules.lost_sales
                    chance += weight * beliefs.independent(customers, rules.listed, losing, *own)
            joint[k] = state[i, first + k] * max(chance, 0.0)
            total += joint[k]
        for k in range(states):
            joint[k] = joint[k] / total if total > 0 else state[i, first + k]
        for following in range(states):
            chance = 0.0
            for k in range(states):
                chance += joint[k] * transition[k, following]
            state[i, first + following] = chance


@compiled
def add_states(
    ends: Floats, sizes: Floats, uniform: Floats, ranks: Floats, customers: Floats
) -> Floats:
    """Do what `shocks.draw_episodes` does for a market: scale `customers`, and return the noise.

    `ends` (K + 1, K) has the running sums of each state's chances of moving, then of the start's.
    """
    count, horizon, products = ranks.shape
    noise = np.empty((count, horizon, products + 2))
    for i in range(count):
        now = np.uint64(len(ends) - 1)
        for t in range(horizon + 1):
            point, following = uniform[i, t] * ends[now, -1], 0
            for k in range(ends.shape[1] - 1):
                following += point >= ends[now, k]
            now = np.uint64(following)
            if t:
                noise[i, t - 1, products + 1] = following
            if t < horizon:
                noise[i, t, products] = following
                customers[i, t] *= sizes[t, now]
                for j in range(products):
                    noise[i, t, j] = ranks[i, t, j]
    return noise
