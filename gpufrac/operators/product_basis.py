"""Vectors that are orthonormal for a mass matrix, or the products of such vectors along each axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.operators.basis import Basis


def transformed(xp: Any, fields: BackendArray, matrices: Sequence[BackendArray]) -> BackendArray:
    """Flattened fields, with each axis multiplied by its matrix from the right."""
    if fields.dtype.kind == "c" and all(matrix.dtype.kind != "c" for matrix in matrices):
        return transformed(xp, fields.real, matrices) + 1j * transformed(xp, fields.imag, matrices)
    leading, after = fields.shape[:-1], math.prod(len(matrix) for matrix in matrices)
    fields, size = xp.ascontiguousarray(fields), math.prod(matrix.shape[1] for matrix in matrices)
    for matrix in matrices:
        after //= len(matrix)
        if after == 1:
            fields = fields.reshape((-1, len(matrix))) @ matrix
        else:
            fields = matrix.T @ fields.reshape((-1, len(matrix), after))
    return fields.reshape((*leading, size))


class ProductBasis(Basis):
    def __init__(self, backend: Backend, vectors: Sequence[Array], mass: Any, node_weights: Array | None) -> None:
        """`vectors` holds a row for each, for each axis. `mass` is its diagonal, or a sparse matrix."""
        super().__init__(backend)
        self._vectors, self._mass = [backend.upload(own) for own in vectors], mass
        self._diagonal = backend.upload(mass) if mass.ndim == 1 else None
        if node_weights is not None:
            self.node_weight = backend.upload(node_weights)

    def to_modes(self, values: BackendArray) -> BackendArray:
        backend = self.backend
        if self._diagonal is None:  # a sparse matrix stays on the host
            columns = backend.download(values).reshape(-1, values.shape[-1]).T
            weighted = backend.upload(np.ascontiguousarray((self._mass @ columns).T)).reshape(values.shape)
        else:
            weighted = values * self._diagonal
        adjoints = [own.T for own in self._vectors]
        if self._vectors[0].dtype.kind == "c":
            return transformed(backend.xp, weighted.conj(), adjoints).conj()
        return transformed(backend.xp, weighted, adjoints)

    def to_space(self, modal: BackendArray) -> BackendArray:
        return transformed(self.backend.xp, modal, self._vectors)
