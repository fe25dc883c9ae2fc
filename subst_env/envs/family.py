"""The environment that draws a shop at each reset."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np

from subst_env.envs.batch import Batch, Observations
from subst_env.envs.encoding import encoding_of
from subst_env.envs.encoding.raw import numbers_of, raw_of
from subst_env.envs.single import SubstEnv
from subst_env.errors import InputError, one_of, whole_number
from subst_env.families.family import Family, check_shape, load_family, shape_of
from subst_env.io.loading import load_problem
from subst_env.model.problem import Problem


class SubstFamilyEnv(SubstEnv):
    """`SubstEnv` in raw units, on one of a family's training shops, drawn at each reset.

    `reset(options={"problem": shop})` plays a given shop, and `problem` is the one in play.

    Args:
        family: A family's name, a `Family`, or a list of problems.
        observe: "numbers" adds to an observation those that differ between the training shops,
            which the attribute `numbers` names. "sales" adds the last period's prices, shelf and
            sales instead, and leaves out of `info` and the masks all that would tell the numbers.
        limits: As in `SubstEnv`. By default they are the widest of any training shop.
        **settings: `actions`, `reward`, `discounted`, `render_mode` and `infos`, as in `SubstEnv`.
    """

    _set_aside: Batch | None = None
    """The batch to go back to, while one shop is being scored."""

    def __init__(
        self,
        family: Any = "small-shops",
        *,
        observe: str = "numbers",
        limits: Any = None,
        **settings: Any,
    ) -> None:
        self.family = load_family(family)
        one_of("units", settings.pop("units", "raw"), ["raw"])
        if "problem" in settings:
            raise InputError("This environment draws its own problem. Pass family=[problem, ...].")
        is_blind = one_of("observe", observe, ("numbers", "sales")) == "sales"
        self.numbers = () if is_blind else _differing(self.family)
        raw: Any = raw_of(self.family.train, "raw", limits)
        raw = replace(raw, numbers=self.numbers, blind=is_blind)
        super().__init__(self.family.train[0], units=raw, **settings)
        self._label |= {"problem": None, "name": self.family.name}
        vars(self)["observe"] = observe

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Draw a shop, and start an episode. The options are those of `SubstEnv`, and "problem"."""
        if seed is not None:
            gym.Env.reset(self, seed=whole_number("seed", seed, 0))
        if isinstance(options, dict) and "problem" in options:
            options = dict(options)
            shop = load_problem(options.pop("problem"))
            check_shape(shop, shape_of(self.family.train[0]))
            self._open(shop)
        elif self._set_aside is None:
            self._open(self.family.draw(self.np_random))
        return super().reset(options=options)

    def _open(self, shop: Problem) -> None:
        """Replace the batch with one of this shop."""
        vars(self).update(_batch=self._batch_of(shop, 1), problem=shop)

    def _batch_of(self, shop: Problem, count: int) -> Batch:
        encoding = encoding_of(shop, self.actions, raw=self._batch.encoding.raw)
        return Batch(encoding, count, self.reward, self.discounted, bool(self.render_mode))

    def _pin(self, shop: Problem) -> None:
        """Play this shop at every reset."""
        self._set_aside = self._set_aside or self._batch
        self._open(shop)

    def _unpin(self) -> None:
        if (batch := self._set_aside) is not None:
            vars(self).update(_batch=batch, problem=batch.problem, _set_aside=None)


@lru_cache(maxsize=8)
def _differing(family: Family) -> tuple[str, ...]:
    """Name the numbers that differ between training shops. Of equal ones, keep the first."""
    each = [numbers_of(shop) for shop in family.train]
    for shop, own in zip(family.train, each, strict=True):
        if odd := sorted(own.keys() ^ each[0].keys()):
            raise InputError(
                f"Of {shop.name!r} and {family.train[0].name!r}, only one has {odd[0]}. Give all "
                'shops the same models, or pass observe="sales".'
            )
    names = list(each[0])
    table = np.array([[own[name] for name in names] for own in each])
    _, firsts = np.unique(table, axis=1, return_index=True)
    return tuple(names[k] for k in sorted(firsts) if np.ptp(table[:, k]))
