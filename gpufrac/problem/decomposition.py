"""Eigenvalues and eigenvectors of K v = μ M v, checked against a direct solve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice

MAX_CONDITION = 1e6
ACCURACY = 1e-9
_USELESS_ACCURACY = 1e-6
_EPSILON = np.finfo(float).eps
_POLISHED_MODES = 64


@dataclass(frozen=True)
class Decomposition:
    values: Array  # μ
    vectors: Array  # (points, modes)
    inverse: Array  # (modes, points)
    skew: Array | None = None  # the vectors in orthonormal coordinates, unless they are orthonormal
    condition: float = 1.0  # of `skew`


def is_hermitian(matrix: Any) -> bool:
    """To rounding, entry by entry against the diagonal, so that a few huge rows hide nothing."""
    defect = sparse.coo_array(matrix - matrix.conj().T)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    allowed = 32 * _EPSILON * scale[defect.row] * scale[defect.col]
    return bool(np.all(np.abs(defect.data) <= allowed))


def is_positive_definite(matrix: Any) -> bool:
    """Of a Hermitian matrix: elimination down the diagonal meets only positive pivots."""
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    pivots = factors.U.diagonal().real[factors.perm_c]
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return bool(on_diagonal and np.all(pivots > 100 * _EPSILON * np.abs(matrix.diagonal())))


def decompose(name: str, stiffness: Any, mass: Any, hermitian: bool) -> Decomposition:
    """All modes of sparse K and M; M may be None."""
    reduced, root = stiffness.toarray(), None
    if mass is not None:
        root = np.linalg.cholesky(mass.toarray())
        half = linalg.solve_triangular(root, reduced, lower=True)
        reduced = linalg.solve_triangular(root, half.conj().T, lower=True).conj().T
    values, vectors, condition = (*np.linalg.eigh(reduced), None) if hermitian else _general_modes(name, reduced)

    nodal = vectors if root is None else linalg.solve_triangular(root.conj().T, vectors)
    if hermitian:
        candidates = [_polished(stiffness, mass, values, nodal)]
    else:
        inverse = vectors.conj().T if condition is None else np.linalg.inv(vectors)
        inverse = inverse if root is None else inverse @ root.conj().T
        candidates = _cleaned(
            stiffness,
            mass,
            Decomposition(values, nodal, inverse, None if condition is None else vectors, condition or 1.0),
        )

    errors = [_resolvent_error(stiffness, mass, candidate) for candidate in candidates]
    error, result = min(errors), candidates[int(np.argmin(errors))]
    _judge(name, error, result.values, condition)
    return result


def _judge(name: str, error: float, values: Array, condition: float | None = None) -> None:
    if error <= ACCURACY:
        return
    sizes = np.abs(values[values != 0])
    spread = f"its eigenvalues span a factor of {sizes.max(initial=0) / sizes.min(initial=np.inf):.1e}"
    found = f"{name} is diagonalised only to {error:.0e}, against a direct solve: {spread}"
    if condition is not None:
        raise _ill_conditioned(f"{found}, and its eigenvectors have condition number {condition:.1e}")
    fix = "Remove penalised boundary rows if there are any, or set `modes` to keep only the slowest modes"
    if not error <= _USELESS_ACCURACY:
        raise InputError(f"{found}, which is its condition number. {fix}")
    notice(f"{found}. Expect no more digits than that. {fix}")


def slowest_modes(name: str, stiffness: Any, mass: Any, count: int) -> Decomposition:
    """The `count` modes nearest zero of a Hermitian problem."""
    size = stiffness.shape[0]
    if 2 * count + 1 >= size:
        every = decompose(name, stiffness, mass, hermitian=True)
        kept = np.argsort(np.abs(every.values), kind="stable")[:count]
        return Decomposition(every.values[kept], every.vectors[:, kept], every.inverse[kept])
    typical = np.median(np.abs(stiffness.diagonal() / (1 if mass is None else mass.diagonal())))
    shift = -1e-7 * (typical or 1)  # just off zero, which may be an eigenvalue
    shifted = sparse.csc_array(stiffness - shift * (sparse.eye_array(size) if mass is None else mass))
    try:
        solve = splu(shifted).solve
        inverse = LinearOperator(shifted.shape, solve, dtype=shifted.dtype)
        start = np.random.default_rng(0).standard_normal(size)
        _, vectors = eigsh(stiffness.astype(shifted.dtype), count, mass, sigma=shift, v0=start, OPinv=inverse)
    except (ArpackError, RuntimeError) as error:
        raise InputError(f"the slowest modes of {name} were not found ({error}); try another `modes`") from None
    # One more solve removes traces of very stiff modes, which would swamp the products with K.
    vectors = solve(_weighted(mass, vectors))
    vectors /= np.linalg.norm(vectors, axis=0)
    adjoint = vectors.conj().T
    values, mixing = linalg.eigh(adjoint @ (stiffness @ vectors), adjoint @ _weighted(mass, vectors))
    found = _polished(stiffness, mass, values, vectors @ mixing)

    correction = solve(stiffness @ found.vectors - _weighted(mass, found.vectors) * found.values)
    correction -= found.vectors @ (found.inverse @ correction)
    _judge(name, float(np.max(np.abs(correction).max(axis=0) / np.abs(found.vectors).max(axis=0))), found.values)
    return found


def _weighted(mass: Any, vectors: Array) -> Array:
    return np.asarray(vectors if mass is None else mass @ vectors)


def _ill_conditioned(finding: str) -> InputError:
    return InputError(
        f"{finding}, so splitting it into modes would not give nine digits. "
        "The matrix is defective or far from symmetric: weaken the advection, or symmetrise it by a change of variables"
    )


def _general_modes(name: str, matrix: Array) -> tuple[Array, Array, float | None]:
    """Eigenvalues, eigenvectors, and their condition number unless they are orthonormal."""
    adjoint, size = matrix.conj().T, np.linalg.norm(matrix, 1)
    if np.abs(matrix @ adjoint - adjoint @ matrix).max() <= 1e-12 * size**2:
        triangle, vectors = linalg.schur(matrix, output="complex")
        if np.abs(np.triu(triangle, 1)).max() <= 100 * _EPSILON * size:
            return triangle.diagonal().copy(), vectors, None
    values, vectors = np.linalg.eig(matrix)
    condition = float(np.linalg.cond(vectors))
    if not condition <= MAX_CONDITION:
        raise _ill_conditioned(f"the eigenvectors of {name} have condition number {condition:.1e}")
    return values, vectors, condition


def _polished(stiffness: Any, mass: Any, values: Array, vectors: Array) -> Decomposition:
    """Correct the slow modes to first order: LAPACK's errors are relative to the largest eigenvalue."""
    slow = np.argsort(np.abs(values))[:_POLISHED_MODES]
    for _ in range(2):
        residual = stiffness @ vectors[:, slow] - _weighted(mass, vectors[:, slow]) * values[slow]
        coupling, gaps = vectors.conj().T @ residual, values[slow] - values[:, None]
        separate = np.abs(gaps) > 1e6 * np.abs(coupling)
        turn = np.where(separate, coupling / np.where(separate, gaps, 1), 0)
        values[slow] += coupling[slow, np.arange(len(slow))].real
        turn[slow] = (turn[slow] - turn[slow].conj().T) / 2  # a rotation, so that the vectors stay orthonormal
        correction, before = vectors @ turn, vectors[:, slow]
        turn[slow] = 0
        vectors -= before @ turn.conj().T
        vectors[:, slow] += correction
    sizes = np.abs(vectors[:, slow])
    rounding = 8 * _EPSILON * np.sum(sizes * (abs(stiffness) @ sizes), axis=0)
    values[slow] = np.where(np.abs(values[slow]) <= rounding, 0, values[slow])
    values[np.abs(values) <= 4 * _EPSILON * np.abs(values).max() * (values[slow] == 0).all()] = 0
    return Decomposition(values, vectors, np.ascontiguousarray(_weighted(mass, vectors).conj().T))


def _cleaned(stiffness: Any, mass: Any, found: Decomposition) -> list[Decomposition]:
    """With any real or imaginary part of μ that is rounding set to zero: as found, and corrected by its residual.

    The correction helps slow modes, but skew eigenvectors amplify it, so neither version is always the better.
    """
    left = found.inverse
    if mass is not None:
        left = splu(sparse.csc_array(mass.T, dtype=left.dtype)).solve(np.ascontiguousarray(left.T)).T
    residual = stiffness @ found.vectors - _weighted(mass, found.vectors) * found.values
    values = found.values + np.sum(left.T * residual, axis=0)
    rounding = 8 * _EPSILON * np.sum(np.abs(left.T) * (abs(stiffness) @ np.abs(found.vectors)), axis=0)

    def cleaned(version: Array) -> Decomposition:
        parts = np.where(np.abs(values.real) <= rounding, 0, version.real)
        if np.iscomplexobj(values):
            parts = parts + 1j * np.where(np.abs(values.imag) <= rounding, 0, version.imag)
        return replace(found, values=parts)

    return [cleaned(found.values), cleaned(values)]


def _resolvent_error(stiffness: Any, mass: Any, found: Decomposition) -> float:
    """Relative difference between (σM + K)⁻¹Mb through the modes and by a refined LU solve, for a slow σ."""
    sizes = np.abs(found.values[found.values != 0])
    if not sizes.size:
        return 0.0
    shifts = sizes.min() * np.exp(1j * np.linspace(0.3, 6, 16))
    shift = shifts[np.argmax(np.abs(shifts[:, None] + found.values).min(axis=1))]
    mass = sparse.eye_array(len(found.values), format="csr") if mass is None else mass
    load = 1 + np.random.default_rng(0).standard_normal((len(found.values), 2))
    factors = splu(sparse.csc_array(shift * mass + stiffness))
    direct = np.zeros(load.shape, np.clongdouble)
    for _ in range(3):
        residual = mass @ (load - shift * direct) - stiffness @ direct
        direct += factors.solve(residual.astype(complex))
    modal = (found.inverse @ load) / (shift + found.values[:, None])
    through_modes = found.vectors @ modal.real + 1j * (found.vectors @ modal.imag)
    return float(np.abs(through_modes - direct).max() / np.abs(direct).max())
