"""The L1 scheme, its corrected form, and piecewise constant discontinuous Galerkin."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from gpufrac.arrays import Array
from gpufrac.schemes.crank_nicolson import damped_start
from gpufrac.schemes.rules import linear
from gpufrac.schemes.scheme import Kernel, Scheme
from gpufrac.special import gamma, rgamma, zeta


def _weights(alpha: Array, lags: Array) -> Array:
    """((j+1)^a − j^a) / Γ(1+a) with a = m − α, without the cancellation."""
    a = (np.ceil(alpha) - alpha)[:, None]
    j = np.maximum(lags, 1)
    return np.asarray(np.where(lags == 0, 1, np.exp(a * np.log(j)) * np.expm1(a * np.log1p(1 / j))) * rgamma(1 + a))


def _series_at(x: Array, coefficients: Array) -> Array:
    """Horner's loop costs a few points ten times as much as a table of their powers."""
    if np.size(x) > 256:
        return np.asarray(polyval(x, coefficients))
    return np.asarray(np.vander(np.ravel(x), len(coefficients), increasing=True) @ coefficients).reshape(np.shape(x))


def _series(alpha: float, xi: Array) -> Array:
    """(1−ξ)^(m+1) Li_{−a}(ξ) / (ξ Γ(1+a)): by the power series for small ξ, else by the expansion in log ξ."""
    m = np.ceil(alpha)
    a, k = m - alpha, np.arange(80)
    small = np.abs(xi) < 0.4
    safe = np.where(small | (xi == 1), 0.5, xi)
    mu = np.log(safe)
    far = (gamma(1 + a) * (-mu) ** (-a - 1) + _series_at(mu, zeta(-a - k) * rgamma(k + 1))) / safe
    return np.asarray((1 - xi) ** (m + 1) * np.where(small, _series_at(xi, (k + 1) ** a), far) * rgamma(1 + a))


def _theta(alpha: Array) -> Array:
    return np.where(alpha > 1, 0.5, 0.0)


L1 = Scheme("l1", Kernel(_weights, _series), order=lambda alpha: np.ceil(alpha) + 1 - alpha, theta=_theta, rule=linear)
L1C = replace(L1, name="l1c", corrections=lambda alpha: damped_start(_theta(alpha)), rule=None)
PCDG = replace(L1, name="pcdg", order=lambda alpha: 1, averages_source=True, max_alpha=1.0, rule=None)
