"""A = −M⁻¹K on all nodes, with the row sums of K kept apart so that products with smooth fields do not cancel."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array, BackendArray
from gpufrac.operators.sparse.by_lines import Lines
from gpufrac.operators.sparse.enclosure import Enclosure, Mirrored, enclose
from gpufrac.operators.sparse.factors import Structure
from gpufrac.operators.sparse.pencil import EPSILON, symmetric_factors

_VALUES_AT_ONCE = 2**18


def line_product(u: BackendArray, before: BackendArray, sums: BackendArray, after: BackendArray) -> BackendArray:
    """Return a tridiagonal matrix times u, from the entries before and after its diagonal and the sums of its rows."""
    rises = u[..., 1:] - u[..., :-1]
    product = sums * u
    product[..., :-1] += after * rises
    product[..., 1:] -= before * rises
    return product


class Pattern:
    """Where the entries are, row by row, with the whole diagonal. Many matrices may share one."""

    def __init__(self, starts: Array, columns: Array, is_balanced: Array) -> None:
        """`is_balanced` marks the rows whose entries nearly cancel."""
        self.starts, self.columns, self.is_balanced, self.size = starts, columns, is_balanced, len(is_balanced)
        self.rows = np.repeat(np.arange(self.size, dtype=columns.dtype), np.diff(starts))
        self.diagonal = np.flatnonzero(self.rows == columns)
        self._is_chain = len(columns) == 3 * self.size - 2 and np.abs(self.rows - columns).max() == 1
        self._is_chain &= bool(is_balanced.all())
        self._structures: dict[tuple[int, bool], Structure] = {}

    def matrix(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self.columns, self.starts), (self.size, self.size))

    @cached_property
    def _mirror_places(self) -> tuple[Array, ...]:
        """For each entry of the matrix or its transpose: the row, whether it is on the diagonal, and its two places.

        Places count from 1, and 0 stands for none.
        """
        numbers = self.matrix(np.arange(1.0, len(self.columns) + 1))
        both = (numbers + 1j * numbers.T).tocoo()
        return both.row, both.row == both.col, both.data.real.astype(np.int32), both.data.imag.astype(np.int32)

    def mirrored(self, entries: Array) -> Mirrored:
        rows, is_diagonal, places, mirror_places = self._mirror_places
        numbered = np.concatenate([[0], entries])
        return Mirrored(rows, is_diagonal, numbered[places], numbered[mirror_places].conj())

    @cached_property
    def _differences(self) -> tuple[Any, Any]:
        """From u to what each entry multiplies, and from the products to the sums of their rows."""
        count, shape = len(self.columns), (len(self.columns), self.size)
        every = np.arange(count + 1, dtype=self.columns.dtype)
        is_relative = self.is_balanced[self.rows] & (self.rows != self.columns)
        taken = sparse.csr_array((np.ones(count), self.columns, every), shape)
        less = sparse.csr_array((1.0 * is_relative, self.rows, every), shape)
        return taken - less, sparse.csr_array((np.ones(count), every[:-1], self.starts), shape[::-1])

    def product(self, balanced: Array, u: Array) -> Array:
        """Σ entry·(u[j] − u[i]) + row sum·u[i], for `balanced` entries (1 or R, ·) and fields (1 or R, k, size)."""
        if self._is_chain:
            entries = balanced[:, None]
            return np.asarray(line_product(u, entries[..., 2::3], entries[..., ::3], entries[..., 1::3]))
        rows, (differences, summing) = max(len(u), len(balanced)), self._differences
        result = np.empty((rows, *u.shape[1:]), np.result_type(balanced, u))
        width = max(1, _VALUES_AT_ONCE // (rows * len(self.columns)))
        for first in range(0, u.shape[1], width):
            part = u[:, first : first + width]
            terms = (differences @ part.reshape(-1, self.size).T).reshape(-1, *part.shape[:2]) * balanced.T[..., None]
            result[:, first : first + width] = (summing @ terms.reshape(len(terms), -1)).T.reshape(rows, -1, self.size)
        return result

    def structure(self, count: int = 1, has_mass: bool = False) -> Structure:
        """Of that many unknowns, which alternate. Each block on the diagonal comes first, and then the others."""
        if (key := (count, has_mass and count > 1)) not in self._structures:
            own = slice(None) if has_mass else self.diagonal
            blocks = [(k, k, slice(None)) for k in range(count)]
            others = [(k, j, own) for k, j in np.ndindex(count, count) if k != j]
            rows = np.concatenate([count * self.rows[part] + k for k, _, part in (*blocks, *others)])
            columns = np.concatenate([count * self.columns[part] + j for _, j, part in (*blocks, *others)])
            self._structures[key] = Structure(count * self.size, rows, columns)
        return self._structures[key]


class Mass:
    """M, by its entries in a pattern or by its diagonal. Fields lie along the last axis."""

    def __init__(self, pattern: Pattern, diagonal: Array, entries: Array | None = None) -> None:
        self._pattern = pattern
        self.diagonal = diagonal
        self.entries = entries

    @cached_property
    def matrix(self) -> Any:
        if self.entries is None:
            return sparse.diags_array(self.diagonal, format="csr")
        return self._pattern.matrix(self.entries)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_factors", "_root")}

    @cached_property
    def _factors(self) -> Any:
        found = symmetric_factors(self.matrix)
        assert found is not None
        return found[0]

    @cached_property
    def _root(self) -> Any:
        """R, with RᴴR = M."""
        upper = self._factors.U
        return sparse.csr_array(sparse.diags_array(upper.diagonal().real ** -0.5) @ upper[:, self._factors.perm_c])

    def _on_columns(self, function: Any, fields: Array) -> Array:
        if np.iscomplexobj(fields) and self.matrix.dtype.kind != "c":
            return self._on_columns(function, fields.real) + 1j * self._on_columns(function, fields.imag)
        columns = fields.reshape(math.prod(fields.shape[:-1]), fields.shape[-1]).T
        return np.asarray(function(columns.astype(self.matrix.dtype, copy=False)).T.reshape(fields.shape))

    def times(self, fields: Array) -> Array:
        return fields * self.diagonal if self.entries is None else self._on_columns(self.matrix.dot, fields)

    def solve(self, fields: Array) -> Array:
        return fields / self.diagonal if self.entries is None else self._on_columns(self._factors.solve, fields)

    def euclidean(self, fields: Array) -> Array:
        return fields * np.sqrt(self.diagonal) if self.entries is None else self._on_columns(self._root.dot, fields)


class Form:
    """A node that is held at 0 has an empty row and column in K."""

    lines: Lines | None = None  # where it separates by axis, and has no modes

    def __init__(self, pattern: Pattern, entries: Array, sums: Array, mass: Mass, is_hermitian: bool) -> None:
        """`sums` are those of the rows of K, to more digits than its `entries` give."""
        self.pattern, self.entries, self.sums, self.mass, self.is_hermitian = pattern, entries, sums, mass, is_hermitian

    @classmethod
    def of(cls, stiffness: Any, mass: Any, sums: Array, free: Array | None, is_hermitian: bool) -> "Form":
        """From matrices on the `free` nodes."""
        nodes = np.arange(len(sums)) if free is None else np.flatnonzero(free)
        size = len(nodes) if free is None else len(free)

        def places(matrix: Any) -> Array:
            return np.asarray(np.repeat(nodes, np.diff(matrix.indptr)) * size + nodes[matrix.indices])

        has_mass = mass is not None and mass.nnz > len(nodes)
        parts = [np.arange(size) * (size + 1), places(stiffness), *([places(mass)] if has_mass else [])]
        every = np.sort(np.concatenate(parts), kind="stable")
        every = every[np.diff(every, prepend=-1) > 0]
        is_balanced, all_sums, weights = np.ones(size, bool), np.zeros(size, sums.dtype), np.ones(size)
        is_balanced[nodes], all_sums[nodes] = np.abs(sums) <= np.abs(stiffness.diagonal()) * 0.9, sums
        weights[nodes] = 1 if mass is None else mass.diagonal().real
        starts = np.searchsorted(every, np.arange(size + 1) * size)
        pattern = Pattern(starts.astype(np.int32), (every % size).astype(np.int32), is_balanced)

        def aligned(matrix: Any, diagonal: Array | float) -> Array:
            entries = np.zeros(len(every), matrix.dtype)
            entries[pattern.diagonal] = diagonal
            entries[np.searchsorted(every, places(matrix))] = matrix.data
            return entries

        own_mass = Mass(pattern, weights, aligned(mass, weights) if has_mass else None)
        return cls(pattern, aligned(stiffness, 0), all_sums, own_mass, is_hermitian)

    @property
    def balanced(self) -> Array:
        """The entries, with the sum of each balanced row on the diagonal."""
        entries, pattern = self.entries.copy(), self.pattern
        entries[pattern.diagonal[pattern.is_balanced]] = self.sums[pattern.is_balanced]
        return entries

    @property
    def is_line(self) -> bool:
        """Whether it is real, couples each node only to the one before and the next, and has a diagonal M."""
        is_tridiagonal = np.abs(self.pattern.rows - self.pattern.columns).max() <= 1
        return bool(is_tridiagonal and self.mass.entries is None and self.entries.dtype.kind == "f")

    @property
    def leak(self) -> float:
        """The rate of decay that rounding may give a flow."""
        return 2 * EPSILON * self.enclosure.height * (self.entries.dtype.kind == "f")

    @cached_property
    def enclosure(self) -> Enclosure:
        def matrices() -> tuple[Any, Any]:
            return self.pattern.matrix(self.entries), self.mass.matrix

        return enclose(self.pattern.mirrored(self.entries), self.mass.diagonal, matrices, self.mass.entries is None)
