"""The solution of a batch, a chunk of steps at a time: joins the data, the schemes' starting rules and the kernel.

In shapes, C counts the cases, M the marched modes and R the shapes in space of a separable source.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from cpu_fallback.task import BLOCK, MarchTask
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.marcher import Forcing, Marched, Marcher, held_kernel
from gpufrac.engines.convolution.noise import AdditiveNoise
from gpufrac.engines.convolution.sampling import Sampler, StartingRule, velocity_factors
from gpufrac.engines.representatives import Modes
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation


class SampledSource(NamedTuple):
    """The source over a chunk, from the step before it on, for the variants in which it differs."""

    samples: BackendArray  # (variants, 1 + steps, width)
    modal: BackendArray  # (variants, 1 + steps, M): their modes; None for a separable source


class Evolution:
    """Marches a batch from its initial data, and gives the kernel the right-hand side of each chunk.

    That is F[n] = (1−θ) f[n] + θ f[n−1], and in the first steps also the terms of the schemes' starting rules.
    """

    def __init__(self, equation: ModalEquation, cases: Cases, modes: Modes, *, slab: int | None, window: int) -> None:
        """`slab` is as for a `Marcher`, and `window` is that of the memory kernels."""
        upload = equation.backend.upload
        self._equation = equation
        self._cases = cases
        self._modes = modes
        self._sampler = Sampler(equation.source, cases)
        self._noise = AdditiveNoise(equation, cases) if equation.noises else None
        self.has_starting_rule = any(
            scheme.corrections is not None or scheme.first_step > 1 for scheme, _ in cases.runs()
        )

        # Each case's row of the shapes of a separable source, or of the samples of any other.
        field_rows = upload(equation.field_rows(cases))
        self._dataset = field_rows if equation.source.separable else upload(self._sampler.position)

        initial = modes.fields[:, 0][field_rows]
        slope = None
        if np.count_nonzero(cases.second):
            slope = modes.fields[:, 1][field_rows] * upload(velocity_factors(cases))
        weights = self._weights_of_squares()
        self._marcher = Marcher(
            backend=equation.backend,
            cases=cases,
            kernel=held_kernel(equation, cases, window),
            eigenvalues=modes.eigenvalues,
            start=(initial, slope),
            weights=weights,
            slab=slab,
        )

    def _weights_of_squares(self) -> BackendArray:
        """Return the weights of |u|² in ‖u‖₂² and in ‖Au‖₂², (1 or C, 2, M); or None if the kernel adds up neither."""
        if self._modes.weights is None:
            return None
        xp = self._equation.xp
        squared_moduli = xp.abs(self._modes.eigenvalues) ** 2
        factors = xp.stack([xp.ones(squared_moduli.shape), squared_moduli], axis=1)
        return self._modes.weights * factors

    def advance(self, kept: Array) -> Generator[MarchTask, None, tuple[Marched, SampledSource]]:
        """Yield the launches of the next chunk, and then return its solution and its source.

        The mask `kept` has an entry for each step of the chunk, and marks those at which u and dtu are wanted.
        """
        equation = self._equation
        first = self._marcher.done
        last = first + len(kept)
        with equation.stopwatch("source"):
            if equation.source.separable:
                forcing, source = self._separable_forcing(first, last)
            else:
                forcing, source = self._general_forcing(first, last)
            if first == 0 and self.has_starting_rule:
                forcing = self._with_starting_rule(forcing)
            forcing = forcing._replace(amplitudes=equation.upload(forcing.amplitudes))
        if self._noise is not None:
            forcing = yield from self._noise.added_to(forcing)
        yield from self._marcher.tasks(forcing, kept)
        return self._marcher.marched, source

    def _separable_forcing(self, first: int, last: int) -> tuple[Forcing, SampledSource]:
        """Return the right-hand side of the steps after `first` for f = Σ_r a_r(t)·g_r, and the samples of the a_r.

        The amplitudes (1−θ) a[n] + θ a[n−1], (C, steps, R), stay on the host.
        """
        equation = self._equation
        samples = equation.typed(self._sampler.steps(first, last))
        source = SampledSource(samples=equation.upload(samples), modal=None)

        of_cases = samples.take(self._sampler.position, axis=0)
        amplitudes = of_cases[:, 1:]
        theta = self._cases.theta[:, None, None]
        if np.count_nonzero(theta):
            amplitudes = (1 - theta) * amplitudes + theta * of_cases[:, :-1]
        return Forcing(dataset=self._dataset, amplitudes=amplitudes, shapes=self._modes.fields[:, 2:]), source

    def _general_forcing(self, first: int, last: int) -> tuple[Forcing, SampledSource]:
        """Return the right-hand side of the steps after `first` for a source that is not separable, and its samples.

        The kernel gets the modes of each sample, and no shapes.
        """
        samples = self._sampler.on_backend(self._equation, first, last)
        modal = self._equation.to_modes(samples)
        forcing = Forcing(
            dataset=self._dataset,
            amplitudes=np.empty((len(self._cases), last - first, 0)),
            shapes=modal[:, :0],
            source=modal,
        )
        return forcing, SampledSource(samples=samples, modal=modal)

    def _with_starting_rule(self, forcing: Forcing) -> Forcing:
        """Return the right-hand side of the first chunk with the schemes' starting rules added.

        Av, Aw and some samples of a source that is not separable become further shapes, whose amplitudes are zero
        after the first few steps. The amplitudes are still on the host.
        """
        equation = self._equation
        cases = self._cases
        rule = self._sampler.starting_rule()
        amplitudes = forcing.amplitudes
        source = forcing.source
        steps = min(BLOCK, amplitudes.shape[1])
        # (C, BLOCK): the steps before a scheme's first, at which it only holds e = u − v − t·w at zero.
        is_held = np.arange(1, BLOCK + 1) < cases.first_step[:, None]

        # The shapes now depend on the operator too, so cases share a dataset only if they agree in all of these.
        names = equation.field_names | equation.operator.names
        if source is not None:
            names |= equation.source.sample_names
        first_cases, dataset = cases.alike(names)

        def of_datasets(values: BackendArray, row_of_case: Array) -> BackendArray:
            """Return the row of the values for each dataset. A single row serves all."""
            if len(values) == 1:
                return values
            return values[equation.backend.upload(row_of_case[first_cases])]

        def repeated(values: BackendArray) -> BackendArray:
            """Return a view that has a row for each dataset, also if a single row serves all."""
            if len(values) == len(first_cases):
                return values
            return equation.xp.broadcast_to(values, (len(first_cases), *values.shape[1:]))

        fields = of_datasets(self._modes.fields, equation.field_rows(cases))
        eigenvalues = of_datasets(self._modes.eigenvalues, np.arange(len(cases)))
        shapes = [fields[:, 2:]]
        shapes.append(fields[:, :2] * eigenvalues[:, None])  # Av and Aw
        weights = [rule.data_weights]  # of the shapes that are added, each (C, BLOCK, shapes)

        if source is None:
            self._correct_amplitudes(amplitudes[:, :steps], rule, is_held)
        else:
            # Cancel f[n] at each step that is held.
            held_steps = min(steps, int(cases.first_step.max()) - 1)
            source = of_datasets(source, self._sampler.position)
            shapes.append(source[:, 1 : 1 + held_steps])
            weights.append(-np.where(is_held[:, :, None], np.eye(BLOCK, held_steps), 0.0))
            if rule.samples.shape[1]:
                shapes.append(of_datasets(equation.to_modes(equation.upload(rule.samples)), self._sampler.position))
                weights.append(rule.sample_weights)
            source = repeated(source)

        all_shapes = equation.xp.concatenate([repeated(part) for part in shapes], axis=1)
        added_shapes = all_shapes.shape[1] - amplitudes.shape[2]
        added_amplitudes = np.zeros((*amplitudes.shape[:2], added_shapes))
        added_amplitudes[:, :steps] = np.concatenate(weights, axis=2)[:, :steps]
        return Forcing(
            dataset=equation.backend.upload(dataset),
            amplitudes=np.concatenate([amplitudes, added_amplitudes], axis=2),
            shapes=all_shapes,
            source=source,
        )

    def _correct_amplitudes(self, amplitudes: Array, rule: StartingRule, is_held: Array) -> None:
        """Apply a starting rule, in place, to the first amplitudes of a separable source, (C, steps ≤ BLOCK, R).

        Step n gains Σ_j sample_weights[n, j]·a[j]. At a step that is held, the source does not count.
        """
        steps = amplitudes.shape[1]
        samples = self._equation.typed(rule.samples)[self._sampler.position]
        correction = np.einsum("cnj,cjr->cnr", rule.sample_weights, samples)
        corrected = amplitudes + correction[:, :steps]
        amplitudes[...] = np.where(is_held[:, :steps, None], 0, corrected)
