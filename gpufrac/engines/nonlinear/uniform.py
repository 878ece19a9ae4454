"""The paper's schemes on uniform steps, with f[n] = f(tₙ, uⁿ). Each unknown has the weights of its own order."""

import numpy as np

from cpu_fallback.task import BLOCK
from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.given_steps import StepSolver
from gpufrac.engines.nonlinear.implicit import Implicit, Local
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.shifts import Shifts
from gpufrac.problem.equation import ModalEquation
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import CompressedKernel, compress
from gpufrac.schemes.rules import radau


class BlockMemory:
    """Σ κ[n−j] d[j] over j < n. What lies before a block of steps is summed for all of them in one product."""

    def __init__(self, equation: ModalEquation, kernel: CompressedKernel, like: BackendArray) -> None:
        upload, self._xp, self._dtype = equation.backend.upload, equation.xp, like.dtype
        self._window, self._rates, self._place = kernel.window, kernel.tail.shape[1], 0
        lags = self._window + np.arange(BLOCK)[:, None] - np.arange(self._window)
        self._far = upload(np.concatenate([kernel.tail[:, None] * kernel.powers[:BLOCK], kernel.head[:, lags]], axis=2))
        self._near = upload(kernel.head[:, None, BLOCK - 1 : 0 : -1])
        self._decay, self._entry = upload(kernel.powers[BLOCK, :, None]), upload(kernel.powers[BLOCK - 1 :: -1].T)
        width = like.shape[2] * like.dtype.itemsize // 8
        self._rows = self._xp.zeros((len(like), self._rates + self._window, width))  # the states, then the window
        self._block, self._sums = (self._xp.zeros((len(like), BLOCK, width)) for _ in range(2))

    def past(self) -> BackendArray:
        place, sums = self._place, self._sums[:, self._place : self._place + 1]
        if place:
            sums = sums + self._near[:, :, -place:] @ self._block[:, :place]
        return self._xp.ascontiguousarray(sums).view(self._dtype)

    def add(self, differences: BackendArray) -> None:
        self._block[:, self._place : self._place + 1] = self._xp.ascontiguousarray(differences).view(float)
        self._place = (self._place + 1) % BLOCK
        if self._place:
            return
        states, window = self._rows[:, : self._rates], self._rows[:, self._rates :]
        if self._rates:
            states *= self._decay
            states += self._entry @ window[:, :BLOCK]
        window[:, :-BLOCK] = window[:, BLOCK:].copy()
        window[:, -BLOCK:] = self._block
        self._sums = self._far @ self._rows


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
        base, known = self._u if self._rise is None else self._u + self._rise, 0 - past
        if n <= self._corrections.shape[1]:
            known = known + self._corrections[:, n - 1 : n]
        if self._theta is not None:
            known = known + self._theta * self._right
        if self._is_explicit or n < self._scheme.first_step:
            departures, source = self._directly(times, base, known / self._leading * self._is_explicit)
        else:
            known = (known if self._theta is None else known / (1 - self._theta)) + system.eigenvalues * base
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
