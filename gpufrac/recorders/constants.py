"""Bounds on the constants of maximal regularity. They depend on the case alone, so no chunk is looked at."""

from collections.abc import Callable
from itertools import product

import numpy as np

from gpufrac.engines.interface import Batch, Chunking, Needs
from gpufrac.errors import InputError
from gpufrac.problem.cases import PENDING
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable
from gpufrac.schemes.radau import STAGED

GAINS = {
    f"gain_{output}_{side}": Variable(("p",), f"{side} bound on the worst gain from f to {output} in l^p(L^2)")
    for output, side in product(("Au", "dtu"), ("lower", "upper"))
}


class Constants(Recorder):
    variables = GAINS

    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return sweep.constants

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        from gpufrac.analysis.constants import GAIN_VALUES, MAX_STEPS

        self._p, steps = sweep.axes["p"].tolist(), int(sweep.axes["steps"].max())
        if steps > MAX_STEPS:
            raise InputError(f"constants = true allows {MAX_STEPS:,} steps, not steps = {steps}; use fewer")
        size, work = equation.dtype.itemsize, 100 * equation.operator.points + 10_000
        self.needs = Needs(later_bytes=12 * GAIN_VALUES * size, later_step_bytes=400 * size, later_work=work)

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        from gpufrac.analysis.constants import OUTPUTS, Gain

        def finish(found: Found, on_case: Callable[[], None]) -> Found:
            bounds = np.full((len(OUTPUTS), 2, len(batch), len(self._p)), np.nan)
            with equation.stopwatch("constants"):
                has_theorem = batch.cases.each(lambda scheme, alpha: scheme.kernel is not STAGED)
                for row in np.flatnonzero(has_theorem & (found["status"] != PENDING)).tolist():
                    for output, (lower, upper) in zip(OUTPUTS, bounds[:, :, row], strict=True):
                        gain = Gain(equation.backend, equation.operator, batch.cases[row : row + 1], output)
                        lower[:], upper[:] = zip(*((w.gain, top) for w, top in map(gain.bounds, self._p)), strict=True)
                    on_case()
            return dict(zip(GAINS, np.concatenate(bounds), strict=True))

        return Recording(finish)
