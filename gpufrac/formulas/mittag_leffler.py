"""The Mittag-Leffler function E_{α,β}(z), for many arguments at once.

pymittagleffler does the hard middle range. It takes some 10 µs a value, and for large β it loses digits,
so the power series serves near zero and the asymptotic series far out. On a ray, the middle range is tabulated.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyval

from gpufrac.arrays import Array
from gpufrac.special import gammaln, rgamma

ALPHAS, BETAS = (0.05, 2), (-1, 10)  # the ranges in which it has been checked

_MAX_TERMS = 400
_SMALL_ALPHA = 0.4  # below it the power series converges too slowly beyond |z| = 1
_TABLE_NODES = 22
_WORTH_A_TABLE = 200


def _middle_range(alpha: float, beta: float) -> tuple[float, float]:
    """Of |z|. Below it the power series does not cancel; above it the asymptotic series reaches e^−45."""
    return max(1.5, beta) ** alpha if alpha >= _SMALL_ALPHA else 0.9, max(1.5, (45 + 2 * beta) ** alpha)


def mittag_leffler(z: Array, alpha: float, beta: float, direction: complex | None = None) -> Array:
    """Real where z is real. If every z is a non-negative multiple of one `direction`, saying so saves time."""
    if alpha == 1 and beta in (0, -1):  # The general method is right only beside 1, and these decay to 0.
        with np.errstate(all="ignore"):
            return np.asarray(z ** (1 - int(beta)) * np.exp(z))
    size, values = np.abs(z), np.full_like(z, np.nan)
    low, high = _middle_range(alpha, beta)
    with np.errstate(all="ignore"):
        # Each series is summed in bands of |z|, since the terms it needs vary widely.
        for inner, outer in ((-1, 0.05), (0.05, low)):
            if (band := (size > inner) & (size <= outer)).any():
                values[band] = _power_series(z[band], alpha, beta, outer)
        for inner, outer in ((high, 8 * high), (8 * high, 1e3 * high), (1e3 * high, np.inf)):
            if (band := (size >= inner) & (size < outer)).any():
                values[band] = _asymptotic_series(z[band], alpha, beta, inner, direction)
        if (band := (size > low) & (size < high)).any():
            if direction is not None and band.sum() > _WORTH_A_TABLE:
                middle = _tabulated(size[band], alpha, beta, direction)
            else:
                middle = _from_library(z[band], alpha, beta)
            values[band] = middle if np.iscomplexobj(z) else middle.real
    if np.isrealobj(z):
        values[(z > 0) & np.isnan(values)] = np.inf  # It has overflowed.
        values[(z == -np.inf) & (alpha < 2)] = 0
    return values


def of_any_orders(z: Any, alpha: Any, beta: Any = 1.0) -> Array:
    """For arguments that broadcast together; NaN where an order is out of range."""
    if np.iscomplexobj(alpha) or np.iscomplexobj(beta):
        raise TypeError("the orders must be real")
    orders = np.asarray(alpha + 1j * beta)
    values = np.full(np.broadcast(z, orders).shape, np.nan, np.result_type(z, float))
    for pair in np.unique(orders).tolist():
        if ALPHAS[0] <= pair.real <= ALPHAS[1] and BETAS[0] <= pair.imag <= BETAS[1]:
            chosen = np.broadcast_to(orders == pair, values.shape)
            arguments = np.broadcast_to(z, values.shape)[chosen].astype(values.dtype)
            direction = -1 + 0j if np.isrealobj(arguments) and (arguments <= 0).all() else None
            values[chosen] = mittag_leffler(arguments, pair.real, pair.imag, direction)
    return values


def _from_library(z: Array, alpha: float, beta: float) -> Array:
    from pymittagleffler import mittag_leffler as evaluate

    # E_{α,β} = (E_{α,β−α} − 1/Γ(β−α)) / z leads up from a small β, and is stable in the middle range.
    rungs = max(0, int(np.ceil((beta - 3) / alpha))) if alpha >= _SMALL_ALPHA else 0
    values = np.asarray(evaluate(z.astype(complex).ravel(), alpha, beta - rungs * alpha)).reshape(z.shape)
    for rung in range(rungs, 0, -1):
        values = (values - rgamma(beta - rung * alpha)) / z
    return values


def _power_series(z: Array, alpha: float, beta: float, largest: float) -> Array:
    k = np.arange(_MAX_TERMS)
    needed = k * np.log(largest) - gammaln(alpha * k + beta) + gammaln(beta) > -42
    return np.asarray(polyval(z, rgamma(alpha * k[: k[needed].max() + 1] + beta)))


def _asymptotic_series(z: Array, alpha: float, beta: float, smallest: float, direction: complex | None) -> Array:
    k = np.arange(1, min(_MAX_TERMS, int((45 + 2 * beta) / alpha)) + 1)
    needed = (1 - k) * np.log(smallest) + gammaln(np.maximum(alpha * k + 1 - beta, 1)) + gammaln(beta + 1) > -42
    inverse = 1 / z
    values = -inverse * polyval(inverse, rgamma(beta - alpha * k[: k[needed].max()]))

    # The residues at the roots ζ^α = z on the principal sheet.
    argument = np.angle(z if direction is None else direction)
    for turn in (-1, 0, 1):
        phase = (argument + 2 * np.pi * turn) / alpha
        on_sheet = (phase > -np.pi) & (phase <= np.pi)
        # At α = 1 the residue is all there is; otherwise it is lost in the series once it is below e^−80.
        reach = np.where(np.cos(phase) < 0, ((745 if alpha == 1 else 80) / np.abs(np.cos(phase))) ** alpha, np.inf)
        if np.any(on_sheet & (reach > smallest)):
            live = on_sheet & (np.abs(z) < reach)
            root = np.abs(z[live]) ** (1 / alpha) * np.exp(1j * (phase[live] if direction is None else phase))
            residue = np.exp(root) * root ** (1 - beta) / alpha
            values[live] += residue if np.iscomplexobj(z) else residue.real
    return np.asarray(values)


@lru_cache(maxsize=256)
def _table(alpha: float, beta: float, direction: complex) -> tuple[Array, Array]:
    """Edges in log|z|, and Chebyshev coefficients between them. A panel spans less than one oscillation."""
    low, high = np.log(_middle_range(alpha, beta))
    inner = alpha * np.log(np.r_[2.0, 3.0, 4.5, np.arange(6, 50 + 2 * beta, 3)])
    edges = np.unique(np.r_[np.linspace(low, high, 4), inner[(inner > low) & (inner < high)]])
    nodes = chebyshev.chebpts1(_TABLE_NODES)
    values = _from_library(direction * np.exp(edges[:-1] + np.diff(edges) * (nodes[:, None] + 1) / 2), alpha, beta)
    coefficients = np.linalg.solve(chebyshev.chebvander(nodes, _TABLE_NODES - 1), values)
    return edges, coefficients if direction.imag else coefficients.real


def _tabulated(size: Array, alpha: float, beta: float, direction: complex) -> Array:
    edges, coefficients = _table(alpha, beta, direction)
    logarithm = np.log(size)
    panel = np.clip(np.searchsorted(edges, logarithm) - 1, 0, len(edges) - 2)
    x = 2 * (logarithm - edges[panel]) / np.diff(edges)[panel] - 1
    values: Array = chebyshev.chebval(x, coefficients[:, panel], tensor=False)
    unresolved = (np.abs(coefficients[-2:]).max(axis=0) > 1e-14 * np.abs(coefficients).max(axis=0))[panel]
    if unresolved.any():
        direct = _from_library(direction * size[unresolved], alpha, beta)
        values[unresolved] = direct if direction.imag else direct.real
    return values
