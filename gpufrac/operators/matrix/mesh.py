"""Integrals and interpolation on the nodes of a user's matrix. The cells are not given, but its pattern shows them."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError

_SAME = 1e-9  # of the mesh's extent, or of a cell's: what is this near is on a node, or on a face
_CANDIDATES = (0, 2, 14, 18)  # nodes among which to look for the cell round a point, by dimension


class Mesh:
    def __init__(self, nodes: Array, stiffness: Any, mass: Any) -> None:
        """`nodes` is (points, dimensions). The matrices have every node, also the fixed ones."""
        self._nodes, self._stiffness, self._mass = nodes, stiffness, mass

    def integrating(self, fields: Array, free_mass: Any, free: Array | None) -> Array:
        """fields · M. `free_mass` is M as it is solved with, on the `free` nodes."""
        if free_mass is None:
            return fields
        if free is None:
            return np.asarray(fields @ free_mass)
        # A weight need not vanish where u does. Rows of fixed nodes are often blanked, so their columns serve.
        weights = np.zeros(fields.shape, np.result_type(fields, free_mass.dtype))
        weights[:, free] = fields[:, free] @ free_mass + fields[:, ~free] @ self._mass[free][:, ~free].conj().T
        return weights

    @cached_property
    def _coupled(self) -> Any:
        pattern = abs(self._stiffness) if self._mass is None else abs(self._stiffness) + abs(self._mass)
        return ((pattern + pattern.T) != 0).astype(float)

    @cached_property
    def _triangulation(self) -> Any:
        """None if the nodes lie on a line or a plane."""
        from scipy.spatial import Delaunay, QhullError

        try:
            return Delaunay(self._nodes - self._nodes.mean(axis=0))
        except QhullError:
            return None

    def _around(self, point: Array) -> Array | None:
        """The corners of a simplex of nodes that holds the point. It may span a hole."""
        if len(point) == 1:
            order = np.argsort(self._nodes[:, 0])
            after = int(np.searchsorted(self._nodes[order, 0], point[0]))
            return order[after - 1 : after + 1] if 0 < after < len(order) else None
        if (found := self._triangulation) is None:
            return None
        simplex = found.find_simplex(point - self._nodes.mean(axis=0), tol=_SAME)
        return None if simplex < 0 else np.asarray(found.simplices[simplex])

    def stencil(self, point: Array) -> tuple[Array, Array]:
        """Nodes, and their shares in the linear interpolant at the point."""
        text = ", ".join(f"{name} = {value:.15g}" for name, value in zip("xyz", point, strict=False))
        distances = np.linalg.norm(self._nodes - point, axis=1)
        found: tuple[Array, Array] | None = None
        if distances.min() <= _SAME * np.ptp(self._nodes, axis=0).max():
            found = distances.argmin()[None], np.ones(1)
        elif (corners := self._around(point)) is not None:
            found = self._best_cell(point, corners, distances)
        if found is None:
            nearest = ", ".join(f"{value:.6g}" for value in self._nodes[distances.argmin()])
            raise InputError(
                f"{text} is outside the mesh of `points`; the nearest node is at ({nearest}), with index = "
                f"{distances.argmin()}"
            )
        if any(np.all(self._nodes == node, axis=1).sum() > 1 for node in self._nodes[found[0]]):
            raise InputError(f"several unknowns share a node at or beside {text}; choose one with index = ...")
        return found

    def _best_cell(self, point: Array, corners: Array, distances: Array) -> tuple[Array, Array] | None:
        """The smallest simplex round the point whose corners are coupled; or else are coupled through one node."""
        near = np.setdiff1d(self._coupled[corners].indices, corners)
        near = np.r_[corners, near[np.argsort(distances[near])]][: _CANDIDATES[len(point)]]
        cells = np.array(list(combinations(range(len(near)), len(corners))))
        offsets = (self._nodes[near] - point) / distances[corners].max()
        systems = np.concatenate([offsets[cells].transpose(0, 2, 1), np.ones((len(cells), 1, len(corners)))], axis=1)
        solid = np.abs(np.linalg.det(systems)) > 1e-12
        cells, shares = cells[solid], np.linalg.inv(systems[solid])[:, :, -1]

        rows = self._coupled[near]
        alone = np.diff(rows.indptr) <= 1  # as a fixed node whose row and column were blanked
        exempt = np.eye(len(near), dtype=bool) | alone | alone[:, None]
        usable = (shares.min(axis=1) >= -_SAME) & (~alone[cells].all(axis=1) | (self._coupled.nnz <= len(distances)))
        for linked in (rows[:, near], rows @ rows.T):
            is_cell = usable & (exempt | (linked.toarray() > 0))[cells[:, :, None], cells[:, None]].all(axis=(1, 2))
            if is_cell.any():
                best = np.where(is_cell, (shares * distances[near][cells] ** 2).sum(axis=1), np.inf).argmin()
                return near[cells[best]], shares[best]
        return None
