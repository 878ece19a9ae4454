"""The solution of a batch, a chunk of steps at a time: joins the data, the schemes' starting rules and the kernel."""

from collections.abc import Generator

import numpy as np

from cpu_fallback.task import BLOCK, MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.marcher import Forcing, Marched, Marcher, held_kernel
from gpufrac.engines.convolution.sampling import Sampler
from gpufrac.engines.representatives import Modes
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation


class Evolution:
    def __init__(self, equation: ModalEquation, cases: Cases, modes: Modes, slab: int | None, window: int) -> None:
        self._equation, self._cases, self._modes = equation, cases, modes
        source, upload = equation.source, equation.backend.upload
        self._sampler = Sampler(source, cases)
        self._field_rows = upload(equation.field_rows(cases))
        self._dataset = self._field_rows if source.separable else upload(self._sampler.position)
        self.has_starting_rule = bool(np.any(cases.corrected | (cases.first_step > 1)))
        initial, velocity = (modes.fields[:, row][self._field_rows] for row in (0, 1))
        start = (initial, velocity * upload(cases.tau * cases.second[:, None]))
        weights = None
        if modes.weights is not None:
            squares = equation.xp.abs(modes.eigenvalues) ** 2
            weights = modes.weights * equation.xp.stack([equation.xp.ones(squares.shape), squares], axis=1)
        kernel = held_kernel(equation, cases, window)
        self._marcher = Marcher(equation.backend, cases, kernel, modes.eigenvalues, start, weights, slab)

    def advance(self, kept: Array) -> Generator[MarchTask, None, tuple[Marched, tuple[BackendArray, BackendArray]]]:
        """Also returns the source from the step before on: its samples, and their modes unless it is separable."""
        equation, first = self._equation, self._marcher.done
        with equation.stopwatch("source"):
            if equation.source.separable:
                uploaded = equation.upload(samples := equation.typed(self._sampler.steps(first, first + len(kept))))
                forcing = Forcing(self._dataset, self._mixed(samples), self._modes.fields[:, 2:])
            else:
                modal = equation.to_modes(uploaded := self._sampler.on_backend(equation, first, first + len(kept)))
                forcing = Forcing(self._dataset, np.empty((len(self._cases), len(kept), 0)), modal[:, :0], modal)
            source = (uploaded, forcing.source)
            if first == 0 and self.has_starting_rule:
                forcing = self._with_starting_rule(forcing)
            forcing = forcing._replace(amplitudes=equation.upload(forcing.amplitudes))
        yield from self._marcher.tasks(forcing, kept)
        return self._marcher.marched, source

    def _mixed(self, samples: Array) -> Array:
        per_case, theta = samples[self._sampler.position], self._cases.theta[:, None, None]
        return (1 - theta) * per_case[:, 1:] + theta * per_case[:, :-1] if theta.any() else per_case[:, 1:]

    def _with_starting_rule(self, forcing: Forcing) -> Forcing:
        """Add shapes whose amplitudes are zero after the first few steps. The amplitudes are still on the host."""
        equation, xp, cases = self._equation, self._equation.xp, self._cases
        near_zero, of_samples, of_data = self._sampler.start()
        amplitudes, source, upload = forcing.amplitudes, forcing.source, equation.backend.upload
        steps = min(BLOCK, amplitudes.shape[1])
        held = np.arange(1, BLOCK + 1) < cases.first_step[:, None]  # (C, BLOCK)
        names = equation.field_names | equation.operator.names
        first, dataset = cases.alike(names if source is None else names | equation.source.sample_names)

        def of_datasets(values: BackendArray, position: Array) -> BackendArray:
            """`position` has each case's row of the values."""
            return values if len(values) == 1 else values[upload(position[first])]

        fields = of_datasets(self._modes.fields, equation.field_rows(cases))
        eigenvalues = of_datasets(self._modes.eigenvalues, np.arange(len(cases)))
        shapes = [fields[:, 2:], fields[:, :2] * eigenvalues[:, None]]
        weights = [of_data]
        if source is None:
            correction = np.einsum("cnj,cjr->cnr", of_samples, equation.typed(near_zero)[self._sampler.position])
            amplitudes[:, :steps] = np.where(held[:, :steps, None], 0, amplitudes[:, :steps] + correction[:, :steps])
        else:
            rows, source = min(steps, int(cases.first_step.max()) - 1), of_datasets(source, self._sampler.position)
            shapes += [source[:, 1 : 1 + rows]]
            weights += [-1.0 * held[:, :, None] * np.eye(BLOCK)[:, :rows]]
            if near_zero.shape[1]:
                shapes += [of_datasets(equation.to_modes(equation.upload(near_zero)), self._sampler.position)]
                weights += [of_samples]
            source = xp.broadcast_to(source, (len(first), *source.shape[1:]))
        stacked = xp.concatenate([xp.broadcast_to(rows, (len(first), *rows.shape[1:])) for rows in shapes], axis=1)
        extra = np.zeros((*amplitudes.shape[:2], stacked.shape[1] - amplitudes.shape[2]))
        extra[:, :steps] = np.concatenate(weights, axis=2)[:, :steps]
        return Forcing(upload(dataset), np.concatenate([amplitudes, extra], axis=2), stacked, source)
