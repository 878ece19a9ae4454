"""The fractional Crank–Nicolson method: backward Euler's weights, with θ = α/2."""

from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array
from gpufrac.schemes.euler import BINOMIAL
from gpufrac.schemes.scheme import Scheme, bisect


def _limit(alpha: Array, angle: float) -> Array:
    """|δ| where the curve δ(e^{is}) crosses the ray of the given angle. It does so only for α > 1."""

    def mixing(s: Array) -> Array:
        return np.asarray(1 - alpha / 2 + alpha / 2 * np.exp(1j * s))

    def overshoot(s: Array) -> Array:
        return np.asarray(np.angle(mixing(s)) + alpha / 2 * (np.pi - s) - angle)

    s = bisect(overshoot, np.zeros_like(alpha), np.full_like(alpha, np.pi))
    return np.where(alpha > 1, (2 * np.sin(s / 2)) ** alpha / np.abs(mixing(s)), np.inf)


def damped_start(theta: Array) -> Array:
    """Corrections a₁, a₂ for a θ-scheme.

    a₁ + a₂ = 1/2 − θ gives second order. a₂ = θ/2 cancels the zero of 1 − θ + θξ, which otherwise makes the stiff
    modes of rough data alternate in sign.
    """
    return np.stack([1 / 2 - 3 * theta / 2, theta / 2], axis=1)[:, None, :]


CN = Scheme("cn", BINOMIAL, order=lambda alpha: 2, theta=lambda alpha: alpha / 2, limit=_limit)
CNC = replace(CN, name="cnc", corrections=lambda alpha: damped_start(alpha / 2))
