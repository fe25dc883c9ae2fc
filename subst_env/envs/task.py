"""A problem in words: all that its optimal policy can be computed from, and no hint of it."""

import json
import re
from itertools import groupby
from string import Formatter
from typing import Any

import numpy as np

from subst_env.errors import InputError
from subst_env.model.distributions import Distribution
from subst_env.model.problem import Problem

RULES = {
    "shop": "You run a shop that sells {p.products}. Lists follow that order. Periods count from "
    "0. A period's profit is D * revenue - costs, with the discount factor D = {p.discount}.",
    "finite horizon": "The last period is {last}. Its revenue includes the salvage value "
    "{p.salvage} of each unit then left in stock or on order.",
    "owed at the end": "The same is taken off for each unit then owed.",
    "infinite horizon": "You play {p.horizon} periods, but the shop goes on: plan for no end.",
    "total": "Maximise the expected sum, over all periods t, of D^t * profit.",
    "mean": "Maximise the long-run mean profit a period.",
    "ordering": "\nEach period, you first order extra units, and pay their purchase cost at once.",
    "no lead times": "They join the stock before this period's customers come.",
    "lead times": "An order placed in period t joins the stock before the customers of period t + "
    "lead time come. Lead time: {p.lead_time}. The stock shown includes what arrives that period.",
    "whole units": "Orders are whole numbers.",
    "packs": "An order is 0, or a multiple of {p.pack} that is at least {p.least_order}.",
    "capacity": "Largest order: {p.capacity:t}.",
    "order costs": "Fixed cost for each product that you order: {p.order_cost:t}.",
    "joint order cost": "Fixed cost for a period with any order: {p.joint_order_cost:t}.",
    "pricing": "You also set prices.",
    "price bounds": "Lowest: {p.price_min:t}. Highest: {p.price_max:t}.",
    "price ladder": "Each price must be one of those on its product's ladder: {p.ladder.rungs}.",
    "customers": "\nThen N customers come, and product j draws a share q_j of them.",
    "fixed choice": "You do not set prices: they and the shares are given below.",
    "logit choice": "q_j = w_j / (1 + sum of w), where w_j = exp(quality_j - price_sensitivity_j * "
    "price_j). Prices must leave each q_j above 1e-30, and 1 - sum of q above 1e-9.",
    "linear choice": "q_j = intercept_j - sum over k of slopes[j][k] * price_k. Prices must leave "
    "each q_j at least 0, and their sum at most 1.",
    "locational choice": "Customers are spread evenly from 0 to 1. One at z values product j at "
    "quality_j - mismatch_cost * |z - positions_j| - price_j, and picks the best, if positive. "
    "Prices must leave {outer} a share of at most {p.choice.gap}. Of prices that give the same "
    "shares, only those that earn most are allowed, and for a product with no share the lowest.",
    "steady customers": "N is the market size.",
    "volume shock": "N = market size * (1 + v), where v is {p.volume}.",
    "listed demand": "The chances that N is 0, 1, 2 and so on are {p.counts}. Given N, demand is "
    "binomial: each customer asks for one unit with chance q_j.",
    "Poisson demand": "Given N, the demand for product j is Poisson with mean max(q_j * N, 0).",
    "no noise": "The demand for product j is q_j * N.",
    "additive noise": "The demand for product j is q_j * N + e_j, where e is {p.noise}.",
    "proportional noise": "The demand for product j is q_j * (N + e_j), where e is {p.noise}.",
    "correlated noise": "The e_j have a Gaussian copula, with correlation matrix {p.correlation}.",
    "fractions": "Amounts may be fractions. Negative demand is a return, at the current price.",
    "draws": "Random draws are otherwise independent, across products and periods.",
    "backlog": "\nRevenue is price * demand, even for what the stock cannot meet. That is owed, as "
    "negative stock. Backlog cost for each unit owed at the end of a period: {p.backlog:t}.",
    "lost sales": "\nRevenue is price * units sold. Demand beyond the stock is turned away, and "
    "does not wait. Penalty for each unit turned away: {p.lost_sale:t}.",
    "switching": "It is paid even for switchers, who buy a second choice, if any is left once its "
    "own customers are served, at its price. With s = {p.substitution}, the fraction of those "
    "turned away from j who ask for another product k is s_j * q_k / (1 - q_j).",
    "whole switchers": "That is a chance, and each customer chooses independently.",
    "shelf life": "A unit is on sale for its shelf life, counting the period of its arrival, and "
    "then expires. Shelf life: {lives}. The units that sell first: {first}. Waste cost for each "
    "unit that expires, which then costs no holding: {p.waste:t}.",
    "holding": "Holding cost for each unit left in stock after a period's sales: {p.holding:t}.",
    "market": "\nThe market is in one of the states {p.markets.names}.",
    "moving market": "After each period it moves at random. Row i has the chances of the next "
    "state after i: {p.markets.transition}.",
    "lasting market": "It stays in that state throughout.",
    "seen market": "You are told the state before you decide.",
    "hidden market": "You are never told the state or the demand, only the units sold.",
}
"""What is said of each trait, in order. A feature or choice model that is not here is refused."""
_SHOCKS = {"uniform shocks", "normal shocks", "gamma shocks", "lognormal shocks"}


def task_of(problem: Problem) -> str:
    """Return the rules and numbers of a problem. Its `description` is left out, as it may hint."""
    shocks = {f"{shock.name} shocks" for shock in (problem.volume, problem.noise) if shock}
    if unknown := sorted(((traits := _traits(problem)) - RULES.keys()) | (shocks - _SHOCKS)):
        raise InputError(
            f"The text environment cannot describe {', '.join(unknown)}, which this problem has. "
            "Take that out of the problem, or use the numeric environment."
        )
    text = worded(
        " ".join(RULES[trait] for trait in RULES if trait in traits).replace(" \n", "\n\n"),
        p=problem,
        last=problem.horizon - 1,
        outer=problem.products[getattr(problem.choice, "outer", 0)],
        lives=[life or np.inf for life in problem.shelf_life],
        first=np.where(problem.newest_first, "newest", "oldest"),
    )
    for k, own in enumerate(problem.markets.states if problem.markets else [problem]):
        text += worded("\n\nIn state {}:", problem.markets.names[k]) if problem.markets else "\n"
        text += worded("\npurchase cost: {:t}", own.purchase)
        text += worded("\nmarket size: {:t}", own.market_size) * (own.counts is None)
        for key, value in own.choice.to_dict().items():
            is_spelled_out = np.ndim(value) or key == "mismatch_cost"
            text += worded(f"\n{key}: {{}}", value if is_spelled_out else [value] * own.n_products)
    return text


def _traits(problem: Problem) -> set[str]:
    """Return the problem's features, with a name for the lack of one where that needs saying."""
    noise = "proportional noise" if problem.proportional else "additive noise"
    whole, listed = problem.whole_units, problem.counts is not None
    pricing, chain = "fixed choice" not in problem.features, problem.markets
    rungs = problem.ladder.table.T if problem.ladder else None
    all_within = rungs is not None and (
        (problem.price_min <= rungs[0]).all() and (rungs[-1] <= problem.price_max).all()
    )
    lasts = chain is not None and (chain.transition.diagonal() == 1).all()
    has = {
        "finite horizon": not problem.infinite,
        "mean" if problem.is_average else "total": True,
        "no lead times": not problem.lead_time.any(),
        "owed at the end": not (problem.infinite or problem.lost_sales),
        "pricing": pricing,
        "price bounds": pricing and not all_within,
        "steady customers": not (problem.volume or listed),
        "Poisson demand": whole and not listed,
        noise if problem.noise else "no noise": not whole,
        "fractions": not whole,
        "backlog": not problem.lost_sales,
        "whole switchers": whole and "switching" in problem.features,
        "market": chain,
        "lasting market" if lasts else "moving market": chain,
    }
    always = "shop", "ordering", "customers", f"{problem.choice.name} choice", "draws", "holding"
    return {*always, *problem.features, *filter(has.get, has)}


class _Wording(Formatter):
    """Writes values as JSON with ten digits. The format `t` is for one that has a row a period."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "t":
            runs = [list(run) for _, run in groupby(range(len(value)), value.tolist().__getitem__)]
            form = "{} in periods {} to {}" if len(runs) > 1 else "{}"
            said = ", ".join(worded(form, value[run[0]], run[0], run[-1]) for run in runs)
            return re.sub(r"periods (\d+) to \1\b", r"period \1", said)
        if isinstance(value, Distribution):
            least = ", shifted so that its least value is minus {0.max_drop:t}" * value.skewed
            width = value.width_key.replace("std", "standard deviation").replace("_", "-")
            return worded(f"{value.name} with mean 0 and {width} {{0.width:t}}{least}", value)
        if isinstance(value, str):
            return json.dumps(value, ensure_ascii=False)
        if isinstance(value, list | tuple) or np.ndim(value):
            return f"[{', '.join(self.format_field(each, '') for each in value)}]"
        return "unlimited" if value == np.inf else f"{value + 0.0:.10g}"


worded = _Wording().format
