"""The special functions of the formula language, for one real or complex number."""

import math
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.integrator.kernel.lane.functions import exp, log, sin
from gpufrac.engines.memory.functions import polynomial
from gpufrac.formulas.mittag_leffler import ALPHAS, BETAS
from gpufrac.translator.signature import Real, loop

_ERFCX_TERMS = 42
_ERFCX_SCALE = math.sqrt(_ERFCX_TERMS / math.sqrt(2))
_ERF_SERIES = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(13)]
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_SHIFT = 10
_SPACING = 0.08  # of the trapezoidal rule for the Mittag-Leffler function
_NODES = 58  # on each half of its contour


def _erfcx_coefficients() -> Array:
    """Return the Fourier coefficients of (L² + x²)·exp(−x²) in θ, where x = L·tan(θ/2), from the first on."""
    angles = np.pi * (np.arange(4 * _ERFCX_TERMS) + 0.5) / (4 * _ERFCX_TERMS)
    x = _ERFCX_SCALE * np.tan(angles / 2)
    cosines = np.cos(np.arange(1, _ERFCX_TERMS + 1)[:, None] * angles)
    return np.asarray(cosines @ ((_ERFCX_SCALE**2 + x * x) * np.exp(-x * x)) / len(angles))


_ERFCX_SERIES = _erfcx_coefficients().tolist()


def _erfcx_on_the_right(z: Any) -> Any:
    """Return exp(z²)·erfc(z) for Re z ≥ 0, as a power series in (L − z)/(L + z). The method is Weideman's."""
    inverse = 1 / (_ERFCX_SCALE + z)
    series = polynomial(_ERFCX_SERIES, 2 * _ERFCX_SCALE * inverse - 1)
    return inverse * (2 * inverse * series + 1 / math.sqrt(math.pi))


def erfcx(z: Any) -> Any:
    is_left = z.real < 0
    mirrored = _erfcx_on_the_right(np.where(is_left, -z, z))
    return np.where(is_left, 2 * exp(z * z) - mirrored, mirrored)


def erfc(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return math.erfc(z)
    is_left = z.real < 0
    mirrored = exp(-z * z) * _erfcx_on_the_right(np.where(is_left, -z, z))
    return np.where(is_left, 2 - mirrored, mirrored)


def erf(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return math.erf(z)
    return np.where(np.abs(z) < 0.5, z * polynomial(_ERF_SERIES, z * z), 1 - erfc(z))


def gamma(z: Any) -> Any:
    """Return Γ(z). A complex one comes from Stirling's series at z + 10, and on the left from Γ(1 − z)."""
    if not np.iscomplexobj(z):
        return math.gamma(z)
    is_left = z.real < 0.5
    shifted = np.where(is_left, 1 - z, z)
    product = 1 + 0j
    for _ in loop(_STIRLING_SHIFT):
        product = product * shifted
        shifted = shifted + 1
    inverse = 1 / shifted
    series = inverse * polynomial(_STIRLING_SERIES, inverse * inverse)
    on_the_right = math.sqrt(2 * math.pi) * exp((shifted - 0.5) * log(shifted) - shifted + series) / product
    return np.where(is_left, math.pi / (sin(math.pi * z) * on_the_right), on_the_right)


def _pole(z: Any, alpha: Real, turn: int, vertex: Real) -> tuple[Any, Any, Any]:
    """Return log s of a root of s^α = z, its parameter u on the contour, and whether it is near enough to count."""
    logarithm = (log(complex(z.real, z.imag)) + 2j * math.pi * turn) / alpha
    place = 1j * (1 - exp((logarithm - np.log(vertex)) * 0.5))
    return logarithm, place, (np.abs(logarithm.imag) < math.pi) & (place.imag < 0.7)


def mittag_leffler(z: Any, alpha: Real, beta: Real = 1.0) -> Any:
    """Return E(z) = 1/(2πi) ∫ e^s·s^(α−β) / (s^α − z) ds, by the trapezoidal rule on the parabola s = μ(1 + iu)².

    A pole at u with the residue R adds R / (1 − exp(−2πi(u − u₀)/h)), where u₀ is a node. That is the whole residue for
    a pole far to the right of the contour, nothing for one far inside, and the rule's own error for one nearby. The
    error is near 1e-15 of the function's size at 0, or of its own size if that is more.
    """
    vertex = np.maximum(beta, 2.0)
    poles = [_pole(z, alpha, turn, vertex) for turn in (-1, 0, 1)]
    offset: Real = 0.5 * _SPACING
    for _, place, counts in poles:  # The nodes keep clear of a pole.
        to_a_node = np.abs(place.real / _SPACING - np.floor(place.real / _SPACING) - 0.5)
        offset = np.where(counts & (np.abs(place.imag) < _SPACING / 4) & (to_a_node < 0.25), 0.0, offset)

    total = 0j
    for node in loop(-_NODES if np.iscomplexobj(z) else 0, _NODES):
        u = node * _SPACING + offset
        root = complex(1.0, u)
        logarithm = complex(np.log(vertex * (1 + u * u)), 2 * np.arctan(u))
        term = exp(vertex * root * root + (alpha - beta) * logarithm) * root / (exp(alpha * logarithm) - z)
        total += term if np.iscomplexobj(z) else term * np.where(u > 0, 2.0, 1.0)  # The lower half is the conjugate.
    total = total * (vertex * _SPACING / math.pi)
    for logarithm, place, counts in poles:
        residue = exp(exp(logarithm) + (1 - beta) * logarithm) / alpha
        share = 1 / (1 - exp(-2j * math.pi / _SPACING * (place - offset)))
        total += np.where(counts & (residue != 0), residue * share, 0j)

    is_in_range = (alpha >= ALPHAS[0]) & (alpha <= ALPHAS[1]) & (beta >= BETAS[0]) & (beta <= BETAS[1])
    return np.where(is_in_range, total if np.iscomplexobj(z) else total.real, np.nan)
