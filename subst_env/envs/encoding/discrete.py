"""Whole-number actions, for whole units with a ladder or fixed prices.

A "discrete" action is the units to order of each product, then the rung of each, 0 for the lowest
price. With packs or a minimum order, 1 is the smallest order and each step up adds a pack. An
"indexed" action numbers those combinations, with the last entry changing fastest.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space
from numpy.typing import NDArray

from subst_env.arrays import Array, Floats, Ints, Period, like, plain
from subst_env.envs.encoding.frictions import FrictionEncoding
from subst_env.model.decision import Decision, whole_order
from subst_env.model.scales import scales_of


@dataclass(frozen=True, eq=False)
class DiscreteEncoding(FrictionEncoding):
    """An order above the period's capacity is cut to it, and a rung not offered is moved."""

    discrete = True

    @cached_property
    def has_prices(self) -> bool:
        return self.problem.ladder is not None

    @cached_property
    def usual_backlog(self) -> Floats:
        """The backlog (J,) that entries leave room for. Any order also clears what is beyond it."""
        problem = self.problem
        if problem.lost_sales or self.raw:  # a raw order is what it says, whatever the backlog
            return np.full(problem.n_products, np.inf if self.raw else 0.0)
        scales = scales_of(problem)
        states = problem.markets.states if problem.markets else [problem]
        peak = np.max([own.market_size.max() * own.market.most.max(0) for own in states], 0)
        return np.ceil(peak + 3 * scales.spread + scales.batch / 2)

    @cached_property
    def sizes(self) -> Ints:
        """How many values each entry has."""
        problem = self.problem
        most = np.minimum(np.ceil(self.up + self.usual_backlog), problem.capacity).max(0)
        orders = self._entry_within(self.up[0] if self.raw else most) + 1
        rungs: Any = [] if problem.ladder is None else problem.ladder.sizes
        return np.concatenate([orders, rungs]).astype(np.int64)

    @property
    def action_advice(self) -> str:
        rungs = ", then the rung of each price" * self.has_prices
        what = "size of order" if "packs" in self.problem.features else "units to order"
        return f"the {what} of each product{rungs}: whole numbers below {self.sizes.tolist()}"

    def action_space(self) -> Space[Any]:
        return MultiDiscrete(self.sizes)

    def entries(self, action: Floats) -> Floats:
        """Return the orders and rungs (..., J or 2J) of an action."""
        return action

    def allows(self, action: Floats) -> NDArray[np.bool_]:
        return ((action >= 0) & (action < self.sizes) & (action == np.floor(action))).all(-1)

    def decode(self, action: Array, state: Array, period: Period) -> tuple[Array, Array]:
        problem = self.problem
        entry = self.entries(plain(action))[..., : problem.n_products]
        order = (
            self.problem.least_order + (entry - 1) * problem.pack + self._deep_backlog(plain(state))
        )
        order = like(state, whole_order(problem, period, np.where(entry > 0, order, 0)))
        return problem.state.stock(state) + order, like(state, self.shares_of(action, period))

    def shares_of(self, action: Array, period: Period) -> Floats:
        entries, problem = self.entries(plain(action)), self.problem
        if problem.ladder is None:
            return 0 * entries + problem.market.centre[period]
        index = entries[..., problem.n_products :].astype(np.int64)
        return problem.ladder.shares(problem.ladder.nearest_offered(index, period))

    def encode(self, decision: Decision, state: Floats, period: Period) -> Array:
        order = np.rint(decision.order)
        entry = self._entry_within(order - self._deep_backlog(state))
        parts: list[Any] = [np.where(order > 0, entry.clip(min=1), 0)]
        if self.problem.ladder is not None:
            parts.append(self.problem.ladder.index_of(decision.shares, period))
        return np.minimum(np.concatenate(parts, -1), self.sizes - 1).astype(np.int64)

    def masks(self, period: Period) -> NDArray[np.bool_]:
        """Return which values each entry may take, entry after entry, as MaskablePPO reads them."""
        return self._masks[np.minimum(period, self.problem.horizon - 1)].copy()

    @cached_property
    def _masks(self) -> NDArray[np.bool_]:
        low, high = self._ranges
        entry = np.repeat(np.arange(len(self.sizes)), self.sizes)
        value = np.concatenate([np.arange(size) for size in self.sizes])
        return (low[:, entry] <= value) & (value <= high[:, entry])

    @cached_property
    def _ranges(self) -> tuple[Floats, Floats]:
        """The least and the greatest value (T, entries) of each entry."""
        low, high = np.zeros_like(self.up), self._entry_within(self.problem.capacity)
        if (ladder := self.problem.ladder) is None:
            return low, high
        return np.hstack([low, ladder.first]), np.hstack([high, ladder.last])

    def _entry_within(self, units: Floats) -> Floats:
        """Return the entry (..., J) of the largest order of at most so many units."""
        return (np.floor((units - self.problem.least_order) / self.problem.pack) + 1).clip(min=0)

    def _deep_backlog(self, state: Floats) -> Floats:
        """Return the backlog beyond the usual, in whole packs."""
        deep = (-self.problem.state.position(state) - self.usual_backlog).clip(min=0)
        return np.ceil(deep / self.problem.pack) * self.problem.pack


@dataclass(frozen=True, eq=False)
class IndexedEncoding(DiscreteEncoding):
    """One number for the whole decision. Inside the package it travels as a row of length 1."""

    @cached_property
    def count(self) -> int:
        """How many actions there are."""
        return math.prod(self.sizes.tolist())

    @property
    def action_size(self) -> int:
        return 1

    @property
    def action_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def action_advice(self) -> str:
        return f"a whole number from 0 to {self.count - 1}"

    def action_space(self) -> Space[Any]:
        return Discrete(self.count)

    def entries(self, action: Floats) -> Floats:
        return np.stack(np.unravel_index(action[..., 0].astype(np.int64), self.sizes), -1).astype(
            float
        )

    def allows(self, action: Floats) -> NDArray[np.bool_]:
        return ((action >= 0) & (action < self.count) & (action == np.floor(action))).all(-1)

    def encode(self, decision: Decision, state: Floats, period: Period) -> Array:
        entries = np.moveaxis(super().encode(decision, state, period), -1, 0)
        return np.ravel_multi_index(tuple(entries), self.sizes)

    def masks(self, period: Period) -> NDArray[np.bool_]:
        """Return which actions are within the capacity and have prices that are offered."""
        which, masks = self._distinct_masks
        return masks[which[np.minimum(period, self.problem.horizon - 1)]].copy()

    @cached_property
    def _distinct_masks(self) -> tuple[Ints, NDArray[np.bool_]]:
        problem, most = self.problem, self._entry_within(self.problem.capacity)
        entries = self.entries(np.arange(self.count, dtype=np.float64)[:, None])
        limits = np.hstack([*self._ranges, problem.market.low, problem.market.high])
        _, periods, which = np.unique(limits, axis=0, return_index=True, return_inverse=True)
        orders, rungs = np.split(entries.astype(np.int64), [problem.n_products], 1)
        masks = np.array([(orders <= most[t]).all(1) for t in periods])
        if problem.ladder is not None:
            each = math.prod(problem.ladder.sizes.tolist())
            offered = [problem.ladder.offers(rungs[:each], t) for t in periods.tolist()]
            masks &= np.tile(offered, self.count // each)
        return which.ravel(), masks
