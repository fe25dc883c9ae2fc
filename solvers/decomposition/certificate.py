"""From a problem to a certified policy: tune the bound, refine it, and simulate the policy."""

import numpy as np

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.model.choice import Linear, Logit
from subst_env.model.problem import Problem
from subst_env.model.shocks import mean_customers
from subst_env.solvers.accuracy import allowed_error, probe_states, remaining_error, warn_if_missed
from subst_env.solvers.decomposition.relaxation import Grid, Relaxation, relax
from subst_env.solvers.decomposition.solution import CategorySolution
from subst_env.solvers.decomposition.starts import is_worth_trying, start_gain
from subst_env.solvers.decomposition.tuning import MAX_STEPS, TUNING_POINTS, tune
from subst_env.solvers.numerics.grid import TRIES, Span, span_of
from subst_env.solvers.numerics.progress import ProgressBar
from subst_env.solvers.period.shortage import smoothing_error
from subst_env.solvers.ranges import Binds, widening

MAX_PRODUCTS = {Logit: 1000, Linear: 200}
"""Time grows with the products under logit, and with their cube under linear choice."""
MAX_PRODUCT_PERIODS = 50_000
"""With nine states of the signal, the first three refinements then take about `_MOST_KNOTS`."""
_POINTS = (TUNING_POINTS, 64, 112, 200, 360, 640, 1200, 2400)
"""The knots of each refinement. About 1.8 times as many cut a cubic's error tenfold."""
_MOST_WORK = 5e9
"""The most knots times quadrature nodes, over all products, periods and signal states."""
_MOST_KNOTS = 4e7
"""The most coefficients that are kept (320 MB)."""


def solve_by_products(
    problem: Problem, tolerance: float | None, max_inventory: Floats, bar: ProgressBar
) -> CategorySolution:
    """Return a policy and a bound, whose numerical error is within a relative tolerance."""
    _refuse_unsupported(problem)
    tolerance = tolerance or (2e-5 if problem.volume is None else 1e-4)
    span = span_of(problem, 16, max_inventory)
    solution = widening(
        problem.name, span, lambda span: _refine(problem, span, tolerance, bar), TRIES
    )
    warn_if_missed(solution, tolerance)
    return solution


def _refine(problem: Problem, span: Span, tolerance: float, bar: ProgressBar) -> CategorySolution:
    """Refine on one range. It binds if the best orders reach its top."""
    grid, probes = Grid(problem, span.axes(_POINTS[0]), 0), probe_states(problem, span, 1)
    bar.start("Tightening the bound", MAX_STEPS)
    signal, tangents = tune(grid, span, tolerance, bar.advance)
    unavoidable, starts, measures = smoothing_error(problem), [], []
    for level, points in enumerate(_POINTS):
        bar.start(f"Solving each product with {points} points", 1)
        grid = Grid(problem, span.axes(points), level) if level else grid
        knots = tangents.shares.size * points
        work = knots * grid.rules(int(mean_customers(problem).argmax()))[2][0, ..., 0].size
        if level > 2 and (work > _MOST_WORK or knots > _MOST_KNOTS):
            break
        relaxation, policies = relax(grid, signal, tangents)
        bar.advance()
        if wider := span.widened(policies.base_stock.max((0, 1))):
            raise Binds(wider)
        starts.append(relaxation.start_values())
        measures.append(_measure(relaxation, probes))
        if level:
            # The products' errors may cancel by luck, so each counts in full.
            value, moved = float(starts[-1].sum()), abs(starts[-1] - starts[-2]).sum()
            remaining = max(remaining_error(measures), float(moved))
            error = remaining + unavoidable
            met = error <= allowed_error(problem, value, tolerance)
            converged = bool(met and not policies.failures)
            solution = CategorySolution(
                problem, relaxation, tangents.shares, span.top, value, error, converged
            )
            if met or remaining < 0.1 * unavoidable:
                break
    solution.simulate(bar)
    if is_worth_trying(solution):
        solution.start_gain = start_gain(solution.relaxation, span, tangents, bar)
        if solution.start_gain:
            solution.simulate(bar, 4)
    return solution


def _measure(relaxation: Relaxation, probes: dict[int, Floats]) -> Floats:
    return np.concatenate([relaxation.values(states, t).min(1) for t, states in probes.items()])


def _refuse_unsupported(problem: Problem) -> None:
    most, size = MAX_PRODUCTS.get(type(problem.choice)), problem.n_products
    if most is None:
        raise InputError(
            f"The decomposition takes logit and linear choice, not {problem.choice.name}. "
            'Use method="dp", which solves this problem exactly.'
        )
    if size > most or size * problem.horizon > MAX_PRODUCT_PERIODS:
        raise InputError(
            f"The decomposition takes at most {most} products under {problem.choice.name} choice, "
            f"and products times periods up to {MAX_PRODUCT_PERIODS:,}. This problem has {size} "
            f"products and {problem.horizon} periods. Merge products or shorten the horizon."
        )
