"""Choosing the range of inventory to solve over, and the knots within it.

Below the range every value function is exactly linear. Above it nothing is needed, so long as no
optimal order goes there, because demand only draws stock down; a margin covers returns.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of, stock_slopes
from subst_env.model.shocks import demand_at
from subst_env.solvers.numerics.splines import Axes

TRIES = 10
"""Orders that outgrow so many spans are thousands of times the first."""
_EVEN_PART = 0.2
"""The part of the knots that ignores the measured roughness, so that no region goes unwatched."""


@dataclass(frozen=True, eq=False)
class Span:
    """Each product's range. Answers are given up to `top`, and knots run on by `margin`."""

    floor: Floats
    top: Floats
    margin: Floats
    unit: Floats

    def widened(self, ordered: Floats) -> "Span | None":
        """Return a larger range if the highest orders came close to the top, else None."""
        close = ordered > 0.9 * self.top
        return replace(self, top=np.where(close, 2.5 * self.top, self.top)) if close.any() else None

    def axes(self, points: int) -> Axes:
        """Return knots that are dense near zero and thin out in proportion to the distance."""
        low, high = self._ends
        places = np.linspace(low, high, points, axis=1)
        return Axes(self._pinned(np.sinh(places) * self.unit[:, None]))

    def place(self, inventory: Floats) -> Floats:
        """Return where states lie among the knots of `axes`: 0 at the first and 1 at the last."""
        low, high = self._ends
        return (np.arcsinh(inventory / self.unit) - low) / (high - low)

    def refined(self, axes: Axes, roughness: Floats, points: int) -> Axes:
        """Return knots that spread the error measured in each cell (J, n - 1) evenly."""
        place = np.arcsinh(axes.knots / self.unit[:, None])
        widths = np.diff(place)
        need = np.cbrt(roughness) + 1e-100 * widths
        density = (1 - _EVEN_PART) * _fractions(need) + _EVEN_PART * _fractions(widths)
        # Smooth the spacing: abrupt changes make a spline ring.
        spacing = np.pad(np.log(density / widths), ((0, 0), (1, 1)), mode="edge")
        density = widths * np.exp((spacing[:, :-2] + 2 * spacing[:, 1:-1] + spacing[:, 2:]) / 4)
        levels = np.pad(np.cumsum(_fractions(density), 1), ((0, 0), (1, 0)))
        even = np.linspace(0, 1, points)
        moved = np.array([np.interp(even, *pair) for pair in zip(levels, place, strict=True)])
        return Axes(self._pinned(np.sinh(moved) * self.unit[:, None]))

    @property
    def _ends(self) -> Floats:
        return np.arcsinh(np.array([self.floor, self.top + self.margin]) / self.unit)

    def _pinned(self, knots: Floats) -> Floats:
        knots[:, 0], knots[:, -1] = self.floor, self.top + self.margin
        return np.ascontiguousarray(knots)


def largest_return(problem: Problem) -> Floats:
    """Return how far below zero one period's demand can plausibly fall (J,)."""
    periods, most = np.arange(problem.horizon), problem.market.most
    lowest = [demand_at(problem, periods, shares, -4.5) for shares in (0 * most, most)]
    return -np.minimum(np.min(lowest, axis=(0, 1)), 0)


@lru_cache(maxsize=32)
def below_all_demand(problem: Problem) -> Floats:
    """Return an inventory (J,) that is sure to stay a backlog unless something is ordered."""
    return -largest_return(problem) * (1 + np.sqrt(problem.horizon)) - scales_of(problem).stock


def span_of(problem: Problem, periods_of_stock: float, at_least: Floats | float = 0.0) -> Span:
    """Return a range that holds every start, and so many periods of brisk demand."""
    scales, returns = scales_of(problem), largest_return(problem)
    idle = (stock_slopes(problem)[0] < 0).sum(0)  # returns pile up while nothing is ordered
    usual = np.maximum(scales.usual_shares, scales.share)
    demand = np.maximum(demand_at(problem, np.arange(problem.horizon), usual, 1.0), scales.stock)
    cover = np.maximum(periods_of_stock * demand.mean(0), 3 * demand.max(0))
    drift = returns * np.sqrt(problem.horizon) / 2
    top = np.maximum(np.maximum(problem.start_high, 0) * 1.25 + 2 * drift, cover)
    return Span(-returns * np.sqrt(1 + idle), np.maximum(top, at_least), drift, scales.stock / 2)


def _fractions(values: Floats) -> Floats:
    return values / values.sum(1, keepdims=True)
