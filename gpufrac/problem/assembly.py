"""What finite-element codes leave in their matrices: rows of Dirichlet nodes, and one triangle for the whole."""

from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array

_PENALTY = 1e4  # times the largest ordinary diagonal entry


def _couplings(matrix: Any) -> Any:
    """Where the entries off the diagonal are."""
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal())) != 0


def _balanced(matrix: Any) -> Array:
    """The rows that sum to about zero."""
    return np.asarray(np.abs(matrix.sum(axis=1)) <= 1e-4 * np.abs(matrix.diagonal()))


def is_triangle(matrix: Any) -> bool:
    return bool(sparse.triu(matrix, 1).nnz) != bool(sparse.tril(matrix, -1).nnz)


def mirrored(triangle: Any) -> Any:
    return sparse.csr_array(triangle + (triangle - sparse.diags_array(triangle.diagonal())).conj().T)


def is_half_a_laplacian(triangle: Any) -> bool:
    """As against an upwind difference or a decay chain, whose rows do not balance once they are mirrored."""
    return bool(np.mean(_balanced(mirrored(triangle)) & (triangle.diagonal() != 0)) > 1 / 3)


def fixed_nodes(stiffness: Any) -> Array:
    """A mask of the rows that hold nothing off the diagonal, or a penalty."""
    diagonal = np.abs(stiffness.diagonal())
    lone = np.diff(stiffness.indptr) == (diagonal != 0)
    levels = np.unique(diagonal[~lone & (diagonal > 0)])
    # Among identity rows, another lone row is a free node whose neighbours are all fixed.
    if np.sum(lone & (diagonal == 1)) > lone.sum() / 2:
        lone &= (diagonal <= 1) | (diagonal > _PENALTY * levels.min(initial=1))
    for level in levels[1:][levels[1:] > _PENALTY * levels[:-1]]:
        large = diagonal >= level
        # The rows of a good conductor are large too, but they balance.
        if np.all(np.abs(stiffness.sum(axis=1))[large] > diagonal[large] / 10):
            return np.asarray(lone | large)
    return np.asarray(lone)


def looks_constrained(stiffness: Any, mass: Any, fixed: Array) -> bool:
    """Whether the `fixed` nodes bound a mesh, unlike the head of a decay chain or the isolated nodes of a graph."""
    if not fixed.any():
        return False
    free = stiffness[~fixed][:, ~fixed]
    pattern = _couplings(free)
    if not pattern.nnz or (pattern != pattern.T).nnz > pattern.nnz / 2:
        return False
    return not _balanced(free).all() or (mass is not None and bool(_couplings(mass)[fixed].nnz))
