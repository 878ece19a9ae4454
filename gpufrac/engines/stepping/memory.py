"""The memory term: what the earlier steps add to the fractional derivatives, from one state for each exponential."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array, BackendArray
from gpufrac.schemes.rules import Radau, Responses

_SLOW, _FAST = 0.25, 100.0  # x·T and x·(least step), between which the rates are geometric
_SLOW_NODES = (1 + chebyshev.chebpts2(10)) / 2
_FAST_NODES = (1 + chebyshev.chebpts1(6)) / 2
_VALUES_AT_ONCE = 2**16
WAITING_ROWS = 32


@dataclass(frozen=True)
class Exponentials:
    """t^−b / Γ(1−b) = sin(πb)/π ∫ x^b e^(−xt) dx/x, by the trapezoidal rule in log x. All orders share its rates.

    Its error is near exp(−π²/spacing). What a rate adds to the memory is analytic in x at the slow end, and in 1/x at
    the fast end, so a few nodes with the same moments stand for the endless rates there.
    """

    final_time: float
    least_step: float
    spacing: float

    @cached_property
    def _edges(self) -> Array:
        """The geometric rates, and the next one on each side."""
        count = math.ceil(math.log(_FAST / _SLOW * self.final_time / self.least_step) / self.spacing)
        return np.asarray(_SLOW / self.final_time * np.exp(self.spacing * np.arange(count + 1)))

    @cached_property
    def rates(self) -> Array:
        edges = self._edges
        return np.concatenate([edges[0] * _SLOW_NODES, edges[1:-1], edges[-1] / _FAST_NODES])

    def weights(self, orders: Array, factors: Array) -> Array:
        """(C, Q) for sums of terms, (C, terms), whose orders lie in (0, 1]."""
        height = max(1, _VALUES_AT_ONCE // (orders.shape[1] * len(self._edges)))
        parts = (slice(first, first + height) for first in range(0, len(orders), height))
        return np.concatenate([self._weights(orders[part, :, None], factors[part, :, None]) for part in parts])

    def _weights(self, b: Array, factors: Array) -> Array:
        plain = factors * np.sin(np.pi * np.minimum(b, 1 - b)) / np.pi * self.spacing * self._edges**b

        def standing_for(first: Array, decay: Array, nodes: Array) -> Array:
            moments = (first / -np.expm1(-self.spacing * (decay + np.arange(len(nodes))))).sum(axis=1)
            return np.linalg.solve(np.vander(nodes, increasing=True).T, moments[..., None])[..., 0]

        slow = standing_for(plain[..., :1], b, _SLOW_NODES)
        fast = standing_for(plain[..., -1:], 2 - b, _FAST_NODES) / _FAST_NODES**2
        return np.hstack([slow, plain[..., 1:-1].sum(axis=1), fast])


class Memory:
    """Of C cases with M modes. The latest changes wait below the Q states, and enter them all in one product."""

    def __init__(self, xp: Any, weights: BackendArray, like: BackendArray, rows: int) -> None:
        (cases, self._rates), self._xp, self._dtype = weights.shape, xp, like.dtype
        width = like.shape[-1] * (1 + (like.dtype.kind == "c"))  # all factors are real, so complex modes are pairs
        room = rows * max(1, min(WAITING_ROWS, width // 2) // rows)  # `rows` come with each step
        self._weights, self._rows = weights[:, None], xp.zeros((cases, self._rates + room, width))
        # The true states are decay · (the first Q rows) + entry.T @ (the rows that wait).
        self._decay, self._entry = xp.ones((cases, 1, self._rates)), xp.zeros((cases, room, self._rates))
        self._waiting = 0

    def past(self, reading: BackendArray, u: BackendArray) -> BackendArray:
        """(C, stages, M), for a step that starts from u."""
        own, (cases, stages, rates) = reading * self._weights, reading.shape
        # BLAS multiplies eight rows sooner than six or seven.
        factors = self._xp.zeros((cases, 8 if stages > 4 else stages, rates + self._waiting))
        factors[:, :stages, :rates] = own * self._decay
        factors[:, :stages, rates:] = own @ self._entry[:, : self._waiting].swapaxes(1, 2)
        return (factors @ self._rows[:, : rates + self._waiting])[:, :stages].view(self._dtype)

    def add(self, responses: Responses, changes: BackendArray, u: BackendArray) -> None:
        """A case that stays where it is has z = 0, decay 1 and changes 0."""
        decay, writing = responses.decay, responses.writing
        first, last, states = self._waiting, self._waiting + changes.shape[1], self._rows[:, : self._rates]
        self._decay *= decay[:, None]
        self._entry[:, :first] *= decay[:, None]
        self._entry[:, first:last], self._waiting = writing, last
        self._rows[:, self._rates + first : self._rates + last] = self._xp.ascontiguousarray(changes).view(float)
        if last == self._entry.shape[1]:
            states *= self._decay.swapaxes(1, 2)
            states += self._entry.swapaxes(1, 2) @ self._rows[:, self._rates :]
            self._decay[...], self._waiting = 1.0, 0

    def keep(self, cases: BackendArray) -> None:
        arrays = (self._weights, self._rows, self._decay, self._entry)
        self._weights, self._rows, self._decay, self._entry = (values[cases] for values in arrays)


class ShieldedMemory(Memory):
    """For a solution that may once have been far larger, as after a pulse or a singularity.

    A state that is slow for the step is near u − u(0), and would keep the rounding of that peak for ever. So it is held
    as its difference from u − u(0).
    """

    def __init__(self, xp: Any, weights: BackendArray, start: BackendArray, rule: Radau, matrix: BackendArray) -> None:
        """`matrix` is the rule's, on the backend."""
        super().__init__(xp, weights, start, rule.stages + 1)
        self._start, self._rule, self._matrix, self._is_slow = start, rule, matrix, xp.ones(self._decay.shape)

    def past(self, reading: BackendArray, u: BackendArray) -> BackendArray:
        return super().past(reading, u) + reading @ (self._weights * self._is_slow).swapaxes(1, 2) * (u - self._start)

    def add(self, responses: Responses, changes: BackendArray, u: BackendArray) -> None:
        xp, (z, _, decay, writing) = self._xp, responses
        was_slow, self._is_slow = self._is_slow, xp.where(z[:, None] > 0, 1.0 * (z < 1)[:, None], self._is_slow)
        lags, loss = self._rule.lags(xp, responses, self._matrix)
        of_u = self._is_slow * loss + (was_slow - self._is_slow) * decay[:, None]
        writing = xp.concatenate([xp.where(self._is_slow > 0, lags, writing), of_u], axis=1)
        super().add(responses._replace(writing=writing), xp.concatenate([changes, u - self._start], axis=1), u)

    def keep(self, cases: BackendArray) -> None:
        super().keep(cases)
        self._start, self._is_slow = self._start[cases], self._is_slow[cases]
