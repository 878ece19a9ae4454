"""Convolution quadrature from the backward difference formulas: δ(ξ)^α with δ = Σ_{j≤k} (1−ξ)^j / j = (1−ξ) P(ξ)."""

from collections.abc import Callable
from functools import cache, partial
from math import comb, factorial
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyroots

from gpufrac.arrays import Array
from gpufrac.schemes.euler import binomial_weights
from gpufrac.schemes.scheme import Kernel, Scheme, bisect, horner, no_limit
from gpufrac.special import zeta

_FEW = 8  # values of α, for which a call of NumPy costs more than its arithmetic


@cache
def _factor(k: int) -> Array:
    """Coefficients of P."""
    return np.array([(-1) ** i * sum(comb(j - 1, i) / j for j in range(1, k + 1)) for i in range(k)])


@cache
def _window(k: int) -> int:
    """The coefficients of P^α fall like ρ^−j, where ρ is P's smallest root. Past this lag they are below e^−35."""
    return 8 * int(np.ceil(35 / np.log(np.abs(polyroots(_factor(k))).min()) / 8))


@cache
def _recurrence(k: int) -> list[list[tuple[int, int, float]]]:
    """For each n ≥ 1, the terms (i, i − n, P[i] / (n·P[0])) of the recurrence in `_power`."""
    factor = _factor(k).tolist()
    return [
        [(i, i - n, factor[i] / (n * factor[0])) for i in range(1, min(k, n + 1))] for n in range(1, _window(k) + 8)
    ]


def _power(k: int, alpha: Any, leading: Any, taps: int) -> list[Any]:
    """The coefficients of P^α, from P·(P^α)′ = α P′·P^α; for a float or an array alike."""
    power = [leading]
    for terms in _recurrence(k)[: taps - 1]:
        total = 0.0
        for i, offset, ratio in terms:
            total += (alpha * i + offset) * ratio * power[-i]
        power.append(total)
    return power


def _weights(k: int, alpha: Array, lags: Array) -> Array:
    taps, leading = min(_window(k) + 8, int(lags.max()) + 1), _factor(k)[0] ** alpha
    if len(alpha) > _FEW:
        power = np.array(_power(k, alpha, leading, taps))
    else:
        power = np.transpose([_power(k, *own, taps) for own in zip(alpha.tolist(), leading.tolist(), strict=True)])

    shifted = lags - np.arange(taps)[:, None]
    if lags.max() < shifted.size:  # all are then cheaper than sorting out the distinct ones
        needed, position = np.arange(-1, lags.max() + 1), np.maximum(shifted + 1, 0)
    else:
        needed = np.unique(np.maximum(shifted, -1))
        position = np.searchsorted(needed, shifted)
    binomial = np.ascontiguousarray((binomial_weights(alpha, np.maximum(needed, 0)) * (needed >= 0)).T)
    if len(alpha) <= _FEW:  # the same sums, in the same order
        return np.ascontiguousarray(np.cumsum((power[:, None] * binomial[position])[::-1], axis=0)[-1].T)
    weights = np.zeros((len(lags), len(alpha)))
    for tap in reversed(range(taps)):
        weights += power[tap] * binomial[position[tap]]
    return np.ascontiguousarray(weights.T)


def _series(k: int, alpha: float, xi: Array) -> Array:
    return np.asarray((1 - xi) ** alpha * horner(xi, _factor(k)) ** alpha)


def _phase(k: int, s: Array) -> Array:
    """−arg δ(e^{is})"""
    return np.asarray((np.pi - s) / 2 - np.angle(horner(np.exp(1j * s), _factor(k))))


def _radius(k: int, s: Array) -> Array:
    return np.asarray(np.abs(_series(k, 1.0, np.exp(1j * s))))


@cache
def _turning_points(k: int) -> tuple[Array, Array]:
    """The s at which the phase peaks; and the s before that at which the radius dips, or 0 if it only rises."""
    grid = np.linspace(0, np.pi, 1025)

    def refined(rising: Callable[[Array], Array], near: Array) -> Array:
        return bisect(lambda s: rising(s + 1e-5) - rising(s - 1e-5), near - grid[1], near + grid[1])

    peak = refined(lambda s: -_phase(k, s), grid[np.argmax(_phase(k, grid))])
    falling = np.flatnonzero((np.diff(_radius(k, grid)) < 0) & (grid[1:] < peak))
    return peak, refined(partial(_radius, k), grid[falling[-1] + 1]) if len(falling) else np.zeros(())


@cache
def _largest_phase(k: int) -> float:
    return float(_phase(k, _turning_points(k)[0]))


def _crossing(k: int, alpha: Array, angle: Any, start: float) -> Array:
    """The s between `start` and the peak at which the curve δ(e^{is})^α has the given angle."""
    ends = (np.full_like(alpha, end) for end in (start, _turning_points(k)[0]))
    return bisect(lambda s: alpha * _phase(k, s) - angle, *ends)


def _limit(k: int, alpha: Array, angle: Any) -> Array:
    """The least |δ|^α at which the curve δ(e^{is})^α lies outside the sector of the given angle, if it ever does."""
    is_limited = alpha * _largest_phase(k) >= angle
    if not is_limited.any():
        return np.full(is_limited.shape, np.inf)
    _, dip = _turning_points(k)
    first, last = (_crossing(k, alpha, side, 0) for side in (angle, 2 * np.pi - angle))
    least = np.minimum(_radius(k, first), _radius(k, np.clip(dip, first, last)))
    return np.where(is_limited, least**alpha, np.inf)


def _recovery(k: int, alpha: Array, angle: float) -> Array:
    return np.asarray(_radius(k, _crossing(k, alpha, angle, np.pi)) ** alpha)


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
        corrections=lambda alpha: _starting_weights(k)[None].repeat(len(alpha), axis=0),
        limit=partial(_limit, k) if k > 2 else no_limit,
        recovery=partial(_recovery, k) if k > 2 else no_limit,
    )


BDF2 = Scheme("bdf2", _kernel(2), order=lambda alpha: 2, first_step=2)
CORRECTED_BDF = tuple(_corrected(k) for k in range(2, 7))
