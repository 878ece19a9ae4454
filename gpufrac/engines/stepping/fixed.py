"""A batch on given steps."""

from dataclasses import replace

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.stepping.memory import Exponentials
from gpufrac.engines.stepping.step import Stepper
from gpufrac.engines.stepping.system import System
from gpufrac.problem.cases import GRADING, Cases
from gpufrac.schemes import SCHEMES

_SPACING = 0.28  # of the rates' logarithms: right to rounding


def exponentials(cases: Cases) -> Exponentials:
    return Exponentials(cases.final_time, float(cases.times(np.ones(1)).min()), _SPACING)


def step_lengths(cases: Cases, steps: Array) -> Array:
    """(C, steps), without the cancellation of t[n] − t[n−1]."""
    with np.errstate(divide="ignore"):
        return np.asarray(cases.times(steps) * -np.expm1(cases.grading[:, None] * np.log1p(-1 / steps)))


def rule_stepper(system: System) -> Stepper:
    """Where `l1` holds at the middle of a step, for twice the equation."""
    cases, doubled = system.cases, (system.orders >= 1) & (system.cases.theta > 0)[:, None]
    # Graded steps reach far into a source that is singular at 0.
    is_shielded = GRADING in cases.columns and system.equation.source.data.uses_time
    rule = SCHEMES[cases.scheme[0]].rule()  # type: ignore[misc]
    return Stepper(replace(system, weights=system.weights * (1 + doubled)), rule, exponentials(cases), is_shielded)


class FixedMarch:
    """Above order 1, `l1` holds at the middle of a step.

    Its terms of order 1 and more lie there already, and the rest of the equation is the mean of its two ends.
    """

    def __init__(self, system: System) -> None:
        cases, self._system = system.cases, system
        self._rest = self._right = None  # at the latest step: Au + f with and without the lower terms taken off
        self._rule = SCHEMES[cases.scheme[0]].rule()  # type: ignore[misc]
        if cases.theta[0]:
            start = system.applied(system.fields[:, :1]) + system.source(zero := np.zeros((1, 1))) + system.inflow(zero)
            self._rest = self._right = system.equation.xp.broadcast_to(start, (len(system), *start.shape[1:]))
        self._stepper = rule_stepper(system)

    def advance(self, steps: Array) -> tuple[BackendArray, BackendArray, BackendArray]:
        """u, the left side and f at the ends of those steps, which follow the previous ones; (1 or C, steps, M)."""
        system, stepper, stages = self._system, self._stepper, self._rule.stages
        xp, lengths = system.equation.xp, step_lengths(system.cases, steps)
        ends = np.atleast_2d(system.cases.times(steps))[..., None]
        times = ends - lengths[: len(ends), :, None] * (1 - self._rule.nodes)
        sources = own = system.source(times := times.reshape(len(ends), -1))
        if system.equation.boundary is not None:
            sources = own + system.inflow(times)
        u, before = xp.empty((len(system), len(steps), stepper.u.shape[2]), system.equation.dtype), self._right
        with system.equation.stopwatch("march"):
            for n, h in enumerate(lengths.T):
                source = sources[:, n * stages : (n + 1) * stages]
                stepper.accept(step := stepper.attempt(h, source if self._rest is None else source + self._rest))
                u[:, n : n + 1] = stepper.u
                if self._rest is not None:
                    self._rest = system.applied(stepper.u) + source - stepper.lower_terms(h, step)
        right, sources = system.applied(u) + sources[:, stages - 1 :: stages], own[:, stages - 1 :: stages]
        if before is None:
            return u, right, sources
        self._right = right[:, -1:]
        return u, (right + xp.concatenate([before, right[:, :-1]], axis=1)) / 2, sources
