"""Rules for a step of any length.

The Caputo kernel is a mixture of exponentials, and each has a state y with y′ = −x·y + u′. A rule says how one step of
length h advances them, and what the step itself adds to ∂^order u at its stages. With Radau IIA (matrix B, nodes c) and
the changes Z of u up to the stages,

    ∂^order u = (hB)^−order Z + Σ_q μ_q (I + x_q hB)⁻¹ 1 · y_q,      y_q ← last row of (I + x_q hB)⁻¹ (1 · y_q + Z).
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from gpufrac.arrays import Array, BackendArray
from gpufrac.special import rgamma

# Between these, the powers of x·h stay in range. Beyond the upper one an exponential has no memory.
_SLOWEST, _FASTEST = 1e-35, 1e30


class Responses(NamedTuple):
    """Of the Q states of C cases to a step."""

    z: BackendArray  # (C, Q): x·h
    reading: BackendArray  # (C, stages, Q): how y enters the stages
    decay: BackendArray  # (C, Q)
    writing: BackendArray  # (C, stages, Q): how Z enters y


def _inverse(matrix: Array) -> Array:
    """In the matrix's own precision."""
    inverse = np.linalg.inv(matrix.astype(float)).astype(matrix.dtype)
    for _ in range(2):
        inverse += inverse @ (np.eye(len(matrix)) - matrix @ inverse)
    return inverse


def _polished(roots: Array, series: Any) -> Array:
    for _ in range(3):
        roots = roots - series(roots) / series.deriv()(roots)
    return roots


class Radau:
    """With one stage it is backward Euler. B's eigenvectors are ill-conditioned, so all is found in long double."""

    def __init__(self, stages: int) -> None:
        self.stages, unit = stages, np.eye(stages + 1, dtype=np.longdouble)
        series = legendre.Legendre(unit[stages] - unit[stages - 1])
        x = _polished(np.sort(legendre.legroots(series.coef.astype(float)).real).astype(np.longdouble), series)
        integrals = np.stack([legendre.legval(x, legendre.legint(row, lbnd=-1)) / 2 for row in unit[:-1]], axis=1)
        matrix = integrals @ _inverse(legendre.legvander(x, stages - 1))
        self.nodes, self.matrix = np.r_[(x[:-1] + 1) / 2, 1].astype(float), matrix.astype(float)
        self.slopes = _inverse(matrix).astype(float)  # from Z to h·u′ at the stages
        # From Z to the Legendre coefficients of the polynomial through it and 0.
        self.analysis = _inverse(legendre.legvander(np.r_[-1, x], stages))[:, 1:].astype(float)
        # From values at the stages to their own polynomial at the start of the step.
        self.extrapolating = ((-1) ** np.arange(stages) @ _inverse(legendre.legvander(x, stages - 1))).astype(float)
        self.of_cosines = _inverse(chebyshev.chebvander(np.r_[-1, x], stages))[:, 1:].astype(float)

        # (I + zB)⁻¹ = Σ adjugate[k]·z^k / Σ determinant[k]·z^k, by Faddeev and LeVerrier.
        adjugate, determinant = np.zeros((stages + 1, stages, stages), np.longdouble), unit[0].copy()
        adjugate[0] = np.eye(stages)
        for k in range(1, stages + 1):
            determinant[k] = np.trace(product := matrix @ adjugate[k - 1]) / k
            adjugate[k] = (determinant[k] * adjugate[0] - product) * (k < stages)
        self.polynomials = np.vstack([adjugate.sum(axis=2).T, adjugate[:, -1].T, determinant]).astype(float)

        poles = np.sort_complex(polynomial.polyroots(determinant.astype(float))).astype(np.clongdouble)
        poles = _polished(poles, polynomial.Polynomial(determinant))
        projectors = np.array([(own := polynomial.polyval(pole, adjugate)) / np.trace(own) for pole in poles])
        arrays = (-poles, projectors[:, :, -1].T, projectors[:, -1] / projectors[:, -1, -1:])
        # B⁻¹ = vectors · diag(shifts) · inverse
        self.shifts, self.vectors, self.inverse = (
            values.astype(complex) if stages > 1 else values.real.astype(float) for values in arrays
        )

    def interpolating(self, shares: Array) -> Array:
        """(*shares, stages): the weights of Z in that polynomial, at those shares of the step."""
        return np.asarray(np.cos(np.arccos(2 * shares - 1)[..., None] * np.arange(self.stages + 1)) @ self.of_cosines)

    def local(self, orders: Array, shifts: Array) -> Array:
        """(*orders, shifts): the eigenvalues of ∂^order within a step of length 1."""
        return np.asarray(shifts ** orders[..., None])

    def responses(self, xp: Any, z: BackendArray, polynomials: BackendArray) -> Responses:
        """`polynomials` are its own, on the backend."""
        powers, within = xp.empty((len(z), self.stages + 1, z.shape[1])), z < _FASTEST
        powers[:, 0], powers[:, 1] = 1.0, xp.where(within, xp.maximum(z, _SLOWEST), 1.0)
        for k in range(2, self.stages + 1):
            powers[:, k] = powers[:, k - 1] * powers[:, 1]
        values = polynomials @ powers
        values *= (within / values[:, -1])[:, None]
        return Responses(z, values[:, : self.stages], values[:, self.stages - 1], values[:, self.stages : -1])

    def lags(self, xp: Any, responses: Responses, matrix: BackendArray) -> tuple[BackendArray, BackendArray]:
        """For z < 1, without cancelling: `writing` less 1 for the last stage, and `decay` less 1, (C, 1, Q)."""
        lags = (0 - responses.z[:, None]) * (matrix.T @ responses.writing)
        return lags, lags.sum(axis=1)[:, None]


class Linear(Radau):
    """The L1 rule: u is a straight line over the step, and the exponentials are integrated exactly."""

    def __init__(self) -> None:
        super().__init__(1)

    def local(self, orders: Array, shifts: Array) -> Array:
        return np.asarray(rgamma(np.ceil(orders) + 1 - orders)[..., None])

    def responses(self, xp: Any, z: BackendArray, polynomials: BackendArray) -> Responses:
        decay = xp.where(z < 100, xp.exp(0 - z), 0.0)  # products of tinier ones are slow
        negative = 0 - xp.maximum(z, _SLOWEST)
        return Responses(z, decay[:, None], decay, (xp.expm1(negative) / negative)[:, None])

    def lags(self, xp: Any, responses: Responses, matrix: BackendArray) -> tuple[BackendArray, BackendArray]:
        z, lags = xp.minimum(responses.z[:, None], 1.0), 0.0
        for k in range(19, 1, -1):
            lags = (0 - z) / k * (1 + lags)
        return lags, xp.expm1(0 - z)


radau = cache(Radau)
linear = cache(Linear)
