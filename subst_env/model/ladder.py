"""Price ladders: each product's price is one of a few rungs.

A combination of rungs is offered if its prices are within the period's bounds and its shares are
feasible. Shares identify a combination: where two give the same shares, as locational choice
allows, only the one that earns more is offered.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from subst_env.arrays import Floats, Ints, Period
from subst_env.errors import InputError
from subst_env.model.choice import Choice, Market

MAX_RUNGS = 1000
MAX_COMBINATIONS = 1_000_000
"""The most combinations that are ever listed."""
_TRIALS = 4096


@dataclass(frozen=True, eq=False)
class Ladder:
    """The rungs of every product. An index (..., J) picks a rung of each, 0 for the lowest."""

    rungs: tuple[Floats, ...]
    first: Ints
    """The lowest rung within each period's price bounds (T, J)."""
    last: Ints
    choice: Choice
    market: Market

    @cached_property
    def sizes(self) -> Ints:
        """How many rungs each product has (J,)."""
        return np.array([len(own) for own in self.rungs])

    @cached_property
    def table(self) -> Floats:
        """The rungs (J, R), each row filled out with its highest."""
        return np.array(
            [np.pad(own, (0, self.sizes.max() - len(own)), "edge") for own in self.rungs]
        )

    def prices(self, index: Ints) -> Floats:
        """Return the prices of an index."""
        return self.table[np.arange(len(self.rungs)), index]

    def shares(self, index: Ints) -> Floats:
        """Return the shares of an offered index."""
        return self.choice.shares(self.prices(index)).clip(min=0)

    def index_of(self, shares: Floats, period: Period) -> Ints:
        """Return the index that gives these shares, or one near it if none does."""
        if self.choice.invertible:
            return self._nearest(self.choice.prices(shares), period)
        index, own, feasible = self._listed
        apart = abs(shares[..., None, :] - own).max(-1).clip(min=1e-9)
        return index[np.where(feasible[period], apart, np.inf).argmin(-1)]

    def offers(self, index: Ints, period: Period) -> NDArray[np.bool_]:
        """Tell which combinations are offered."""
        found = self.index_of(self.shares(index), period)
        return self._feasible(index, period) & (found == index).all(-1)

    def offered(self, period: int) -> tuple[Floats, Floats]:
        """Return the prices and shares (K, J) of every combination that a period offers."""
        index = self._combinations(self.first[period], self.last[period])
        index = index[self.offers(index, period)]
        return self.prices(index), self.shares(index)

    def nearest_offered(self, index: Ints, period: Period) -> Ints:
        """Return the index if it is offered, and else the first that is on the way to `anchors`."""
        index = np.clip(index, self.first[period], self.last[period])
        if self.all_offered:
            return index
        anchor, wanted, steps = self.anchors[period], index, int(self.sizes.max())
        for step in reversed(range(steps)):
            if (fine := self.offers(index, period)).all():
                break
            nearer = anchor + np.rint((wanted - anchor) * step / steps).astype(np.int64)
            index = np.where(fine[..., None], index, nearer)
        return index

    @cached_property
    def all_offered(self) -> bool:
        """Whether every combination within the bounds is known to be offered."""
        # Under logit each share, and the outside one, is least at one of these combinations.
        alone = np.eye(len(self.rungs), dtype=bool)
        return self.choice.name == "logit" and all(
            self.offers(
                np.vstack([self.first[t], np.where(alone, self.last[t], self.first[t])]), t
            ).all()
            for t in self._distinct[0].tolist()
        )

    @cached_property
    def anchors(self) -> Ints:
        """A central offered combination in each period (T, J), or a row of -1 if none is found."""
        periods, which = self._distinct
        return np.array([self._anchor(t) for t in periods.tolist()])[which]

    @cached_property
    def _distinct(self) -> tuple[Ints, Ints]:
        """One period for each set of bounds, and which of them each period shares."""
        bounds = np.hstack([self.first, self.last, self.market.low, self.market.high])
        _, periods, which = np.unique(bounds, axis=0, return_index=True, return_inverse=True)
        return periods, which.ravel()

    def _anchor(self, period: int) -> Ints:
        first, last = self.first[period], self.last[period]
        centre = self._nearest(self.choice.prices(self.market.centre[period]), period)
        if self.offers(centre, period):
            return centre
        if math.prod((last - first + 1).tolist()) <= 16 * _TRIALS:
            trials = self._combinations(first, last)
        else:
            rng = np.random.default_rng(0)
            drawn = rng.integers(first, last + 1, (_TRIALS, len(first)))
            trials = np.where(rng.random(drawn.shape) < rng.random((_TRIALS, 1)), drawn, centre)
        trials = trials[self.offers(trials, period)]
        return trials[abs(trials - centre).sum(1).argmin()] if len(trials) else 0 * centre - 1

    def _nearest(self, prices: Floats, period: Period) -> Ints:
        index = abs(prices[..., None] - self.table).argmin(-1)
        return np.clip(index, self.first[period], self.last[period])

    def _feasible(self, index: Ints, period: Period) -> NDArray[np.bool_]:
        shares = self.choice.shares(self.prices(index))
        moved = self.choice.confine(shares.clip(min=0), self.market[period]) - shares
        within = (self.first[period] <= index) & (index <= self.last[period])
        return (within & (abs(moved) <= 1e-9)).all(-1)

    @cached_property
    def _listed(self) -> tuple[Ints, Floats, NDArray[np.bool_]]:
        """Every combination, best earner first, with its shares and the periods (T, K) it fits."""
        index = self._combinations(0 * self.sizes, self.sizes - 1)
        revenue = (self.prices(index) * self.shares(index)).sum(1)
        index = index[np.argsort(-revenue, kind="stable")]
        periods, which = self._distinct
        feasible = np.array([self._feasible(index, t) for t in periods.tolist()])[which]
        return index, self.shares(index), feasible

    def _combinations(self, first: Ints, last: Ints) -> Ints:
        counts = (last - first + 1).tolist()
        if math.prod(counts) > MAX_COMBINATIONS:
            raise InputError(
                f"prices.ladder has more than {MAX_COMBINATIONS:,} combinations, too many to "
                "list. Use fewer rungs or fewer products."
            )
        strides = np.cumprod([1, *counts[:0:-1]])[::-1]
        return first + np.arange(math.prod(counts))[:, None] // strides % counts
