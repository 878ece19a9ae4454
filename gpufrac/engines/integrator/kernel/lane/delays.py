"""The delays of one case. Their values lie at the end of the sources' slots, as `Form.delay_block` says.

Each is rest + share·u. The share is 0 unless a stage reads the present step, whose other stages are then in the rest.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import Delays, Sources
from gpufrac.engines.integrator.kernel.lane.space import StageSystem
from gpufrac.engines.integrator.rules.delays import allowed_share
from gpufrac.engines.integrator.rules.polynomial import chebyshev_rises
from gpufrac.translator.signature import Count, Flag, Real, loop


def _first_slot(form: Form, sources: Sources, point: Count, a: Count, delay: Count) -> Count:
    return len(sources.slots) - (point * form.stages + a + 1) * form.delay_block + delay * (form.width + 1)


def _first_component(form: Form, point: Count, delay: Count) -> Count:
    return point * form.size + np.array(form.delayed)[delay] * form.width


def _start_of(delays: Delays, step: Count) -> Real:
    return delays.steps[step % len(delays.steps), 0]


def _step_at(delays: Delays, delay: Count, time: Real) -> Count:
    """Return the last step that starts before a time, or the oldest. The search goes on from the delay's last one."""
    ring = delays.ring
    step = np.maximum(delays.readings[delay].step, ring.oldest)
    while (step > ring.oldest) & (_start_of(delays, step) >= time):
        step -= 1
    while (step + 1 < ring.count) & (_start_of(delays, step + 1) < time):
        step += 1
    delays.readings[delay].step = step
    return step


def _fill_earlier(form: Form, delays: Delays, delay: Count, time: Real, values: Any) -> None:
    """Fill in the components of a delay's unknown at a time before the present step; NaN if that has been dropped."""
    if time <= 0:
        delays.past.fill(time, delays.initial, values)
        for i in loop(len(values)):
            values[i] += delays.initial[i]
    else:
        place = _step_at(delays, delay, time) % len(delays.steps)
        start, h, _ = np.array(delays.steps[place])
        rises, _ = chebyshev_rises(np.where(time > start, np.minimum((time - start) / h, 1.0), np.nan), form.stages)
        for point in loop(len(values) // form.size):
            for part in loop(form.width):
                component = _first_component(form, point, delay) + part
                polynomial = delays.polynomials[place * len(values) + component]
                values[component] = polynomial[0] + rises @ polynomial[1:]


def read_delays(form: Form, sources: Sources, times: Any, start: Real, h: Real, u: Any) -> None:
    """Set the delays for some times in a step from u. One that reads that step gets u itself, until `follow_stages`."""
    delays = sources.delays
    earlier = np.empty(len(form.delayed))
    values = np.empty(len(u))
    for a in loop(len(times)):
        delays.times.fill(times[a] * (1 - delays.ring.rounding), earlier, earlier)
        for delay in loop(len(form.delayed)):
            overlap = delays.overlaps[delay * form.stages + a]
            is_present = ~(earlier[delay] <= start)
            overlap[0] = float(is_present)
            if is_present:
                rises, _ = chebyshev_rises(np.minimum((earlier[delay] - start) / h, 1.0), form.stages)
                overlap[1:] = rises @ form.rule.of_cosines[1:]
            else:
                _fill_earlier(form, delays, delay, earlier[delay], values)
            for point in loop(len(u) // form.size):
                first = _first_slot(form, sources, point, a, delay)
                sources.slots[first + form.width] = 0.0
                for part in loop(form.width):
                    i = _first_component(form, point, delay) + part
                    sources.slots[first + part] = np.where(is_present, u[i], values[i])


def follow_stages(form: Form, sources: Sources, system: StageSystem, departures: Any) -> None:
    """Set the delays that read the present step, for these departures."""
    for delay in loop(len(form.delayed)):
        for a in loop(form.stages):
            overlap = sources.delays.overlaps[delay * form.stages + a]
            if overlap[0] > 0:
                share = overlap[1 + a]
                for point in loop(len(departures) // form.size):
                    first = _first_slot(form, sources, point, a, delay)
                    sources.slots[first + form.width] = share
                    for part in loop(form.width):
                        i = _first_component(form, point, delay) + part
                        changes = system.changes(form, departures, i)
                        of_changes = overlap[1:] @ changes - share * changes[a]
                        sources.slots[first + part] = (1 - share) * system.u[i] + of_changes


def keep_for_delays(form: Form, delays: Delays, start: Real, h: Real, system: StageSystem, departures: Any) -> None:
    """Put a step into the ring, and drop those that no lag reaches any more."""
    ring = delays.ring
    place = ring.count % len(delays.steps)
    delays.steps[place] = np.array([start, h, np.inf])
    for i in loop(len(departures)):
        coefficients = form.rule.of_cosines[1:] @ system.changes(form, departures, i)
        delays.polynomials[place * len(departures) + i] = np.array([system.u[i], *coefficients])
    ring.count += 1
    while (ring.oldest + 1 < ring.count) & (_start_of(delays, ring.oldest + 1) < start + h - ring.longest_lag):
        ring.oldest += 1


def limit_reading(delays: Delays, longest: Real) -> None:
    """Give the latest step in the ring its `longest_reading`."""
    delays.steps[(delays.ring.count - 1) % len(delays.steps), 2] = longest


def longest_step(form: Form, delays: Delays, start: Real, h: Real) -> Real:
    """Return how much of such a step the steps allow that it would read."""
    first = np.empty(len(form.delayed))
    last = np.empty(len(form.delayed))
    delays.times.fill(start, first, first)
    delays.times.fill(start + h, last, last)
    share = 1.0
    for delay in loop(len(form.delayed)):
        step = _step_at(delays, delay, np.minimum(first[delay], last[delay]))
        while (step < delays.ring.count) & (_start_of(delays, step) < np.maximum(first[delay], last[delay])):
            earlier = np.array(delays.steps[step % len(delays.steps)])
            share = np.minimum(share, allowed_share(first[delay], last[delay], *earlier))
            step += 1
    return share * h


def is_ring_full(delays: Delays) -> Flag:
    return delays.ring.count - delays.ring.oldest >= len(delays.steps)
