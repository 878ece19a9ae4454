"""Weighted ℓ^q norms on any backend, safe for large q and for data near the ends of the floating-point range."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend import kernels

_LONG_ROW = 2**14


def _unscaled(values: Array, exponents: Sequence[float], weight: float) -> list[Array] | None:
    """In a quarter of the passes, for the usual q and data of moderate size. Deciding that would stall a GPU."""
    if not set(exponents) <= {2, 3, 4}:
        return None
    with np.errstate(all="ignore"):
        totals: dict[float, Array] = {2: np.vecdot(values, values).real}
    if not (totals[2].size and 1e-100 < totals[2].min() <= totals[2].max() < 1e100):
        return None
    if max(exponents) > 2:
        squares = values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values
        totals |= {q: np.vecdot(squares, squares if q == 4 else np.abs(values)) for q in exponents if q > 2}
    return [(weight * totals[q]) ** (1 / q) for q in exponents]


def lq_norms(xp: Any, values: BackendArray, exponents: Sequence[float], weight: Any = 1.0) -> list[BackendArray]:
    """(Σ weight·|values|^q)^(1/q) along the last axis, for each q. The weight is a float or a vector."""
    if xp is np and isinstance(weight, float) and (plain := _unscaled(values, exponents, weight)):
        return plain
    if xp is not np and kernels.suits_row_norms(values, weight):
        found = kernels.row_norms(xp, values, exponents, weight)
        return [found[..., place] for place in range(len(exponents))]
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


def largest_sizes(xp: Any, values: BackendArray) -> BackendArray:
    """Return the largest absolute value in each row of (rows, ...), or NaN if it holds one.

    CuPy gives each row of a reduction to one block of threads. So a device first reduces the pieces of a long row.
    """
    sizes = xp.abs(values).reshape((len(values), -1))
    width = sizes.shape[1]
    if xp is not np and width > _LONG_ROW:
        pieces = next(count for count in range(math.isqrt(width), 0, -1) if width % count == 0)
        sizes = sizes.reshape((len(values), pieces, -1)).max(axis=2)
    return sizes.max(axis=1)


def stacked_norms(xp: Any, values: BackendArray, exponents: Sequence[float], weight: Any = 1.0) -> BackendArray:
    """The same as one array, (..., q)."""
    if xp is not np and kernels.suits_row_norms(values, weight):
        return kernels.row_norms(xp, values, exponents, weight)
    norms = lq_norms(xp, values, exponents, weight)
    return xp.stack(norms, axis=-1) if len(norms) > 1 else norms[0][..., None]


def weak_norms(values: Array, weights: Array, exponents: Sequence[float], offset: float = 0) -> Array:
    """Return (p, ...): the maximum over k of (the weight of the k largest values)^(1/p) times the k-th.

    The values lie along the last axis, on the host. The share `offset` of the k-th's own weight is left out.
    """
    order = np.argsort(values, axis=-1)[..., ::-1]
    values = np.take_along_axis(values, order, -1)
    if weights.ndim == 1:
        weights = weights[order]
    else:
        weights = np.take_along_axis(np.broadcast_to(weights, order.shape), order, -1)
    measure = np.cumsum(weights, axis=-1) - offset * weights
    return np.array([(values * measure ** (1 / p)).max(axis=-1) for p in exponents])
