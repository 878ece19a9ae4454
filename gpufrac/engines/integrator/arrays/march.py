"""One solve of a batch to a tolerance, in lock step. Each case has steps of its own."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays.controller import Controller, Verdict
from gpufrac.engines.integrator.arrays.integrals import Integrals
from gpufrac.engines.integrator.arrays.iteration import (
    Goal,
    Solved,
    first_corrector,
    has_negative_diffusivity,
    solve_stages,
)
from gpufrac.engines.integrator.arrays.stage_system import StageSystem
from gpufrac.engines.integrator.arrays.stepper import Stepper
from gpufrac.engines.integrator.arrays.watcher import Watcher
from gpufrac.engines.integrator.drivers import State, Task
from gpufrac.engines.integrator.rules import control, delays, events, newton
from gpufrac.engines.integrator.rules.state import Step
from gpufrac.engines.integrator.time_norms import Totals
from gpufrac.engines.interface import Firings
from gpufrac.engines.memory.power_law import Exponentials
from gpufrac.engines.past import Past
from gpufrac.problem.cases import rows_alike
from gpufrac.translator.signature import Flag

_IDLE_SHARE = 0.2  # of a batch, before the cases that have ended are dropped
_ATTEMPTS_IN_A_REPORT = 16


class ArrayMarch:
    def __init__(self, task: Task) -> None:
        model = task.model
        self._task = task
        self._controller = Controller(task)
        case = self._controller.case
        h_min = case.h_min[~case.stopped].min(initial=model.equation.final_time)
        exponentials = Exponentials(model.equation.final_time, h_min, task.accuracy.spacing)
        self._stepper = Stepper(model, task.accuracy.rule, exponentials, model.may_peak)
        self._watcher = None if model.equation.watch is None else Watcher(model, task.accuracy.rule)
        self._integrals = Integrals(task) if task.p else None
        self._largest_stages = np.zeros(len(model))  # for each row, over the accepted steps
        self._taken: list[tuple[Array, Array]] = []  # the cases and the lengths of accepted steps

    def advance(self, first: int, last: int) -> BackendArray:
        model = self._task.model
        equation = model.equation
        controller = self._controller
        # One more place takes what belongs to no output.
        outputs = equation.xp.zeros((len(model), last - first + 1, model.space.modes), equation.dtype)
        outputs += np.nan
        attempts = 0
        while (~controller.case.stopped & (controller.case.outputs_found < last)).any():
            is_live = ~(controller.case.finished | controller.case.stopped)[:, 0]
            if np.count_nonzero(~is_live) > _IDLE_SHARE * len(is_live):
                places = np.flatnonzero(is_live)
                self._stepper.keep(places)
                controller.keep(places)
                is_live = is_live[places]
            with equation.stopwatch("march"):
                self._attempt(outputs, first, last, is_live)
            attempts += 1
            if attempts % _ATTEMPTS_IN_A_REPORT == 0:
                self._task.report(_ATTEMPTS_IN_A_REPORT * int(is_live.sum()), controller.cases[is_live])
        return outputs[:, :-1]

    def _attempt(self, outputs: BackendArray, first: int, last: int, is_live: Array) -> None:
        controller = self._controller
        stepper = self._stepper
        model = stepper.model
        step = controller.propose()
        times = control.stage_times(step, self._task.accuracy.rule.nodes)
        inflow = model.inflow(times)
        if model.right_side is None:
            source = model.source(times)
            forcing = source if isinstance(inflow, float) else source + inflow
            system = stepper.open(step.start[:, 0], step.h[:, 0], times, forcing)
            accuracy = newton.tolerance_of_linear_solve(controller.settings.local_tolerance)
            departures = system.local.solve(system.known, accuracy)
            changes = system.changes(departures)
            verdict = controller.judge_linear(model, step, stepper.u, changes)
        else:
            system = stepper.open(step.start[:, 0], model.for_rows(step.h), times, inflow)
            solved = self._iterate(system, step, is_live)
            self._refuse_negative_diffusivities(system, step, solved)
            source = solved.source
            departures = solved.departures
            changes = system.changes(departures)
            verdict = controller.judge_nonlinear(model, step, times, stepper.u, changes, solved)
            self._note_stages(solved, verdict)

        is_cut: Flag = False
        if self._watcher is not None:
            is_searched = verdict.accepted & is_live[:, None]
            state = (controller.settings, controller.case)
            is_cut = self._watcher.search(stepper, controller.cases, state, step, changes, is_searched)
            verdict = verdict._replace(accepted=verdict.accepted & ~is_cut)

        is_good = verdict.accepted[:, 0] & is_live
        passed = self._task.constraints.schedules.outputs.count(controller.cases, control.last_output_time(step)[:, 0])
        self._interpolate(outputs, first, np.where(is_good, np.minimum(passed, last), 0), step, changes)
        accepted = is_good & (passed <= last)  # A step that holds outputs of the next chunk is taken again then.
        after_breakpoint = controller.case.after_breakpoint[:, 0]
        controller.conclude(step, verdict, (is_live & (accepted | ~is_good))[:, None])
        if self._task.keeps_lengths and accepted.any():
            self._taken.append((controller.cases[accepted], step.h[accepted, 0]))
        if self._integrals is not None and accepted.any():
            lengths = np.where(accepted, step.h[:, 0], 0)
            parts = model.parted(times, stepper.u + changes, source, inflow)
            self._integrals.add(model, controller.cases, lengths, after_breakpoint, stepper.u, changes, *parts)
        if accepted.any():
            stepper.accept(departures, changes, accepted)
        past = None if model.right_side is None else model.right_side.past
        if past is not None:
            longest = delays.longest_reading(controller.case, step, verdict.error)
            past.limit_reading(controller.cases[accepted], longest[accepted, 0])
        self._conclude_events(step, accepted[:, None], is_cut)
        if past is not None:
            self._keep_to_readings(past)

    def _keep_to_readings(self, past: Past) -> None:
        """Shorten the next steps to the `longest_reading` of each step that they would read."""
        cases = self._controller.cases
        case = self._controller.case
        h = delays.next_length(self._controller.settings, case)
        earlier = past.held_steps(cases)
        read = past.times_read(cases, np.hstack([case.t, case.t + h]))
        shares = np.hstack([delays.allowed_share(times[:, :1], times[:, 1:], *earlier) for times in read])
        case.h_next = h * shares.min(axis=1, keepdims=True)

    def _conclude_events(self, step: Step, stands: Array, is_cut: Flag) -> None:
        if self._watcher is not None:
            settings = self._controller.settings
            case = self._controller.case
            acts, stops = self._watcher.conclude(
                self._stepper, step.end, stands, events.due_until(settings, case, is_cut)
            )
            events.conclude_events(settings, case, step, stands, acts, stops)

    def _iterate(self, system: StageSystem, step: Step, is_live: Array) -> Solved:
        model = system.model
        controller = self._controller
        tolerances = newton.tolerance_in_chosen_step(
            controller.settings.local_tolerance, controller.unknown.order, step
        )
        goal = Goal(newton.BRIEF, tolerances.ravel(), self._largest_stages[model.rows_of_cases(controller.cases)])
        guess = model.equation.xp.zeros((len(model), system.local.stages, model.space.modes), model.equation.dtype)
        return solve_stages(system, first_corrector(system, guess), guess, goal, is_live)

    def _refuse_negative_diffusivities(self, system: StageSystem, step: Step, solved: Solved) -> None:
        case = self._controller.case
        largest = np.fmax(self._largest_stages[system.model.rows_of_cases(self._controller.cases)], solved.sizes)
        is_negative = solved.converged & has_negative_diffusivity(system, solved.departures, largest)
        solved.converged = control.is_solved(case, step, solved.converged[:, None], is_negative[:, None])[:, 0]

    def _note_stages(self, solved: Solved, verdict: Verdict) -> None:
        model = self._stepper.model
        rows = model.rows_of_cases(self._controller.cases)
        sizes = np.where(model.for_rows(verdict.accepted), solved.sizes, 0)
        self._largest_stages[rows] = np.maximum(self._largest_stages[rows], sizes)

    def _interpolate(self, outputs: BackendArray, first: int, passed: Array, step: Step, changes: BackendArray) -> None:
        """Fill in each case's outputs up to `passed`, from the polynomial of the step."""
        controller = self._controller
        model = self._stepper.model
        upload = model.equation.backend.upload
        found = controller.case.outputs_found[:, 0]
        places = np.flatnonzero(passed > found)
        if not len(places):
            return
        cases = controller.cases[places]
        ends = passed[places, None]
        numbers = found[places, None] + np.arange((passed - found).max())
        times = self._task.constraints.schedules.outputs.at(cases[:, None], np.minimum(numbers, ends - 1))
        weights = self._task.accuracy.rule.interpolating(np.minimum((times - step.start[places]) / step.h[places], 1))
        slots = np.where(numbers < ends, numbers - first, outputs.shape[1] - 1)

        index = upload(model.rows_of_cases(places))
        values = self._stepper.u[index] + upload(weights.repeat(model.unknowns, axis=0)) @ changes[index]
        outputs[upload(model.rows_of_cases(cases)[:, None]), upload(slots.repeat(model.unknowns, axis=0))] = values
        controller.case.outputs_found = np.maximum(found, passed)[:, None]

    def state(self) -> State:
        return self._controller.state()

    def firings(self) -> list[Firings]:
        return [] if self._watcher is None else self._watcher.firings()

    def totals(self) -> Totals:
        assert self._integrals is not None
        return self._integrals.totals()

    def lengths(self) -> list[Array]:
        each = [np.empty(0)] * self._task.model.case_count
        if self._taken:
            cases, lengths = map(np.concatenate, zip(*self._taken, strict=True))
            for steps in rows_alike(cases):
                each[cases[steps[0]]] = lengths[steps]
        return each
