"""The paper's schemes on uniform steps, one step at a time. Each row has the weights of its own order."""

from collections.abc import Callable

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.stepping.block_memory import BlockMemory
from gpufrac.engines.stepping.system import System
from gpufrac.schemes import SCHEMES
from gpufrac.schemes.compression import CompressedKernel, compress

Early = Callable[[Array, BackendArray], BackendArray]
"""f at the first few times, (1, k), where u is as given."""


def _corrections(system: System, start: BackendArray, early: Early) -> BackendArray:
    """(rows, steps, M): what the first steps gain. It is that of a linear equation whose source is f(t, v + t·w)."""
    cases, equation, scheme = system.cases, system.equation, SCHEMES[system.cases.scheme[0]]
    if scheme.corrections is None:
        return start[:, :0]
    of_samples, of_data = scheme.starting_weights(cases.order, cases.steps)
    times = cases.times(np.arange(of_samples.shape[2]))
    f = early(times[None], start[:, :1] + equation.backend.upload(times[:, None]) * start[:, 1:])
    f = equation.xp.where(equation.xp.isfinite(f), f, f[:, :1])  # the line may leave the domain of f
    of_samples, of_data = map(equation.backend.upload, (of_samples, of_data * [1, cases.tau]))
    return of_samples @ (f + system.inflow(times[None])) + of_data @ system.applied(start)


class UniformSteps:
    """A step is opened, solved by the caller, and closed:  local·D = A·D + known + f + b,  with u = base + D."""

    def __init__(self, system: System, early: Early) -> None:
        cases, equation, upload = system.cases, system.equation, system.equation.backend.upload
        self._system, self._scheme, start = system, SCHEMES[cases.scheme[0]], system.start()
        kernel, scales = compress([(self._scheme.kernel, cases.order)], cases.steps), cases.tau ** -cases.order[:, None]
        kernel = CompressedKernel(kernel.head * scales, kernel.tail * scales, kernel.powers)
        self._memory, self._leading = BlockMemory(equation, kernel, start), upload(kernel.head[:, :1, None])
        self.u, self._corrections = start[:, :1], _corrections(system, start, early)
        # Above order 1, the unknown is the departure from the latest rise.
        self._second = upload(cases.second[:, None, None])
        self.rise = cases.tau * start[:, 1:] if cases.second.any() else None
        self._theta = self.first_source = self._right = None
        if cases.theta.any():
            self._theta, self.first_source = upload(cases.theta[:, None, None]), early(np.zeros((1, 1)), self.u)
            self._right = system.applied(self.u) + self.first_source + system.inflow(np.zeros((1, 1)))
        self.is_explicit = bool(cases.theta[0] == 1)
        self.local = kernel.head[:, :1] / (1 if self.is_explicit else 1 - cases.theta[:, None])

    def is_direct(self, n: int) -> bool:
        """Whether there is nothing to solve."""
        return self.is_explicit or n < self._scheme.first_step

    def open(self, n: int) -> tuple[BackendArray, BackendArray]:
        """The base; and what is known, or if the step is direct, its departures."""
        self._past = rest = self._memory.past()  # all that is known, on the left
        self._base = base = self.u if self.rise is None else self.u + self.rise
        if n <= self._corrections.shape[1]:
            rest = rest - self._corrections[:, n - 1 : n]
        if self._theta is not None:
            rest = rest - self._theta * self._right
        if self.is_direct(n):
            return base, rest / self._leading * -int(self.is_explicit)
        return base, self._system.applied(base) - (rest if self._theta is None else rest / (1 - self._theta))

    def close(self, departures: BackendArray, source: BackendArray, inflow: BackendArray) -> BackendArray:
        """Returns the left side."""
        self._memory.add(departures)
        self.u = self._base + departures
        if self.rise is not None:
            self.rise = self.rise + self._second * departures
        if self._theta is not None:
            self._right = self._system.applied(self.u) + source + inflow
        return self._leading * departures + self._past
