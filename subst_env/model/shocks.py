"""The random part of an episode. None of it depends on what the seller does."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from subst_env.arrays import Array, Floats, Period
from subst_env.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Episodes:
    """The starts (n, J), numbers of customers (n, T) and noise (n, T, J) of n episodes."""

    start: Floats
    volume: Floats
    noise: Floats


def draw_episodes(problem: Problem, rng: np.random.Generator, count: int) -> Episodes:
    """Draw the start and every shock of `count` episodes."""
    periods, products = problem.purchase.shape
    spread = problem.start_high - problem.start_low
    start = problem.start_low + spread * rng.random((count, products))
    volume = np.tile(problem.market_size, (count, 1))
    if problem.volume is not None:
        volume *= 1 + problem.volume.sample(rng, (count, periods))
    shape = (count, periods, products)
    if problem.noise is None:
        noise = np.zeros(shape)
    elif problem.correlation is None:
        noise = problem.noise.sample(rng, shape)
    else:
        noise = problem.noise.from_normal(rng.standard_normal(shape) @ _copula_root(problem))
    return Episodes(start, volume, noise)


def demand_of(problem: Problem, shares: Array, volume: Array, noise: Array) -> Array:
    """Return demand, for `volume` (...) customers and noise (..., J)."""
    return shares * volume[..., None] + (shares * noise if problem.proportional else noise)


def demand_at(problem: Problem, period: Period, shares: Floats, score: float | Floats) -> Floats:
    """Return demand when every shock stands at the same standard normal score."""
    customers = np.asarray(problem.market_size[period])[..., None]
    if problem.volume is not None:
        customers = customers * (1 + problem.volume[period, None].from_normal(score))
    noise = 0.0 if problem.noise is None else problem.noise[period].from_normal(score)
    return shares * (customers + noise) if problem.proportional else shares * customers + noise


def demand_spread(problem: Problem) -> tuple[Floats, Floats]:
    """Return (a, b), each (T, J), such that the variance of demand is (a * share)^2 + b^2."""
    none = np.zeros_like(problem.purchase)
    volume = none
    if problem.volume is not None:
        volume = none + (problem.market_size * problem.volume.std)[:, None]
    noise = none if problem.noise is None else problem.noise.std
    return (np.hypot(volume, noise), none) if problem.proportional else (volume, noise)


@lru_cache(maxsize=16)
def _copula_root(problem: Problem) -> Floats:
    """Return the symmetric square root of the correlation, which exists even if it is singular."""
    values, vectors = np.linalg.eigh(np.asarray(problem.correlation))
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
