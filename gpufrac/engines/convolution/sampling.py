"""The source at the steps of a batch."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array, BackendArray
from gpufrac.problem.axes import MAX_STEPS
from gpufrac.problem.cases import Cases
from gpufrac.problem.data import CallableData
from gpufrac.problem.equation import Equation
from gpufrac.problem.means import Averager
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.source import GOLDEN, Source
from gpufrac.problem.sweep import Sweep
from gpufrac.problem.variants import Variants
from gpufrac.schemes import SCHEMES

STENCIL = 6
"""Most samples from which a corrected scheme takes the source's derivatives at t = 0."""

_CHECKED_VALUES = 4_000_000
_CHECKED_CALLS = 100


class Sampler:
    """Samples have shape (variants, times, width), for the variants in which the source differs."""

    def __init__(self, source: Source, cases: Cases, needs_last: bool = False) -> None:
        """It `needs_last` if the sample at T counts, also where the scheme does not use it."""
        self._source, self._cases, self._needs_last = source, cases, needs_last
        self._variants, self.position = cases.distinct(source.sample_names)
        self._averages = SCHEMES[cases.scheme[0]].averages_source and source.data.uses_time

    def _at(self, times: Array, users: Array | None = None) -> Array:
        """Zero for each variant that no case in `users` has: the source need not be finite where no scheme uses it."""
        count = len(self._variants)
        if not len(times) or not (users is None or users.any()):
            return np.zeros((count, len(times), self._source.width))
        if users is None or count == 1 or len(wanted := np.unique(self.position[users])) == count:
            return self._source.samples(times, self._variants.columns)
        values = self._source.samples(times, self._variants[wanted].columns)
        padded = np.zeros((count, *values.shape[1:]), values.dtype)
        padded[wanted] = values
        return padded

    def steps(self, first: int, last: int) -> Array:
        """f[first], ..., f[last]."""
        cases = self._cases
        if self._averages:
            edges = cases.times(np.arange(max(first - 1, 0), last + 1))
            means = np.stack([averager.means(edges) for averager in self._averagers])
            return means if first else np.concatenate([np.zeros_like(means[:, :1]), means], axis=1)
        times = cases.times(np.arange(first, last + 1))
        use_last = (cases.theta < 1) | self._needs_last
        start, stop = int(first == 0), len(times) - (last == cases.steps and not use_last.all())
        if stop - start == len(times):
            return self._at(times)
        pieces = self._at(times[:start], cases.theta > 0), self._at(times[start:stop]), self._at(times[stop:], use_last)
        return np.concatenate(pieces, axis=1)

    def on_backend(self, equation: ModalEquation, first: int, last: int) -> BackendArray:
        """`steps`. A device evaluates whole fields itself, but for the two ends of time."""
        start, stop = first + (first == 0), last - (last == self._cases.steps)
        if not equation.backend.on_device or self._source.separable or self._averages or start > stop:
            return equation.upload(self.steps(first, last))
        pieces = [equation.samples(self._source, self._cases.times(np.arange(start, stop + 1)), self._variants.columns)]
        if start > first:
            pieces.insert(0, equation.upload(self.steps(first, first)))
        if stop < last:
            pieces.append(equation.upload(self.steps(last, last)))
        return equation.xp.concatenate(pieces, axis=1) if len(pieces) > 1 else pieces[0]

    @cached_property
    def _averagers(self) -> list[Averager]:
        return [Averager(self._source, variant) for variant in self._variants.variants()]

    def start(self) -> tuple[Array, Array, Array]:
        """The starting corrections of a batch.

        Returns samples near t = 0; their weights in the first steps, (C, BLOCK, samples); and the weights of Av and
        Aw there, (C, BLOCK, 2).
        """
        cases = self._cases
        of_samples, of_data = np.zeros((len(cases), BLOCK, STENCIL)), np.zeros((len(cases), BLOCK, 2))
        used = 0
        for scheme, members in cases.runs():
            for step in range(1, scheme.first_step):  # cancel A(v + t·w), so that e stays zero
                of_data[members, step - 1] = -1, -step
            if scheme.corrections is not None:
                weights, own = scheme.starting_weights(cases.alpha[members], cases.steps)
                _, steps, size = weights.shape
                of_samples[members, :steps, :size], of_data[members, :steps] = weights, own
                used = max(used, size)
        of_data[..., 1] *= cases.tau * cases.second[:, None]
        return self._at(cases.times(np.arange(used)), cases.corrected), of_samples[..., :used], of_data


def _check_ends(source: Source, variants: Cases, name: str, steps: int) -> None:
    if len(usable := variants[variants.alpha <= SCHEMES[name].max_alpha]):
        cases = replace(usable.changed(scheme=name, steps=steps), final_time=source.final_time)
        sampler = Sampler(source, cases)
        sampler.steps(0, 1)
        sampler.steps(steps - 1, steps)
        if cases.corrected.any():
            sampler.start()


def check_source(equation: Equation, sweep: Sweep) -> None:
    """Sample the source as the schemes will: at every step where that is cheap, otherwise at a spread of steps.

    Every value of a parameter is tried. A few stand for all α; what they miss is still caught during the march.
    """
    source, final_time, axes = equation.source, equation.final_time, sweep.axes
    if not sweep.uses_uniform_forms or not (source.data.uses_time or source.sample_names):
        return
    few = equation.variants.some(source.sample_names | {"alpha"}, 5 if source.separable else 2)
    names, own = source.sample_names, equation.variants
    if names <= {"alpha"}:
        own = Variants(own.axes | {"alpha": few.alpha})
    most = _CHECKED_CALLS if isinstance(source.data, CallableData) else _CHECKED_VALUES // max(1, source.width)
    most //= len(axes["steps"]) * math.prod(own.shape(names))
    if source.separable and not names <= {"alpha"}:  # which costs little beside the march
        most = MAX_STEPS
    sampling = [name for name in axes["scheme"].tolist() if not SCHEMES[name].averages_source]
    for steps in axes["steps"].tolist():
        for name in axes["scheme"].tolist():
            _check_ends(source, few, name, steps)
        inner = np.arange(1, steps) if steps <= most else np.unique(np.arange(1, BLOCK) * steps // BLOCK)
        times = final_time * (inner[inner > 0] / steps) if sampling else np.array([GOLDEN * final_time])
        for block in own.blocks(names, source.width * min(len(times) + 1, 1024)):
            for name in sampling if names - {"alpha"} else ():
                _check_ends(source, block, name, steps)
            for part in np.array_split(times, math.ceil((1 + len(times) * len(block) * source.width) / 2**17)):
                if len(part):
                    source.samples(part, block.columns)
