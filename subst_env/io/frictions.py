"""The keys of a problem file beyond the paper's: shortage, supply, ladders and order costs."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats, frozen
from subst_env.io.fields import REQUIRED, Section, compact, is_list, number, refuse
from subst_env.model.choice import Choice, Market
from subst_env.model.data import ProblemData
from subst_env.model.ladder import MAX_RUNGS, Ladder
from subst_env.model.state import StateLayout

MAX_LEAD_TIME = 100
MAX_WHOLE_CUSTOMERS = 1_000_000
_WHOLE = "with demand.whole_units, stock and orders are whole. Round it, or drop whole_units."


def read_shortage(table: Section) -> dict[str, Any]:
    """Read the `shortage` table."""
    table.allow("rule", "substitution")
    lost = "rule" in table and table.word("rule", ("backlog", "lost")) == "lost"
    substitution = table.vector("substitution", 0.0, low=0)
    if substitution.max() > 1:
        table.refuse("substitution", "this is a fraction of those turned away. Use 0 to 1.")
    if substitution.any() and not lost:
        remedy = 'backlogged customers wait. Set shortage.rule = "lost", or remove this key.'
        table.refuse("substitution", remedy)
    return {"lost_sales": lost, "substitution": substitution}


def read_supply(table: Section, whole_units: bool) -> dict[str, Any]:
    """Read the `supply` table."""
    table.allow("lead_time", "capacity")
    lead_time = table.vector("lead_time", 0, low=0)
    if (lead_time % 1).any() or lead_time.max() > MAX_LEAD_TIME:
        table.refuse("lead_time", f"use whole numbers of periods, from 0 to {MAX_LEAD_TIME}.")
    capacity = table.schedule("capacity", np.inf, unbounded=True)
    if whole_units and (capacity != np.floor(capacity)).any():
        table.refuse("capacity", _WHOLE)
    periods = lead_time.astype(np.int64)
    periods.flags.writeable = False
    return {"lead_time": periods, "capacity": capacity}


def read_friction_costs(table: Section, lost_sales: bool) -> dict[str, Floats]:
    """Read the shortage and order costs of the `costs` table."""
    if lost_sales and "backlog" in table:
        remedy = 'nobody waits under shortage.rule = "lost". Remove it, or use costs.lost_sale.'
        table.refuse("backlog", remedy)
    lost_sale = table.schedule("lost_sale", 0.0)
    if lost_sale.any() and not lost_sales:
        remedy = 'no sale is lost under backlog. Set shortage.rule = "lost", or remove this key.'
        table.refuse("lost_sale", remedy)
    return {
        "backlog": table.schedule("backlog", 0.0 if lost_sales else REQUIRED),
        "lost_sale": lost_sale,
        "order_cost": table.schedule("order", 0.0),
        "joint_order_cost": table.series("joint_order", 0.0),
    }


def read_rungs(table: Section) -> tuple[Floats, ...] | None:
    """Read `prices.ladder`: each product's prices, in rising order."""
    if "ladder" not in table:
        return None
    given, key = table.get("ladder"), table.key("ladder")
    if table.products == 1 and is_list(given) and not any(map(is_list, given)):
        given = [given]
    if not (is_list(given) and len(given) == table.products and all(map(is_list, given))):
        table.refuse(
            "ladder",
            f"give a list of prices for each of the {table.products} product(s), such as "
            "[[7, 8.5, 10], [6.5, 8]] for two.",
        )
    for j, own in enumerate(given):
        if not 0 < len(own) <= MAX_RUNGS:
            refuse(f"{key}[{j}]", own, f"list from 1 to {MAX_RUNGS} prices.")
    return tuple(
        frozen(np.unique([number(f"{key}[{j}][{k}]", price, 0) for k, price in enumerate(own)]))
        for j, own in enumerate(given)
    )


def rungs_within(rungs: tuple[Floats, ...], low: Floats, high: Floats) -> tuple[Any, Any]:
    """Return the first and last rung (T, J) within the price bounds."""
    first = np.transpose([np.searchsorted(own, low[:, j]) for j, own in enumerate(rungs)])
    last = np.transpose(
        [np.searchsorted(own, high[:, j], "right") - 1 for j, own in enumerate(rungs)]
    )
    for period, j in np.argwhere(first > last):
        refuse(
            f"prices.ladder[{j}]",
            rungs[j],
            f"no rung is between prices.min = {low[period, j]:g} and prices.max = "
            f"{high[period, j]:g} in period {period}. Add one, or widen the bounds.",
        )
    return first, last


def checked_ladder(
    rungs: tuple[Floats, ...], first: Any, last: Any, choice: Choice, market: Market
) -> Ladder:
    """Return the ladder, if every period offers some combination."""
    ladder = Ladder(rungs, first, last, choice, market)
    for period in np.flatnonzero(ladder.anchors[:, 0] < 0):
        refuse(
            "prices.ladder",
            [own.tolist() for own in rungs],
            f"no combination was found whose shares are feasible in period {period}: they must be "
            "at least 0 and sum to at most 1. Add rungs at which every product sells.",
        )
    return ladder


def stock_fault(values: Floats, lost_sales: bool, whole_units: bool) -> str | None:
    """Return why amounts of stock are impossible, with the remedy, or None if they are fine."""
    if lost_sales and (values < 0).any():
        return 'stock cannot be negative under shortage.rule = "lost". Use 0 or more.'
    return _WHOLE if whole_units and (values != np.rint(values)).any() else None


def pipeline_row(key: str, given: Any, layout: StateLayout, whole_units: bool) -> Floats:
    """Return the amounts on order of one state, in the order of its row."""
    lengths = layout.slots.tolist()
    fits = is_list(given) and len(given) == len(lengths) and all(map(is_list, given))
    if not fits or [len(own) for own in given] != lengths:
        example = str([[0] * length for length in lengths[:4]])[:80]
        refuse(
            key,
            given,
            "give a list for each product, with one amount fewer than its lead time, soonest "
            f"first: {example}{' and so on' * (len(lengths) > 4)}. What is due now is stock.",
        )
    row = frozen([number(f"{key}[{j}]", item, 0) for j, own in enumerate(given) for item in own])
    if fault := stock_fault(row, False, whole_units):
        refuse(key, given, fault)
    return row


def dump_frictions(problem: ProblemData) -> dict[str, dict[str, Any]]:
    """Return the keys that differ from their defaults, table by table."""
    rungs = None if problem.ladder is None else [own.tolist() for own in problem.ladder.rungs]
    start = np.concatenate([problem.start_low, problem.start_pipeline])
    keys = {
        "prices.ladder": rungs,
        "demand.whole_units": problem.whole_units,
        "costs.lost_sale": compact(problem.lost_sale, by_period=True),
        "costs.order": compact(problem.order_cost, by_period=True),
        "costs.joint_order": compact(problem.joint_order_cost, by_period=True),
        "shortage.rule": problem.lost_sales and "lost",
        "shortage.substitution": compact(problem.substitution),
        "supply.lead_time": compact(problem.lead_time),  # type: ignore[arg-type]
        "supply.capacity": np.isfinite(problem.capacity).any()
        and compact(problem.capacity, by_period=True),
        "start.pipeline": problem.start_pipeline.any() and problem.state.pipeline(start),
    }
    tables: dict[str, dict[str, Any]] = {}
    for key, value in keys.items():
        if value or (key == "supply.capacity" and isinstance(value, float)):
            table, name = key.split(".")
            tables.setdefault(table, {})[name] = value
    return tables
