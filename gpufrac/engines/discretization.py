"""Space, for a batch: applying A, solving with it, and measuring fields.

Fields are (rows, times, modes). On the nodes, the nodes take the place of the modes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.norms import largest_sizes
from gpufrac.engines.representatives import Representatives
from gpufrac.problem.modal import ModalEquation

if TYPE_CHECKING:
    from gpufrac.operators.sparse.matrices import Matrices

# Within this range a sum of squares needs no scaling.
_SMALLEST_SQUARES = 1e-250
_LARGEST_SQUARES = 1e300


@dataclass(frozen=True)
class Discretization:
    equation: ModalEquation  # of one unknown
    modes: int  # that are marched
    eigenvalues: BackendArray  # (1 or rows, 1, modes); on the nodes, any number of points that outline the spectrum
    reduced: Representatives | None  # where a few eigenvalues stand for all
    matrices: "Matrices | None"  # on the nodes

    def __getitem__(self, rows: Array) -> "Discretization":
        matrices = None if self.matrices is None else self.matrices[rows]
        return Discretization(self.equation, self.modes, self.rows_of(self.eigenvalues, rows), self.reduced, matrices)

    def rows_of(self, values: BackendArray, rows: Array) -> BackendArray:
        """Return those rows of an array that has all rows, or a single one for all."""
        return values if len(values) == 1 else values[self.equation.backend.upload(rows)]

    def apply(self, u: BackendArray) -> BackendArray:
        """Return A·u."""
        return self.eigenvalues * u if self.matrices is None else self.matrices.applied(u)

    def solve(self, shifts: Array, right: BackendArray, accuracy: float = 0.0) -> BackendArray:
        """Return (shift − A)⁻¹·right, for shifts (rows, k) and right (rows, modes, k), to rounding or that accuracy."""
        if self.matrices is None:
            return right / (self.equation.backend.upload(shifts[:, None]) - self.eigenvalues.swapaxes(1, 2))
        backend = self.equation.backend  # The factors are the host's.
        solved = self.matrices.solved(shifts, backend.download(right).swapaxes(1, 2), accuracy)
        return backend.upload(solved.swapaxes(1, 2))

    @cached_property
    def eigenvalue_sizes(self) -> BackendArray:
        return self.equation.xp.abs(self.eigenvalues)

    @property
    def damping(self) -> BackendArray:
        """What A adds at least to the left side, in each mode."""
        return self.eigenvalue_sizes if self.matrices is None else 0.0

    @cached_property
    def _square_weights(self) -> BackendArray:
        """The weights of the squares in the two `measures`, (real numbers of a field, 2)."""
        xp = self.equation.xp
        weights = self.equation.basis.volume if self.reduced is None else self.reduced.modes.weights
        weights = xp.ones(self.modes) * weights
        both = xp.stack([weights, xp.abs(weights)], axis=1)
        return both if self.equation.dtype.kind == "f" else xp.stack([both, both], axis=1).reshape((-1, 2))

    def point_weights(self) -> Array:
        """Return (modes, 3) on the host: the weights in the two `measures`, and those in the norms with q ≠ 2.

        They hold for orthogonal modes and for nodes with a diagonal mass matrix. A node that is held at 0 has none.
        """
        basis = self.equation.basis
        download = self.equation.backend.download
        ones = self.equation.xp.ones((1, self.modes))
        if self.matrices is not None:
            is_free = download(basis.on_free_nodes(ones))[0]
            squares = is_free * self.matrices.mass.diagonal
            return np.stack([squares, squares, is_free * download(ones * basis.node_weight)[0]], axis=1)
        squares = download(ones * (basis.volume if self.reduced is None else self.reduced.modes.weights))[0]
        return np.stack([squares, np.abs(squares), squares], axis=1)

    def measures(self, fields: BackendArray) -> BackendArray:
        """Return (..., 2): the L² norm of each field, and a bound in which representatives' weights cannot cancel."""
        xp = self.equation.xp
        weights = self._square_weights
        shape = (*fields.shape[:-1], 2)
        parts = xp.ascontiguousarray(self.equation.basis.euclidean(fields)).view(float).reshape((-1, len(weights)))
        if len(weights) == 1:
            return (xp.sqrt(xp.abs(weights.T)) * xp.abs(parts.T)).T.reshape(shape)
        if xp is np:  # Deciding whether the squares are in range would stall a GPU.
            if self.reduced is None and parts.shape[1] > 16:
                squares = np.vecdot(parts, parts)[:, None] * weights[0]
            else:
                squares = np.abs((parts * parts) @ weights)
            if _SMALLEST_SQUARES < squares.min() <= squares.max() < _LARGEST_SQUARES:
                return np.sqrt(squares).reshape(shape)
        largest = largest_sizes(xp, parts)[:, None]
        parts = parts / xp.where(largest > 0, largest, 1.0)
        return (largest * xp.sqrt(xp.abs((parts * parts) @ weights))).reshape(shape)

    def sizes(self, fields: BackendArray) -> BackendArray:
        return self.measures(fields)[..., 0]

    def bounds(self, fields: BackendArray) -> BackendArray:
        return self.measures(fields)[..., 1]
