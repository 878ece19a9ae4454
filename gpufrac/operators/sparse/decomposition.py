"""All eigenvalues and eigenvectors of K v = μ M v, checked by residuals at every time scale."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg

from gpufrac.arrays import Array
from gpufrac.errors import notice
from gpufrac.operators.operator import NoModesError
from gpufrac.operators.sparse.pencil import EPSILON, Pencil

MAX_CONDITION = 1e6
ACCURACY = 1e-9
_USELESS_ACCURACY = 1e-6
_TRUSTED_SPAN = 1e4  # of the eigenvalues that one call of LAPACK gives to 12 digits
_MARGIN = 4  # by which other data may fare worse than the probes


@dataclass(frozen=True)
class Decomposition:
    values: Array  # μ
    vectors: Array  # (points, modes)
    inverse: Array  # (modes, points)
    skew: Array | None = None  # the vectors in orthonormal coordinates, unless they are orthonormal
    condition: float = 1.0  # of `skew`


class Rounded(Protocol):
    pencil: Pencil

    def zeros(self, values: Array, right: Array, left: Array | None = None) -> Array:
        """A mask of the `values` that are zero but for rounding."""


def decompose(name: str, rounding: Rounded, hermitian: bool, is_strict: bool = False) -> Decomposition:
    """If it `is_strict`, it gives nine digits or none."""
    pencil = rounding.pencil
    reduced, root = pencil.stiffness.toarray(), None
    if pencil.mass is not None:
        root = np.linalg.cholesky(pencil.mass.toarray())
        half = linalg.solve_triangular(root, reduced, lower=True)
        reduced = linalg.solve_triangular(root, half.conj().T, lower=True).conj().T
    values, vectors, condition = (*np.linalg.eigh(reduced), None) if hermitian else _general_modes(name, reduced)

    nodal = vectors if root is None else linalg.solve_triangular(root.conj().T, vectors)
    if hermitian:
        refine(pencil, values, nodal)
        found, left = orthonormal(pencil, values, nodal), nodal.conj()
        is_zero, versions = rounding.zeros(values, nodal), [values]
    else:
        inverse = vectors.conj().T if condition is None else np.linalg.inv(vectors)
        left = inverse.T if root is None else linalg.solve_triangular(root.T, inverse.T)
        inverse = inverse if root is None else inverse @ root.conj().T
        found = Decomposition(values, nodal, inverse, None if condition is None else vectors, condition or 1.0)
        is_zero, versions = _corrected(rounding, found, left)

    errors = [_resolvent_error(pencil, replace(found, values=version), left, is_zero) for version in versions]
    values = np.where(is_zero, 0, versions[int(np.argmin(errors))])
    judge(name, _MARGIN * min(errors), values, condition, is_strict)
    return replace(found, values=values)


def orthonormal(pencil: Pencil, values: Array, vectors: Array) -> Decomposition:
    return Decomposition(values, vectors, np.ascontiguousarray(pencil.weighted(vectors).conj().T))


def judge(name: str, error: float, values: Array, condition: float | None = None, is_strict: bool = False) -> None:
    if error <= ACCURACY:
        return
    sizes = np.abs(values[values != 0])
    found = f"{name} is diagonalised only to {error:.0e}: the eigenvalues found span a factor of "
    found += f"{sizes.max(initial=0) / sizes.min(initial=np.inf):.1e}"
    if condition is not None:
        found += f", and the eigenvectors have condition number {condition:.1e}"
    if is_strict or not error <= _USELESS_ACCURACY:
        raise NoModesError(f"{found}. It is too ill-conditioned to split into modes; use a coarser or more even mesh")
    notice(f"{found}. Expect no more digits than that")


def refine(pencil: Pencil, values: Array, vectors: Array) -> None:
    """Correct the slow modes of a Hermitian pair in place: LAPACK's errors are relative to the largest eigenvalue.

    The slow modes are turned away from the others to first order, and diagonalised among themselves; then the slow
    ones among those, and so on.
    """
    slow = np.arange(len(values))
    while (slow := slow[_TRUSTED_SPAN * np.abs(values[slow]) < np.abs(values[slow]).max()]).size:
        before = vectors[:, slow]
        coupling, gaps = vectors.conj().T @ pencil.residual(values[slow], before), values[slow] - values[:, None]
        separate = np.abs(gaps) > 1e7 * np.abs(coupling)
        separate[slow] = False
        turn = np.where(separate, coupling / np.where(separate, gaps, 1), 0)
        turned = before + vectors @ turn
        vectors -= before @ turn.conj().T  # a rotation, so that the vectors stay orthonormal
        values[slow], mixing = np.linalg.eigh(turned.conj().T @ pencil.stiff(turned))
        vectors[:, slow] = turned @ mixing


def _general_modes(name: str, matrix: Array) -> tuple[Array, Array, float | None]:
    """Eigenvalues, eigenvectors, and their condition number unless they are orthonormal."""
    adjoint, size = matrix.conj().T, np.linalg.norm(matrix, 1)
    if np.abs(matrix @ adjoint - adjoint @ matrix).max() <= 1e-12 * size**2:
        triangle, vectors = linalg.schur(matrix, output="complex")
        if np.abs(np.triu(triangle, 1)).max() <= 100 * EPSILON * size:
            return triangle.diagonal().copy(), vectors, None
    values, vectors = np.linalg.eig(matrix)
    condition = float(np.linalg.cond(vectors))
    if not condition <= MAX_CONDITION:
        raise NoModesError(
            f"the eigenvectors of {name} have condition number {condition:.1e}, so splitting it into modes would not "
            "give nine digits: it is defective or far from symmetric. A sweep does without them, but "
            "`power` and the theory cannot"
        )
    return values, vectors, condition


def _corrected(rounding: Rounded, found: Decomposition, left: Array) -> tuple[Array, list[Array]]:
    """Which μ are zero; and μ as found and corrected by its residual, without a real or imaginary part of rounding.

    The correction helps slow modes, but skew eigenvectors amplify it, so neither version is always the better.
    """
    pencil = rounding.pencil
    values = found.values + np.sum(left * pencil.residual(found.values, found.vectors), axis=0)
    noise = 8 * EPSILON * np.sum(np.abs(left) * (abs(pencil.stiffness) @ np.abs(found.vectors)), axis=0)
    is_zero = rounding.zeros(values, found.vectors, left)
    versions = [np.where(is_zero, values, found.values), values]
    if np.iscomplexobj(values):
        is_real = np.abs(values.imag) <= noise
        is_imaginary = ~is_real & (np.abs(values.real) <= noise)
        versions = [np.where(is_imaginary, 0, one.real) + 1j * np.where(is_real, 0, one.imag) for one in versions]
    return is_zero, versions


def _times(matrix: Array, columns: Array) -> Array:
    """Without a complex copy of a real matrix."""
    if np.iscomplexobj(matrix):
        return np.asarray(matrix @ columns)
    return np.asarray(matrix @ np.ascontiguousarray(columns).view(float)).view(complex)


def _resolvent_error(pencil: Pencil, found: Decomposition, left: Array, is_zero: Array) -> float:
    """The worst relative error of (σM + K)⁻¹Mb through the modes, for a σ in each decade of the spectrum.

    The error is what one step of iterative refinement, with an exact residual, would add.
    """
    sizes = np.abs(found.values[~is_zero & (found.values != 0)])
    if not sizes.size:
        return 0.0
    decades = np.unique(np.rint(np.log10(sizes / sizes.min())))
    circles = sizes.min() * 10 ** decades[:, None] * np.exp(1j * np.linspace(0.3, 6, 16))
    shifts = np.repeat([ring[np.argmax(np.abs(ring[:, None] + found.values).min(axis=1))] for ring in circles], 2)
    load = 1 + np.random.default_rng(0).standard_normal((pencil.size, len(shifts)))
    poles = shifts + found.values[:, None]
    solution = _times(found.vectors, (found.inverse @ load) / poles)
    residual = pencil.weighted(load) - pencil.residual(-shifts, solution)
    error = _times(found.vectors, _times(left.T, residual) / poles)
    return float(np.max(np.abs(error).max(axis=0) / np.abs(solution).max(axis=0)))
