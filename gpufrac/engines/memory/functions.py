"""The special functions of the kernels. They are made of arithmetic, exp and log, which run in all lanes at once."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.translator.signature import Real

_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(12)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
# 1/Γ(1 + a) in powers of 2a − 1, for a from 0 to 1.
_AS_CHEBYSHEV = chebyshev.chebinterpolate(np.vectorize(lambda x: 1 / math.gamma(1.5 + x / 2)), 15)
_OVER_GAMMA = chebyshev.cheb2poly(_AS_CHEBYSHEV).tolist()
_RISE = [1 / math.factorial(n) for n in range(1, 19)]
_FADED = 40.0  # as an exponent


def polynomial(coefficients: list[float], x: Any) -> Any:
    """Return Σ c[n]·xⁿ, by Horner's rule."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def sine(x: Real) -> Real:
    """Return sin x, for an x from −π/2 to π/2."""
    return x * polynomial(_SINE, x * x)


def small_expm1(x: Real) -> Real:
    """Return exp(x) − 1, for an x from 0 to 1."""
    return x * polynomial(_RISE, x)


def power(z: Any, exponent: Real) -> Any:
    """Return z^exponent, for a z that is positive or complex, and an exponent from −1 to 1."""
    if not np.iscomplexobj(z):
        return np.exp(exponent * np.log(z))
    size = np.exp(exponent / 2 * np.log(z.real * z.real + z.imag * z.imag))
    half_angle = exponent / 2 * np.arctan2(z.imag, z.real)
    real = polynomial(_COSINE, half_angle * half_angle)
    imaginary = sine(half_angle)
    return size * (real * real - imaginary * imaginary) + 1j * (size * (2 * real * imaginary))


def incomplete_gamma(a: Real, x: Real | None) -> Real:
    """Return the integral of s^(a−1)·exp(−xs)/Γ(a) from 0 to 1, which is exp(−x)·Σ xⁿ/Γ(a + n + 1). None is x = 0."""
    first = polynomial(_OVER_GAMMA, 2 * a - 1)
    if x is None:
        return first
    moderate = np.minimum(x, _FADED)
    term = first + 0 * moderate
    total = term
    n = 0.0
    while np.any(term > 1e-17 * total):
        n = n + 1
        term = term * (moderate / (a + n))
        total = total + term
    return np.where(x < _FADED, total * np.exp(-moderate), power(np.maximum(x, _FADED), -a))


def _talbot_rule(nodes: int) -> Array:
    """Return the real and imaginary parts of z and c, for which Re Σ c·F(z) inverts F(z)/z at t = 1.

    It is the midpoint rule on a contour of Talbot's. The lower half of that is the mirror image of these nodes.
    """
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    turned = 0.6407 * angles
    z = 2 * nodes * (0.5017 * angles / np.tan(turned) - 0.6122 + 0.2645j * angles)
    slopes = 2 * nodes * (0.5017 * (1 / np.tan(turned) - turned / np.sin(turned) ** 2) + 0.2645j)
    return np.stack([z, np.exp(z) * slopes / (1j * nodes * z)], axis=1).view(float)


TALBOT = _talbot_rule(13)
