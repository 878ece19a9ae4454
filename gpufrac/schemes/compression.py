"""A memory kernel as its first lags and a short sum of decaying exponentials.

All α share the rates, so one factorisation serves a whole sweep. The sums avoid BLAS, whose rounding depends on the
number of right-hand sides: a case must get the same weights in any batch.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import mul

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array
from gpufrac.schemes.scheme import Kernel

RELATIVE_TOLERANCE = 2e-13
_ABSOLUTE_TOLERANCE = 1e-17  # the tail vanishes as α rises to 1 or 2
_SPACINGS = (0.28, 0.25, 0.22)  # of the rates' logarithms; the error is near exp(−π²/spacing)
_DECAY_CLASSES = 4
_FEW = 2  # values of α, for which a call of NumPy costs more than its arithmetic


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


@lru_cache(maxsize=64)
def memory_rows(window: int, steps: int) -> int:
    """Numbers that a mode keeps of its past, for planning."""
    window = clipped_window(window, steps)
    return window + (len(_rates(steps, window, _SPACINGS[0])) if steps > window + BLOCK else 0)


def compress(kernels: list[tuple[Kernel, Array]], steps: int, least_window: int = 0) -> CompressedKernel:
    """Compress kernels, each for its own α, and stack them."""
    if all(len(alpha) == 1 for _, alpha in kernels):
        return _compress(kernels, steps, least_window)
    distinct = [np.unique(alpha, return_inverse=True) for _, alpha in kernels]
    starts = np.cumsum([0, *(len(alpha) for alpha, _ in distinct)])
    rows = np.concatenate([start + position for start, (_, position) in zip(starts, distinct, strict=False)])
    once = [(kernel, alpha) for (kernel, _), (alpha, _) in zip(kernels, distinct, strict=True)]
    found = _compress(once, steps, least_window)
    return CompressedKernel(found.head[rows], found.tail[rows], found.powers)


def _compress(kernels: list[tuple[Kernel, Array]], steps: int, least_window: int) -> CompressedKernel:
    window = clipped_window(max(least_window, *(kernel.window for kernel, _ in kernels)), steps)
    head_lags = np.arange(window + BLOCK)

    def weights(lags: Array) -> Array:
        return np.concatenate([kernel.weights(alpha, lags) for kernel, alpha in kernels])

    if steps <= window + BLOCK:
        head = weights(head_lags)
        return CompressedKernel(head, np.empty((len(head), 0)), np.empty((BLOCK + 1, 0)))

    alpha = np.concatenate([alpha for _, alpha in kernels])
    for spacing in _SPACINGS:
        samples = _samples(steps, window, spacing)
        both = weights(np.concatenate([head_lags, samples.lags]))
        head = both[:, : len(head_lags)].copy()
        target = both[:, len(head_lags) :].copy()
        tail = _fitted(samples, alpha, target)
        error = np.abs(samples.sums(tail) - target)
        if (error <= RELATIVE_TOLERANCE * np.abs(target) + _ABSOLUTE_TOLERANCE).all():
            return CompressedKernel(head, tail, samples.powers.copy())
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


@dataclass(frozen=True, eq=False)
class _Samples:
    """The exponentials of a march, at the lags at which their sum is fitted."""

    lags: Array
    exponentials: Array  # (lags, Q)
    powers: Array  # as in `CompressedKernel`

    def sums(self, tail: Array) -> Array:
        """Return the sums with those weights, (α, lags)."""
        return np.asarray(np.einsum("aq,jq->aj", tail, self.exponentials))


@lru_cache(maxsize=32)
def _samples(steps: int, window: int, spacing: float) -> _Samples:
    """Take four lags for each unknown weight, closer together at both ends."""
    rates = _rates(steps, window, spacing)
    position = (1 - np.cos(np.linspace(0, np.pi, 4 * len(rates)))) / 2
    lags = np.unique(np.round((window + 1) * (_horizon(steps, window) / (window + 1)) ** position)).astype(np.int64)
    return _Samples(lags, _powers(rates, lags - window - 1), _powers(rates, np.arange(BLOCK + 1)))


def _fitted(samples: _Samples, alpha: Array, target: Array) -> Array:
    """Return the weights of the exponentials, (α, Q). Kernels that decay at a similar rate share a factorisation."""
    classes = np.minimum((1 - np.ceil(alpha) + alpha) * _DECAY_CLASSES, _DECAY_CLASSES - 1).astype(int)
    distinct = set(classes.tolist())
    if len(distinct) == 1:
        return _fitter(samples, *distinct).fit(target)
    tail = np.empty((len(alpha), samples.powers.shape[1]))
    for decay_class in distinct:
        members = classes == decay_class
        tail[members] = _fitter(samples, decay_class).fit(target[members])
    return tail


@dataclass(frozen=True)
class _Fitter:
    """Weighted least squares by a QR factorisation, with one step of refinement."""

    samples: _Samples
    projection: Array  # (Q, lags)
    triangle: Array  # (Q, Q)

    def fit(self, target: Array) -> Array:
        tail = self._solve(target)
        return np.asarray(tail + self._solve(target - self.samples.sums(tail)))

    def _solve(self, target: Array) -> Array:
        right = np.einsum("aj,qj->aq", target, self.projection)
        if len(right) <= _FEW:
            return np.array([self._substituted(row) for row in right.tolist()])
        solution = right.T.copy()
        for q in reversed(range(len(solution))):
            solution[q] /= self.triangle[q, q]
            solution[:q] -= self.triangle[:q, q, None] * solution[q]
        return np.ascontiguousarray(solution.T)

    @cached_property
    def _rows(self) -> list[list[float]]:
        """The rows of the triangle from the last to the first, each from its end to the diagonal."""
        return [row[q:][::-1] for q, row in enumerate(self.triangle.tolist())][::-1]

    def _substituted(self, right: list[float]) -> list[float]:
        """Solve for one α with Python's floats, by the same operations in the same order."""
        solution: list[float] = []
        for row, rest in zip(self._rows, reversed(right), strict=True):
            for product in map(mul, row, solution):
                rest -= product
            solution.append(rest / row[-1])
        return solution[::-1]


@lru_cache(maxsize=128)
def _fitter(samples: _Samples, decay_class: int) -> _Fitter:
    relative = samples.lags[:, None] ** ((decay_class + 0.5) / _DECAY_CLASSES)  # about 1/κ
    orthogonal, triangle = np.linalg.qr(samples.exponentials * relative)
    return _Fitter(samples, np.ascontiguousarray((orthogonal * relative).T), triangle)
