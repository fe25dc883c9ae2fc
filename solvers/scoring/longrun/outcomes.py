"""Every way in which a period in whole units can end, with its chance."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from subst_env.arrays import Floats, Ints
from subst_env.model.decision import Decision
from subst_env.model.economics import order_costs
from subst_env.model.problem import Problem
from subst_env.solvers.lattice.grid.demand import Demand

_RAREST = 1e-16
_NUMBERS = 4_000_000
"""How many chances are worked out at a time, and the most for one decision."""


class NoExactValueError(Exception):
    """The long run cannot be computed. The message says why, as a clause."""


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What follows n decisions. Those with the same shelves and shares are of one kind."""

    reward: Floats
    """The expected cash of each decision (n,)."""
    base: Floats
    """The next state (n, W), before a `change` is added to its stock."""
    kind: Ints
    starts: Ints
    """Where each kind's entries begin, and the last one's end."""
    change: Ints
    """(entries, J)."""
    chance: Floats


def demand_in_units(problem: Problem) -> Demand:
    """Return the demand of every period."""
    return Demand(problem, 0, np.ones(problem.n_products), 0)


def outcomes_of(demand: Demand, state: Floats, decision: Decision) -> Outcomes:
    """Return the outcomes of a decision in each state (n, W)."""
    problem, size, order = demand.problem, demand.problem.n_products, np.rint(decision.order)
    shelf, shares = problem.state.shelf(state, order), decision.shares
    most = int(40 * demand.mean * (1 + _tail(problem)) ** 2) + 100
    depths = np.array([demand.extent(j, shares[:, j], most)[1] + 1 for j in range(size)])
    # Stock beyond all that could be asked for is only carried along.
    ample = depths.sum() if "switching" in problem.features else depths
    exposed = np.minimum(shelf, ample) if problem.lost_sales else 0 * shelf
    kinds, kind = np.unique(np.hstack([exposed, shares]), axis=0, return_inverse=True)
    each = math.prod((depths + np.ptp(exposed, axis=0) + 1).tolist())
    if each > _NUMBERS:
        raise NoExactValueError("a period can end in too many ways")
    count = max(
        int(_NUMBERS // max(each, len(demand.weights) * (each ** (1 - 1 / size) + most))), 1
    )
    parts = [
        _ends(demand, some[:, :size], some[:, size:], depths)
        for some in np.split(kinds, range(count, len(kinds), count))
    ]
    counts, change, chance, turned_away = map(np.concatenate, zip(*parts, strict=True))
    starts, kind = np.append(0, counts.cumsum()), kind.ravel()
    sales = -np.add.reduceat(chance[:, None] * change, starts[:-1])[kind]
    left = shelf - sales
    short = np.zeros_like(left)
    if not problem.lost_sales:
        short = np.column_stack([_beyond(demand, j, shares, shelf, depths) for j in range(size)])
    cash = problem.discount * decision.prices * sales - order_costs(problem, 0, order)
    cash -= problem.purchase[0] * order + problem.holding[0] * (left + short)
    cash -= problem.backlog[0] * short + problem.lost_sale[0] * turned_away[kind]
    base = problem.state.following(state, shelf, order)
    return Outcomes(cash.sum(1), base, kind, starts, change, chance)


def _tail(problem: Problem) -> float:
    return 0.0 if problem.volume is None else float(problem.volume.std[0])


def _beyond(demand: Demand, product: int, shares: Floats, shelf: Floats, depths: Ints) -> Floats:
    """Return the mean of one product's demand beyond each shelf."""
    own, kind = np.unique(shares[:, product], return_inverse=True)
    count = max(_NUMBERS // (len(demand.weights) * depths[product]), 1)
    chances = np.concatenate(
        [
            demand.weights @ demand.chances(product, own[k : k + count], 0, depths[product] + 1)
            for k in range(0, len(own), count)
        ]
    )
    excess = chances[:, ::-1].cumsum(1).cumsum(1)[:, ::-1]  # column k: E(d - (k - 1))^+
    level = shelf[:, product].astype(np.int64)
    inside = excess[kind, (level + 1).clip(1, depths[product])] * (level < depths[product])
    return inside - level.clip(max=0)


def _ends(
    demand: Demand, shelf: Floats, shares: Floats, depths: Ints
) -> tuple[Ints, Ints, Floats, Floats]:
    """Return each row's number of entries, their changes and chances, and who is turned away."""
    problem, size = demand.problem, len(depths)
    high, low = shelf.max(0), np.minimum(shelf.min(0) - depths, 0)
    nets = [np.arange(low[j], high[j] + 1) for j in range(size)]
    own = [
        demand.chances(j, shares[:, j], shelf[:, j] - high[j], len(net))[..., ::-1]
        for j, net in enumerate(nets)
    ]
    turned_away = np.column_stack(
        [
            demand.weights @ chances @ (-net).clip(min=0)
            for chances, net in zip(own, nets, strict=True)
        ]
    )
    if problem.lost_sales and "switching" not in problem.features:
        own = [_floored(chances, int(-low[j])) for j, chances in enumerate(own)]
    joint = np.broadcast_to(demand.weights[:, None], (len(shelf), len(demand.weights), 1))
    for chances in own[:-1]:
        joint = (joint[..., None] * chances[:, :, None]).reshape(*joint.shape[:2], -1)
    joint = (joint.swapaxes(1, 2) @ own[-1]).reshape(len(shelf), *(c.shape[2] for c in own))
    if "switching" in problem.features:
        joint = _switched(problem, joint, shares, (-low).astype(np.int64))
    row, *cells = where = np.nonzero(joint > _RAREST)
    change = np.column_stack(cells) + (0 if problem.lost_sales else low) - shelf[row]
    return np.bincount(row), change.astype(np.int64), joint[where], turned_away


def _floored(chances: Floats, zero: int) -> Floats:
    return np.concatenate(
        [chances[..., : zero + 1].sum(-1, keepdims=True), chances[..., zero + 1 :]], -1
    )


def _switched(problem: Problem, joint: Floats, shares: Floats, zeros: Ints) -> Floats:
    """Turn chances of net stock into those of what is left, one disappointed customer at a time."""
    size, zero_of = len(zeros), zeros.tolist()
    for j in range(size):
        asks = problem.substitution[j] * shares / np.maximum(1 - shares[:, j, None], 1e-300)
        layers = np.moveaxis(joint, 1 + j, 0)
        for deep, shallow in pairwise(layers[: zero_of[j] + 1]):
            shallow += deep
            for k in set(range(size)) - {j}:
                source, target = (np.moveaxis(each, k + (k < j), -1) for each in (deep, shallow))
                moved = source[..., zero_of[k] + 1 :] * asks[:, k].reshape(-1, *[1] * (size - 1))
                target[..., zero_of[k] + 1 :] -= moved
                target[..., zero_of[k] : -1] += moved
        joint, zero_of[j] = np.moveaxis(layers[zero_of[j] :], 0, 1 + j), 0
    return joint
