"""The source at the steps of a batch."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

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
from gpufrac.schemes import SCHEMES

STENCIL = 6
"""Most samples from which a corrected scheme takes the source's derivatives at t = 0."""

# The effort of `check_source`.
_CHECKED_VALUES = 4_000_000  # up to so many values in all, it samples every step
_CHECKED_CALLS = 100  # likewise, calls of a Python function
_FEW_SEPARABLE_VARIANTS = 5  # that stand for all others
_FEW_GENERAL_VARIANTS = 2  # likewise, for a source that is not separable
_MAX_TIMES_OF_BLOCK = 1024  # the most that count when the variants are cut into blocks
_VALUES_AT_ONCE = 2**17


class StartingRule(NamedTuple):
    """The terms that the schemes of a batch add to the right-hand side of their first BLOCK steps.

    Case c adds Σ_j sample_weights[c, n, j]·f[j] + data_weights[c, n, 0]·Av + data_weights[c, n, 1]·Aw to step n + 1.
    """

    samples: Array  # (variants, J, width): f[0], f[1], ...
    sample_weights: Array  # (C, BLOCK, J)
    data_weights: Array  # (C, BLOCK, 2)


def velocity_factors(cases: Cases) -> Array:
    """Return the factor of w in the initial slope τ·w, (C, 1). It is 0 where the order is too low for a velocity."""
    return cases.tau * cases.second[:, None]


class Sampler:
    """Evaluates a source at the steps of a batch, once for each variant in which the source differs.

    Samples have shape (variants, times, width). The attribute `position`, (C,), holds each case's variant.
    """

    def __init__(self, source: Source, cases: Cases, needs_last: bool = False) -> None:
        """With `needs_last`, the sample at T is taken also where the scheme does not use it."""
        self.source = source
        self._cases = cases
        self._needs_last = needs_last
        self._variants, self.position = cases.distinct(source.sample_names)
        self._takes_means = SCHEMES[cases.scheme[0]].averages_source and source.data.uses_time

    def _at(self, times: Array, used_by: Array | None = None) -> Array:
        """Return the samples at these times. With the mask `used_by`, (C,), only those cases' variants are evaluated.

        The other variants get zeros, because the source need not be finite where no scheme uses it.
        """
        count = len(self._variants)
        is_unused = used_by is not None and not used_by.any()
        if is_unused or not len(times):
            return np.zeros((count, len(times), self.source.width))
        if used_by is not None and count > 1:
            used = np.unique(self.position[used_by])
            if len(used) < count:
                values = self.source.samples(times, self._variants[used].columns)
                padded = np.zeros((count, *values.shape[1:]), values.dtype)
                padded[used] = values
                return padded
        return self.source.samples(times, self._variants.columns)

    def steps(self, first: int, last: int) -> Array:
        """Return f[first], ..., f[last], as (variants, steps, width), on the host.

        A step takes (1−θ) f[n] + θ f[n−1]. So f[0] is evaluated only for θ > 0, and f[N] only for θ < 1.
        """
        if self._takes_means:
            return self._means(first, last)
        cases = self._cases
        times = cases.times(np.arange(first, last + 1))
        if first == 0 and not np.count_nonzero(cases.theta):
            samples = self._at(times[1:])
            return np.concatenate([np.zeros((len(samples), 1, self.source.width)), samples], axis=1)
        uses_last = (cases.theta < 1) | self._needs_last

        # Every case uses the times from `start` to `stop`.
        start = 1 if first == 0 else 0
        stop = len(times)
        if last == cases.steps and not uses_last.all():
            stop -= 1
        if stop - start == len(times):
            return self._at(times)
        pieces = [
            self._at(times[:start], used_by=cases.theta > 0),
            self._at(times[start:stop]),
            self._at(times[stop:], used_by=uses_last),
        ]
        return np.concatenate(pieces, axis=1)

    def _means(self, first: int, last: int) -> Array:
        """Return the same as `steps` for a scheme whose f[n] is the mean of f over step n. Its f[0] is zero."""
        edges = self._cases.times(np.arange(max(first - 1, 0), last + 1))
        means = np.stack([averager.means(edges) for averager in self._averagers])
        if first > 0:
            return means
        return np.concatenate([np.zeros_like(means[:, :1]), means], axis=1)

    @cached_property
    def _averagers(self) -> list[Averager]:
        return [Averager(self.source, variant) for variant in self._variants.variants()]

    def on_backend(self, equation: ModalEquation, first: int, last: int) -> BackendArray:
        """Return the same as `steps`, on the backend.

        A device evaluates whole fields itself, except at t = 0 and t = T.
        """
        first_inner = 1 if first == 0 else first
        last_inner = last - 1 if last == self._cases.steps else last
        device_evaluates = equation.backend.on_device and not self.source.separable and not self._takes_means
        if not device_evaluates or first_inner > last_inner:
            return equation.upload(self.steps(first, last))

        inner_times = self._cases.times(np.arange(first_inner, last_inner + 1))
        pieces = [equation.samples(self.source, inner_times, self._variants.columns)]
        if first < first_inner:
            pieces.insert(0, equation.upload(self.steps(first, first)))
        if last > last_inner:
            pieces.append(equation.upload(self.steps(last, last)))
        if len(pieces) == 1:
            return pieces[0]
        return equation.xp.concatenate(pieces, axis=1)

    def starting_rule(self) -> StartingRule:
        """Return the terms that the schemes add to their first steps.

        With G(t) = Av + t·Aw + f(t), a corrected scheme adds Σ_l c[l, n] τ^l G^(l)(0) to step n, and takes the
        derivatives of f from its first samples. A scheme that starts after step 1 holds e = u − v − t·w at zero
        until then.
        """
        cases = self._cases
        sample_weights = np.zeros((len(cases), BLOCK, STENCIL))
        data_weights = np.zeros((len(cases), BLOCK, 2))  # at first of Av and τ·Aw
        used_samples = 0
        for scheme, members in cases.runs():
            for step in range(1, scheme.first_step):
                data_weights[members, step - 1] = (-1, -step)  # cancel A(v + t·w), so that e stays zero
            if scheme.corrections is not None:
                of_samples, of_data = scheme.starting_weights(cases.alpha[members], cases.steps)
                _, corrected_steps, stencil = of_samples.shape
                sample_weights[members, :corrected_steps, :stencil] = of_samples
                data_weights[members, :corrected_steps] = of_data
                used_samples = max(used_samples, stencil)
        data_weights[..., 1] *= velocity_factors(cases)

        times = cases.times(np.arange(used_samples))
        return StartingRule(
            samples=self._at(times, used_by=cases.corrected),
            sample_weights=sample_weights[..., :used_samples],
            data_weights=data_weights,
        )


def check_source(equation: Equation, sweep: Sweep) -> None:
    """Sample the source as the schemes will, so that one that is not finite is refused before any work.

    It is sampled at every step where that is cheap, and otherwise at a spread of steps. Every value of a parameter is
    tried. A few values stand for all α; what they miss is still caught during the march.
    """
    source = equation.source
    names = source.sample_names
    if not sweep.uses_uniform_forms or not (source.data.uses_time or names):
        return
    schemes = sweep.axes["scheme"].tolist()
    pointwise_schemes = [scheme for scheme in schemes if not SCHEMES[scheme].averages_source]
    if source.is_finite_and_real and pointwise_schemes == schemes:
        return
    step_counts = sweep.axes["steps"].tolist()
    uses_parameters = bool(names - {"alpha"})

    few_count = _FEW_SEPARABLE_VARIANTS if source.separable else _FEW_GENERAL_VARIANTS
    few_variants = equation.variants.some(names | {"alpha"}, few_count)
    variants = equation.variants
    if not uses_parameters:
        variants = variants.with_alphas(few_variants.alpha)

    if source.separable and uses_parameters:
        affordable_steps = MAX_STEPS  # sampling those costs little beside the march
    else:
        marches = len(step_counts) * math.prod(variants.shape(names))
        affordable_steps = _affordable_samples(source) // marches

    for steps in step_counts:
        for scheme in schemes:
            _check_ends(source, few_variants, scheme, steps)
        if pointwise_schemes:
            times = equation.final_time * (_inner_steps(steps, affordable_steps) / steps)
        else:
            times = np.array([GOLDEN * equation.final_time])
        values_per_variant = source.width * min(len(times) + 1, _MAX_TIMES_OF_BLOCK)
        for block in variants.blocks(names, values_per_variant):
            if uses_parameters:
                for scheme in pointwise_schemes:
                    _check_ends(source, block, scheme, steps)
            _check_times(source, block, times)


def _affordable_samples(source: Source) -> int:
    """Return how many samples `check_source` may take in all."""
    if isinstance(source.data, CallableData):
        return _CHECKED_CALLS
    return _CHECKED_VALUES // max(1, source.width)


def _inner_steps(steps: int, affordable_steps: int) -> Array:
    """Return the steps between 0 and N that are to be checked: all if that is affordable, or else an even spread."""
    if steps <= affordable_steps:
        return np.arange(1, steps)
    spread = np.unique(np.arange(1, BLOCK) * steps // BLOCK)
    return np.asarray(spread[spread > 0])


def _check_ends(source: Source, variants: Cases, scheme: str, steps: int) -> None:
    """Sample the source as one scheme does in its first step, its last step and its starting rule."""
    usable = variants[variants.alpha <= SCHEMES[scheme].max_alpha]
    if not len(usable):
        return
    cases = usable.changed(scheme=scheme, steps=steps)
    cases = replace(cases, final_time=source.final_time)
    sampler = Sampler(source, cases)
    sampler.steps(0, 1)
    sampler.steps(steps - 1, steps)
    if cases.corrected.any():
        sampler.starting_rule()


def _check_times(source: Source, variants: Cases, times: Array) -> None:
    """Sample the source at these times for every variant, in pieces that stay small."""
    values = len(times) * len(variants) * source.width
    pieces = math.ceil((1 + values) / _VALUES_AT_ONCE)
    for piece in np.array_split(times, pieces):
        if len(piece):
            source.samples(piece, variants.columns)
