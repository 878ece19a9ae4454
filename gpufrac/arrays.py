"""Type names for arrays."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""A NumPy array on the host."""

BackendArray = Any
"""An array of a backend: NumPy's or CuPy's. It meets an `Array` only through `upload` and `download`."""
