"""Zero-mean distributions of demand shocks.

Each class holds arrays of parameters, one entry for each period or each period and product, and
indexing it picks some of them. The solvers use only the methods of `Distribution`, so a new
distribution is one class, given to `register_model`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike
from scipy import special

from subst_env.arrays import Floats

_TINY = 1e-300
_legendre_rule = cache(leggauss)


@cache
def normal_rule(nodes: int) -> tuple[Floats, Floats]:
    """Return quadrature points and weights for a standard normal.

    A large Gauss rule spends its points far out in the tails, so even spacing takes over.
    """
    if nodes <= 9:
        points, weights = hermegauss(nodes)
    else:
        points = np.linspace(-1, 1, nodes) * min(3.5 + nodes / 20, 6)
        weights = np.exp(-points * points / 2)
    return points, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """A shock of mean zero.

    `width` is the file's `half_width` or `std`; zero means no shock. `max_drop` is how far below
    zero a skewed shock can fall, and the symmetric ones ignore it. A new distribution has a `name`,
    `from_normal` and `tail`, and scales in proportion to these two parameters.
    """

    width: Floats
    max_drop: Floats

    name: ClassVar[str]
    width_key: ClassVar[str] = "std"
    skewed: ClassVar[bool] = False

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.width[index], self.max_drop[index])

    @property
    def std(self) -> Floats:
        """The standard deviation."""
        return self.width

    @abstractmethod
    def from_normal(self, score: ArrayLike) -> Floats:
        """Map standard normal scores to shocks of the same rank.

        Args:
            score: Scores that broadcast against `width`.
        """

    @abstractmethod
    def tail(self, level: Floats) -> tuple[Floats, Floats]:
        """Return P(shock > level) and E(shock - level)^+, where the width is positive.

        Args:
            level: Levels that broadcast against `width`.
        """

    def quantile(self, probability: ArrayLike) -> Floats:
        """Return the shock that is not exceeded with this probability."""
        return self.from_normal(special.ndtri(probability))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Draw independent shocks. `shape` ends with the shape of the parameters."""
        return self.from_normal(rng.standard_normal(shape))

    def rule(self, nodes: int) -> tuple[Floats, Floats]:
        """Return quadrature points, along a new first axis, and their weights."""
        scores, weights = normal_rule(nodes)
        return self.from_normal(scores.reshape(-1, *[1] * np.ndim(self.width))), weights


class Uniform(Distribution):
    """Uniform between minus and plus the width."""

    name = "uniform"
    width_key = "half_width"

    @property
    def std(self) -> Floats:
        return self.width / np.sqrt(3)

    def from_normal(self, score: ArrayLike) -> Floats:
        return self.width * special.erf(np.asarray(score) / np.sqrt(2))

    def tail(self, level: Floats) -> tuple[Floats, Floats]:
        above = np.clip((self.width - level) / (2 * self.width), 0, 1)
        return above, self.width * above**2 + np.maximum(-self.width - level, 0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        draws = rng.random(shape)
        draws -= 0.5
        draws *= self._length
        return draws

    @cached_property
    def _length(self) -> Floats:
        return 2 * self.width

    def rule(self, nodes: int) -> tuple[Floats, Floats]:
        points, weights = _legendre_rule(nodes)
        return np.multiply.outer(points, self.width), weights / 2


class Normal(Distribution):
    """Normal, with the width as its standard deviation."""

    name = "normal"

    def from_normal(self, score: ArrayLike) -> Floats:
        return self.width * np.asarray(score)

    def tail(self, level: Floats) -> tuple[Floats, Floats]:
        z = level / self.width
        above = special.ndtr(-z)
        return above, self.width * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * above)


class _Skewed(Distribution):
    """max_drop * (X - 1), where X is positive with mean 1."""

    skewed = True

    @property
    def std(self) -> Floats:
        return np.where(self.max_drop > 0, self.width, 0.0)

    @cached_property
    def _variance(self) -> Floats:
        """The variance of X."""
        return (self.std / np.maximum(self.max_drop, _TINY)) ** 2


class Gamma(_Skewed):
    """A gamma variable shifted to mean zero."""

    name = "gamma"

    @cached_property
    def _shape(self) -> Floats:
        return 1 / np.where(self._variance > 0, self._variance, 1.0)

    def _centred(self, draw: Floats) -> Floats:
        return np.where(self._variance > 0, self.max_drop * (draw / self._shape - 1), 0.0)

    def from_normal(self, score: ArrayLike) -> Floats:
        z = np.asarray(score)
        lower = special.gammaincinv(self._shape, special.ndtr(z))
        upper = special.gammainccinv(self._shape, special.ndtr(-z))
        return self._centred(np.where(z < 0, lower, upper))

    def tail(self, level: Floats) -> tuple[Floats, Floats]:
        k, x = self._shape, 1 + level / self.max_drop
        above = special.gammaincc(k, k * np.maximum(x, 0))
        return above, self.max_drop * (special.gammaincc(k + 1, k * np.maximum(x, 0)) - x * above)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        if self._alike is None:
            return self._centred(rng.standard_gamma(self._shape, shape))
        order, drop = self._alike  # the same draws, several times sooner
        draws = rng.standard_gamma(order, shape)
        draws *= drop / order
        draws -= drop
        return draws

    @cached_property
    def _alike(self) -> tuple[float, float] | None:
        """The shape and the drop, if every shock is random and has the same ones."""
        order, drop = np.unique(self._shape), np.unique(self.max_drop)
        is_one = len(order) == len(drop) == 1 and (self._variance > 0).all()
        return (float(order[0]), float(drop[0])) if is_one else None


class Lognormal(_Skewed):
    """A lognormal variable shifted to mean zero."""

    name = "lognormal"

    @cached_property
    def _sigma(self) -> Floats:
        return np.sqrt(np.log1p(self._variance))

    def from_normal(self, score: ArrayLike) -> Floats:
        return self.max_drop * np.expm1(self._sigma * (np.asarray(score) - self._sigma / 2))

    def tail(self, level: Floats) -> tuple[Floats, Floats]:
        sigma, x = self._sigma, 1 + level / self.max_drop
        z = np.log(np.maximum(x, _TINY)) / sigma + sigma / 2
        above = special.ndtr(-z)
        return above, self.max_drop * (special.ndtr(sigma - z) - x * above)


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    kind.name: kind for kind in (Uniform, Normal, Gamma, Lognormal)
}
