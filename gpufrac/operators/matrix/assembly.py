"""What finite-element codes leave in their matrices: rows of Dirichlet nodes, and one triangle for the whole."""

from typing import Any

import numpy as np
from scipy import sparse

from gpufrac.arrays import Array

_PENALTY = 1e4  # times the largest ordinary diagonal entry
_SURE_PENALTY = 1e12  # beyond which it makes no difference if the node is free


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


def mirrored_but_for_fixed_rows(triangle: Any) -> tuple[Any, str]:
    """Mirroring would fill a Dirichlet row from its column, if that was not cleared. Also what was decided."""
    whole = mirrored(triangle)
    filled = _lone(triangle) & ~_lone(whole)
    fixed = filled & np.isin(triangle.diagonal(), (0, 1))
    # The free corners of a rectangle have a 1 there too, but their rows balance.
    if fixed.sum() <= 4 and _balanced(whole)[fixed].all():
        fixed[:] = False
    decided = (
        f". Some rows hold nothing off the diagonal of that triangle: {_rows(fixed)} left so, as fixed, and "
        f"{_rows(filled & ~fixed)} filled in. If that is wrong, give both triangles"
    )
    image = sparse.diags_array(1.0 * ~fixed) @ (whole - triangle)
    return sparse.csr_array(triangle + image), decided if filled.any() else ""


def is_half_a_laplacian(triangle: Any) -> bool:
    """As against an upwind difference or a decay chain, whose rows do not balance once they are mirrored."""
    return bool(np.mean(_balanced(mirrored(triangle)) & (triangle.diagonal() != 0)) > 1 / 3)


def _lone(matrix: Any) -> Array:
    """The rows that hold nothing off the diagonal."""
    return np.asarray(np.diff(matrix.indptr) == (matrix.diagonal() != 0))


def _penalised(stiffness: Any, lone: Array, gap: float) -> Array:
    diagonal = np.abs(stiffness.diagonal())
    levels = np.unique(diagonal[~lone & (diagonal > 0)])
    for level in levels[1:][levels[1:] > gap * levels[:-1]]:
        large = diagonal >= level
        # The rows of a good conductor are large too, but they balance.
        if np.all(np.abs(stiffness.sum(axis=1))[large] > diagonal[large] / 10):
            # On a graded mesh, a penalty at the coarse end need not stand out from the rows at the fine end.
            return np.asarray(large | (~lone & (diagonal > gap * (abs(stiffness).sum(axis=1) - diagonal))))
    return np.zeros_like(lone)


def fixed_nodes(stiffness: Any) -> tuple[Array, list[str]]:
    """A mask of the rows that hold nothing off the diagonal, or a penalty; and what was decided in doubt."""
    diagonal, lone = np.abs(stiffness.diagonal()), _lone(stiffness)
    large = penalised = _penalised(stiffness, lone, _PENALTY)
    # A stiff element leaves a row just like a penalty once the column of its fixed neighbour is cleared.
    if lone.any():
        penalised = _penalised(stiffness, lone, _SURE_PENALTY)
    fixed, decided = lone | penalised, []
    # Among identity rows, another lone row may be a free node whose neighbours are all fixed.
    if np.sum(lone & (diagonal == 1)) > lone.sum() / 2:
        ordinary = diagonal[~lone & (diagonal > 0)].min(initial=1)
        others = lone & ~penalised & ~np.isin(diagonal, (0, 1)) & (diagonal <= _PENALTY * ordinary)
        # Assembly cell by cell adds a 1 for each cell at the node.
        counts = (diagonal % 1 == 0) & np.isin(diagonal[others], (2, 3)).any()
        fixed &= ~others | counts | (diagonal < 1)
        if others.any():
            decided.append(
                f"has rows with nothing off the diagonal that are not those of the identity: {_rows(others & fixed)} "
                f"dropped as fixed, {_rows(others & ~fixed)} kept as free among fixed neighbours"
            )
    if penalised.any():
        decided.append(
            f"had {_rows(penalised)} dropped for a penalty, and {_rows(fixed & ~penalised)} for holding nothing off "
            "the diagonal. A strong Robin or reaction term looks like a penalty too"
        )
    if np.any(large & ~fixed):
        decided.append(
            f"had {_rows(large & ~fixed)} kept as free, though as large as a penalty, since other rows mark the "
            "fixed nodes by holding nothing off the diagonal"
        )
    return fixed, decided


def _rows(mask: Array) -> str:
    return "1 row" if mask.sum() == 1 else f"{mask.sum():,} rows"


def looks_constrained(stiffness: Any, mass: Any, fixed: Array) -> bool:
    """Whether the `fixed` nodes bound a mesh, unlike the head of a decay chain or the isolated nodes of a graph."""
    if not fixed.any():
        return False
    free = stiffness[~fixed][:, ~fixed]
    pattern = _couplings(free)
    if not pattern.nnz or (pattern != pattern.T).nnz > pattern.nnz / 2:
        return False
    return not _balanced(free).all() or (mass is not None and bool(_couplings(mass)[fixed].nnz))
