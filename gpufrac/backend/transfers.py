"""Several arrays in one download, since each download waits until the device has run dry."""

from collections.abc import Mapping
from typing import Any

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend


def as_floats(xp: Any, array: BackendArray) -> BackendArray:
    """Return the real numbers of an array in one row. A contiguous array is not copied."""
    return xp.ascontiguousarray(array).view(float).reshape(-1)


def download_together(backend: Backend, arrays: Mapping[str, BackendArray]) -> Mapping[str, Array]:
    """Return small arrays of real or complex numbers on the host, under the same names."""
    if not backend.on_device:
        return arrays
    xp = backend.xp
    parts = [as_floats(xp, array) for array in arrays.values()]
    numbers = backend.download(xp.concatenate(parts))
    found = {}
    first = 0
    for (name, array), part in zip(arrays.items(), parts, strict=True):
        found[name] = numbers[first : first + len(part)].view(array.dtype).reshape(array.shape)
        first += len(part)
    return found
