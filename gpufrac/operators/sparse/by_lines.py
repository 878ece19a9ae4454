"""Solves with a K that separates by axis: modes along all axes but one, and along that a band for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from gpufrac.arrays import Array
from gpufrac.operators.product_basis import transformed
from gpufrac.operators.sparse.decomposition import Decomposition
from gpufrac.operators.sparse.factors import Solve, Structure


@dataclass(frozen=True)
class Lines:
    shape: tuple[int, ...]
    axis: int
    diagonals: Array  # (3, cells): of that axis's own K, each row's entries below, on and above the diagonal
    measures: Array  # its own M
    across: Sequence[Decomposition]  # of the other axes

    @cached_property
    def _structure(self) -> Structure:
        cells = np.arange(len(self.measures))
        return Structure(len(cells), np.r_[cells[1:], cells, cells[:-1]], np.r_[cells[:-1], cells, cells[1:]])

    def factorised(self, shifts: Array) -> Solve:
        """Of K + shift·M, for each."""
        (lower, diagonal, upper), size = self.diagonals, len(self.measures)
        every = np.ravel(reduce(np.add.outer, (own.values for own in self.across), shifts))
        values = np.zeros((len(every), 3 * size - 2), shifts.dtype) + np.r_[lower[1:], diagonal, upper[:-1]]
        values[:, size - 1 : 2 * size - 1] += every[:, None] * self.measures
        along = self._structure.factorised(values)

        def solve(right: Array) -> Array:
            fields = np.moveaxis(right.reshape(-1, *self.shape), 1 + self.axis, 1)
            modal = transformed(np, fields.reshape(len(right), size, -1), [own.vectors for own in self.across])
            modal = along(modal.swapaxes(1, 2).reshape(-1, size)).reshape(len(right), -1, size).swapaxes(1, 2)
            found = transformed(np, modal, [own.vectors.T for own in self.across]).reshape(fields.shape)
            return np.asarray(np.moveaxis(found, 1, 1 + self.axis).reshape(right.shape))

        return solve
