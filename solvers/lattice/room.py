"""The ranges that a solve starts on: the least that will do, and as much more as is cheap.

Other policies reach states that the best one never does, and their regret needs those values.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.lattice import size
from subst_env.solvers.lattice.grid.lattice import Lattice
from subst_env.solvers.lattice.grid.menu import has_free_prices
from subst_env.solvers.lattice.ranges import Ranges, exact_steps, first_ranges, lattice_of

USUAL_LEVEL = 4
"""The refinement at which the work of a lattice that is not exact is judged."""
CAREFUL = 40.0
"""Work that is spent on ranges that are probably wide enough already."""
_ROOMY = 2.0
"""Work that is spent on states that were not asked for."""
_DEAR = 120.0
"""Work above which large orders get less room."""


def is_exact(problem: Problem) -> bool:
    """Tell whether one lattice holds every state and every price."""
    return exact_steps(problem) is not None and not has_free_prices(problem)


def least_lattice(problem: Problem, reach: Floats) -> Lattice:
    """Return the smallest lattice that gives an answer with an error."""
    return _checked(problem, _least_ranges(problem, reach))


def starting_ranges(problem: Problem, reach: Floats) -> Ranges:
    """Return ranges that hold stock up to `reach`, or refuse a problem that does not fit."""
    ranges = _least_ranges(problem, reach)
    if not size.fits(least := _checked(problem, ranges)):
        raise size.refusal(least, partial(least_lattice, reach=reach))
    return _above_the_orders(problem, _roomy(problem, ranges, reach))


def _least_ranges(problem: Problem, reach: Floats) -> Ranges:
    for batches in (2, 1.5, 1.1):
        ranges = first_ranges(problem, reach, batches)
        if size.fits(_checked(problem, ranges), _DEAR):
            break
    return ranges


def _checked(problem: Problem, ranges: Ranges) -> Lattice:
    """Return the lattice that a solve on some ranges is first compared with."""
    if not problem.lost_sales:
        ranges = replace(ranges, floor=1.5 * ranges.floor)
    return lattice_of(problem, ranges, 0 if is_exact(problem) else 1)


def _offered(problem: Problem) -> Floats:
    """Return the highest position (J,) that an action of the environment orders up to."""
    return scales_of(problem).most_position.max(0) + problem.whole_units


def _roomy(problem: Problem, ranges: Ranges, reach: Floats) -> Ranges:
    """Widen every range, as far as that is cheap."""
    exact = is_exact(problem)
    on = partial(lattice_of, problem, level=0 if exact else USUAL_LEVEL)
    if size.fits(on(wider := replace(ranges, most=np.maximum(ranges.most, reach))), CAREFUL / 2):
        ranges = wider
    cheap = _ROOMY / (100 if exact and problem.infinite else 1)
    cheap, least = min(max(cheap, 1.3 * size.work(on(ranges))), CAREFUL), ranges
    offered = np.nan_to_num(_offered(problem), posinf=0)
    wider = replace(least, top=np.maximum(least.top, offered), most=np.maximum(least.most, offered))
    if size.fits(on(wider), 3 * cheap):
        ranges = wider
    for periods in (16, 10, 6, 4, 3, 2, 1, 0.5, 0.25)[0 if problem.whole_units else 3 :]:
        wider = least.roomier(problem, periods)
        top, most = np.maximum(wider.top, ranges.top), np.maximum(wider.most, ranges.most)
        if size.fits(on(wider := replace(wider, top=top, most=most)), cheap):
            return wider
    return ranges


def _above_the_orders(problem: Problem, ranges: Ranges) -> Ranges:
    """With a lead time, add positions that no order is tried up to, which cost far less."""
    if problem.infinite:
        return ranges
    on = partial(lattice_of, problem, level=0 if is_exact(problem) else 2)
    goal = np.minimum(_offered(problem), 2.5 * ranges.top) * (problem.lead_time > 0)
    work = min(1.6 * size.work(on(ranges)) + _ROOMY, size.MOST_WORK)
    for part in (1, 0.7, 0.5, 0.3, 0.15):
        more = part * (goal - ranges.top).clip(min=0)
        most = np.minimum(ranges.most + more * (problem.lead_time > 1), ranges.top + more)
        wider = replace(ranges, top=ranges.top + more, most=np.maximum(most, ranges.most))
        if size.fits(on(wider := replace(wider, ceiling=ranges.top)), work):
            return wider
    return ranges
