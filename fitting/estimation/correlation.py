"""The correlation of the noise between products: the simplest structure that the data support.

It is the matrix of a Gaussian copula, so it is estimated from the normal scores of the residuals'
ranks, which a spike cannot dominate. The Bayesian information criterion picks among none, one
number, one common factor and a full matrix. Solving takes longer with each factor.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from subst_env.arrays import Floats
from subst_env.fitting.estimation.uncertainty import Coefficient, mean_of

CORRELATIONS = ("auto", "none", "full")
_MAX_FULL_PRODUCTS = 4
_MAX_FACTOR_PRODUCTS = 200


@dataclass(frozen=True, eq=False)
class Correlation:
    """A fitted correlation matrix."""

    structure: str
    """One of "none", "one number", "one factor" and "full"."""
    matrix: Floats
    measured: Floats
    """The matrix before any structure was imposed."""
    average: Coefficient
    """The measured correlation, averaged over pairs of products."""


def fit_correlation(residuals: Floats, wanted: str = "auto") -> Correlation:
    """Fit residuals (periods, products), which are NaN where a product was not on sale."""
    periods, size = residuals.shape
    seen = ~np.isnan(residuals)
    ranks = pd.DataFrame(residuals).rank().to_numpy()
    scores = special.ndtri(np.where(seen, ranks / (seen.sum(0) + 1), 0.5))
    scores /= np.maximum(np.sqrt((scores**2).sum(0) / seen.sum(0)), 1e-12)
    together = seen.T.astype(float) @ seen
    measured = _unit_diagonal((scores.T @ scores / np.maximum(together, 1)).clip(-1, 1))
    candidates = {"none": (np.eye(size), 0)}
    average = Coefficient(np.zeros(()), np.zeros(()))
    if size > 1:
        mean = measured[np.triu_indices(size, 1)].mean()
        influence = mean_pair_product(scores) - mean * (scores**2).mean(1)
        average = Coefficient(mean, mean_of(influence).standard_error)
        number = round(float(np.clip(mean, -0.99 / (size - 1), 0.99)), 4)
        candidates["one number"] = _unit_diagonal(np.full((size, size), number)), 1
    if 2 < size <= _MAX_FACTOR_PRODUCTS:
        candidates["one factor"] = _one_factor(measured), size
    if size > 2 and (wanted == "full" or size <= _MAX_FULL_PRODUCTS):
        candidates["full"] = _definite(measured), size * (size - 1) // 2

    def criterion(name: str) -> float:
        matrix, parameters = candidates[name]
        misfit = np.linalg.slogdet(matrix)[1] + np.trace(np.linalg.solve(matrix, measured))
        return together.mean() * misfit + parameters * np.log(periods)

    forced = {"none": "none", "full": list(candidates)[-1]}
    structure = forced.get(wanted) or min(candidates, key=criterion)
    return Correlation(structure, candidates[structure][0], measured, average)


def mean_pair_product(values: Floats) -> Floats:
    """Return each period's mean of x_i * x_j over pairs of products, or NaN without a pair."""
    count = (~np.isnan(values)).sum(1)
    products = np.nansum(values, axis=1) ** 2 - np.nansum(values**2, axis=1)
    return products / np.where(count > 1, count * (count - 1), np.nan)


def _unit_diagonal(matrix: Floats) -> Floats:
    np.fill_diagonal(matrix, 1)
    return matrix


def _one_factor(measured: Floats) -> Floats:
    """Fit loadings by expectation-maximisation. Rounding them keeps the structure in a file."""
    values, vectors = np.linalg.eigh(measured)
    loadings = (vectors[:, -1] * np.sqrt(values[-1]) * 0.8).clip(-0.95, 0.95)
    for _ in range(300):
        weights = loadings / (1 - loadings**2)
        weights /= 1 + weights @ loadings
        moment = measured @ weights
        loadings = (moment / (1 - weights @ loadings + weights @ moment)).clip(-0.95, 0.95)
    loadings = loadings.round(3)
    return _unit_diagonal(np.outer(loadings, loadings).round(6))


def _definite(measured: Floats) -> Floats:
    """Shrink towards no correlation until the rounded matrix is positive definite."""
    shortfall = max(0.01 + 1e-4 * len(measured) - np.linalg.eigvalsh(measured)[0], 0)
    return _unit_diagonal((measured / (1 + shortfall)).round(4))
