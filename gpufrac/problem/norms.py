"""Weighted ℓ^q norms on any backend, safe for large q and for data near the ends of the floating-point range."""

import math
from collections.abc import Sequence
from typing import Any

from gpufrac.arrays import BackendArray


def lq_norms(xp: Any, values: BackendArray, exponents: Sequence[float], weight: Any = 1.0) -> list[BackendArray]:
    """(Σ weight·|values|^q)^(1/q) along the last axis, for each q. The weight is a float or a vector."""
    scaled = xp.abs(values)
    largest = scaled.max(axis=-1)
    scaled /= xp.where(largest > 0, largest, 1.0)[..., None]
    squares = scaled * scaled if {2, 3, 4} & set(exponents) else scaled
    norms = []
    for q in exponents:
        if math.isinf(q):
            norms.append(largest)
            continue
        if q in (3, 4):
            powers = squares * (scaled if q == 3 else squares)
        else:
            powers = scaled if q == 1 else squares if q == 2 else scaled**q
        total = weight * powers.sum(axis=-1) if isinstance(weight, float) else (powers * weight).sum(axis=-1)
        norms.append(largest * total ** (1 / q))
    return norms
