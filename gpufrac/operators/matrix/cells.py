"""The cells of a mesh, found from its nodes and from the pairs of them that a matrix couples."""

from contextlib import suppress
from itertools import combinations, permutations
from typing import Any

import numpy as np

from gpufrac.arrays import Array, spread

FLAT = 1e-11  # of its width: a mesh that is no thicker than this is a plane or a line
ROUNDED = 1e-6  # by which coordinates in single precision, or with few digits, may leave their plane
_MEAN_NEIGHBOURS = 7  # A node in a mesh of triangles has fewer on average.
_SAMPLED_NODES = 200
_SHELL = 0.35  # of their width: neighbours that are thinner than this lie on a surface
_SLIVER = 1e-10  # of the product of its edges from one corner: a simplex with less volume is flat


def directions(nodes: Array) -> Array:
    """Return orthonormal columns that span the nodes. A planar mesh has two, also if its nodes have a z."""
    centred = nodes - nodes.mean(axis=0)
    widths = np.ptp(centred, axis=0)
    is_used = widths > FLAT * widths.max()
    axes = np.eye(len(widths))[:, is_used]
    # Each axis is scaled by its width, so that a thin plate stays a solid.
    extents = np.linalg.svd(centred[:, is_used] / widths[is_used], compute_uv=False)
    dimensions = np.sum(extents > ROUNDED * extents.max(initial=0))
    if dimensions == is_used.sum():
        return axes
    _, _, spanning = np.linalg.svd(centred[:, is_used], full_matrices=False)
    return np.asarray(axes @ spanning[:dimensions].T)


def _graph(count: int, start: Array, end: Array) -> Any:
    from scipy import sparse

    return sparse.coo_array((np.ones(len(start)), (start, end)), (count, count)).tocsr()


def neighbours(nodes: Array, pattern: Any) -> Any:
    """Return a sparse matrix with a 1 for each node and each of its neighbours, from a symmetric `pattern`.

    A node that has no neighbours there, as a blanked Dirichlet node, is joined to the nodes round it.
    """
    from scipy import sparse
    from scipy.spatial import Delaunay, KDTree, QhullError

    pattern = sparse.csr_array(pattern + sparse.eye_array(len(nodes)))
    is_alone = np.diff(pattern.indptr) == 1
    if is_alone.any():
        with suppress(QhullError):  # The nodes lie on a line or a plane.
            cells = Delaunay(nodes - nodes.mean(axis=0)).simplices
            start, end = np.concatenate([cells[:, pair].T for pair in permutations(range(cells.shape[1]), 2)], axis=1)
            spacing = KDTree(nodes).query(nodes, 2)[0][:, 1]
            is_short = np.linalg.norm(nodes[start] - nodes[end], axis=1) <= spacing[start] + spacing[end]
            # A long edge between two such nodes may cross a notch.
            is_joined = (is_alone[start] != is_alone[end]) | (is_alone[start] & (is_short | is_alone.all()))
            pattern = pattern + _graph(len(nodes), start[is_joined], end[is_joined])
    return (pattern != 0).astype(float)


def _pairs(cells: Array) -> tuple[Array, Array]:
    """Return the lower and the higher node of each edge of each cell, both (cells, edges)."""
    ends = np.sort(cells, axis=1)[:, list(combinations(range(cells.shape[1]), 2))]
    return ends[..., 0], ends[..., 1]


def _entries(matrix: Any, cells: Array) -> Array:
    """Return the entry of a sparse matrix for each edge of each cell."""
    start, end = _pairs(cells)
    return np.asarray(matrix[start.ravel(), end.ravel()]).reshape(start.shape)


def _sharing(count: int, cells: Array) -> Array:
    """Return for each edge of each cell how many of the cells have that edge."""
    start, end = _pairs(cells)
    return _entries(_graph(count, start.ravel(), end.ravel()), cells)


def _surrounds_a_node(nodes: Array, coupled: Any, triangles: Array) -> Array:
    """Return a mask of the triangles that are no elements: the three neighbours of an inner node that has no others."""
    hubs = np.flatnonzero(np.diff(coupled.indptr) == 3)
    first, second, third = (coupled[:, hubs][corner] for corner in triangles.T)
    triangle, hub = first.multiply(second).multiply(third).nonzero()
    corners = nodes[triangles[triangle]]
    sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    shares = (np.linalg.pinv(sides) @ (nodes[hubs[hub]] - corners[:, 0])[..., None])[..., 0]
    is_inside = np.all(shares > 0, axis=1) & (shares.sum(axis=1) < 1)
    return np.isin(np.arange(len(triangles)), triangle[is_inside])


def _linear_triangles(nodes: Array, upper: Any) -> Array | None:
    """Return the triples of nodes that are all coupled, if those are the elements of a mesh of triangles.

    `upper` has an entry for each edge, above its diagonal.
    """
    count = upper.shape[0]
    if not 0 < 2 * upper.nnz <= _MEAN_NEIGHBOURS * count:
        return None
    first, second = upper.nonzero()
    edge, third = upper[first].multiply(upper[second]).nonzero()
    triangles = np.column_stack([first[edge], second[edge], third])
    if not len(triangles):
        return None
    triangles = triangles[~_surrounds_a_node(nodes, (upper + upper.T).tocsr(), triangles)]
    if not len(triangles):
        return None
    sharing = _sharing(count, triangles)
    has_every_edge = round(np.sum(1 / sharing)) == upper.nnz
    has_every_node = len(np.unique(triangles)) == count
    return triangles if sharing.max() <= 2 and has_every_edge and has_every_node else None


def _is_surface(nodes: Array, coupled: Any) -> bool:
    """Say whether most nodes in space lie nearly in a plane with their neighbours, as those of a curved shell do."""
    scaled = nodes / np.ptp(nodes, axis=0)  # A thin plate stays a solid.
    flatness = []
    for node in spread(np.arange(len(nodes)), _SAMPLED_NODES):
        around = scaled[coupled.indices[coupled.indptr[node] : coupled.indptr[node + 1]]]
        if len(around) > 3:
            _, middle, least = np.linalg.svd(around - around.mean(axis=0), compute_uv=False)
            flatness.append(least < _SHELL * middle)
    return bool(flatness) and bool(np.mean(flatness) > 0.75)


def _delaunay_cells(nodes: Array, coupled: Any) -> Array:
    """Return Delaunay's simplices, without those that bridge a hole or a notch."""
    from scipy.spatial import Delaunay

    cells = Delaunay(nodes - nodes.mean(axis=0)).simplices
    sides = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    cells = cells[np.abs(np.linalg.det(sides)) > _SLIVER * np.linalg.norm(sides, axis=2).prod(axis=1)]
    # The diagonal of a square is no edge of the five-point stencil, nor is that of a cube one of seven points.
    reach = coupled @ coupled if nodes.shape[1] == 2 else coupled @ coupled @ coupled
    cells = cells[np.all(_entries(reach, cells) > 0, axis=1)]
    if nodes.shape[1] == 2 and len(cells):
        cuts_corner = (_entries(coupled, cells) == 0) & (_sharing(len(nodes), cells) == 1)
        cells = cells[~cuts_corner.any(axis=1)]
    return np.asarray(cells)


def simplices(nodes: Array, edges: Array) -> Array | None:
    """Return the triangles or tetrahedra of a mesh as rows of node numbers, or None if none are found.

    `nodes` is (nodes, coordinates), and each row of `edges` holds two node numbers, the lower first. Linear triangles
    with a consistent mass matrix come back as they were, also on a curved surface. Other meshes get Delaunay's cells,
    unless they are curved surfaces.
    """
    from scipy.spatial import QhullError

    upper = _graph(len(nodes), *edges.T)
    triangles = _linear_triangles(nodes, upper)
    if triangles is not None:
        return triangles
    nodes = nodes @ directions(nodes)
    if nodes.shape[1] < 2:
        return None
    coupled = neighbours(nodes, upper + upper.T)
    if nodes.shape[1] == 3 and _is_surface(nodes, coupled):
        return None
    try:
        cells = _delaunay_cells(nodes, coupled)
    except QhullError:
        return None
    return cells if len(cells) else None
