"""Norms at every step of a batch: where they are kept, and their norms over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.backend.norms import stacked_norms
from gpufrac.problem.cases import Cases

_HOST_STEPS = 2**14  # cases × steps; the host finishes fewer sooner than a device's hundred launches would


def keeper(backend: Backend, cases: Cases) -> Backend:
    """The backend that holds the series of this batch."""
    return NumpyBackend() if backend.on_device and len(cases) * cases.steps <= _HOST_STEPS else backend


def moved(values: BackendArray, backend: Backend, to: Backend) -> BackendArray:
    return values if to is backend or isinstance(values, float) else backend.download(values)


def within(backend: Backend, series: BackendArray, first: Array | int, short: Array | int = 0) -> BackendArray:
    """The series (C, q, N + 1), with what lies outside steps `first` to N − `short` cut off or set to zero."""
    xp, steps = backend.xp, series.shape[-1] - 1
    if np.all(first == 1) and not np.any(short):
        return series[..., 1:]
    bounds = backend.upload(np.stack(np.broadcast_arrays(first, steps - np.asarray(short))).reshape(2, -1, 1, 1))
    step = xp.arange(steps + 1)
    return xp.where((step >= bounds[0]) & (step <= bounds[1]), series, 0.0)


def time_norms(xp: Any, series: BackendArray, exponents: Sequence[float], weight: Any) -> BackendArray:
    """From (C, q, steps) to (C, p, q)."""
    return stacked_norms(xp, series, exponents, weight).swapaxes(1, 2)
