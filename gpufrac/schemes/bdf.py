"""Convolution quadrature from the backward difference formulas: δ(ξ)^α with δ = Σ_{j≤k} (1−ξ)^j / j = (1−ξ) P(ξ)."""

from functools import cache, partial
from math import comb, factorial

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval
from scipy.special import zeta

from gpufrac.arrays import Array
from gpufrac.schemes.euler import binomial_weights
from gpufrac.schemes.scheme import Kernel, Scheme, bisect, no_limit


@cache
def _factor(k: int) -> Array:
    """Coefficients of P."""
    return np.array([(-1) ** i * sum(comb(j - 1, i) / j for j in range(1, k + 1)) for i in range(k)])


@cache
def _window(k: int) -> int:
    """The coefficients of P^α fall like ρ^−j, where ρ is P's smallest root. Past this lag they are below e^−35."""
    return 8 * int(np.ceil(35 / np.log(np.abs(polyroots(_factor(k))).min()) / 8))


def _weights(k: int, alpha: Array, lags: Array) -> Array:
    factor, taps = _factor(k), min(_window(k) + 8, int(lags.max()) + 1)
    power = np.zeros((taps, len(alpha)))  # P^α, from P·(P^α)′ = α P′·P^α
    power[0] = factor[0] ** alpha
    for n in range(1, taps):
        for i in range(1, min(k, n + 1)):
            power[n] += (alpha * i + (i - n)) * (factor[i] / (n * factor[0])) * power[n - i]

    shifted = lags - np.arange(taps)[:, None]
    needed, position = np.unique(np.maximum(shifted, -1), return_inverse=True)
    binomial = np.ascontiguousarray((binomial_weights(alpha, np.maximum(needed, 0)) * (needed >= 0)).T)
    weights = np.zeros((len(lags), len(alpha)))
    for tap in reversed(range(taps)):
        weights += power[tap] * binomial[position.reshape(shifted.shape)[tap]]
    return np.ascontiguousarray(weights.T)


def _series(k: int, alpha: float, xi: Array) -> Array:
    return np.asarray((1 - xi) ** alpha * polyval(xi, _factor(k)) ** alpha)


def _crossing(k: int, leaving: bool, alpha: Array, angle: float) -> Array:
    """|δ|^α where the curve δ(e^{is})^α reaches the ray of the given angle, or leaves it again; else inf."""

    def phase(s: Array) -> Array:
        return np.asarray((np.pi - s) / 2 - np.angle(polyval(np.exp(1j * s), _factor(k))))

    grid = np.linspace(0, np.pi, 1025)
    peak = grid[np.argmax(phase(grid))]
    peak = bisect(lambda s: phase(s - 1e-5) - phase(s + 1e-5), np.array(peak - grid[1]), np.array(peak + grid[1]))
    s = bisect(lambda s: alpha * phase(s) - angle, np.full_like(alpha, np.pi * leaving), np.full_like(alpha, peak))
    return np.where(alpha * phase(peak) >= angle, np.abs(_series(k, 1.0, np.exp(1j * s))) ** alpha, np.inf)


@cache
def _starting_weights(k: int) -> Array:
    """c[l, n−1], so that Σ_n (n^l / l! + c[l, n−1]) e^{−ns} = s^{−l−1} (1 + O(s^k)).

    The sum over n^l exceeds its integral by Σ_j ζ(−l−j)(−s)^j / j!, and the corrections cancel those terms.
    """
    weights = np.zeros((k - 1, k - 1))
    for derivative in range(k - 1):
        j = np.arange(k - 1 - derivative)
        moments = (j + 1.0) ** j[:, None]
        weights[derivative, : len(j)] = np.linalg.solve(moments, -zeta(-derivative - j) / factorial(derivative))
    return weights


@cache
def _kernel(k: int) -> Kernel:
    return Kernel(partial(_weights, k), partial(_series, k), _window(k))


def _corrected(k: int) -> Scheme:
    return Scheme(
        f"bdf{k}c",
        _kernel(k),
        order=lambda alpha: k,
        corrections=lambda alpha: np.broadcast_to(_starting_weights(k), (len(alpha), k - 1, k - 1)),
        limit=partial(_crossing, k, False) if k > 2 else no_limit,
        recovery=partial(_crossing, k, True) if k > 2 else no_limit,
    )


BDF2 = Scheme("bdf2", _kernel(2), order=lambda alpha: 2, first_step=2)
CORRECTED_BDF = tuple(_corrected(k) for k in range(2, 7))
