"""The exact solution of the space-discrete problem, mode by mode, for a source that is a sum of powers of t:

    u = E_{α,1}(λt^α) v + t E_{α,2}(λt^α) w + Σ_γ Γ(γ+1) t^(α+γ) E_{α,α+γ+1}(λt^α) f_γ.

The sum of these Mittag-Leffler functions comes from its Laplace transform, on hyperbolas that are right to rounding.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from cpu_fallback.numpy_backend import NumpyBackend
from gpufrac.arrays import Array
from gpufrac.engines.contour.hyperbola import Hyperbola, choose_hyperbola
from gpufrac.engines.contour.inversion import Inversion
from gpufrac.engines.contour.resolvents import InModes
from gpufrac.engines.contour.transform import INITIAL, VELOCITY, Forcing, Transform
from gpufrac.engines.memory.power_law import Term
from gpufrac.formulas.pieces import Pieces

_ACCURACY = 1e-16
_GROWTH_IN_A_WINDOW = 20  # of the highest power of t. The first times of a window lose that factor in accuracy.
_CHEBYSHEV_POINTS = 24
_DIRECT_STEPS = 32
_VALUES_AT_ONCE = 2**18
_POSITIONS = chebyshev.chebpts1(_CHEBYSHEV_POINTS)
_ANALYSIS = np.linalg.inv(chebyshev.chebvander(_POSITIONS, _CHEBYSHEV_POINTS - 1))


def _window_share(degree: int) -> float:
    """Return the first time over the last, of those that share a hyperbola."""
    return float(_GROWTH_IN_A_WINDOW ** (-1 / max(degree, 1)))


@cache
def _hyperbola(degree: int, is_check: bool) -> Hyperbola:
    share = _window_share(degree)
    found = choose_hyperbola(
        first_time=share, accuracy=_ACCURACY, degree=degree, enclosed=np.empty(0), is_check=is_check
    )
    assert found is not None
    return found


class ExactSolution:
    def __init__(self, spectrum: Array, fields: Array, pieces: list[Pieces], alpha: float) -> None:
        """`fields` holds the modes of v, of w, and of a shape for each entry of `pieces`."""
        self.sizes = np.abs(spectrum)
        self._alpha = alpha
        self._spectrum = spectrum
        self._initial = fields[INITIAL]
        self._fields = fields.copy()
        if alpha == 1:  # A contour would drown exp(λt) in its rounding, once that has decayed.
            self._fields[INITIAL] = 0
        self._forcing = Forcing.of([pieces], np.zeros(1, int), delay=0.0)
        has_velocity = alpha > 1 and fields[VELOCITY].any()
        self._initial_data = [INITIAL, VELOCITY] if has_velocity else [INITIAL]
        self._degree = math.ceil(np.max(alpha + self._forcing.power, initial=float(has_velocity)))

    def _in_window(self, times: Array, end: float) -> Array:
        backend = NumpyBackend()
        transform = Transform.of(
            backend,
            terms=Term(np.full((1, 1), self._alpha), np.ones((1, 1))),
            fields=self._fields[None],
            initial_data=self._initial_data,
            forcing=self._forcing,
            unit=end,
        )
        resolvents = [InModes(transform, self._spectrum[None])]

        def inverted(is_check: bool) -> tuple[Array, Array]:
            hyperbolas = [_hyperbola(self._degree, is_check)]
            inversion = Inversion(backend, hyperbolas, resolvents, is_real=transform.is_real)
            (u,), _ = inversion.at(times / end)
            return u[0], inversion.is_near_node()

        u, is_near_node = inverted(is_check=False)
        if np.any(is_near_node):  # Those modes lose digits, which the other hyperbola keeps.
            u = np.where(is_near_node, inverted(is_check=True)[0], u)
        if self._alpha == 1:
            u += np.where(self._initial != 0, np.exp(times[:, None] * self._spectrum) * self._initial, 0)
        return u

    def at(self, times: Array) -> Array:
        """Return the modes, (times, modes)."""
        modal = np.empty((len(times), len(self.sizes)), self._fields.dtype)
        modal[times == 0] = self._initial
        height = max(_CHEBYSHEV_POINTS, _VALUES_AT_ONCE // (len(self.sizes) + 64))
        rows = np.argsort(times)[np.count_nonzero(times == 0) :]
        while len(rows):
            latest = rows[-height:]
            end = times[rows[-1]]
            window = latest[times[latest] >= _window_share(self._degree) * end]
            modal[window] = self._in_window(times[window], end)
            rows = rows[: -len(window)]
        return modal


class ExactSteps:
    """The solution at every step in turn. It is smooth in log t, so few steps need an inversion."""

    def __init__(self, solution: ExactSolution, steps: int, final_time: float, grading: float) -> None:
        self._solution = solution
        self._steps = steps
        self._final_time = final_time
        self._grading = grading
        self._edges = [steps]  # of the pieces still to come, the next one last
        while self._edges[-1] // 4 >= _DIRECT_STEPS // 4:
            self._edges.append(self._edges[-1] // 4)
        self._interval: tuple[int, int, Array | None] = (0, 0, None)

    def _at(self, steps: Array) -> Array:
        return self._solution.at(self._final_time * (steps / self._steps) ** self._grading)

    def _next_interval(self, start: int) -> tuple[int, int, Array | None]:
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
            if first >= self._interval[1]:
                self._interval = self._next_interval(self._interval[1])
            start, stop, coefficients = self._interval
            steps = np.arange(first + 1, min(last, stop) + 1)
            if coefficients is None:
                parts.append(self._at(steps))
            else:
                x = 2 * np.log1p((steps - start) / start) / math.log1p((stop - start) / start) - 1
                parts.append(chebyshev.chebvander(x, _CHEBYSHEV_POINTS - 1) @ coefficients)
            first = int(steps[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
