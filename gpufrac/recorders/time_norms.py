"""From the space norms at every step, (C, q, N + 1), to norms in time, (C, p, q)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import lq_norms
from gpufrac.problem.cases import Cases


def within(backend: Backend, series: BackendArray, first: Array | int, short: Array | int = 0) -> BackendArray:
    """With what lies outside steps `first` to N − `short` cut off or set to zero."""
    xp, steps = backend.xp, series.shape[-1] - 1
    if np.all(first == 1) and not np.any(short):
        return series[..., 1:]
    bounds = backend.upload(np.stack(np.broadcast_arrays(first, steps - np.asarray(short))).reshape(2, -1, 1, 1))
    step = xp.arange(steps + 1)
    return xp.where((step >= bounds[0]) & (step <= bounds[1]), series, 0.0)


def step_ranges(cases: Cases) -> tuple[Array, Array, Array]:
    """The first step of Au and dtu, the first of f, and 1 where Au and f end a step early."""
    first_f = cases.each(lambda scheme, alpha: scheme.ranges(alpha).first_f)
    return cases.first_step, first_f, cases.each(lambda scheme, alpha: scheme.ranges(alpha).short)


def time_norms(xp: Any, series: BackendArray, exponents: Sequence[float], weight: float) -> BackendArray:
    return xp.stack(lq_norms(xp, series, exponents, weight), axis=1)


def weak_norms(xp: Any, series: list[BackendArray], exponents: Sequence[float], weight: float) -> list[BackendArray]:
    """max_k (kτ)^(1/p) a*_k of each series."""
    ascending = [xp.sort(values, axis=-1) for values in series]
    measure = weight * xp.arange(max(values.shape[-1] for values in series), 0.0, -1.0)
    by_exponent = []
    for p in exponents:
        factors = measure ** (1 / p)
        by_exponent.append([(values * factors[-values.shape[-1] :]).max(axis=-1) for values in ascending])
    return [xp.stack(norms, axis=1) for norms in zip(*by_exponent, strict=True)]
