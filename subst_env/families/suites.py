"""Suites: named lists of problems, each of which also loads by its own name."""

import math
import tomllib
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

from subst_env.errors import one_of
from subst_env.families.drawn import REPORTING_SEEDS, make_problem
from subst_env.families.shops import TEST_SEEDS, small_shop
from subst_env.model.problem import Problem

_UNSEEN = 20
_DEMANDS, _PENALTIES = ("poisson", "geometric"), (4, 9, 19, 39)
_DE_MOOR = tuple(product((1, 2), (7, 10), ("newest", "oldest")))
"""The lead time, waste cost and end of the shelf of experiments 1 to 8."""
_HENDRIX = {
    2: ((5, 5, 10, 10), (7, 3, 14, 6), (5, 6, 10, 12), (6, 6, 12, 12), (7, 7, 13, 13)),
    3: ((7, 3, 20, 4), (5, 5, 13, 13), (7, 3, 21, 9), (5, 5, 15, 15)),
}
"""For each shelf life, the two mean demands and the two capacities."""
_MOST_CUSTOMERS = 40
"""De Moor's demand passes this with a chance of 3e-14."""


def _classic(name: str, story: str, mean: float, **tables: dict[str, Any]) -> Problem:
    """Return a problem of one product with nothing to price, judged by its mean cost a period."""
    data: dict[str, Any] = {"description": story, "products": 1, "horizon": "infinite"}
    data |= {"discount": 1, "choice": {"model": "fixed", "shares": 1}}
    data |= {"demand": {"market_size": mean, "whole_units": True}, "costs": {"holding": 1}}
    return Problem(data | {key: data.get(key, {}) | tables[key] for key in tables}, name)


def _lost_sales(demand: str, penalty: int, lead_time: int, name: str) -> Problem:
    return _classic(
        name,
        f"Lost sales at a penalty of {penalty}, a lead time of {lead_time}, and "
        f"{demand.replace('p', 'P')} demand of mean 5.",
        5,
        demand={"volume": {"distribution": "gamma", "std": 1}} if demand == "geometric" else {},
        costs={"lost_sale": penalty},
        shortage={"rule": "lost"},
        supply={"lead_time": lead_time},
    )


def _order_cost(mean: int, name: str) -> Problem:
    story = f"Backlog at 9, an order cost of 64, and Poisson demand of mean {mean}."
    return _classic(name, story, mean, costs={"backlog": 9, "order": 64})


def _lost_sales_suite(*lead_times: int) -> dict[str, Callable[[str], Problem]]:
    return {
        f"zipkin-{demand}-p{penalty}-l{wait}": partial(_lost_sales, demand, penalty, wait)
        for demand, penalty, wait in product(_DEMANDS, _PENALTIES, lead_times)
    }


def _de_moor(life: int, lead_time: int, waste: int, first: str, name: str) -> Problem:
    edges = (count + 0.5 for count in range(_MOST_CUSTOMERS))
    above = [math.exp(-x) * (1 + x + x**2 / 2 + x**3 / 6) for x in edges]  # Gamma of shape 4.
    counts = [round(more - less, 14) for more, less in pairwise([1, *above, 0])]
    data = {
        "description": f"A life of {life}, a lead time of {lead_time}, waste at {waste}, and the "
        f"{first} sold first.",
        "products": 1,
        "horizon": "infinite",
        "discount": 0.99,
        "choice": {"model": "fixed", "shares": 1},
        "demand": {"counts": counts, "whole_units": True},
        "costs": {"purchase": 3, "holding": 1, "lost_sale": 5, "waste": waste},
        "shortage": {"rule": "lost"},
        "supply": {"shelf_life": life, "sell_first": first, "lead_time": lead_time, "capacity": 10},
    }
    return Problem(data, name)


def _hendrix(life: int, numbers: tuple[int, ...], name: str) -> Problem:
    means, capacities = numbers[:2], numbers[2:]
    states = math.prod(most + 1 for most in capacities) ** life
    data = {
        "description": f"A life of {life}, mean demands of {means[0]} and {means[1]}, and "
        f"{states:,} states." + " Slow to solve." * (name in SLOW),
        "products": 2,
        "horizon": "infinite",
        "discount": 1,
        "choice": {"model": "fixed", "shares": [mean / sum(means) for mean in means], "prices": 1},
        "demand": {"market_size": sum(means), "whole_units": True},
        "costs": {"purchase": 0.5, "holding": 0},
        "shortage": {"rule": "lost", "substitution": [0, 0.5]},
        "supply": {"shelf_life": life, "lead_time": 1, "capacity": list(capacities)},
    }
    return Problem(data, name)


def _drawn(seed: int, name: str) -> Problem:
    return make_problem(seed, frictions=name.endswith("frictions"))


_SUITES: dict[str, dict[str, Callable[[str], Problem]]] = {
    "zipkin": _lost_sales_suite(1, 2, 3, 4),
    "zheng-federgruen": {
        f"zheng-federgruen-{mean}": partial(_order_cost, mean) for mean in (10, 20, 21, 40, 64, 75)
    },
    "long-lead-times": _lost_sales_suite(6, 8, 10),
    "unseen": {
        f"random-{seed}" + "-frictions" * (seed % 2): partial(_drawn, seed)
        for seed in REPORTING_SEEDS[:_UNSEEN]
    },
    "de-moor": {
        f"de-moor-m{life}-e{number}": partial(_de_moor, life, *experiment)
        for life in (2, 3, 4, 5)
        for number, experiment in enumerate(_DE_MOOR, 1)
    },
    "hendrix": {
        "hendrix-m{}-d{}-{}-c{}-{}".format(life, *numbers): partial(_hendrix, life, numbers)
        for life, settings in _HENDRIX.items()
        for numbers in settings
    },
    "small-shops": {f"small-shop-{seed}": partial(small_shop, seed) for seed in TEST_SEEDS},
}
CORE = "core-v1"
"""Two scenarios each of the paper's model, frictions, perishables and hidden markets. Neither the
list nor its problems may change: a new choice is a new version."""
_NAMES = {suite: tuple(members) for suite, members in _SUITES.items()} | {
    CORE: (
        *("deals", "season", "lead-time", "corner-shop"),
        *("bakery", "dairy", "price-test", "food-truck"),
    )
}
MEMBERS = {name: make for members in _SUITES.values() for name, make in members.items()}
SLOW = frozenset(name for name in MEMBERS if name.startswith("hendrix-m3"))
"""The members with over a million states and two products, which take minutes and gigabytes."""


def suite_names() -> tuple[str, ...]:
    """Return the names of the suites."""
    return tuple(_NAMES)


def member_names(suite: str) -> tuple[str, ...]:
    """Return the names of a suite's problems."""
    return _NAMES[one_of("suite", suite, _NAMES)]


@cache
def member(name: str) -> Problem:
    """Return one of `MEMBERS`."""
    return MEMBERS[name](name)


@cache
def published() -> dict[str, dict[str, Any]]:
    """Return the known figures of each problem that has some, with the "source" and as "text"."""
    papers = tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))
    return {
        name: figures
        | {"source": paper["source"], "text": f"{figures[paper['figure']]:.{paper['digits']}f}"}
        for paper in papers.values()
        for name, figures in paper["problems"].items()
    }
