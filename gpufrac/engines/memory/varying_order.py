"""The weights of the exponentials for an order that varies, in a form that is quick to find at each stage and node.

The states do not depend on the order. Its weights are those of `Exponentials`: a few for the slow nodes, and then a
geometric series. Here that series runs on until its last rate can stand for all faster ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.engines.memory.functions import sine, small_expm1
from gpufrac.engines.memory.power_law import SLOW_NODES, Exponentials, lumping_threshold
from gpufrac.translator.signature import Real

SLOW_RATES = len(SLOW_NODES)
_SLACK = 1e-9  # by which rounding may take an order out of its range


def _chebyshev_powers() -> Array:
    """Return the coefficients of the powers of x in T_k(2x − 1), with a row for each k."""
    polynomials = [
        chebyshev.Chebyshev.basis(k, [0, 1]).convert(kind=np.polynomial.Polynomial) for k in range(SLOW_RATES)
    ]
    return np.array([np.r_[one.coef, np.zeros(SLOW_RATES - len(one.coef))] for one in polynomials]).round()


# The moments become weights in these two steps. Their product has huge entries, whose rounding would spoil them.
_TO_CHEBYSHEV_MOMENTS = _chebyshev_powers()
_TO_WEIGHTS = np.linalg.inv(chebyshev.chebvander(2 * SLOW_NODES - 1, SLOW_RATES - 1)).T.copy()


def rates_for_any_order(span: Exponentials) -> Array:
    slowest = span.edges[0]
    further = np.ceil(np.log(lumping_threshold(span.spacing)) / span.spacing)
    return np.asarray(slowest * np.r_[SLOW_NODES, np.exp(span.spacing * np.arange(1, len(span.edges) + further))])


def within_range(order: Real, track: Real) -> Real:
    """Return an order that lies on its track, (track, track + 1]; or NaN if it has left that, which stops the case."""
    is_within = (order > track - _SLACK) & (order < track + 1 + _SLACK)
    return np.where(is_within, np.minimum(np.maximum(order, track + 1e-15), track + 1), np.nan)


class OrderWeights(NamedTuple):
    slow: Any  # (SLOW_RATES, ...)
    first: Real  # of the geometric rates
    ratio: Real  # of each further weight to the one before
    lumped: Real  # the factor on the weight of the rate that stands for all faster ones


def order_weights(b: Real, slowest: Real, spacing: Real) -> OrderWeights:
    """Return the weights of t^−b / Γ(1 − b). `slowest` is the last of the slow rates, and b a number or a vector."""
    at_edge = sine(np.pi * np.minimum(b, 1 - b)) * (spacing / np.pi) * np.exp(b * np.log(slowest))
    rise = small_expm1(spacing * b)
    ratio = 1 + rise
    shrinking = np.exp(-spacing)
    sums = [ratio / rise]  # of the geometric series in the moments
    shrunk = 1.0
    for _ in list(range(1, SLOW_RATES)):  # It is unrolled, however long.
        shrunk = shrunk * shrinking
        sums.append(ratio / (ratio - shrunk))
    slow = _TO_WEIGHTS @ (_TO_CHEBYSHEV_MOMENTS @ np.array(sums))
    return OrderWeights(at_edge * slow, at_edge * ratio, ratio, 1 / (1 - ratio * shrinking * shrinking))
