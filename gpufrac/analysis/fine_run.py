"""The response to f(t) − f(0) from a run with many more steps, and an estimate of that run's error."""

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.analysis.sampling_error import wave_rates
from gpufrac.arrays import BackendArray
from gpufrac.engines.convolution.evolution import Evolution, Modes
from gpufrac.engines.interface import Chunking
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import ModalEquation

_FORGETTING = 32  # a difference between the runs fades by at most e^−32 over the whole interval


class FineRun:
    """It takes `ratio` steps for each step of the batch, beside a second run with half as many.

    Both may damp a wave that the true solution keeps, and then differ only while they do so. So in each mode, the
    estimate is the largest difference so far, fading no faster than such a wave really does.
    """

    def __init__(self, equation: ModalEquation, cases: Cases, ratio: int, chunking: Chunking) -> None:
        self._xp, self._half = equation.xp, ratio // 2
        modes = Modes(equation.spectra(cases).eigenvalues, equation.modal_fields(cases))
        self._fine, self._coarse = (
            Evolution(equation, cases.changed(steps=cases.steps * factor), modes, chunking.slab, 0, from_zero=True)
            for factor in (ratio, self._half)
        )
        least = BLOCK * (1 if equation.operator.points > 4096 else 4)
        self._launch = max(chunking.steps // (2 * BLOCK) * BLOCK, least)  # in coarse steps
        spectra, coarse_steps = equation.backend.download(modes.eigenvalues), cases.steps * self._half
        rates = wave_rates(spectra, cases.alpha[:, None])
        phase = np.abs(spectra) ** (1 / cases.alpha[:, None]) * cases.final_time
        order = cases.each(lambda scheme, alpha: scheme.order(1.0))[:, None]
        is_lost = np.isfinite(rates) & (phase * (phase / coarse_steps) ** order > 0.1)  # by the coarse run, before T
        over_all_steps = np.clip(np.where(is_lost, rates * cases.final_time, -np.inf), -_FORGETTING, 600)
        self._margin = equation.backend.upload(np.where(is_lost & (over_all_steps > -_FORGETTING), 3.0, 1.0)[:, None])
        self._fading = equation.backend.upload(np.exp(over_all_steps / coarse_steps)[:, None])
        self._latest = equation.xp.zeros(self._fading.shape)

    def _envelope(self, sizes: BackendArray) -> BackendArray:
        """max over j ≤ n of sizes[j] · fading^(n−j), by doubling."""
        xp, fading, shift = self._xp, self._fading, 1
        sizes[:, :1] = xp.maximum(sizes[:, :1], self._latest * fading)
        while shift < sizes.shape[1]:
            sizes[:, shift:] = xp.maximum(sizes[:, shift:], sizes[:, :-shift] * fading)
            fading, shift = fading * fading, 2 * shift
        self._latest = sizes[:, -1:].copy()
        return sizes

    def rows(self, count: int) -> tuple[BackendArray, BackendArray]:
        """The modes of the next `count` steps of the batch, and their estimated errors; each (variants, count, M)."""
        xp, total = self._xp, count * self._half
        values, errors = [], []
        for first in range(0, total, self._launch):
            steps = min(self._launch, total - first)
            fine = self._fine.advance(np.arange(2 * steps) % 2 == 1)[0].u
            difference = fine - self._coarse.advance(np.ones(steps, bool))[0].u
            kept = slice((-first - 1) % self._half, None, self._half)
            sizes = self._envelope(xp.abs(difference))[:, kept] * self._margin
            values.append(fine[:, kept].copy())
            # With the signs of the difference, the estimate has its shape in space.
            errors.append(sizes * xp.where(difference[:, kept].real < 0, -1.0, 1.0))
        return xp.concatenate(values, axis=1), xp.concatenate(errors, axis=1)
