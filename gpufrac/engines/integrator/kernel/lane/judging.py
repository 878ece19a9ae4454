"""Measures a step that has been solved, and has `rules/` judge it."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import MODES, Form
from gpufrac.engines.integrator.kernel.lane.arguments import Terms
from gpufrac.engines.integrator.kernel.lane.attempt import Attempt
from gpufrac.engines.integrator.kernel.lane.controls import Control
from gpufrac.engines.integrator.kernel.lane.delays import follow_stages, read_delays
from gpufrac.engines.integrator.kernel.lane.fields import IN_BOUND
from gpufrac.engines.integrator.kernel.lane.iteration import couplings, largest_approach
from gpufrac.engines.integrator.kernel.lane.space import Space
from gpufrac.engines.integrator.kernel.lane.space_norms import euclidean_norms
from gpufrac.engines.integrator.kernel.lane.step import implied_sources, stiffness
from gpufrac.engines.integrator.rules import control, growth
from gpufrac.translator.signature import Count, Real, loop


class Verdict(NamedTuple):
    error: Real
    judgements: Any  # (K, the fields of a `Judgement`)
    limits: Any = None  # the `Growth` of a nonlinear equation
    scaled_diagonal: Any = None  # (K,): the largest diagonal entries of its scaled Jacobian


def _fading(form: Form, terms: Terms, controls: Control, attempt: Attempt, k: Count) -> control.Fading:
    step = attempt.step
    now = stiffness(form, terms, k, np.log(step.h))
    later = stiffness(form, terms, k, np.log(np.maximum(step.wait, step.h)))
    return control.fading(controls.settings, controls.case, controls.unknowns[k].order, step, now, later)


def _tails(controls: Control, attempt: Attempt) -> Any:
    """Return the two tails of each component, (n, 2)."""
    tails = np.empty((len(attempt.changes), 2))
    for i in loop(len(tails)):
        tails[i] = controls.to_tails @ attempt.changes[i]
    return tails


def _ends(attempt: Attempt) -> Any:
    """Return the change of each component in the step, and its value at the end, (n, 2)."""
    ends = np.empty((len(attempt.changes), 2))
    for i in loop(len(ends)):
        ends[i] = np.array([attempt.changes[i, -1], attempt.system.u[i] + attempt.changes[i, -1]])
    return ends


def judge_linear(form: Form, space: Space, terms: Terms, controls: Control, attempt: Attempt) -> Verdict:
    """In modes, each tail counts by its own importance. On a line, all count by that of the worst mode."""
    settings = controls.settings
    step = attempt.step
    fade = _fading(form, terms, controls, attempt, 0)
    tails = _tails(controls, attempt)
    importance = 1.0
    if form.space == MODES:
        for mode in loop(len(space.field.spectrum)):
            of_mode = space.field.importance(form, settings, step, fade, 0, mode)
            for part in range(form.width):
                tails[mode * form.width + part] *= of_mode
    else:
        importance = space.field.largest_importance(form, settings, step, fade, 0)
    tail = importance * np.max(euclidean_norms(form, space, tails, 1, IN_BOUND))
    change, end_size = np.array(euclidean_norms(form, space, _ends(attempt), 1)[0])
    judgement = control.judge_linear(settings, controls.unknowns[0], step, control.Measures(tail, change, end_size))
    return Verdict(judgement.error, np.array([np.array([*judgement])]))


def _limit_growth(form: Form, space: Space, terms: Terms, controls: Control, attempt: Attempt) -> tuple[Any, Any]:
    """Return the limits of growth, and each unknown's largest diagonal entry of the scaled Jacobian."""
    log_scale = np.log(attempt.step.h / controls.settings.max_turn)
    scales = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        scales[k] = controls.signs[k] / stiffness(form, terms, k, log_scale, of_outline=True)
    growing, moving, diagonal = space.growth_rates(controls.case, controls.signs, attempt.slopes, scales)
    return growth.limit_growth(controls.settings, controls.case, attempt.step, growing, moving), diagonal


def _evaluate_at_start(form: Form, space: Space, attempt: Attempt, time: Any) -> Any:
    """Return f for u at the start of the step, and that time. Afterwards the delays are those of the stages again."""
    step = attempt.step
    system = attempt.system
    space.sources.set_times(time, space.sources.slots)
    if not form.delayed:
        return space.evaluate_at_start(system)
    read_delays(form, space.sources, time, step.start, step.h, system.u)
    f = space.evaluate_at_start(system)
    read_delays(form, space.sources, attempt.times[:1], step.start, step.h, system.u)
    follow_stages(form, space.sources, system, attempt.departures)
    return f


def _doubts_of_source(form: Form, space: Space, controls: Control, attempt: Attempt, ends: Any) -> Any:
    """Return for each component the bound on the rounding of f, and by how much f may have switched unseen, (n, 2).

    Such a switch lies before the first stage.
    """
    sources = space.sources
    u = np.empty(len(ends))
    for i in loop(len(u)):
        u[i] = ends[i, 1]
    bounds = np.empty(len(u))
    sources.bound_rounding(attempt.times[-1:], u, u, sources.slots, bounds, form.stages - 1)
    doubts = np.empty((len(u), 2))
    for i in loop(len(u)):
        doubts[i] = np.array([bounds[i], 0.0])
    if controls.settings.may_switch:
        time = np.empty(1)
        time[0] = control.time_after_start(attempt.step, form.rule.nodes[0])
        at_start = _evaluate_at_start(form, space, attempt, time)
        at_stages = implied_sources(form, space, attempt.system, attempt.departures)
        for i in loop(len(u)):
            jump = at_start[i] - form.rule.extrapolating @ at_stages[i]
            doubts[i, 1] = np.where(np.isfinite(jump), jump, 0.0)
    return doubts


def judge_nonlinear(form: Form, space: Space, terms: Terms, controls: Control, attempt: Attempt) -> Verdict:
    settings = controls.settings
    case = controls.case
    step = attempt.step
    limits, scaled_diagonal = _limit_growth(form, space, terms, controls, attempt)
    ends = _ends(attempt)
    of_tails = euclidean_norms(form, space, _tails(controls, attempt), form.unknowns)
    of_ends = euclidean_norms(form, space, ends, form.unknowns)
    of_doubts = euclidean_norms(form, space, _doubts_of_source(form, space, controls, attempt, ends), form.unknowns)
    error_scales = np.empty(form.unknowns)
    sizes = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        error_scales[k] = controls.unknowns[k].error_scale
        sizes[k] = space.typical(controls.unknowns[k].size)
    coupled = couplings(form, space.slope_sizes(attempt.slopes), error_scales)
    rough = couplings(form, space.reaches(attempt.slopes), error_scales) if form.has_neighbours else coupled

    judgements = np.empty((form.unknowns, len(control.Judgement._fields)))
    approach = largest_approach(form, space, attempt.system, attempt.times, attempt.departures, sizes)
    worst = 0.0
    if approach > 0:
        worst = control.error_of_approach(settings, case, step, approach)
    for k in loop(form.unknowns):
        fade = _fading(form, terms, controls, attempt, k)
        if form.is_ordinary:
            importance = control.importance(np, fade, 0.0)
        else:
            importance = space.field.largest_importance(form, settings, step, fade, k)
        resistance = fade.stiffness_now + coupled.of_itself[k]
        unseen = of_doubts[k, 1] * control.unseen_share(form.rule.nodes[0], resistance)
        measures = control.Measures(np.maximum(np.max(of_tails[k]), unseen) * importance, of_ends[k, 0], of_ends[k, 1])
        rough_inputs = rough.inputs[k] / (fade.stiffness_now + rough.of_itself[k])
        noise = control.rounding_noise(coupled.inputs[k], of_doubts[k, 0], resistance, rough_inputs)
        unknown = controls.unknowns[k]
        judgement = control.judge_nonlinear(settings, case, unknown, step, measures, noise, limits.time_scale)
        judgements[k] = np.array([*judgement])
        worst = np.maximum(worst, judgement.error)
    error = control.error_of_nonlinear_step(
        settings, case, step, worst, attempt.converged, limits.h_growth, limits.time_scale
    )
    return Verdict(error, judgements, limits, scaled_diagonal)
