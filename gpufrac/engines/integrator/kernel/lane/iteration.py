"""Newton's method for the stages of one case. `rules/newton.py` says when it ends, and the space has its matrix."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.damping import is_at_kink, solve_damped
from gpufrac.engines.integrator.kernel.lane.delays import follow_stages
from gpufrac.engines.integrator.kernel.lane.space import Space, StageSystem
from gpufrac.engines.integrator.kernel.lane.step import add_residuals
from gpufrac.engines.integrator.rules import damping, newton
from gpufrac.engines.integrator.rules.control import start_of_approach
from gpufrac.translator.signature import Count, Flag, Real, loop
from gpufrac.translator.team import team_max


class Goal(NamedTuple):
    effort: newton.Effort
    tolerances: Any  # (K,), over the present size of each unknown
    largest: Any  # (K,): its size so far
    times: Any = None  # (s,), for the next
    avoids_poles: Flag = False  # An iterate beyond a pole of f then counts as outside its domain.


class Couplings(NamedTuple):
    """Sums of |∂f/∂u|, each (K,)."""

    inputs: Any  # times the sizes of the unknowns
    row_sums: Any
    of_itself: Any  # the largest on the diagonal


def couplings(form: Form, entries: Any, sizes: Any) -> Couplings:
    """Return them from the `slope_sizes` or the `reaches` of a space."""
    inputs = np.zeros(form.unknowns)
    row_sums = np.zeros(form.unknowns)
    of_itself = np.zeros(form.unknowns)
    for entry in range(len(form.entries)):
        k = form.entries[entry, 0] // form.width
        size = np.abs(entries[entry]) * (1 / form.width)
        inputs[k] += size * sizes[form.entries[entry, 1] // form.width]
        row_sums[k] += size
    for i in range(form.size):
        of_itself[i // form.width] = np.maximum(of_itself[i // form.width], np.abs(entries[i]))
    return Couplings(inputs, row_sums, of_itself)


def largest_of_each_unknown(form: Form, values: Any) -> Any:
    """Return (K,), from (n, s)."""
    largest = np.zeros(form.unknowns)
    for i in range(len(values)):
        largest[form.unknown_of(i)] = np.maximum(largest[form.unknown_of(i)], np.max(np.abs(values[i])))
    for k in range(form.unknowns):
        largest[k] = team_max(largest[k])
    return largest


def linearise(form: Form, space: Space, system: StageSystem, departures: Any) -> tuple[Any, Any, Any]:
    """Return the stages' values and the residual, both (n, s), and the slopes, with 0 for any that is not finite."""
    stages = np.empty((len(departures), form.stages))
    for i in range(len(stages)):
        stages[i] = system.u[i] + system.changes(form, departures, i)
    residual = np.empty((len(departures), form.stages))
    slopes = space.room_for_slopes()
    if form.delayed:
        follow_stages(form, space.sources, system, departures)
    space.evaluate(stages, residual, slopes)
    add_residuals(form, space, system, departures, residual)
    return stages, residual, slopes


def _iterate(
    form: Form, space: Space, system: StageSystem, goal: Goal, departures: Any, factored: Any
) -> tuple[Flag, Count, Flag]:
    """Apply Newton's method. Return whether it has converged, its iterations, and whether a slope may have misled it.

    That is a steep one that was still changing in the last iteration.
    """
    factors = space.room_for_factors()
    last_finite = np.empty((len(departures), form.stages))  # the departures at which f last was
    for i in loop(len(departures)):
        last_finite[i] = -system.tangent[i]
    first = np.zeros(form.unknowns)
    previous = np.zeros(form.unknowns)
    count = 0
    is_sound: Flag = False
    converged: Flag = False
    is_doubtful: Flag = False
    goes_on: Flag = True
    while goes_on:
        stages, correction, slopes = linearise(form, space, system, departures)
        has_new_slopes: Flag = True
        if is_sound:
            has_new_slopes = space.is_stale(system, slopes, factored)
        if has_new_slopes:
            space.factorise(system, slopes, factored, factors)
        space.substitute(factors, correction)
        count += 1

        sizes = largest_of_each_unknown(form, stages)
        corrections = largest_of_each_unknown(form, correction)
        overrated = space.overrating(system, slopes, factored)
        coupled = couplings(form, space.slope_sizes(factored), sizes)
        rough = couplings(form, space.reaches(factored), sizes) if form.has_neighbours else coupled
        is_sound = True
        if goal.avoids_poles:
            approach = largest_approach(form, space, system, goal.times, departures, goal.largest)
            is_sound = ~newton.has_crossed_pole(approach)
        is_good = True
        is_steep: Flag = False
        is_lost = count >= space.most_iterations(goal.effort)
        for k in loop(form.unknowns):
            first[k] = np.where(count == 1, corrections[k], first[k])
            distance = corrections[k] * overrated[k]
            progress = newton.Progress(corrections[k], previous[k], first[k], sizes[k], distance)
            coupling = coupled.row_sums[k] / system.smallest[k]
            inputs = rough.inputs[k] / (system.smallest[k] + rough.of_itself[k])
            is_within = newton.has_converged(
                goal.effort, count, True, progress, goal.tolerances[k], coupling, form.tracks
            )
            is_noise = newton.has_reached_noise(count, progress, inputs, np.maximum(goal.largest[k], sizes[k]))
            is_sound = is_sound & np.isfinite(corrections[k] + sizes[k])
            is_good = is_good & (is_within | is_noise)
            is_steep = is_steep | damping.is_steep(coupled.row_sums[k], system.smallest[k])
            is_lost = is_lost | newton.is_diverging(goal.effort, count, progress)
        for k in loop(form.unknowns):
            previous[k] = np.where(is_sound, corrections[k], 0.0)
        if form.has_neighbours and goal.effort.is_patient:
            for i in loop(len(departures)):
                stride = newton.longest_stride(count, sizes[form.unknown_of(i)], corrections[form.unknown_of(i)])
                correction[i] = np.maximum(np.minimum(correction[i], stride), -stride)
        if is_sound:
            for i in loop(len(departures)):
                last_finite[i] = departures[i]
                departures[i] += correction[i]
        else:  # An iterate that has left the domain of f goes back half of the way.
            for i in loop(len(departures)):
                departures[i] = (departures[i] + last_finite[i]) * 0.5
        converged = is_good & is_sound
        is_doubtful = is_steep & has_new_slopes & (count > 1)
        goes_on = ~converged & ~is_lost
    return converged, count, is_doubtful


def solve_stages(
    form: Form, space: Space, system: StageSystem, goal: Goal, departures: Any, slopes: Any
) -> tuple[Flag, Count]:
    """Improve the `departures` until they solve the step. Return whether they do, and the number of iterations.

    `slopes` gets the Jacobians that were factorised last, or those that the damped iteration gives.
    """
    converged, count, is_doubtful = _iterate(form, space, system, goal, departures, slopes)
    if not (form.may_damp and (form.has_roots or goal.effort.is_patient)):
        return converged, count
    if ~converged | is_doubtful:
        at_kink = is_at_kink(form, space.sources, system, goal.largest)
        if damping.needs_damping(goal.effort, converged, at_kink):
            converged, more = solve_damped(
                form, space.sources, system, goal.effort, goal.tolerances, goal.largest, departures, slopes
            )
            count += more
    return converged, count


def largest_approach(form: Form, space: Space, system: StageSystem, times: Any, departures: Any, sizes: Any) -> Real:
    """Return how far a solved step has come towards an abrupt change of f. `sizes` are those of the unknowns so far."""
    sources = space.sources
    largest: Real = 0.0
    if sources.is_abrupt > 0:
        for a in loop(form.stages):
            time = np.empty(1)
            time[0] = times[a]
            u = np.empty(len(departures))
            starts = np.empty(len(departures))
            for i in loop(len(u)):
                u[i] = system.u[i] + (system.tangent[i, a] + departures[i, a])
                starts[i] = start_of_approach(np, system.u[i], u[i], sizes[form.unknown_of(i)])
            shares = np.empty(len(u))
            sources.approach(time, u, starts, sources.slots, shares, a)
            for i in loop(len(u)):
                largest = np.maximum(largest, shares[i])
    return team_max(largest)
