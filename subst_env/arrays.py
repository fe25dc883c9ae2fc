"""The few helpers that let one formula serve both NumPy arrays and torch tensors."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = Any
"""A NumPy array or a torch tensor, with products on the last axis."""
Period: TypeAlias = int | NDArray[np.integer]
"""One period for a whole batch, or one for each row."""


def namespace(array: Array) -> Any:
    """Return the module (numpy or torch) that `array` belongs to, without importing torch."""
    return sys.modules["torch"] if hasattr(array, "new_tensor") else np


def as_array(values: Array) -> Array:
    """Pass a tensor through, and turn anything else into a float64 array."""
    return values if hasattr(values, "new_tensor") else np.asarray(values, dtype=np.float64)


def like(array: Array, values: ArrayLike) -> Array:
    """Return constants as the same kind of array, on the same device, as `array`."""
    return array.new_tensor(values) if hasattr(array, "new_tensor") else values


def total(array: Array) -> Array:
    """Sum over products, keeping that axis so that the result broadcasts."""
    return array.sum(-1)[..., None]


def frozen(values: ArrayLike) -> Floats:
    """Return a read-only float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def plain(array: Array) -> Floats:
    """Return the values of an array or a tensor as a float64 array, with no gradient."""
    return array.detach().cpu().double().numpy() if hasattr(array, "new_tensor") else array


def stepped(values: Floats, smooth: Array) -> Array:
    """Return a step function's `values`. For a tensor they carry the gradient of `smooth`."""
    return (
        like(smooth, values) + (smooth - smooth.detach()) if namespace(smooth) is not np else values
    )
