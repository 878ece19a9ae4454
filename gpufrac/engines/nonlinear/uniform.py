"""A nonlinear batch with the paper's schemes on uniform steps, where f[n] = f(tₙ, uⁿ)."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.given_steps import StepSolver
from gpufrac.engines.nonlinear.implicit import Implicit, Local
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.engines.stepping.uniform import UniformSteps
from gpufrac.schemes.rules import radau


class UniformMarch:
    def __init__(self, system: Coupled) -> None:
        self._system, self._steps = system, UniformSteps(system, system.source_at)
        self.first_source = self._steps.first_source
        self._local = Local.of(system, Shifts(radau(1), True, system.equation.backend), self._steps.local)
        self.solver = StepSolver(system, 1, is_uniform=True)

    def _directly(self, times: Array, base: BackendArray, departures: BackendArray) -> tuple[BackendArray, ...]:
        system, xp = self._system, self._system.equation.xp
        source = system.source_at(times, u := base + departures)
        if self._steps.is_explicit and times.item() == system.cases.final_time:  # no step uses it
            source = xp.where(xp.isfinite(source), source, 0.0)
        is_finite = system.equation.backend.download(xp.isfinite(u + source).all(axis=2))
        return self.solver.concluded(system.in_all(is_finite[:, 0]), departures, source)

    def step(self, n: int) -> tuple[BackendArray, BackendArray, BackendArray]:
        """u, the left side and f at step n."""
        system, steps, times = self._system, self._steps, self._system.cases.times(np.array([[n]]))
        (base, known), inflow = steps.open(n), system.inflow(times)
        if steps.is_direct(n):
            departures, source = self._directly(times, base, known)
        else:
            known = known if system.equation.boundary is None else known + inflow
            retreat = None if steps.rise is None else 0 - steps.rise
            departures, source = self.solver.solve(
                Implicit(system, system.rates.at(times), self._local, base, known, retreat)
            )
        left = steps.close(departures, source, inflow)
        return steps.u, left, source
