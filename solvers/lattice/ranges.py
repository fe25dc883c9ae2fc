"""The lattice that covers some ranges, and how much slack its first ranges can afford."""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_std, mean_demand
from subst_env.model.supply import Supply
from subst_env.solvers.lattice import size
from subst_env.solvers.lattice.grid.axis import AgedAxis, Axis
from subst_env.solvers.lattice.grid.lattice import Lattice, speculation
from subst_env.solvers.lattice.grid.prices import first_box
from subst_env.solvers.ranges import Ranges, first_ranges, returns_of

_FIRST_CELLS = 3.0
"""Cells to a period's demand on the coarsest lattice."""
_FINER = 1.4
"""Each refinement halves an error of the second order."""
_MOST_EXACT_CELLS = 400
"""The most cells to one product's demand that an exact lattice is worth. Several get fewer."""
USUAL_LEVEL = 4
"""The refinement that the default tolerance mostly needs."""
CAREFUL = size.MOST_SIZE / 15
"""The size that is spent on bounds that are probably wide enough already."""
_SLACK = size.MOST_SIZE / 300
"""The size that is spent on states that were not asked for."""


def starting_ranges(problem: Problem, max_inventory: Floats) -> Ranges:
    """Return the first guess with what slack is cheap, or refuse a problem that does not fit."""
    least = ranges = _least_ranges(problem, max_inventory)
    if not size.fits(lattice := _first_check(problem, least)):
        raise size.refusal(lattice, is_accepted)
    exact, scales = is_exact(problem), scales_of(problem)

    def first(options: Iterable[Ranges], budget: float, level: int = USUAL_LEVEL) -> Ranges:
        on = ((own, lattice_of(problem, own, 0 if exact else level)) for own in options)
        return next((own for own, lattice in on if size.fits(lattice, budget)), ranges)

    def size_now(level: int = USUAL_LEVEL) -> float:
        return size.size_of(lattice_of(problem, ranges, 0 if exact else level))

    ranges = first([ranges.holding(0, max_inventory)], CAREFUL / 2)
    # The exact long-run score needs no values, so it gets little.
    cheap = min(max(_SLACK / (100 if exact and problem.infinite else 1), 1.3 * size_now()), CAREFUL)
    if problem.infinite and problem.has_one_price and problem.expires.any():
        cheap = _SLACK / 10  # one more unit multiplies the size, and there is no regret to split
    # The highest position that an action of the environment orders up to.
    offered, least = scales.most_position.max(0) + problem.whole_units, ranges
    ranges = first([ranges.holding(*[np.nan_to_num(offered, posinf=0)] * 2)], 3 * cheap)
    periods = (16, 10, 6, 4, 3, 2, 1, 0.5, 0.25)[0 if problem.whole_units else 3 :]
    held = ranges.max_position, ranges.max_order
    ranges = first((least.with_slack(problem, count).holding(*held) for count in periods), cheap)
    if problem.infinite:
        return ranges
    # With a lead time, positions that no order is tried up to cost far less than others.
    position, lead = ranges.max_position, problem.lead_time
    gap = (np.minimum(offered, 2.5 * position) * (lead > 0) - position).clip(min=0)
    options = (
        ranges.holding(
            position + more, np.minimum(ranges.max_order + more * (lead > 1), position + more)
        )
        for more in np.outer((1, 0.7, 0.5, 0.3, 0.15), gap)
    )
    budget = min(1.6 * size_now(2) + _SLACK, size.MOST_SIZE)
    return first((replace(own, ceiling=position) for own in options), budget, 2)


def is_accepted(problem: Problem) -> bool:
    """Tell whether a solve would start."""
    return size.fits(_first_check(problem, _least_ranges(problem, np.zeros(problem.n_products))))


def is_exact(problem: Problem) -> bool:
    """Tell whether one lattice holds every state and every price."""
    return exact_steps(problem) is not None and not problem.has_free_prices


def _least_ranges(problem: Problem, max_inventory: Floats) -> Ranges:
    """Return the first guess. Where it is large, it holds little more than one order quantity."""
    for batches in (2, 1.5, 1.1):
        ranges = first_ranges(problem, max_inventory, batches)
        if size.fits(_first_check(problem, ranges), 3 * CAREFUL):
            break
    return replace(ranges, box=first_box(problem))


def _first_check(problem: Problem, ranges: Ranges) -> Lattice:
    """Return the lattice that a solve on some ranges is first compared with."""
    return lattice_of(
        problem, replace(ranges, floor=1.5 * ranges.floor), int(not is_exact(problem))
    )


def exact_steps(problem: Problem) -> Floats | None:
    """Return cells (J,) on which the optimum is exact, or None if there are none.

    Whole units have them, and so does certain demand at fixed prices from a given start, if all
    amounts are multiples of one.
    """
    if problem.whole_units:
        return np.ones(problem.n_products)
    scales, ladder = scales_of(problem), problem.ladder
    certain = problem.has_one_price and not demand_std(problem, scales.usual_shares).any()
    if not certain or "switching" in problem.features or problem.start_range.any():
        return None
    demand = mean_demand(problem, ladder.shares(ladder.first) if ladder else scales.usual_shares)
    start, steps = problem.start_rows(problem.start_low), []
    for j, unit in enumerate(scales.stock):
        given = np.unique(
            [*demand[:, j], *problem.capacity[:, j], *start[problem.state.owner == j]]
        )
        given, finest = given[np.isfinite(given)], unit * problem.n_products**3 / _MOST_EXACT_CELLS
        # Cells that divide 1 answer for any whole stock too.
        found = (step for step in map(_common_step, ([*given, 1], given)) if step >= finest)
        steps.append(next(found, 0))
    return np.array(steps) if all(steps) else None


def _common_step(amounts: Any) -> float:
    """Return the largest simple fraction that all amounts are multiples of, or 0."""
    parts = [Fraction(amount).limit_denominator(1000) for amount in amounts]
    common = math.lcm(*[part.denominator for part in parts])
    step = math.gcd(*[int(part * common) for part in parts]) / common
    return step * np.allclose(np.array(parts, float), amounts, 1e-12, 0)


def lattice_of(problem: Problem, ranges: Ranges, level: int) -> Lattice:
    """Return the lattice that covers some ranges, after so many refinements."""
    steps = exact_steps(problem)
    if steps is None:
        steps = scales_of(problem).stock / (_FIRST_CELLS * _FINER**level)
    axes = (_axis(problem, ranges, j, step) for j, step in enumerate(steps.tolist()))
    return Lattice(problem, tuple(axes), level, ranges.box)


def _axis(problem: Problem, ranges: Ranges, j: int, step: float) -> Axis:
    supply, ahead = solved_supply(problem, j), speculation(problem)[:, j]
    start, capacity = problem.start_rows(problem.start_high), problem.capacity[:, j].max()
    if supply.shelf_life:
        held = max(*problem.state.split(start)[j], ranges.held[j])
        return AgedAxis.of(supply, _cells(max(min(ranges.max_order[j], capacity), held), 1))
    lead, floor = supply.lead_time, -_cells(-ranges.floor[j], step)
    headroom = _cells(ranges.headroom[j], step)
    top = max(_cells(ranges.max_position[j] + ahead.sum(), step), 1) - floor + headroom
    order = max(ranges.max_order[j], ahead.max())
    if (problem.infinite or lead < problem.horizon) and not (lead and problem.lost_sales):
        order = np.inf
    waiting = start[problem.state.columns(j)].max(initial=0)
    order = min(_cells(max(min(order, capacity, top * step), waiting), step), top)
    threshold = 0
    if lead > 1 and not problem.lost_sales:  # see `Waiting`
        returns = _cells(returns_of(problem)[j] * math.sqrt(lead - 1), step)
        threshold = top if problem.has_one_price else max(-floor - returns, 0)
    ceiling = _cells(min(ranges.ceiling[j], (top + 1) * step), step) - floor
    slack = max(top - max(ceiling, threshold + 1), 0) if lead and not ahead.any() else 0
    return Axis(step, floor, top + 1, lead, order, threshold, slack, headroom, supply)


def solved_supply(problem: Problem, product: int) -> Supply:
    """Return a product's supply line, without the lead time and ages that outlast the horizon."""
    supply, life = problem.state.supplies[product], problem.shelf_life * problem.expires
    lead = supply.lead_time if problem.infinite else min(supply.lead_time, problem.horizon)
    return replace(supply, lead_time=lead, shelf_life=int(life[product]))


def _cells(amount: float, step: float) -> int:
    return math.ceil(amount / step - 1e-9)
