"""The events of one case. `rules/events.py` finds them."""

from typing import Any, NamedTuple

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import History, Pointwise
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.engines.integrator.rules import events as rules
from gpufrac.engines.integrator.rules.polynomial import chebyshev_rises
from gpufrac.problem.watch import Margin
from gpufrac.translator.signature import CaseArray, Count, Flag, Real, loop
from gpufrac.translator.team import team_sum


class Events(NamedTuple):
    weights: Any  # (n, gauges)
    offsets: Any  # (gauges,)
    margins: Pointwise  # from the `variables_of` the gauges, to the `Margin` of one event after the other
    setters: tuple[Any, ...]  # for each event: `Pointwise` from u to its new values, or None
    states: Any  # (events,)
    log: Any  # (kept·events, 1 + gauges): the time and the gauges of each firing

    @classmethod
    def described(cls, form: Form) -> "Events | None":
        if not form.has_events:
            return None
        return cls(
            weights=CaseArray((form.length, form.gauges), is_spread=True),
            offsets=CaseArray((form.gauges,)),
            margins=Pointwise.described(),
            setters=tuple(Pointwise.described() if sets else None for sets in form.event_sets),
            states=CaseArray((len(form.event_sets),), rules.EventState),
            log=CaseArray((None, 1 + form.gauges)),
        )


class _Curve(NamedTuple):
    form: Form
    events: Events
    pieces: int
    number: Count
    start: Real
    h: Real
    polynomials: Any  # (gauges, 1 + s): the value at the start, and Chebyshev's coefficients from the first degree on
    variables: Any  # (3·gauges,): room for the values and the slopes of the gauges, and then the doubts of those

    def _set_gauges(self, share: Real) -> None:
        rises, slopes = chebyshev_rises(share, self.form.stages)
        for gauge in loop(self.form.gauges):
            polynomial = self.polynomials[gauge]
            self.variables[gauge] = polynomial[0] + rises @ polynomial[1:]
            self.variables[self.form.gauges + gauge] = (slopes @ polynomial[1:]) * (1 / self.h)

    def margin(self, share: Real) -> Margin:
        self._set_gauges(share)
        results = np.empty(len(Margin._fields) * len(self.form.event_sets))
        self.events.margins.fill(self.start + share * self.h, self.variables, results)
        return Margin(*[results[len(Margin._fields) * self.number + place] for place in range(len(Margin._fields))])

    def record(self, is_kept: Flag, number: Count, share: Real) -> None:
        if is_kept:
            self._set_gauges(share)
            row = self.events.log[number * len(self.form.event_sets) + self.number]
            row[0] = self.start + share * self.h
            for gauge in loop(self.form.gauges):
                row[1 + gauge] = self.variables[gauge]


def _polynomials(form: Form, events: Events, system: StageSystem, departures: Any) -> Any:
    polynomials = np.zeros((form.gauges, 1 + form.stages))
    for gauge in loop(form.gauges):
        for i in loop(len(departures)):
            changes = np.array(system.changes(form, departures, i))
            polynomials[gauge] += events.weights[i, gauge] * np.array([system.u[i], *changes])
        total = team_sum(np.array(polynomials[gauge]))
        polynomials[gauge] = np.array([total[0] + events.offsets[gauge], *(form.rule.of_cosines[1:] @ total[1:])])
    return polynomials


def search(
    form: Form, events: Events, start: Real, h: Real, system: StageSystem, departures: Any, are_due: Flag, scans: Any
) -> Real:
    """Fill in the `Scan` of each event, and return the first time at which one acts, or inf.

    `are_due` says that the step ends where the events that are due must fire.
    """
    polynomials = _polynomials(form, events, system, departures)
    variables = np.empty(3 * form.gauges)
    for gauge in loop(form.gauges):
        doubt = rules.doubt_of_slope(polynomials[gauge, 0], polynomials[gauge, -1], h, form.stages)
        variables[2 * form.gauges + gauge] = doubt
    acting_time: Real = np.inf
    for number in loop(len(form.event_sets)):
        event = events.states[number]
        curve = _Curve(form, events, rules.piece_count(form.stages), number, start, h, polynomials, variables)
        found = rules.scan(event, curve, start, h, True, event.is_due & are_due)
        scans[number] = np.array([float(value) for value in found])
        acting_time = np.where(event.acts, np.minimum(acting_time, found.first_time), acting_time)
    return acting_time


def room_for_scans(form: Form) -> Any:
    return np.zeros((len(form.event_sets), len(rules.Scan._fields)))


def _assign(setter: Pointwise, history: History, time: Real) -> None:
    """Give u its new values. The jump stays out of the memory, whose shielded states count from `initial`."""
    before = np.empty(len(history.values))
    after = np.empty(len(history.values))
    for i in loop(len(before)):
        before[i] = history.values[i, 0]
    setter.fill(time, before, after)
    for i in loop(len(before)):
        history.values[i, 0] = after[i]
        history.initial[i, 0] += after[i] - before[i]


def conclude(
    events: Events, history: History, scans: Any, end: Real, stands: Flag, due_until: Real
) -> tuple[Flag, Flag]:
    """Keep what was found, once a step that stands is accepted. Say whether an event acts, and whether one stops."""
    acts: Flag = False
    stops: Flag = False
    for number, setter in enumerate(events.setters):
        event = events.states[number]
        is_armed, low, count, last_time, first_time, margin = np.array(scans[number])
        found = rules.Scan(is_armed > 0, low, int(count), last_time, first_time, margin)
        acts_now = rules.conclude_event(event, found, stands, due_until)
        if setter is not None and acts_now:
            _assign(setter, history, end)
        acts = acts | acts_now
        stops = stops | (acts_now & event.stops)
    return acts, stops
