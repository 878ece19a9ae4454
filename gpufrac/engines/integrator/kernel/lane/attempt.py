"""Solving the step that the control proposes."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import LINE, Form
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.controls import Control
from gpufrac.engines.integrator.kernel.lane.delays import read_delays
from gpufrac.engines.integrator.kernel.lane.fields import Forcing
from gpufrac.engines.integrator.kernel.lane.iteration import Goal, solve_stages
from gpufrac.engines.integrator.kernel.lane.space import Space, StageSystem
from gpufrac.engines.integrator.kernel.lane.step import open_step
from gpufrac.engines.integrator.rules import control, newton
from gpufrac.engines.integrator.rules.state import Step
from gpufrac.translator.signature import Flag, loop

# A component that changes by less than this share needs no guess. The rounding of one could push it past its rest.
_AT_REST = 1e-8


class Attempt(NamedTuple):
    """A step that has been solved."""

    step: Step
    times: Any  # (s,)
    system: StageSystem
    source: Any  # (n, s), like the next three: the f of a linear field
    inflow: Any  # the b of a field
    departures: Any
    changes: Any
    slopes: Any  # of a nonlinear equation, as its space holds them
    converged: Flag


def attempt_step(
    form: Form, space: Space, forcing: Forcing, terms: Terms, history: History, controls: Control
) -> Attempt:
    step = control.propose(controls.settings, controls.case, controls.schedules)
    times = np.empty(form.stages)
    times[:] = control.stage_times(step, form.rule.nodes)
    if form.has_formulas:
        space.sources.set_times(times, space.sources.slots)
    system, _ = open_step(form, space, terms, history, times, step.h)
    if form.delayed:
        read_delays(form, space.sources, times, step.start, step.h, system.u)
    source, inflow = (None, None) if form.is_ordinary else _add_known_sources(form, space, forcing, system, times)

    departures = np.empty((len(system.u), form.stages))
    slopes = None
    converged: Flag = True
    if form.is_linear:
        space.solve_linear(system, newton.tolerance_of_linear_solve(controls.settings.local_tolerance), departures)
    else:
        slopes = space.room_for_slopes()
        converged = _iterate(form, space, controls, step, times, system, departures, slopes)
    changes = departures
    if form.has_slope:
        changes = np.empty((len(departures), form.stages))
        for i in loop(len(changes)):
            changes[i] = system.changes(form, departures, i)
    return Attempt(step, times, system, source, inflow, departures, changes, slopes, converged)


def _add_known_sources(form: Form, space: Space, forcing: Forcing, system: StageSystem, times: Any) -> tuple[Any, Any]:
    """Add a linear equation's f, and b, to what is known, and return them."""
    source = np.zeros((len(system.u), form.stages))
    inflow = np.zeros((len(system.u), form.stages))
    if form.is_linear and form.space == LINE and forcing.has_formula > 0:
        any_u = inflow  # The formula reads no u.
        space.evaluate(any_u, source, space.room_for_slopes())
    forcing.add(times, source, inflow)
    for i in loop(len(source)):
        system.known[i] += source[i] + inflow[i]
    return source, inflow


def _iterate(
    form: Form,
    space: Space,
    controls: Control,
    step: Step,
    times: Any,
    system: StageSystem,
    departures: Any,
    slopes: Any,
) -> Flag:
    """Solve a nonlinear step, starting from the trend of the last one."""
    goal = Goal(newton.BRIEF, np.empty(form.unknowns), np.empty(form.unknowns))
    for k in loop(form.unknowns):
        unknown = controls.unknowns[k]
        goal.tolerances[k] = newton.tolerance_in_chosen_step(controls.settings.local_tolerance, unknown.order, step)
        goal.largest[k] = space.typical(unknown.size)
    t = step.h * form.rule.nodes
    for i in loop(len(departures)):
        # Above order 2, the rounding of a guess could outweigh the departures of a short step.
        departures[i] = 0.0 if form.tracks > 2 else t * (controls.trends[i, 0] + t * controls.trends[i, 1])
    converged, _ = solve_stages(form, space, system, goal, departures, slopes)
    if form.has_actions:
        ends = np.empty(len(departures))
        for i in loop(len(ends)):
            ends[i] = system.u[i] + system.changes(form, departures, i)[-1]
        is_negative = space.has_negative_diffusivity(times[-1], ends, goal.largest)
        converged = control.is_solved(controls.case, step, converged, is_negative)
    return converged


def keep_trends(form: Form, controls: Control, attempt: Attempt) -> None:
    """Keep what an accepted step says of the next. Above order 1, the tangent is the guess."""
    step = attempt.step
    is_smooth = ~step.at_breakpoint & ~controls.case.after_breakpoint
    scales = np.array([1 / step.h, 1 / step.h**2])
    for i in loop(len(controls.trends)):
        trend = (form.to_trend @ attempt.departures[i]) * scales
        moves = np.abs(attempt.departures[i, -1]) > _AT_REST * np.abs(attempt.system.u[i])
        counts = is_smooth & moves & (controls.unknowns[form.unknown_of(i)].order <= 1)
        controls.trends[i] = np.where(counts & np.isfinite(trend), trend, 0.0)
