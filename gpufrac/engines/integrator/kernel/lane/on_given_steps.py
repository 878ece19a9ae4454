"""The marches of one case on given steps: by a rule for steps of any length, or by a scheme's own weights."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.given_steps import graded_step
from gpufrac.engines.integrator.kernel.form import LINE, Form
from gpufrac.engines.integrator.kernel.lane import events
from gpufrac.engines.integrator.kernel.lane.arguments import History, Terms
from gpufrac.engines.integrator.kernel.lane.delays import keep_for_delays, read_delays
from gpufrac.engines.integrator.kernel.lane.eigenvalues import eigenvalues, scaled_entry
from gpufrac.engines.integrator.kernel.lane.iteration import Goal, largest_approach, solve_stages
from gpufrac.engines.integrator.kernel.lane.relaxation import relax
from gpufrac.engines.integrator.kernel.lane.space import Space, StageSystem
from gpufrac.engines.integrator.kernel.lane.step import (
    accept_step,
    add_product_of_base,
    implied_sources,
    open_step,
    symbols,
)
from gpufrac.engines.integrator.rules import newton
from gpufrac.translator.signature import CaseArray, Count, Flag, Real, SharedArray, loop
from gpufrac.translator.team import team_max, team_sum

FIELDS = 3  # of each step: u, the left side, and f
_BELOW_ONE = float(np.nextafter(1, 0))


@dataclass
class CaseFate:
    grading: Real
    steps: Count = 0
    stopped: Flag = False
    outgrown: Flag = False
    is_negative: Flag = False
    has_ended: Flag = False


class GivenSteps(NamedTuple):
    """The steps of a launch, and what a case needs for each."""

    final_time: Any
    steps: Any  # of the whole solve
    first: Any  # the number of the first step of this launch, from 1
    count: Any  # of the steps of this launch
    forcing: Any  # (count·n, s): a linear equation's f, b and any noise; or empty
    fields: Any  # (count·n, FIELDS), which the march fills in; NaN once the case has stopped
    fate: Any
    orders: Any  # (K,), like the next four: the highest
    signs: Any  # of its weight
    thetas: Any  # the share of the right side that is taken at the start of a step
    tolerances: Any  # of the iteration
    largest: Any  # size so far
    carried: Any  # (n, 2): the right side at the latest step; and that, less the terms of order below 1
    events: Any = None

    @classmethod
    def described(cls, form: Form) -> "GivenSteps":
        each = CaseArray((form.unknowns,))
        return cls(
            final_time=float,
            steps=int,
            first=int,
            count=int,
            forcing=CaseArray((None, form.stages), is_spread=True),
            fields=CaseArray((None, FIELDS), is_spread=True),
            fate=CaseArray((), CaseFate),
            orders=each,
            signs=each,
            thetas=each,
            tolerances=each,
            largest=each,
            carried=CaseArray((form.length, 2), is_spread=True),
            events=events.Events.described(form),
        )


class Convolution(NamedTuple):
    """The memory of a scheme of the paper's, as `schemes/scheme.py` and `schemes/compression.py` state it."""

    values: Any  # (n, 2): u, and above order 1 its latest rise
    head: Any  # (1 + window, K): the first weights
    tail: Any  # (rates, K)
    losses: Any  # for each rate: 1 less its decay in a step
    window: Any  # (window·n,): the latest differences, those of step j at the place j % window
    states: Any  # (rates·n,)
    corrections: Any  # (steps·n,): what the first steps gain
    first_step: Any  # Before it, u stays on its initial line.
    is_explicit: Any

    @classmethod
    def described(cls, form: Form) -> "Convolution":
        of_unknowns = CaseArray((None, form.unknowns))
        of_components = CaseArray((None,), is_spread=True)
        values = CaseArray((form.length, 2), is_spread=True)
        return cls(
            values, of_unknowns, of_unknowns, SharedArray(), of_components, of_components, of_components, int, int
        )


def _is_outgrown(form: Form, space: Any, given: GivenSteps, system: StageSystem, slopes: Any) -> tuple[Flag, Flag]:
    """Say whether a disturbance grows too quickly for the step, and whether one may do so at some node of a line.

    A system on a line is judged by the mean of ∂f/∂u over its nodes, and a small one by ∂f/∂u at each stage.
    """
    scales = np.empty(form.unknowns)
    for k in loop(form.unknowns):
        scales[k] = given.signs[k] / system.smallest[k]
    outgrown: Flag = False
    at_some_node: Flag = False
    if form.space == LINE and form.size > 1:
        samples = space.samples(given.signs, slopes)
        outgrown = _grows_too_quickly(form, samples[0], scales)
        at_some_node = outgrown | _grows_too_quickly(form, samples[1], scales)
    if form.has_eigenvalues:
        for a in loop(form.stages):
            outgrown = outgrown | _grows_too_quickly(form, slopes[a], scales)
    return outgrown, at_some_node


def _grows_too_quickly(form: Form, jacobian: Any, scales: Any) -> Flag:
    total = 0.0
    for entry in loop(len(form.entries)):
        total += np.abs(scaled_entry(form, jacobian, entry, scales))
    outgrown: Flag = False
    if total >= 1:  # Otherwise no eigenvalue can be so large.
        spectrum = eigenvalues(form, jacobian, scales)
        for i in loop(form.size):
            outgrown = outgrown | newton.is_outgrown(spectrum[i])
    return outgrown


def _iterate(form: Form, space: Any, given: GivenSteps, system: StageSystem, times: Any, departures: Any) -> Flag:
    """Solve a nonlinear step to rounding, and say whether that worked.

    If the slope misleads, or the root lies beyond a pole of f, start again from where u stands, and avoid the poles.
    A line has a third start, from `relax`, which it also takes if a disturbance may grow at the root that it has.
    """
    slopes = space.room_for_slopes()
    trial = np.empty((len(departures), form.stages))
    converged: Flag = False
    has_crossed: Flag = False
    outgrown: Flag = False
    is_suspect: Flag = False
    iterations = 0
    for start in loop(3 if form.space == LINE else 2):
        is_last_resort = start == 2
        if ~converged | has_crossed | (is_last_resort & is_suspect & ~given.fate.outgrown):
            for i in loop(len(trial)):
                trial[i] = np.where(start > 0, -system.tangent[i], 0.0)
            if form.space == LINE and is_last_resort:
                relax(form, space, system, trial)
            goal = Goal(newton.THOROUGH, given.tolerances, given.largest, times, avoids_poles=start > 0)
            is_solved, count = solve_stages(form, space, system, goal, trial, slopes)
            if is_solved | ~converged:
                for i in loop(len(trial)):
                    departures[i] = trial[i]
                converged = is_solved
                iterations = count
                approach = largest_approach(form, space, system, times, departures, given.largest)
                has_crossed = newton.has_crossed_pole(approach)
                outgrown, is_suspect = _is_outgrown(form, space, given, system, slopes)
    given.fate.outgrown = given.fate.outgrown | outgrown | has_crossed
    return newton.continues_solution(converged, outgrown & form.has_eigenvalues, iterations)


def _solve(
    form: Form, space: Space, given: GivenSteps, system: StageSystem, times: Any, departures: Any, f: Any
) -> Flag:
    """Fill in the departures, and a nonlinear f at the end of the step, or 0. Say whether the step is solved.

    A linear case goes on whatever its values, and the host finds those that are not finite.
    """
    if form.is_linear:
        space.solve_linear(system, 0.0, departures)
        f[:] = 0.0
        return np.True_
    is_solved = _iterate(form, space, given, system, times, departures)
    at_stages = implied_sources(form, space, system, departures)
    for i in loop(len(f)):
        f[i] = at_stages[i, -1]
    return is_solved


def _add_forcing(given: GivenSteps, place: Count, total: Any) -> None:
    """Add the forcing of a step to an array (n, k), at the last k stages."""
    if len(given.forcing) > 0:
        for i in loop(len(total)):
            total[i] += given.forcing[place * len(total) + i, -total.shape[1] :]


def _right_sides(form: Form, space: Space, given: GivenSteps, place: Count, values: Any, f: Any) -> Any:
    """Return Au + b + f at the end of a step, where u is the first column of `values`."""
    right = np.empty((len(f), 1))
    for i in loop(len(f)):
        right[i, 0] = f[i]
    space.add_product(values[:, :1], right)
    _add_forcing(given, place, right)
    return right[:, 0]


def _conclude(form: Form, space: Space, given: GivenSteps, end: Real, values: Any, is_solved: Flag) -> None:
    if form.has_actions:
        given.fate.is_negative = is_solved & space.has_negative_diffusivity(end, values[:, 0], given.largest)
        is_solved = is_solved & ~given.fate.is_negative
    given.fate.stopped = ~is_solved | given.fate.has_ended
    given.fate.steps += is_solved
    if not form.is_linear:
        largest = np.zeros(form.unknowns)
        for i in loop(len(values)):
            largest[form.unknown_of(i)] = np.fmax(largest[form.unknown_of(i)], np.abs(values[i, 0]))
        for k in loop(form.unknowns):
            given.largest[k] = np.maximum(given.largest[k], team_max(largest[k]))


def _blank_if_stopped(given: GivenSteps, place: Count) -> None:
    """Blank the fields of a step that the case has not taken. One that an event ends has taken it."""
    if given.fate.steps < given.first + place:
        for i in loop(len(given.carried)):
            given.fields[place * len(given.carried) + i] = np.nan


def march_by_rule(form: Form, space: Space, terms: Terms, history: History, given: GivenSteps) -> None:
    """Take the steps with `be`, `l1` or `radau5`."""
    for place in loop(given.count):
        if ~given.fate.stopped:
            _step_by_rule(form, space, terms, history, given, place)
        _blank_if_stopped(given, place)


def _step_by_rule(form: Form, space: Space, terms: Terms, history: History, given: GivenSteps, place: Count) -> None:
    """Take one step. A theta above 0 marks an unknown of `given_steps.centred`, whose rule has one stage."""
    count = len(history.values)
    end, h = graded_step(given.final_time, given.first + place, given.steps, given.fate.grading)
    times = np.empty(form.stages)
    times[:] = end - h * (1 - form.rule.nodes)
    if not form.is_linear:
        space.sources.set_times(times, space.sources.slots)
    system, past = open_step(form, space, terms, history, times, h)
    if form.delayed:
        read_delays(form, space.sources, times, end - h, h, system.u)
    _add_forcing(given, place, system.known)
    of_lower_terms = np.zeros(form.unknowns)
    for k in loop(form.unknowns):
        if given.thetas[k] > 0:
            of_lower_terms[k] = symbols(form, terms, k, h, _BELOW_ONE)[1][0]
    for i in loop(count):
        system.known[i] += np.where(given.thetas[form.unknown_of(i)] > 0, given.carried[i, 1], 0.0)

    departures = np.empty((count, form.stages))
    f = np.empty(count)
    is_solved = _solve(form, space, given, system, times, departures, f)
    if form.has_events:
        scans = events.room_for_scans(form)
        events.search(form, given.events, end - h, h, system, departures, False, scans)
    if form.delayed:
        keep_for_delays(form, space.sources.delays, end - h, h, system, departures)
    accept_step(form, space, terms, history, h, given.orders, system, departures)
    right = _right_sides(form, space, given, place, history.values, f)
    if form.has_events:
        _, stops = events.conclude(given.events, history, scans, end, is_solved, np.nan)
        given.fate.has_ended = stops
    for i in loop(count):
        k = form.unknown_of(i)
        left = np.where(given.thetas[k] > 0, (right[i] + given.carried[i, 0]) / 2, right[i])
        lower_terms = of_lower_terms[k] * system.changes(form, departures, i)[-1] + past[i, 0]
        given.carried[i] = np.array([right[i], right[i] - lower_terms])
        given.fields[place * count + i] = np.array([history.values[i, 0], left, f[i]])
    _conclude(form, space, given, end, history.values, is_solved)


def _convolved_past(form: Form, memory: Convolution, n: Count) -> Any:
    """Return Σ κ[n−j]·d[j] over j < n."""
    count = len(memory.values)
    window = len(memory.head) - 1
    past = np.zeros(count)
    for q in loop(len(memory.losses)):
        for i in range(count):
            past[i] += memory.tail[q, form.unknown_of(i)] * memory.states[q * count + i]
    for lag in loop(window, 0, -1):
        first = (n + window - lag) % window * count
        for i in range(count):
            past[i] += memory.head[lag, form.unknown_of(i)] * memory.window[first + i]
    return past


def _remember(memory: Convolution, n: Count, differences: Any) -> None:
    count = len(memory.values)
    oldest = n % (len(memory.head) - 1) * count
    for q in loop(len(memory.losses)):
        for i in range(count):
            state = memory.states[q * count + i]
            memory.states[q * count + i] = state + (memory.window[oldest + i] - memory.losses[q] * state)
    for i in loop(count):
        memory.window[oldest + i] = differences[i, 0]


def _scheme_system(form: Form, given: GivenSteps, memory: Convolution, n: Count, past: Any) -> StageSystem:
    """Return the equation of step n without its right side there, divided by 1 − θ unless the scheme is explicit."""
    count = len(past)
    divisors = np.empty(form.unknowns)
    symbols = np.zeros((form.unknowns, 2))
    local = np.empty((form.unknowns, 1, 1))
    for k in loop(form.unknowns):
        divisors[k] = np.where(memory.is_explicit > 0, 1.0, 1 - given.thetas[k])
        symbols[k, 0] = memory.head[0, k] / divisors[k]
        local[k, 0, 0] = symbols[k, 0]
    known = np.empty((count, 1))
    for i in loop(count):
        k = form.unknown_of(i)
        on_the_left = past[i]
        if n * count <= len(memory.corrections):
            on_the_left -= memory.corrections[(n - 1) * count + i]
        of_start = np.where(given.thetas[k] > 0, given.thetas[k] * given.carried[i, 0], 0.0)
        known[i, 0] = (of_start - on_the_left) / divisors[k]
    return StageSystem(local, symbols, symbols[:, 0], known, memory.values[:, 0], memory.values[:, 1:])


def _without_solving(
    form: Form, space: Space, memory: Convolution, system: StageSystem, is_last: Flag, departures: Any, f: Any
) -> Flag:
    """Fill in what `_solve` does for a step that needs no solving, and say whether a nonlinear one is finite."""
    u = np.empty((len(f), 1))
    for i in loop(len(f)):
        departures[i, 0] = np.where(
            memory.is_explicit > 0, system.known[i, 0] / system.smallest[form.unknown_of(i)], 0.0
        )
        u[i, 0] = system.u[i] + system.tangent[i, 0] + departures[i, 0]
    if form.is_linear:
        f[:] = 0.0
        return np.True_
    values = np.empty((len(f), 1))
    space.evaluate(u, values, space.room_for_slopes())
    failures: Real = 0.0
    for i in loop(len(f)):
        is_unused = is_last & (memory.is_explicit > 0)
        f[i] = np.where(is_unused & ~np.isfinite(values[i, 0]), 0.0, values[i, 0])
        failures += np.where(np.isfinite(u[i, 0] + f[i]), 0.0, 1.0)
    return team_sum(failures) == 0


def march_by_scheme(form: Form, space: Space, memory: Convolution, given: GivenSteps) -> None:
    """Take the steps with the weights of a scheme. The form has one stage."""
    for place in loop(given.count):
        if ~given.fate.stopped:
            _step_by_scheme(form, space, memory, given, place)
        _blank_if_stopped(given, place)


def _step_by_scheme(form: Form, space: Space, memory: Convolution, given: GivenSteps, place: Count) -> None:
    count = len(memory.values)
    n = given.first + place
    time = np.empty(1)
    time[0] = given.final_time * (n / given.steps)
    if not form.is_linear:
        space.sources.set_times(time, space.sources.slots)
    past = _convolved_past(form, memory, n)
    system = _scheme_system(form, given, memory, n, past)
    departures = np.empty((count, 1))
    f = np.empty(count)
    is_solved = False
    if (memory.is_explicit > 0) | (n < memory.first_step):
        is_solved = _without_solving(form, space, memory, system, n == given.steps, departures, f)
    else:
        add_product_of_base(form, space, system)
        _add_forcing(given, place, system.known)
        is_solved = _solve(form, space, given, system, time, departures, f)

    _remember(memory, n, departures)
    for i in loop(count):
        memory.values[i, 0] = (memory.values[i, 0] + memory.values[i, 1]) + departures[i, 0]
        memory.values[i, 1] += np.where(given.orders[form.unknown_of(i)] > 1, departures[i, 0], 0.0)
    right = _right_sides(form, space, given, place, memory.values, f)
    for i in loop(count):
        left = memory.head[0, form.unknown_of(i)] * departures[i, 0] + past[i]
        given.carried[i, 0] = right[i]
        given.fields[place * count + i] = np.array([memory.values[i, 0], left, f[i]])
    _conclude(form, space, given, time[0], memory.values, is_solved)
