"""The search for the best values, with ever tighter control until an ordinary solve confirms its curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.integrator.accuracy import LEVELS
from gpufrac.errors import InputError
from gpufrac.fitting.evaluator import Evaluator
from gpufrac.fitting.finishing import exact_minima
from gpufrac.fitting.groups import grouped_minima
from gpufrac.fitting.minima import NOISE_MARGIN, ROUGH_TOLERANCE, Minimum, of_kind
from gpufrac.fitting.model import Effort, Model
from gpufrac.fitting.objective import Objective, Trial
from gpufrac.fitting.request import Task
from gpufrac.fitting.survey import rough_minima
from gpufrac.problem.problem import is_nonlinear

_SOLVER_SHARE = 1e-3  # of the scatter of one point, for the solver's error at all points
_SMOOTH_ITERATION = 1e-7  # a tolerance; at a larger one, what an iteration leaves would show in differences


@dataclass(frozen=True)
class Found:
    """The outcome of a search."""

    evaluator: Evaluator  # with which the search ended
    minima: list[Minimum]  # of the user's model, the best first
    classical: Trial | None  # the best with α = 1
    failed: int  # points of the survey without a solution
    residuals: Array  # of the best fit
    is_confirmed: bool  # by an ordinary solve
    inaccurate: Array  # the experiments for which that solve has missed its tolerance

    @property
    def best(self) -> Trial:
        return self.minima[0].trial


@dataclass(frozen=True)
class Search:
    """A rough stage from many starts, and then exact ones from the best minima."""

    model: Model
    task: Task
    is_tolerance_given: bool
    points_at_once: int

    def _stage(self, effort: Effort) -> tuple[Evaluator, Objective]:
        objective = Objective(self.task.data, self.task.free, effort.tolerance)
        return Evaluator(self.model, effort, self.points_at_once), objective

    def _efforts(self, rough: Objective, minima: Sequence[Minimum]) -> list[Effort]:
        """Return the efforts to try. Unless the user gave a tolerance, the first is no finer than the scatter needs."""
        tight = self.task.solve_tolerance
        efforts = [Effort(tight, level) for level in range(LEVELS)]
        scatter = np.sqrt(min((minimum.trial.squares for minimum in minima), default=0) / len(self.task.data))
        enough = min(rough.tolerance / 10, rough.tolerance * _SOLVER_SHARE * scatter / rough.noise)
        if is_nonlinear(self.task.statement.problem):
            enough = min(enough, _SMOOTH_ITERATION)
        if not self.is_tolerance_given and enough > 10 * tight and scatter > 10 * rough.noise:
            efforts.insert(0, Effort(float(enough)))
        return efforts

    def _no_solution(self) -> InputError:
        reason = self.model.solver.failure or "it blows up, leaves the domain of its source, or is complex"
        return InputError(
            f"the problem has no solution at any start ({reason}); give better guesses or narrower bounds"
        )

    def _checked(self, best: Trial, residuals: Array) -> tuple[bool, Array]:
        """Say whether an ordinary solve gives the same residuals, and in which experiments it is inaccurate."""
        data = self.task.data
        effort = self.model.second_opinion(self.task.solve_tolerance)
        solved = self.model.solve(best.values[best.objective.slots], data.experiment_numbers, effort)
        difference = np.linalg.norm((data.values - solved.values) / data.scales - residuals)
        allowed = max(0.01 * np.sqrt(best.squares / len(data)), NOISE_MARGIN * best.objective.noise)
        return bool(difference <= allowed), np.flatnonzero(solved.is_inaccurate)

    def run(self) -> Found:
        task = self.task
        rough_tolerance = task.data.magnitudes.tolerance(max(task.tolerance, ROUGH_TOLERANCE))
        evaluator, rough = self._stage(Effort(rough_tolerance))
        if task.free.has_groups and task.starts > 1:
            minima, failed = grouped_minima(evaluator, rough, task.starts)
        else:
            (minima,), failed = rough_minima(evaluator, [rough], task.starts)

        for effort in self._efforts(rough, minima):
            evaluator, objective = self._stage(effort)
            minima = exact_minima(evaluator, objective, minima, rough.noise)
            found = self._outcome(evaluator, objective, minima, failed)
            if found.is_confirmed:
                break
        found.evaluator.differentiate([found.best], is_central=True)
        return found

    def _outcome(self, evaluator: Evaluator, objective: Objective, minima: Sequence[Minimum], failed: int) -> Found:
        """Check the best minimum that was finished. One that is still rough cannot win, whatever it promises."""
        fractional = of_kind(minima, is_classical=False)
        fractional = list(dropwhile(lambda minimum: minimum.trial.objective is not objective, fractional))
        if not fractional:
            raise self._no_solution()
        classical = next((minimum.trial for minimum in of_kind(minima, is_classical=True)), None)
        residuals = evaluator.residuals(fractional[0].trial)
        is_confirmed, inaccurate = self._checked(fractional[0].trial, residuals)
        return Found(evaluator, fractional, classical, failed, residuals, is_confirmed, inaccurate)
