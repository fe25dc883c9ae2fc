"""Cubic B-splines along each product's inventory axis.

A spline interpolates values at n knots with n + 2 coefficients. It is flat at and below the first
knot, which is exact for the value functions stored in it, and linear above the last.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from subst_env.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Axes:
    """The knots (J, n) of every product."""

    knots: Floats

    @classmethod
    def checked(cls, knots: Floats) -> "Axes":
        """Return axes for knots read from a file, or raise `ValueError`."""
        if knots.shape[1] < 5 or (np.diff(knots) <= 0).any():
            raise ValueError("the knots are too few or out of order")
        return cls(knots)

    @property
    def points(self) -> int:
        """The number of knots on an axis."""
        return self.knots.shape[1]

    @cached_property
    def basis(self) -> Floats:
        """For each product and each of n + 1 cells, four cubics measured from its left knot."""
        cells = self.points - 1
        padded = np.pad(self.knots, ((0, 0), (3, 3)), mode="edge")
        # near[i] is knot i - 3 places on from each cell's left knot, measured from that knot.
        near = [(padded[:, i : i + cells] - self.knots[:, :-1])[..., None] for i in range(8)]
        cubics = [np.broadcast_to([1.0, 0, 0, 0], (*near[0].shape[:2], 4))]
        for degree in (1, 2, 3):  # the recurrence of Cox and de Boor, on coefficients
            raised = [np.zeros_like(cubics[0]) for _ in range(degree + 1)]
            for b, cubic in enumerate(cubics):
                left, right = near[4 + b - degree], near[4 + b]
                rising = (np.roll(cubic, 1, -1) - left * cubic) / (right - left)
                raised[b] = raised[b] + cubic - rising
                raised[b + 1] = raised[b + 1] + rising
            cubics = raised
        inner = np.stack(cubics, 2)
        below, above = np.zeros((2, len(inner), 1, 4, 4))
        below[..., 0, 0] = above[..., 3, 0] = 1
        above[:, 0, 2:, 1] = np.outer(3 / (self.knots[:, -1] - self.knots[:, -2]), [-1, 1])
        return np.concatenate([below, inner, above], 1)

    def weights(self, product: int, x: Floats) -> tuple[Ints, Floats]:
        """Return the four coefficients that each point touches, and their weights."""
        knots = self.knots[product]
        cell = np.searchsorted(knots, x, side="right")
        left = np.maximum(cell - 1, 0)
        powers = (x - knots[left])[..., None] ** np.arange(4)
        indices = np.minimum(left, self.points - 2)[..., None] + np.arange(4)
        return indices, np.einsum("...bp,...p->...b", self.basis[product, cell], powers)

    def mean_weights(self, product: int, low: float, high: float) -> Floats:
        """Return the weight of each coefficient in the spline's mean over [low, high], exactly."""
        edges = np.unique(np.clip([low, *self.knots[product], high], low, high))
        x, mass = edges, np.ones(1)
        if len(edges) > 1:  # two Gauss points integrate a cubic
            x = (edges[:-1] + np.outer(0.5 + np.array([-1, 1]) / 12**0.5, np.diff(edges))).ravel()
            mass = np.tile(np.diff(edges), 2) / (2 * (high - low))
        indices, weights = self.weights(product, x)
        totals = np.zeros(self.points + 2)
        np.add.at(totals, indices, weights * mass[:, None])
        return totals

    def fit_axis(self, product: int, values: Floats) -> Floats:
        """Return the coefficients that interpolate `values` along their first axis."""
        flat = values.reshape(self.points, -1)
        known = np.zeros((self.points + 2, flat.shape[1]))
        known[1:-2], known[-1] = flat[:-1], flat[-1]
        solved = linalg.solve_banded((3, 2), self._bands[product], known, check_finite=False)
        return solved.reshape(-1, *values.shape[1:])

    def fit(self, values: Floats) -> Floats:
        """Return the tensor-product coefficients that interpolate values on the whole grid."""
        for product in range(len(self.knots)):
            values = np.moveaxis(self.fit_axis(product, values), 0, -1)
        return np.ascontiguousarray(values)

    def roughness(self, product: int, coefficients: Floats) -> Floats:
        """Estimate the interpolation error in each cell, from the jumps of the third derivative.

        The product's axis comes first in `coefficients`. The result is the largest over the rest.
        """
        flat, cells = coefficients.reshape(self.points + 2, -1), self.points - 1
        leading = self.basis[product, 1:-1, :, 3]
        third = np.sum([leading[:, b, None] * flat[b : b + cells] for b in range(4)], 0)
        # The last jump is zero by construction, so its neighbour stands in for it.
        jumps = np.pad(abs(np.diff(third[:-1], axis=0)).max(1), (1, 2), mode="edge")
        return (jumps[1:] + jumps[:-1]) * np.diff(self.knots[product]) ** 3

    @cached_property
    def _bands(self) -> Floats:
        """The interpolation equations: no slope at the first knot, a value at each, and no jump of
        the third derivative at the last but one."""
        n, basis = self.points, self.basis
        bands = np.zeros((len(basis), 6, n + 2))  # entry (i, k) stands at [2 + i - k, k]
        bands[:, 2, 0], bands[:, 1, 1], bands[:, 2, -1] = 1, -1, 1
        for b in range(3):
            bands[:, 3 - b, b : b + n - 1] = basis[:, 1:-1, b, 0]
        jump = np.pad(basis[:, -2, :, 3], ((0, 0), (1, 0))) - np.pad(
            basis[:, -3, :, 3], ((0, 0), (0, 1))
        )
        for b in range(5):
            bands[:, 5 - b, n - 3 + b] = jump[:, b] / abs(jump).max(1)
        return bands
