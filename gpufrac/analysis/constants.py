"""Bounds on the constants of maximal regularity: the worst gains f → Au and f → dtu in ℓ^p(L²)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpufrac.analysis.toeplitz import Convolutions, PowerIteration
from gpufrac.arrays import Array
from gpufrac.backend.interface import Backend
from gpufrac.engines.convolution.marcher import Forcing, Marcher, memory_kernel
from gpufrac.operators.operator import Operator
from gpufrac.problem.cases import Cases
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.scheme import stencil_size

OUTPUTS = ("Au", "dtu")
MAX_STEPS = 65_536
GAIN_VALUES = 2**18  # modes × steps of the impulse responses that are held at once
_SLACK = 2e-3  # between the bounds at p = 2
_ROUNDING = 1e-11  # by which an upper bound is raised
_SPREAD_MODES = 10


@dataclass(frozen=True)
class Witness:
    """A source and its gain."""

    gain: float
    modes: Array
    source: Array  # (modes, inputs)


class Gain:
    """One gain of one case."""

    def __init__(self, backend: Backend, operator: Operator, case: Cases, output: str) -> None:
        operator = operator.at(case.variant(0))
        self._backend, self._operator, self._case, self._output = backend, operator, case, output
        self._at_two: Witness | None = None  # stays None if the map is empty, zero or overflows
        scheme, self._theta = SCHEMES[case.scheme[0]], float(case.theta[0])
        self.first_input = int(case.first_source_step[0])
        if scheme.corrections is not None:  # the sources that leave the corrections at zero
            self.first_input = stencil_size(scheme.corrections(case.alpha).shape[1])
        self._size = case.steps + 1 - max(self.first_input, 1) - (output == "Au") * int(case.short[0])
        self._eigenvalues = operator.spectrum.astype(complex if operator.complex_modes else float)
        self._distinct = np.unique(self._eigenvalues, return_index=True)[1]
        self._distinct = self._distinct[np.argsort(np.abs(self._eigenvalues[self._distinct]), kind="stable")]
        if self._size > 0:
            self._survey()

    def _maps(self, modes: Array) -> Convolutions:
        """From the response to a unit impulse in step 1."""
        backend, eigenvalues = self._backend, self._eigenvalues[modes]
        impulse = np.zeros((1, self._size, 1), eigenvalues.dtype)
        impulse[0, 0] = 1
        arrays = (np.zeros(1, np.int32), impulse, np.ones((1, 1, len(modes)), eigenvalues.dtype))
        marcher = Marcher(backend, self._case, memory_kernel(self._case), backend.upload(eigenvalues[None]))
        marched = marcher.advance(Forcing(*map(backend.upload, arrays)), np.ones(self._size, bool))
        response = backend.download(marched.u[0] if self._output == "Au" else marched.dtu[0])
        response = np.ascontiguousarray((response * eigenvalues if self._output == "Au" else response).T)
        if self._theta in (0, 1):
            return Convolutions(response, None)
        kernel = (1 - self._theta) * response
        kernel[:, 1:] += self._theta * response[:, :-1]
        return Convolutions(kernel, self._theta * response if self.first_input == 0 else None)

    def _in_groups(self, modes: Array) -> Iterator[Convolutions]:
        for group in np.array_split(modes, math.ceil(len(modes) / max(4, GAIN_VALUES // self._size))):
            yield self._maps(group)

    def _survey(self) -> None:
        """Cheap bounds for every mode."""
        circulant, sums, envelope = [], [], np.zeros((2, self._size))
        for maps in self._in_groups(self._distinct):
            sizes = np.abs([maps.kernel, 0 * maps.kernel if maps.column is None else maps.column])
            circulant.append(maps.circulant_bound())
            sums.append(sizes.sum(axis=2).max(axis=0))
            envelope = np.maximum(envelope, sizes.max(axis=1))
        self._circulant = np.concatenate(circulant)
        self._upper_one = float(envelope.sum(axis=1).max())
        self._upper_infinity = float(np.max(np.cumsum(envelope[0]) + envelope[1]))
        if not math.isfinite(self._upper_infinity + self._circulant.max()) or self._upper_one == 0:
            return
        spread = np.round(np.geomspace(1, len(self._distinct), _SPREAD_MODES)).astype(int) - 1
        likely = np.r_[np.argsort(-self._circulant)[:3], np.argsort(-np.concatenate(sums))[:3], spread]
        self._candidates = self._distinct[np.unique(likely)]
        self._at_two, self._upper_two = self._bracket_two()
        self._candidates = np.union1d(self._candidates, self._at_two.modes)

    def _best_single(self, modes: Array, p: float) -> Witness:
        maps = self._maps(modes)[:, None]
        iteration = PowerIteration(maps)
        starts = (iteration.resonant_source(), iteration.extreme_source(p))
        gains, sources = map(np.concatenate, zip(*(iteration.improve(start, p, 8) for start in starts), strict=True))
        leaders = np.argsort(-gains)[:3]
        gains, sources = PowerIteration(maps[leaders % len(modes)]).improve(sources[leaders], p, 150)
        best = int(np.argmax(gains))
        return Witness(float(gains[best]), modes[leaders[best : best + 1] % len(modes)], sources[best])

    def _best_joint(self, p: float) -> Witness:
        """For p ≠ 2, or without orthogonal modes, a source in several modes can gain more than any single one."""
        modes, vectors, mixing = self._candidates, self._operator.skew_basis, None
        if vectors is not None:
            mixing = np.asarray(np.linalg.qr(vectors[:, modes], mode="r"), self._eigenvalues.dtype)
        iteration = PowerIteration(self._maps(modes)[None], mixing)
        gains, sources = iteration.improve(iteration.extreme_source(p), p, 30)
        return Witness(float(gains[0]), modes, sources[0] if mixing is None else np.linalg.solve(mixing, sources[0]))

    def _bracket_two(self) -> tuple[Witness, float]:
        """Raise the lower bound until every mode is proved to lie just below it."""
        best, slack = self._best_single(self._candidates, 2), _SLACK
        suspects = np.arange(len(self._distinct))
        while True:
            bound = best.gain * (1 + slack)
            suspects = suspects[self._circulant[suspects] > bound]
            if not suspects.size:
                break
            excess = np.concatenate([maps.first_excess(bound) for maps in self._in_groups(self._distinct[suspects])])
            suspects = suspects[np.argsort(excess, kind="stable")][: np.sum(excess <= self._size)]
            if not suspects.size:
                break
            found = self._best_single(self._distinct[suspects[:8]], 2)
            slack *= 1 if found.gain > best.gain * (1 + _SLACK / 4) else 2
            best = max(best, found, key=lambda witness: witness.gain)
        return best, min(bound, float(self._circulant.max()))

    def bounds(self, p: float) -> tuple[Witness, float]:
        """The lower bound with its source, and the upper bound. Both are NaN if the response overflows."""
        if self._at_two is None:
            value = 0.0 if self._size <= 0 or self._upper_one == 0 else math.nan
            return Witness(value, self._distinct[:1], np.ones((1, max(self._size, 0)))), value
        witnesses = [self._at_two if p == 2 else self._best_single(self._candidates, p)]
        if len(self._candidates) > 1 and (p != 2 or self._operator.condition > 1):
            witnesses.append(self._best_joint(p))
        # Riesz–Thorin, between p = 2 and the nearer end, or between the two ends.
        share, end = abs(1 - 2 / p), self._upper_one if p < 2 else self._upper_infinity
        upper = min(
            end**share * self._upper_two ** (1 - share),
            self._upper_one ** (1 / p) * self._upper_infinity ** (1 - 1 / p),
        )
        return max(witnesses, key=lambda witness: witness.gain), upper * self._operator.condition * (1 + _ROUNDING)
