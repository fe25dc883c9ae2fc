"""Revenue as a sum of one-product terms, plus a concave remainder that couples the products.

    r(q) = sum_j (linear_j q_j - quadratic_j q_j^2 / 2 - entropy_j q_j ln q_j) + remainder(q)

Any tangent of the remainder lies above it, which gives the bound. The more curvature the
one-product terms keep, the tighter that is.
"""

from dataclasses import dataclass

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.choice import RevenuePiece


@dataclass(frozen=True, eq=False)
class Split:
    """One way to split a revenue function."""

    piece: RevenuePiece
    quadratic: Floats
    entropy: Floats

    @classmethod
    def of(cls, piece: RevenuePiece) -> "Split":
        """Keep about as much in the one-product terms as leaves the remainder concave."""
        quadratic, entropy = np.zeros((2, len(piece.linear)))
        if piece.quadratic.any():
            own = 1 / np.diag(np.linalg.inv(piece.quadratic))
            least = np.linalg.eigvalsh(piece.quadratic / np.sqrt(np.outer(own, own)))[0]
            quadratic = own * least * (1 - 1e-9)
        if (weight := piece.entropy).any():
            # For any m, leaving (w - m)^2 / w makes minus the Hessian a sum of squares.
            common = min(weight.mean(), 1.9 * weight.min())
            entropy = weight - (weight - common) ** 2 / weight
        return cls(piece, quadratic, entropy)

    @property
    def has_barrier(self) -> bool:
        """Whether the remainder is defined only for positive shares that leave some outside."""
        return bool(self.entropy.any())

    def tangent(self, at: Floats) -> tuple[Floats, float]:
        """Return the slopes and the intercept of the remainder's tangent at some shares."""
        slopes = self.piece.gradient(at) - self.piece.linear + self.quadratic * at
        height = self.piece.value(at) - (self.piece.linear - self.quadratic * at / 2) @ at
        if self.has_barrier:
            slopes += self.entropy * (np.log(at) + 1)
            height += self.entropy * at @ np.log(at)
        return slopes, float(height - slopes @ at)

    def curvature(self, at: Floats) -> Floats:
        """Return minus the Hessian of the remainder."""
        return self.piece.curvature(at) - np.diag(self.own_curvature(at))

    def own_curvature(self, at: Floats) -> Floats:
        """Return minus the second derivative of each one-product term."""
        return self.entropy / at if self.has_barrier else self.quadratic
