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
_NEAR = 2  # a missed share that only a pole close to a node has
_GONE = -60.0  # an exponent


def _peaks(xp: Any, z: BackendArray, first_time: float) -> tuple[BackendArray, BackendArray]:
    """Return the largest |exp(zt)| and the largest |zt·exp(zt)|, for t from the first time to 1."""
    rates = z.real
    times = xp.maximum(1 / xp.maximum(-1 * rates, 1.0), first_time)
    return xp.exp(xp.maximum(rates * first_time, rates)), xp.abs(z) * times * xp.exp(rates * times)


def _exponentials(xp: Any, places: BackendArray, times: BackendArray) -> BackendArray:
    """Return exp(place·t), (cases, times, modes), for places (cases, modes)."""
    exponents = places[:, None] * times[:, None]
    if xp is not np:
        return xp.exp(exponents)
    return np.exp(exponents, out=np.zeros_like(exponents), where=~(exponents.real < _GONE))


class Inversion:
    """This inverts one transform on one or more hyperbolas, which share the exponentials of the poles."""

    def __init__(
        self, backend: Backend, hyperbolas: Sequence[Hyperbola], resolvents: Sequence[Resolvent], *, is_real: bool
    ) -> None:
        """Each hyperbola has its resolvent. The poles are taken from the first."""
        self._backend = backend
        self._hyperbolas = hyperbolas
        self._resolvents = resolvents
        self._is_real = is_real
        self._poles = list(resolvents[0].poles())
        self._shares = [[one.missed_shares(backend.xp, poles.place) for one in hyperbolas] for poles in self._poles]

    def is_near_node(self) -> BackendArray:
        """Say for each mode, or for all, whether it has a pole close to a node of the first hyperbola."""
        return sum(self._backend.xp.abs(shares[0]) > _NEAR for shares in self._shares) > 0

    def _sum(self, number: int, times: Array, first_time: float | None) -> Sum:
        nodes, weights = self._hyperbolas[number].rule(self._is_real)
        rounding_weights = None
        if number == 0 and first_time is not None:
            largest, of_phase = _peaks(np, nodes, first_time)
            rounding_weights = np.abs(weights) * (_ROUNDINGS * largest + of_phase)
        return self._resolvents[number].summed(nodes, weights * np.exp(times[:, None] * nodes), rounding_weights)

    def _spread_of(self, poles: Poles, shares: BackendArray, first_time: float) -> BackendArray:
        """Return by how much a pole's term may change, (cases, modes), if its numbers change by their own size.

        The phase of a wave drifts with the way that it has travelled. A share is large, and as uncertain, if its pole
        lies near a node.
        """
        xp = self._backend.xp
        largest, of_phase = _peaks(xp, poles.place, first_time)
        of_share = 2 * np.pi / self._hyperbolas[0].spacing * xp.abs(1 - shares)
        of_place = _ROUNDINGS + xp.abs(xp.log(xp.abs(poles.place)))  # The inverse of the order is rounded too.
        spread = poles.spread * xp.abs(shares) * of_place * (of_phase + (1 + of_share) * largest)
        return xp.where(shares != 0, spread, 0.0)

    def at(self, times: Array, first_time: float | None = None) -> tuple[list[BackendArray], BackendArray]:
        """Return u by each hyperbola, (cases, times, modes), and the rounding of the first, (cases, modes).

        That rounding holds for every time from the `first_time` to 1. Without one, it is None.
        """
        xp = self._backend.xp
        sums = [self._sum(number, times, first_time) for number in range(len(self._hyperbolas))]
        solutions = [one.u for one in sums]
        spread = sums[0].spread
        for poles, shares in zip(self._poles, self._shares, strict=True):
            exponentials = _exponentials(xp, poles.place, self._backend.upload(times))
            for u, share in zip(solutions, shares, strict=True):
                terms = exponentials * xp.where(share != 0, share * poles.residue, 0.0)[:, None]
                u += terms.real if self._is_real else terms
            if first_time is not None:
                spread = spread + self._spread_of(poles, shares[0], first_time)
        return solutions, None if spread is None else EPSILON * spread
