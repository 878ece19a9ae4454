"""When the events of each case fire, and the values of its probes and ordinary unknowns then."""

from collections.abc import Mapping

import numpy as np

from gpufrac.arrays import Array
from gpufrac.engines.interface import Batch, Chunk, Chunking, Firings, Needs
from gpufrac.problem.cases import STOPPED, Cases
from gpufrac.problem.equation import Equation
from gpufrac.problem.modal import ModalEquation
from gpufrac.problem.sweep import Sweep
from gpufrac.problem.watch import variables_of
from gpufrac.recorders.interface import Found, Recorder, Recording, Variable

EVENTS = "events"  # the group that holds a group for each event
TIMES = "times"
VALUES = "values"
FIRING_AXIS = "firing-number"  # No parameter can have these two names.
QUANTITY_AXIS = "quantity-name"


def event_group(name: str) -> str:
    return f"{EVENTS}/{name}"


def count_and_time(name: str) -> tuple[str, str]:
    """Return the names of the variables that say how often an event fires, and when it first does."""
    return f"{name}_count", f"{name}_time"


def _until(firings: Firings, ends: Array) -> Firings:
    """Drop the firings after those times. A case stops where its check does, although its own solve may go on."""
    is_late = firings.times > ends[:, None]
    counts = np.where(is_late.any(axis=1), is_late.argmax(axis=1), firings.counts)
    return firings._replace(counts=counts, times=np.where(is_late, np.nan, firings.times))


class Events(Recorder):
    @staticmethod
    def is_wanted(sweep: Sweep) -> bool:
        return bool(sweep.events)

    def __init__(self, equation: Equation, sweep: Sweep) -> None:
        assert equation.watch is not None
        self._watch = equation.watch
        quantities = self._watch.quantities
        self._dtype = complex if any(tree.is_complex for tree in quantities.values()) else float
        variables = {}
        coordinates = {}
        for event in equation.events:
            group = event_group(event.name)
            count, first_time = count_and_time(event.name)
            variables[count] = Variable((), f"number of times that {event.name} fires", np.int64)
            variables[first_time] = Variable((), f"first time at which {event.name} fires")
            variables[f"{group}/{TIMES}"] = Variable((FIRING_AXIS,), "time of each firing")
            coordinates[f"{group}/{FIRING_AXIS}"] = np.arange(event.keep)
            if quantities:
                meaning = "value at each firing, before the event sets anything"
                variables[f"{group}/{VALUES}"] = Variable((QUANTITY_AXIS, FIRING_AXIS), meaning, self._dtype)
                coordinates[f"{group}/{QUANTITY_AXIS}"] = np.array(list(quantities))
        self.variables = variables
        self.coordinates = coordinates
        self.needs = Needs(case_bytes=32 * (1 + len(quantities)) * sum(event.keep for event in equation.events))

    def _values(self, firings: Firings, cases: Cases) -> Array:
        """Return (cases, quantities, kept)."""
        variables: Mapping[str, Array] = {
            **{name: column[:, None] for name, column in cases.columns.items()},
            **dict(zip(variables_of(self._watch.gauge_count)[0], np.moveaxis(firings.gauges, 2, 0), strict=True)),
            "t": firings.times,
        }
        has_fired = np.isfinite(firings.times)
        each = [np.where(has_fired, tree.evaluate(variables), np.nan) for tree in self._watch.quantities.values()]
        return np.stack(each, axis=1).astype(self._dtype)

    def start(self, equation: ModalEquation, batch: Batch, chunking: Chunking) -> Recording:
        latest: list[Firings] = []

        def observe(chunk: Chunk) -> None:
            latest[:] = chunk.firings

        def finish(found: Found, _: object) -> Found:
            stored: Found = {}
            for event, all_firings in zip(self._watch.events, latest, strict=True):
                firings = _until(all_firings, np.where(found["status"] == STOPPED, found["time_reached"], np.inf))
                group = event_group(event.name)
                count, first_time = count_and_time(event.name)
                stored |= {count: firings.counts, first_time: firings.times[:, 0], f"{group}/{TIMES}": firings.times}
                if self._watch.quantities:
                    stored[f"{group}/{VALUES}"] = self._values(firings, batch.cases)
            return stored

        return Recording(finish, observe)
