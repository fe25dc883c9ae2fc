"""The keys of a problem file beyond the paper's: shortage, supply, ladders and their costs."""

from typing import Any

import numpy as np

from subst_env.arrays import Floats, Ints, frozen
from subst_env.io.fields import LARGEST, REQUIRED, Section, compact, is_list, number, refuse
from subst_env.model.data import ProblemData
from subst_env.model.ladder import MAX_RUNGS
from subst_env.model.state import StateLayout
from subst_env.model.supply import Supply

MAX_LEAD_TIME = 100
MAX_SHELF_LIFE = 1000
MAX_COUNTS = 1000
MAX_WHOLE_CUSTOMERS = 1_000_000
_NEEDS_WHOLE = "this needs whole units. Set demand.whole_units = true, or remove it."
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


def read_supply(table: Section, whole_units: bool, lost_sales: bool) -> dict[str, Any]:
    """Read the `supply` table."""
    table.allow("lead_time", "capacity", "shelf_life", "sell_first", "pack", "min_order")
    capacity = table.schedule("capacity", np.inf, unbounded=True)
    if whole_units and (capacity != np.floor(capacity)).any():
        table.refuse("capacity", _WHOLE)
    fields = {
        "lead_time": _whole_numbers(table, "lead_time", 0, 0, MAX_LEAD_TIME),
        "shelf_life": _whole_numbers(table, "shelf_life", "none", 1, MAX_SHELF_LIFE),
        "newest_first": np.array(table.words("sell_first", ("oldest", "newest"))) == "newest",
        "pack": _whole_numbers(table, "pack", 1, 1, MAX_WHOLE_CUSTOMERS),
        "min_order": _whole_numbers(table, "min_order", 0, 0, MAX_WHOLE_CUSTOMERS),
    }
    fields["newest_first"].flags.writeable = False
    for key, default in (("shelf_life", 0), ("pack", 1), ("min_order", 0)):
        if not whole_units and (fields[key] != default).any():
            table.refuse(key, _NEEDS_WHOLE)
    if fields["shelf_life"].any() and not lost_sales:
        remedy = 'a shelf life does not go with backlog. Set shortage.rule = "lost", or remove it.'
        table.refuse("shelf_life", remedy)
    supplies = tuple(map(Supply, *(values.tolist() for values in fields.values())))
    for supply, most in zip(supplies, capacity.max(0), strict=True):
        if supply.least_order > max(most, 1):
            table.refuse(
                "pack" if supply.pack >= supply.min_order else "min_order",
                f"the smallest order, {supply.least_order}, is above supply.capacity = {most:g}, "
                "so none could be placed. Lower this, or raise the capacity.",
            )
    return fields | {"capacity": capacity, "state": StateLayout(supplies)}


def _whole_numbers(table: Section, key: str, default: Any, least: int, most: int) -> Ints:
    """Read a whole number for each product. Where the default is "none", that reads as 0."""
    values = table.vector(key, default, low=0, unbounded=default == "none")
    given = values[np.isfinite(values)]
    if ((given % 1 > 0) | (given < least) | (given > most)).any():
        unit = " of periods" * (key in ("lead_time", "shelf_life"))
        table.refuse(key, f"use whole numbers{unit}, from {least} to {most}.")
    numbers = np.nan_to_num(values, posinf=0).astype(np.int64)
    numbers.flags.writeable = False
    return numbers


def read_counts(table: Section, whole_units: bool) -> Floats:
    """Read `demand.counts`: the chances of 0, 1, 2, ... customers."""
    given = table.get("counts")
    for other in ("market_size", "volume"):
        if other in table:
            table.refuse(other, "demand.counts takes its place. Remove one of the two.")
    if not whole_units or table.products > 1:
        remedy = "this is for one product with demand.whole_units. Use demand.market_size instead."
        table.refuse("counts", remedy)
    if not is_list(given) or not 0 < len(given) <= MAX_COUNTS:
        table.refuse("counts", f"list the chances of 0, 1, 2, ... customers, {MAX_COUNTS} at most.")
    counts = frozen([number(f"demand.counts[{k}]", chance, 0) for k, chance in enumerate(given)])
    if abs(counts.sum() - 1) > 1e-6:
        table.refuse("counts", f"these chances add up to {counts.sum():.7g}. Make that 1.")
    return counts


def read_friction_costs(table: Section, lost_sales: bool, whole_units: bool) -> dict[str, Floats]:
    """Read the shortage and order costs of the `costs` table."""
    if lost_sales and "backlog" in table:
        remedy = 'nobody waits under shortage.rule = "lost". Remove it, or use costs.lost_sale.'
        table.refuse("backlog", remedy)
    lost_sale = table.schedule("lost_sale", 0.0)
    if lost_sale.any() and not lost_sales:
        remedy = 'no sale is lost under backlog. Set shortage.rule = "lost", or remove this key.'
        table.refuse("lost_sale", remedy)
    waste = table.schedule("waste", 0.0, low=-LARGEST)
    if waste.any() and not whole_units:
        table.refuse("waste", _NEEDS_WHOLE)
    return {
        "waste": waste,
        "backlog": table.schedule("backlog", 0.0 if lost_sales else REQUIRED),
        "lost_sale": lost_sale,
        "order_cost": table.schedule("order", 0.0),
        "joint_order_cost": table.series("joint_order", 0.0),
    }


def read_rungs(table: Section) -> tuple[Floats, ...]:
    """Read `prices.ladder`: each product's prices, in rising order."""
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


def stock_fault(values: Floats, lost_sales: bool, whole_units: bool) -> str | None:
    """Return why amounts of stock are impossible, with the remedy, or None if they are fine."""
    if lost_sales and (values < 0).any():
        return 'stock cannot be negative under shortage.rule = "lost". Use 0 or more.'
    return _WHOLE if whole_units and (values != np.rint(values)).any() else None


def pipeline_row(key: str, given: Any, layout: StateLayout, whole_units: bool) -> Floats:
    """Return the amounts on order of one state, in the order of its row."""
    meaning = "one amount fewer than its lead time, soonest first: {}. What is due now is stock."
    return _amounts(key, given, layout.slots.tolist(), meaning, whole_units)


def ages_row(key: str, given: Any, layout: StateLayout, whole_units: bool) -> Floats:
    """Return the stock by age of one state, in the order of its row."""
    meaning = "an amount for each period of its shelf life, oldest first: {}."
    return _amounts(key, given, layout.shelf_life.tolist(), meaning, whole_units)


def _amounts(key: str, given: Any, lengths: list[int], meaning: str, whole_units: bool) -> Floats:
    fits = is_list(given) and len(given) == len(lengths) and all(map(is_list, given))
    if not fits or [len(own) for own in given] != lengths:
        example = str([[0] * length for length in lengths[:4]])[:80]
        example += " and so on" * (len(lengths) > 4)
        refuse(key, given, f"give a list for each product, with {meaning.format(example)}")
    row = frozen([number(f"{key}[{j}]", item, 0) for j, own in enumerate(given) for item in own])
    if fault := stock_fault(row, False, whole_units):
        refuse(key, given, fault)
    return row


def ages_fault(rows: Floats, layout: StateLayout) -> str | None:
    """Return why the ages of states are impossible, with the remedy, or None if they are fine."""
    for j in np.flatnonzero(layout.shelf_life).tolist():
        ages = rows[..., layout.age_columns(j)]
        if (ages.sum(-1) != rows[..., j]).any():
            return f"the ages of product {j + 1} must add up to its inventory. Change one of them."
        if layout.lead_time[j] == 0 and ages[..., -1].any():
            remedy = "Count it in the slot before" if ages.shape[-1] > 1 else "Start it with 0"
            return (
                f"product {j + 1} has no lead time, so its last age, today's arrival, is 0 until "
                f"the order is placed. {remedy}."
            )
    return None


def dump_frictions(problem: ProblemData) -> dict[str, Any]:
    """Return the dotted keys that differ from their defaults."""
    start, life = problem.start_rows(problem.start_low), problem.shelf_life
    ends = ["newest" if newest else "oldest" for newest in problem.newest_first]
    layout, ladder = problem.state, problem.ladder
    keys = {  # Each with its value, and its default.
        "prices.ladder": (ladder and [own.tolist() for own in ladder.rungs], None),
        "demand.whole_units": (problem.whole_units, False),
        "costs.lost_sale": (compact(problem.lost_sale, by_period=True), 0),
        "costs.order": (compact(problem.order_cost, by_period=True), 0),
        "costs.joint_order": (compact(problem.joint_order_cost, by_period=True), 0),
        "shortage.rule": ("lost" if problem.lost_sales else "backlog", "backlog"),
        "shortage.substitution": (compact(problem.substitution), 0),
        "supply.lead_time": (compact(problem.lead_time), 0),
        "supply.capacity": (compact(problem.capacity, by_period=True), "none"),
        "supply.shelf_life": (compact(np.where(life, life, np.inf)), "none"),
        "supply.sell_first": (compact(np.array(ends)), "oldest"),
        "supply.pack": (compact(problem.pack), 1),
        "supply.min_order": (compact(problem.min_order), 0),
        "costs.waste": (compact(problem.waste, by_period=True), 0),
        "start.ages": (problem.start_ages is not None and layout.ages(start), False),
        "start.pipeline": (bool(problem.start_pipeline.any()) and layout.pipeline(start), False),
    }
    return {key: value for key, (value, default) in keys.items() if value != default}
