"""A nonlinear batch on given steps of any lengths, or with several terms: `be`, `l1` and `radau5`."""

import numpy as np

from gpufrac.arrays import BackendArray
from gpufrac.engines.nonlinear.given_steps import StepSolver
from gpufrac.engines.nonlinear.implicit import Implicit
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.fixed import rule_stepper, step_lengths
from gpufrac.schemes import SCHEMES


class RuleMarch:
    """As `FixedMarch`. An unknown of order above 1 has `l1` at the middle of a step, whatever the others have."""

    def __init__(self, system: Coupled) -> None:
        self._system, self._rule = system, SCHEMES[system.cases.scheme[0]].rule()  # type: ignore[misc]
        self._stepper, self.solver = rule_stepper(system), StepSolver(system, self._rule.stages, is_uniform=False)
        self._centred = self.first_source = self._rest = self._right = None
        if (is_centred := system.cases.theta > 0).any():
            self._centred = system.equation.backend.upload(1.0 * is_centred[:, None, None])
            self.first_source = system.source_at(np.zeros((1, 1)), self._stepper.u)
            self._rest = self._right = (
                system.applied(self._stepper.u) + self.first_source + system.inflow(np.zeros((1, 1)))
            )

    def step(self, n: int) -> tuple[BackendArray, BackendArray, BackendArray]:
        """u, the left side and f at step n."""
        system, stepper, steps = self._system, self._stepper, np.array([n])
        h = step_lengths(system.cases, steps)[:, 0]
        times = np.reshape(system.cases.times(steps), (-1, 1)) - h[:, None] * (1 - self._rule.nodes)
        inflow = system.inflow(times)
        opening = stepper.opening(h, inflow if self._centred is None else inflow + self._centred * self._rest)
        departures, source = self.solver.solve(Implicit.of(system, stepper, opening, times[:: system.count]))
        stepper.accept(step := opening.solved(departures))
        before, self._right = self._right, system.applied(stepper.u) + (source + inflow)[:, -1:]
        if self._centred is None:
            return stepper.u, self._right, source[:, -1:]
        self._rest = self._right - stepper.lower_terms(h, step)
        return stepper.u, self._right + self._centred * (before - self._right) / 2, source
