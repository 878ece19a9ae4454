"""From a transform to its values in time: a rule's sum, with what the rule misses of each pole."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.backend.interface import Backend
from gpufrac.engines.contour.hyperbola import EPSILON, Hyperbola
from gpufrac.engines.contour.resolvents import Resolvent, Sum
from gpufrac.engines.contour.transform import Poles

_ROUNDINGS = 4  # in a term of a sum, beside those of its exponent
_GONE = -60.0  # an exponent


def _peak_times(xp: Any, rates: BackendArray, first_time: float) -> BackendArray:
    """Return the time, from the first to 1, at which t·|exp(rate·t)| is largest."""
    return xp.maximum(1 / xp.maximum(-1 * rates.real, 1.0), first_time)


def _exponentials(xp: Any, places: BackendArray, times: BackendArray) -> BackendArray:
    """Return exp(place·t), (cases, times, modes), for places (cases, modes)."""
    exponents = places[:, None] * times[:, None]
    if xp is not np:
        return xp.exp(exponents)
    return np.exp(exponents, out=np.zeros_like(exponents), where=~(exponents.real < _GONE))


class Inversion:
    """This inverts one transform on one or more hyperbolas, which share the exponentials of the poles."""

    def __init__(
        self,
        backend: Backend,
        hyperbolas: Sequence[Hyperbola],
        resolvents: Sequence[Resolvent],
        *,
        first_time: float,
        is_real: bool,
    ) -> None:
        """Each hyperbola has its resolvent. The poles are taken from the first."""
        xp = backend.xp
        self._backend = backend
        self._hyperbolas = hyperbolas
        self._resolvents = resolvents
        self._first_time = first_time
        self._is_real = is_real
        self.poles = list(resolvents[0].poles())
        self._shares = [[one.missed_shares(xp, poles.place) for one in hyperbolas] for poles in self.poles]

    def _sum(self, number: int, times: Array) -> Sum:
        nodes, weights = self._hyperbolas[number].rule(self._is_real)
        emphasis = None
        if number == 0:
            peaks = _peak_times(np, nodes, self._first_time)
            largest = np.exp(np.maximum(nodes.real * self._first_time, nodes.real))
            emphasis = np.abs(weights) * (_ROUNDINGS * largest + np.abs(nodes) * peaks * np.exp(nodes.real * peaks))
        return self._resolvents[number].summed(nodes, weights * np.exp(times[:, None] * nodes), emphasis)

    def _spread_of(self, poles: Poles, shares: BackendArray) -> BackendArray:
        """Return by how much a pole's term may change, (cases, modes), if its numbers change by their own size.

        The phase of a wave drifts with the way that it has travelled. A share is large, and as uncertain, if its pole
        lies near a node.
        """
        xp = self._backend.xp
        rates = poles.place.real
        speeds = xp.abs(poles.place)
        shares = xp.abs(shares)
        peaks = _peak_times(xp, rates, self._first_time)
        largest = xp.exp(xp.maximum(rates * self._first_time, rates))
        of_phase = speeds * peaks * xp.exp(rates * peaks)
        of_share = 2 * np.pi / self._hyperbolas[0].spacing * shares * xp.where(shares > 2, 1.0, 0.25)
        of_place = _ROUNDINGS + xp.abs(xp.log(speeds))  # An order's inverse is rounded too.
        return xp.where(shares > 0, poles.spread * shares * of_place * (of_phase + (1 + of_share) * largest), 0.0)

    def at(self, times: Array) -> tuple[list[BackendArray], BackendArray]:
        """Return u by each hyperbola, (cases, times, modes), and the rounding of the first, (cases, modes).

        The rounding holds for every time from the first to 1.
        """
        xp = self._backend.xp
        sums = [self._sum(number, times) for number in range(len(self._hyperbolas))]
        solutions = [one.u for one in sums]
        spread = sums[0].spread
        for poles, shares in zip(self.poles, self._shares, strict=True):
            exponentials = _exponentials(xp, poles.place, self._backend.upload(times))
            for u, share in zip(solutions, shares, strict=True):
                terms = exponentials * xp.where(share != 0, share * poles.residue, 0.0)[:, None]
                u += terms.real if self._is_real else terms
            spread = spread + self._spread_of(poles, shares[0])
        return solutions, EPSILON * spread
