"""The law of demand about its mean, for the sales that do not show demand itself.

A stock-out shows only that demand was at least the sales, and a table without zero rows shows only
the periods in which it was at least one. Both need E[demand | demand >= y], and so a law. Orders in
bulk leave more periods without a sale than any law of their size explains, so the law may be
zero-inflated (Lambert, 1992).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from subst_env.arrays import Floats, Index, Mask

_SAMPLE = 5000
_TINY = 1e-280


@dataclass(frozen=True, eq=False)
class Law:
    """Demand of mean m, whose variance is set by a dispersion d.

    "counts" is negative binomial with variance m + d m^2, "baskets" is the same with m (1 + d), as
    when each buyer takes a few, and "amounts" is gamma with d m^2.
    """

    kind: str
    dispersion: float
    half: float = 0.0
    """Half a unit, if amounts are rounded to whole ones."""
    active: Floats | float = 1.0
    """For each truncated sale, the chance that its period is not one of the extra zeros."""

    def _shape(self, mean: Floats) -> Floats:
        return (mean if self.kind == "baskets" else np.ones_like(mean)) / self.dispersion

    def tail(self, level: Floats, mean: Floats) -> Floats:
        """Return P(D >= level)."""
        shape = self._shape(mean)
        if self.kind == "amounts":
            return special.gammaincc(shape, (level - self.half).clip(0) * shape / mean)
        return np.where(level > 0, special.betainc(level.clip(1), shape, mean / (mean + shape)), 1)

    def above(self, level: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """Return E[D | D >= level], and its slope in the log mean with the shape held fixed."""
        tail, scale = self.tail(level, mean), mean / self._shape(mean)
        edge = (level - self.half).clip(1e-300) if self.kind == "amounts" else level
        ratio = scale + (self.kind != "amounts")  # The variance over the mean.
        excess = edge * ratio * np.exp(self.log_chance(edge, mean)) / tail.clip(_TINY)
        slope = mean + excess * (edge - mean + scale - excess) / ratio
        known = tail > _TINY
        return np.where(known, mean + excess, level), np.where(known, slope.clip(0, mean), 0)

    def any_sale(self, mean: Floats) -> Floats:
        """Return P(D > 0) for the truncated sales."""
        if self.kind == "amounts":
            return self.active * np.ones_like(mean)
        shape = self._shape(mean / self.active)
        return -self.active * np.expm1(-shape * np.log1p(mean / self.active / shape))

    def inflated(self, mean: Floats, series: Index, zeros: Floats) -> "Law":
        """Return the law with the extra zeros that each series needs, if they clearly need any.

        A sale of chance p stands for 1 / p periods, and these must add up to all of its series'.
        """
        odds = 1 / self.any_sale(mean) - 1
        sales, missed = np.bincount(series, None, len(zeros)), zeros[np.unique(series)].sum()
        if missed - odds.sum() < max(3 * np.sqrt(odds @ (1 + odds)), 0.1 * missed):
            return self
        low, high = np.log(sales.clip(1) / (sales + zeros).clip(1)), np.zeros(len(zeros))
        for _ in range(14):
            middle = (low + high) / 2
            law = replace(self, active=np.exp(middle)[series])
            enough = np.bincount(series, 1 / law.any_sale(mean), len(zeros)) > sales + zeros
            low, high = np.where(enough, middle, low), np.where(enough, high, middle)
        return law

    def draw_above(self, level: Floats, mean: Floats, chance: Floats) -> Floats:
        """Return the demand that is exceeded with this chance, given that it reaches the level."""
        shape = self._shape(mean)
        if self.kind != "amounts":  # The gamma law of the same variance.
            shape = 1 / (1 / mean + 1 / shape)
        tail = special.gammaincc(shape, level * shape / mean) * chance
        drawn = special.gammainccinv(shape, tail.clip(_TINY)) * mean / shape
        return np.where(tail > _TINY, drawn, level)

    def log_chance(self, units: Floats, mean: Floats) -> Floats:
        """Return the log probability, or density, of exactly these units."""
        k = self._shape(mean)
        if self.kind == "amounts":
            x = np.where(units > 0, units, 0.01 * mean) * k / mean
            return (k - 1) * np.log(x) - x - special.gammaln(k) + np.log(k / mean)
        ways = special.gammaln(units + k) - special.gammaln(k) - special.gammaln(units + 1)
        return ways - k * np.log1p(mean / k) - units * np.log1p(k / mean)


def fit_law(units: Floats, mean: Floats, censored: Mask, truncated: Mask) -> Law:
    """Return the likeliest law, given each sale's mean."""
    whole = not (units % 1).any()
    kinds = ["counts", "baskets"] * whole
    if not whole or (not truncated.any() and np.quantile(units, 0.02) > 5):
        kinds.append("amounts")
    if len(units) > _SAMPLE:
        some = np.random.default_rng(0).choice(len(units), _SAMPLE, replace=False)
        units, mean, censored, truncated = units[some], mean[some], censored[some], truncated[some]
    units = np.where(truncated & (units == 0), 1, units)  # A refund may have undone the only sale.

    def misfit(log_dispersion: float, kind: str) -> float:
        law = Law(kind, np.exp(log_dispersion), whole / 2)
        total = law.log_chance(units[~censored], mean[~censored]).sum()
        total += np.log(law.tail(units[censored], mean[censored]).clip(_TINY)).sum()
        return -total + np.log(law.any_sale(mean[truncated])).sum()

    found = {
        kind: optimize.minimize_scalar(
            misfit,
            bounds=(-11, 8 if kind == "baskets" else 2),
            args=(kind,),
            options={"xatol": 0.02},
        )
        for kind in kinds
    }
    kind = min(found, key=lambda kind: found[kind].fun)
    return Law(kind, float(np.exp(found[kind].x)), whole / 2)
