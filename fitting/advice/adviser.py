"""`advise`: from today's stock to orders and prices, and what they are worth.

The periods that remain are solved as a problem of their own that starts from today's state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from subst_env.arrays import Floats, Mask
from subst_env.errors import InputError, whole_number
from subst_env.fitting.advice.ranges import price_ranges
from subst_env.fitting.advice.restrictions import felt_prices, near, remaining, unproven
from subst_env.fitting.advice.result import Advice
from subst_env.fitting.advice.today import state_of
from subst_env.fitting.reading.stock import Today, read_prices
from subst_env.fitting.record import Record
from subst_env.fitting.report.text import notes_on
from subst_env.io.fields import number
from subst_env.io.files import PathLike
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.io.schema import MAX_EPISODE_LENGTH
from subst_env.model.decision import Decision
from subst_env.model.economics import PerishableLedger, transition
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.solvers import Estimate, Solution, base_stock, evaluate, solve
from subst_env.solvers.bounded import BoundedSolution
from subst_env.solvers.dp.refinement import MAX_PRODUCTS
from subst_env.solvers.lattice.refinement import usual_size
from subst_env.solvers.policies.rules import OrderRule
from subst_env.solvers.reference import ReferenceSolution
from subst_env.solvers.scoring.estimate import money
from subst_env.solvers.scoring.evaluation import MAX_EPISODES
from subst_env.solvers.scoring.rollout import episode_batches, play

_NEAR_ENOUGH = 1e-3
"""Finer grids take many times longer with three or four products, and hardly move a decision."""
_EPISODES = {3: 500, 4: 200}
_ENDLESS_EPISODES = 200
_NO_ORDER = 1e-6
"""An order below this fraction of a period's demand is the solver's rounding."""
_NEGLIGIBLE = 1e-6
"""A gain below this fraction of the profit is rounding."""
_TOO_LATE = (
    "An order of {} would arrive after the horizon. If the shop goes on, use a problem with more "
    "periods."
)


def advise(
    problem: ProblemLike,
    inventory: ArrayLike | Mapping[str, float] | PathLike | pd.DataFrame,
    period: int = 0,
    *,
    on_order: Sequence[Any] | Mapping[str, Any] | PathLike | pd.DataFrame | None = None,
    ages: Sequence[Sequence[float]] | None = None,
    prices: ArrayLike | Mapping[str, float] | PathLike | pd.DataFrame | None = None,
    max_change: float | None = None,
    tolerance: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: bool = True,
) -> Advice:
    """Return orders and prices for today's stock: optimal, or else saying how near they are.

    Args:
        problem: A scenario name, path, dict or `Problem`.
        inventory: A number for each product, a dict or series by name, or a file or data frame with
            a column of names and one of stock. Negative stock is backlog. With a column of expiry,
            a product has a row for each date.
        period: Today's period, counted from 0.
        on_order: What was ordered before today and has not come. For each product, in order or by
            name, a total or a list of amounts from the next period on. Or a file or data frame
            with a row for each order: product, quantity and due. By default what the table of
            stock has on order.
        ages: In place of that column, each product's stock by age, oldest first.
        prices: Today's prices, in the same forms as the inventory. By default the `[fit]` table's.
        max_change: The most that a price may differ from today's, as a fraction, from now to the
            horizon. 0 asks only for orders.
        tolerance: The solver's error, as a fraction of the value. With up to four products, giving
            it asks for the exact solver, which can take minutes.
        episodes: How many simulated episodes measure the waste and the gain over base stock. By
            default 2,000, and fewer from three products on.
        seed: The seed of those episodes.
        decimal: A file's decimal mark, "point" or "comma", where its numbers do not show it.
        encoding: A file's code page, if it is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook in which several have a table, or a hidden one.
        progress: Show a progress bar when a solve takes long.

    Returns:
        The advice. With a `[fit]` table it has a date, a range for each price and the fit's
        warnings, and keeps each price whose effect is not established.
    """
    problem = load_problem(problem)
    if "market" in problem.to_dict():
        raise InputError(
            "advise does not handle market states, which this problem's [market] table has. Use "
            "solve(problem).decide, or take the table out."
        )
    last = MAX_EPISODE_LENGTH if problem.infinite else problem.horizon - 1
    period = whole_number("period", period, 0, last)
    record, size, layout = Record.of(problem), problem.n_products, problem.state
    if episodes is None:
        episodes = _EPISODES.get(size, min(max(12_000 // size, 100), 2000))
        episodes = _ENDLESS_EPISODES if problem.infinite else episodes
    whole_number("episodes", episodes, 2, MAX_EPISODES)
    whole_number("seed", seed, 0)
    life = int(problem.shelf_life.max())
    today = Today(record.clock, period, int(max(layout.slots.max(), life)), life > 0)
    state, notes = state_of(problem, inventory, on_order, today, decimal, encoding, sheet, ages)
    rest = remaining(problem, 0 if problem.infinite else period, state)
    held = unproven(problem, record)
    current = _todays_prices(problem, record, held, prices, decimal, encoding)
    if current is not None and current is record.usual_prices:
        notes.append("The usual prices stand for today's. Give those with --prices.")
    change = np.where(held, 0, _max_change(max_change, current, problem))
    allowed = kept = rest
    if current is not None:
        felt = felt_prices(record, held, current)
        kept = near(rest, current, np.zeros(size), felt)
        allowed = rest if np.isinf(change).all() else near(rest, current, change, felt)
    solution = _solved(allowed, tolerance, progress)
    repricing = None
    if current is not None and allowed.choice.name != "fixed":
        repricing = gain_over(solution, _solved(kept, tolerance, progress))
    decision = solution.decide(layout.stock(state), 0, layout.pipeline(state), layout.ages(state))
    if not (is_open := rest.market_size[0] > 0):
        notes.append("No customers are expected in this period, so any prices would do.")
    found = _held_back(rest, allowed, state, decision, change > 0) if is_open else {}
    if current is not None and max_change:
        limited = np.isclose(np.abs(decision.prices / current - 1), change, 1e-3) & (change > 0)
        found["Priced at the limit of --max-change: {}."] = limited
    notes += notes_on(problem.products, found | {_TOO_LATE: ~_arrives(rest)}) + _assurance(solution)
    low = high = None
    if is_open and record.slope_error is not None and _prices_are_solved(solution):
        try:
            low, high = price_ranges(allowed, record, state, decision)
        except InputError:
            notes.append(
                "The prices have no range, because demand at the ends of the fit's intervals gives "
                "no problem that can be solved. Distrust them."
            )
    waits, gap = problem.lead_time.any(), max(solution.certified_gap.high, 0)
    outside, waste = None, _waste(solution, episodes, seed) if life else None
    if record.lowest_seen is not None and record.highest_seen is not None:
        seen = decision.prices.clip(record.lowest_seen, record.highest_seen)
        outside = ~np.isclose(decision.prices, seen, 1e-3, 0)
    return Advice(
        products=problem.products,
        period=period,
        horizon=None if problem.infinite else problem.horizon,
        inventory=layout.stock(state),
        order=decision.order * (decision.order > _NO_ORDER * scales_of(rest).stock),
        prices=decision.prices,
        expected_demand=decision.shares * rest.market_size[0],
        overstocked=_overstocked(solution, state, decision),
        expected_profit=profit_of(solution).mean,
        gain=gain_over_base_stock(solution, episodes, seed),
        exact=solution.exact or (size <= MAX_PRODUCTS and gap <= _NEAR_ENOUGH),
        upper_bound=solution.upper_bound,
        notes=tuple(notes),
        date=None if record.clock.start is None else str(record.clock.dates(period)),
        period_length=str(record.clock) if record.clock.unit else None,
        price_low=low,
        price_high=high,
        on_order=layout.on_order(state) if waits else None,
        lead_time=problem.lead_time if waits else None,
        whole_units=problem.whole_units,
        per_period=problem.is_average,
        gap=gap,
        expected_waste=None if waste is None else waste[0],
        mean_waste=None if waste is None else waste.mean(0),
        todays_prices=current,
        outside_seen=outside,
        gain_over_todays_prices=repricing,
        only_orders=not change.any() and problem.choice.name != "fixed",
        warnings=_doubts(problem, record, held),
    )


def _solved(problem: Problem, tolerance: float | None, progress: bool) -> Solution:
    """Solve from the problem's start, quickly unless a tolerance is asked for."""
    quick = tolerance is None
    # Lumpy demand, which is common where prices are held, makes two products slow too.
    fewest = 2 if problem.choice.name == "fixed" else 3
    if quick and fewest <= problem.n_products <= MAX_PRODUCTS and not problem.has_frictions:
        tolerance = _NEAR_ENOUGH
    return solve(
        problem, "auto", tolerance, max_inventory=problem.start_high, progress=progress, quick=quick
    )


def _todays_prices(
    problem: Problem, record: Record, held: Mask, given: Any, *reading: str | None
) -> Floats | None:
    """Return the prices given or recorded. To hold prices, the usual ones do in their absence."""
    if problem.choice.name == "fixed":
        if given is not None:
            raise InputError("--prices does not apply: this problem fixes them, in choice.prices.")
        return None
    if given is not None:
        return read_prices(given, problem.products, *reading)
    if record.todays_prices is not None or not held.any():
        return record.todays_prices
    if record.usual_prices is None:
        raise InputError("fit.hold_prices needs today's prices. Give them with --prices.")
    return record.usual_prices


def _max_change(given: float | None, current: Floats | None, problem: Problem) -> float:
    if given is None or problem.choice.name == "fixed":
        return np.inf
    if not 0 <= number("--max-change", given) <= 1:
        raise InputError(
            f"--max-change {given:g} is not from 0 to 1. For a tenth, give 0.1 or 10%."
        )
    if current is None:
        raise InputError("--max-change needs today's prices. Give them with --prices.")
    return given


def _doubts(problem: Problem, record: Record, held: Mask) -> tuple[str, ...]:
    """Return the fit's warnings, which prices are held, and the costs that are still guesses."""
    text = (
        "The price effect of {} is not established, so today's prices are held, and demand does "
        "not depend on them. fit.hold_prices = false frees them."
    )
    doubts = [*record.warnings, *notes_on(problem.products, {text: held})]
    costs = problem.to_dict()["costs"]
    plain = (key for key in record.assumed if not isinstance(costs.get(key), dict))
    if guessed := [f"costs.{k}" for k in plain if np.allclose(costs.get(k, 0), record.assumed[k])]:
        doubts.append(
            f"Guessed by fit, and not known from the sales: {', '.join(guessed)}. Put the real "
            "ones in the problem file."
        )
    return tuple(doubts)


def _prices_are_solved(solution: Solution) -> bool:
    """Tell whether the prices come from a fitted model's optimum, and not from a rule."""
    problem = solution.problem
    by_rule = isinstance(getattr(solution, "policy", None), OrderRule)
    return problem.choice.name in ("logit", "linear") and not by_rule


def _assurance(solution: Solution) -> list[str]:
    """Say what is known of the distance to the optimum, unless it is only the solver's error."""
    notes, problem = [], solution.problem
    if isinstance(solution, ReferenceSolution):
        notes.append(f"No gap to the optimal profit is proven, because {solution.reason}.")
    elif not solution.exact:
        notes.append(
            "This advice is shown by a bound to be within "
            f"{max(solution.certified_gap.high, 0):.3%} of the optimal profit."
        )
        notes += filter(None, [getattr(solution, "doubt", None)])
    if isinstance(rule := getattr(solution, "policy", None), OrderRule):
        notes.append(f"This advice is the tuned rule {rule.name!r}, whose prices ignore the stock.")
    few = not solution.exact and problem.n_products <= MAX_PRODUCTS and not problem.infinite
    if few and (not problem.has_frictions or np.isfinite(usual_size(problem))):
        notes[0] += " --tolerance asks for the exact solver, which is slower."
    if not solution.converged:
        notes.append(f"The solver missed its tolerance; its error is {money(solution.error)}.")
    return notes


def _waste(solution: Solution, episodes: int, seed: int) -> Floats:
    """Return the mean units that expire (periods, products) if advice is always followed."""
    problem = solution.problem
    waste = np.zeros(problem.purchase.shape)
    for batch in episode_batches(problem, episodes, seed, 0):
        for turn in play(solution, problem, batch):
            t, shocks = turn.period, (batch.customers, batch.noise)
            choice = turn.decision.order_up_to, turn.decision.shares
            ledger = transition(problem, t, turn.state, *choice, *(each[:, t] for each in shocks))
            assert isinstance(ledger, PerishableLedger)
            waste[t] += ledger.waste.sum(0)
    return waste / episodes


def _arrives(problem: Problem) -> Mask:
    return (problem.lead_time < problem.horizon) | problem.infinite


def _overstocked(solution: Solution, state: Floats, decision: Decision) -> Mask:
    """Mark the products that are not ordered for having too much.

    With fixed costs, packs or lead times, an order may also wait when there is no more than usual.
    A period with no customers orders nothing, so its stock is judged by the next that has some.
    """
    problem, enough = solution.problem, np.zeros(len(decision.order))
    opens = int(np.argmax(problem.market_size > 0))
    waits = {"order costs", "joint order cost", "lead times", "packs"} & set(problem.features)
    if opens or waits:
        usual = scales_of(problem).usual_shares[opens] * problem.market_size[opens]
        from_empty = solution.decide_batch(0 * state[None], opens).order[0]
        enough = np.maximum(from_empty, usual) + problem.lead_time * usual
    could = _arrives(problem) & (problem.capacity[0] > 0) & (problem.state.stock(state) > 0)
    return decision.not_to_order & could & (problem.state.position(state) > enough)


def _held_back(
    problem: Problem, allowed: Problem, state: Floats, decision: Decision, free: Mask
) -> dict[str, Mask]:
    """Mark the prices that a bound sets, and those that an empty shelf does."""
    market, own = problem.market[0], allowed.market[0]
    free = free & (market.low < market.high) & (problem.ladder is None)
    low, high = (free & np.isclose(decision.prices, x, 1e-4, 0) for x in (market.low, market.high))
    empty = (problem.state.shelf(state, decision.order) <= 0) & (own.low < own.high)
    return {
        "Priced at the bound prices.min: {}.": low,
        "Priced at the bound prices.max: {}.": high,
        "There is none of {} to sell in this period, so the price only steers customers "
        "away.": empty & problem.lost_sales,
    }


def profit_of(solution: Solution) -> Estimate:
    """Return the expected profit of the solution's policy, with its numerical or sampling error."""
    if isinstance(solution, BoundedSolution | ReferenceSolution):
        return solution.policy_value
    value, error = solution.expected_value, solution.error
    return Estimate(value, value - error, value + error)


def gain_over(solution: Solution, other: Solution) -> Estimate:
    """Return how much more one solution's policy earns than another's."""
    own, rival = profit_of(solution), profit_of(other)
    gain, error = own.mean - rival.mean, np.hypot(own.high - own.mean, rival.high - rival.mean)
    return Estimate(gain, float(gain - error), float(gain + error))


def gain_over_base_stock(solution: Solution, episodes: int, seed: int) -> Estimate:
    """Return base stock's regret, or if the optimum is not known its paired difference."""
    baseline = evaluate(base_stock(solution.problem), solution, episodes, seed)
    if solution.exact:
        lost = baseline.regret.mapped(widen=solution.error)
        gain = Estimate(*(max(end, 0.0) for end in astuple(lost)))
    else:
        assert baseline.versus_solver is not None
        gain = baseline.versus_solver.mapped(-1)
    least = _NEGLIGIBLE * abs(profit_of(solution).mean)
    return Estimate(*(end * (abs(end) > least) + 0.0 for end in astuple(gain)))
