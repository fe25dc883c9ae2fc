"""Suites: named lists of problems, each of which also loads by its own name."""

import tomllib
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from subst_env.errors import one_of
from subst_env.families.drawn import REPORTING_SEEDS, make_problem
from subst_env.model.problem import Problem

_UNSEEN = 20
_DEMANDS, _PENALTIES = ("poisson", "geometric"), (4, 9, 19, 39)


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
}
MEMBERS = {name: make for members in _SUITES.values() for name, make in members.items()}


def suite_names() -> tuple[str, ...]:
    """Return the names of the suites."""
    return tuple(_SUITES)


def load_suite(name: str) -> tuple[Problem, ...]:
    """Return the problems of a suite.

    Args:
        name: "zipkin", "zheng-federgruen", "long-lead-times" or "unseen".
    """
    return tuple(map(member, member_names(name)))


def member_names(suite: str) -> tuple[str, ...]:
    """Return the names of a suite's problems."""
    return tuple(_SUITES[one_of("suite", suite, _SUITES)])


@cache
def member(name: str) -> Problem:
    """Return one of `MEMBERS`."""
    return MEMBERS[name](name)


@cache
def published() -> dict[str, dict[str, Any]]:
    """Return what the literature reports for each problem that it covers, with the "source"."""
    papers = tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))
    return {
        name: figures
        | {"source": paper["source"], "cost_text": f"{figures['cost']:.{paper['digits']}f}"}
        for paper in papers.values()
        for name, figures in paper["problems"].items()
    }
