"""How one state of the memory answers to a step, for z = rate·h. It is what a kernel has of `Radau.responses`.

Each answer is a combination of a few functions of z, the *basis*. For Radau's rules those are zⁿ / det(I + zB), for
n = 0 to s. For the L1 rule they are the decay e^−z and the writing (1 − e^−z)/z, and each of those less 1.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpufrac.arrays import Array
from gpufrac.schemes.rules import FASTEST, Linear, Radau, linear_lag
from gpufrac.translator.signature import Real


class Combinations(NamedTuple):
    """The factors of the basis in each answer."""

    reading: Array  # (stages, functions), as in `Responses`
    writing: Array
    decay: Array  # (functions,)
    lags: Array  # `writing`, less 1 for the last stage
    loss: Array  # `decay`, less 1


@cache
def combinations(rule: Radau) -> Combinations:
    if isinstance(rule, Linear):
        decay, writing, loss, lag = np.eye(4)
        return Combinations(decay[None, :2], writing[None, :2], decay[:2], lag[None], loss)
    reading = rule.polynomials[: rule.stages]
    writing = rule.polynomials[rule.stages : -1]
    one = rule.polynomials[-1]  # the determinant, over itself
    lags = writing - np.outer(np.arange(rule.stages) == rule.stages - 1, one)
    # The adjugate has no term in z^s.
    return Combinations(reading[:, :-1], writing[:, :-1], reading[-1, :-1], lags, reading[-1] - one)


def prepared_size(rule: Radau) -> int:
    return 1 + len(combinations(rule).loss)


def _polynomial(coefficients: Any, z: Real) -> Real:
    """Return Σ c[n]·zⁿ. The even and the odd terms are summed apart, so that neither waits for the other."""
    square = z * z
    sums = list(reversed(coefficients[-2:]))
    for n in range(len(coefficients) - 3, -1, -1):
        sums = [sums[1], sums[0] * square + coefficients[n]]
    return sums[0] if len(coefficients) == 1 else sums[1] + z * sums[0]


def prepare(rule: Radau, z: Real) -> Any:
    """Return the decay and then the basis, which all components share."""
    if isinstance(rule, Linear):
        decay = np.where(z < 100, np.exp(-z), 0.0)
        lag = linear_lag(np.minimum(z, 1.0))
        writing = np.where(z < 1, 1 + lag, (1 - decay) / z)
        return np.array([decay, decay, writing, -z * writing, lag])
    within = np.minimum(z, FASTEST)
    scale = np.where(z < FASTEST, 1 / _polynomial(rule.polynomials[-1], within), 0.0)
    basis = [scale, scale * within]
    for _ in range(rule.stages - 1):
        basis.append(basis[-2] * within**2)
    return np.array([scale * _polynomial(combinations(rule).decay, within), *basis])
