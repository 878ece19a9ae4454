"""Finding events on the polynomial of a step, and what they do to the step control. See docs/method.md.

An event is *armed* once its margin has been at or below 0, and *fires* where the margin then rises above 0. A step is
searched in pieces, which are short enough to follow the margin. Where that turns within a piece, the piece ends there,
so that a brief firing is seen too.

An event *acts* if it sets an unknown or ends the case. With a tolerance, a step in which one does is taken again, up to
that time. The events of that time are then *due*, and fire at its end.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpufrac.engines.integrator.rules.control import shortest_step
from gpufrac.engines.integrator.rules.state import CaseState, Settings, Step
from gpufrac.translator.signature import Count, Flag, Real

_RESOLUTION = 1e-15  # of a share
_GUESSES = 12  # by false position, before a root is halved out
_MISFIT = 0.1  # of the trapezoidal rule for a margin's slope, in a piece that follows it
_SHORTEST_PIECE = 2.0**-24  # as a share
_MOST_SPLITS = 2**16  # in one step
_ROUNDING = 1e-14  # of a gauge
_RESTART_SHARE = 1 / 8  # of the time since the last event that acted, for the first step after one
# Events fire without end if a few in a row follow each other within so many shortest steps,
_FEW = 4
_LEAST_GAP = 1e3
# or if so many in a row come at a pace that would bring this many more before T.
_CROWD = 20
_TOO_MANY = 1e6


@dataclass
class EventState:
    after: Real  # Earlier firings are ignored.
    keep: Count  # the number of firings whose times and gauges are kept
    acts: Flag
    stops: Flag
    is_armed: Flag = False
    # The margin must fall to this to arm it. So an event that was made to fire a hair early does not fire twice.
    level: Real = 0.0
    # The latest margin that was not positive. It must rise from there by more than its doubt, or noise would fire it.
    low: Real = 0.0
    count: Count = 0
    last_time: Real = np.nan
    is_due: Flag = False


class Scan(NamedTuple):
    """What a step does to one event, if it stands. The first four are as in `EventState`."""

    is_armed: Flag
    low: Real
    count: Count
    last_time: Real
    first_time: Real  # at which it fires in this step; inf if it does not
    margin: Real  # at the end of the search


class Curve(Protocol):
    """One event along one step. A share is a place in that step, from 0 to 1."""

    @property
    def pieces(self) -> int:
        """The `piece_count` of the step, which is the least."""

    def margin(self, share: Real) -> Any:
        """Return the values of the event's `Margin`."""

    def record(self, is_kept: Flag, number: Count, share: Real) -> None:
        """Keep the time and the gauges of the firing with that number. A later step may overwrite them."""


def piece_count(stages: int) -> int:
    """Return a power of 2, so that the ends of the pieces are exact."""
    return int(2 ** (1 + stages.bit_length()))


def doubt_of_slope(start: Real, last_coefficient: Real, h: Real, stages: int) -> Real:
    """Return by how much the slope of a gauge may be off. The slope of T_n is at most n², by Markov's inequality."""
    of_polynomial = np.abs(last_coefficient) if stages > 1 else 0.0
    return 2 * stages**2 * (of_polynomial + _ROUNDING * np.abs(start)) / h


def _beyond(curve: Curve, share: Real, heading: Real) -> Real:
    margin = curve.margin(share)
    return np.where(heading == 0, margin.value, -margin.slope * heading)


def _first_share(curve: Curve, left: Real, right: Real, heading: Real) -> Real:
    """Return the share from which on the margin is positive, or with a `heading`, its slope has lost that sign.

    This is the rule of false position. An end that stays for a second time counts half, as in the Illinois method.
    """
    at_left = _beyond(curve, left, heading)
    at_right = _beyond(curve, right, heading)
    right = np.where(at_left > 0, left, right)
    moved = 0 * left  # 1 if the right end has moved last, and −1 if the left has
    trials = 0
    while np.any(right - left > 2 * _RESOLUTION):
        part = at_left / (at_left - at_right)
        middle = left + np.where((part >= 0) & (part <= 1) & (trials < _GUESSES), part, 0.5) * (right - left)
        middle = np.maximum(np.minimum(middle, right - _RESOLUTION), left + _RESOLUTION)
        found = _beyond(curve, middle, heading)
        is_open = right - left > 2 * _RESOLUTION
        is_beyond = found > 0
        at_left = np.where(is_beyond, at_left * np.where(moved > 0, 0.5, 1.0), found)
        at_right = np.where(is_beyond, found, at_right * np.where(moved < 0, 0.5, 1.0))
        left = np.where(is_open & ~is_beyond, middle, left)
        right = np.where(is_open & is_beyond, middle, right)
        moved = np.where(is_beyond, 1.0, -1.0)
        trials += 1
    return right


def _may_cross_unseen(is_armed: Flag, margin: Any, slope_before: Real, length: Real) -> Flag:
    """Say whether the margin turns within a piece of that length, so close to 0 that it may have crossed it."""
    rises_unseen = is_armed & (slope_before > 0) & (margin.value <= 0)
    falls_unseen = ~is_armed & (slope_before < 0) & (margin.value > 0)
    is_close = np.abs(margin.value) < (np.abs(slope_before) + np.abs(margin.slope)) * length
    is_its_course = margin.value == margin.course  # It is not for a maximum.
    return (rises_unseen | falls_unseen) & (slope_before * margin.slope < 0) & is_close & is_its_course


def _is_unresolved(margin: Any, course_before: Real, slope_before: Real, length: Real) -> Flag:
    """Say whether the slopes at the ends of a piece fail to explain its change, so that it may hide firings."""
    change = margin.course - course_before
    misfit = np.abs(change - (slope_before + margin.slope) * (length / 2))
    motion = np.abs(change) + (np.abs(slope_before) + np.abs(margin.slope)) * (length / 2)
    return misfit > _MISFIT * motion + margin.rounding


def scan(event: EventState, curve: Curve, start: Real, h: Real, is_searched: Flag, is_forced: Flag) -> Scan:
    """Search a step for an event, up to its first firing if it acts. One that `is_forced` fires at the end instead."""
    is_armed = event.is_armed
    low = event.low
    count = event.count
    last_time = event.last_time
    zero = 0 * h  # for each case
    first_time = zero + np.inf
    value = zero
    course_before = zero
    slope_before = zero
    left = np.where(is_forced, 1.0, zero)  # The present piece goes from this share to the next.
    right = left
    piece = zero + 1 / curve.pieces
    splits = zero
    goes_on = is_searched
    while np.any(goes_on):
        at_end = curve.margin(right)
        length = (right - left) * h
        may_split = goes_on & (right - left > _SHORTEST_PIECE) & (splits < _MOST_SPLITS)
        is_split = may_split & _is_unresolved(at_end, course_before, slope_before, length)
        stands = goes_on & ~is_split
        turns = stands & _may_cross_unseen(is_armed, at_end, slope_before, length)
        found = at_end.value
        if np.any(turns):
            right = np.where(turns, _first_share(curve, np.where(turns, left, right), right, slope_before), right)
            found = curve.margin(right).value
        value = np.where(stands, found, value)

        fires = stands & (is_forced | (is_armed & (value > 0) & (value - low > at_end.doubt)))
        may_count = fires & ((start + right * h >= event.after) | is_forced)
        if np.any(may_count):
            share = _first_share(curve, np.where(may_count, left, right), right, 0.0)
            time = start + share * h
            counts = may_count & ((time >= event.after) | is_forced)
            curve.record(counts & (count < event.keep), count, share)
            count = count + counts
            first_time = np.where(counts, np.minimum(first_time, time), first_time)
            last_time = np.where(counts, time, last_time)
        is_armed = ~fires & (is_armed | (stands & (value <= event.level - at_end.doubt)))
        low = np.where(stands & (value <= 0), value, low)

        goes_on = is_split | (stands & (right < 1) & ~(event.acts & (first_time < np.inf)))
        course_before = np.where(stands, np.where(turns, value, at_end.course), course_before)
        slope_before = np.where(stands, np.where(turns, 0.0, at_end.slope), slope_before)
        splits = splits + np.where(is_split, 1.0, 0.0)
        piece = np.where(is_split, (right - left) / 2, np.minimum(2 * piece, 1 / curve.pieces))
        left = np.where(stands, right, left)
        right = np.minimum(left + piece, 1.0)
    return Scan(is_armed, low, count, last_time, first_time, value)


def reaches_due_time(case: CaseState, step: Step) -> Flag:
    return step.end >= case.t_event


def must_cut(settings: Settings, case: CaseState, step: Step, acting_time: Real) -> Flag:
    """Say whether a step has to be taken again, since an event acts at that time. The case notes where it must end."""
    shortest = shortest_step(settings, case)
    is_cut = acting_time < step.end - 2 * shortest
    case.t_event = np.where(is_cut, np.maximum(acting_time, step.start + shortest), case.t_event)
    return is_cut


def conclude_event(event: EventState, found: Scan, stands: Flag, due_until: Real) -> Flag:
    """Keep what a step that `stands` has found, and say whether the event acts now.

    If the step is cut, the events that fire until `due_until` become due; otherwise that is NaN. One that is made to
    fire just before its margin reaches 0 is armed again only by twice that margin.
    """
    has_fired = stands & (found.first_time < np.inf)
    event.is_armed = np.where(stands, found.is_armed, event.is_armed)
    event.low = np.where(stands, found.low, event.low)
    event.count = np.where(stands, found.count, event.count)
    event.last_time = np.where(stands, found.last_time, event.last_time)
    event.level = np.where(has_fired, np.where(found.is_armed, 0.0, np.minimum(2 * found.margin, 0.0)), event.level)
    event.is_due = np.where(np.isnan(due_until), event.is_due & ~has_fired, found.first_time <= due_until)
    return has_fired & event.acts


def due_until(settings: Settings, case: CaseState, is_cut: Flag) -> Real:
    return np.where(is_cut, case.t_event + 2 * shortest_step(settings, case), np.nan)


def conclude_events(settings: Settings, case: CaseState, step: Step, stands: Flag, acts: Flag, stops: Flag) -> None:
    """Start afresh after a step at whose end some event `acts`, once `conclude_step` has run."""
    gap = step.end - case.last_event
    is_crowded = gap * _TOO_MANY < settings.final_time - step.end
    is_endless = (gap < _LEAST_GAP * shortest_step(settings, case)) & (case.crowded_events >= _FEW)
    case.crowded_events = np.where(acts, np.where(is_crowded, case.crowded_events + 1, 0), case.crowded_events)
    is_endless = acts & ~stops & ~case.finished & (is_endless | (case.crowded_events >= _CROWD))

    case.t_event = np.where(stands & reaches_due_time(case, step), np.inf, case.t_event)
    case.last_event = np.where(acts, step.end, case.last_event)
    case.last_breakpoint = np.where(acts, case.t, case.last_breakpoint)
    case.after_breakpoint = case.after_breakpoint | acts
    case.h_next = np.where(acts, np.minimum(case.h_restart, _RESTART_SHARE * gap), case.h_next)
    case.has_ended = case.has_ended | (stops & ~case.finished)
    case.has_crawled = case.has_crawled | is_endless
    case.stopped = case.stopped | case.has_ended | is_endless
