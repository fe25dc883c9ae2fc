"""`advise`: from today's stock to orders and prices.

The periods that remain are solved as a problem of their own that starts from today's stock. The
gain over base stock is then that policy's regret, or its paired difference from the solver's policy
where the solution is only near-optimal.
"""

import csv
import io
import json
import os
import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from subst_env.arrays import Floats
from subst_env.errors import InputError, whole_number
from subst_env.fitting.reading.stock import Stock, read_stock
from subst_env.fitting.report.text import aligned, amount
from subst_env.io.files import PathLike, spreadsheet_text, write_text
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.decision import checked_inventory
from subst_env.model.problem import Problem
from subst_env.solvers import Estimate, base_stock, evaluate, solve
from subst_env.solvers.decomposition.solution import BoundedSolution
from subst_env.solvers.scoring.estimate import money
from subst_env.solvers.scoring.evaluation import MAX_EPISODES

FORMAT = 1
_LARGE_GRID_TOLERANCE = 1e-3
"""Finer grids take many times longer with three or four products, and hardly move a decision."""


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """What to do in one period. Arrays are in the order of `products`."""

    products: tuple[str, ...]
    period: int
    horizon: int
    inventory: Floats
    order: Floats
    prices: Floats
    expected_demand: Floats
    overstocked: NDArray[np.bool_]
    """True where there is stock, and so much that nothing should be ordered."""
    expected_profit: float
    """From this period to the horizon, discounted to this period, if advice is always followed."""
    gain: Estimate
    """How much of that profit the base-stock policy would miss, with a 95% interval that
    includes the solver's error."""
    exact: bool
    """True if the advice is optimal, and False if it comes from a near-optimal policy."""
    upper_bound: float
    """An expected profit that no policy exceeds."""
    notes: tuple[str, ...]

    def rows(self) -> list[dict[str, Any]]:
        """Return a dict for each product."""
        columns = {
            "inventory": self.inventory,
            "order": self.order,
            "order_up_to": self.inventory + self.order,
            "price": self.prices,
            "expected_demand": self.expected_demand,
            "overstocked": self.overstocked,
        }
        return [
            {"product": product} | {name: values[j].item() for name, values in columns.items()}
            for j, product in enumerate(self.products)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the advice as JSON-able data."""
        return {
            "format": FORMAT,
            "period": self.period,
            "horizon": self.horizon,
            "products": self.rows(),
            "expected_profit": self.expected_profit,
            "gain_over_base_stock": asdict(self.gain),
            "exact": self.exact,
            "upper_bound": self.upper_bound,
            "notes": list(self.notes),
        }

    def to_json(self) -> str:
        """Return `to_dict` as text."""
        return json.dumps(self.to_dict(), indent=2) + "\n"

    def to_csv(self) -> str:
        """Return `rows` as text that a spreadsheet can open."""
        rows, text = self.rows(), io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
        return text.getvalue()

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write a .csv or .json file."""
        if advice_format(path) == ".json":
            write_text(path, self.to_json(), overwrite)
        else:
            text = self.to_csv()
            # Without a byte-order mark, Excel reads UTF-8 as a Windows code page.
            write_text(path, text if text.isascii() else f"\ufeff{text}", overwrite)

    def __repr__(self) -> str:
        columns = {
            "product": list(self.products),
            "stock": [amount(value) for value in self.inventory],
            "order": [amount(value) for value in self.order],
            "price": [money(p) if p >= 10 else f"{p:#.4g}" for p in self.prices],
            "expected demand": [amount(value) for value in self.expected_demand],
            "overstocked": ["yes" if flag else "no" for flag in self.overstocked],
        }
        lines = [
            f"{'Optimal' if self.exact else 'Near-optimal'} orders and prices for period "
            f"{self.period} (of 0 to {self.horizon - 1}):",
            aligned(columns),
            "",
            f"Expected profit from now to the horizon: {money(self.expected_profit)}"
            + ("" if self.exact else f" (no policy exceeds {money(self.upper_bound)})"),
            f"Expected gain over base stock: {self.gain} (95% interval)",
            *(textwrap.fill(f"Note: {note}", 100) for note in self.notes),
        ]
        return "\n".join(lines)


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
        tolerance, progress: As for `solve`, but the default for three or four products is 1e-3.
        episodes, seed: The simulation that measures the gain over base stock. By default it has
            2,000 episodes, and fewer above six products.
        decimal, encoding, sheet: How to read a file, as for `read_sales`.
    """
    problem = load_problem(problem)
    period = whole_number("period", period, 0, problem.horizon - 1)
    if episodes is None:
        episodes = min(max(12_000 // problem.n_products, 100), 2000)
    whole_number("episodes", episodes, 2, MAX_EPISODES)
    whole_number("seed", seed, 0)
    stock = _stock(problem, inventory, decimal, encoding, sheet)
    today = stock.inventory
    rest = remaining(problem, period, today)
    if tolerance is None and problem.n_products in (3, 4):
        tolerance = _LARGE_GRID_TOLERANCE
    solution = solve(rest, tolerance=tolerance, max_inventory=today, progress=progress)
    decision = solution.decide(today)
    baseline = evaluate(base_stock(rest), solution, episodes, seed)
    if isinstance(solution, BoundedSolution):
        assert baseline.versus_solver is not None
        gain, profit = baseline.versus_solver.mapped(-1), solution.policy_value.mean
    else:
        lost = baseline.regret.mapped(widen=solution.error)
        gain = Estimate(*(max(end, 0.0) for end in (lost.mean, lost.low, lost.high)))
        profit = solution.expected_value
    notes = [*stock.notes, *_at_bounds(rest, decision.prices)]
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
        exact=solution.exact,
        upper_bound=solution.upper_bound,
        notes=tuple(notes),
    )


def remaining(problem: Problem, period: int, inventory: Floats) -> Problem:
    """Return the problem that starts in this period with this stock."""

    def cut(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {
            key: item[period:] if key == "by_period" else cut(item) for key, item in value.items()
        }

    changed = {"horizon": problem.horizon - period, "start": {"inventory": inventory.tolist()}}
    return Problem(cut(problem.to_dict()) | changed, problem.name)


def advice_format(path: PathLike) -> str:
    """Return the suffix of a path that advice can be written to, or raise `InputError`."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json"):
        raise InputError(f"Cannot write advice to {path}. End the name in .csv or .json.")
    return suffix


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


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return spreadsheet_text(value)
    return str(value).lower() if isinstance(value, bool) else f"{value:z.10g}"
