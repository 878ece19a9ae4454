"""The solution of a batch, a chunk of steps at a time: joins the data, the schemes' starting rules and the kernel."""

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.marcher import Forcing, Marched, Marcher
from gpufrac.engines.convolution.sampling import Sampler
from gpufrac.problem.cases import Cases
from gpufrac.problem.equation import ModalEquation, Modes


class Evolution:
    def __init__(
        self, equation: ModalEquation, cases: Cases, modes: Modes, slab: int | None, window: int, from_zero: bool
    ) -> None:
        """With `from_zero` the data are v = w = 0 and f(t) − f(0)."""
        self._equation, self._cases, self._modes, self._from_zero = equation, cases, modes, from_zero
        source, upload = equation.source, equation.backend.upload
        self._sampler = Sampler(source, cases, from_zero)
        self._field_rows = upload(equation.field_rows(cases))
        self._dataset = self._field_rows if source.separable else upload(self._sampler.position)
        self.has_starting_rule = bool(np.any(cases.corrected | (cases.first_step > 1)))
        start = None
        if not from_zero:
            initial, velocity = (modes.fields[:, row][self._field_rows] for row in (0, 1))
            start = (initial, velocity * upload(cases.tau * cases.second[:, None]))
        self._marcher = Marcher(equation.backend, cases, modes.eigenvalues, start, modes.weights, slab, window)

    def advance(self, kept: Array) -> tuple[Marched, tuple[BackendArray, BackendArray]]:
        """Also returns the source from the step before on: its samples, and their modes unless it is separable."""
        equation, first = self._equation, self._marcher.done
        with equation.stopwatch("source"):
            samples = equation.typed(self._sampler.steps(first, first + len(kept)))
            uploaded = equation.backend.upload(samples)
            if equation.source.separable:
                forcing = Forcing(self._dataset, self._mixed(samples), self._modes.fields[:, 2:])
            else:
                modal = equation.to_modes(uploaded)
                forcing = Forcing(self._dataset, np.empty((len(self._cases), len(kept), 0)), modal[:, :0], modal)
            source = (uploaded, forcing.source)
            if first == 0 and self.has_starting_rule:
                forcing = self._with_starting_rule(forcing)
            forcing = forcing._replace(amplitudes=equation.upload(forcing.amplitudes))
        with equation.stopwatch("march"):
            return self._marcher.advance(forcing, kept), source

    def _mixed(self, samples: Array) -> Array:
        per_case, theta = samples[self._sampler.position], self._cases.theta[:, None, None]
        return (1 - theta) * per_case[:, 1:] + theta * per_case[:, :-1] if theta.any() else per_case[:, 1:]

    def _with_starting_rule(self, forcing: Forcing) -> Forcing:
        """Add shapes whose amplitudes are zero after the first few steps. The amplitudes are still on the host."""
        equation, xp, cases = self._equation, self._equation.xp, self._cases
        near_zero, of_samples, of_data = self._sampler.start()
        amplitudes, source, dataset = forcing.amplitudes, forcing.source, forcing.dataset
        steps = min(BLOCK, amplitudes.shape[1])
        held = np.arange(1, BLOCK + 1) < cases.first_step[:, None]  # (C, BLOCK)
        shapes = [forcing.shapes, self._modes.fields[:, :2] * self._modes.eigenvalues]
        weights = [of_data * (not self._from_zero)]
        if source is None:
            correction = np.einsum("cnj,cjr->cnr", of_samples, equation.typed(near_zero)[self._sampler.position])
            amplitudes[:, :steps] = np.where(held[:, :steps, None], 0, amplitudes[:, :steps] + correction[:, :steps])
        else:
            rows = min(steps, int(cases.first_step.max()) - 1)
            shapes += [source[:, 1 : 1 + rows]]
            weights += [-1.0 * held[:, :, None] * np.eye(BLOCK)[:, :rows]]
            if near_zero.shape[1]:
                shapes += [equation.to_modes(equation.upload(near_zero))]
                weights += [of_samples]
            if len(self._modes.fields) > len(source):  # v or w depends on α, and f does not
                source = xp.broadcast_to(source, (len(self._modes.fields), *source.shape[1:]))
                dataset = self._field_rows
        datasets = max(len(rows) for rows in shapes)
        stacked = xp.concatenate([xp.broadcast_to(rows, (datasets, *rows.shape[1:])) for rows in shapes], axis=1)
        extra = np.zeros((*amplitudes.shape[:2], stacked.shape[1] - amplitudes.shape[2]))
        extra[:, :steps] = np.concatenate(weights, axis=2)[:, :steps]
        return Forcing(dataset, np.concatenate([amplitudes, extra], axis=2), stacked, source)
