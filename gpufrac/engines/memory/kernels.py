"""The memory kernels k of the derivatives ∫ k(t − s)·u′(s) ds, each with its Laplace transform and its exponentials.

Tempering multiplies any of them by exp(−λt). That shifts its transform by λ, and adds λ to its rates. The functions of
the transforms serve both drivers, so they take numbers in a kernel, and arrays elsewhere.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.memory.functions import TALBOT, incomplete_gamma, power
from gpufrac.engines.memory.power_law import Exponentials, Term, track_of
from gpufrac.problem.axes import MAX_ORDER
from gpufrac.problem.left_side.term import ATANGANA_BALEANU, CAPUTO, CAPUTO_FABRIZIO
from gpufrac.schemes.rules import Linear, Radau
from gpufrac.translator.signature import Real, loop

_TAIL = 40  # in powers of e, beyond which a weight is lost in rounding


class Kernel(Protocol):
    rates_depend_on_order: ClassVar[bool]

    def transform(self, order: Real, z: Any, h: Real) -> Any:
        """Return the Laplace transform at s = z/h, divided by h. The order lies in (0, 1]."""

    def mean(self, order: Real, fading: Real | None, h: Real) -> Real:
        """Return the mean of k(t)·exp(−fading·t/h) from 0 to h, as the L1 rule takes it. None is no fading."""

    def exponentials(self, span: Exponentials, terms: Term, tracks: int) -> tuple[Array, Array]:
        """Return rising rates, of which the first is 0, and the weights of some rows' terms, (rows, rates, tracks)."""


@dataclass(frozen=True)
class Caputo:
    """k = t^−α / Γ(1 − α), whose transform is s^(α−1)."""

    rates_depend_on_order: ClassVar[bool] = False

    def transform(self, order: Real, z: Any, h: Real) -> Any:
        return power(h, -order) * power(z, order - 1)

    def mean(self, order: Real, fading: Real | None, h: Real) -> Real:
        return power(h, -order) * incomplete_gamma(1 - order, fading)

    def exponentials(self, span: Exponentials, terms: Term, tracks: int) -> tuple[Array, Array]:
        return span.rates, np.stack([span.of_terms(terms, track) for track in range(tracks)], axis=2)


def _for_rows(terms: Term, weights: Array, tracks: int) -> Array:
    """Return (rows, rates, tracks), from the weights of a kernel whose order all the terms have."""
    return np.asarray(terms.weight.sum(axis=1)[:, None, None] * np.outer(weights, np.arange(tracks) == 0))


@dataclass(frozen=True)
class CaputoFabrizio:
    """k = exp(−ct) / (1 − α), with c = α / (1 − α)."""

    rates_depend_on_order: ClassVar[bool] = True

    def transform(self, order: Real, z: Any, h: Real) -> Any:
        return 1 / ((1 - order) * z + order * h)

    def mean(self, order: Real, fading: Real | None, h: Real) -> Real:
        exponent = order / (1 - order) * h + (0.0 if fading is None else fading)
        return -np.expm1(-exponent) / (exponent * (1 - order))

    def exponentials(self, span: Exponentials, terms: Term, tracks: int) -> tuple[Array, Array]:
        order = terms.order[0, 0]
        return np.array([0, order / (1 - order)]), _for_rows(terms, np.array([0, 1 / (1 - order)]), tracks)


@dataclass(frozen=True)
class AtanganaBaleanu:
    """k = E_α(−c·t^α) / (1 − α), with c = α / (1 − α).

    Its rates x have the density sin(πα) / (2π·(1 − α)·(cosh αv + cos πα)) in v = log(x / c^(1/α)). That has poles at
    the distance d = π(1 − α)/α from the real axis. So the trapezoidal rule is taken in y, where sinh v = sin d·sinh y.
    """

    rates_depend_on_order: ClassVar[bool] = True

    def transform(self, order: Real, z: Any, h: Real) -> Any:
        return power(z, order - 1) / ((1 - order) * power(z, order) + order * power(h, order))

    def mean(self, order: Real, fading: Real | None, h: Real) -> Real:
        total = 0.0
        for node in loop(len(TALBOT)):
            z = complex(TALBOT[node, 0], TALBOT[node, 1]) + (0.0 if fading is None else fading)
            total = total + (complex(TALBOT[node, 2], TALBOT[node, 3]) * self.transform(order, z, h)).real
        return total

    def exponentials(self, span: Exponentials, terms: Term, tracks: int) -> tuple[Array, Array]:
        order = terms.order[0, 0]
        centre = np.log(order / (1 - order)) / order
        crowding = np.sin(min(np.pi * (1 - order) / order, np.pi / 2))
        slowest, fastest = np.log(span.edges[[0, -1]]) - centre
        first = min(slowest, 0) - _TAIL / order + np.log(crowding)
        last = max(fastest, 0) + _TAIL - np.log(crowding)
        v = span.spacing * np.arange(np.floor(first / span.spacing), last / span.spacing)
        lengths = span.spacing
        if crowding < 1:
            lengths = span.spacing * crowding / np.hypot(1 / np.cosh(v), crowding * np.tanh(v))
            v = np.arcsinh(crowding * np.sinh(v))
        gap = np.pi * (1 - order)
        density = np.sin(gap) / (4 * gap * (np.sinh(order * v / 2) ** 2 + np.sin(gap / 2) ** 2))
        rates, weights = span.gathered(centre + v, density * lengths)
        return rates, _for_rows(terms, weights, tracks)


KERNELS: dict[str, Kernel] = {CAPUTO: Caputo(), CAPUTO_FABRIZIO: CaputoFabrizio(), ATANGANA_BALEANU: AtanganaBaleanu()}


def laplace_symbol(kernel: Kernel, term: Term, tempering: Real, z: Any, h: Real, tracks: int = MAX_ORDER) -> Any:
    """Return what a term multiplies the transform of u by, at s = z/h. Its order is at most `tracks`."""
    track = track_of(term.order) if tracks > 1 else 0.0
    shifted = z if tempering is None else z + tempering * h
    symbol = term.weight * z * kernel.transform(term.order - track, shifted, h)
    for lower in range(tracks - 1):
        symbol = np.where(track > lower, symbol * (z * (1 / h)), symbol)
    return symbol


def within_step(kernel: Kernel, rule: Radau, term: Term, tempering: Real, shift: Any, h: Real, tracks: int) -> Any:
    """Return the eigenvalue of a term within a step, for one shift of its rule. The L1 rule has one track."""
    if isinstance(rule, Linear):
        return term.weight * kernel.mean(term.order, None if tempering is None else tempering * h, h)
    return laplace_symbol(kernel, term, tempering, shift, h, tracks)
