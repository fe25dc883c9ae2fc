"""From a shop to a certified policy: tune the bound, solve each product finely, and simulate."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.demand import demand_in
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers.accuracy import allowed_error, warn_if_missed
from subst_env.solvers.lagrangian.coupling import Multipliers, offer_of
from subst_env.solvers.lagrangian.policy import ShopPolicy, without_switching
from subst_env.solvers.lagrangian.programme import Programme, Solved
from subst_env.solvers.lagrangian.ranges import Range, ranges_of, settled
from subst_env.solvers.lagrangian.shares import even_grid, whole_grid
from subst_env.solvers.lagrangian.solution import ShopSolution
from subst_env.solvers.lagrangian.tables import starts
from subst_env.solvers.lagrangian.tuning import MAX_STEPS, on_calendar, tune
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.reference import ReferenceSolution
from subst_env.solvers.solution import Solution

MAX_PRODUCT_PERIODS = 15_000
"""Time grows in proportion, and this is six times `shop-200`."""
MAX_LEAD_TIME = 8
"""The number of pipelines grows by a power with it, so beyond this only a few cells would fit."""
_TOLERANCE = 2e-3
"""About what the relaxation itself leaves, so a finer default would buy little."""
_MOST_WORK, _MOST_PAIRS = 2e8, 3e5
"""The most pairs of a state and an order, in all (for time) and in one table (for memory)."""
_COARSE_PAIRS, _COARSE_SHARES = 2000, 32
"""Sizes at which a coarse programme costs little more than calling it. Finer ones find hardly
better multipliers."""
_SPACING = 0.0125
"""Of the fine grid of shares. Near the usual share, neighbours are then 3.5% apart."""
_WORTH_MORE_WORK = 2e-3
"""The fraction of the value for which a search is repeated, or a second plan is made."""
_SEARCHES = 3
"""The most searches. Each sees the orders that the one before it missed."""
_NO_CLEARANCE = 2.5
"""The most usual shares that the second plan counts on selling."""


def solve_shop(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> Solution:
    """Return a policy and a bound, or the policy alone where no bound is proven."""
    _refuse_unsupported(problem)
    model, tolerance = without_switching(problem), tolerance or _TOLERANCE
    spans, multipliers = _tuned(model, ranges_of(model, max_inventory), bar)
    bar.start("Solving each product", len(spans))
    tables, value, error, limits = [], 0.0, 0.0, []
    for first in spans:
        span, programme, solved = settled(first, partial(_fine, tolerance=tolerance), multipliers)
        value += solved.value
        error += _error(span, programme, solved, multipliers)
        tables.append(solved.table)
        limits.append(span.limits(solved))
        bar.advance()
    policy = ShopPolicy(model, tables, multipliers.guesses)
    steps = np.array([table.axis.step for table in tables])
    if (steps > np.maximum(scales_of(problem).stock, problem.whole_units)).any():
        reason = "the lattices that fit these lead times and stocks are too coarse to trust"
        return ReferenceSolution.simulated(replace(policy, problem=problem), reason, bar)
    converged = error <= allowed_error(problem, value, tolerance)
    best = ShopSolution(model, policy, tables, np.column_stack(limits), value, error, converged)
    best.simulate(bar)
    if best.expected_value - best.policy_value.mean > _worth_a_second_plan(model) * best.gap_base:
        rival = replace(best, policy=_second_plan(spans, multipliers, bar))
        rival.simulate(bar)
        best = max(best, rival, key=lambda solution: solution.policy_value.mean)
    if unproven := _unproven(problem):
        return ReferenceSolution.simulated(replace(best.policy, problem=problem), unproven, bar)
    warn_if_missed(best, tolerance)
    return best


def rough_policy(problem: Problem, max_inventory: Floats) -> ShopPolicy:
    """Return a policy from coarse lattices and untuned multipliers, to compare near problems."""
    _refuse_unsupported(problem)
    model = without_switching(problem)
    multipliers, spans = Multipliers.first(model), ranges_of(model, max_inventory)
    tables = [settled(span, partial(_coarse, safety=1), multipliers)[2].table for span in spans]
    return ShopPolicy(problem, tables, multipliers.guesses)


def _tuned(
    problem: Problem, spans: list[Range], bar: ProgressBar
) -> tuple[list[Range], Multipliers]:
    """Find the ranges and the multipliers on coarse lattices."""
    multipliers = first = Multipliers.first(problem)
    builders = [lru_cache(1)(_coarse) for _ in spans]  # most ranges stay, and keep their tables

    def coarse(span: Range) -> Programme:
        return builders[span.product](span)

    spans = [_snug(span, coarse, first)[0] for span in spans]
    is_tied = any(offer_of(problem, t).prices is None for t in range(problem.horizon))
    for _ in range(_SEARCHES * (is_tied or bool(problem.joint_order_cost.any()))):
        bar.start("Tightening the bound", MAX_STEPS)
        multipliers, least = tune([coarse(span) for span in spans], first, bar.advance)
        found = [_snug(span, coarse, multipliers) for span in spans]
        spans = [span for span, _ in found]
        # The search may have favoured multipliers that reward orders too large for it to see.
        if sum(value for _, value in found) - least <= _WORTH_MORE_WORK * abs(least):
            break
    return spans, multipliers


def _worth_a_second_plan(problem: Problem) -> float:
    """Return the gap above which one is made.

    With one sensitivity a clearance is charged about fairly, and a plan without any wins back a few
    hundredths of the gap at most, unless there is a joint cost.
    """
    is_even = np.ptp(getattr(problem.choice, "price_sensitivity", 0)) == 0
    return _WORTH_MORE_WORK * (5 if is_even and not problem.joint_order_cost.any() else 1)


def _second_plan(spans: list[Range], multipliers: Multipliers, bar: ProgressBar) -> ShopPolicy:
    """Return a policy that does not count on what only the relaxation allows.

    There a product may order alone for a part of a joint cost, so this plan has a calendar. Or it
    may stock up for a clearance whose harm to the others is undercharged, so this plan has none.
    """
    problem = spans[0].problem
    bar.start("Making a second plan", MAX_STEPS)

    def cautious(programme: Programme, safety: float) -> Programme:
        grid = partial(even_grid, problem, product=programme.product, top=0.0, count=_COARSE_SHARES)
        return replace(programme, grid=partial(grid, multiple=_NO_CLEARANCE, safety=safety))

    coarse = [cautious(_coarse(span), 0) for span in spans]
    if problem.joint_order_cost.any():
        multipliers = on_calendar(coarse, multipliers)
    else:
        multipliers = tune(coarse, Multipliers.first(problem), bar.advance)[0]
    found = (settled(span, lambda span: cautious(_fine(span), 1), multipliers) for span in spans)
    return ShopPolicy(problem, [solved.table for _, _, solved in found], multipliers.guesses)


def _snug(
    span: Range, build: Callable[[Range], Programme], given: Multipliers
) -> tuple[Range, float]:
    """Return a range that holds the best orders, and their value on a coarse lattice."""
    span, _, solved = settled(span, build, given)
    has_pipeline = span.problem.lead_time[span.product] > 1  # slack is then costly
    return span.trimmed(solved) if has_pipeline else span, solved.value


def _coarse(span: Range, safety: float = 0.0) -> Programme:
    """Return a programme to search with. With no allowance between shares, slopes are exact."""
    problem, j = span.problem, span.product
    axis = span.finest(span.spread / 2, _COARSE_PAIRS * max(problem.lead_time[j], 1) ** 2)
    grid = partial(
        even_grid, problem, product=j, top=span.max_position, count=_COARSE_SHARES, safety=safety
    )
    return Programme(problem, j, axis, grid, is_rough=True)


def _fine(span: Range, tolerance: float = _TOLERANCE) -> Programme:
    """Return the finest programme that a tolerance calls for and the limits on work allow."""
    problem, j, effort = span.problem, span.product, _TOLERANCE / tolerance
    pairs = min(_MOST_WORK / problem.purchase.size, _MOST_PAIRS) * np.clip(effort, 0.02, 4)
    axis = span.finest(span.spread / max(8 * np.sqrt(effort), 2), pairs)
    spacing = _SPACING * (1 + (problem.lead_time[j] > 1)) / np.clip(np.sqrt(effort), 0.5, 8)
    return Programme(problem, j, axis, partial(whole_grid, problem, product=j, spacing=spacing))


def _error(span: Range, programme: Programme, solved: Solved, multipliers: Multipliers) -> float:
    """Return how far a product's value moves with cells twice as large and half the shocks' nodes.

    That is three times its error if the error is of second order, as it is when demand is smooth.
    """
    problem, axis = span.problem, programme.axis
    rounding = 1e-9 * abs(solved.value)
    if problem.whole_units and axis.step == 1:
        missed = sum(demand_in(problem, t).missed for t in range(problem.horizon))
        return rounding + missed * abs(solved.value)
    coarser = replace(programme, axis=span.axis(2 * axis.step), is_rough=True)
    rough, start = coarser.solve(multipliers).table, starts(problem, span.product)
    return rounding + float(abs(rough.value(0, start) - solved.table.value(0, start)).mean())


def _unproven(problem: Problem) -> str | None:
    """Return why the sum of the products' values is no bound, if it is not."""
    if "switching" in problem.features:
        return "customers who switch tie the products' stocks together"
    if problem.choice.name != "logit" and not problem.has_one_price:
        return f"under {problem.choice.name} choice with frictions the prices are not optimised"
    return None


def _refuse_unsupported(problem: Problem) -> None:
    if problem.purchase.size > MAX_PRODUCT_PERIODS:
        raise InputError(
            f"With frictions the decomposition takes products times periods up to "
            f"{MAX_PRODUCT_PERIODS:,}. This problem has {problem.n_products} products and "
            f"{problem.horizon} periods. Merge products or shorten the horizon."
        )
    if problem.lead_time.max() > MAX_LEAD_TIME:
        raise InputError(
            f"The decomposition takes lead times up to {MAX_LEAD_TIME}, and this problem has one "
            f"of {problem.lead_time.max()}. Use longer periods, or capped_base_stock(problem)."
        )
