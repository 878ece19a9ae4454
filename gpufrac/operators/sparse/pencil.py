"""The pair K, M of the eigenproblem K v = μ M v: products that do not cancel, and eigenvalues counted by inertia."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpufrac.arrays import Array

EPSILON = float(np.finfo(float).eps)
_CACHED_VALUES = 2**20


class ExactProduct:
    """matrix @ columns, to the rounding of the result even where the terms cancel by 14 digits (Ozaki's scheme).

    Both factors are cut into slices of so few bits that the products of the leading slices are exact.
    """

    def __init__(self, matrix: Any) -> None:
        lengths = np.diff(matrix.indptr)
        self._bits = (50 - int(lengths.max()).bit_length()) // 2
        largest = np.repeat(abs(matrix).max(axis=1).toarray().ravel(), lengths)
        parts = [
            sparse.csr_array((part, matrix.indices, matrix.indptr), matrix.shape)
            for part in self._slices(matrix.data, largest)
        ]
        self._parts = [part.toarray() for part in parts] if 8 * matrix.nnz > len(lengths) ** 2 else parts

    def _slices(self, values: Array, largest: Array) -> tuple[Array, Array, Array]:
        unit = np.ldexp(1.0, np.maximum(np.frexp(largest)[1], -900) - self._bits)
        high = np.rint(values * (1 / unit)) * unit
        rest, unit = values - high, unit / 2**self._bits
        middle = np.rint(rest * (1 / unit)) * unit
        return high, middle, rest - middle

    def __call__(self, columns: Array) -> Array:
        high, middle, low = self._parts
        result = np.empty(columns.shape, np.result_type(high.dtype, columns))
        width = max(8, _CACHED_VALUES // len(columns))
        for start in range(0, columns.shape[1], width):
            block = np.ascontiguousarray(columns[:, start : start + width])
            first, second, third = self._slices(block, np.abs(block).max(axis=0))
            leading = high @ first + (high @ second + middle @ first)
            result[:, start : start + width] = leading + (high @ third + middle @ (second + third) + low @ block)
        return result


def row_sums(matrix: Any) -> Array:
    return ExactProduct(matrix)(np.ones((matrix.shape[0], 1)))[:, 0]


def symmetric_factors(matrix: Any) -> tuple[Any, Array] | None:
    """LU of a Hermitian matrix by elimination down the diagonal, and the pivot of each row; None at a zero pivot."""
    try:
        # With this ordering, relaxed supernodes fill the factors of an unstructured mesh with zeros.
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return (factors, factors.U.diagonal().real[factors.perm_c]) if on_diagonal else None


def is_positive_definite(matrix: Any) -> bool:
    found = symmetric_factors(matrix)
    return found is not None and bool(np.all(found[1] > 100 * EPSILON * np.abs(matrix.diagonal())))


class Pencil:
    """Sparse K and M, which may be None. The diagonal of K is taken less `excess`, which is too small to subtract."""

    def __init__(self, stiffness: Any, mass: Any, excess: Array) -> None:
        self.stiffness, self.mass, self._excess = stiffness, mass, excess[:, None]
        self.size: int = stiffness.shape[0]
        self._product = ExactProduct(stiffness)

    def stiff(self, vectors: Array) -> Array:
        product = self._product(vectors)
        return product - self._excess * vectors if self._excess.any() else product

    def weighted(self, vectors: Array) -> Array:
        return np.asarray(vectors if self.mass is None else self.mass @ vectors)

    def residual(self, values: Array, vectors: Array) -> Array:
        return np.asarray(self.stiff(vectors) - self.weighted(vectors) * values)

    def shifted(self, shift: float) -> Any:
        """K + shift·M"""
        mass = sparse.eye_array(self.size) if self.mass is None else self.mass
        return sparse.csc_array(self.stiffness + shift * mass)

    def count_below(self, bound: float) -> int | None:
        """How many μ of a Hermitian pair are less: by Sylvester's law, as many as K − bound·M has negative pivots."""
        found = symmetric_factors(self.shifted(-bound))
        return None if found is None else int(np.sum(found[1] < 0))
