"""The eigenvalues of a small Jacobian, by the QR algorithm with Wilkinson's shifts."""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.functions import sqrt
from gpufrac.engines.integrator.rules.growth import LARGEST_EIGENVALUE
from gpufrac.engines.integrator.rules.state import EPSILON
from gpufrac.translator.signature import Count, Real, loop

_BALANCING_SWEEPS = 3
_MAX_SWEEPS = 30  # for each eigenvalue
_ODD_SHIFT_EVERY = 8  # sweeps. A cycle such as that of a permutation matrix needs one.


def scaled_entry(form: Form, slopes: Any, entry: Count, scales: Any) -> Real:
    """Return an entry of the Jacobian times the scale of its row's unknown."""
    value = slopes[entry] * scales[form.entries[entry, 0] // form.width]
    return np.where(np.abs(value) < LARGEST_EIGENVALUE, value, 0.0)


def eigenvalues(form: Form, slopes: Any, scales: Any) -> Any:
    """Return the n eigenvalues of the Jacobian with the entries `slopes`, each row times its unknown's scale."""
    n = form.size
    matrix = np.zeros((n, n))
    for entry in range(len(form.entries)):
        matrix[form.entries[entry, 0], form.entries[entry, 1]] = scaled_entry(form, slopes, entry, scales)
    for k in form.algebraic:
        for i in range(k * form.width, (k + 1) * form.width):
            _eliminate(matrix, n, i)
    found = np.empty(n, complex)
    if n == 1:
        found[0] = matrix[0, 0]
    elif n == 2:
        mean = (matrix[0, 0] + matrix[1, 1]) * 0.5
        discriminant = ((matrix[0, 0] - matrix[1, 1]) * 0.5) ** 2 + matrix[0, 1] * matrix[1, 0]
        size = np.sqrt(np.abs(discriminant))
        root = np.where(discriminant < 0, complex(0.0, size), complex(size, 0.0))
        found[0] = mean + root
        found[1] = mean - root
    else:
        _balance(matrix, n)
        _by_qr(matrix, n, found)
    return found


def _eliminate(matrix: Any, n: int, i: Count) -> None:
    """Eliminate an algebraic component, which equals its row of the matrix times all components."""
    row = matrix[i] * (1 / (1 - matrix[i, i]))
    for other in loop(n):
        passed_on = matrix[other, i] * row
        matrix[other] += np.where(np.abs(passed_on) < LARGEST_EIGENVALUE, passed_on, 0.0)
    matrix[i] = 0.0
    matrix[:, i] = 0.0


def _balance(matrix: Any, n: int) -> None:
    """Scale the unknowns so that each row is as large as its column, for they may have very different units.

    If one of the two is 0 off the diagonal, the other changes no eigenvalue, and is made 0 as well.
    """
    for _ in loop(_BALANCING_SWEEPS):
        for i in loop(n):
            diagonal = matrix[i, i]
            matrix[i, i] = 0.0
            row = np.sum(np.abs(matrix[i]))
            column = np.sum(np.abs(matrix[:, i]))
            is_coupled = (row > 0) & (column > 0)
            factor = np.sqrt(row) / np.sqrt(column)
            matrix[:, i] *= np.where(is_coupled, factor, 0.0)
            matrix[i] *= np.where(is_coupled, 1 / factor, 0.0)
            matrix[i, i] = diagonal


def _size(z: Any) -> Real:
    return np.abs(z.real) + np.abs(z.imag)


def _rotation(upper: Any, lower: Any) -> tuple[Any, Any]:
    """Return c and s of the unitary matrix [[c̄, s̄], [−s, c]] that takes (upper, lower) to (r, 0)."""
    squares = upper.real**2 + upper.imag**2 + lower.real**2 + lower.imag**2
    is_needed = squares > 1e-290
    scale = 1 / np.sqrt(squares)
    return np.where(is_needed, upper * scale, 1 + 0j), np.where(is_needed, lower * scale, 0j)


def _rotate_rows(matrix: Any, i: Count, c: Any, s: Any, first: Count, end: Count) -> None:
    """Rotate the rows i and i + 1, in the columns from `first` to before `end`."""
    for j in loop(first, end):
        upper = matrix[i, j]
        lower = matrix[i + 1, j]
        matrix[i, j] = np.conj(c) * upper + np.conj(s) * lower
        matrix[i + 1, j] = c * lower - s * upper


def _rotate_columns(matrix: Any, j: Count, c: Any, s: Any, end: Count) -> None:
    """Apply the inverse rotation to the columns j and j + 1, in the rows before `end`."""
    for i in loop(end):
        left = matrix[i, j]
        right = matrix[i, j + 1]
        matrix[i, j] = c * left + s * right
        matrix[i, j + 1] = np.conj(c) * right - np.conj(s) * left


def _wilkinson_shift(matrix: Any, last: Count) -> Any:
    """Return the eigenvalue of the last 2×2 block that is nearer to its last entry."""
    half_gap = (matrix[last - 1, last - 1] - matrix[last, last]) * 0.5
    root = sqrt(half_gap * half_gap + matrix[last - 1, last] * matrix[last, last - 1])
    is_aligned = (np.conj(half_gap) * root).real >= 0
    return matrix[last, last] + (half_gap - np.where(is_aligned, root, -root))


def _by_qr(real_matrix: Any, n: int, found: Any) -> None:
    matrix = np.empty((n, n), complex)
    norm = 0.0
    for i in loop(n):
        matrix[i] = real_matrix[i]
        norm += np.sum(np.abs(real_matrix[i]))
    for j in loop(n - 2):  # to Hessenberg's form
        for i in loop(n - 2, j, -1):
            c, s = _rotation(matrix[i, j], matrix[i + 1, j])
            _rotate_rows(matrix, i, c, s, j, n)
            _rotate_columns(matrix, i, c, s, n)

    for last in loop(n - 1, 0, -1):
        sweeps = 0
        while (_size(matrix[last, last - 1]) > EPSILON * norm) & (sweeps < _MAX_SWEEPS):
            sweeps += 1
            odd_shift = matrix[last, last] + _size(matrix[last, last - 1]) * (0.8 + 0.6j)
            _sweep(matrix, n, last, np.where(sweeps % _ODD_SHIFT_EVERY == 0, odd_shift, _wilkinson_shift(matrix, last)))
    for i in loop(n):
        found[i] = matrix[i, i]


def _sweep(matrix: Any, n: int, last: Count, shift: Any) -> None:
    """Factorise the leading block, less the shift, as QR, and replace it by RQ plus the shift."""
    rotations = np.empty((n, 2), complex)
    for i in loop(last + 1):
        matrix[i, i] -= shift
    for i in loop(last):
        c, s = _rotation(matrix[i, i], matrix[i + 1, i])
        _rotate_rows(matrix, i, c, s, i, last + 1)
        rotations[i, 0] = c
        rotations[i, 1] = s
    for j in loop(last):
        _rotate_columns(matrix, j, rotations[j, 0], rotations[j, 1], j + 2)
    for i in loop(last + 1):
        matrix[i, i] += shift
