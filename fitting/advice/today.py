"""Today's state, from the stock and the open orders in any of their forms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.reading.stock import (
    TABLE,
    Lots,
    Stock,
    Today,
    name_rule,
    read_orders,
    read_stock,
)
from subst_env.fitting.report.text import listed, notes_on
from subst_env.io.fields import is_list, number
from subst_env.io.frictions import stock_fault
from subst_env.model.decision import checked_inventory, checked_state
from subst_env.model.problem import Problem


def state_of(
    problem: Problem,
    inventory: Any,
    on_order: Any,
    today: Today,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    ages: Any = None,
) -> tuple[Floats, list[str]]:
    """Return the state (W,), and notes on how it was understood."""
    stock = _stock(problem, inventory, decimal, encoding, sheet, today, on_order is None)
    _check(problem, "The stock", enumerate(stock.inventory))
    layout, notes = problem.state, list(stock.notes)
    orders, on_orders = stock.orders, tuple[str, ...]()
    if isinstance(on_order, TABLE):
        orders, on_orders = read_orders(on_order, problem.products, today, decimal, encoding)
    elif on_order is not None:
        orders = _listed_orders(problem, on_order)
    state = np.pad(stock.inventory, (0, layout.width - problem.n_products))
    if ages is not None:
        state = checked_state(problem, stock.inventory, None, ages)
    elif today.expires:
        notes += _add_ages(problem, stock, state)
    if orders is not None:
        notes += [*on_orders, *_add(problem, orders, state)]
    elif layout.slots.any():
        notes.append(
            "Nothing is taken to be on order. If something is, give --on-order, or a column headed "
            "'on order' in the stock file."
        )
    # Stock of no known age, and what has just arrived, is as fresh as can be.
    dated = np.array(list(map(sum, layout.ages(state))))
    state[layout.oldest[0] :] += layout.rows(layout.stock(state) - dated)[layout.oldest[0] :]
    parts = layout.stock(state), layout.pipeline(state), layout.ages(state)
    return checked_state(problem, *parts), notes


def _add_ages(problem: Problem, stock: Stock, state: Floats) -> list[str]:
    """Put each lot in the slot of the period that it expires in, and drop what has expired."""
    layout, lots = problem.state, np.zeros((0, 3)) if stock.by_expiry is None else stock.by_expiry
    lots = lots[(lots[:, 1] != 0) & ~np.isnan(lots[:, 2])]
    lots = lots[problem.shelf_life[lots[:, 0].astype(int)] > 0]
    product, units, left = lots[:, 0].astype(int), lots[:, 1], lots[:, 2].astype(int)
    _check(problem, "A lot", zip(product, units, strict=True))
    freshest = (problem.shelf_life - 1 - (problem.lead_time == 0)).clip(min=0)[product]
    expired = left < 0
    np.subtract.at(state, product[expired], units[expired])
    np.add.at(state, layout.oldest[product] + left.clip(0, freshest), units * ~expired)
    weights = expired, left >= problem.shelf_life[product], units
    gone, beyond, dated = (np.bincount(product, each, problem.n_products) for each in weights)
    found = {
        "Stock of {} has expired, and is left out.": gone > 0,
        "Stock of {} is dated beyond its shelf life, so it counts as the freshest.": beyond > 0,
        "Stock of {} has no expiry, so it is taken to be fresh. Give the stock file a row for each "
        "date, in a column headed 'expiry'.": (problem.shelf_life > 0) & (stock.inventory > dated),
    }
    return notes_on(problem.products, found)


def _by_name(given: Any) -> bool:
    named = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    return named or isinstance(given, Mapping)


def _stock(problem: Problem, given: Any, *reading: Any) -> Stock:
    if _by_name(given):
        given = pd.DataFrame(list(given.items()), columns=["product", "stock"], dtype=object)
    if isinstance(given, TABLE):
        return read_stock(given, problem.products, *reading)
    if isinstance(given, list | tuple | np.ndarray):
        _check_count(problem, "The inventory", len(np.atleast_1d(given)))
    inventory = checked_inventory(problem, given)
    if inventory.ndim != 1:
        raise InputError("Advice is for one state. For a batch, use solve(problem).decide.")
    return Stock(inventory)


def _check_count(problem: Problem, what: str, count: int) -> None:
    if count != problem.n_products:
        raise InputError(
            f"{what} needs {problem.n_products} numbers, not {count}: one for each of "
            f"{', '.join(problem.products[:10])}{', ...' * (problem.n_products > 10)}, with no "
            "thousands separators."
        )


def _check(problem: Problem, what: str, amounts: Iterable[tuple[int, float]]) -> None:
    for j, amount in amounts:
        if fault := stock_fault(np.array(amount), problem.lost_sales, problem.whole_units):
            raise InputError(f"{what} of {problem.products[j]!r} is {amount:.10g}: {fault}")


def _listed_orders(problem: Problem, given: Any) -> Lots:
    """Read for each product a total, or a list of amounts from the next period on."""
    slots = problem.state.slots
    if _by_name(given):
        key = name_rule(problem.products)
        named = {key(name): amounts for name, amounts in given.items()}
        if unknown := sorted(named.keys() - set(map(key, problem.products))):
            raise InputError(f"--on-order names {listed(unknown)}, which the problem has not.")
        given = [named.get(key(name), 0) for name in problem.products]
    entries = list(given) if is_list(given) or isinstance(given, pd.Series) else [given]
    if problem.n_products == 1 and len(entries) > 1:
        entries = [entries]
    elif len(entries) == 1 and not is_list(entries[0]) and entries[0] == 0:
        entries *= problem.n_products
    _check_count(problem, "--on-order", len(entries))
    orders = []
    for j, own in enumerate(entries):
        if is_list(own) and len(own) != slots[j]:
            raise InputError(
                f"--on-order lists {len(own)} amounts for {problem.products[j]!r}, whose lead time "
                f"is {problem.lead_time[j]}. List {slots[j]}, from the next period on. What is "
                "due now is stock."
            )
        dated = enumerate(own, 1) if is_list(own) else [(np.nan, own)]
        orders += [(j, number("--on-order", amount, 0), due) for due, amount in dated]
    return np.reshape(orders, (-1, 3))


def _add(problem: Problem, orders: Lots, state: Floats) -> list[str]:
    """Put each order in its place in the state. One that is due by now is stock."""
    orders, layout, names = orders[orders[:, 1] > 0], problem.state, problem.products
    product, amount, due = orders[:, 0].astype(int), orders[:, 1], orders[:, 2]
    _check(problem, "An open order", zip(product, amount, strict=True))
    slots = layout.slots[product]
    for j in product[np.isnan(due) & (slots > 1)]:
        raise InputError(
            f"The open order of {names[j]!r} may be due in 1 to {layout.slots[j]} periods. Say "
            "when: with a 'due' column in the file, or with a list for each product in --on-order, "
            "such as [[0,40],[25,0]], from the next period on."
        )
    due = np.where(np.isnan(due), slots, due).clip(min=0).astype(np.intp)
    for i in np.flatnonzero(due > slots):
        raise InputError(
            f"An open order of {names[product[i]]!r} is due in {due[i]:,} period"
            f"{'s' * int(due[i] > 1)}, but with a lead time of {problem.lead_time[product[i]]} one "
            f"placed before today is due in at most {slots[i]}. Leave out today's own order, or "
            "correct the due date or the lead time."
        )
    np.add.at(state, np.where(due > 0, layout.first[product] + due - 1, product), amount)
    arrived = (
        "Open orders of {} are due by this period, going by their date or lead time, so they are "
        "counted as stock."
    )
    return notes_on(names, {arrived: np.bincount(product, due == 0, len(names)) > 0})
