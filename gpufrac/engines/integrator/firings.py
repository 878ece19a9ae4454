"""What both drivers hold of a batch's events on the host, and how far those of two solves differ."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.integrator.rules.estimate import DIFFERENCE_SAFETY
from gpufrac.engines.integrator.rules.events import EventState
from gpufrac.engines.interface import Firings
from gpufrac.formulas.quantities import evaluated
from gpufrac.problem.cases import Cases
from gpufrac.problem.watch import Watch


def event_states(watch: Watch, cases: Cases) -> EventState:
    """Return the states at t = 0, in arrays of the shape (cases, events)."""
    events = watch.events
    state = EventState(
        after=np.transpose(
            [np.broadcast_to(evaluated(event.after, cases.columns).real, len(cases)) for event in events]
        ),
        keep=[event.keep for event in events],
        acts=[event.acts for event in events],
        stops=[event.stops for event in events],
    )
    return EventState(*(np.full((len(cases), len(events)), getattr(state, one.name)) for one in fields(state)))


def firings_from(states: EventState, logs: Sequence[Array]) -> list[Firings]:
    """Return the firings of each event, from the time and the gauges in its log, (cases, kept, 1 + gauges)."""
    found = []
    for number, log in enumerate(logs):
        counts = states.count[:, number].copy()
        kept = np.where((np.arange(log.shape[1]) < counts[:, None])[..., None], log, np.nan)
        found.append(Firings(counts, kept[..., 0], kept[..., 1:], states.last_time[:, number].copy()))
    return found


def timing_errors(kept: Firings, check: Firings, final_time: float) -> tuple[Array, Array]:
    """Return the times of the kept firings and of the last, and their errors over T; both are (cases, kept + 1).

    A firing that only one solve has counts by its distance from T, beyond which the other may have it.
    """
    times, others = (np.column_stack([one.times, one.last_time]) for one in (kept, check))
    errors = np.abs(np.nan_to_num(times, nan=final_time) - np.nan_to_num(others, nan=final_time))
    latest = np.fmax(kept.last_time, check.last_time)
    gaps = np.abs(kept.counts - check.counts)
    errors[:, -1] = np.where(gaps == 0, errors[:, -1], np.where(gaps == 1, final_time - latest, final_time))
    return np.fmin(times, others), DIFFERENCE_SAFETY * errors / final_time
