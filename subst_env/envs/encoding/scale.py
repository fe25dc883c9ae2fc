"""The map from an entry of the action box to a quantity: finest near 0, and far-reaching."""

from typing import NamedTuple

import numpy as np

from subst_env.arrays import Array, Floats, namespace

TINY = 1e-30


class Stretch(NamedTuple):
    """A smooth rising map of [-1, 1] onto [middle - down, middle + up], with `slope` at 0."""

    middle: Array
    slope: Array
    down: Array
    up: Array


def stretch(action: Array, by: Stretch) -> Array:
    """Return middle + reach * slope * a / (reach * (1 - |a|) + slope * |a|), reach down or up."""
    reach = namespace(action).where(action < 0, by.down, by.up)
    size = abs(action)
    return by.middle + by.slope * action * (reach / (reach * (1 - size) + by.slope * size + TINY))


def unstretch(value: Floats, by: Stretch) -> Floats:
    """Invert `stretch`. Values out of its range give -1 or 1."""
    offset = np.clip(value - by.middle, -by.down, by.up)
    reach, size = np.where(offset < 0, by.down, by.up), abs(offset)
    return offset * reach / (size * reach + by.slope * (reach - size) + TINY**2)
