"""Type names for arrays, and the choice of a few values from many."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""A NumPy array on the host."""

BackendArray = Any
"""An array of a backend: NumPy's or CuPy's. It meets an `Array` only through `upload` and `download`."""


def spread(values: Array, count: int) -> Array:
    """Up to `count` of the values, evenly from the first to the last."""
    if len(values) <= count:
        return values
    return np.asarray(values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))])
