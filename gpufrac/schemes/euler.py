"""Backward Euler (Grünwald–Letnikov) and explicit Euler, with the weights of (1−ξ)^α."""

from functools import partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.schemes.rules import radau
from gpufrac.schemes.scheme import Kernel, Scheme
from gpufrac.special import rgamma

_PRODUCT_LAGS = 64
_LAGS = np.arange(_PRODUCT_LAGS + 1.0)


def binomial_weights(alpha: Array, lags: Array) -> Array:
    """Coefficients of (1−ξ)^−a with a = m − α, that is Γ(j+a) / (Γ(a) j!), to rounding at any lag j ≥ 0."""
    a = (np.ceil(alpha) - alpha)[:, None]
    ratios = np.empty((len(alpha), 1 + _PRODUCT_LAGS))
    ratios[:, 0] = 1
    ratios[:, 1:] = (_LAGS[:-1] + a) / _LAGS[1:]
    weights: Array = ratios.cumprod(axis=1).take(lags, axis=1, mode="clip")
    is_far = lags > _PRODUCT_LAGS
    if not np.count_nonzero(is_far):
        return weights

    # Stirling's series about x = j + a/2, where only the odd Bernoulli polynomials of h = a/2 remain.
    h = a / 2
    x = lags[is_far] + h
    b3 = h**3 - 3 / 2 * h**2 + h / 2
    b5 = h**5 - 5 / 2 * h**4 + 5 / 3 * h**3 - h / 6
    b7 = h**7 - 7 / 2 * h**6 + 7 / 2 * h**5 - 7 / 6 * h**3 + h / 6
    y = 1 / (x * x)
    weights[:, is_far] = rgamma(a) * np.exp((a - 1) * np.log(x) - y * (b3 / 3 + y * (b5 / 10 + y * b7 / 21)))
    return weights


def _explicit_limit(alpha: Array, angle: float) -> Array:
    return np.asarray((2 * np.sin((angle - alpha * np.pi / 2) / (2 - alpha))) ** alpha)


BINOMIAL = Kernel(binomial_weights, series=lambda alpha, xi: (1 - xi) ** alpha)

BE = Scheme("be", BINOMIAL, order=lambda alpha: 1, rule=partial(radau, 1))
EXPLICIT = Scheme("explicit", BINOMIAL, order=lambda alpha: 1, theta=np.ones_like, limit=_explicit_limit)
