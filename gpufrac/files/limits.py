"""Sizes beyond which a data file is refused, before anything is allocated for it."""

import math
from collections.abc import Sequence

from gpufrac.checks import size_text
from gpufrac.errors import InputError

MAX_VALUES = 250_000_000
MAX_SPARSE_ROWS = 10_000_000
MAX_TEXT_BYTES = 500_000_000
MAX_CELLS = 10_000_000  # of a sheet, with the empty ones before its last value in each row
MAX_STRUCTS = 1000  # in an array of them
MAX_NESTING = 20  # of structs


def shape_text(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "1"


def check_size(shape: Sequence[int], sparse: bool = False) -> None:
    sizes = [int(size) for size in shape]
    if max(sizes, default=0) > MAX_SPARSE_ROWS if sparse else math.prod(sizes) > MAX_VALUES:
        limit = f"{MAX_SPARSE_ROWS:,} rows" if sparse else f"{MAX_VALUES:,} values"
        raise InputError(f"claims a size of {shape_text(sizes)}, beyond the limit of {limit}; check its header")


def unpacked_limit(packed: int) -> int:
    """Text costs far more memory than its size, so a small file may not unpack to much."""
    return min(MAX_TEXT_BYTES, max(10_000_000, 100 * packed))


def check_unpacked(size: int, packed: int) -> None:
    if size > unpacked_limit(packed):
        raise InputError(
            f"unpacks to more than {size_text(unpacked_limit(packed))}, the limit for a file of its size; "
            "save it as plain text, .npy or .npz"
        )
