"""The keys of the problem file: those fitted, and those from options or by assumption."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError
from subst_env.fitting.estimation.findings import Estimates, Setting
from subst_env.fitting.record import Record
from subst_env.io.fields import is_list, number
from subst_env.model.decision import checked_rows
from subst_env.model.distributions import Distribution

HORIZON = 12
DISCOUNT = 0.99
COST_OF_PRICE = 0.7
HOLDING_OF_COST = 0.02
BACKLOG_OF_COST = 0.5
START_PERIODS = 6
MOST_RUNGS_SEEN = 8
KEYS = {
    "lost-sale-cost": "costs.lost_sale",
    "order-cost": "costs.order",
    "substitution": "shortage.substitution",
    "lead-time": "supply.lead_time",
    "capacity": "supply.capacity",
    "shelf-life": "supply.shelf_life",
    "waste-cost": "costs.waste",
    "pack": "supply.pack",
    "min-order": "supply.min_order",
}
"""The key that each option with a number for each product sets."""


def rounded(values: ArrayLike, digits: int = 6) -> Any:
    """Return a number or nested lists, to so many significant digits."""
    array = np.asarray(values, float)
    flat = [float(f"{value:.{digits}g}") + 0.0 for value in array.ravel().tolist()]
    return np.reshape(flat, array.shape).tolist()


def settings_for(demand: Estimates, given: dict[str, Any]) -> dict[str, Setting]:
    """Return settings by dotted key. `given` has the options by name, with None for not given."""
    settings = _fitted(demand, given) | _assumed(demand, given) | _frictions(demand, given)
    return settings | _recorded(demand, settings)


def _fitted(demand: Estimates, given: dict[str, Any]) -> dict[str, Setting]:
    sales, noise, market = demand.sales, demand.noise, demand.usual_market
    origin = "average customers a period" if "customers" in sales.columns else "from --market-size"
    if demand.lift != 1:
        origin = (
            f"{origin} ({market / demand.lift:,.7g}) times {demand.lift:.4f}, which lifts a fit of "
            "logarithms from typical to average sales"
        )
    endless = given["horizon"] == "infinite"
    if demand.market is not None:
        when = "'s mean over the coming year" if endless else " of each period after the sales"
        origin += f", times the calendar{when}"
    if demand.moved:
        origin += ", at the recent level"

    def scaled(values: ArrayLike, digits: int = 6, follows: bool = True) -> Any:
        """Return a size, for each period if it follows a market that varies."""
        if demand.market is None or not follows:
            return rounded(values, digits)
        if endless:
            return rounded(np.multiply(demand.market.mean() / market, values), digits)
        return {"by_period": rounded(np.multiply.outer(demand.market / market, values), digits)}

    def shock(table: str, law: Distribution, meaning: str, follows: bool) -> dict[str, Setting]:
        width = Setting(scaled(law.width, 4, follows), f"fitted: {meaning}")
        return {f"{table}.distribution": Setting(law.name, ""), f"{table}.{law.width_key}": width}

    settings = {
        "description": Setting(f"Fitted to {len(sales.periods):,} periods of sales.", ""),
        "products": Setting(demand.products, ""),
        "choice.model": Setting(demand.model, ""),
    }
    for name, coefficient in demand.coefficients.items():
        errors = rounded(coefficient.standard_error, 2)
        origin_of = "fitted" if name == "slopes" else f"fitted; standard error {errors}"
        if name == "price_sensitivity" and demand.unproven.any():
            origin_of += "; NOT ESTABLISHED where fit.hold_prices is true"
        settings[f"choice.{name}"] = Setting(rounded(coefficient.value, 8), origin_of)
    if demand.model == "fixed":
        settings["choice.prices"] = Setting(_today(demand).tolist(), "today's; set with --prices")
    settings["demand.market_size"] = Setting(scaled(market), origin)
    if noise.whole_units:
        settings["demand.whole_units"] = Setting(True, "from --whole-units, or for packs or lives")
    if noise.volume is not None:
        part = "the spread beyond Poisson's" if noise.whole_units else "the common part"
        settings |= shock("demand.volume", noise.volume, f"{part}, as a fraction", False)
    if noise.own is None:
        return settings
    form, unit = ("proportional", "customers") if noise.proportional else ("additive", "units")
    settings["demand.noise.form"] = Setting(form, "")
    settings |= shock(
        "demand.noise", noise.own, f"the spread of the residuals, in {unit}", noise.proportional
    )
    if noise.own.skewed:
        settings["demand.noise.max_drop"] = Setting(
            scaled(noise.own.max_drop, 6, noise.proportional),
            "how far below its mean the noise can fall",
        )
    structure, matrix = noise.correlation.structure, noise.correlation.matrix
    if structure != "none":
        value = matrix[0, 1] if structure == "one number" else matrix
        settings["demand.noise.correlation"] = Setting(rounded(value), f"fitted as {structure}")
    return settings


def _today(demand: Estimates) -> Floats:
    return np.array(rounded(demand.sales.todays_prices[demand.kept], 10))


def _recorded(demand: Estimates, settings: dict[str, Setting]) -> dict[str, Setting]:
    """Return the [fit] table, from which `advise` takes its dates, its ranges and its doubts."""
    panel, arrays = demand.sales.panel(), {}
    if demand.model != "fixed":
        slope = list(demand.coefficients.values())[1].standard_error
        own = np.diag(slope) if np.ndim(slope) == 2 else np.full(len(demand.kept), slope)
        arrays = {
            "usual_prices": rounded(demand.prices),
            "slope_error": rounded(own, 3),
            "level_error": rounded(demand.level_error, 3),
            "todays_prices": _today(demand),
            "lowest_seen": rounded(demand.low, 10),
            "highest_seen": rounded(demand.high, 10),
            "hold_prices": demand.unproven,
        }
        if demand.unproven.any():
            arrays["level_prices"] = rounded(demand.level_prices, 10)
    guessed = {k: s.value for k, s in settings.items() if s.assumed and k.startswith("costs.")}
    table = Record(
        panel.clock.from_step(panel.next_step),
        warnings=(*demand.warnings, *demand.sales.warnings),
        assumed={key.removeprefix("costs."): value for key, value in guessed.items()},
        **{key: np.array(values) for key, values in arrays.items()},
    ).to_dict()
    assumed = {f"fit.assumed.{key}": Setting(x, "") for key, x in table.pop("assumed", {}).items()}
    return {f"fit.{key}": Setting(x, Record.MEANINGS[key]) for key, x in table.items()} | assumed


def _assumed(demand: Estimates, given: dict[str, Any]) -> dict[str, Setting]:
    sales, kept = demand.sales, demand.kept

    def setting(option: str, default: Any, origin: str, assumed: bool = True) -> Setting:
        if given[option] is None:
            return Setting(default, f"{origin}; set with --{option}", assumed)
        if np.ndim(default) == 0:
            return Setting(given[option], f"from --{option}")
        return Setting(_per_product(option, given[option], demand).tolist(), f"from --{option}")

    unknown = np.isnan(sales.costs[kept])
    origin = "the median cost in the sales"
    if unknown.any():
        guess = f"{COST_OF_PRICE:.0%} of the price"
        origin = guess if unknown.all() else f"{guess} for products with no cost in the sales"
    prices = _today(demand) if demand.model == "fixed" else demand.prices
    costs = np.where(unknown, COST_OF_PRICE * prices, sales.costs[kept])
    purchase = setting("cost", rounded(costs), origin, bool(unknown.any()))
    cost = np.array(purchase.value)
    low, high = demand.low, demand.high
    cover = np.full(len(kept), START_PERIODS)
    if given["shelf-life"] is not None:
        life = _per_product("shelf-life", given["shelf-life"], demand)
        cover = np.where(life > 0, np.minimum(life - 1, cover), cover)
    most = rounded(cover * np.nanmean(sales.units[:, kept], axis=0), 2)
    if demand.noise.whole_units:
        most = np.ceil(most).astype(int).tolist()
    settings = {
        "horizon": setting("horizon", HORIZON, "periods to plan for"),
        "discount": setting("discount", DISCOUNT, "per period"),
        "prices.min": setting("min-price", rounded(low, 10), "the lowest price seen", False),
        "prices.max": setting("max-price", rounded(high, 10), "the highest price seen", False),
        "costs.purchase": purchase,
        "costs.holding": setting(
            "holding", rounded(HOLDING_OF_COST * cost), f"{HOLDING_OF_COST:.0%} of cost a period"
        ),
        "costs.backlog": setting(
            "backlog", rounded(BACKLOG_OF_COST * cost), f"{BACKLOG_OF_COST:.0%} of cost a period"
        ),
        "costs.salvage": setting("salvage", purchase.value, "leftovers keep their cost"),
        "start.low": Setting(0, ""),
        "start.high": Setting(
            most, f"episodes start with up to {START_PERIODS} periods of sales in stock", True
        ),
    }
    void = {
        "costs.backlog": given["lost-sales"],
        "costs.salvage": given["horizon"] == "infinite",
        "prices.min": demand.model == "fixed",
        "prices.max": demand.model == "fixed",
    }
    return {key: each for key, each in settings.items() if not void.get(key)}


def _per_product(option: str, values: ArrayLike, demand: Estimates) -> Floats:
    """Return an option's number for each of the problem's products."""
    products, size = demand.products, len(demand.kept)
    if np.shape(values) == (len(demand.sales.products),):  # Some may have been discontinued.
        values = np.asarray(values)[demand.kept]
    meaning = f"one number, or one for each of {', '.join(products[:10])}"
    if np.size(values) not in (1, size) or np.ndim(values) > 1:
        raise InputError(
            f"--{option} has {np.size(values)} numbers. Give {meaning}, with a decimal point."
        )
    return checked_rows(f"--{option}", np.broadcast_to(values, size), size, meaning)


def check_options(given: dict[str, Any], model: str) -> None:
    """Refuse options that contradict each other."""
    lost, endless = given["lost-sales"], given["horizon"] == "infinite"
    keeps = given["shelf-life"] is None
    clashes = {
        "backlog": lost and "nobody waits with --lost-sales or --shelf-life. Use --lost-sale-cost",
        "lost-sale-cost": not lost and "no sale is lost without --lost-sales. Add that",
        "substitution": not lost and "customers wait without --lost-sales. Add that",
        "waste-cost": keeps and "nothing expires without --shelf-life. Add that",
        "sell-first": keeps and "stock has no age without --shelf-life. Add that",
        "salvage": endless and "nothing is left over with --horizon infinite. Leave one out",
    }
    if model == "fixed":
        reason = "--model fixed sets no prices. Leave one out"
        clashes |= dict.fromkeys(("ladder", "min-price", "max-price"), reason)
    for option, clash in clashes.items():
        if clash and given[option] is not None:
            raise InputError(f"--{option} does not apply: {clash}.")


def _frictions(demand: Estimates, given: dict[str, Any]) -> dict[str, Setting]:
    """Return the settings of the options that were given."""
    settings = {}
    if given["lost-sales"]:
        settings["shortage.rule"] = Setting("lost", "from --lost-sales, or for a shelf life")
        origin = "a lost sale costs only its margin; set with --lost-sale-cost"
        settings["costs.lost_sale"] = Setting([0] * len(demand.kept), origin, True)
    if given["shelf-life"] is not None:
        origin = "an expired unit costs only what was paid for it; set with --waste-cost"
        settings["costs.waste"] = Setting([0] * len(demand.kept), origin, True)
        first = given["sell-first"]
        origin = "set with --sell-first"
        settings["supply.sell_first"] = Setting(first or "oldest", origin, first is None)
    for option, key in KEYS.items():
        if given[option] is not None:
            values = _per_product(option, given[option], demand).tolist()
            plain = [int(value) if value.is_integer() else value for value in values]
            # For these two, 0 stands for none.
            none: Any = {"shelf-life": "none", "pack": 1}.get(option, 0)
            origin = f"from --{option}" + ", or its column" * (option in demand.sales.columns)
            settings[key] = Setting([value or none for value in plain], origin)
    if (joint := given["joint-order-cost"]) is not None:
        origin = "from --joint-order-cost"
        settings["costs.joint_order"] = Setting(number("--joint-order-cost", joint, 0), origin)
    if given["ladder"] is not None and demand.model != "fixed":
        settings |= _ladder(demand, given)
    return settings


def _ladder(demand: Estimates, given: dict[str, Any]) -> dict[str, Setting]:
    """Return the ladder. It takes the place of the bounds that were not given."""
    rungs, size = given["ladder"], len(demand.kept)
    if isinstance(rungs, str) and rungs == "seen":
        rungs = [_rungs_seen(demand, j) for j in range(size)]
        origin = f"up to {MOST_RUNGS_SEEN} of the prices seen, from --ladder seen"
    else:
        origin = "from --ladder"
        if is_list(rungs) and not any(map(is_list, rungs)):
            rungs = [rungs]
        if not is_list(rungs) or len(rungs) not in (1, size) or not all(map(is_list, rungs)):
            raise InputError(
                f"--ladder needs one list of prices, or one for each of the {size} products, such "
                'as "7,8.5,10;6.5,8". Or give seen, for the prices in the sales.'
            )
        rungs = [sorted({number("--ladder", price, 0) for price in own}) for own in rungs]
        if not all(rungs):
            raise InputError("--ladder has an empty list. Give each product at least one price.")
        rungs *= size // len(rungs)
    settings = {"prices.ladder": Setting(rungs, origin)}
    for end, place, word in (("min", 0, "lowest"), ("max", -1, "highest")):
        if given[f"{end}-price"] is None:
            settings[f"prices.{end}"] = Setting([own[place] for own in rungs], f"the {word} rung")
    return settings


def _rungs_seen(demand: Estimates, j: int) -> list[float]:
    """Return a product's prices: all, or the commonest in each equal part of their range."""
    panel, product = demand.sales.panel(), demand.kept[j]
    prices: Floats = panel.prices[..., product][panel.seen[..., product] & panel.shown[:, None]]
    levels, counts = np.unique([float(f"{price:.6g}") for price in prices], return_counts=True)
    inside = (levels >= demand.low[j] * 0.999) & (levels <= demand.high[j] * 1.001)
    levels, counts = (levels[inside], counts[inside]) if inside.any() else (levels, counts)
    if len(levels) <= MOST_RUNGS_SEEN:
        return levels.tolist()
    part = np.rint((levels - levels[0]) / np.ptp(levels) * (MOST_RUNGS_SEEN - 1))
    return [float(levels[np.argmax(counts * (part == each))]) for each in np.unique(part)]
