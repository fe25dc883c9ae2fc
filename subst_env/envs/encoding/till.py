"""What a "sales" observation adds: the last period's prices, shelf and sales, J entries of each.

A price is its rung, counted from 1, over the number of rungs. Amounts are scaled as stock is.
Before an episode's first period all are zero, which decodes to prices of NaN.
"""

import numpy as np

from subst_env.arrays import Floats
from subst_env.model.problem import Problem


def encoded(problem: Problem, unit: Floats, last: Floats | None) -> Floats:
    """Return the entries (..., 3J) of prices, shelves and sales (..., 3, J)."""
    if last is None:
        return np.zeros(3 * problem.n_products)
    (table, sizes), prices = rungs_of(problem), last[..., 0, :]
    rungs = np.where(np.isnan(prices), 0, abs(prices[..., None] - table).argmin(-1) + 1)
    shelf, sales = np.moveaxis(np.arcsinh(last[..., 1:, :] / unit[: len(table)]), -2, 0)
    return np.concatenate([rungs / sizes, shelf, sales], -1)


def decoded(problem: Problem, unit: Floats, entries: Floats) -> Floats:
    """Invert `encoded`."""
    (table, sizes), (heights, *amounts) = rungs_of(problem), np.split(entries, 3, -1)
    rungs = np.rint(heights * sizes).clip(0, sizes).astype(np.int64)
    prices = np.where(rungs > 0, table[np.arange(len(table)), rungs - 1], np.nan)
    return np.stack([prices, *np.rint(np.sinh(amounts) * unit[: len(table)])], -2)


def rungs_of(problem: Problem) -> tuple[Floats, np.ndarray]:
    """Return the prices (J, R) and how many each product has. A fixed price is a single rung."""
    if problem.ladder is None:
        return problem.market.low[0][:, None], np.ones(problem.n_products, np.int64)
    return problem.ladder.table, problem.ladder.sizes
