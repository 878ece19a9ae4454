"""The memory term of one case. See "The memory term" in docs/method.md.

The sum over the rates is taken once for each function of the basis of `responses.py`, and not for each stage. The
rates that are very fast for the present steps are lumped into one.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import History
from gpufrac.engines.integrator.kernel.lane.responses import combinations, prepare
from gpufrac.engines.memory.varying_order import SLOW_RATES, OrderWeights
from gpufrac.translator.signature import Count, Real, loop, narrowest, scratch, widest


def recall(form: Form, history: History, h: Real) -> Any:
    """Return what the earlier steps add to the derivatives at the stages, (n, tracks, s)."""
    past = np.empty((len(history.values), form.tracks, form.stages))
    if len(history.rates) > 0:
        _prepare_rates(form, history, h)
        of_rise = _moments_of_rise(form, history)
        for i in loop(len(past)):
            for track in loop(form.tracks):
                past[i, track] = combinations(form.rule).reading @ _moments(form, history, of_rise, i, track)
    else:
        past[:] = 0.0
    return past


def _prepare_rates(form: Form, history: History, h: Real) -> None:
    _unlump(form, history, h)
    fastest = history.rates[history.lumping.fastest]
    for q in loop(_rate_count(history)):
        rate = np.where(history.rates[q] < fastest, history.rates[q], fastest)  # so that no idle state overflows
        history.prepared[q] = prepare(form.rule, rate * h)


def prepare_readings(form: Form, history: History, h: Real, readings: Any) -> None:
    """Fill in how each state enters the stages, (rates, s), for `recall_with`."""
    _prepare_rates(form, history, h)
    table = combinations(form.rule).reading
    for q in loop(_rate_count(history)):
        readings[q] = np.where(q <= history.lumping.fastest, table @ _basis(history, q, table.shape[1]), 0.0)


def recall_with(form: Form, history: History, readings: Any, weights: OrderWeights, i: Count, track: Count) -> Any:
    """Return what the earlier steps add for one component, (s,), where each stage has weights of its own."""
    first = _first_state(form, history, i, track)
    ratio = np.array(weights.ratio)
    total = scratch(form.stages)
    total[:] = 0.0
    for q in loop(_rate_count(history) - 1, SLOW_RATES - 1, -1):  # by Horner's rule
        of_rate = readings[q] * history.states[first + q]
        total[:] = np.where(q == history.lumping.fastest, of_rate * weights.lumped, total * ratio + of_rate)
    total[:] = total * weights.first
    for q in loop(SLOW_RATES):
        total += weights.slow[q] * (readings[q] * history.states[first + q])
    return total


def _rate_count(history: History) -> Count:
    """Return how many rates to go through. Any beyond the lumped one have the weight 0."""
    return widest(history.lumping.fastest + 1)


def _first_state(form: Form, history: History, i: Count, track: Count) -> Count:
    return (i * form.tracks + track) * len(history.rates)


def _basis(history: History, q: Count, functions: int) -> Any:
    return history.prepared[q, 1 : 1 + functions]


def _rise(history: History, i: Count, track: Count) -> Real:
    return history.values[i, track] - history.initial[i, track]


def _moments_of_rise(form: Form, history: History) -> Any:
    """Return Σ weight·basis over the shielded states, which lack the rise, (tracks, K, functions)."""
    moments = np.zeros((form.tracks, form.unknowns, combinations(form.rule).reading.shape[1]))
    for q in loop(widest(history.lumping.shielded)):
        for track in loop(form.tracks):
            for k in loop(form.unknowns):
                weight = np.where(q < history.lumping.shielded, history.weights[q, track, k], 0.0)
                moments[track, k] += _basis(history, q, moments.shape[2]) * weight
    return moments


def _moments(form: Form, history: History, of_rise: Any, i: Count, track: Count) -> Any:
    """Return Σ weight·state·basis over the rates, for one component."""
    weights = history.weights[:, track, form.unknown_of(i)]
    first = _first_state(form, history, i, track)
    moments = scratch(of_rise.shape[2])
    moments[:] = of_rise[track, form.unknown_of(i)] * _rise(history, i, track)
    for q in loop(_rate_count(history)):
        moments += _basis(history, q, len(moments)) * (weights[q] * history.states[first + q])
    return moments


def _unlump(form: Form, history: History, h: Real) -> None:
    """Give states to the rates that a shorter step needs apart. So far, rate·state was the same for all of them."""
    lumping = history.lumping
    while (lumping.fastest < lumping.last) & (history.rates[lumping.fastest] * h < lumping.threshold):
        q = lumping.fastest
        ratio = history.rates[q] / history.rates[q + 1]
        for track in loop(form.tracks):
            for i in loop(len(history.values)):
                place = _first_state(form, history, i, track) + q
                history.states[place + 1] = ratio * history.states[place]
            for k in loop(form.unknowns):
                history.weights[q, track, k] = history.weights_apart[q, track, k, 0]
                history.weights[q + 1, track, k] = history.weights_apart[q, track, k, 1]
        lumping.fastest = q + 1


def _lump(form: Form, history: History, h: Real) -> None:
    """Lump the rates that were fast for the last two steps, and so have forgotten all earlier ones.

    Both the state of a fast rate and its answer in the next step fall like 1/rate. So weights count by 1/rate². The
    first rate is the tempering, or 0.
    """
    lumping = history.lumping
    shorter = np.minimum(h, history.h_before[0])
    while (history.rates[lumping.fastest - 1] - history.rates[0]) * shorter >= lumping.threshold:
        q = lumping.fastest - 1
        ratio = history.rates[q] / history.rates[q + 1]
        for track in loop(form.tracks):
            for k in loop(form.unknowns):
                apart = np.array([history.weights[q, track, k], history.weights[q + 1, track, k]])
                history.weights_apart[q, track, k] = apart
                history.weights[q, track, k] = apart[0] + ratio**2 * apart[1]
                history.weights[q + 1, track, k] = 0.0
        lumping.fastest = q


def _slow_rates(history: History, h: Real) -> Count:
    """Return how many states to shield after a step of that length: those with rate·h < 1, or none."""
    count = 0
    if history.is_shielded > 0:
        for q in loop(_rate_count(history)):
            count += (history.rates[q] * h < 1) & (q <= history.lumping.fastest)
    return count


def remember(form: Form, history: History, h: Real, changes: Any) -> None:
    """Take in the step that was recalled last. `changes` holds those of each track up to the stages, (n, tracks, s)."""
    if len(history.rates) > 0:
        slow = _slow_rates(history, h)
        for i in loop(len(changes)):
            for track in loop(form.tracks):
                _update(form, history, slow, i, track, changes[i, track])
        history.lumping.shielded = slow
        _lump(form, history, h)
    for i in loop(len(changes)):
        history.values[i] += changes[i, :, -1]
    history.h_before[0] = h


def _update(form: Form, history: History, slow: Count, i: Count, track: Count, changes: Any) -> None:
    """Move the states of one component to the end of the step, and shield so many `slow` ones.

    Those are held as their differences from the rise, so that they keep no rounding of an earlier peak.
    """
    tables = combinations(form.rule)
    first = _first_state(form, history, i, track)
    shielded = history.lumping.shielded
    staying = narrowest(np.minimum(slow, shielded))  # So many are shielded before and after the step.
    unshielded = widest(np.maximum(slow, shielded))  # From here on, none is.
    if unshielded > 0:
        rise = _rise(history, i, track)
        lagging = changes @ tables.lags + rise * tables.loss
        for q in loop(staying):
            history.states[first + q] = _moved(history, q, history.states[first + q], lagging)
        entering = changes @ tables.writing
        for q in loop(staying, unshielded):
            state = history.states[first + q] + (float(q < shielded) - float(q < slow)) * rise
            as_slow = _moved(history, q, state, lagging)
            history.states[first + q] = np.where(q < slow, as_slow, _moved(history, q, state, entering))
    entering = changes @ tables.writing  # Kept from above, it would not stay in registers.
    for q in loop(unshielded, _rate_count(history)):
        history.states[first + q] = _moved(history, q, history.states[first + q], entering)


def _moved(history: History, q: Count, state: Real, factors: Any) -> Real:
    """Return a state after its decay, with a combination of the basis added. Two sums need not wait for each other."""
    basis = _basis(history, q, len(factors))
    half = len(factors) // 2
    return (factors[:half] @ basis[:half] + history.prepared[q, 0] * state) + factors[half:] @ basis[half:]
