"""The expected shortage E(d - y)^+ of each product, in the form that the kernels take.

One shock is integrated exactly, through a table of its loss function. With both random volume and
additive noise, the smaller of the two is integrated by quadrature.
"""

from functools import lru_cache

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.distributions import Distribution, Uniform
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_spread, mean_customers
from subst_env.solvers.period.maximiser.layout import CHANCE, CUSTOMERS, Shortage

SMOOTHING = 1e-7
"""Certain demand is given this spread, in periods of demand, so that its kink has a curvature."""
_SCORES = np.linspace(-6.5, 6.5, 257)[:, None]
"""The loss table's knots, as normal scores. The chance beyond each end is 4e-11."""
_NO_SHOCK = Uniform(np.zeros(1), np.zeros(1))


def shocks_in_customers(problem: Problem, period: int) -> tuple[Distribution, Distribution]:
    """Return a period's volume shock, in customers, and its noise, both with parameters (J,)."""
    ones = np.ones(problem.n_products)
    volume = _NO_SHOCK if problem.volume is None else problem.volume[period]
    noise = _NO_SHOCK if problem.noise is None else problem.noise[period]
    return _scaled(volume, mean_customers(problem, period) * ones), _scaled(noise, ones)


def shortage_of(
    problem: Problem, period: int, nodes: int, smoothing: float = SMOOTHING
) -> Shortage:
    """Return the shortage term of a period. `nodes` sizes the quadrature, if one is needed."""
    volume, noise = shocks_in_customers(problem, period)
    scales = scales_of(problem)
    mixture = np.zeros((problem.n_products, 1, 3))
    mixture[..., CHANCE] = 1
    if problem.proportional or not noise.std.any():
        flat, by_share = np.zeros_like(noise.std), np.hypot(volume.std, noise.std)
        table = _loss_table(volume, noise)
    elif not volume.std.any():
        flat, by_share, table = noise.std, volume.std, _loss_table(noise, volume)
    else:
        exact_noise = noise.std > 0.3 * volume.std * scales.share
        flat, by_share = noise.std * exact_noise, volume.std * ~exact_noise
        tables = [_loss_table(shock, _scaled(shock, 0 * flat)) for shock in (noise, volume)]
        table = np.where(exact_noise[:, None, None], *tables)
        (customers, volume_weights), (extra, noise_weights) = volume.rule(nodes), noise.rule(nodes)
        weights = np.where(exact_noise[:, None], volume_weights, noise_weights)
        mixture = np.stack([weights, (customers * exact_noise).T, (extra * ~exact_noise).T], -1)
        mixture[..., CUSTOMERS:] -= (weights[..., None] * mixture[..., CUSTOMERS:]).sum(
            1, keepdims=True
        )
    mixture[..., CUSTOMERS] += mean_customers(problem, period)
    cost = problem.holding[period] + problem.backlog[period]
    terms = np.stack([cost, np.maximum(flat, smoothing * scales.stock), by_share], 1)
    return Shortage(terms, np.ascontiguousarray(mixture), table)


def smoothing_error(problem: Problem) -> float:
    """Bound the value lost to `SMOOTHING` and to the tables, over the whole horizon."""
    by_share, flat = demand_spread(problem)
    spread = scales_of(problem).stock + flat + by_share * scales_of(problem).share
    # The dearer a shortage, the rarer the best order makes it.
    felt = np.minimum(problem.backlog, 10 * (problem.holding + problem.purchase))
    costs = ((problem.holding + felt) * spread).sum(1)
    return float(SMOOTHING / 2 * problem.discount ** np.arange(problem.horizon) @ costs)


def _scaled(shock: Distribution, factor: Floats) -> Distribution:
    return type(shock)(shock.width * factor, shock.max_drop * factor)


def _loss_table(first: Distribution, second: Distribution) -> Floats:
    """Tabulate the sum of two independent shocks, scaled to variance 1, for each product."""
    spread = np.hypot(first.std, second.std)
    unit = 1 / np.where(spread > 0, spread, np.inf)
    # Periods and products mostly share a shape, and rounding lets the cache see that.
    shapes = [
        [
            (type(shock), *row)
            for row in np.round(
                [shock.std * unit, shock.max_drop * unit * shock.skewed], 12
            ).T.tolist()
        ]
        for shock in (first, second)
    ]
    return np.array([_standard_table(*pair) for pair in zip(*shapes, strict=True)])


@lru_cache(maxsize=4096)
def _standard_table(*shapes: tuple[type[Distribution], float, float]) -> Floats:
    small, large = (_with_std(*shape) for shape in sorted(shapes, key=lambda shape: shape[1]))
    if large.std[0] == 0:
        large = _with_std(Uniform, 1.0, 0.0)
    offsets, weights = small.rule(96) if small.std[0] > 0 else (np.zeros((1, 1)), np.ones(1))
    offsets = offsets[:, 0] - weights @ offsets[:, 0]
    z = (large.from_normal(_SCORES) + small.from_normal(_SCORES))[:, 0]
    gaps = 1e-4 * np.arange(len(z))  # knots any closer would leave the curvature to rounding
    z = np.maximum.accumulate(z - gaps) + gaps
    above, excess = large.tail(z[:, None] - offsets)
    return np.stack([z, excess @ weights, -above @ weights])


def _with_std(kind: type[Distribution], std: float, drop: float) -> Distribution:
    per_width = kind(np.ones(1), np.ones(1)).std
    return kind(std / per_width, np.array([drop]))
