"""LU factors of many matrices with one structure: by LAPACK within a narrow band, and otherwise by SuperLU."""

import math
from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from gpufrac.arrays import Array

Solve = Callable[[Array], Array]
"""From right sides, (matrices, size), to the solutions. They are NaN for a singular matrix."""

MAX_ENTRIES = 2**31 - 1  # that SuperLU can index
_NARROW = 24  # diagonals on each side
_LEAST_TO_DISSECT = 10_000  # unknowns
_SAMPLES = (2_500, 20_000)  # unknowns, from whose factors those of a larger matrix are estimated


def _superlu(matrix: Any, is_ordered: bool = False) -> Any:
    # With these orderings, relaxed supernodes fill the factors of an unstructured mesh with zeros.
    ordering = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
    return splu(matrix, ordering, diag_pivot_thresh=1e-3, relax=1, options={"SymmetricMode": True})


def _dissection(graph: Any) -> Array:
    import pymetis

    edges = sparse.triu(graph, 1)
    edges = sparse.csr_array(edges + edges.T)
    adjacency = pymetis.CSRAdjacency(*(own.astype(pymetis.zero_copy_dtype()) for own in (edges.indptr, edges.indices)))
    return np.array(pymetis.nested_dissection(adjacency)[0])


class Structure:
    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size, self._rows, self._columns = size, rows, columns
        self._order: Array | None = None  # of the unknowns in the band, unless it is their own
        self._width = int(np.abs(rows - columns).max())
        if self._width > 2:
            order = csgraph.reverse_cuthill_mckee(self._graph(), symmetric_mode=True)
            place = np.argsort(order)
            if (width := int(np.abs(place[rows] - place[columns]).max())) < self._width:
                self._order, self._place, self._width = order, place, width
        self.is_banded = self._width <= _NARROW or size * self._width <= 4 * len(rows)
        self._is_dissected = size >= _LEAST_TO_DISSECT and find_spec("pymetis") is not None

    def _graph(self) -> Any:
        graph = sparse.csr_array((np.ones(len(self._rows), bool), (self._rows, self._columns)), (self.size,) * 2)
        return graph + graph.T

    @cached_property
    def entries(self) -> int:
        """Of the factors of one matrix. For a large sparse one it is an estimate, from the nodes round one node."""
        if self.is_banded:
            return self.size * (3 * self._width + 1)
        graph = self._graph()
        parts = csgraph.connected_components(graph, directed=False)[1]
        centre = np.flatnonzero(parts == np.bincount(parts).argmax())
        near = csgraph.breadth_first_order(graph, centre[len(centre) // 2], return_predecessors=False)

        def fill(count: int) -> float:
            """For each unknown."""
            nodes = near[:count]
            nodes = nodes[_dissection(graph[nodes][:, nodes])] if self._is_dissected else nodes
            part = sparse.csc_array(graph[nodes][:, nodes], dtype=float)
            matrix = sparse.csc_array(sparse.diags_array(part.sum(axis=1) + 1) - part)
            return float(_superlu(matrix, self._is_dissected).nnz / count)

        small = min(_SAMPLES[0], len(near))
        if len(near) <= 2 * small:
            return math.ceil(self.size * fill(small) * math.sqrt(len(near) / small))
        first, large = fill(small), min(_SAMPLES[1], len(near))
        large = large if first < 60 else 2 * small  # a dense part of that size would take long
        second = fill(large)
        growth = max(0.0, math.log(second / first) / math.log(large / small))
        if growth < 0.35:  # as for a plane mesh, whose fill grows with the logarithm
            return math.ceil(1.2 * self.size * second * (1 + growth * math.log(len(near) / large)))
        return math.ceil(self.size * min(1.4 * second * (len(near) / large) ** min(growth, 1), len(near)))

    def factor_bytes(self, itemsize: int) -> int:
        """Of one matrix, with the copies that making its factors takes."""
        own = self.entries * (itemsize + 4 * (not self.is_banded))
        return own + 3 * len(self._rows) * itemsize + self.size * (8 if self.is_banded else 400)

    def factorised(self, values: Array) -> Solve:
        """`values` is (matrices, entries)."""
        if not self.is_banded:
            return self._sparse(values)
        together = self._banded(values)

        def solve(right: Array) -> Array:
            """All matrices form one band, in which a NaN would spread."""
            is_sound = np.isfinite(right.sum(axis=1))
            found = together(right if is_sound.all() else np.where(is_sound[:, None], right, 0))
            if len(values) > 1 and not np.isfinite(found.sum()):
                found = np.vstack([self._banded(values[[row]])(right[[row]]) for row in range(len(values))])
            found[~is_sound] = np.nan
            return found

        return solve

    @cached_property
    def _band_places(self) -> Array:
        """In LAPACK's storage of one matrix, (size, 3·width + 1); or for three diagonals, (3, size)."""
        rows, columns = (own if self._order is None else self._place[own] for own in (self._rows, self._columns))
        if self._has_three_diagonals:
            return np.asarray((1 + columns - rows) * self.size + np.minimum(rows, columns))
        return np.asarray(columns.astype(np.int64) * (3 * self._width + 1) + 2 * self._width + rows - columns)

    @property
    def _has_three_diagonals(self) -> bool:
        return self._width == 1 and self.size > 2

    def _banded(self, values: Array) -> Solve:
        count, width = len(values), self._width
        band = np.zeros((count, self.size * (3 if self._has_three_diagonals else 3 * width + 1)), values.dtype)
        band[:, self._band_places] = values
        if self._has_three_diagonals:
            factor, substitute = get_lapack_funcs(("gttrf", "gttrs"), (band,))
            lower, diagonal, upper = band.reshape(count, 3, -1).swapaxes(0, 1).reshape(3, -1)
            *arguments, _ = factor(lower[:-1], diagonal, upper[:-1], True, True, True)
            options = {}
        else:
            factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
            factors, pivots, _ = factor(band.reshape(count * self.size, -1).T, width, width, overwrite_ab=True)
            arguments, options = [factors, width, width], {"ipiv": pivots}

        def solve(right: Array) -> Array:
            right = right if self._order is None else right[:, self._order]
            found = substitute(*arguments, right.reshape(-1, 1), **options)[0].reshape(count, -1)
            return np.asarray(found if self._order is None else found[:, self._place])

        return solve

    @cached_property
    def _by_columns(self) -> tuple[Any, Array, Array]:
        """A matrix whose entries are their own places in `values`; the order of its unknowns, and the way back."""
        order = _dissection(self._graph()) if self._is_dissected else np.arange(self.size)
        place = np.argsort(order).astype(self._rows.dtype)
        entries = np.arange(len(self._rows)), (place[self._rows], place[self._columns])
        return sparse.csc_array(entries, (self.size,) * 2), order, place

    def _sparse(self, values: Array) -> Solve:
        places, order, place = self._by_columns

        def factorise(own: Array) -> Callable[[Array], Array]:
            matrix = sparse.csc_array((own[places.data], places.indices, places.indptr))
            try:
                solve: Solve = _superlu(matrix, self._is_dissected).solve
            except RuntimeError as error:
                if "singular" not in str(error):  # SuperLU's only other failure
                    raise MemoryError(str(error)) from None
                return lambda right: right * np.nan
            return solve

        each = [factorise(own) for own in values]
        return lambda right: np.stack([solve(own[order])[place] for solve, own in zip(each, right, strict=True)])
