"""Norms of the map from source to response, which for each mode is a convolution. No N × N matrix is formed."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpufrac.arrays import Array
from gpufrac.backend.norms import lq_norms


@dataclass(frozen=True)
class Convolutions:
    """For each mode, the matrix [column | lower triangular Toeplitz(kernel)].

    The column takes f[0], which a θ-scheme uses once where it uses later values twice.
    """

    kernel: Array  # (..., n)
    column: Array | None

    def __getitem__(self, modes: Array | tuple[slice | None, ...] | None) -> "Convolutions":
        return Convolutions(self.kernel[modes], None if self.column is None else self.column[modes])

    @property
    def inputs(self) -> int:
        return int(self.kernel.shape[-1]) + (self.column is not None)

    def scaled(self, factor: Array | float) -> "Convolutions":
        return Convolutions(self.kernel * factor, None if self.column is None else self.column * factor)

    def largest(self) -> Array:
        entries = np.abs(self.kernel) if self.column is None else np.maximum(np.abs(self.kernel), np.abs(self.column))
        return np.asarray(entries.max(axis=-1))

    def circulant_bound(self) -> Array:
        """An upper bound on each 2-norm: a Toeplitz matrix is part of a circulant one of twice the size."""
        transform = fft.fft if np.iscomplexobj(self.kernel) else fft.rfft
        bound = np.abs(transform(self.kernel, fft.next_fast_len(2 * self.kernel.shape[-1], True))).max(axis=-1)
        return np.asarray(bound if self.column is None else np.hypot(bound, lq_norms(np, self.column, [2])[0]))

    def first_excess(self, bound: float) -> Array:
        """For each mode, n + 1 if its 2-norm is below the bound; otherwise the row at which that fails.

        This is the Schur algorithm: a Cholesky factorisation of bound² − GGᴴ from its two generators, in O(n²).
        The column c is within the bound if also cᴴ(bound² − GGᴴ)⁻¹c < 1.
        """
        negative = np.ascontiguousarray(self.kernel.T) / bound
        column = None if self.column is None else np.ascontiguousarray(self.column.T) / bound
        size, modes = negative.shape
        positive, update, other = np.zeros((3, size, modes), negative.dtype)
        positive[0] = 1
        failure, quadratic = np.full(modes, size + 1), np.zeros(modes)
        for row in range(size):
            rest = size - row
            a, b = positive[:rest], negative[row:]
            reflection = b[0] / a[0]
            failure[(failure > size) & ~((np.abs(reflection) < 1) & (quadratic < 1))] = row
            reflection[failure <= size] = 0
            np.multiply(b, reflection.conj(), out=update[:rest])
            b -= np.multiply(a, reflection, out=other[:rest])
            a -= update[:rest]
            if column is not None:
                multiplier = np.where(failure > size, column[row] / a[0], 0)
                quadratic += np.abs(multiplier * column[row])
                column[row:] -= np.multiply(a, multiplier, out=other[:rest])
        return np.where((failure > size) & ~(quadratic < 1), size, failure)


def _dual(vectors: Array, p: float) -> Array:
    """The direction in which the ℓ^p(ℓ²) norm of (groups, modes, steps) grows fastest."""
    if p == 2:
        return np.asarray(vectors / np.maximum(np.abs(vectors).max(axis=(1, 2), keepdims=True), 1e-300))
    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    relative = sizes / np.maximum(sizes.max(axis=-1, keepdims=True), 1e-300)
    if math.isinf(p):
        weights = np.arange(sizes.shape[-1]) == np.argmax(sizes, axis=-1, keepdims=True)
    else:
        weights = relative ** (p - 1)
    return np.asarray(vectors * (weights / np.where(sizes > 0, sizes, 1)))


class PowerIteration:
    """Boyd's iteration for the ℓ^p(ℓ²) norm, on (groups, modes, n). The modes of a group share one source.

    `mixing` maps the coefficients of a group's modes to orthonormal coordinates, in which sources are held.
    """

    def __init__(self, maps: Convolutions, mixing: Array | None = None) -> None:
        self._scale = np.maximum(maps.largest().max(axis=-1), 1e-300)
        self._maps = maps.scaled(1 / self._scale[:, None, None])
        self._mixing = mixing
        self._unmixing = None if mixing is None else np.linalg.inv(mixing)
        self._steps = maps.kernel.shape[-1]
        self._size = fft.next_fast_len(2 * self._steps, True)
        is_complex = np.iscomplexobj(maps.kernel)
        self._forward, self._backward = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
        self._symbol = self._forward(self._maps.kernel, self._size)

    def _convolve(self, symbol: Array, vectors: Array) -> Array:
        return np.asarray(self._backward(symbol * self._forward(vectors, self._size), self._size)[..., : self._steps])

    def _apply(self, source: Array) -> Array:
        source = source if self._unmixing is None else self._unmixing @ source
        response = self._convolve(self._symbol, source[..., -self._steps :])
        if self._maps.column is not None:
            response += self._maps.column * source[..., :1]
        return response if self._mixing is None else self._mixing @ response

    def _adjoint(self, response: Array) -> Array:
        response = response if self._mixing is None else self._mixing.conj().T @ response
        source = self._convolve(self._symbol.conj(), response)
        if self._maps.column is not None:
            source = np.concatenate([np.sum(self._maps.column.conj() * response, -1, keepdims=True), source], axis=-1)
        return source if self._unmixing is None else self._unmixing.conj().T @ source

    def resonant_source(self) -> Array:
        """A wave packet at the frequency that each mode amplifies most."""
        step = np.arange(self._maps.inputs)
        wave = np.exp(2j * np.pi * np.abs(self._symbol).argmax(axis=-1)[..., None] * step / self._size)
        packet = wave * np.sin(np.pi * (step + 1) / (len(step) + 1))
        return np.asarray(packet if np.iscomplexobj(self._maps.kernel) else packet.real)

    def extreme_source(self, p: float) -> Array:
        """The worst source of a single mode for p = 1 if p ≤ 2, and otherwise for p = ∞."""
        maps = self._maps
        if p > 2:
            last = np.zeros_like(maps.kernel)
            last[..., -1] = 1
            return _dual(self._adjoint(last), 1)
        source = np.zeros((*maps.kernel.shape[:-1], maps.inputs), maps.kernel.dtype)
        by_column = maps.column is not None and np.abs(maps.column).sum(-1) > np.abs(maps.kernel).sum(-1)
        source[..., 0] = by_column
        source[..., -self._steps] += np.logical_not(by_column)
        return source

    def improve(self, source: Array, p: float, iterations: int) -> tuple[Array, Array]:
        """The best gain of each group, and the source that attains it.

        The leading gains lie close together, so the plain iteration crawls. Momentum speeds it up, and is dropped
        whenever the gain falls.
        """
        conjugate = math.inf if p == 1 else 1.0 if math.isinf(p) else p / (p - 1)
        best, witness, previous = np.zeros(len(source)), source, source
        run, idle = np.zeros((len(source), 1, 1)), 0
        for _ in range(iterations):
            response = self._apply(source)
            output, size = (lq_norms(np, np.linalg.norm(values, axis=1), [p])[0] for values in (response, source))
            gain = output / np.where(size > 0, size, 1)
            idle = 0 if np.any(gain > best * (1 + 1e-7)) else idle + 1
            rose = (gain > best)[:, None, None]
            best, witness = np.maximum(best, gain), np.where(rose, source, witness)
            if idle == 3:
                break
            plain = _dual(self._adjoint(_dual(response, p)), conjugate)
            plain /= np.maximum(np.linalg.norm(plain, axis=(1, 2), keepdims=True), 1e-300)
            source, previous = plain + run / (run + 3) * (plain - previous) * rose, plain
            run = (run + 1) * rose * (1 < p < math.inf)
        return best * self._scale, witness
