"""The tables of Radau IIA, each right to the last digit of a double.

The eigenvectors of the method's matrix B are ill-conditioned, so all is found with 50 decimal digits and rounded once.
That gives the same tables on every platform. Arrays of `Decimal` objects stand for matrices of that precision.
"""

from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

import numpy as np
from numpy.polynomial import legendre, polynomial

from gpufrac.arrays import Array

_DIGITS = 50
_NEWTON_STEPS = 2  # Each doubles the digits of a start that has about twelve.


@dataclass(eq=False, repr=False)
class RadauTables:
    """Z stands for the changes of u from the start of a step to its stages, and h for the step's length."""

    nodes: Array  # c, as shares of the step
    matrix: Array  # B
    slopes: Array  # B⁻¹, which takes Z to h·u′ at the stages
    analysis: Array  # from Z to the Legendre coefficients of the polynomial through 0 and Z
    of_cosines: Array  # from Z to the Chebyshev coefficients of that polynomial
    extrapolating: Array  # from values at the stages to their own polynomial at the start of the step
    polynomials: Array  # in z: the row sums and the last row of adj(I + zB), and then det(I + zB)
    shifts: Array  # B⁻¹ = vectors · diag(shifts) · inverse
    vectors: Array
    inverse: Array


def _precise(values: Array) -> Array:
    return np.asarray(np.frompyfunc(Decimal, 1, 1)(np.asarray(values, float)))


def _inverse(matrix: Array) -> Array:
    """Return the inverse, by Newton's iteration from the inverse in double precision."""
    identity = _precise(np.eye(len(matrix)))
    inverse = _precise(np.linalg.inv(matrix.astype(float)))
    for _ in range(_NEWTON_STEPS):
        inverse = inverse + inverse @ (identity - matrix @ inverse)
    return inverse


def _legendre_values(x: Array, degree: int) -> Array:
    """Return P₀(x) to P_degree(x) as columns, by Bonnet's recurrence."""
    values = [0 * x + 1, x]
    for n in range(1, degree):
        values.append(((2 * n + 1) * x * values[n] - n * values[n - 1]) / (n + 1))
    return np.stack(values[: degree + 1], axis=1)


def _chebyshev_values(x: Array, degree: int) -> Array:
    """Return T₀(x) to T_degree(x) as columns."""
    values = [0 * x + 1, x]
    for n in range(1, degree):
        values.append(2 * x * values[n] - values[n - 1])
    return np.stack(values[: degree + 1], axis=1)


def _radau_points(stages: int) -> Array:
    """Return the roots of P_s − P_(s−1) in (−1, 1], of which the last is 1."""
    series = [0] * (stages - 1) + [-1, 1]
    x = _precise(np.sort(legendre.legroots(series).real)[:-1])
    for _ in range(_NEWTON_STEPS):
        values = _legendre_values(x, stages)
        # (1 + x)·(P_s − P_(s−1))′ = s·(P_s + P_(s−1))
        slope = stages * (values[:, -1] + values[:, -2]) / (x + 1)
        x = x - (values[:, -1] - values[:, -2]) / slope
    return np.append(x, np.array([Decimal(1)]))


def _legendre_integrals(x: Array) -> Array:
    """Return the integrals of P₀ to P_(s−1) from −1 to each of s points, as columns."""
    values = _legendre_values(x, len(x))
    higher = [(values[:, n + 1] - values[:, n - 1]) / (2 * n + 1) for n in range(1, len(x))]
    return np.stack([x + 1, *higher], axis=1)


def _resolvent_polynomials(matrix: Array) -> tuple[Array, Array]:
    """Return the coefficients in z of adj(I + zB) and of det(I + zB), by the recurrence of Faddeev and LeVerrier."""
    identity = _precise(np.eye(len(matrix)))
    adjugate = [identity]
    determinant = [Decimal(1)]
    for k in range(1, len(matrix) + 1):
        product = matrix @ adjugate[-1]
        determinant.append(np.trace(product) / k)
        adjugate.append(determinant[k] * identity - product)
    adjugate[-1] = 0 * identity  # by the theorem of Cayley and Hamilton
    return np.array(adjugate), np.array(determinant)


# Decimal has no complex numbers, so a complex array has a last axis for its real and its imaginary part.


def _times(left: Array, right: Array) -> Array:
    real = left[..., 0] * right[..., 0] - left[..., 1] * right[..., 1]
    imaginary = left[..., 0] * right[..., 1] + left[..., 1] * right[..., 0]
    return np.stack([real, imaginary], axis=-1)


def _over(left: Array, right: Array) -> Array:
    conjugate = right * np.array([1, -1])
    return np.asarray(_times(left, conjugate) / (right * right).sum(axis=-1, keepdims=True))


def _rounded(pairs: Array) -> Array:
    return np.asarray(pairs[..., 0].astype(float) + 1j * pairs[..., 1].astype(float))


def _polynomial_at(coefficients: Array, points: Array) -> Array:
    """Return (points, polynomials, 2), from real coefficients (powers, polynomials) and complex points."""
    powers = [0 * points + np.array([1, 0])]
    while len(powers) < len(coefficients):
        powers.append(_times(powers[-1], points))
    return np.asarray(coefficients.T @ np.stack(powers, axis=1))


def _eigensystem(adjugate: Array, determinant: Array) -> list[Array]:
    """Return the eigenvalues of B⁻¹, its eigenvectors, and their inverse.

    At a root of the determinant, the adjugate over its trace is the projector on one eigenvector.
    """
    roots = np.sort_complex(polynomial.polyroots(determinant.astype(float)))
    poles = _precise(np.stack([roots.real, roots.imag], axis=1))
    derivative = determinant[1:] * np.arange(1, len(determinant))
    for _ in range(_NEWTON_STEPS):
        step = _over(_polynomial_at(determinant[:, None], poles), _polynomial_at(derivative[:, None], poles))
        poles = poles - step[:, 0]
    last_columns = _polynomial_at(adjugate[:, :, -1], poles)
    last_rows = _polynomial_at(adjugate[:, -1], poles)
    traces = _polynomial_at(np.trace(adjugate, axis1=1, axis2=2)[:, None], poles)
    # Each eigenvector is scaled to end in 1, so that the last stage, which is the step's result, has no rounded entry.
    vectors = _over(last_columns, last_columns[:, -1:])
    inverse = _over(last_rows, traces)
    return [-_rounded(poles), _rounded(vectors).T, _rounded(inverse)]


def radau_tables(stages: int) -> RadauTables:
    """Return the tables for that many stages. With one stage, the method is backward Euler and they are real."""
    with localcontext(Context(prec=_DIGITS)):
        x = _radau_points(stages)
        with_start = np.append(np.array([Decimal(-1)]), x)
        to_legendre = _inverse(_legendre_values(x, stages - 1))
        matrix = _legendre_integrals(x) @ to_legendre / 2
        adjugate, determinant = _resolvent_polynomials(matrix)
        shifts, vectors, inverse = (part if stages > 1 else part.real for part in _eigensystem(adjugate, determinant))
        return RadauTables(
            nodes=((x + 1) / 2).astype(float),
            matrix=matrix.astype(float),
            slopes=_inverse(matrix).astype(float),
            analysis=_inverse(_legendre_values(with_start, stages))[:, 1:].astype(float),
            of_cosines=_inverse(_chebyshev_values(with_start, stages))[:, 1:].astype(float),
            extrapolating=((-1) ** np.arange(stages) @ to_legendre).astype(float),
            polynomials=np.vstack([adjugate.sum(axis=2).T, adjugate[:, -1].T, determinant]).astype(float),
            shifts=shifts,
            vectors=vectors,
            inverse=inverse,
        )
