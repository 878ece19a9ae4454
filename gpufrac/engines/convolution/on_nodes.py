"""The paper's schemes for a linear equation without modes: a solve with the same factors at every step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.convolution.engine import Convolution
from gpufrac.engines.convolution.marcher import Differentiator
from gpufrac.engines.convolution.parted import PartedSource
from gpufrac.engines.interface import Chunk, Chunking, Engine, ModalMap, Needs, measured_exponents
from gpufrac.engines.stepping.engine import UniformBatches, footprint_of, spans, uniform_rates
from gpufrac.engines.stepping.system import System
from gpufrac.engines.stepping.uniform import UniformSteps
from gpufrac.problem.axes import STEP_AXIS
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep


@dataclass(frozen=True)
class UniformOnNodes(UniformBatches):
    @staticmethod
    def accepts(equation: Equation, cases: Cases) -> Array:
        return Convolution.accepts(equation, cases) & (not equation.operator.has_modes)

    @staticmethod
    def groups(equation: Equation, sweep: Sweep, cases: Cases, needs: Needs) -> Iterator[tuple[Engine, Cases]]:
        for rows in rows_alike(cases.positions[STEP_AXIS], cases.positions["scheme"], cases.order > 1):
            own = cases[rows]
            rates = uniform_rates(own) * (1 + needs.marches)
            footprint = footprint_of(equation, sweep, needs, own, 0, steps=own.steps, solves=1, stages=1, rates=rates)
            yield UniformOnNodes(footprint, 0, equation.operator.modes, measured_exponents(equation, sweep)), own

    def derivative(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> ModalMap:
        return Differentiator(equation, cases, np.zeros((1, self.all_modes), equation.dtype), None, 0)

    def chunks(self, equation: ModalEquation, cases: Cases, chunking: Chunking) -> Iterator[Chunk]:
        system = System.of(equation, cases, 0)
        parted, march = PartedSource(system), UniformSteps(system, lambda times, u: system.source(times))
        reliable = np.ones(len(cases), bool)
        for steps in spans(cases.steps, chunking):
            source, inflow = parted.steps(int(steps[0]) - 1, int(steps[-1]))
            u, left = np.empty((2, len(cases), len(steps), self.all_modes), equation.dtype)
            with equation.stopwatch("march"):
                for place, n in enumerate(steps.tolist()):
                    now, forcing = slice(place, place + 1), source[:, place + 1, None] + inflow[:, place + 1, None]
                    departures = march.open(n)[1]
                    if not march.is_direct(n):
                        departures = system.solved(march.local, (departures + forcing).swapaxes(1, 2)).swapaxes(1, 2)
                    left[:, now], u[:, now] = march.close(departures, forcing, 0.0), march.u
            norms = parted.norms(u, left, source, inflow, self.exponents)
            first, times = int(steps[0]) - 1, cases.times(steps)
            yield Chunk(first, times, cases.tau, steps, u, left, None, None, None, reliable, None, norms)
