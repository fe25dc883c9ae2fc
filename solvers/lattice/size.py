"""How large a lattice is, worked out before anything is built, and what to say if it is too large.

Size is the number of action values that a solve computes. It is counted and not timed, so a result
does not depend on the machine. For scale, one core computes one or two hundred million a second.
"""

import math
from collections.abc import Callable, Iterator
from decimal import Decimal

import numpy as np

from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_key, demand_std, mean_customers, mean_demand
from subst_env.solvers.lattice.grid.demand import MOST_NODES
from subst_env.solvers.lattice.grid.lattice import Lattice, is_separable
from subst_env.solvers.lattice.period.expectation import DENSE_NUMBERS
from subst_env.solvers.lattice.period.passes import takes_passes
from subst_env.solvers.lattice.period.switching import switches
from subst_env.solvers.numerics.memory import memory_limit
from subst_env.solvers.ranges import TooLargeError

MOST_SIZE = 8e10
"""The largest solve that is started."""
MAX_PRODUCTS = 6
_ROW = 150
"""A sum of this many terms counts as one action value: BLAS adds them in the time of one fetch."""


def price_count(lattice: Lattice) -> int:
    """Return about how many combinations of prices the longest price grid has."""
    problem = lattice.problem
    if (ladder := problem.ladder) is not None:
        return math.prod((ladder.last - ladder.first + 1).max(0).tolist())
    return lattice.tried_points ** len(lattice.axes) if problem.has_free_prices else 1


def pair_count(lattice: Lattice) -> int:
    """Return the number of post-decision states."""
    return math.prod(axis.pair_count for axis in lattice.axes)


def sweep_size(lattice: Lattice) -> float:
    """Return the size of one period."""
    problem, axes, support = lattice.problem, lattice.axes, _support(lattice)
    # Counts are whole numbers of any length, and a float is not.
    pairs, states, prices = (
        float(min(count, 10**100))
        for count in (pair_count(lattice), math.prod(lattice.shape), price_count(lattice))
    )
    # What is carried leaves room for about half of the shelves.
    shelves = np.array([axis.size * (0.6 if axis.carried else 1) for axis in axes])
    if is_separable(problem):
        each = 1 + min(shelves.sum() / _ROW, 3)  # beyond that, an FFT is used
    else:  # an FFT there and back, on a table that reaches as far below zero as demand does
        each = 3 * (1 + support / shelves).prod()
    # With ages, the table over what is left is longer than the shelves that are kept.
    longer = math.prod((1 + axis.supply.ages) / 2 for axis in axes)
    size = pairs * (2 if takes_passes(lattice) else (prices + longer) * each)
    if lattice.polished:
        # A climb sums over demand at some dozens of prices, and the fine grid has its own chances.
        size += pairs * (_ROW + np.minimum(support, shelves).prod())
        size += lattice.points**2 * 3 * (10 * support + switches(problem) * support**2).sum()
    if not problem.whole_units:  # each order ends with a parabola
        size += 15 * len(axes) * states
    for axis in (axis for axis in axes if axis.slack):  # orders are compared there all the same
        size += axis.max_order / 2 * axis.state_count * pairs / axis.pair_count
    return float(size)


def size_of(lattice: Lattice) -> float:
    """Return the size of a solve. An infinite horizon is taken to need some dozens of sweeps."""
    problem, support = lattice.problem, _support(lattice)
    carried = max(axis.carried for axis in lattice.axes)
    size = sweep_size(lattice) * (30 + 4 * carried if problem.infinite else problem.horizon)
    shocks = (problem.volume is not None) + (problem.correlation is not None)
    if shocks and not problem.whole_units:  # the chances of demand, under every node of the shocks
        nodes = min((9 + 2 * lattice.level + support.max() / 3) ** shocks, MOST_NODES)
        demands = len({demand_key(problem, t) for t in range(lattice.periods)})
        size += 8 * demands * price_count(lattice) * nodes * support.sum()
    return float(size)


def memory(lattice: Lattice) -> int:
    """Return the bytes of this lattice's tables, of the last one's, and of a period's arrays."""
    size, prices, pairs = len(lattice.axes), price_count(lattice), pair_count(lattice)
    states, shelves = math.prod(lattice.shape), math.prod(axis.size for axis in lattice.axes)
    kept = states * (12 * (lattice.periods + 1) * (1 + size) + 60 * (1 + size))
    layouts = sum(
        axis.pair_count * (4 + 8 * axis.supply.ages if axis.floor == 0 else 100 + 30 * axis.carried)
        + 8 * (axis.max_order + 1) * axis.state_count
        for axis in lattice.axes
        if axis.carried
    )
    chances = 8 * prices * shelves**2 if prices * shelves**2 <= DENSE_NUMBERS else 0
    if lattice.polished:
        support = np.minimum(_support(lattice), 1e9)
        each = 50 * support + 20 * switches(lattice.problem) * support**2
        chances += int(lattice.points**2 * each.sum())
    values = pairs * (20 + 6 * size * (prices > 1)) + (48 * prices + 200) * shelves
    return kept + layouts + chances + values


def fits(lattice: Lattice, most: float = MOST_SIZE) -> bool:
    """Tell whether a lattice is within a size, and within the memory."""
    numbered = all(axis.radix**axis.slots < 2**62 for axis in lattice.axes)
    return numbered and size_of(lattice) <= most and memory(lattice) <= memory_limit()


def refusal(lattice: Lattice, accepts: Callable[[Problem], bool], cause: str = "") -> TooLargeError:
    """Return the error for a lattice that does not fit, with the changes that `accepts` takes."""
    problem, options = lattice.problem, []
    for changes in (
        _shorter_leads,
        _shorter_lives,
        _smaller_market,
        _lower_start,
        _shorter_horizon,
        _short_ladder,
    ):
        for words, keys in changes(problem):
            try:
                smaller = problem.replace(**keys)
            except InputError:
                continue
            if accepts(smaller):
                options.append(words)
                break
    options = ["a smaller max_inventory"] if accepts(problem) else options
    return TooLargeError(
        f"{problem.name!r} is too large for the lattice{cause}. It needs "
        f"{Decimal(math.prod(lattice.shape)):.2g} states a period, {size_of(lattice):.2g} action "
        f"values and {Decimal(memory(lattice)) / 10**9:.2g} GB, where the limits are "
        f"{MOST_SIZE:.0g} values and {memory_limit() / 1e9:.1f} GB. "
        + (f"What would fit: {'; or '.join(options)}. " if options else "")
        + _WEAKER
    )


def refuse_many_products(problem: Problem) -> None:
    """Raise `InputError` if no lattice has room for so many products."""
    if problem.n_products > MAX_PRODUCTS:
        raise TooLargeError(
            f"{problem.name!r} is too large for the lattice: {problem.n_products} products need at "
            f"least 1e{problem.n_products} states a period. {_WEAKER}"
        )


_WEAKER = 'method="auto" gives a bound, or else the best rule.'
_Changes = Iterator[tuple[str, dict[str, object]]]


def _shorter_leads(problem: Problem) -> _Changes:
    data, longest = problem.to_dict(), int(problem.lead_time.max())
    start = {key: value for key, value in data["start"].items() if key != "pipeline"}
    emptied = " and no start.pipeline" * bool(problem.start_pipeline.any())
    for lead in reversed(range(min(longest, 9))):
        supply = data["supply"] | {"lead_time": problem.lead_time.clip(max=lead).tolist()}
        yield f"supply.lead_time of at most {lead}{emptied}", {"supply": supply, "start": start}


def _shorter_lives(problem: Problem) -> _Changes:
    data = problem.to_dict()
    start = {key: value for key, value in data["start"].items() if key != "ages"}
    for life in reversed(range(1, min(int(problem.shelf_life.max()), 9))):
        lives = [min(own, life) or "none" for own in problem.shelf_life.tolist()]
        keys = {"supply": data["supply"] | {"shelf_life": lives}, "start": start}
        yield (
            f"supply.shelf_life of at most {life}"
            + " and no start.ages" * (start != data["start"]),
            keys,
        )


def _smaller_market(problem: Problem) -> _Changes:
    for parts in (2, 5, 10, 30, 100, 1000) if problem.whole_units else ():
        sizes = (mean_customers(problem) / parts).tolist()
        size = sizes[0] if problem.infinite else {"by_period": sizes}
        yield (
            f"demand.market_size divided by {parts}, counting stock in packs of {parts}",
            {"demand": problem.to_dict()["demand"] | {"market_size": size}},
        )


def _lower_start(problem: Problem) -> _Changes:
    if problem.start_low.any() or problem.start_high.any() or problem.start_pipeline.any():
        yield "a start with no stock or backlog", {"start": {"inventory": 0}}


def _shorter_horizon(problem: Problem) -> _Changes:
    # A horizon in which hardly an order arrives would fit, and mean nothing.
    for periods in () if problem.infinite else (200, 52, 24, 12):
        if 2 * problem.lead_time.max() < periods < problem.horizon:
            yield f"a horizon of {periods}", {"horizon": periods}


def _short_ladder(problem: Problem) -> _Changes:
    usual = problem.choice.prices(scales_of(problem).usual_shares[0])
    if (problem.ladder is None or problem.ladder.sizes.max() > 3) and np.isfinite(usual).all():
        ladder = [[float(f"{price * part:.3g}") for part in (0.9, 1, 1.1)] for price in usual]
        prices = problem.to_dict().get("prices", {}) | {"ladder": ladder}
        yield f"prices.ladder = {ladder}", {"prices": prices}


def _support(lattice: Lattice) -> np.ndarray:
    """Return about how many cells the busiest period's demand reaches: six standard deviations."""
    problem = lattice.problem
    shares = np.minimum(1.5 * scales_of(problem).usual_shares, problem.market.most)
    return (mean_demand(problem, shares) + 6 * demand_std(problem, shares)).max(0) / lattice.steps
