"""Where each product's own level has gone, apart from the calendar that all products share.

A product whose residuals persist gets a calendar of its own. Then, if its last periods still differ
from the fit by more than noise, and if a moving average of sales over fit would have forecast the
last fifth of the periods better than the fit did, its level is that average.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from subst_env.arrays import Floats, Index, Mask
from subst_env.fitting.estimation.findings import HELD_OUT, RECENT
from subst_env.fitting.estimation.poisson.calendar import (
    Calendar,
    Terms,
    fit_series,
    part_of,
    terms_of_series,
)

_WINDOWS = (4, 8, 16, 32, 64, 128)
_MATERIAL = 0.1
"""A level that is off by less than this fraction is left alone."""
_WEIGHTY = 0.2
"""Products with this part of demand bend the shared calendar, so if they leave it all must."""
_SURE = 3
"""The standard errors by which a product must leave the shared calendar."""
_CHANCE = 2e-4
"""That of taking noise for a move, on either side, in any product, for each window."""


@dataclass(frozen=True, eq=False)
class Levels:
    """What each product's fitted demand is to be multiplied by."""

    past: Floats
    """(periods, products): its own calendar."""
    ahead: Floats
    """(coming periods, products): the same, times `recent`."""
    recent: Floats
    """(products): its recent level, or 1 if that has not moved."""
    error: Floats
    """The standard error of the logarithm of `recent`."""
    shift: Floats
    """(products): the shift in its own calendar, or 1."""
    seasonal: Mask
    """(products): whether the rest of its own calendar is material."""


def own_levels(
    shared: Calendar, future: Index, demand: Floats, fitted: Floats, free: bool
) -> Levels:
    """Set demand against its fit, both (periods, products) with 0 where it is not known.

    Products get calendars of their own only if the user has left the calendar `free`.
    """
    size = demand.shape[1]
    past, ahead = np.ones(demand.shape), np.ones((len(future), size))
    shift, seasonal = np.ones(size), np.zeros(size, bool)
    for j, terms in _own_terms(shared, demand, fitted).items() if free and size > 1 else ():
        known = fitted[:, j] > 0
        calendar, scale, gamma = fit_series(
            shared.clock, shared.steps[known], demand[known, j], terms, fitted[known, j]
        )
        own = scale * np.exp(calendar.columns @ gamma)
        before, after = (
            (_pearson(demand[known, j], fitted[known, j] * each) ** 2).mean() for each in (1, own)
        )
        # Akaike's criterion, so that a few spikes do not make a calendar.
        if (before - after) * len(own) > 2 * len(gamma) * after and np.ptp(own) > _MATERIAL:
            past[known, j] = own
            ahead[:, j] = scale * np.exp(calendar.at(future) @ gamma)
            step = np.exp(calendar.at(calendar.steps, "shift") @ gamma)
            shift[j], seasonal[j] = step[-1] / step[0], np.ptp(own / step) > _MATERIAL / 2
    recent, error = _recent(demand, fitted * past)
    # A move that all share may show only in their sum.
    rest = recent == 1
    together = (each[:, rest].sum(1, keepdims=True) for each in (demand, fitted * past))
    recent[rest], error[rest] = _recent(*together)
    return Levels(past, ahead * recent, recent, error, shift, seasonal)


def _own_terms(shared: Calendar, demand: Floats, fitted: Floats) -> dict[int, Terms]:
    """Return the terms in which each product departs from the shared calendar."""
    residual, known, found = _pearson(demand, fitted), fitted > 0, {}
    persistence = (residual[1:] * residual[:-1]).sum(0) / (residual**2).sum(0).clip(1e-9)
    for j in np.flatnonzero(persistence * np.sqrt(known.sum(0)) > _SURE).tolist():
        ratio = demand[known[:, j], j] / fitted[known[:, j], j]
        if terms := terms_of_series(shared.clock, shared.steps[known[:, j]], ratio, None):
            found[j] = terms
    # A shift in the total may be that of only some products.
    for term in (term for term in shared.terms if part_of(term) == "shift"):
        after = shared.term(shared.steps, term) * known
        noise = (np.diff(residual, axis=0) ** 2 / 2).sum(0) / known.sum(0).clip(1)
        apart = (after * residual).sum(0) ** 2 > _SURE**2 * noise * after.sum(0)
        for j in np.flatnonzero(apart).tolist():
            found[j] = (*(own for own in found.get(j, ()) if part_of(own) != "shift"), term)
    if demand[:, list(found)].sum() < _WEIGHTY * demand.sum():
        return found
    # A product that often sells nothing, or came late, cannot show a calendar.
    regular = np.flatnonzero((demand > 0).mean(0) > 0.9).tolist()
    return dict.fromkeys(regular, shared.terms) | found


def _pearson(demand: Floats, fitted: Floats) -> Floats:
    return (demand - fitted) / np.sqrt(np.where(fitted > 0, fitted, 1))


def _recent(demand: Floats, fitted: Floats) -> tuple[Floats, Floats]:
    """Return each column's recent demand over its fit, or 1, and the error of its logarithm."""
    periods, size = demand.shape
    tested = np.arange(max(periods - max(round(HELD_OUT * periods), RECENT), 0), periods)
    residual = _pearson(demand, fitted)
    # Differences of residuals measure the noise without the move itself.
    noise = np.diff(residual, axis=0) ** 2 / 2
    usual, bar = noise.sum(0) / (fitted > 0).sum(0).clip(1), -special.ndtri(_CHANCE / size)
    sold, expected = (np.vstack([np.zeros(size), each.cumsum(0)]) for each in (demand, fitted))
    level, error, least = np.ones(size), np.zeros(size), (residual[tested] ** 2).sum(0)
    for window in (each for each in _WINDOWS if 3 * each <= periods):
        ends = np.append(tested, periods)
        base = expected[ends] - expected[ends - window]
        ratio = np.where(base > 1e-9, (sold[ends] - sold[ends - window]) / base.clip(1e-9), 1)
        misses = (residual[tested] - (ratio[:-1] - 1) * np.sqrt(fitted[tested])) ** 2
        spread = np.sqrt(np.maximum(usual, noise[1 - window :].mean(0)) / base[-1].clip(1e-9))
        # Poisson's deviance, because small counts are skewed.
        deviance = 2 * special.kl_div(ratio[-1].clip(0), 1)
        moved = (np.abs(ratio[-1] - 1) > _MATERIAL) & (deviance > (bar * spread) ** 2)
        better = moved & (misses.sum(0) < least)
        level[better], least[better] = ratio[-1, better].clip(0.01), misses.sum(0)[better]
        error[better] = np.minimum(spread / level, 1)[better]
    return level, error
