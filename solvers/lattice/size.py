"""What a lattice costs, worked out before anything is built.

Work is counted and not timed, so that a result does not depend on the machine. Its unit is about a
second of one core.
"""

import math
from collections.abc import Callable, Iterator
from decimal import Decimal

import numpy as np

from subst_env.errors import InputError
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.lattice.grid.demand import deviation
from subst_env.solvers.lattice.grid.lattice import Lattice, is_separable
from subst_env.solvers.lattice.period.expectation import DENSE_NUMBERS, is_dense
from subst_env.solvers.lattice.period.switching import switches
from subst_env.solvers.numerics.memory import memory_limit

MOST_WORK = 600.0
MAX_PRODUCTS = 6
_HUGE = 10**200


class TooLargeError(InputError):
    """The lattice does not fit."""


def price_count(lattice: Lattice) -> int:
    """Return about how many combinations of prices the longest menu has."""
    problem = lattice.problem
    if (ladder := problem.ladder) is not None:
        return math.prod((ladder.last - ladder.first + 1).max(0).tolist())
    return lattice.tried_points ** len(lattice.axes) if lattice.free_prices else 1


def pair_count(lattice: Lattice) -> int:
    """Return the number of pairs of a shelf and a column."""
    return math.prod(axis.pair_count for axis in lattice.axes)


def sweep_work(lattice: Lattice) -> float:
    """Return the work of one period."""
    problem, axes = lattice.problem, lattice.axes
    pairs, prices = (
        float(min(count(lattice), _HUGE // 10**100)) for count in (pair_count, price_count)
    )
    if pairs > 1e15:
        return pairs * prices * 1e-8
    shelves = math.prod(axis.size for axis in axes)
    rooms = np.array([axis.size * (0.6 if axis.lead else 1) for axis in axes])
    depths = _depths(lattice)
    inner = rooms + depths * (switches(problem) or not problem.lost_sales)
    tied = len(axes) > 1 and (problem.volume is not None or problem.correlation is not None)
    if is_dense(problem, shelves, pairs / rooms.prod(), int(prices)):
        each = 0.045 * (rooms if problem.lost_sales else inner).prod()
    elif len(axes) > 1 and is_separable(problem) and pairs > shelves:
        each = 0.1 * (rooms + depths * (0.5 * switches(problem) + (not problem.lost_sales))).sum()
    elif tied or (len(axes) == 1 and not axes[0].lead and shelves > 200):
        each = (22 + 14 * switches(problem)) * ((rooms + depths) / rooms).prod()
    else:
        each = (1 + 0.06 * inner.sum() + 7 * switches(problem)) * (inner / rooms).prod()
    choosing = 20 + (60 * len(axes) if lattice.free_prices else 10 * (prices > 1))
    ordering = 0.0 if problem.whole_units else 100 * len(axes) * math.prod(lattice.shape)
    if problem.infinite and problem.whole_units and not lattice.free_prices:
        choosing = 8
    for axis in (axis for axis in axes if axis.spare):
        ordering += 3 * axis.most * axis.state_count * pairs / axis.pair_count
    preparing = 2e5
    if lattice.polished:
        choosing = 1200 + 8 * np.minimum(depths, rooms).prod()
        preparing += lattice.points**2 * (200 * depths + 20 * switches(problem) * depths**2).sum()
    return float(1e-9 * (preparing + pairs * (prices * (each + 3) + choosing) + ordering))


def work(lattice: Lattice) -> float:
    """Return the work of a solve. An infinite horizon is taken to need some dozens of sweeps."""
    problem = lattice.problem
    sweeps = 30 + 4 * int(problem.lead_time.max()) if problem.infinite else problem.horizon
    return sweeps * sweep_work(lattice) + _common_work(lattice)


def _common_work(lattice: Lattice) -> float:
    """Return the work of continuous demand's chances under every node of its common shocks."""
    problem = lattice.problem
    shocks = (problem.volume is not None) + (problem.correlation is not None)
    if problem.whole_units or not shocks:
        return 0.0
    depths, demands = _depths(lattice), len(np.unique(problem.market_size))
    nodes = min((9 + 2 * lattice.level + depths.max() / 3) ** shocks, 600)
    return float(6e-8 * demands * price_count(lattice) * nodes * depths.sum())


def memory(lattice: Lattice) -> int:
    """Return the bytes of this lattice's tables, of the last one's, and of a period's work."""
    size, prices, pairs = len(lattice.axes), price_count(lattice), pair_count(lattice)
    states, shelves = math.prod(lattice.shape), math.prod(axis.size for axis in lattice.axes)
    kept = states * (12 * (lattice.periods + 1) * (1 + size) + 60 * (1 + size))
    own = sum(
        axis.pair_count * (12 if axis.floor == 0 else 100 + 30 * axis.lead)
        for axis in lattice.axes
        if axis.lead
    )
    own += sum(8 * (axis.most + 1) * axis.state_count for axis in lattice.axes if axis.lead)
    dense = 8 * prices * shelves**2 if prices * shelves**2 <= DENSE_NUMBERS else 0
    if lattice.polished:
        depths = np.minimum(_depths(lattice), 1e9)
        own += int(
            lattice.points**2 * (50 * depths + 20 * switches(lattice.problem) * depths**2).sum()
        )
    return (
        kept + own + dense + pairs * (20 + 6 * size * (prices > 1)) + (48 * prices + 200) * shelves
    )


def fits(lattice: Lattice, most_work: float = MOST_WORK) -> bool:
    """Tell whether a lattice is within the limits of work and memory."""
    numbered = all(axis.radix**axis.slots < 2**62 for axis in lattice.axes)
    return numbered and work(lattice) <= most_work and memory(lattice) <= memory_limit()


def refusal(lattice: Lattice, build: Callable[[Problem], Lattice], cause: str = "") -> InputError:
    """Return the error for a lattice that does not fit. `build` sizes up smaller problems."""
    problem, options = lattice.problem, []
    for changes in (_shorter_leads, _smaller_market, _lower_start, _shorter_horizon):
        for words, keys in changes(problem):
            if fits(build(problem.replace(**keys))):
                options.append(words)
                break
    if problem.n_products > 1:
        options.append("fewer products (three without lead times, or two with lead times of 2)")
    if price_count(lattice) > 50:
        options.append("a short prices.ladder")
    options = options or ["a smaller max_inventory, or smaller amounts of stock"]
    states = math.prod(lattice.shape)
    return TooLargeError(
        f"{problem.name!r} is too large for the lattice{cause}. It needs {Decimal(states):.2g} "
        f"states a period, at {Decimal(price_count(lattice)):.3g} prices: about "
        f"{Decimal(memory(lattice)) / 10**9:.2g} GB and {work(lattice) / 60:.2g} minutes, where "
        f"the limits are {memory_limit() / 1e9:.1f} GB and {MOST_WORK / 60:.0f} minutes. What "
        f"would fit: {'; or '.join(options)}."
    )


def refuse_many_products(problem: Problem) -> None:
    """Raise `InputError` if no lattice has room for so many products."""
    if problem.n_products > MAX_PRODUCTS:
        raise TooLargeError(
            f"{problem.name!r} is too large for the lattice: {problem.n_products} products need at "
            f"least 1e{problem.n_products} states a period. What would fit: three products without "
            "lead times, two with lead times of 2, or one with a lead time of 4."
        )


_Changes = Iterator[tuple[str, dict[str, object]]]


def _shorter_leads(problem: Problem) -> _Changes:
    data, longest = problem.to_dict(), int(problem.lead_time.max())
    start = {key: value for key, value in data["start"].items() if key != "pipeline"}
    for lead in reversed(range(min(longest, 9))):
        supply = data["supply"] | {"lead_time": problem.lead_time.clip(max=lead).tolist()}
        # Stock that arrives sooner costs more to hold, so this makes no profit unbounded.
        yield f"supply.lead_time of at most {lead}", {"supply": supply, "start": start}


def _smaller_market(problem: Problem) -> _Changes:
    data = problem.to_dict()
    if problem.whole_units and not problem.start_pipeline.any() and not problem.start_high.any():
        for parts in (2, 5, 10, 30, 100, 1000):
            sizes = (problem.market_size / parts).tolist()
            size = sizes[0] if problem.infinite else {"by_period": sizes}
            yield (
                f"counting stock in packs of {parts}",
                {"demand": data["demand"] | {"market_size": size}},
            )


def _lower_start(problem: Problem) -> _Changes:
    if problem.start_low.any() or problem.start_high.any() or problem.start_pipeline.any():
        yield "a start with less stock or backlog", {"start": {"inventory": 0}}


def _shorter_horizon(problem: Problem) -> _Changes:
    if not problem.infinite and "by_period" not in str(problem.to_dict()):
        for periods in (200, 52, 24, 12):
            if periods < problem.horizon:
                yield f"a horizon of {periods}", {"horizon": periods}


def _depths(lattice: Lattice) -> np.ndarray:
    """Return about how many cells the busiest period's demand reaches."""
    problem = lattice.problem
    shares = np.minimum(1.5 * scales_of(problem).usual_shares, problem.market.most)
    reach = problem.market_size[:, None] * shares + 6 * deviation(problem, shares)
    return reach.max(0) / lattice.steps
