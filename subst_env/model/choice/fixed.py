"""Fixed shares and prices: nothing to price, which is classical inventory control."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from subst_env.arrays import Array, Floats, as_array, like, namespace
from subst_env.io.fields import Section, compact
from subst_env.model.choice.base import Choice, Market, RevenuePiece


@dataclass(frozen=True, eq=False)
class Fixed(Choice):
    """The model in which the seller only orders."""

    given_shares: Floats
    given_prices: Floats

    name = "fixed"

    @classmethod
    def read(cls, table: Section) -> Self:
        table.allow("model", "shares", "prices")
        shares = table.vector("shares", 1.0 if table.products == 1 else table.get("shares"), low=0)
        if shares.sum() > 1 + 1e-9:
            table.refuse("shares", f"these sum to {shares.sum():g}. Make them sum to at most 1.")
        return cls(shares, table.vector("prices", 0.0, low=0))

    def to_dict(self) -> dict[str, Any]:
        return {"shares": compact(self.given_shares), "prices": compact(self.given_prices)}

    def shares(self, prices: Array) -> Array:
        return _spread(self.given_shares, prices)

    def prices(self, shares: Array) -> Array:
        return _spread(self.given_prices, shares)

    def market(self, low: Floats, high: Floats) -> Market:
        return Market(self.given_prices, self.given_prices, *[self.given_shares] * 3)

    def confine(self, shares: Array, market: Market) -> Array:
        return self.shares(shares)

    def pieces(self, market: Market) -> list[RevenuePiece]:
        shares, each = self.given_shares, np.eye(len(self.given_shares))
        rows, limits = np.concatenate([each, -each]), np.concatenate([shares, -shares])
        return [RevenuePiece(self.given_prices, 0 * each, 0 * shares, rows, limits, shares)]

    def best_shares(self, cost: Floats, market: Market) -> Floats:
        return self.given_shares

    def usual_shares(self, cost: Floats, market: Market) -> Floats:
        return self.given_shares

    def price_range(self, market: Market, usual: Floats, cap: float) -> tuple[Floats, Floats]:
        return self.given_prices, self.given_prices


def _spread(values: Floats, over: Array) -> Array:
    rows = as_array(over)
    return namespace(rows).zeros_like(rows) + like(rows, values)
