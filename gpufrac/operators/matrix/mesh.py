"""Integrals and interpolation on the nodes of a user's matrix. The cells are not given, but its pattern shows them."""

from functools import cached_property
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.operators.matrix.cells import ROUNDED, directions, neighbours

_SAME = 1e-9  # of a cell's size: what is this near is on a node, or on a face
_MOST_NEIGHBOURS = 130  # of a node, on average; a quadratic hexahedron gives up to 125
_CANDIDATES = {2: 80, 3: 48}  # nodes among which to look for the cell round a point; only a full matrix has more
_RIVALS = 24  # more simplices round one point are those of elements that are not linear

Stencil = tuple[Array, Array]


class Mesh:
    def __init__(self, nodes: Array, stiffness: Any, mass: Any) -> None:
        """`nodes` is (points, dimensions). The matrices have every node, also the fixed ones."""
        self._given, self._stiffness, self._mass = nodes, stiffness, mass

    @cached_property
    def _directions(self) -> Array:
        return directions(self._given)

    @cached_property
    def _nodes(self) -> Array:
        """Their coordinates along those directions."""
        return np.asarray(self._given @ self._directions)

    def _is_in_span(self, point: Array) -> bool:
        offset = point - self._given[0]
        across = offset - self._directions @ (offset @ self._directions)
        return bool(np.linalg.norm(across) <= ROUNDED * np.abs(self._given).max())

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
    def edges(self) -> Array | None:
        """The pairs of nodes that the matrices couple, (edges, 2); or None if a matrix is too full to show a mesh."""
        from scipy import sparse

        matrices = [matrix for matrix in (self._stiffness, self._mass) if matrix is not None]
        if any(matrix.nnz > _MOST_NEIGHBOURS * len(self._given) for matrix in matrices):
            return None
        upper = sparse.triu(self._pattern(), k=1)
        return np.column_stack(upper.nonzero()).astype(np.int32)

    def _pattern(self) -> Any:
        pattern = abs(self._stiffness) if self._mass is None else abs(self._stiffness) + abs(self._mass)
        return pattern + pattern.T

    @cached_property
    def _coupled(self) -> Any:
        return neighbours(self._nodes, self._pattern())

    @cached_property
    def _boxes(self) -> list[Array]:
        """(nodes, 2·dimensions): the largest x and −x that each node reaches by one coupling, and by two."""
        boxes = [np.hstack([self._nodes, -self._nodes])]
        for _ in range(2):
            boxes.append(np.maximum.reduceat(boxes[-1][self._coupled.indices], self._coupled.indptr[:-1]))
        return boxes[1:]

    def stencil(self, point: Array) -> Stencil:
        """Nodes, and their shares in the linear interpolant at the point."""
        text = ", ".join(f"{name} = {value:.15g}" for name, value in zip("xyz", point, strict=False))
        distances = np.linalg.norm(self._given - point, axis=1)
        nearest = distances.argmin()
        next_nearest = distances[distances > distances[nearest]].min(initial=np.inf)
        found: Stencil | None
        if distances[nearest] <= _SAME * min(next_nearest, distances.max()) + 1e-15 * np.abs(point).max():
            found = nearest[None], np.ones(1)
        elif not (self._directions.size and self._is_in_span(point)):
            found = None
        elif self._directions.shape[1] == 1:
            found = self._on_a_line((point @ self._directions).item())
        else:
            within = point @ self._directions
            found = self._in_a_cell(within, distances, 0) or self._in_a_cell(within, distances, 1)
        if found is None:
            place = ", ".join(f"{value:.6g}" for value in self._given[nearest])
            raise InputError(
                f"{text} is outside the mesh of `points`; the nearest node is at ({place}), with index = {nearest}"
            )
        if any(np.all(self._nodes == node, axis=1).sum() > 1 for node in self._nodes[found[0]]):
            raise InputError(f"several unknowns share a node at or beside {text}; choose one with index = ...")
        return found

    def _on_a_line(self, x: float) -> Stencil | None:
        order = np.argsort(self._nodes[:, 0])
        if not 0 < (after := int(np.searchsorted(self._nodes[order, 0], x))) < len(order):
            return None
        left, right = self._nodes[ends := order[after - 1 : after + 1], 0]
        return ends, np.array([right - x, x - left]) / (right - left)

    def _in_a_cell(self, point: Array, distances: Array, detours: int) -> Stencil | None:
        """The smallest simplex round the point whose corners are coupled, directly or by a detour through one node."""
        # Every corner of it reaches all the others, so the box of each holds the point.
        reach = self._boxes[detours] - np.r_[point, -point]
        near = np.flatnonzero((reach >= -_SAME * reach.max(axis=1, keepdims=True)).all(axis=1))
        near = near[np.argsort(distances[near])[: _CANDIDATES[len(point)]]]
        if len(near) <= len(point):
            return None
        rows = self._coupled[near]
        linked, cells = (
            np.triu((rows @ rows.T if detours else rows[:, near]).toarray() > 0, 1),
            np.arange(len(near))[:, None],
        )
        for _ in point:
            which, corner = np.nonzero(linked[cells].all(axis=1))
            cells = np.column_stack([cells[which], corner])
        cells, extent = near[cells], np.maximum(np.ptp(self._nodes[near], axis=0), np.finfo(float).tiny)

        def homogeneous(nodes: Array) -> Array:
            return np.concatenate([(self._nodes[nodes] - point) / extent, np.ones((*nodes.shape, 1))], axis=-1)

        cells = cells[np.abs(np.linalg.det(homogeneous(cells))) > 1e-13]
        barycentric = np.linalg.inv(homogeneous(cells))
        shares = barycentric[:, -1]
        around = np.flatnonzero(shares.min(axis=1) >= -_SAME)
        if not len(around):
            return None
        around = around[np.argsort((shares * distances[cells] ** 2).sum(axis=1)[around])]
        best = around[0]
        if not detours and 1 < len(around) <= _RIVALS:  # coupled nodes need not form an element
            close = np.unique(self._coupled[cells[around].ravel()].indices)
            ends = homogeneous(close[np.array(self._coupled[close][:, close].nonzero())])
            best = next((cell for cell in around if not _is_pierced(*ends @ barycentric[cell])), best)
        return cells[best], shares[best]


def _is_pierced(start: Array, end: Array) -> bool:
    """Whether any edge passes through the inside of a simplex. Its ends are in barycentric coordinates."""
    with np.errstate(all="ignore"):
        crossing = (_SAME - start) / (end - start)
    enters = np.where(start > _SAME, 0, np.where(end > _SAME, crossing, np.inf)).max(axis=1)
    leaves = np.where(end > _SAME, 1, np.where(start > _SAME, crossing, -np.inf)).min(axis=1)
    return bool(np.any(enters < leaves))
