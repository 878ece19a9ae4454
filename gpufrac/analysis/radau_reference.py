"""The solution by `radau` at its tightest tolerance, at the steps of a batch, with an estimate of its error."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.nonlinear.adaptive import NonlinearSolves
from gpufrac.engines.nonlinear.engine import iteration_needs
from gpufrac.engines.nonlinear.system import Coupled
from gpufrac.engines.stepping.adaptive import Solves
from gpufrac.engines.stepping.memory import WAITING_ROWS
from gpufrac.engines.stepping.planning import USUAL_STEPS, memory_terms, planned_rates, representatives_for
from gpufrac.engines.stepping.system import System
from gpufrac.problem.axes import TOLERANCES
from gpufrac.problem.cases import Cases, rows_alike
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation

_STEP_ROWS = 150  # that a step holds beside the states


def state_rows(equation: Equation, first_time: float) -> int:
    """For each variant and mode, for planning."""
    rates = planned_rates(equation, first_time, TOLERANCES[0]) * memory_terms(equation)
    of_iteration = 0 if equation.reaction is None else iteration_needs(equation, 7).state_rows + _STEP_ROWS
    return 3 * (rates + 2 * WAITING_ROWS) + _STEP_ROWS + of_iteration


class RadauReference:
    def __init__(self, equation: ModalEquation, variants: Cases, times: Array, representatives: bool) -> None:
        """`times` holds those of all steps, (1 or variants, N)."""
        self._equation, self._count = equation, len(variants)
        nodes, _, sets = np.zeros((3, len(variants)), int)
        if representatives and equation.reaction is None:
            nodes, _, sets = representatives_for(equation, variants, 4 * USUAL_STEPS, 1e-14, equation.backend.on_device)
        kind, solver = (System, Solves) if equation.reaction is None else (Coupled, NonlinearSolves)
        self._groups = []
        for rows in rows_alike(variants.order > 1, nodes, sets):
            system = kind.of(equation, variants[rows], int(nodes[rows[0]]))
            self._groups.append((rows, system, solver(system, times[rows] if len(times) > 1 else times, TOLERANCES[0])))

    def rows(self, first: int, last: int) -> tuple[BackendArray, BackendArray]:
        """The modes at steps first + 1 to last, and their estimated errors; each (variants, steps, M)."""
        equation = self._equation
        both = equation.xp.empty((2, self._count, last - first, equation.operator.modes), equation.dtype)
        for rows, system, solves in self._groups:
            found = solves.outputs(first, last)
            for kind, modal in enumerate((found.u, 2 * found.difference)):
                both[kind][equation.backend.upload(rows)] = system.whole(modal)
        return both[0], both[1]

    def hidden_errors(self) -> Array:
        """For each variant, in L²: what those estimates cannot show."""
        errors = np.zeros(self._count)
        for rows, _, solves in self._groups:
            errors[rows] = (solves.hidden_errors() * solves.sizes).reshape(len(rows), -1).sum(axis=1)
        return errors
