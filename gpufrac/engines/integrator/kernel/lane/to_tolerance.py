"""The march of one case to a tolerance. It measures each step, and leaves every decision to `rules/`."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane import events
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.attempt import Attempt, attempt_step, keep_trends
from gpufrac.engines.integrator.kernel.lane.controls import Control
from gpufrac.engines.integrator.kernel.lane.delays import is_ring_full, keep_for_delays, limit_reading, longest_step
from gpufrac.engines.integrator.kernel.lane.fields import Forcing
from gpufrac.engines.integrator.kernel.lane.judging import Verdict, judge_linear, judge_nonlinear
from gpufrac.engines.integrator.kernel.lane.space import Space
from gpufrac.engines.integrator.kernel.lane.step import accept_step
from gpufrac.engines.integrator.kernel.lane.step_log import StepLog, is_full, record_step
from gpufrac.engines.integrator.rules import control, growth, waves
from gpufrac.engines.integrator.rules import events as event_rules
from gpufrac.engines.integrator.rules.delays import longest_reading, next_length
from gpufrac.engines.integrator.rules.state import Step
from gpufrac.translator.signature import Count, Flag, Real, loop


class Outputs(NamedTuple):
    values: Any  # (outputs·n,)
    first: Any  # the number of the first of them
    last: Any  # and of the first one after them


def march(
    form: Form,
    space: Space,
    forcing: Forcing,
    terms: Terms,
    history: History,
    controls: Control,
    log: StepLog,
    outputs: Outputs,
    max_attempts: Count,
) -> None:
    """Go on until the case has all its `outputs` or has stopped. It pauses after `max_attempts`, or for more room."""
    case = controls.case
    judge = judge_linear if form.is_linear else judge_nonlinear
    attempts = 0
    must_pause = False
    while ~case.stopped & (case.outputs_found < outputs.last) & ~must_pause:
        if form.delayed:
            case.h_next = longest_step(form, space.sources.delays, case.t, next_length(controls.settings, case))
        attempt = attempt_step(form, space, forcing, terms, history, controls)
        step = attempt.step
        verdict = judge(form, space, terms, controls, attempt)
        accepted = control.is_accepted(case, step, verdict.error)
        if form.has_events:
            scans = events.room_for_scans(form)
            is_cut = _search_events(form, controls, attempt, accepted, scans)
            accepted = accepted & ~is_cut
        if accepted:
            _interpolate(form, controls, attempt, outputs)
        # A step that holds outputs of the next launch is taken again then.
        holds_later_outputs = controls.schedules.outputs.at(outputs.last) <= control.last_output_time(step)
        if ~(accepted & holds_later_outputs):
            if accepted:
                record_step(form, space, log, case, attempt)
                _accept(form, space, terms, history, controls, attempt, verdict.error)
            _conclude(form, controls, step, verdict, accepted)
            if form.has_events:
                _conclude_events(history, controls, step, scans, accepted, is_cut)
        attempts += 1
        must_pause = (attempts >= max_attempts) | (accepted & is_full(log, case))
        if form.delayed:
            must_pause = must_pause | is_ring_full(space.sources.delays)


def _search_events(form: Form, controls: Control, attempt: Attempt, is_good: Flag, scans: Any) -> Flag:
    """Search a step that is good enough, and say whether it must be cut."""
    step = attempt.step
    acting_time = np.inf
    if is_good:
        are_due = event_rules.reaches_due_time(controls.case, step)
        acting_time = events.search(
            form, controls.events, step.start, step.h, attempt.system, attempt.departures, are_due, scans
        )
    return event_rules.must_cut(controls.settings, controls.case, step, acting_time)


def _conclude_events(history: History, controls: Control, step: Step, scans: Any, stands: Flag, is_cut: Flag) -> None:
    due_until = event_rules.due_until(controls.settings, controls.case, is_cut)
    acts, stops = events.conclude(controls.events, history, scans, step.end, stands, due_until)
    event_rules.conclude_events(controls.settings, controls.case, step, stands, acts, stops)


def _accept(
    form: Form, space: Space, terms: Terms, history: History, controls: Control, attempt: Attempt, error: Real
) -> None:
    step = attempt.step
    if form.delayed:
        keep_for_delays(form, space.sources.delays, step.start, step.h, attempt.system, attempt.departures)
        limit_reading(space.sources.delays, longest_reading(controls.case, step, error))
    orders = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        orders[k] = controls.unknowns[k].order
    accept_step(form, space, terms, history, step.h, orders, attempt.system, attempt.departures)
    if not form.is_linear:
        keep_trends(form, controls, attempt)


def _conclude(form: Form, controls: Control, step: Step, verdict: Verdict, accepted: Flag) -> None:
    settings = controls.settings
    case = controls.case
    control.conclude_step(settings, case, step, verdict.error, accepted)
    if not form.is_linear:
        growth.conclude_growth(case, verdict.limits, accepted)
    for k in loop(form.unknowns):
        unknown = controls.unknowns[k]
        judgement = control.Judgement(*np.array(verdict.judgements[k]))
        control.conclude_unknown(unknown, judgement, verdict.error, accepted)
        if not form.is_ordinary and settings.has_waves:
            waves.add_drift(unknown, step, judgement, accepted)
        if not form.is_linear:
            diagonal = verdict.scaled_diagonal[k]
            growth.watch_trough(settings, case, unknown, verdict.limits, diagonal, judgement.motion, accepted)


def _interpolate(form: Form, controls: Control, attempt: Attempt, outputs: Outputs) -> None:
    """Fill in the outputs that the step holds, from its polynomial in Chebyshev's basis."""
    case = controls.case
    step = attempt.step
    schedule = controls.schedules.outputs
    u = attempt.system.u
    while (case.outputs_found < outputs.last) & (schedule.at(case.outputs_found) <= control.last_output_time(step)):
        x = 2 * np.minimum((schedule.at(case.outputs_found) - step.start) / step.h, 1.0) - 1
        cosines = [1.0, x]
        for _ in range(form.stages - 1):
            cosines.append(2 * x * cosines[-1] - cosines[-2])
        weights = np.array(cosines) @ form.rule.of_cosines
        place = (case.outputs_found - outputs.first) * len(u)
        for i in loop(len(u)):
            outputs.values[place + i] = u[i] + weights @ attempt.changes[i]
        case.outputs_found += 1
