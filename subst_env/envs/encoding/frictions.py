"""The action box of a problem with frictions.

A stock entry is a target for the inventory position. The order is what is missing from it, up to
the capacity, and rounded to whole units or packs. Old stock is no substitute for fresh, so for a
product with a shelf life the target is the order itself. A ladder's entry is cut into equal bins,
one a rung. Rounding and rungs pass a tensor's gradient straight through.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subst_env.arrays import Array, Floats, Ints, Period, like, namespace, plain, stepped
from subst_env.envs.encoding.box import Encoding
from subst_env.envs.encoding.scale import Stretch, stretch, unstretch
from subst_env.model.decision import Decision, whole_order


@dataclass(frozen=True, eq=False)
class FrictionEncoding(Encoding):
    """`up` is the highest target worth having. The `*_per_share` fields are unused."""

    @cached_property
    def cover(self) -> Floats:
        """The customers (T, J) from each period through the one in which its order arrives.

        With a shelf life, they are those of that last period alone. A market's states count alike.
        """
        problem = self.problem
        sizes = problem.markets.market_size.mean(1) if problem.markets else problem.market_size
        skipped = problem.lead_time * (problem.shelf_life > 0)
        if problem.infinite:
            return np.outer(sizes, problem.lead_time + 1 - skipped)
        so_far, now = np.append(0, sizes.cumsum()), np.arange(problem.horizon)[:, None]
        first, last = np.minimum([now + skipped, now + problem.lead_time + 1], problem.horizon)
        return so_far[last] - so_far[first]

    def counted(self, state: Array) -> Array:
        """Return what counts towards a target (..., J): the position, or 0 with a shelf life."""
        position, life = self.problem.state.position(state), self.problem.shelf_life
        return position * like(position, (life == 0) * 1.0) if life.any() else position

    @cached_property
    def has_prices(self) -> bool:
        """Whether an action has a second half."""
        return "fixed choice" not in self.problem.features

    @property
    def action_size(self) -> int:
        return self.problem.n_products * (1 + self.has_prices)

    def decode(self, action: Array, state: Array, period: Period) -> tuple[Array, Array]:
        problem, xp = self.problem, namespace(action)
        action, position = action.clip(-1, 1), self.counted(state)
        stock, shares = action[..., : problem.n_products], self.shares_of(action, period)
        missing = stretch(stock, self.stock_stretch(shares, position, period)) - position
        order = xp.where((missing > 0) & (stock > -1), missing, 0 * missing)
        order = xp.minimum(order, like(order, problem.capacity[period]))
        if problem.whole_units:
            order = stepped(whole_order(problem, period, plain(order)), order)
        return problem.state.stock(state) + order, shares

    def shares_of(self, action: Array, period: Period) -> Array:
        ladder, products = self.problem.ladder, self.problem.n_products
        if not self.has_prices:
            return 0 * action.clip(-1, 1) + like(action, self.problem.market.centre[period])
        if ladder is None:
            return super().shares_of(action, period)
        if self.raw:
            prices = action[..., products:, None].clip(0, ladder.table.max())
            index = abs(prices - ladder.table).argmin(-1)
            return ladder.shares(ladder.nearest_offered(index, period))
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
        """Return the map to targets. `inventory` is what is `counted` towards them."""
        xp, slope = namespace(shares), like(shares, self.slope[period])
        expected = like(shares, self.cover[period]) * shares
        full = inventory + like(shares, self.problem.capacity[period])
        up = xp.maximum(xp.minimum(like(shares, self.up[period]), full) - expected, slope / 10)
        return Stretch(expected, slope, expected - inventory.clip(max=0), up)

    def encode(self, decision: Decision, state: Floats, period: Period) -> Array:
        ladder, counted, order = self.problem.ladder, self.counted(state), decision.order
        by = self.stock_stretch(decision.shares, counted, period)
        parts = [np.where(order > 0, unstretch(counted + order, by), -1.0)]
        if ladder is not None:
            index: Ints = ladder.index_of(decision.shares, period)
            parts.append(self.price_sign * ((2 * index + 1) / ladder.sizes - 1))
        elif self.has_prices:
            parts.append(self.encode_selling(decision, period))
        return np.concatenate(parts, -1).clip(-1, 1).astype(np.float32)
