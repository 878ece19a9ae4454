"""What can be asked of a finished fit that takes further solves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpufrac.errors import InputError
from gpufrac.fitting.budget import share_memory
from gpufrac.fitting.data import data_of
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.minima import NOISE_MARGIN
from gpufrac.fitting.model import Effort, Model
from gpufrac.fitting.objective import Objective, Trial
from gpufrac.fitting.points import Experiments, Points
from gpufrac.fitting.restoring import free_of, rows_of
from gpufrac.fitting.set_up import Statement
from gpufrac.fitting.solver import Solver
from gpufrac.fitting.uncertainty import Uncertainty, uncertainty_at
from gpufrac.fitting.weights import read_weights
from gpufrac.store.fit import StoredFit
from gpufrac.study.resources import limits
from gpufrac.study.runner import Settings

_SAME_NORM = 1e-3  # The norm of the residuals of a model that is made again may differ by this share.


class Inference:
    """The model and the data of a fit, set up again at its best values."""

    def __init__(self, stored: StoredFit, statement: Statement, settings: Settings) -> None:
        assert stored.method is not None
        self.stored = stored
        self.statement = statement
        self.data = data_of(rows_of(stored))
        self.free = free_of(stored)
        self.weights = read_weights(stored.method.weights)
        self.tolerance = stored.method.tolerance
        self.effort = Effort(stored.method.search_tolerance, stored.method.search_level)
        self._reach = np.array(stored.method.reach)
        self._settings = settings

    def model(self, experiments: Experiments, points: Points) -> Model:
        return Model(Solver(self.statement, self.free, experiments, points, self.tolerance, self._settings), points)

    @cached_property
    def evaluator(self) -> Evaluator:
        _, memory, _ = limits(self._settings.threads, self._settings.memory)
        budget = share_memory(memory, self.data, self.free, solution_values=0)
        return Evaluator(self.model(self.data.experiments, self.data), self.effort, budget.points_at_once)

    @cached_property
    def best(self) -> Trial:
        """The trial of the best values, with its Jacobian."""
        objective = Objective(self.data, self.free, self.effort.tolerance)
        best = replace(objective.trial(self.stored.value), reach=self._reach)
        self.evaluator.evaluate([best], expects_jacobians=False)
        norm = np.sqrt(self.stored.squares)
        allowed = _SAME_NORM * norm + NOISE_MARGIN * self.data.magnitudes.solver_error(self.effort.tolerance)
        if not abs(np.sqrt(best.squares) - norm) <= allowed:
            raise InputError(
                f"the model now gives a sum of squares of {best.squares:.6g}, and gave {self.stored.squares:.6g} in "
                "the fit; an array, a file or a callable of it has changed, so fit again"
            )
        self.evaluator.differentiate([best], is_central=True)
        return best

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty_at(self.best)
