"""f and the inflow b apart, on uniform steps: the norms count b with Au."""

from collections.abc import Sequence

from gpufrac.arrays import BackendArray
from gpufrac.engines.convolution.sampling import Sampler
from gpufrac.engines.stepping.system import System
from gpufrac.problem.source import Source


class PartedSource:
    def __init__(self, system: System) -> None:
        self._system, equation = system, system.equation
        self._samplers = [(equation.interior, Sampler(equation.interior, system.cases))]
        if equation.boundary is not None:
            self._samplers.append((equation.boundary, Sampler(equation.boundary, system.cases, needs_last=True)))

    def _modes(self, source: Source, sampler: Sampler, first: int, last: int) -> BackendArray:
        with self._system.equation.stopwatch("source"):
            samples = sampler.on_backend(self._system.equation, first, last)
            return self._system.modes_from(source, self._system.rows_of(samples, sampler.position))

    def steps(self, first: int, last: int) -> tuple[BackendArray, BackendArray]:
        """The modes of f and of b at those steps and between, (1 or C, steps, M); or for no b, (1, steps, 1)."""
        source, *inflow = (self._modes(*own, first, last) for own in self._samplers)
        return source, inflow[0] if inflow else self._system.equation.xp.zeros((1, last - first + 1, 1))

    def norms(
        self, u: BackendArray, left: BackendArray, source: BackendArray, inflow: BackendArray, q: Sequence[float]
    ) -> BackendArray:
        """As in a `Chunk`. Those of f, like `source` and `inflow`, start a step earlier."""
        system = self._system
        norms = system.equation.xp.zeros((4, len(u), len(q), source.shape[1]))
        norms[..., 1:] = system.norms(u, source[:, 1:], q, left, inflow[:, 1:])
        norms[3, ..., :1] = system.equation.norms(source[:, :1], q)
        return norms
