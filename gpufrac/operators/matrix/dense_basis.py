"""The eigenvectors of a user's matrix, as transforms on one backend."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.operators.basis import Basis

if TYPE_CHECKING:
    from gpufrac.operators.sparse.decomposition import Decomposition


class DenseBasis(Basis):
    """Fields hold every node. Those outside the mask `free` are ignored going in, and zero coming out."""

    def __init__(self, backend: Backend, found: "Decomposition", lumped_mass: Array | None, free: Array | None) -> None:
        def on_all_nodes(rows: Array) -> Array:
            if free is None:
                return rows
            padded = np.zeros((len(free), *rows.shape[1:]), rows.dtype)
            padded[free] = rows
            return padded

        super().__init__(backend)
        self._vectors = backend.upload(on_all_nodes(found.vectors))
        self._inverse = backend.upload(on_all_nodes(found.inverse.T).T)
        self._skew = None if found.skew is None else backend.upload(found.skew)
        self._free = None if free is None else backend.upload(free.astype(float))
        if lumped_mass is not None:
            self.node_weight = backend.upload(on_all_nodes(lumped_mass))

    def _apply(self, matrix: BackendArray, fields: BackendArray) -> BackendArray:
        if fields.dtype.kind == "c" and matrix.dtype.kind != "c":
            return self._apply(matrix, fields.real) + 1j * self._apply(matrix, fields.imag)
        rows = self.backend.xp.ascontiguousarray(fields).reshape((-1, matrix.shape[1]))
        return (rows @ matrix.T).reshape((*fields.shape[:-1], matrix.shape[0]))

    def to_modes(self, values: BackendArray) -> BackendArray:
        return self._apply(self._inverse, values)

    def to_space(self, modal: BackendArray) -> BackendArray:
        return self._apply(self._vectors, modal)

    def on_free_nodes(self, values: BackendArray) -> BackendArray:
        return values if self._free is None else self.backend.xp.where(self._free > 0, values, 0.0)

    def euclidean(self, modal: BackendArray) -> BackendArray:
        return modal if self._skew is None else self._apply(self._skew, modal)

    def norms(self, modal: BackendArray, exponents: Sequence[float], values: BackendArray) -> BackendArray:
        return super().norms(modal, exponents, values if values is None or self._free is None else values * self._free)
