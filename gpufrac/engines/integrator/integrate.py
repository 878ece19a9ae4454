"""A batch to a tolerance: the solve, its check, and the estimate of its error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.accuracy import LEVELS, accuracies, stages_for
from gpufrac.engines.integrator.arrays.march import ArrayMarch
from gpufrac.engines.integrator.constraints import StepConstraints
from gpufrac.engines.integrator.drivers import March, Request, State, Task
from gpufrac.engines.integrator.firings import timing_errors
from gpufrac.engines.integrator.kernel.layout import runs_in_kernel
from gpufrac.engines.integrator.kernel.march import KernelMarch
from gpufrac.engines.integrator.rules import estimate
from gpufrac.engines.integrator.time_norms import agreed_norms
from gpufrac.engines.interface import Firings, Outcome, StepReport
from gpufrac.engines.model import Model


def start_march(task: Task) -> March:
    is_compiled = runs_in_kernel(task.model, is_adaptive=True, q=task.q if task.p else ())
    return KernelMarch(task) if is_compiled else ArrayMarch(task)


def plan_solves(model: Model, request: Request, report: StepReport) -> tuple[Task, Task]:
    """Return the solve that is kept, and its check. They share their constraints."""
    size_floors = np.array(request.atol or [0.0]) / request.tolerance
    constraints = StepConstraints(model, request.times, size_floors, request.level)
    stages = stages_for(model.equation, model.rows, request.tolerance)
    kept, check = accuracies(request.tolerance, request.level, stages)
    task = Task(model, constraints, kept, report, request.p, request.q)
    return task, replace(task, accuracy=check)


class Outputs(NamedTuple):
    """Each is (rows, times, modes), and NaN where either solve has stopped."""

    u: BackendArray
    difference: BackendArray  # of u from the check


class CheckedSolve:
    def __init__(self, model: Model, request: Request, report: StepReport) -> None:
        kept, check = plan_solves(model, request, report)
        self._model = model
        self._request = request
        self._constraints = kept.constraints
        self._kept = start_march(kept)
        self._check = start_march(replace(check, model=kept.constraints.model_for_check()))
        self._differences = np.zeros(len(model))  # the largest at the outputs so far, with a margin
        self._sizes = kept.constraints.initial_size  # likewise, of u
        self._first_miss = np.full(model.case_count, np.inf)  # the time of the first output that misses the tolerance

    def advance(self, first: int, last: int) -> Outputs:
        """Return the outputs from number `first` to before `last`, which follow the previous ones."""
        space = self._model.space
        xp = self._model.equation.xp
        download = self._model.equation.backend.download
        u = self._kept.advance(first, last)
        difference = u - self._check.advance(first, last)
        u = u + 0 * difference
        errors = estimate.DIFFERENCE_SAFETY * space.bounds(difference)
        if space.reduced is not None:
            errors += space.reduced.error(u)
        both = xp.stack([errors, space.sizes(u)])
        differences, sizes = download(xp.where(xp.isnan(both), 0.0, both).max(axis=2))
        self._differences = np.fmax(self._differences, differences)
        self._sizes = np.fmax(self._sizes, sizes)
        if self._model.right_side is not None:
            self._note_misses(errors, first, last)
        return Outputs(u, difference)

    def _note_misses(self, errors: BackendArray, first: int, last: int) -> None:
        """Note where the errors of those outputs, (rows, outputs), first exceed the tolerance."""
        model = self._model
        request = self._request
        allowed = request.tolerance * model.by_case(self._sizes) + (request.atol or 0.0)
        if np.any(model.by_case(self._differences) > allowed):
            misses = model.equation.backend.download(errors).reshape(*allowed.shape, -1) > allowed[..., None]
            times = np.where(misses.any(axis=1), request.times[:, first:last], np.inf)
            self._first_miss = np.minimum(self._first_miss, times.min(axis=1))

    def firings(self) -> list[Firings]:
        return self._kept.firings()

    def _timing(self) -> tuple[Array, Array]:
        """Return for each case the largest error of its events' times, and the first time that misses the tolerance."""
        largest = np.zeros(self._model.case_count)
        first_miss = self._first_miss
        for kept, check in zip(self._kept.firings(), self._check.firings(), strict=True):
            times, errors = timing_errors(kept, check, self._model.equation.final_time)
            largest = np.maximum(largest, errors.max(axis=1))
            first_miss = np.minimum(first_miss, np.where(errors > self._request.tolerance, times, np.inf).min(axis=1))
        return largest, first_miss

    def _time_accurate(self, found: estimate.ErrorEstimate, first_miss: Array, reached: Array) -> Array:
        """Return the last output time before the first miss; 0 if errors that have no time exceed the tolerance."""
        times = self._request.times
        before_miss = np.where(times < first_miss[:, None], times, 0).max(axis=1)
        is_undated = (found.forced + found.shared).max(axis=1) > self._request.tolerance
        return np.where(is_undated, 0, np.minimum(before_miss, reached))

    def _estimate(self, kept: State, check: State) -> estimate.ErrorEstimate:
        model = self._model
        stopped = estimate.has_failed(kept.case) | estimate.has_failed(check.case)
        size = estimate.size_of(kept.unknown, stopped, model.by_case(self._sizes))
        shared = kept.unknown.largest_drift / size + model.by_case(self._constraints.shared_errors(size.ravel()))
        return estimate.error_estimate(kept.unknown, stopped, size, model.by_case(self._differences), shared)

    def lost_waves(self, times: Array) -> BackendArray:
        """Return what Au may lack at those times, (rows, times), in a linear equation; 0 if it has no waves in modes.

        A wave from the initial data that is too small for the tolerance may be damped by both solves alike.
        """
        model = self._model
        space = model.space
        waves = self._constraints.waves
        if model.right_side is not None or space.matrices is not None or not waves.speeds.any():
            return 0.0
        xp = model.equation.xp
        upload = model.equation.backend.upload
        periods = np.divide(1, waves.speeds, out=np.zeros_like(waves.speeds), where=waves.speeds > 0)[:, None]
        is_quick = upload((periods > 0) & (periods < times.max()))
        amplitudes = xp.abs(model.fields[:, :1]) + xp.abs(model.fields[:, 1:2]) * upload(periods)
        floors = self._request.tolerance * self._sizes / np.sqrt(model.equation.single.volume)
        small = xp.where(is_quick & (amplitudes < upload(floors[:, None, None])), amplitudes, 0.0)
        decays = xp.exp(upload(np.minimum(waves.real_parts, 0)[:, None]) * upload(times[:, None]))
        ones = xp.ones((1, space.modes), model.equation.dtype)  # Norms take fields of the equation's type.
        return space.bounds(space.eigenvalue_sizes * small * decays * ones)

    def hidden_errors(self) -> Array:
        """Return, for each case, the errors in L² that the difference of the solves does not show."""
        found = self._estimate(self._kept.state(), self._check.state())
        return np.asarray(((found.forced + found.shared) * found.size).sum(axis=1))

    def outcome(self) -> tuple[Outcome, Array]:
        """Return the outcome so far, and a mask of the cases that need not be solved again with a tighter control."""
        tolerance = self._request.tolerance
        kept = self._kept.state()
        check = self._check.state()
        found = self._estimate(kept, check)
        of_timing, first_miss = self._timing()
        error = np.maximum(found.total.max(axis=1), of_timing)[:, None]
        stopped = estimate.has_failed(kept.case) | estimate.has_failed(check.case)
        solves = [(kept.settings, kept.case), (check.settings, check.case)]
        is_final = estimate.is_final(solves, error, found.shared.max(axis=1, keepdims=True), tolerance)
        is_final |= self._request.level == LEVELS - 1
        is_negative = estimate.is_stopped_by_diffusivity(kept.case) | estimate.is_stopped_by_diffusivity(check.case)
        reached = np.minimum(*(estimate.time_reached(*solve) for solve in solves))[:, 0]
        reached = np.where(kept.case.has_ended & ~stopped, kept.case.t, reached[:, None])[:, 0]
        is_met = error[:, 0] <= tolerance
        accurate = self._time_accurate(found, first_miss, reached)
        outcome = Outcome(
            status=estimate.status_of(stopped, error, tolerance)[:, 0],
            steps_taken=kept.case.steps[:, 0].copy(),
            error_estimate=error[:, 0],
            time_reached=reached,
            time_accurate=None if self._model.right_side is None else np.where(is_met, reached, accurate),
            negative_diffusivity=is_negative[:, 0] if self._model.equation.has_actions else None,
        )
        return outcome, is_final[:, 0]

    def time_norms(self, initial: Array) -> Array:
        """Return `agreed_norms`, once the last output is reached."""
        request = self._request
        return agreed_norms(self._kept.totals(), self._check.totals(), np.array(request.p), request.tolerance, initial)
