"""A simulated mean with its 95% interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subst_env.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """A mean and the ends of its 95% interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Floats) -> "Estimate":
        """Estimate the mean of independent samples, by Student's t."""
        mean, count = float(samples.mean()), len(samples)
        half = float(special.stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count))
        return cls(mean, mean - half, mean + half)

    def mapped(self, scale: float = 1.0, shift: float = 0.0, widen: float = 0.0) -> "Estimate":
        """Return the estimate of scale * x + shift, with `widen` added to each side."""
        low, high = sorted((scale * self.low + shift, scale * self.high + shift))
        return Estimate(scale * self.mean + shift, low - widen, high + widen)

    def percent(self) -> str:
        """Format a fraction as a percentage with its interval."""
        digits = 2 if abs(self.mean) >= 1e-2 else 3 if abs(self.mean) >= 1e-3 else 4
        return f"{self.mean:z.{digits}%} [{self.low:z.{digits}%}, {self.high:z.{digits}%}]"

    def __str__(self) -> str:
        return f"{money(self.mean)} [{money(self.low)}, {money(self.high)}]"


def money(amount: float) -> str:
    """Format an amount with two decimals, or with four digits if it is below one."""
    return f"{amount:z,.2f}" if abs(amount) >= 1 or amount == 0 else f"{amount:.4g}"
