"""Families: shops to train one agent on, and other shops to test it on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from subst_env.errors import InputError, one_of, whole_number
from subst_env.families.shops import TEST_SEEDS, TRAINING_SEEDS, small_shop
from subst_env.io.loading import load_problem
from subst_env.model.problem import Problem

FAMILIES = {"small-shops": (TRAINING_SEEDS, TEST_SEEDS, small_shop)}


@dataclass(frozen=True, init=False, repr=False)
class Family:
    """Shops of one shape: the same number of products, horizon, lead times and kinds of order.

    Args:
        train: The problems to train on, or with `make`, their seeds.
        test: The same, to test on. None may also be in `train`.
        make: A function from a seed to a problem. It is called now, once for each seed.
        name: What messages and reports call the family. Shops with no name add their seed or
            position to it.
    """

    train: tuple[Problem, ...]
    test: tuple[Problem, ...]
    name: str

    def __init__(
        self,
        train: Iterable[Any],
        test: Iterable[Any] = (),
        make: Callable[[int], Any] | None = None,
        name: str = "family",
    ) -> None:
        for part, given in {"train": train, "test": test}.items():
            is_list = isinstance(given, Iterable) and not isinstance(given, str | dict)
            if not is_list or (isinstance(given, range) and not make):
                raise InputError(f"{part} must be a list of problems, or with make=, of seeds.")
            shops = ((seed, make(seed)) for seed in given) if make else enumerate(given)
            vars(self)[part] = tuple(_named(shop, f"{name}-{part}-{key}") for key, shop in shops)
        vars(self)["name"] = name
        if not self.train:
            raise InputError("A family needs a shop to train on. Give train at least one.")
        trained, shape = {shop.fingerprint for shop in self.train}, shape_of(self.train[0])
        for shop in self.train + self.test:
            check_shape(shop, shape)
        if both := [shop.name for shop in self.test if shop.fingerprint in trained]:
            raise InputError(f"The test shop {both[0]!r} is also trained on. Take it out of one.")

    def draw(self, seed: int | np.random.Generator) -> Problem:
        """Return a training shop, at random."""
        is_stream = isinstance(seed, np.random.Generator)
        rng = np.random.default_rng(seed if is_stream else whole_number("seed", seed, 0))
        return self.train[rng.integers(len(self.train))]

    def __repr__(self) -> str:
        return f"Family({self.name!r}, train={len(self.train)} shops, test={len(self.test)} shops)"


def load_family(source: str | Family | Iterable[Any]) -> Family:
    """Return a family.

    Args:
        source: "small-shops", a `Family`, or a list of problems to train on.
    """
    if isinstance(source, str):
        return _built_in(one_of("family", source, FAMILIES))
    return source if isinstance(source, Family) else Family(source)


def shape_of(shop: Problem) -> dict[str, Any]:
    """Return all that the layout and the meaning of raw observations and actions depend on."""
    return {
        "number of products": shop.n_products,
        "horizon": "infinite" if shop.infinite else shop.horizon,
        "lead times": shop.lead_time.tolist(),
        "shelf lives": shop.shelf_life.tolist(),
        "whole_units": shop.whole_units,
        "smallest orders and packs": [shop.least_order.tolist(), shop.pack.tolist()],
        "numbers of rungs": shop.ladder and shop.ladder.sizes.tolist(),
        "fixed prices": "fixed choice" in shop.features,
    }


def check_shape(shop: Problem, shape: dict[str, Any]) -> None:
    """Refuse a shop that cannot share its spaces with those of a shape."""
    if shop.markets:
        raise InputError(
            f"{shop.name!r} has a market, which a family cannot. Make a shop of each state."
        )
    for key, own in shape_of(shop).items():
        if own != shape[key]:
            raise InputError(
                f"{shop.name!r} differs from the family's first shop in its {key}: {own} against "
                f"{shape[key]}. One agent needs the same in all."
            )


def _named(source: Any, name: str) -> Problem:
    """Load a shop, and give it this name if it has none."""
    shop = load_problem(source)
    return Problem(shop.to_dict(), name) if shop.name == "problem" else shop


@cache
def _built_in(name: str) -> Family:
    return Family(*FAMILIES[name], name=name)
