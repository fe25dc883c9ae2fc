"""`advise`: from today's stock to orders and prices.

The periods that remain are solved as a problem of their own that starts from today's stock. The
gain over base stock is then that policy's regret, or its paired difference from the solver's policy
where the solution is only near-optimal.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError, whole_number
from subst_env.fitting.advice.periods import remaining
from subst_env.fitting.advice.ranges import price_ranges
from subst_env.fitting.advice.result import Advice
from subst_env.fitting.reading.stock import Stock, read_stock
from subst_env.fitting.record import Record
from subst_env.io.files import PathLike
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import Decision, checked_inventory
from subst_env.model.problem import Problem
from subst_env.solvers import Estimate, Solution, base_stock, evaluate, solve
from subst_env.solvers.bounded import BoundedSolution
from subst_env.solvers.scoring.estimate import money
from subst_env.solvers.scoring.evaluation import MAX_EPISODES

_LARGE_GRID_TOLERANCE = 1e-3
"""Finer grids take many times longer with three or four products, and hardly move a decision."""
_LOOSEST_GAP = 1e-2
"""With four products, a certificate looser than this is not taken in place of the exact solver."""
_EPISODES = {3: 500, 4: 200}
_SHORT = 4
"""The periods up to which three products are quick to solve exactly, whatever their noise."""
_NEGLIGIBLE = 1e-6
"""A gain below this fraction of the profit is rounding."""


def advise(
    problem: ProblemLike,
    inventory: ArrayLike | Mapping[str, float] | PathLike | pd.DataFrame,
    period: int = 0,
    *,
    tolerance: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: bool = True,
) -> Advice:
    """Return orders and prices for today's stock: optimal for up to four products.

    Args:
        problem: A scenario name, path, dict or `Problem`.
        inventory: A number for each product, a dict or series by name, or a file or data frame with
            a column of names and one of stock. Negative stock is backlog.
        period: Today's period, counted from 0.
        tolerance: The solver's error, as a fraction of the value. With three or four products the
            default is 1e-3, and giving it asks for the exact solver, which can take minutes.
        episodes: How many simulated episodes measure the gain over base stock. By default 2,000,
            and fewer from three products on.
        seed: The seed of those episodes.
        decimal: A file's decimal mark, "point" or "comma", where its numbers do not show it.
        encoding: A file's code page, if it is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook in which several have a table, or a hidden one.
        progress: Show a progress bar when a solve takes long.

    Returns:
        The advice. It has a date, and a range for each price, if the problem has a `[fit]` table.
    """
    problem = load_problem(problem)
    period = whole_number("period", period, 0, problem.horizon - 1)
    record = Record.of(problem)
    if episodes is None:
        size = problem.n_products
        episodes = _EPISODES.get(size, min(max(12_000 // size, 100), 2000))
    whole_number("episodes", episodes, 2, MAX_EPISODES)
    whole_number("seed", seed, 0)
    stock = _stock(problem, inventory, decimal, encoding, sheet)
    today = stock.inventory
    rest = remaining(problem, period, today)
    solution, gap = _solved(rest, today, tolerance, progress)
    decision = solution.decide(today)
    baseline = evaluate(base_stock(rest), solution, episodes, seed)
    if isinstance(solution, BoundedSolution):
        assert baseline.versus_solver is not None
        gain, profit = baseline.versus_solver.mapped(-1), solution.policy_value.mean
    else:
        lost = baseline.regret.mapped(widen=solution.error)
        gain = Estimate(*(max(end, 0.0) for end in (lost.mean, lost.low, lost.high)))
        profit = solution.expected_value
    gain = Estimate(*(end * (abs(end) > _NEGLIGIBLE * abs(profit)) + 0.0 for end in astuple(gain)))
    notes = [*stock.notes, *_at_bounds(rest, decision.prices)]
    if gap is not None:
        notes.append(
            f"This advice is shown by a bound to be within {gap:.3%} of the optimal profit. "
            "--tolerance asks for the exact solver, which is slower."
        )
    ranges = _ranges(rest, record, today, decision, notes)
    if not solution.converged:
        notes.append(f"The solver missed its tolerance; its error is {money(solution.error)}.")
    return Advice(
        products=problem.products,
        period=period,
        horizon=problem.horizon,
        inventory=today,
        order=decision.order,
        prices=decision.prices,
        expected_demand=decision.shares * rest.market_size[0],
        overstocked=decision.not_to_order & (today > 0),
        expected_profit=profit,
        gain=gain,
        exact=solution.exact or (gap is not None and gap <= _LARGE_GRID_TOLERANCE),
        upper_bound=solution.upper_bound,
        notes=tuple(notes),
        date=None if record.clock.start is None else str(record.clock.dates(period)),
        period_length=str(record.clock) if record.clock.unit else None,
        price_low=ranges[0],
        price_high=ranges[1],
    )


def _solved(
    problem: Problem, stock: Floats, tolerance: float | None, progress: bool
) -> tuple[Solution, float | None]:
    """Return a solution, and its certified gap if it stands in for the exact one.

    From one known state, the decomposition usually certifies its policy to better than the exact
    solver's tolerance. It is many times faster with four products, or three that share shocks.
    """
    run = partial(solve, problem, max_inventory=stock, progress=progress)
    if tolerance is not None or problem.n_products not in (3, 4):
        return run(tolerance=tolerance), None
    tied = problem.volume is not None or problem.correlation is not None
    if problem.n_products == 4 or (tied and problem.horizon > _SHORT):
        with suppress(InputError):  # The exact solver handles more.
            solution = run("decomposition", _LARGE_GRID_TOLERANCE)
            gap = solution.certified_gap.high
            if gap <= (_LOOSEST_GAP if problem.n_products == 4 else _LARGE_GRID_TOLERANCE):
                return solution, gap
    return run(tolerance=_LARGE_GRID_TOLERANCE), None


def _ranges(
    problem: Problem, record: Record, stock: Floats, decision: Decision, notes: list[str]
) -> tuple[Floats, Floats] | tuple[None, None]:
    if record.slope_error is None or problem.choice.name not in ("logit", "linear"):
        return None, None
    try:
        return price_ranges(problem, record, stock, decision)
    except InputError:
        notes.append(
            "The prices have no range, because demand at the ends of the fit's intervals gives no "
            "problem that can be solved. Distrust them."
        )
        return None, None


def _stock(problem: Problem, given: Any, *reading: str | None) -> Stock:
    by_name = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    if by_name or isinstance(given, Mapping):
        given = pd.DataFrame(list(given.items()), columns=["product", "stock"], dtype=object)
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        return read_stock(given, problem.products, *reading)
    if (
        isinstance(given, list | tuple | np.ndarray)
        and len(np.atleast_1d(given)) != problem.n_products
    ):
        raise InputError(
            f"The inventory needs {problem.n_products} numbers, not {len(np.atleast_1d(given))}: "
            f"one for each of {', '.join(problem.products[:10])}"
            f"{', ...' * (problem.n_products > 10)}, with no thousands separators."
        )
    inventory = checked_inventory(problem, given)
    if inventory.ndim != 1:
        raise InputError("Advice is for one state. For a batch, use solve(problem).decide.")
    return Stock(inventory)


def _at_bounds(problem: Problem, prices: Floats) -> list[str]:
    notes, market = [], problem.market[0]
    free = market.low < market.high
    for key, bound in (("min", market.low), ("max", market.high)):
        held = [
            problem.products[j] for j in np.flatnonzero(free & np.isclose(prices, bound, 1e-4, 0))
        ]
        if held:
            names = ", ".join(map(repr, held[:5])) + f" and {len(held) - 5} more" * (len(held) > 5)
            notes.append(f"Priced at the bound prices.{key}: {names}.")
    return notes
