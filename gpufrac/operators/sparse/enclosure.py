"""A region that holds the spectrum of A = −M⁻¹K, from its entries and from the signs of pivots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array
from gpufrac.operators.sparse.pencil import EPSILON, symmetric_factors

_LEVELS = 2.5 ** -np.arange(40.0)
_HEIGHTS = np.r_[1.1 ** -np.arange(28.0), _LEVELS[3:]]
_FLAT_POINTS = 24
_UNSEEN_GROWTH = 1e-13  # of the radius


@dataclass(frozen=True)
class Enclosure:
    """|λ| ≤ radius, Re λ ≤ top, |Im λ| ≤ height, and (Im λ)² ≤ opening·(vertex − Re λ)."""

    radius: float
    top: float
    height: float
    vertex: float
    opening: float

    @property
    def outline(self) -> Array:
        """Points along the real axis and the edge at every scale. They stand in for the eigenvalues."""
        heights = self.height * _HEIGHTS
        bent = self.vertex - heights**2 / (self.opening or 1)
        edge = np.maximum(np.minimum(self.top, bent), -self.radius) + 1j * heights
        # Along the flat part of the edge by angle, since that is how a scheme's limit varies.
        first, last = np.arctan2(self.height, [edge[0].real, -self.radius])
        angles = np.linspace(first, last, _FLAT_POINTS + 1)[1:]
        flat = self.height * (1 / np.tan(angles) + 1j) if self.height else np.full(_FLAT_POINTS, -self.radius)
        edge = np.r_[edge, flat]
        return np.asarray(np.r_[self.top, np.minimum(self.top, -self.radius * _LEVELS), edge, edge.conj()])


def _rightmost(matrix: Any, weights: Array) -> float:
    """Of Gershgorin's discs of −matrix / weights, without what rounding adds."""
    sizes, diagonal = abs(matrix).sum(axis=1), matrix.diagonal()
    ends = sizes - np.abs(diagonal) - diagonal.real
    return float((np.where(np.abs(ends) <= 64 * EPSILON * sizes, 0, ends) / weights).max())


def _least_share(mass: Any) -> float:
    """M is no less than this share of its diagonal; by Lanczos, with a margin."""
    from scipy.sparse.linalg import eigsh

    scale = sparse.diags_array(mass.diagonal().real ** -0.5)
    scaled = scale @ mass @ scale
    if (size := mass.shape[0]) <= 200:
        return float(np.linalg.eigvalsh(scaled.toarray())[0])
    start = np.random.default_rng(0).standard_normal(size).astype(scaled.dtype)
    return 0.98 * float(eigsh(scaled, 1, which="SA", tol=1e-2, v0=start, return_eigenvectors=False)[0])


def _tightened(matrix: Any, mass: Any, top: float, radius: float) -> float:
    """Within a factor of 2. A Hermitian matrix is definite, and a Z-matrix stable, if all its pivots are positive."""

    def is_beyond(shift: float) -> bool:
        found = symmetric_factors(matrix + shift * mass)
        return found is not None and bool(np.all(found[1] > 0))

    if is_beyond(low := _UNSEEN_GROWTH * radius):
        return 0.0
    while top > 2 * low:
        middle = float(np.sqrt(top * low))
        low, top = (low, middle) if is_beyond(middle) else (middle, top)
    return top


def _opening(symmetric: Any, skew: Any, weights: Array) -> float:
    """By Cauchy and Schwarz, edge by edge. For a flow v and a diffusivity D it is v²/D."""
    edges = sparse.coo_array(skew)
    if np.iscomplexobj(edges.data) or not edges.nnz:
        return np.inf
    with np.errstate(divide="ignore"):
        shares = edges.data**2 / np.abs(symmetric[edges.row, edges.col])
    return float((2 * np.bincount(edges.row, shares, len(weights)) / weights).max())


def enclose(stiffness: Any, mass: Any, is_lumped: bool) -> Enclosure:
    weights = mass.diagonal().real * (1 if is_lumped else _least_share(mass))
    adjoint = sparse.csr_array(stiffness.conj().T)
    symmetric, skew = (stiffness + adjoint) / 2, (stiffness - adjoint) / 2
    radius = float(((abs(stiffness) + abs(adjoint)).sum(axis=1) / weights).max() / 2)
    top = vertex = max(_rightmost(symmetric, weights), -np.inf if is_lumped else 0)
    if is_lumped:
        top = min(top, _rightmost(stiffness, weights), _rightmost(adjoint, weights))
    if top > 0:
        couplings = (stiffness - sparse.diags_array(stiffness.diagonal())).data
        is_z_matrix = is_lumped and stiffness.dtype.kind == "f" and np.all(couplings <= 0)
        top = _tightened(stiffness if is_z_matrix else symmetric, mass, top, radius)
    height = float((abs(skew).sum(axis=1) / weights).max())
    return Enclosure(radius, top, height, vertex, _opening(symmetric, skew, weights))
