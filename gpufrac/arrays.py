"""Type names for arrays, and a few small operations on them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""A NumPy array on the host."""

BackendArray = Any
"""An array of a backend: NumPy's or CuPy's. It meets an `Array` only through `upload` and `download`."""


def broadcast(values: Array, shape: tuple[int, ...]) -> Array:
    """Return a read-only view as `np.broadcast_to` does, but several times as fast where no value is repeated."""
    if values.size != math.prod(shape) or values.shape != shape[len(shape) - values.ndim :]:
        return np.broadcast_to(values, shape)
    view = values.reshape(shape)
    view.flags.writeable = False
    return view


def is_finite(values: Array) -> bool:
    """Say whether all values are finite. For a small array, counting takes a third of the time of `all`."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def spread(values: Array, count: int) -> Array:
    """Up to `count` of the values, evenly from the first to the last."""
    if len(values) <= count:
        return values
    return np.asarray(values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))])
