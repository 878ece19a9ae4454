"""The paper's schemes on uniform steps, with f[n] = f(tₙ, uⁿ). Each unknown has the weights of its own order."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.block_memory import BlockMemory
from gpufrac.engines.nonlinear.given_steps import StepSolver
from gpufrac.engines.nonlinear.implicit import Implicit, Local
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import CompressedKernel, compress
from gpufrac.schemes.rules import radau


def _corrections(system: Coupled, start: BackendArray) -> BackendArray:
    """(rows, steps, M): what the first steps gain. It is that of a linear equation whose source is f(t, v + t·w)."""
    cases, equation, scheme = system.cases, system.equation, SCHEMES[system.cases.scheme[0]]
    if scheme.corrections is None:
        return start[:, :0]
    of_samples, of_data = scheme.starting_weights(cases.order, cases.steps)
    times = cases.times(np.arange(of_samples.shape[2]))
    f = system.source_at(times[None], start[:, :1] + equation.backend.upload(times[:, None]) * start[:, 1:])
    f = equation.xp.where(equation.xp.isfinite(f), f, f[:, :1])  # the line may leave the domain of f
    of_samples, of_data = map(equation.backend.upload, (of_samples, of_data * [1, cases.tau]))
    return of_samples @ f + of_data @ (system.eigenvalues * start)


class UniformMarch:
    def __init__(self, system: Coupled) -> None:
        cases, equation, upload = system.cases, system.equation, system.equation.backend.upload
        self._system, self._scheme, start = system, SCHEMES[cases.scheme[0]], system.start()
        kernel, scales = compress([(self._scheme.kernel, cases.order)], cases.steps), cases.tau ** -cases.order[:, None]
        kernel = CompressedKernel(kernel.head * scales, kernel.tail * scales, kernel.powers)
        self._memory, self._leading = BlockMemory(equation, kernel, start), upload(kernel.head[:, :1, None])
        self._u, self._corrections = start[:, :1], _corrections(system, start)
        # Above order 1, the unknown is the departure from the latest rise.
        self._second = upload(cases.second[:, None, None])
        self._rise = cases.tau * start[:, 1:] if cases.second.any() else None
        self._theta = upload(cases.theta[:, None, None]) if cases.theta.any() else None
        self.first_source = None if self._theta is None else system.source_at(np.zeros((1, 1)), self._u)
        self._right = None if self._theta is None else system.eigenvalues * self._u + self.first_source
        self._is_explicit = bool(cases.theta[0] == 1)
        local = kernel.head[:, :1] / (1 if self._is_explicit else 1 - cases.theta[:, None])
        self._local = Local.of(system, Shifts(radau(1), True, equation.backend), local)
        self.solver = StepSolver(system, 1, is_uniform=True)

    def _directly(self, times: Array, base: BackendArray, departures: BackendArray) -> tuple[BackendArray, ...]:
        system, xp = self._system, self._system.equation.xp
        source = system.source_at(times, u := base + departures)
        if self._is_explicit and times.item() == system.cases.final_time:  # no step uses it
            source = xp.where(xp.isfinite(source), source, 0.0)
        is_finite = system.equation.backend.download(xp.isfinite(u + source).all(axis=2))
        return self.solver.concluded(system.in_all(is_finite[:, 0]), departures, source)

    def step(self, n: int) -> tuple[BackendArray, BackendArray, BackendArray]:
        """u, the left side and f at step n."""
        system, past, times = self._system, self._memory.past(), self._system.cases.times(np.array([[n]]))
        base, rest = self._u if self._rise is None else self._u + self._rise, past  # all that is known, on the left
        if n <= self._corrections.shape[1]:
            rest = rest - self._corrections[:, n - 1 : n]
        if self._theta is not None:
            rest = rest - self._theta * self._right
        if self._is_explicit or n < self._scheme.first_step:
            departures, source = self._directly(times, base, rest / self._leading * -int(self._is_explicit))
        else:
            known = system.eigenvalues * base - (rest if self._theta is None else rest / (1 - self._theta))
            retreat = None if self._rise is None else 0 - self._rise
            departures, source = self.solver.solve(
                Implicit(system, system.rates.at(times), self._local, base, known, retreat)
            )
        self._memory.add(departures)
        self._u = base + departures
        if self._rise is not None:
            self._rise = self._rise + self._second * departures
        if self._theta is not None:
            self._right = system.eigenvalues * self._u + source
        return self._u, self._leading * departures + past, source
