"""What every choice model provides to the environments and the solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from subst_env.arrays import Array, Floats
from subst_env.io.fields import Section


@dataclass(frozen=True, eq=False)
class RevenuePiece:
    """Revenue per customer on the polyhedron `rows @ q <= limits`, q >= 0, where it is smooth:

        r(q) = linear.q - q.quadratic.q / 2 - sum_j entropy_j q_j ln(q_j / (1 - sum q))

    `inside` is a point of the polyhedron. The pieces of a model cover its feasible shares, and
    r is the least of them everywhere.
    """

    linear: Floats
    quadratic: Floats
    entropy: Floats
    rows: Floats
    limits: Floats
    inside: Floats

    def value(self, shares: Floats) -> float:
        """Return r."""
        odds = np.log(shares / (1 - shares.sum())) if self.entropy.any() else 0.0
        return float((self.linear - self.quadratic @ shares / 2 - self.entropy * odds) @ shares)

    def gradient(self, shares: Floats) -> Floats:
        """Return the gradient of r."""
        slopes = self.linear - self.quadratic @ shares
        if not self.entropy.any():
            return slopes
        weight, outside = self.entropy, 1 - shares.sum()
        return slopes - weight * (np.log(shares / outside) + 1) - weight @ shares / outside

    def curvature(self, shares: Floats) -> Floats:
        """Return minus the Hessian of r."""
        if not self.entropy.any():
            return self.quadratic
        weight, outside = self.entropy, 1 - shares.sum()
        cross = weight + weight[:, None] + weight @ shares / outside
        return self.quadratic + np.diag(weight / shares) + cross / outside


@dataclass(frozen=True, eq=False)
class Market:
    """The feasible shares of one period (or of many, stacked along a first axis).

    `low` and `high` are the price bounds. `least` and `most` enclose each product's share, and
    `centre` is a feasible point away from the edges.
    """

    low: Floats
    high: Floats
    least: Floats
    most: Floats
    centre: Floats

    def __getitem__(self, index: Any) -> "Market":
        return Market(*(values[index] for values in vars(self).values()))


class Choice(ABC):
    """A choice model. `shares`, `prices` and `confine` take NumPy arrays or torch tensors."""

    name: ClassVar[str]
    takes_max_price: ClassVar[bool] = True
    invertible: ClassVar[bool] = True
    """Whether different prices always give different shares."""

    @classmethod
    @abstractmethod
    def read(cls, table: Section) -> Self:
        """Build the model from the `choice` table of a problem file."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the model's keys of the `choice` table."""

    @abstractmethod
    def shares(self, prices: Array) -> Array:
        """Return the market shares q(p)."""

    @abstractmethod
    def prices(self, shares: Array) -> Array:
        """Return the prices p(q) that give these shares."""

    @abstractmethod
    def market(self, low: Floats, high: Floats) -> Market | None:
        """Describe the shares that these price bounds allow, or return None if there are none."""

    @abstractmethod
    def confine(self, shares: Array, market: Market) -> Array:
        """Move non-negative shares into the feasible set. Feasible shares stay as they are."""

    @abstractmethod
    def pieces(self, market: Market) -> list[RevenuePiece]:
        """Return the revenue function of one period in the form that the solvers take."""

    @abstractmethod
    def best_shares(self, cost: Floats, market: Market) -> Floats | None:
        """Maximise r(q) - cost.q over feasible shares, or return None if no closed form does."""

    @abstractmethod
    def usual_shares(self, cost: Floats, market: Market) -> Floats:
        """Return shares near `best_shares` but off the edges, to set the scale of things."""

    @abstractmethod
    def price_range(self, market: Market, usual: Floats, cap: float) -> tuple[Floats, Floats]:
        """Return finite bounds on the prices worth charging at a total share under `cap`."""

    def share_cap(self, cost: Floats, market: Market) -> float:
        """Return a total share that is not worth exceeding while units cost at least `cost`."""
        return 1.0

    def revenue(self, shares: Array) -> Array:
        """Return the revenue per customer, r(q) = p(q).q."""
        return (self.prices(shares) * shares).sum(-1)
