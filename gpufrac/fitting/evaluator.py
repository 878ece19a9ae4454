"""The residuals and the Jacobians of many trials, from as few batches as the memory allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.fitting.differences import rotated_jacobian, shifts_of
from gpufrac.fitting.model import Effort, Model
from gpufrac.fitting.objective import Objective, Trial

_CASES_AT_ONCE = 2**15  # Larger batches gain nothing, and the time steps of every case are held.


@dataclass(frozen=True)
class _Job:
    """Some sets of values, for each of which every experiment of an objective is solved."""

    objective: Objective
    sets: Array  # (sets, values)
    meshes: Array | None = None  # that the experiments follow

    @property
    def cases(self) -> int:
        return len(self.sets) * len(self.objective.slots)

    @property
    def points(self) -> int:
        return len(self.sets) * len(self.objective.data)


class Evaluator:
    """Finds the sums of squares and the Jacobians of trials, which may be of the whole fit or of single groups."""

    def __init__(self, model: Model, effort: Effort, points_at_once: int) -> None:
        self._model = model
        self.effort = effort
        self._points_at_once = points_at_once
        self._looks_ahead = model.solver.gains_by_batches

    def _batches(self, jobs: Sequence[_Job]) -> Iterator[list[_Job]]:
        batch: list[_Job] = []
        cases = points = 0
        for job in jobs:
            if batch and (cases + job.cases > _CASES_AT_ONCE or points + job.points > self._points_at_once):
                yield batch
                batch = []
                cases = points = 0
            batch.append(job)
            cases += job.cases
            points += job.points
        if batch:
            yield batch

    def _solved(self, jobs: Sequence[_Job]) -> Iterator[tuple[Array, Array]]:
        """Yield the residuals of each job, as (sets, points), with its meshes, as (sets, experiments)."""
        for batch in self._batches(jobs):
            values = np.vstack([job.sets[:, job.objective.slots].reshape(job.cases, -1) for job in batch])
            experiments = np.concatenate(
                [np.tile(job.objective.data.experiment_numbers, len(job.sets)) for job in batch]
            )
            meshes = np.concatenate([np.resize(np.array(job.meshes), job.cases) for job in batch])
            solved = self._model.solve(values, experiments, self.effort, meshes)
            first_point = first_case = 0
            for job in batch:
                data = job.objective.data
                fitted = solved.values[first_point : first_point + job.points].reshape(len(job.sets), -1)
                told = solved.meshes[first_case : first_case + job.cases].reshape(len(job.sets), -1)
                with np.errstate(over="ignore"):
                    residuals = (data.values - fitted) / data.scales
                yield residuals, told
                first_point += job.points
                first_case += job.cases
            del solved, fitted  # before the next batch is solved

    def residuals(self, trial: Trial) -> Array:
        """Return the residuals of a trial at every point, which takes another solve."""
        residuals, _ = next(self._solved([_Job(trial.objective, trial.values[None])]))
        return np.asarray(residuals[0])

    def evaluate(self, trials: Sequence[Trial], expects_jacobians: bool = True) -> None:
        """Find the sum of squares of each trial, on steps of its own.

        Lengths of steps are rounded, so the shifted values of a Jacobian mostly choose the mesh of their trial by
        themselves. For as long as they do, they are solved in the same batch.
        """
        looks_ahead = self._looks_ahead and expects_jacobians
        shifts = [shifts_of(trial, is_central=False) if looks_ahead else None for trial in trials]
        jobs = [
            _Job(trial.objective, trial.values[None] if shift is None else shift.sets)
            for trial, shift in zip(trials, shifts, strict=True)
        ]
        misses = 0
        for trial, shift, (residuals, meshes) in zip(trials, shifts, self._solved(jobs), strict=True):
            with np.errstate(over="ignore"):
                trial.squares = float(np.nan_to_num(residuals[0] @ residuals[0], nan=np.inf, posinf=np.inf))
            trial.meshes = meshes[0].copy()
            if shift is None or not trial.is_solved:
                continue
            if _have_one_mesh(meshes):
                trial.rotated_jacobian = rotated_jacobian(trial, shift, residuals)
            else:
                misses += 1
        if misses >= max(2, len(trials)):
            self._looks_ahead = False

    def differentiate(self, trials: Sequence[Trial], is_central: bool = False) -> None:
        """Find the Jacobian of each trial, by differences on its frozen meshes."""
        shifts = [shifts_of(trial, is_central) for trial in trials]
        jobs = [_Job(trial.objective, shift.sets, trial.meshes) for trial, shift in zip(trials, shifts, strict=True)]
        for trial, shift, (residuals, _) in zip(trials, shifts, self._solved(jobs), strict=True):
            trial.rotated_jacobian = rotated_jacobian(trial, shift, residuals)


def _have_one_mesh(meshes: Array) -> bool:
    """Say whether each experiment has taken the same steps for all sets of values, from (sets, experiments)."""
    return all(first is not None and all(map(first.is_same, others)) for first, *others in meshes.T.tolist())
