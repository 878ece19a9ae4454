"""How far each case got, in how many steps, and how right it is."""

import numpy as np

from gpufrac.engines.interface import Batch, Chunk, Chunking
from gpufrac.problem.cases import OVERFLOW
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable

OUTCOMES = {
    "steps_taken": Variable((), "number of steps, or of the nodes of the contour", np.int64),
    "error_estimate": Variable((), "estimated L^2 error at the output times, over the largest norm of u"),
    "time_reached": Variable((), "time up to which the case is solved"),
}
BY_CONTOUR = "by_contour"
NEGATIVE_DIFFUSIVITY = "negative_diffusivity"
TIME_ACCURATE = "time_accurate"


class Outcomes(Recorder):
    variables = OUTCOMES

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return not sweep.is_classic

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        if sweep.atol:
            meaning = "estimated L^2 error at the output times, over the largest norm of u plus atol / tolerance"
            self.variables = OUTCOMES | {"error_estimate": Variable((), meaning)}
        if sweep.is_adaptive and not (sweep.norms or sweep.is_nonlinear):
            meaning = "1 where a contour gave the solution, and 0 where steps did"
            self.variables = self.variables | {BY_CONTOUR: Variable((), meaning, np.int8)}
        if sweep.is_adaptive and sweep.is_nonlinear:
            meaning = "time up to which the case meets its tolerance"
            self.variables = self.variables | {TIME_ACCURATE: Variable((), meaning)}
        if equation.has_actions:
            meaning = "1 where a case has stopped because a diffusivity turned negative"
            self.variables = self.variables | {NEGATIVE_DIFFUSIVITY: Variable((), meaning, np.int8)}
        self._is_told = sweep.is_adaptive or sweep.is_nonlinear

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        by_contour = np.zeros(len(batch), np.int8)

        def observe(chunk: Chunk) -> None:
            by_contour[:] = chunk.is_inverted

        def finish(found: Found, _: object) -> Found:
            if self._is_told:  # by the engine
                return {BY_CONTOUR: by_contour}
            reached = np.where(found["status"] == OVERFLOW, np.nan, equation.final_time)
            return {"steps_taken": batch.cases.columns["steps"], "time_reached": reached}

        return Recording(finish, observe)
