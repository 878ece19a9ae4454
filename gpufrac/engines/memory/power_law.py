"""Caputo's memory kernel t^−b / Γ(1−b), and the rates that a sum of exponentials needs.

A `Term` holds the numbers of one derivative. The drivers ask three things about it:

- what it does within the present step: `symbol`;
- what the earlier steps add: the weights of `Exponentials`;
- how large it is on a scale of time: `stiffness`, and its inverse `speeds`.

A term of order above 1 acts on a *track*: it is one of order − 1 in u′, of order − 2 in u″, and so on. See "The memory
term" in docs/method.md.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.schemes.rules import Radau
from gpufrac.translator.signature import Real

# The rates x are geometric from x·T = _SLOW to x·h_min = _FAST.
_SLOW = 0.25
_FAST = 100.0
SLOW_NODES = (1 + chebyshev.chebpts2(10)) / 2
_FAST_NODES = (1 - chebyshev.chebpts1(6)) / 2
_VALUES_AT_ONCE = 2**16
EXACT_SPACING = 0.28  # of the rates' logarithms, which is right to rounding
LOG_SPEEDS = np.linspace(-330, 330, 1321)  # on which a function of the speed 1/t is tabulated


class Term(NamedTuple):
    """weight·∂^order. In a kernel its fields are numbers, and elsewhere they are arrays (rows, terms)."""

    order: Real
    weight: Real

    def at(self, index: Any) -> "Term":
        return Term(*[numbers[index] for numbers in self])

    @property
    def has_memory(self) -> Any:
        return (self.order % 1 != 0) & (self.weight != 0)


def track_of(order: Real) -> Real:
    """Return the number of the derivative of u on which a term of that order acts."""
    return np.maximum(np.ceil(order) - 1, 0.0)


def unit_symbols(terms: Term, rule: Radau, shifts: Array) -> Array:
    """Return what `symbol` needs of each term for any step, (rows, terms, shifts): its value for h = weight = 1."""
    return rule.local(terms.order, shifts)


def symbol(term: Term, unit_symbol: Any, h: Real) -> Any:
    """Return the eigenvalues of a term within a step of length h. They are its Laplace symbol at s = shift/h."""
    return term.weight * h**-term.order * unit_symbol


def stiffness(term: Term, log_time: Real) -> Real:
    """Return the size of a term on a scale of time, |weight|·t^−order."""
    return np.abs(term.weight) * np.exp(-term.order * log_time)


def speeds(terms: Term, sizes: Array) -> Array:
    """Return the 1/t at which the stiffnesses of each row's terms add up to those sizes, (rows, k)."""
    if terms.order.shape[1] == 1:
        return np.asarray(np.minimum((sizes / np.abs(terms.weight)) ** (1 / terms.order), 1e150))
    found = []
    for orders, weights, row_sizes in zip(terms.order, np.abs(terms.weight), sizes, strict=True):
        logarithms = np.log(weights)[:, None] + orders[:, None] * LOG_SPEEDS
        largest = logarithms.max(axis=0)
        levels = largest + np.log(np.exp(np.maximum(logarithms - largest, -50)).sum(axis=0))
        found.append(np.exp(np.interp(np.log(row_sizes), levels, LOG_SPEEDS)))
    return np.array(found)


def spacing_count(final_time: float, h_min: Any, spacing: float) -> Any:
    """Return the number of spacings between the slow and the fast end, which is all that h_min decides."""
    return np.ceil(np.log(_FAST / _SLOW * final_time / h_min) / spacing).astype(int)


@dataclass(frozen=True)
class Exponentials:
    """t^−b / Γ(1−b) = sin(πb)/π ∫ x^b e^(−xt) dx/x, by the trapezoidal rule in log x. All orders share its rates.

    Its error is near exp(−π²/spacing). What a rate adds to the memory is analytic in x at the slow end, and in 1/x at
    the fast end. So a few nodes with the same moments stand for the endless rates there.
    """

    final_time: float
    h_min: float
    spacing: float

    @cached_property
    def edges(self) -> Array:
        """The geometric rates, and the next one on each side."""
        count = spacing_count(self.final_time, self.h_min, self.spacing)
        return np.asarray(_SLOW / self.final_time * np.exp(self.spacing * np.arange(count + 1)))

    @cached_property
    def rates(self) -> Array:
        """They rise."""
        edges = self.edges
        return np.concatenate([edges[0] * SLOW_NODES, edges[1:-1], edges[-1] / _FAST_NODES])

    def of_terms(self, terms: Term, track: int) -> Array:
        """Return the weights, (rows, rates), for the memory of one track."""
        tracks = track_of(terms.order)
        factors = np.where(terms.has_memory & (tracks == track), terms.weight, 0)
        if not factors.any():
            return np.zeros((len(factors), len(self.rates)))
        return self.weights(np.where(terms.order > 0, terms.order - tracks, 1), factors)

    def weights(self, orders: Array, factors: Array) -> Array:
        """Return (rows, rates) for sums of terms, (rows, terms), whose orders lie in (0, 1]."""
        height = max(1, _VALUES_AT_ONCE // (orders.shape[1] * len(self.edges)))
        parts = (slice(first, first + height) for first in range(0, len(orders), height))
        return np.concatenate([self._weights(orders[part, :, None], factors[part, :, None]) for part in parts])

    def _weights(self, b: Array, factors: Array) -> Array:
        trapezoidal = factors * np.sin(np.pi * np.minimum(b, 1 - b)) / math.pi * self.spacing * self.edges**b
        slow = self._standing_for_the_rest(trapezoidal[..., :1], b, SLOW_NODES)
        fast = self._standing_for_the_rest(trapezoidal[..., -1:], 2 - b, _FAST_NODES) / _FAST_NODES**2
        return np.hstack([slow, trapezoidal[..., 1:-1].sum(axis=1), fast])

    def _standing_for_the_rest(self, first: Array, decay: Array, nodes: Array) -> Array:
        """Return weights at the nodes with the moments of a geometric series of weights, which starts with `first`."""
        moments = (first / -np.expm1(-self.spacing * (decay + np.arange(len(nodes))))).sum(axis=1)
        return _with_moments(nodes, moments)

    def gathered(self, log_rates: Array, weights: Array) -> tuple[Array, Array]:
        """Return the rates and the weights of any long sum, with a few nodes for each end. Its rates must rise."""
        slowest, fastest = self.edges[[0, -1]]
        is_slow = log_rates <= np.log(slowest)
        is_fast = log_rates >= np.log(fastest)
        slow = np.exp(log_rates[is_slow] - np.log(slowest))
        fast = np.exp(np.log(fastest) - log_rates[is_fast])
        of_slow = _with_moments(SLOW_NODES, weights[is_slow] @ np.vander(slow, len(SLOW_NODES), increasing=True))
        moments = (weights[is_fast] * fast**2) @ np.vander(fast, len(_FAST_NODES), increasing=True)
        of_fast = _with_moments(_FAST_NODES, moments) / _FAST_NODES**2
        between = ~is_slow & ~is_fast
        rates = np.r_[slowest * SLOW_NODES, np.exp(log_rates[between]), fastest / _FAST_NODES]
        return rates, np.r_[of_slow, weights[between], of_fast]


def _with_moments(nodes: Array, moments: Array) -> Array:
    return np.linalg.solve(np.vander(nodes, increasing=True).T, moments[..., None])[..., 0]


def lumping_threshold(spacing: float) -> float:
    """Return the z = rate·h from which on the faster rates may be lumped into one.

    For a large z a state is near u′/rate, and the next term of that series is smaller by shift/z. All that the faster
    rates add to the past is then wrong by a share of the order of 1/z², which is held to the error of the whole sum.
    """
    return math.exp(math.pi**2 / spacing / 2)
