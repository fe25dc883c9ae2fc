"""Splitting what a decision loses, without hiding one that beats the "optimum"."""

import warnings

import numpy as np

from subst_env.arrays import Floats
from subst_env.solvers.period.stage import AccuracyWarning

_ROUNDING = 1e-9


def split_regret(best: Floats, priced: Floats, taken: Floats, error: float) -> Floats:
    """Return the regret of pricing and of ordering (2, n).

    Each value is a maximum over a set that holds the next one's. So one that falls short of the
    next by no more than the solver's error counts as equal to it. A larger shortfall means that
    the solution is wrong, and is kept as a negative regret.

    Args:
        best: The optimal value of each state.
        priced: The value of the best order for the shares that were chosen.
        taken: The value of the decision.
        error: The solution's stated error.
    """
    slack = error + _ROUNDING * abs(best)
    priced = np.where(taken - priced > slack, priced, np.maximum(priced, taken))
    best = np.where(priced - best > slack, best, np.maximum(best, priced))
    return np.array([best - priced, priced - taken])


def excess(losses: Floats, error: float) -> Floats:
    """Return by how much each decision (n,) beats an exact solution; 0 within the stated error."""
    gain = -losses.min(0)
    return np.where(gain > error, gain, 0.0)


def beaten_text(amount: float, error: float) -> str:
    """Return the report of a decision that beat the solution by this much."""
    return (
        f"A decision beat the solution's optimum by {amount:.3g}, more than its stated error of "
        f"{error:.2g}. So the solution is less accurate than it says, and regret is understated. "
        "Solve again with a smaller tolerance."
    )


def warn_if_beaten(losses: Floats, error: float) -> None:
    """Give an `AccuracyWarning` if any of these decisions beats an exact solution."""
    if amount := excess(losses, error).max(initial=0):
        warnings.warn(beaten_text(amount, error), AccuracyWarning, stacklevel=3)
