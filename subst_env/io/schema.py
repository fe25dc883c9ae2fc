"""The problem-file format: from a dict to the checked fields of a `Problem`, and back."""

import json
from collections.abc import Mapping
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from subst_env.arrays import Floats, frozen
from subst_env.io import frictions
from subst_env.io.fields import REQUIRED, Section, compact, is_list, nested, refuse
from subst_env.model.choice import CHOICE_MODELS, Choice, Fixed, Market
from subst_env.model.data import ProblemData
from subst_env.model.distributions import DISTRIBUTIONS, Distribution
from subst_env.model.ladder import Ladder

FORMAT = 1
MAX_PRODUCTS = 1000
MAX_HORIZON = 1000
EPISODE_LENGTH = 200
MAX_EPISODE_LENGTH = 10_000
_NO_NOISE = {"noise": None, "proportional": False, "correlation": None}
_SECTIONS = ("choice", "prices", "demand", "costs", "shortage", "supply", "start", "market", "fit")


def parse(data: Mapping[str, Any]) -> dict[str, Any]:
    """Validate a problem and return its fields, as if it had no `market` table."""
    top = Section(data)
    version = top.get("format", FORMAT)
    if is_list(version) or version != FORMAT:
        top.refuse("format", f"write format = {FORMAT}; for a later one, upgrade subst-env.")
    plain = "format", "description", "products", "horizon", "episode_length", "discount"
    top.allow(*plain, *_SECTIONS)
    products = _products(top)
    top.products = len(products)
    top.horizon, top.infinite = _horizon(top)
    discount = top.number("discount")
    if not 0 < discount <= 1:
        top.refuse("discount", "use a number above 0 and at most 1, such as 0.95.")
    description = top.get("description", "")
    if not isinstance(description, str):
        top.refuse("description", "use text in quotes.")
    table = top.table("choice")
    choice = CHOICE_MODELS[table.word("model", CHOICE_MODELS)].read(table)
    fields = {
        "description": description,
        "products": products,
        "horizon": top.horizon,
        "infinite": top.infinite,
        "discount": discount,
        "choice": choice,
        **_prices(top.table("prices", {}), choice),
        **_demand(top.table("demand")),
        **frictions.read_shortage(top.table("shortage", {})),
        "markets": None,
        "fit_text": _notes(top, "fit"),
    }
    fields |= frictions.read_supply(
        top.table("supply", {}), fields["whole_units"], fields["lost_sales"]
    )
    fields |= _costs(top.table("costs"), fields["lost_sales"], fields["whole_units"], choice)
    return fields | _start(top.table("start", {}), fields)


def check_bounded(problem: ProblemData) -> None:
    """Refuse a problem in which unlimited stock can be bought and salvaged at a profit."""
    worth, purchase = problem.kept_to_the_end, problem.purchase
    unbounded = (worth > purchase + 1e-12 * problem.salvage) & np.isinf(problem.capacity)
    for period in np.flatnonzero(unbounded.any(1))[::-1]:
        j = unbounded[period].argmax()
        expires = period + problem.lead_time[j] + problem.shelf_life[j] <= problem.horizon
        if problem.shelf_life[j] and (expires or problem.infinite):
            refuse(
                "costs.waste",
                problem.waste[:, j].min(),
                f"profit is unbounded. A unit of {problem.products[j]!r} costs "
                f"{purchase[period, j]:g} and returns {worth[period, j]:g} if left to expire. "
                "Raise costs.waste, or set supply.capacity.",
            )
        refuse(
            "costs.salvage",
            problem.salvage[j],
            f"profit is unbounded. A unit of {problem.products[j]!r} costs {purchase[period, j]:g} "
            f"in period {period} and returns {worth[period, j]:g} if held to the end and salvaged. "
            "Lower costs.salvage, or raise costs.holding or costs.purchase.",
        )


def dump(problem: ProblemData) -> dict[str, Any]:
    """Return the one dict that stands for this problem and for every spelling, bar `market`."""
    unnamed, endless = problem.products == _default_names(problem.n_products), problem.infinite
    each_period, capped = partial(compact, by_period=True), np.isfinite(problem.price_max).any()
    low, high = compact(problem.start_low), compact(problem.start_high)
    keys = {  # None leaves a key out.
        "format": FORMAT,
        "description": problem.description or None,
        "products": problem.n_products if unnamed else list(problem.products),
        "horizon": "infinite" if endless else problem.horizon,
        "episode_length": problem.horizon if endless else None,
        "discount": problem.discount,
        "choice": {"model": problem.choice.name, **problem.choice.to_dict()},
        "prices.min": each_period(problem.price_min) if capped or problem.price_min.any() else None,
        "prices.max": each_period(problem.price_max) if capped else None,
        "demand": _dump_demand(problem),
        "costs.purchase": each_period(problem.purchase),
        "costs.holding": each_period(problem.holding),
        "costs.backlog": None if problem.lost_sales else each_period(problem.backlog),
        "costs.salvage": None if endless else compact(problem.salvage),
        "start": {"inventory": low} if low == high else {"low": low, "high": high},
        **frictions.dump_frictions(problem),
        "fit": json.loads(problem.fit_text) or None,
    }
    return nested({key: value for key, value in keys.items() if value is not None})


def _dump_demand(problem: ProblemData) -> dict[str, Any]:
    def dumped(shock: Distribution) -> dict[str, Any]:
        return {"distribution": shock.name, shock.width_key: compact(shock.width, by_period=True)}

    demand = {"market_size": compact(problem.market_size, by_period=True)}
    if problem.counts is not None:
        demand = {"counts": problem.counts.tolist()}
    if problem.volume is not None:
        demand["volume"] = dumped(problem.volume)
    if problem.noise is not None:
        form = "proportional" if problem.proportional else "additive"
        noise = demand["noise"] = {"form": form, **dumped(problem.noise)}
        follows_market = (problem.noise.max_drop == problem.market_size[:, None]).all()
        if problem.noise.skewed and not (problem.proportional and follows_market):
            noise["max_drop"] = compact(problem.noise.max_drop, by_period=True)
        if (matrix := problem.correlation) is not None:
            pairs = compact(matrix[np.triu_indices_from(matrix, 1)])
            noise["correlation"] = matrix.tolist() if is_list(pairs) else pairs
    return demand


def _notes(top: Section, name: str) -> str:
    """Return a free-form table as JSON."""

    def plain(value: Any) -> Any:
        return value.isoformat() if isinstance(value, date) else value.tolist()

    top.table(name, {})
    try:
        return json.dumps(top.get(name, {}), default=plain, allow_nan=False, sort_keys=True)
    except (AttributeError, TypeError, ValueError):
        top.refuse(name, "use only text, dates, finite numbers, lists and tables, or remove it.")


def _default_names(count: int) -> tuple[str, ...]:
    return tuple(f"product {j + 1}" for j in range(count))


def _products(top: Section) -> tuple[str, ...]:
    value = top.get("products")
    if not is_list(value):
        return _default_names(top.count("products", MAX_PRODUCTS))
    if not 0 < len(value) <= MAX_PRODUCTS:
        top.refuse("products", f"list from 1 to {MAX_PRODUCTS} names.")
    if not all(isinstance(name, str) and name.strip() for name in value):
        top.refuse("products", "give a count, or a list of names in quotes, none of them empty.")
    names = tuple(str(name).strip() for name in value)
    if len(set(names)) < len(names):
        top.refuse("products", "a name appears twice. Give each product its own.")
    return names


def _horizon(top: Section) -> tuple[int, bool]:
    """Return the number of periods in an episode, and whether the horizon is infinite."""
    given = top.get("horizon")
    if isinstance(given, str) and given.strip().lower() == "infinite":
        most = min(MAX_EPISODE_LENGTH, MAX_HORIZON * MAX_PRODUCTS // top.products)
        return top.count("episode_length", most, EPISODE_LENGTH), True
    if isinstance(given, str) or (isinstance(given, float) and given == np.inf):
        top.refuse("horizon", f'use a whole number from 1 to {MAX_HORIZON}, or "infinite".')
    if "episode_length" in top:
        top.refuse("episode_length", 'this is for horizon = "infinite". Remove it.')
    return top.count("horizon", MAX_HORIZON), False


def _prices(table: Section, choice: Choice) -> dict[str, Any]:
    keys = "min", "max", "ladder"
    table.allow(*keys)
    for key in keys:
        if key in table and isinstance(choice, Fixed):
            table.refuse(
                key, "fixed choice has nothing to price. Remove it, and set choice.prices."
            )
    low, high = table.schedule("min", 0.0), table.schedule("max", np.inf, unbounded=True)
    if np.isfinite(high).any() and not choice.takes_max_price:
        table.refuse("max", f"a price ceiling makes {choice.name} choice non-convex. Remove it.")
    bounds = {"price_min": low, "price_max": high}
    if "ladder" not in table:
        return bounds | {"market": _market(choice, low, high), "ladder": None}
    rungs = frictions.read_rungs(table)
    ends = frictions.rungs_within(rungs, low, high)
    if choice.invertible and choice.takes_max_price:
        low, high = (
            np.transpose([own[k] for own, k in zip(rungs, end.T, strict=True)]) for end in ends
        )
    ladder = Ladder(rungs, *ends, choice, market := _market(choice, low, high, "prices.ladder"))
    for period in np.flatnonzero(ladder.anchors[:, 0] < 0):
        refuse(
            "prices.ladder",
            [own.tolist() for own in rungs],
            f"no combination was found whose shares are feasible in period {period}: they must be "
            "at least 0 and sum to at most 1. Add rungs at which every product sells.",
        )
    return bounds | {"market": market, "ladder": ladder}


def _market(choice: Choice, low: Floats, high: Floats, source: str = "prices") -> Market:
    remedy = "Lower prices.min or raise prices.max" if source == "prices" else "Add other rungs"
    markets: dict[bytes, Market] = {}
    periods = []
    for period, bounds in enumerate(zip(low, high, strict=True)):
        key = np.concatenate(bounds).tobytes()
        if key not in markets:
            market = choice.market(*bounds) if (bounds[0] <= bounds[1]).all() else None
            if market is None:
                refuse(
                    source,
                    {"min": compact(bounds[0]), "max": compact(bounds[1])},
                    f"no shares satisfy these price bounds in period {period}: shares cannot be "
                    "negative or exceed the market, and logit must leave a billionth of it "
                    f"outside. {remedy}.",
                )
            markets[key] = market
        periods.append(vars(markets[key]).values())
    return Market(*map(frozen, zip(*periods, strict=True)))


def _demand(table: Section) -> dict[str, Any]:
    table.allow("market_size", "volume", "noise", "whole_units", "counts")
    whole_units = table.flag("whole_units")
    counts = frictions.read_counts(table, whole_units) if "counts" in table else None
    listed = REQUIRED if counts is None else np.average(np.arange(len(counts)), weights=counts)
    market_size = table.series("market_size", listed)
    if whole_units and "noise" in table:
        remedy = "whole-unit demand is Poisson. Remove it; demand.volume adds to the variance."
        table.refuse("noise", remedy)
    if whole_units and market_size.max() > (most := frictions.MAX_WHOLE_CUSTOMERS):
        remedy = f"whole units take at most {most:,} customers. Remove demand.whole_units."
        table.refuse("market_size", remedy)
    volume = _volume(table.table("volume")) if "volume" in table else None
    fields = {"market_size": market_size, "whole_units": whole_units, "counts": counts}
    noise = _noise(table.table("noise"), market_size) if "noise" in table else _NO_NOISE
    return fields | {"volume": volume} | noise


def _distribution(table: Section, *other_keys: str) -> type[Distribution]:
    kind = DISTRIBUTIONS[table.word("distribution", DISTRIBUTIONS)]
    for key in {other.width_key for other in DISTRIBUTIONS.values()} - {kind.width_key}:
        if key in table:
            table.refuse(key, f"a {kind.name} distribution takes {kind.width_key} instead.")
    table.allow("distribution", kind.width_key, *other_keys)
    return kind


def _volume(table: Section) -> Distribution:
    kind = _distribution(table)
    width = table.series(kind.width_key)
    most = 1 if kind.width_key == "half_width" else 10
    if width.max() > most:
        table.refuse(kind.width_key, f"this is a fraction of the market size. Use 0 to {most}.")
    return kind(width, frozen(np.ones_like(width)))


def _noise(table: Section, market_size: Floats) -> dict[str, Any]:
    kind = _distribution(table, "form", "correlation", "max_drop")
    proportional = table.word("form", ("additive", "proportional")) == "proportional"
    width = table.schedule(kind.width_key)
    max_drop = frozen(np.broadcast_to(market_size[:, None], width.shape))
    if "max_drop" in table and not kind.skewed:
        table.refuse("max_drop", f"{kind.name} noise is not skewed. Remove this key.")
    if kind.skewed and ("max_drop" in table or not proportional):
        max_drop = table.schedule("max_drop")
    noise = kind(width, max_drop)
    if kind.skewed and (noise.std > 10 * max_drop).any():
        table.refuse("std", "use at most 10 times max_drop (by default the market size).")
    return {"noise": noise, "proportional": proportional, "correlation": _correlation(table)}


def _correlation(table: Section) -> Floats | None:
    identity = np.eye(table.products)
    if is_list(table.get("correlation", 0)):
        matrix = table.matrix("correlation")
    elif abs(pair := table.number("correlation", 0)) <= 1:
        matrix = np.where(identity == 1, 1.0, pair)
    else:
        table.refuse("correlation", "use a number from -1 to 1.")
    if np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(np.diag(matrix) - 1).max() > 1e-9:
        table.refuse("correlation", "use a symmetric matrix with ones on its diagonal.")
    matrix = np.where(identity == 1, 1.0, (matrix + matrix.T) / 2)
    if (matrix == identity).all():
        return None
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-9:
        table.refuse(
            "correlation",
            f"this is not positive semi-definite (an eigenvalue is {least:.3g}). Move the entries "
            f"towards 0; a single number must be at least {-1 / (table.products - 1):.3g}.",
        )
    return frozen(matrix)


def _costs(
    table: Section, lost_sales: bool, whole_units: bool, choice: Choice
) -> dict[str, Floats]:
    table.allow(
        "purchase", "holding", "backlog", "salvage", "lost_sale", "order", "joint_order", "waste"
    )
    purchase = table.schedule("purchase", 0.0 if isinstance(choice, Fixed) else REQUIRED)
    if table.infinite and "salvage" in table:
        table.refuse("salvage", 'nothing is salvaged when horizon = "infinite". Remove it.')
    return {
        "purchase": purchase,
        "holding": table.schedule("holding"),
        **frictions.read_friction_costs(table, lost_sales, whole_units),
        "salvage": table.vector("salvage", purchase[-1], low=0),
    }


def _start(table: Section, fields: dict[str, Any]) -> dict[str, Any]:
    table.allow("inventory", "low", "high", "pipeline", "ages")
    is_range = "low" in table or "high" in table
    if is_range and "inventory" in table:
        table.refuse("inventory", "give either start.inventory, or start.low and start.high.")
    ends = []
    for key in ("low", "high") if is_range else ("inventory",):
        ends.append(table.vector(key, REQUIRED if is_range else 0.0))
        if fault := frictions.stock_fault(ends[-1], fields["lost_sales"], fields["whole_units"]):
            table.refuse(key, fault)
    if (ends[0] > ends[-1]).any():
        remedy = f"this is above start.high = {compact(ends[-1])}. Lower it or swap them."
        table.refuse("low", remedy)
    layout = fields["state"]
    given = table.get("pipeline", layout.pipeline(np.zeros(layout.width)))
    pipeline = frictions.pipeline_row(table.key("pipeline"), given, layout, fields["whole_units"])
    row, ages = layout.rows(ends[-1]), None
    if "ages" in table:
        ages = frictions.ages_row(table.key("ages"), table.get("ages"), layout, True)
        if (ends[0] != ends[-1])[layout.shelf_life > 0].any():
            table.refuse(
                "ages", "a random start is all fresh. Remove this, or use start.inventory."
            )
        is_fresh = (row[layout.oldest[0] :] == ages).all()
        row[layout.oldest[0] :], ages = ages, None if is_fresh else ages
    if fault := frictions.ages_fault(row, layout):
        table.refuse("ages" if "ages" in table else key, fault)
    bounds = {"start_low": ends[0], "start_high": ends[-1]}
    return bounds | {"start_pipeline": pipeline, "start_ages": ages}
