"""The kinds of matrix that the paper's Section 5 rests on."""

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import Floats
from subst_env.errors import InputError


def is_m_matrix(matrix: ArrayLike, tolerance: float = 1e-9) -> bool:
    """Tell whether no entry off the diagonal is positive and no entry of the inverse is negative.

    Args:
        matrix: A square matrix, as a list of rows.
        tolerance: How far an entry may have the wrong sign, relative to the diagonal.
    """
    return _signs_hold(_square(matrix), _inverse(matrix), tolerance)


def is_inverse_m_matrix(matrix: ArrayLike, tolerance: float = 1e-9) -> bool:
    """Tell whether the inverse exists and is an M-matrix.

    Args:
        matrix: A square matrix, as a list of rows.
        tolerance: How far an entry may have the wrong sign, relative to the diagonal.
    """
    return _signs_hold(_inverse(matrix), _square(matrix), tolerance)


def is_strictly_ultrametric(matrix: ArrayLike, tolerance: float = 1e-9) -> bool:
    """Tell whether a matrix is symmetric and non-negative, with a_ij >= min(a_ik, a_kj), and each
    diagonal entry above the rest of its row. Its inverse is then an M-matrix.

    Args:
        matrix: A square matrix, as a list of rows.
        tolerance: The slack in each comparison, relative to the diagonal.
    """
    a = _square(matrix)
    slack, off = tolerance * abs(np.diag(a)).min(), a - np.diag(np.diag(a))
    return bool(
        abs(a - a.T).max() <= slack
        and a.min() >= -slack
        and (np.diag(a) > off.max(1) + slack).all()
        and all((a >= np.minimum.outer(a[:, k], a[k]) - slack).all() for k in range(len(a)))
    )


def _signs_hold(matrix: Floats, inverse: Floats, tolerance: float) -> bool:
    if not all(np.isfinite(a).all() and (np.diag(a) > 0).all() for a in (matrix, inverse)):
        return False
    own, other = (a / np.sqrt(np.outer(np.diag(a), np.diag(a))) for a in (matrix, inverse))
    return bool((own - np.eye(len(own))).max() <= tolerance and other.min() >= -tolerance)


def _inverse(matrix: ArrayLike) -> Floats:
    """Return the inverse, or NaN if the matrix is singular to rounding."""
    a = _square(matrix)
    unit = np.sqrt(abs(np.diag(a)))
    if unit.min() == 0 or np.linalg.matrix_rank(a / np.outer(unit, unit)) < len(a):
        return np.full_like(a, np.nan)
    return np.asarray(np.linalg.inv(a), np.float64)


def _square(matrix: ArrayLike) -> Floats:
    try:
        a = np.asarray(matrix, np.float64)
    except (TypeError, ValueError):
        a = np.empty(0)
    if a.ndim != 2 or not 0 < len(a) == a.shape[1] or not np.isfinite(a).all():
        raise InputError("Give a square matrix of finite numbers, as a list of rows.")
    return a
