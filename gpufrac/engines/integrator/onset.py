"""How a source begins: how short the first step must be for it, and what of it no step can see."""

from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.integrator.rules.state import EPSILON, SAME_TIME
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Variant, for_variant
from gpufrac.problem.source import Source
from gpufrac.problem.sweep import LEAST_STEP

FIRST_STEP_SHARE = 16  # of the first output time, over the local tolerance


@dataclass(frozen=True)
class Onset:
    """The share of ∫|f| up to the first output that lies before each of some times."""

    times: Array
    shares: Array

    @classmethod
    def of(cls, source: Source, variant: Variant, first_output: float) -> "Onset":
        if not source.data.uses_time:
            return cls(np.array([first_output]), np.zeros(1))
        count = max(2, int(np.log(first_output / LEAST_STEP) / 2))
        features = source.features(variant).between(0, first_output)
        times = np.union1d(np.geomspace(LEAST_STEP, first_output, count), features)
        lengths = times * np.diff(np.log(times), prepend=np.log(times[0]) - 2)
        mass = np.cumsum(source.sizes(times * (1 - SAME_TIME), variant) * lengths[:, None], axis=0)
        shares = (mass / np.maximum(mass[-1], np.finfo(float).tiny)).max(axis=1)
        if shares[0] > 0.9 / count and count > 100:  # as for 1/t, which has the same mass in each decade
            where = for_variant(variant, source.sample_names)
            raise InputError(
                f"source = {shown(source.data.description)} is not integrable at t = 0{where}; weaken its singularity"
            )
        return cls(times, shares)

    def first_step(self, local_tolerance: float) -> float:
        """Return the longest step that holds no more than that share."""
        return float(self.times[max(0, int(np.searchsorted(self.shares, local_tolerance, "right")) - 1)])


def lost_at_breakpoints(source: Source, variant: Variant) -> float:
    """Return the share of ∫|f| that lies nearer to a singular breakpoint than floating-point times can come."""
    breakpoints = source.features(variant).breaks
    breakpoints = breakpoints[(breakpoints > 0) & (breakpoints <= source.final_time)]
    signed = np.outer(breakpoints, [1, -1]).ravel()  # with the sign of the side from which each is approached
    signed = signed[signed < source.final_time * (1 - 1e-10)]
    if not len(signed):
        return 0.0
    near = np.abs(source.sketch(np.abs(signed) + 1e-12 * signed, variant))
    far = np.abs(source.sketch(np.abs(signed) + 1e-10 * signed, variant))
    powers = np.maximum(1 + np.log(far / near) / np.log(100), 1e-3)  # of the distance, in the integral
    lost = near * 1e-12 * np.abs(signed)[:, None] / powers * (8 * EPSILON / 1e-12) ** powers
    lost = np.where((powers < 0.95) & (far > near / 200), lost, 0).sum(axis=0)
    if not lost.any():
        return 0.0
    outline = source.outline(variant)
    return float(np.nanmax(lost / (lost + outline.lengths @ np.abs(outline.values))))


def pulse_steps(marks: Array) -> Array:
    """Return, from each mark on, the shortest step that those after it may need."""
    return np.minimum.accumulate(np.diff(marks, append=np.inf)[::-1])[::-1] / 100
