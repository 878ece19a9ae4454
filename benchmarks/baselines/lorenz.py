"""The fractional Adams predictor–corrector with full memory, for many Lorenz systems at once.

Both sums over the past are one matrix product in each step, so the past is read only once.
"""

from math import gamma

import numpy as np


def trajectories(rho, alpha, final_time, steps):
    """Return (steps + 1, 3, values of rho), from the initial value (1, 1, 1)."""

    def right(u):
        x, y, z = u
        return np.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    h = final_time / steps
    k = np.arange(steps + 2.0)
    of_predictor = np.diff(k**alpha)[:-1] * h**alpha / gamma(alpha + 1)
    factor = h**alpha / gamma(alpha + 2)
    weights = np.array([of_predictor, np.diff(k ** (alpha + 1), 2) * factor])[:, ::-1].copy()
    of_start = (k ** (alpha + 1) - (k - alpha) * (k + 1) ** alpha)[:steps] * factor - weights[1, ::-1]

    u = np.ones((steps + 1, 3, len(rho)))
    f = np.empty((steps + 1, 3 * len(rho)))
    f[0] = right(u[0]).ravel()
    for n in range(steps):
        predicted, corrected = weights[:, steps - n - 1 :] @ f[: n + 1]
        corrected += of_start[n] * f[0]
        u[n + 1] = 1 + corrected.reshape(3, -1) + factor * right(1 + predicted.reshape(3, -1))
        f[n + 1] = right(u[n + 1]).ravel()
    return u


def maxima(z):
    """Return a mask of the inner times at which z has a maximum."""
    return (z[1:-1] > z[:-2]) & (z[1:-1] >= z[2:])
