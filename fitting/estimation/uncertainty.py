"""Standard errors that allow for correlation within a period and between nearby periods."""

from dataclasses import dataclass

import numpy as np

from subst_env.arrays import Floats


@dataclass(frozen=True, eq=False)
class Coefficient:
    """An estimate and its standard error, as arrays of one shape."""

    value: Floats
    standard_error: Floats


def standard_error(influence: Floats, fitted: float = 1, cautious: bool = False) -> Floats:
    """Return the standard error of estimates whose error is the sum of `influence` over periods.

    Each period's term already sums over its products, and Newey and West's weights add the
    covariance of nearby periods (Driscoll and Kraay, 1998). `fitted` is the number of
    coefficients for each product. With `cautious`, that covariance, which is noisy in a short
    series, never lowers the error.
    """
    periods = len(influence)
    lags = int(4 * (periods / 100) ** (2 / 9))
    # Newey and West's sum is that of the squares of every window's total.
    totals = np.cumsum(influence, axis=0)
    ends = np.concatenate([totals, *[totals[-1:]] * lags])
    ends[lags + 1 :] -= totals[: periods - 1]
    variance = np.einsum("t...,t...->...", ends, ends) / (lags + 1)
    if cautious:
        variance = np.maximum(variance, np.einsum("t...,t...->...", influence, influence))
    return np.sqrt(variance * periods / max(periods - fitted - lags, 1))


def mean_of(values: Floats) -> Coefficient:
    """Return the mean over periods of values that may be NaN."""
    mean = np.nanmean(values, axis=0)
    count = (~np.isnan(values)).sum(0)
    return Coefficient(mean, standard_error(np.nan_to_num(values - mean) / count))


def root_of(variance: Coefficient) -> Coefficient:
    """Turn a variance into a standard deviation. Its error stays finite at zero."""
    value, error = np.maximum(variance.value, 0), variance.standard_error
    spread = np.sqrt(value + error) - np.sqrt(np.maximum(value - error, 0))
    return Coefficient(np.sqrt(value), spread / 2)
