"""Whether a case on fixed steps left the floating-point range, where no norms are taken that would show it."""

import numpy as np

from gpufrac.engines.interface import Batch, Chunk, Chunking
from gpufrac.problem.cases import OVERFLOW, PENDING
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, has_stopped


class Overflow(Recorder):
    """This recorder stands in for `Norms` as the judge of overflow, so it must come before those that read the status.

    An engine that holds only some steps in its chunks calls them unreliable if it overflows, and its retry then
    holds every step.
    """

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return not sweep.is_adaptive  # A solve to a tolerance stops instead.

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        pass

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        xp = equation.xp
        is_finite = xp.ones(len(batch), dtype=bool)

        def observe(chunk: Chunk) -> None:
            nonlocal is_finite
            for values in (chunk.u, chunk.dtu):
                is_finite &= xp.isfinite(values).all(axis=(1, 2))

        def finish(found: Found, _: object) -> Found:
            status = found["status"]
            is_complete = (status != PENDING) & ~has_stopped(found, equation.final_time)
            is_lost = is_complete & ~equation.backend.download(is_finite)
            return {"status": np.where(is_lost, OVERFLOW, status)}

        return Recording(finish, observe)
