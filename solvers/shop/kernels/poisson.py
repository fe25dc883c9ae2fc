"""The loss function of a mixture of Poisson distributions."""

import math

import numpy as np

from subst_env.arrays import Floats
from subst_env.compiling import compiled


@compiled
def poisson_excess(shares: Floats, customers: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return E(d - level)^+ for each share (n,) and its whole levels (n, m)."""
    excess = np.empty(levels.shape)
    for row, share in enumerate(shares):
        mean, most = share * (customers * weights).sum(), share * customers.max()
        top = int(max(min(levels[row].max(), most + 9 * math.sqrt(most) + 25), 1))
        chances = np.zeros(top + 1)
        for node, weight in enumerate(weights):
            own = max(share * customers[node], 1e-300)
            low = int(min(max(own - 9 * math.sqrt(own), 0), top))
            chance = weight * math.exp(low * math.log(own) - own - math.lgamma(low + 1))
            for count in range(low, top):
                chances[count + 1] += chance
                chance *= own / (count + 1)
                if count > own and chance < 1e-18:
                    break
        short = chances.cumsum().cumsum()
        for i, level in enumerate(levels[row]):
            left = short[int(min(max(level + 0.5, 0), top))]
            excess[row, i] = max(mean - level + left, 0.0) if level < top + 0.5 else 0.0
    return excess
