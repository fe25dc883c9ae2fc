"""The action box of a problem with frictions.

A stock entry is a target for the inventory position. The order is what is missing from it, up to
the capacity, and rounded in whole units. A ladder's entry is cut into equal bins, one a rung.
Rounding and rungs pass a tensor's gradient straight through.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subst_env.arrays import Array, Floats, Ints, Period, like, namespace, plain, stepped
from subst_env.envs.encoding.box import Encoding
from subst_env.envs.encoding.scale import Stretch, stretch, unstretch
from subst_env.model.decision import Decision


@dataclass(frozen=True, eq=False)
class FrictionEncoding(Encoding):
    """`up` is the highest position worth ordering up to. The `*_per_share` fields are unused."""

    @cached_property
    def cover(self) -> Floats:
        """The customers (T, J) from each period through the one in which its order arrives."""
        problem = self.problem
        if problem.infinite:
            return np.outer(problem.market_size, problem.lead_time + 1)
        so_far, now = (
            np.append(0, problem.market_size.cumsum()),
            np.arange(problem.horizon)[:, None],
        )
        return so_far[np.minimum(now + problem.lead_time + 1, problem.horizon)] - so_far[now]

    @cached_property
    def has_prices(self) -> bool:
        """Whether an action has a second half."""
        return "fixed choice" not in self.problem.features

    @property
    def action_size(self) -> int:
        return self.problem.n_products * (1 + self.has_prices)

    def decode(self, action: Array, state: Array, period: Period) -> tuple[Array, Array]:
        problem, xp = self.problem, namespace(action)
        action, position = action.clip(-1, 1), problem.state.position(state)
        stock, shares = action[..., : problem.n_products], self.shares_of(action, period)
        missing = stretch(stock, self.stock_stretch(shares, position, period)) - position
        order = xp.where((missing > 0) & (stock > -1), missing, 0 * missing)
        order = xp.minimum(order, like(order, problem.capacity[period]))
        if problem.whole_units:
            order = stepped(np.floor(plain(order) + 0.5), order)
        return problem.state.stock(state) + order, shares

    def shares_of(self, action: Array, period: Period) -> Array:
        ladder, products = self.problem.ladder, self.problem.n_products
        if not self.has_prices:
            return 0 * action.clip(-1, 1) + like(action, self.problem.market.centre[period])
        if ladder is None:
            return super().shares_of(action, period)
        height = (1 + self.price_sign * action[..., products:].clip(-1, 1)) / 2
        index = np.floor(plain(height) * ladder.sizes).astype(np.int64)
        low, high = like(height, ladder.table[:, 0]), like(height, ladder.table[:, -1])
        smooth = self.problem.choice.shares(low + height * (high - low))
        return stepped(ladder.shares(ladder.nearest_offered(index, period)), smooth)

    @property
    def price_sign(self) -> int:
        """1 if a higher entry means a higher rung, and -1 if it means a higher share."""
        return -1 if self.actions == "shares" else 1

    def stock_stretch(self, shares: Array, inventory: Array, period: Period) -> Stretch:
        """Return the map to position targets. `inventory` is the inventory position."""
        xp, slope = namespace(shares), like(shares, self.slope[period])
        expected = like(shares, self.cover[period]) * shares
        full = inventory + like(shares, self.problem.capacity[period])
        up = xp.maximum(xp.minimum(like(shares, self.up[period]), full) - expected, slope / 10)
        return Stretch(expected, slope, expected - inventory.clip(max=0), up)

    def encode(self, decision: Decision, state: Floats, period: Period) -> Array:
        position, ladder = self.problem.state.position(state), self.problem.ladder
        by = self.stock_stretch(decision.shares, position, period)
        parts = [np.where(decision.order > 0, unstretch(position + decision.order, by), -1.0)]
        if ladder is not None:
            index: Ints = ladder.index_of(decision.shares, period)
            parts.append(self.price_sign * ((2 * index + 1) / ladder.sizes - 1))
        elif self.has_prices:
            parts.append(self.encode_selling(decision, period))
        return np.concatenate(parts, -1).clip(-1, 1).astype(np.float32)
