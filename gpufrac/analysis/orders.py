"""Observed orders of convergence."""

import numpy as np

from gpufrac.arrays import Array


def observed_orders(tau: Array, error: Array, floor: Array) -> Array:
    """Along axis 1, each against the next larger τ; NaN for the largest, and where either error is noise."""
    descending = np.argsort(-tau)
    orders = np.full(error.shape, np.nan)
    with np.errstate(all="ignore"):
        logarithms = np.log(np.where(error > floor, error, np.nan))[:, descending]
        gaps = np.diff(np.log(tau[descending])).reshape(-1, *[1] * (error.ndim - 2))
        orders[:, descending[1:]] = np.diff(logarithms, axis=1) / gaps
    return orders
