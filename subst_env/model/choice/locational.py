"""Locational (Hotelling) choice for two products, one of them at an end of the line.

Customers are uniform on [0, 1], and one at z gets quality - mismatch_cost * |z - position| - price
from a product: the paper's equation (7). Call the product at the end `outer` and the other `inner`,
a distance `gap` away. Prices are affine in the shares in three regimes: the inner market stands
alone, it reaches the far end of the line, or it touches the outer market.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from subst_env.arrays import Array, Floats, as_array, frozen, namespace
from subst_env.io.fields import Section, refuse
from subst_env.model.choice.piecewise import PiecewiseLinear


@dataclass(frozen=True, eq=False)
class Locational(PiecewiseLinear):
    """The locational model."""

    quality: Floats
    mismatch_cost: float
    positions: Floats

    name = "locational"
    takes_max_price = False
    invertible = False

    @classmethod
    def read(cls, table: Section) -> Self:
        table.allow("model", "quality", "mismatch_cost", "positions")
        if table.products != 2:
            refuse("products", table.products, "locational choice takes 2. Use logit or linear.")
        positions = table.vector("positions", low=0)
        if (
            positions.max() > 1
            or positions[0] == positions[1]
            or not np.isin(positions, (0, 1)).any()
        ):
            table.refuse("positions", "give two different points of [0, 1], one of them 0 or 1.")
        mismatch_cost = table.number("mismatch_cost")
        if mismatch_cost <= 0:
            table.refuse("mismatch_cost", "use a number above 0.")
        return cls(table.vector("quality", low=0), mismatch_cost, positions)

    def to_dict(self) -> dict[str, Any]:
        quality = self.quality.tolist()
        return {
            "quality": quality[0] if quality[0] == quality[1] else quality,
            "mismatch_cost": self.mismatch_cost,
            "positions": self.positions.tolist(),
        }

    @property
    def outer(self) -> int:
        """The index of the product at an end of the line."""
        return 1 if self.positions[1] in (0, 1) else 0

    @property
    def gap(self) -> float:
        """The distance between the products."""
        return float(abs(self.positions[1] - self.positions[0]))

    @cached_property
    def affine(self) -> tuple[Floats, Floats]:
        gap = self.gap
        offsets = np.array([[0, 0], [1 - gap, 0], [gap, 2 * gap]])
        gradients = np.array([[[0.5, 0], [0, 1]], [[1, 0], [0, 1]], [[1, 1], [1, 3]]])
        if self.outer == 0:
            offsets, gradients = offsets[:, ::-1], gradients[:, ::-1, ::-1]
        cost = self.mismatch_cost
        return frozen(self.quality + cost * offsets), frozen(cost * gradients)

    @property
    def own_limits(self) -> Floats:
        # Past the inner product's position the outer one takes the whole market in one jump.
        return np.where(np.arange(2) == self.outer, self.gap, 1.0)

    def shares(self, prices: Array) -> Array:
        p = as_array(prices)
        xp, gap = namespace(p), self.gap
        # Measure from the outer product. Each product reaches as far as its utility is positive.
        outer, inner = (
            (float(self.quality[j]) - p[..., j]) / self.mismatch_cost
            for j in (self.outer, 1 - self.outer)
        )
        border = ((gap + outer - inner) / 2).clip(min=0)
        near, far = xp.maximum(gap - inner, border), (gap + inner).clip(max=1)
        undercut = outer - inner > gap + 1e-5  # a tie, even in float32, goes to the nearer one
        outer_share = xp.where(undercut, outer, xp.minimum(outer, border)).clip(0, 1)
        inner_share = xp.where(undercut, 0.0, far - near).clip(min=0)
        pair = [inner_share, outer_share] if self.outer else [outer_share, inner_share]
        return xp.stack(pair, -1)
