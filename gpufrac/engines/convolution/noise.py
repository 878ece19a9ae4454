"""Additive noise as a further source of the convolution's kernel."""

from collections.abc import Generator

import numpy as np

from cpu_fallback.task import MarchTask
from gpufrac.arrays import BackendArray
from gpufrac.engines.convolution.marcher import Forcing, Marcher, memory_kernel
from gpufrac.engines.noise import NoiseTerm, integral_cases
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation


class AdditiveNoise:
    """Adds the noise of a linear equation to the right-hand side of one chunk after the other."""

    def __init__(self, equation: ModalEquation, cases: Cases) -> None:
        self._equation = equation
        self._term = NoiseTerm(equation, cases, place=0)
        self._each_case = equation.xp.arange(len(cases), dtype=np.int32)
        self._integrator = None  # marches the fractional integral, as modes with the eigenvalue 0
        if self._term.integral.any():
            of_integral = integral_cases(self._term.integral, cases)
            zeros = equation.xp.zeros((1, equation.operator.modes), equation.dtype)
            self._integrator = Marcher(equation.backend, of_integral, memory_kernel(of_integral), eigenvalues=zeros)

    def _integrate(self, noise: BackendArray) -> Generator[MarchTask, None, None]:
        """Yield the launches that replace the noise, (C, 1 + steps, M), by its fractional integral."""
        assert self._integrator is not None
        xp = self._equation.xp
        cases, steps = len(noise), noise.shape[1] - 1
        forcing = Forcing(self._each_case, xp.zeros((cases, steps, 0), noise.dtype), noise[:, :0], source=noise)
        yield from self._integrator.tasks(forcing, kept=np.ones(steps, bool))
        integral = self._integrator.marched.u
        if not self._term.integral.all():
            has_integral = self._equation.backend.upload(self._term.integral[:, None, None] > 0)
            integral = xp.where(has_integral, integral, noise[:, 1:])
        noise[:, 1:] = integral

    def added_to(self, forcing: Forcing) -> Generator[MarchTask, None, Forcing]:
        """Yield any launches that the noise of the next chunk needs, and return the right-hand side with it.

        Each case then has a dataset to itself. All schemes that take noise have θ = 0, so step n gets just ξ[n].
        """
        with self._equation.stopwatch("source"):
            noise = self._term.advance(forcing.amplitudes.shape[1])
        if self._integrator is not None:
            yield from self._integrate(noise)
        if forcing.source is not None:
            noise += forcing.source[forcing.dataset]
        return Forcing(self._each_case, forcing.amplitudes, forcing.shapes[forcing.dataset], source=noise)
