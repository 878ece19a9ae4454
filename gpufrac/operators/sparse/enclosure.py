"""A region that holds the spectrum of A = −M⁻¹K, from its entries and from the signs of pivots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


def outlines_of(enclosures: Sequence[Enclosure]) -> Array:
    """Return a row for each, with points along the real axis and the edge at every scale.

    They stand in for the eigenvalues.
    """
    numbers = np.array([(one.radius, one.top, one.height, one.vertex, one.opening or 1) for one in enclosures])
    radius, top, height, vertex, opening = numbers.T[..., None]
    heights = height * _HEIGHTS
    bent = vertex - heights**2 / opening
    edge = np.maximum(np.minimum(top, bent), -radius) + 1j * heights
    # Along the flat part of the edge by angle, since that is how a scheme's limit varies.
    first = np.arctan2(height, edge[:, :1].real)
    last = np.arctan2(height, -radius)
    angles = first + (last - first) * np.linspace(0, 1, _FLAT_POINTS + 1)[1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        flat = np.where(height != 0, height / np.tan(angles), -radius) + 1j * height
    edge = np.hstack([edge, flat])
    return np.hstack([top, np.minimum(top, -radius * _LEVELS), edge, edge.conj()])


class Mirrored(NamedTuple):
    """The entries of a matrix beside those of its adjoint, wherever either has one."""

    rows: Array
    is_diagonal: Array
    entries: Array
    of_adjoint: Array

    def row_sums(self, values: Array) -> Array:
        return np.bincount(self.rows, values)

    def rightmost(self, entries: Array, weights: Array) -> float:
        """Return the right end of Gershgorin's discs of −entries / weights, without what rounding adds."""
        sizes = self.row_sums(np.abs(entries))
        diagonal = entries[self.is_diagonal]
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


def _opening(mirrored: Mirrored, symmetric: Array, skew: Array, weights: Array) -> float:
    """By Cauchy and Schwarz, edge by edge. For a flow v and a diffusivity D it is v²/D."""
    if np.iscomplexobj(skew) or not skew.any():
        return np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(skew != 0, skew**2 / np.abs(symmetric), 0)
    return float((2 * mirrored.row_sums(shares) / weights).max())


def enclose(mirrored: Mirrored, weights: Array, matrices: Callable[[], tuple[Any, Any]], is_lumped: bool) -> Enclosure:
    """Enclose the spectrum, from the entries of K and the diagonal of M. `matrices` gives both, if they are needed."""
    if not is_lumped:
        weights = weights * _least_share(matrices()[1])
    *_, entries, adjoint = mirrored
    symmetric = (entries + adjoint) / 2
    skew = (entries - adjoint) / 2
    radius = float((mirrored.row_sums(np.abs(entries) + np.abs(adjoint)) / weights).max() / 2)
    top = vertex = max(mirrored.rightmost(symmetric, weights), -np.inf if is_lumped else 0)
    if is_lumped:
        top = min(top, mirrored.rightmost(entries, weights), mirrored.rightmost(adjoint, weights))
    if top > 0:
        stiffness, mass = matrices()
        is_z_matrix = is_lumped and entries.dtype.kind == "f" and np.all(entries[~mirrored.is_diagonal] <= 0)
        top = _tightened(stiffness if is_z_matrix else (stiffness + stiffness.conj().T) / 2, mass, top, radius)
    height = float((mirrored.row_sums(np.abs(skew)) / weights).max())
    return Enclosure(radius, top, height, vertex, _opening(mirrored, symmetric, skew, weights))
