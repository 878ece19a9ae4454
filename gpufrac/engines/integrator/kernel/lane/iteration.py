"""Newton's method for the stages of one case. `rules/newton.py` says when it ends."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import Sources
from gpufrac.engines.integrator.kernel.lane.blocks import factorise, substitute
from gpufrac.engines.integrator.kernel.lane.damping import is_at_kink, solve_damped
from gpufrac.engines.integrator.kernel.lane.step import StageSystem
from gpufrac.engines.integrator.rules import damping, newton
from gpufrac.engines.integrator.rules.control import start_of_approach
from gpufrac.translator.signature import Count, Flag, Real, loop, scratch

_STALE = 0.15  # If an entry of Newton's matrix has changed by this share, the matrix is factorised again.


class Goal(NamedTuple):
    effort: newton.Effort
    tolerances: Any  # (K,), over the present size of each unknown
    largest: Any  # (K,): its size so far
    times: Any = None  # (s,), for the next
    avoids_poles: Flag = False  # An iterate beyond a pole of f then counts as outside its domain.


class Couplings(NamedTuple):
    """Sums of |∂f/∂u| at the last stage, each (K,)."""

    inputs: Any  # times the sizes of the unknowns
    row_sums: Any
    of_itself: Any  # the largest on the diagonal


def couplings(form: Form, slopes: Any, sizes: Any) -> Couplings:
    inputs = np.zeros(form.unknowns)
    row_sums = np.zeros(form.unknowns)
    of_itself = np.zeros(form.unknowns)
    for entry in range(len(form.entries)):
        k = form.entries[entry, 0] // form.width
        size = np.abs(slopes[-1, entry]) * (1 / form.width)
        inputs[k] += size * sizes[form.entries[entry, 1] // form.width]
        row_sums[k] += size
    for i in range(form.size):
        of_itself[i // form.width] = np.maximum(of_itself[i // form.width], np.abs(slopes[-1, i]))
    return Couplings(inputs, row_sums, of_itself)


def _largest_of_each_unknown(form: Form, values: Any) -> Any:
    """Return (K,), from (n, s)."""
    largest = np.zeros(form.unknowns)
    for i in range(form.size):
        largest[i // form.width] = np.maximum(largest[i // form.width], np.max(np.abs(values[i])))
    return largest


def _linearise(form: Form, sources: Sources, system: StageSystem, departures: Any) -> tuple[Any, Any, Any]:
    """Return the stages' values and the residual, both (n, s), and the slopes, with 0 for any that is not finite."""
    u = np.empty((form.stages, form.size))
    stages = np.empty((form.size, form.stages))
    for i in range(form.size):
        stages[i] = system.u[i] + (system.line[i] + departures[i] if form.has_slope else departures[i])
        u[:, i] = stages[i]
    f = np.empty((form.stages, form.size))
    slopes = np.empty((form.stages, len(form.entries)))
    sources.evaluate(u, sources.slots, f, slopes)
    residual = np.empty((form.size, form.stages))
    for i in loop(form.size):
        residual[i] = system.known[i] + f[:, i] - system.local[i // form.width] @ departures[i]
    return stages, residual, slopes


def _is_stale(form: Form, system: StageSystem, slopes: Any, factored: Any) -> Flag:
    is_stale: Flag = False
    for entry in loop(len(form.entries)):
        on_diagonal = np.where(entry < form.size, system.smallest[form.entries[entry, 0] // form.width], 0.0)
        allowed = _STALE * (np.abs(factored[:, entry]) + on_diagonal)
        is_stale = is_stale | np.any(np.abs(slopes[:, entry] - factored[:, entry]) > allowed)
    return is_stale


def _iterate(
    form: Form, sources: Sources, system: StageSystem, goal: Goal, departures: Any, slopes: Any
) -> tuple[Flag, Count, Flag]:
    """Apply Newton's method. Return whether it has converged, its iterations, and whether a slope may have misled it.

    That is a steep one that was still changing in the last iteration.
    """
    # A lane whose slopes stay as they are gets the same factors again.
    factors = scratch((form.elimination.blocks, form.stages, form.stages))
    last_finite = np.empty((form.size, form.stages))  # the departures at which f last was
    for i in loop(form.size):
        last_finite[i] = -system.line[i]
    first = np.zeros(form.unknowns)
    previous = np.zeros(form.unknowns)
    count = 0
    is_sound: Flag = False
    converged: Flag = False
    is_doubtful: Flag = False
    goes_on: Flag = True
    while goes_on:
        stages, correction, present_slopes = _linearise(form, sources, system, departures)
        has_new_slopes: Flag = True
        if is_sound:
            has_new_slopes = _is_stale(form, system, present_slopes, slopes)
        if has_new_slopes:
            for entry in loop(len(form.entries)):
                slopes[:, entry] = present_slopes[:, entry]
            factorise(form, system, slopes, factors)
        substitute(form, factors, correction)
        count += 1

        sizes = _largest_of_each_unknown(form, stages)
        corrections = _largest_of_each_unknown(form, correction)
        coupled = couplings(form, slopes, sizes)
        is_sound = True
        if goal.avoids_poles:
            approach = largest_approach(form, sources, system, goal.times, departures, goal.largest)
            is_sound = ~newton.has_crossed_pole(approach)
        is_good = True
        is_steep: Flag = False
        is_lost = count >= goal.effort.iterations
        for k in loop(form.unknowns):
            first[k] = np.where(count == 1, corrections[k], first[k])
            progress = newton.Progress(corrections[k], previous[k], first[k], sizes[k], corrections[k])
            coupling = coupled.row_sums[k] / system.smallest[k]
            inputs = coupled.inputs[k] / (system.smallest[k] + coupled.of_itself[k])
            is_within = newton.has_converged(goal.effort, count, True, progress, goal.tolerances[k], coupling)
            is_noise = newton.has_reached_noise(count, progress, inputs, np.maximum(goal.largest[k], sizes[k]))
            is_sound = is_sound & np.isfinite(corrections[k] + sizes[k])
            is_good = is_good & (is_within | is_noise)
            is_steep = is_steep | damping.is_steep(coupled.row_sums[k], system.smallest[k])
            is_lost = is_lost | newton.is_diverging(goal.effort, count, progress)
        for k in loop(form.unknowns):
            previous[k] = np.where(is_sound, corrections[k], 0.0)
        for i in loop(form.size):  # An iterate that has left the domain of f goes back half of the way.
            moved = np.where(is_sound, departures[i] + correction[i], (departures[i] + last_finite[i]) * 0.5)
            last_finite[i] = np.where(is_sound, departures[i], last_finite[i])
            departures[i] = moved
        converged = is_good & is_sound
        is_doubtful = is_steep & has_new_slopes & (count > 1)
        goes_on = ~converged & ~is_lost
    return converged, count, is_doubtful


def solve_stages(
    form: Form, sources: Sources, system: StageSystem, goal: Goal, departures: Any, slopes: Any
) -> tuple[Flag, Count]:
    """Improve the `departures` until they solve the step. Return whether they do, and the number of iterations.

    `slopes`, (s, entries), gets the Jacobians that were factorised last, or those that the damped iteration gives.
    """
    converged, count, is_doubtful = _iterate(form, sources, system, goal, departures, slopes)
    if form.is_complex or not (form.has_roots or goal.effort.is_patient):
        return converged, count
    if ~converged | is_doubtful:
        at_kink = is_at_kink(form, sources, system, goal.largest)
        if damping.needs_damping(goal.effort, converged, at_kink):
            converged, more = solve_damped(
                form, sources, system, goal.effort, goal.tolerances, goal.largest, departures, slopes
            )
            count += more
    return converged, count


def linearised_source(form: Form, system: StageSystem, departures: Any, i: Count) -> Any:
    """Return one component of f at the stages, as the solved equation has it. A stiff f would magnify any error."""
    return system.local[i // form.width] @ departures[i] - system.known[i]


def largest_approach(
    form: Form, sources: Sources, system: StageSystem, times: Any, departures: Any, sizes: Any
) -> Real:
    """Return how far a solved step has come towards an abrupt change of f. `sizes` are those of the unknowns so far."""
    largest: Real = 0.0
    if sources.is_abrupt > 0:
        for a in loop(form.stages):
            time = np.empty(1)
            time[0] = times[a]
            values = np.empty(2 * form.size)
            for i in loop(form.size):
                u = system.u[i] + (system.line[i, a] + departures[i, a])
                values[i] = u
                values[form.size + i] = start_of_approach(np, system.u[i], u, sizes[i // form.width])
            shares = np.empty(form.size)
            sources.approach(time, values, sources.slots, shares)
            for i in loop(form.size):
                largest = np.maximum(largest, np.where(np.isfinite(shares[i]), shares[i], 0.0))
    return largest
