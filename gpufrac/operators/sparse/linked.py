"""Newton's matrix on the nodes, where a source also depends on the unknowns at other nodes. M must be diagonal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array
from gpufrac.operators.sparse.factors import Solve, Structure
from gpufrac.operators.sparse.form import Pattern
from gpufrac.operators.sparse.matrices import Further, Matrices, Shifted


class Link(NamedTuple):
    """At each node, the source of one unknown depends on some unknown at another node."""

    row: int
    column: int
    nodes: Array


class LinkedPattern:
    """The places of the entries, with the unknowns of a node next to each other.

    The entries come in this order: those of K for each unknown, ∂f/∂u at the same node, and the links. `summing` adds
    up those that share a place.
    """

    def __init__(self, pattern: Pattern, unknowns: int, links: Sequence[Link]) -> None:
        nodes = np.arange(pattern.size)
        size = unknowns * pattern.size
        links = [*(Link(row, column, nodes) for row, column in np.ndindex(unknowns, unknowns)), *links]
        rows = [unknowns * pattern.rows + k for k in range(unknowns)] + [unknowns * nodes + link.row for link in links]
        columns = [unknowns * pattern.columns + k for k in range(unknowns)]
        columns += [unknowns * link.nodes + link.column for link in links]
        places, position = np.unique(size * np.concatenate(rows) + np.concatenate(columns), return_inverse=True)
        self.summing = sparse.csr_array((np.ones(len(position)), (position, np.arange(len(position)))))
        self.diagonal = np.searchsorted(places, np.arange(size) * (size + 1))
        self.structure = Structure(size, *(part.astype(np.int32) for part in np.divmod(places, size)))


class LinkedShifted(Shifted):
    """`of_links` holds the derivative for each link, as (cases, points)."""

    def __init__(
        self,
        matrices: Matrices,
        shifts: Array,
        slopes: Array,
        pattern: LinkedPattern,
        of_links: Sequence[Array],
        further: Further | None,
    ) -> None:
        self._pattern = pattern
        self._of_links = of_links
        super().__init__(matrices, shifts, slopes, further)

    def _factorised(self, matrices: Matrices) -> Solve:
        assert self.slopes is not None
        cases, unknowns, _, points = self.slopes.shape
        volumes = matrices.mass.diagonal
        couplings = np.moveaxis(self._couplings(), 3, 1)
        count = couplings.shape[1]  # of the shifts, or 1 if all have the same entries
        stiffness = np.broadcast_to(self._stiffness(matrices), (cases * unknowns, count, matrices.entries.shape[1]))
        stiffness = stiffness.reshape(cases, unknowns, count, -1).swapaxes(1, 2).reshape(cases * count, -1)
        of_links = [values.repeat(count, axis=0)[:, None] for values in self._of_links]
        slopes = np.hstack([couplings.reshape(cases * count, -1, points), *of_links]) * -volumes
        entries = (self._pattern.summing @ np.hstack([stiffness, slopes.reshape(cases * count, -1)]).T).T

        shifts = self.shifts.reshape(cases, unknowns, -1).swapaxes(1, 2)
        values = np.empty((*shifts.shape[:2], entries.shape[1]), shifts.dtype)
        values[...] = entries.reshape(cases, count, -1)
        values[..., self._pattern.diagonal] += (volumes[:, None] * shifts[:, :, None]).reshape(*shifts.shape[:2], -1)
        return self._pattern.structure.factorised(values.reshape(-1, values.shape[2]))
