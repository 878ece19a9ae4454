"""The memory term of one case. See "The memory term" in docs/method.md.

The sum over the rates is taken once for each function of the basis of `responses.py`, and not for each stage. The
rates that are very fast for the present steps are lumped into one.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import History
from gpufrac.engines.integrator.kernel.lane.responses import combinations, prepare
from gpufrac.translator.signature import Count, Real, loop, scratch, widest


def recall(form: Form, history: History, h: Real) -> Any:
    """Return what the earlier steps add to the derivatives at the stages, (n, tracks, s)."""
    past = np.empty((len(history.values), form.tracks, form.stages))
    if len(history.rates) > 0:
        _unlump(form, history, h)
        fastest = history.rates[history.lumping.fastest]
        for q in loop(_rate_count(history)):
            rate = np.where(history.rates[q] < fastest, history.rates[q], fastest)  # so that no idle state overflows
            history.prepared[q] = prepare(form.rule, rate * h)
        for i in loop(len(past)):
            for track in loop(form.tracks):
                past[i, track] = combinations(form.rule).reading @ _moments(form, history, i, track)
    else:
        past[:] = 0.0
    return past


def _rate_count(history: History) -> Count:
    """Return how many rates to go through. Any beyond the lumped one have the weight 0."""
    return widest(history.lumping.fastest + 1)


def _first_state(form: Form, history: History, i: Count, track: Count) -> Count:
    return (i * form.tracks + track) * len(history.rates)


def _basis(history: History, q: Count, functions: int) -> Any:
    return history.prepared[q, 1 : 1 + functions]


def _moments(form: Form, history: History, i: Count, track: Count) -> Any:
    """Return Σ weight·state·basis over the rates, for one component."""
    weights = history.weights[:, track, form.unknown_of(i)]
    first = _first_state(form, history, i, track)
    moments = scratch(combinations(form.rule).reading.shape[1])
    moments[:] = 0.0
    if history.is_shielded > 0:
        rise = history.values[i, track] - history.initial[i, track]
        for q in loop(_rate_count(history)):
            state = history.states[first + q] + np.where(_was_slow(history, q), rise, 0.0)
            moments += _basis(history, q, len(moments)) * (weights[q] * state)
    else:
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

    Both the state of a fast rate and its answer in the next step fall like 1/rate. So weights count by 1/rate².
    """
    lumping = history.lumping
    shorter = np.minimum(h, history.h_before[0])
    while history.rates[lumping.fastest - 1] * shorter >= lumping.threshold:
        q = lumping.fastest - 1
        ratio = history.rates[q] / history.rates[q + 1]
        for track in loop(form.tracks):
            for k in loop(form.unknowns):
                apart = np.array([history.weights[q, track, k], history.weights[q + 1, track, k]])
                history.weights_apart[q, track, k] = apart
                history.weights[q, track, k] = apart[0] + ratio**2 * apart[1]
                history.weights[q + 1, track, k] = 0.0
        lumping.fastest = q


def _was_slow(history: History, q: Count) -> Any:
    return history.rates[q] * history.h_before[0] < 1


def remember(form: Form, history: History, h: Real, changes: Any) -> None:
    """Take in the step that was recalled last. `changes` holds those of each track up to the stages, (n, tracks, s)."""
    if len(history.rates) > 0:
        for i in loop(len(changes)):
            for track in loop(form.tracks):
                _update(form, history, h, i, track, changes[i, track])
        _lump(form, history, h)
    for i in loop(len(changes)):
        history.values[i] += changes[i, :, -1]
    history.h_before[0] = h


def _update(form: Form, history: History, h: Real, i: Count, track: Count, changes: Any) -> None:
    """Move the states of one component to the end of the step."""
    first = _first_state(form, history, i, track)
    entering = changes @ combinations(form.rule).writing
    if history.is_shielded > 0:
        rise = history.values[i, track] - history.initial[i, track]
        _update_shielded(form, history, h, first, entering, changes, rise)
    else:
        for q in loop(_rate_count(history)):
            entry = entering @ _basis(history, q, len(entering))
            history.states[first + q] = history.prepared[q, 0] * history.states[first + q] + entry


def _update_shielded(
    form: Form, history: History, h: Real, first: Count, entering: Any, changes: Any, rise: Real
) -> None:
    """Hold each slow state as its difference from the rise, so that it keeps no rounding of an earlier peak."""
    tables = combinations(form.rule)
    lagging = changes @ tables.lags + rise * tables.loss
    for q in loop(_rate_count(history)):
        is_slow = history.rates[q] * h < 1
        state = history.states[first + q] + (float(_was_slow(history, q)) - float(is_slow)) * rise
        kept = history.prepared[q, 0] * state
        if is_slow:
            history.states[first + q] = kept + lagging @ _basis(history, q, len(lagging))
        else:
            history.states[first + q] = kept + entering @ _basis(history, q, len(entering))
