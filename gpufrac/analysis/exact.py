"""The exact solution of the space-discrete problem, mode by mode, for a source that is a sum of powers of t:

u = E_{α,1}(λt^α) v + t E_{α,2}(λt^α) w + Σ_γ Γ(γ+1) t^(α+γ) E_{α,α+γ+1}(λt^α) f_γ.
"""

import math
import threading
from collections.abc import Hashable

import numpy as np
from numpy.polynomial import chebyshev

from gpufrac.arrays import Array
from gpufrac.formulas.mittag_leffler import mittag_leffler
from gpufrac.formulas.pieces import Pieces
from gpufrac.operators.geometry import ray_angle

_NODES = 24
_DIRECT_STEPS = 32
_VALUES_AT_ONCE = 2**16
_POSITIONS = chebyshev.chebpts1(_NODES)
_ANALYSIS = np.linalg.inv(chebyshev.chebvander(_POSITIONS, _NODES - 1))


class ExactSolution:
    def __init__(
        self, spectrum: Array, fields: Array, powers: list[Pieces], alpha: float, variant: Hashable = ()
    ) -> None:
        """`fields` holds the modes of v, of w, and of a shape for each entry of `powers`."""
        self.key = (alpha, variant)  # tells it from the other solutions of its equation
        self.alpha, self._dtype, self.sizes = alpha, fields.dtype, np.abs(spectrum)
        self._eigenvalues, self._position = np.unique(spectrum, return_inverse=True)
        angle = ray_angle(spectrum)
        self._direction = None if angle is None else complex(np.exp(1j * angle))
        if self._direction is not None and not np.iscomplexobj(spectrum):
            self._direction = complex(round(self._direction.real))
        terms = {0.0: fields[0], 1.0: fields[1] * (alpha > 1)}  # by the power of t, which is β − 1
        for shape, polynomial in zip(fields[2:], powers, strict=True):
            for (power, _, _), factor in polynomial.items():
                scale = math.gamma(power + 1) * (factor if np.iscomplexobj(fields) else factor.real)
                terms[alpha + power] = terms.get(alpha + power, 0) + scale * shape
        self._terms = {power: field for power, field in terms.items() if field.any()}

    def at(self, times: Array) -> Array:
        """(times, modes)"""
        modal = np.zeros((len(times), len(self.sizes)), self._dtype)
        height = max(1, _VALUES_AT_ONCE // len(self.sizes))
        for first in range(0, len(times), height):
            t = times[first : first + height, None]
            z = t**self.alpha * self._eigenvalues
            for power, field in self._terms.items():
                response = t**power * mittag_leffler(z, self.alpha, power + 1, self._direction)
                modal[first : first + height] += response[:, self._position] * field
        return modal


class RecentValues:
    """The latest values of a problem's exact solution, which batches of other schemes and steps ask for again."""

    def __init__(self, capacity: int) -> None:
        self._room, self._lock = capacity, threading.Lock()
        self._values: dict[tuple[Hashable, bytes], Array] = {}

    def at(self, solution: ExactSolution, times: Array) -> Array:
        key = (solution.key, times.tobytes())
        if (values := self._values.get(key)) is None:
            values = solution.at(times)
        with self._lock:
            self._room -= values.nbytes if self._values.pop(key, None) is None else 0
            self._values[key] = values
            while self._room < 0:
                self._room += self._values.pop(next(iter(self._values))).nbytes
        return values


class ExactSteps:
    """The solution at every step in turn. It is smooth in log t, so few steps need the Mittag-Leffler function."""

    def __init__(
        self, solution: ExactSolution, steps: int, final_time: float, grading: float, cache: RecentValues
    ) -> None:
        self._grading = grading
        self._solution, self._steps, self._final_time, self._cache = solution, steps, final_time, cache
        self._edges = [steps]  # of the pieces still to come, the next one last
        while self._edges[-1] // 4 >= _DIRECT_STEPS // 4:
            self._edges.append(self._edges[-1] // 4)
        self._piece: tuple[int, int, Array | None] = (0, 0, None)

    def _at(self, steps: Array) -> Array:
        return self._cache.at(self._solution, self._final_time * (steps / self._steps) ** self._grading)

    def _next_piece(self, start: int) -> tuple[int, int, Array | None]:
        """Steps after the first number up to the second, with Chebyshev coefficients or None for direct values."""
        while start and (stop := self._edges[-1]) - start > _DIRECT_STEPS:
            coefficients = _ANALYSIS @ self._at(start * (stop / start) ** ((_POSITIONS + 1) / 2))
            if not np.isfinite(coefficients).all() or self._resolved(coefficients):
                return start, self._edges.pop(), coefficients
            self._edges.append(round(math.sqrt(start * stop)))
        return start, self._edges.pop(), None

    def _resolved(self, coefficients: Array) -> bool:
        """Both u and Au."""
        tail, whole = np.abs(coefficients[-2:]).max(axis=0), np.abs(coefficients).max(axis=0)
        return all((tail * weight).max() <= 1e-13 * (whole * weight).max() for weight in (1, self._solution.sizes))

    def rows(self, first: int, last: int) -> Array:
        """Steps first + 1 to last, which must follow those of the previous call."""
        parts = []
        while first < last:
            if first >= self._piece[1]:
                self._piece = self._next_piece(self._piece[1])
            start, stop, coefficients = self._piece
            steps = np.arange(first + 1, min(last, stop) + 1)
            if coefficients is None:
                parts.append(self._at(steps))
            else:
                x = 2 * np.log1p((steps - start) / start) / math.log1p((stop - start) / start) - 1
                parts.append(chebyshev.chebvander(x, _NODES - 1) @ coefficients)
            first = int(steps[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
