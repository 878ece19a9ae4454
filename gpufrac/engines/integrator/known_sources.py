"""What is known beforehand of the right side on given steps: a linear equation's f, and the inflow b."""

from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.convolution.parted import PartedSource
from gpufrac.engines.integrator import given_steps
from gpufrac.engines.model import Model

_AT_ZERO = np.zeros((1, 1))


class SourceValues(NamedTuple):
    """Each is (1 or rows, stages of all steps, modes), or else 0."""

    source: BackendArray
    inflow: BackendArray
    forcing: BackendArray  # their sum, with any noise


class KnownSources:
    def __init__(self, model: Model, is_convolved: bool) -> None:
        """If the steps are convolved, they are uniform and take the scheme's own weights; otherwise its rule."""
        self._model = model
        self._is_convolved = is_convolved
        self._nodes = np.ones(1) if is_convolved else given_steps.rule_of(model.rows).nodes
        self._parted = PartedSource(model) if is_convolved and model.right_side is None else None
        self.first_source: BackendArray = None  # as in `GivenMarch`

    def first_right_side(self) -> BackendArray:
        """Return Au + b + f at t = 0, for a scheme that takes it."""
        model = self._model
        u = model.start()[:, :1]
        self.first_source = model.source(_AT_ZERO, u)
        return model.space.apply(u) + self.first_source + model.inflow(_AT_ZERO)

    def stage_times(self, steps: Array) -> Array:
        """Return (1 or cases, steps, stages)."""
        model = self._model
        ends = np.atleast_2d(model.rows.times(steps))
        if self._is_convolved:
            return ends[..., None]
        lengths = given_steps.step_lengths(model.rows, steps)[: len(ends)]
        return np.asarray(ends[..., None] - lengths[..., None] * (1 - self._nodes))[:: model.unknowns]

    def sample(self, steps: Array, noise: BackendArray = None) -> SourceValues:
        """Sample the steps with those numbers. Their `noise`, (rows, steps, modes), is constant within each."""
        samples = self._without_noise(steps)
        if noise is None:
            return samples
        rows, count, modes = noise.shape
        at_stages = self._model.equation.xp.broadcast_to(noise[:, :, None], (rows, count, len(self._nodes), modes))
        return samples._replace(forcing=samples.forcing + at_stages.reshape((rows, -1, modes)))

    def _without_noise(self, steps: Array) -> SourceValues:
        model = self._model
        has_inflow = model.equation.boundary is not None
        if self._parted is not None:
            source, inflow = self._parted.steps(int(steps[0]) - 1, int(steps[-1]))
            if steps[0] == 1:
                self.first_source = source[:, :1]
            source = source[:, 1:]
            inflow = inflow[:, 1:] if has_inflow else 0.0
        elif model.right_side is None or has_inflow:
            times = self.stage_times(steps)
            flat = times.reshape(len(times), -1)
            source = model.source(flat) if model.right_side is None else 0.0
            inflow = model.inflow(flat)
        else:
            return SourceValues(0.0, 0.0, 0.0)
        return SourceValues(source, inflow, source + inflow if has_inflow else source)

    def at_ends(self, samples: BackendArray) -> BackendArray:
        """Return the samples at the last stage of each step."""
        stages = len(self._nodes)
        return samples if isinstance(samples, float) else samples[:, stages - 1 :: stages]
