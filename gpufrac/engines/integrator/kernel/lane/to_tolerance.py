"""The march of one case to a tolerance. It measures each step, and leaves every decision to `rules/`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import History, Sources, Terms
from gpufrac.engines.integrator.kernel.lane.eigenvalues import eigenvalues, scaled_entry
from gpufrac.engines.integrator.kernel.lane.iteration import (
    Goal,
    couplings,
    largest_approach,
    linearised_source,
    solve_stages,
)
from gpufrac.engines.integrator.kernel.lane.step import StageSystem, accept_step, open_step, stiffness
from gpufrac.engines.integrator.kernel.lane.step_log import StepLog, is_full, record_step
from gpufrac.engines.integrator.rules import control, growth, newton
from gpufrac.engines.integrator.rules.state import CaseState, Settings, Step, UnknownState
from gpufrac.engines.integrator.schedule import Schedules
from gpufrac.translator.signature import CaseArray, Count, Flag, Real, SharedArray, loop


@dataclass
class Cursor:
    first: Count  # the place of the case's first time
    place: Count  # of the time that was found last


class Search(NamedTuple):
    """A schedule. The times that are asked about never fall, so each search goes on from the last."""

    times: Any
    cursor: Any

    def after(self, time: Real, skipped: int = 0) -> Real:
        while self.times[self.cursor.place] <= time:
            self.cursor.place += 1
        return self.times[self.cursor.place + skipped]

    def at(self, number: Count) -> Real:
        return self.times[self.cursor.first + number]


class Control(NamedTuple):
    settings: Any
    case: Any
    unknowns: Any  # (K,) records
    signs: Any  # (K,): of the weight of the highest order
    to_tails: Any  # as in `Accuracy`
    schedules: Any
    trends: Any  # (n, 2): a and b of the guess a·t + b·t² for the changes in the next step

    @classmethod
    def described(cls, form: Form) -> "Control":
        search = Search(SharedArray(), CaseArray((), Cursor))
        return cls(
            settings=CaseArray((), Settings),
            case=CaseArray((), CaseState),
            unknowns=CaseArray((form.unknowns,), UnknownState),
            signs=CaseArray((form.unknowns,)),
            to_tails=CaseArray((2, form.stages)),
            schedules=Schedules(search, search, search, search),
            trends=CaseArray((form.size, 2)),
        )


class Outputs(NamedTuple):
    values: Any  # (outputs, n)
    first: Any  # the number of the first of them


class _Attempt(NamedTuple):
    """A step that has been solved."""

    step: Step
    times: Any  # (s,)
    system: StageSystem
    departures: Any  # (n, s)
    changes: Any
    slopes: Any  # (s, entries)
    converged: Flag


class _Verdict(NamedTuple):
    error: Real
    limits: growth.Growth
    judgements: Any  # (K, the fields of a `Judgement`)
    scaled_diagonal: Any  # (K,): the largest diagonal entries of the scaled Jacobian


def march(
    form: Form,
    sources: Sources,
    terms: Terms,
    history: History,
    controls: Control,
    log: StepLog,
    outputs: Outputs,
    max_attempts: Count,
) -> None:
    """Go on until the case has all its `outputs` or has stopped. It pauses after `max_attempts`, or with a full log."""
    case = controls.case
    last = outputs.first + len(outputs.values)
    attempts = 0
    must_pause = False
    while ~case.stopped & (case.outputs_found < last) & ~must_pause:
        attempt = _solve_step(form, sources, terms, history, controls)
        step = attempt.step
        verdict = _judge(form, sources, terms, controls, attempt)
        accepted = control.is_accepted(case, step, verdict.error)
        if accepted:
            _interpolate(form, controls, attempt, outputs)
        # A step that holds outputs of the next launch is taken again then.
        holds_later_outputs = controls.schedules.outputs.at(last) <= control.last_output_time(step)
        if ~(accepted & holds_later_outputs):
            if accepted:
                record_step(form, log, case, step.h, attempt.system, attempt.departures)
                _accept(form, history, controls, attempt)
            _conclude(form, controls, step, verdict, accepted)
        attempts += 1
        must_pause = (attempts >= max_attempts) | (accepted & is_full(log, case))


def _solve_step(form: Form, sources: Sources, terms: Terms, history: History, controls: Control) -> _Attempt:
    step = control.propose(controls.settings, controls.case, controls.schedules)
    times = np.empty(form.stages)
    times[:] = control.stage_times(step, form.rule.nodes)
    sources.set_times(times, sources.slots)
    system, _ = open_step(form, terms, history, step.h)

    goal = Goal(newton.BRIEF, np.empty(form.unknowns), np.empty(form.unknowns))
    for k in loop(form.unknowns):
        unknown = controls.unknowns[k]
        goal.tolerances[k] = newton.tolerance_in_chosen_step(controls.settings.local_tolerance, unknown.order, step)
        goal.largest[k] = unknown.size
    departures = np.empty((form.size, form.stages))
    for i in loop(form.size):
        t = step.h * form.rule.nodes
        departures[i] = t * (controls.trends[i, 0] + t * controls.trends[i, 1])
    slopes = np.zeros((form.stages, len(form.entries)))
    converged, _ = solve_stages(form, sources, system, goal, departures, slopes)
    changes = np.empty((form.size, form.stages))
    for i in loop(form.size):
        changes[i] = system.line[i] + departures[i]
    return _Attempt(step, times, system, departures, changes, slopes, converged)


def _accept(form: Form, history: History, controls: Control, attempt: _Attempt) -> None:
    step = attempt.step
    orders = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        orders[k] = controls.unknowns[k].order
    accept_step(form, history, step.h, orders, attempt.system, attempt.departures)
    is_smooth = ~step.at_breakpoint & ~controls.case.after_breakpoint
    for i in loop(form.size):
        trend = (form.to_trend @ attempt.departures[i]) / np.array([step.h, step.h**2])
        # Above order 1, the line of the slope is the guess.
        controls.trends[i] = np.where(is_smooth & (orders[i // form.width] <= 1) & np.isfinite(trend), trend, 0.0)


def _norm(values: Any) -> Real:
    """Return the Euclidean norm of a list of numbers."""
    if len(values) == 1:
        return np.abs(values[0])
    largest = np.max(np.abs(np.array(values)))
    scaled = np.array(values) * np.where(largest > 0, 1 / largest, 0.0)
    return largest * np.sqrt(scaled @ scaled)


def _growth_bound(form: Form, controls: Control, slopes: Any, scales: Any) -> Real:
    """Return Gershgorin's bound on the eigenvalues that move. Above order 1, one that would decay oscillates."""
    bounds = np.zeros(form.size)
    for entry in loop(len(form.entries)):
        value = scaled_entry(form, slopes, entry, scales)
        keeps_sign = (entry < form.size) & (controls.case.highest_order <= 1)
        bounds[form.entries[entry, 0]] += np.where(keeps_sign, value, np.abs(value))
    bound = 0.0
    for i in loop(form.size):
        bound = np.maximum(bound, bounds[i])
    return bound


def _limit_growth(form: Form, terms: Terms, controls: Control, attempt: _Attempt) -> tuple[growth.Growth, Any]:
    """Return the limits of growth, and each unknown's largest diagonal entry of the scaled Jacobian."""
    case = controls.case
    slopes = attempt.slopes[-1]
    log_scale = np.log(attempt.step.h / controls.settings.max_turn)
    scales = np.empty(form.unknowns)
    scaled_diagonal = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        scales[k] = controls.signs[k] / stiffness(terms, k, log_scale)
        scaled_diagonal[k] = np.max([slopes[k * form.width + j] * scales[k] for j in range(form.width)])
    growing = 0.0
    moving = 0.0
    if form.has_eigenvalues:
        spectrum = eigenvalues(form, slopes, scales)
        for i in loop(form.size):
            growing = np.maximum(growing, growth.size_in_sector(spectrum[i], case.growing_cosine))
            moving = np.maximum(moving, growth.size_in_sector(spectrum[i], case.moving_cosine))
    else:
        moving = _growth_bound(form, controls, slopes, scales)
    return growth.limit_growth(controls.settings, case, attempt.step, growing, moving), scaled_diagonal


def _rounding_bounds(form: Form, sources: Sources, attempt: _Attempt) -> Any:
    """Return the bound on the rounding of each component's source, at the end of the step."""
    u = np.empty(form.size)
    for i in loop(form.size):
        u[i] = attempt.system.u[i] + attempt.changes[i, -1]
    bounds = np.empty(form.size)
    sources.bound_rounding(attempt.times[-1:], u, sources.slots, bounds)
    for i in loop(form.size):
        bounds[i] = np.where(np.isfinite(bounds[i]), bounds[i], 0.0)
    return bounds


def _unseen_jumps(form: Form, sources: Sources, controls: Control, attempt: _Attempt) -> Any:
    """Return by how much each component of f may have switched before the first stage."""
    jumps = np.zeros(form.size)
    if controls.settings.may_switch:
        time = np.empty(1)
        time[0] = control.time_after_start(attempt.step, form.rule.nodes[0])
        u = np.empty((1, form.size))
        for i in loop(form.size):
            u[0, i] = attempt.system.u[i]
        f = np.empty((1, form.size))
        sources.set_times(time, sources.slots)
        sources.evaluate(u, sources.slots, f, np.empty((1, len(form.entries))))
        for i in loop(form.size):
            jump = f[0, i] - form.rule.extrapolating @ linearised_source(form, attempt.system, attempt.departures, i)
            jumps[i] = np.where(np.isfinite(jump), jump, 0.0)
    return jumps


def _judge(form: Form, sources: Sources, terms: Terms, controls: Control, attempt: _Attempt) -> _Verdict:
    settings = controls.settings
    case = controls.case
    step = attempt.step
    limits, scaled_diagonal = _limit_growth(form, terms, controls, attempt)
    bounds = _rounding_bounds(form, sources, attempt)
    jumps = _unseen_jumps(form, sources, controls, attempt)
    error_scales = np.empty(form.unknowns)
    sizes = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        error_scales[k] = controls.unknowns[k].error_scale
        sizes[k] = controls.unknowns[k].size
    coupled = couplings(form, attempt.slopes, error_scales)
    log_h = np.log(step.h)
    log_wait = np.log(np.maximum(step.wait, step.h))

    judgements = np.empty((form.unknowns, len(control.Judgement._fields)))
    approach = largest_approach(form, sources, attempt.system, attempt.times, attempt.departures, sizes)
    worst = 0.0
    if approach > 0:
        worst = control.error_of_approach(settings, case, step, approach)
    for k in loop(form.unknowns):
        unknown = controls.unknowns[k]
        components = [k * form.width + j for j in range(form.width)]
        now = stiffness(terms, k, log_h)
        resistance = now + coupled.of_itself[k]
        fade = control.fading(settings, case, unknown.order, step, now, stiffness(terms, k, log_wait))
        tails = [
            _norm([row @ attempt.changes[i] for i in components])
            for row in (controls.to_tails[0], controls.to_tails[1])
        ]
        unseen = _norm([jumps[i] for i in components]) * control.unseen_share(form.rule.nodes[0], resistance)
        measures = control.Measures(
            tail=np.max([*tails, unseen]) * control.importance(np, fade, 0.0),
            change=_norm([attempt.changes[i, -1] for i in components]),
            end_size=_norm([attempt.system.u[i] + attempt.changes[i, -1] for i in components]),
        )
        noise = control.rounding_noise(coupled.inputs[k], _norm([bounds[i] for i in components]), resistance)
        judgement = control.judge_nonlinear(settings, case, unknown, step, measures, noise, limits.time_scale)
        judgements[k] = np.array([*judgement])
        worst = np.maximum(worst, judgement.error)
    error = control.error_of_nonlinear_step(
        settings, case, step, worst, attempt.converged, limits.h_growth, limits.time_scale
    )
    return _Verdict(error, limits, judgements, scaled_diagonal)


def _conclude(form: Form, controls: Control, step: Step, verdict: _Verdict, accepted: Flag) -> None:
    settings = controls.settings
    case = controls.case
    control.conclude_step(settings, case, step, verdict.error, accepted)
    growth.conclude_growth(case, verdict.limits, accepted)
    for k in loop(form.unknowns):
        unknown = controls.unknowns[k]
        judgement = control.Judgement(*np.array(verdict.judgements[k]))
        control.conclude_unknown(unknown, judgement, verdict.error, accepted)
        growth.watch_trough(
            settings, case, unknown, verdict.limits, verdict.scaled_diagonal[k], judgement.motion, accepted
        )


def _interpolate(form: Form, controls: Control, attempt: _Attempt, outputs: Outputs) -> None:
    """Fill in the outputs that the step holds, from its polynomial in Chebyshev's basis."""
    case = controls.case
    step = attempt.step
    schedule = controls.schedules.outputs
    last = outputs.first + len(outputs.values)
    while (case.outputs_found < last) & (schedule.at(case.outputs_found) <= control.last_output_time(step)):
        x = 2 * np.minimum((schedule.at(case.outputs_found) - step.start) / step.h, 1.0) - 1
        cosines = [1.0, x]
        for _ in range(form.stages - 1):
            cosines.append(2 * x * cosines[-1] - cosines[-2])
        weights = np.array(cosines) @ form.rule.of_cosines
        for i in loop(form.size):
            outputs.values[case.outputs_found - outputs.first, i] = attempt.system.u[i] + weights @ attempt.changes[i]
        case.outputs_found += 1
