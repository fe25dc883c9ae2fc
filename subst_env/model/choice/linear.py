"""Linear choice: q = intercept - slopes @ p."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from subst_env.arrays import Array, Floats, as_array, frozen, like
from subst_env.io.fields import Section
from subst_env.model.choice.base import Market
from subst_env.model.choice.piecewise import PiecewiseLinear


@dataclass(frozen=True, eq=False)
class Linear(PiecewiseLinear):
    """The linear model. Revenue is concave when slopes + slopes' is positive definite."""

    intercept: Floats
    slopes: Floats

    name = "linear"

    @classmethod
    def read(cls, table: Section) -> Self:
        table.allow("model", "intercept", "slopes")
        slopes = table.matrix("slopes")
        own = np.diag(slopes)
        if (own <= 0).any() or _least_eigenvalue(slopes / np.sqrt(np.outer(own, own))) < 1e-10:
            table.refuse(
                "slopes",
                "revenue is not concave, because slopes plus its transpose is not positive "
                "definite. Raise the own-price slopes on the diagonal, or shrink the others.",
            )
        return cls(table.vector("intercept"), slopes)

    def to_dict(self) -> dict[str, Any]:
        return {"intercept": self.intercept.tolist(), "slopes": self.slopes.tolist()}

    @cached_property
    def affine(self) -> tuple[Floats, Floats]:
        inverse = np.linalg.inv(self.slopes)
        return frozen([inverse @ self.intercept]), frozen([inverse])

    def shares(self, prices: Array) -> Array:
        p = as_array(prices)
        return like(p, self.intercept) - p @ like(p, self.slopes.T)

    def market(self, low: Floats, high: Floats) -> Market | None:
        market = super().market(low, high)
        if market is None:
            return None
        top = self.price_range(market, market.centre, 1.0)[1]
        rising, falling = np.maximum(-self.slopes, 0), np.maximum(self.slopes, 0)
        centre = self.shares(np.clip(self.prices(market.centre), low, high)).clip(min=0)
        least = np.clip(self.intercept - falling @ top + rising @ low, 0, centre)
        most = np.minimum(self.intercept - falling @ low + rising @ top, market.most)
        return replace(market, least=least, most=np.maximum(most, centre), centre=centre)

    def confine(self, shares: Array, market: Market) -> Array:
        # Clipping first leaves the other prices free when one is fixed or at its ceiling.
        prices = self.prices(shares)
        clipped = prices.clip(like(prices, market.low), like(prices, market.high))
        return super().confine(self.shares(clipped), market)


def _least_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvalsh(matrix + matrix.T)[0])
