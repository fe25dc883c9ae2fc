"""`subst-env solve`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, Option

from subst_env.cli.printing import check_outputs, notice, print_table, save_picture, say
from subst_env.errors import InputError, whole_number
from subst_env.families.suites import SLOW, published, suite_names
from subst_env.io.loading import load_problem, load_suite

if TYPE_CHECKING:
    from subst_env.solvers import Solution

_LISTED = 10


def solve(
    problem: Annotated[str, Argument(help="A scenario, a suite or a problem file.")],
    picture: Annotated[
        Path | None,
        Argument(help="Where --plot draws.", show_default="PROBLEM-policy.png"),
    ] = None,
    method: Annotated[
        str, Option(help="auto, dp, lattice, plain, market or decomposition.")
    ] = "auto",
    tolerance: Annotated[
        float | None, Option(help="The error to refine to, as a fraction of the value.")
    ] = None,
    max_inventory: Annotated[
        float | None, Option(help="Solve for inventories up to at least this.")
    ] = None,
    period: Annotated[int, Option(help="The period to print and draw, counted from 0.")] = 0,
    plot: Annotated[bool, Option("--plot", help="Draw the policy.")] = False,
    out: Annotated[Path | None, Option("--out", "--save", help="Save the solution here.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace existing files.")] = False,
) -> None:
    """Print the optimal value with its error, the baselines' gaps and the first decision."""
    from subst_env import solvers

    if problem in suite_names():
        if plot or picture or out:
            raise InputError(
                f"--plot and --out take one problem. `subst-env scenarios {problem}` lists them."
            )
        _print_suite(problem, method, tolerance, max_inventory)
        return
    loaded = load_problem(problem)
    whole_number("--period", period, 0, loaded.horizon - 1)
    if picture is not None and not plot:
        raise InputError(f"solve takes one problem. To draw to {picture}, write --plot {picture}.")
    if plot:
        picture = picture or Path(f"{loaded.name}-policy.png")
    check_outputs(picture, out, overwrite)

    solution = solvers.solve(loaded, method, tolerance, max_inventory=max_inventory)
    say(f"{solution!r}\n")
    if out is not None:
        solution.save(out, overwrite)
        notice(f"Saved {out}")
    _print_baselines(solution)
    _print_decision(solution, period)
    if picture is not None:
        from subst_env.solvers.pictures import policy_figure

        save_picture(policy_figure(solution, period), picture, overwrite)


def _print_suite(
    suite: str, method: str, tolerance: float | None, max_inventory: float | None
) -> None:
    """Print each problem as it is solved, beside what the literature reports."""
    from subst_env import solvers

    problems, sources = load_suite(suite), dict[str, None]()
    is_cost = all(problem.infinite and not problem.market.high.any() for problem in problems)
    width = max(len(problem.name) for problem in problems)
    what = "optimal cost" if is_cost else "optimal value"
    say(f"{'problem':<{width}}  {what:>13}    error  published")
    for problem in problems:
        if problem.name in SLOW:
            say(f"{problem.name:<{width}}  slow: run `subst-env solve {problem.name}`")
            continue
        solution = solvers.solve(problem, method, tolerance, max_inventory=max_inventory)
        value = solution.expected_value * (-1 if is_cost else 1)
        if paper := published().get(problem.name):
            sources[paper["source"]] = None
        known = paper["text"] if paper else "-"
        digits = max(4, len(known.partition(".")[2]))
        figures = f"{value:13.{digits}f}  {solution.error:7.1e}  {known:>9}"
        note = "" if solution.exact else "  (not the optimum: solve it alone for details)"
        say(f"{problem.name:<{width}}  {figures}{note}")
    for source in sources:
        say(f"\nPublished: {source}.")


def _print_baselines(solution: "Solution") -> None:
    from subst_env.solvers import baselines_for, evaluate

    rows, rates = [], dict[str, str]()
    own = [solution] if solution.problem.shelf_life.any() else []  # for its waste
    for policy in (*own, *baselines_for(solution.problem)):
        result = evaluate(policy, solution, 2000 if solution.problem.n_products <= 4 else 100)
        rates = result.rates_text()
        rows.append((policy.name, result.gap_text(), str(result.value), *rates.values()))
        if result.notice and solution.exact:
            notice(f"{policy.name}: {result.notice}")
    print_table(("policy", "gap [95% interval]", "value", *rates), rows)


def _print_decision(solution: "Solution", period: int) -> None:
    from subst_env.solvers.scoring.estimate import money

    problem = solution.problem
    stock = (problem.start_low + problem.start_high) / 2
    stock = np.floor(stock) if problem.whole_units else stock
    row = problem.start_rows(stock)
    layout, markets = problem.state, problem.markets
    seen = markets.names[markets.start.argmax()] if markets and not markets.hidden else None
    decision = solution.decide(stock, period, layout.pipeline(row), layout.ages(row), market=seen)
    shares = decision.shares
    if markets:  # A decision's own shares are nominal.
        chances = np.eye(len(markets.names))[markets.start.argmax()] if seen else markets.start
        shares = chances @ [own.choice.shares(decision.prices) for own in markets.states]
    amounts = decision.order if problem.has_frictions else decision.order_up_to
    units: Callable[[float], str] = "{:z,.0f}".format if problem.whole_units else money
    rows = [
        (
            name,
            units(stock[j]),
            "no order" if decision.not_to_order[j] else units(amounts[j]),
            f"{shares[j]:.2%}",
            money(decision.prices[j]),
        )
        for j, name in enumerate(problem.products[:_LISTED])
    ]
    when = "" if problem.infinite else f" in period {period}"
    market = f" in market {seen!r}" if seen else " and belief" * problem.hidden
    say(f"\nThe {solution.name} decision{when}, at the mean starting stock{market}:")
    order = "order" if problem.has_frictions else "order up to"
    print_table(("product", "stock", order, "share", "price"), rows)
    if problem.n_products > _LISTED:
        say(f"and {problem.n_products - _LISTED} more products; `subst-env advise` lists them all.")
