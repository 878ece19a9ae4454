"""A memory kernel as its first lags and a short sum of decaying exponentials.

All α share the rates, so one factorisation serves a whole sweep. The sums avoid BLAS, whose rounding depends on the
number of right-hand sides: a case must get the same weights in any batch.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array
from gpufrac.schemes.scheme import Kernel

RELATIVE_TOLERANCE = 2e-13
_ABSOLUTE_TOLERANCE = 1e-17  # the tail vanishes as α rises to 1 or 2
_SPACINGS = (0.28, 0.25, 0.22)  # of the rates' logarithms; the error is near exp(−π²/spacing)
_DECAY_CLASSES = 4


@dataclass(frozen=True)
class CompressedKernel:
    head: Array  # (α, L + BLOCK)
    tail: Array  # (α, Q): κ[L + 1 + i] = Σ_q tail[q] · r_q^i
    powers: Array  # (BLOCK + 1, Q): r_q^i

    @property
    def window(self) -> int:
        return int(self.head.shape[1]) - BLOCK


def clipped_window(window: int, steps: int) -> int:
    """No longer than the whole march needs."""
    return min(window, BLOCK * max(1, (steps - 1) // BLOCK))


def memory_rows(window: int, steps: int) -> int:
    """Numbers that a mode keeps of its past, for planning."""
    window = clipped_window(window, steps)
    return window + (len(_rates(steps, window, _SPACINGS[0])) if steps > window + BLOCK else 0)


def compress(kernels: list[tuple[Kernel, Array]], steps: int, least_window: int = 0) -> CompressedKernel:
    """Compress kernels, each for its own α, and stack them."""
    distinct = [np.unique(alpha, return_inverse=True) for _, alpha in kernels]
    starts = np.cumsum([0, *(len(alpha) for alpha, _ in distinct)])
    rows = np.concatenate([start + position for start, (_, position) in zip(starts, distinct, strict=False)])
    once = [(kernel, alpha) for (kernel, _), (alpha, _) in zip(kernels, distinct, strict=True)]
    found = _compress(once, steps, least_window)
    return CompressedKernel(found.head[rows], found.tail[rows], found.powers)


def _compress(kernels: list[tuple[Kernel, Array]], steps: int, least_window: int) -> CompressedKernel:
    window = clipped_window(max(least_window, *(kernel.window for kernel, _ in kernels)), steps)

    def weights(lags: Array) -> Array:
        return np.vstack([kernel.weights(alpha, lags) for kernel, alpha in kernels])

    head = weights(np.arange(window + BLOCK))
    if steps <= window + BLOCK:
        return CompressedKernel(head, np.empty((len(head), 0)), np.empty((BLOCK + 1, 0)))

    alpha = np.concatenate([alpha for _, alpha in kernels])
    classes = np.minimum((1 - np.ceil(alpha) + alpha) * _DECAY_CLASSES, _DECAY_CLASSES - 1).astype(int)
    for spacing in _SPACINGS:
        rates, lags = _rates(steps, window, spacing), _sample_lags(steps, window, spacing)
        target = weights(lags)
        tail = np.empty((len(head), len(rates)))
        for decay_class in np.unique(classes):
            members = classes == decay_class
            tail[members] = _fitter(steps, window, spacing, int(decay_class)).fit(target[members])
        error = np.abs(np.einsum("aq,jq->aj", tail, _powers(rates, lags - window - 1)) - target)
        if np.all(error <= RELATIVE_TOLERANCE * np.abs(target) + _ABSOLUTE_TOLERANCE):
            return CompressedKernel(head, tail, _powers(rates, np.arange(BLOCK + 1)))
    raise ArithmeticError(f"the memory kernel for {steps} steps could not be compressed to rounding error")


def _horizon(steps: int, window: int) -> int:
    return max(steps, 8 * window)


def _rates(steps: int, window: int, spacing: float) -> Array:
    """Geometric at the fast end, as in the trapezoidal rule, and quadratic near zero, as in a Gauss rule."""
    horizon = _horizon(steps, window)
    last = np.ceil(2 / spacing * np.arcsinh(np.sqrt(5 * horizon / (window + 1))))
    rates = 4 / horizon * np.sinh(spacing * np.arange(last + 1) / 2) ** 2
    # The decay over a block is applied N/BLOCK times, so the rate is moved to where that factor is exact.
    return np.asarray(-np.log(np.exp(-BLOCK * rates)) / BLOCK)


def _powers(rates: Array, exponents: Array) -> Array:
    return np.asarray(np.exp(-exponents[:, None] * rates))


def _sample_lags(steps: int, window: int, spacing: float) -> Array:
    """Four lags for each unknown weight, closer together at both ends."""
    position = (1 - np.cos(np.linspace(0, np.pi, 4 * len(_rates(steps, window, spacing))))) / 2
    return np.unique(np.round((window + 1) * (_horizon(steps, window) / (window + 1)) ** position)).astype(np.int64)


@dataclass(frozen=True)
class _Fitter:
    """Weighted least squares by a QR factorisation, with one step of refinement."""

    exponentials: Array  # (lags, Q)
    projection: Array  # (Q, lags)
    triangle: Array  # (Q, Q)

    def fit(self, target: Array) -> Array:
        tail = self._solve(target)
        return np.asarray(tail + self._solve(target - np.einsum("aq,jq->aj", tail, self.exponentials)))

    def _solve(self, target: Array) -> Array:
        solution = np.einsum("aj,qj->aq", target, self.projection).T.copy()
        for q in reversed(range(len(solution))):
            solution[q] /= self.triangle[q, q]
            solution[:q] -= self.triangle[:q, q, None] * solution[q]
        return np.ascontiguousarray(solution.T)


@lru_cache(maxsize=128)
def _fitter(steps: int, window: int, spacing: float, decay_class: int) -> _Fitter:
    lags = _sample_lags(steps, window, spacing)
    exponentials = _powers(_rates(steps, window, spacing), lags - window - 1)
    relative = lags[:, None] ** ((decay_class + 0.5) / _DECAY_CLASSES)  # about 1/κ
    orthogonal, triangle = np.linalg.qr(exponentials * relative)
    return _Fitter(exponentials, np.ascontiguousarray((orthogonal * relative).T), triangle)
