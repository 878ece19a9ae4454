"""Sizes beyond which a data file is refused, before anything is allocated for it."""

import math
from collections.abc import Sequence

from gpufrac.errors import InputError

MAX_VALUES = 250_000_000
MAX_SPARSE_ROWS = 10_000_000
MAX_TEXT_BYTES = 500_000_000


def check_size(shape: Sequence[int], sparse: bool = False) -> None:
    sizes = [int(size) for size in shape]
    if max(sizes, default=0) > MAX_SPARSE_ROWS if sparse else math.prod(sizes) > MAX_VALUES:
        limit = f"{MAX_SPARSE_ROWS:,} rows" if sparse else f"{MAX_VALUES:,} values"
        raise InputError(
            f"claims a size of {' × '.join(map(str, sizes))}, beyond the limit of {limit}; check its header"
        )
