"""The Mittag-Leffler function in 70 digits. It shares nothing with gpufrac."""

from functools import cache

import mpmath

reciprocal_gamma = cache(mpmath.rgamma)


@mpmath.workdps(70)
def precise(z, alpha, beta):
    """By the power series, with digits to spare; far out, by the expansion whose remainder is below e^−70."""
    z, alpha, beta = mpmath.mpc(z), mpmath.mpf(alpha), mpmath.mpf(beta)
    radius, total, k = abs(z) ** (1 / alpha), 0, 0
    if radius < 80:
        power = term = 1
        while alpha * k <= radius + 2 or abs(term) > 1e-30:
            term = power * reciprocal_gamma(alpha * k + beta)
            total, power, k = total + term, power * z, k + 1
        return complex(total)
    while alpha * (k := k + 1) < 80 and abs(z) ** (2 - k) * mpmath.gamma(alpha * k + 1) > 1e-35:
        total -= z**-k * mpmath.rgamma(beta - alpha * k)
    for turn in (-1, 0, 1):
        if -mpmath.pi < (phase := (mpmath.arg(z) + 2 * mpmath.pi * turn) / alpha) <= mpmath.pi:
            root = radius * mpmath.expj(phase)
            total += root ** (1 - beta) * mpmath.exp(root) / alpha
    return complex(total)
