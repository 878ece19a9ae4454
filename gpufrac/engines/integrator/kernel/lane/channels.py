"""The further channels of one case: other kernels, terms that vary, and terms with `of`.

A *site* is a place at which the terms have one value: a component if they vary in space, and else an unknown.
"""

from typing import Any

import numpy as np

from gpufrac.engines.integrator.kernel.form import Form
from gpufrac.engines.integrator.kernel.lane.arguments import Channel, Pointwise
from gpufrac.engines.integrator.kernel.lane.history import prepare_readings, recall, recall_with, remember
from gpufrac.engines.integrator.kernel.lane.space import Link, Space
from gpufrac.engines.memory.kernels import KERNELS, laplace_symbol, within_step
from gpufrac.engines.memory.power_law import Term, track_of
from gpufrac.engines.memory.varying_order import SLOW_RATES, OrderWeights, order_weights, within_range
from gpufrac.problem.left_side.channels import Wiring
from gpufrac.translator.signature import Count, Real, loop

_TEMPERING, _SPACING = range(2)  # among a channel's numbers
_OF_LOWER_TRACKS, _OF_ITS_TRACK = range(2)


def _tempering(channel: Channel) -> Real:
    return channel.numbers[_TEMPERING] if channel.wiring.is_tempered else None


def channel_stiffness(form: Form, channel: Channel, k: Count, log_time: Real) -> Real:
    """Return the size of an unknown's terms on a scale of time."""
    kernel = KERNELS[channel.wiring.kernel]
    total = 0.0
    for number in loop(len(channel.typical.order)):
        term = channel.typical.at((number, k))
        total += np.abs(laplace_symbol(kernel, term, _tempering(channel), 1.0, np.exp(log_time), form.tracks))
    return total


def quantity(form: Form, space: Space, wiring: Wiring, values: Any) -> Any:
    """Return what a channel takes the derivatives of, from some columns of u's values, (n, columns)."""
    if wiring.is_of_itself:
        return values
    found = np.zeros((len(values), values.shape[1]))
    if wiring.of_operator:
        space.add_product(values, found)
    else:
        for i in loop(len(found)):
            found[i] = values[form.component_read(wiring, i)]
    return found


def _at_stages(form: Form, wiring: Wiring, formulas: Pointwise, times: Any, count: Count) -> Any:
    """Return an order or a weight at each site and stage. A lane has so many components."""
    found = np.empty((count if wiring.in_space else form.unknowns, form.stages))
    results = np.empty(len(found))
    for a in loop(form.stages):
        formulas.fill(times[a], results, results)
        for site in loop(len(found)):
            found[site, a] = results[site]
    return found


def _symbols_by_track(form: Form, channel: Channel, term: Term, h: Real) -> Any:
    """Return the real and then the imaginary parts of a term's eigenvalues on its track, (tracks, 2·shifts)."""
    kernel = KERNELS[channel.wiring.kernel]
    values = [
        within_step(kernel, form.rule, term, _tempering(channel), shift, h, form.tracks) for shift in form.shifts.values
    ]
    parts = np.array([*[value.real for value in values], *[value.imag for value in values]])
    if not form.has_slope:
        return np.array([parts])
    return np.array([np.where(track_of(term.order) == track, parts, 0.0) for track in range(form.tracks)])


def _constant_symbols(form: Form, channel: Channel, h: Real) -> Any:
    """Return the sum of those over the terms of each unknown, for orders that do not vary."""
    symbols = np.zeros((form.unknowns, form.tracks, 2 * form.shift_count))
    for k in loop(form.unknowns):
        for number in loop(len(channel.terms.order)):
            symbols[k] += _symbols_by_track(form, channel, channel.terms.at((number, k)), h)
    return symbols


def _unknown_at(form: Form, wiring: Wiring, site: Count) -> Count:
    return form.unknown_of(site) if wiring.in_space else site


def _past_for_orders(form: Form, channel: Channel, link: Link, orders: Any, h: Real) -> Any:
    """Return the memory term of a channel whose order varies, (n, s)."""
    history = channel.history
    prepare_readings(form, history, h, channel.readings)
    slowest = history.rates[SLOW_RATES - 1] - history.rates[0]  # without the tempering
    table = np.empty((len(orders), SLOW_RATES + 3, form.stages))
    for site in loop(len(orders)):
        lowest = channel.terms.order[0, _unknown_at(form, link.wiring, site)] - 1
        for a in loop(form.stages):
            found = order_weights(orders[site, a] - lowest, slowest, channel.numbers[_SPACING])
            table[site, :, a] = np.array([*found.slow, found.first, found.ratio, found.lumped])
    past = np.empty((len(history.values), form.stages))
    for i in loop(len(past)):
        term = channel.terms.at((0, form.unknown_of(i)))
        rows = table[link.site(form, i)]
        weights = OrderWeights(rows[:SLOW_RATES], rows[-3], rows[-2], rows[-1])
        track = int(term.order) - 1 if form.has_slope else 0
        past[i] = term.weight * recall_with(form, history, channel.readings, weights, i, track)
    return past


def _past(form: Form, channel: Channel, link: Link, orders: Any, h: Real) -> Any:
    if channel.wiring.order_varies:
        return _past_for_orders(form, channel, link, orders, h)
    of_tracks = recall(form, channel.history, h)
    for i in loop(len(of_tracks)):
        of_tracks[i, 0] = np.sum(of_tracks[i], axis=0)
    return of_tracks[:, 0]


def open_channel(form: Form, space: Space, channel: Channel, values: Any, times: Any, h: Real, known: Any) -> Link:
    """Return a channel's terms within a step that starts from those values of u's tracks, (n, tracks).

    What the terms come to if the departures are 0 is taken from what is `known`.
    """
    wiring = channel.wiring
    sites = len(values) if wiring.in_space else form.unknowns
    orders: Any = _at_stages(form, wiring, channel.orders, times, len(values)) if wiring.order_varies else None
    weights: Any = _at_stages(form, wiring, channel.weights, times, len(values)) if wiring.weight_varies else None
    constant: Any = None if wiring.order_varies else _constant_symbols(form, channel, h)
    link = Link(wiring, np.empty((sites, form.stages, form.stages)), np.zeros((sites, 2 * form.shift_count)))
    # What the terms make of each Taylor term, for a derivative of 1: those on lower tracks, and those on its own.
    of_taylor = np.empty((sites, 2, form.tracks, form.stages))
    for site in loop(sites):
        k = _unknown_at(form, wiring, site)
        for a in loop(form.stages):
            if wiring.order_varies:
                term = channel.terms.at((0, k))
                orders[site, a] = within_range(orders[site, a], term.order - 1)
                symbols = _symbols_by_track(form, channel, Term(orders[site, a], term.weight), h)
            else:
                symbols = np.array(constant[k])
            symbols = symbols * weights[site, a] if wiring.weight_varies else symbols
            total = np.sum(symbols, axis=0)
            link.symbols[site] = link.symbols[site] + total * (1 / form.stages) if wiring.varies else total
            if wiring.is_link:
                link.matrices[site, a] = total @ form.to_local[a]
            for degree in range(1, form.tracks):
                of_lower = np.sum(symbols[:degree], axis=0) @ form.to_taylor[degree, a]
                of_taylor[site, _OF_LOWER_TRACKS, degree, a] = h**degree * of_lower
            for degree in range(form.tracks if wiring.from_zero else 0):
                of_jump = symbols[degree] @ form.to_taylor[degree, a]
                of_taylor[site, _OF_ITS_TRACK, degree, a] = h**degree * of_jump if degree else of_jump

    past = _past(form, channel, link, orders, h)
    derivatives: Any = quantity(form, space, wiring, values) if form.has_slope else None
    for i in loop(len(known)):
        place = link.site(form, i)
        known[i] -= past[i] * weights[place] if wiring.weight_varies else past[i]
        for degree in range(1, form.tracks):
            known[i] -= of_taylor[place, _OF_LOWER_TRACKS, degree] * derivatives[i, degree]
        if wiring.from_zero:
            known[i] -= channel.jumps[i] @ of_taylor[place, _OF_ITS_TRACK]
    return link


def accept_channel(form: Form, space: Space, channel: Channel, h: Real, changes: Any) -> None:
    """Take in the changes of u's tracks, (n, tracks, s)."""
    if channel.wiring.is_of_itself and not channel.wiring.from_zero:
        remember(form, channel.history, h, changes)
        return
    of_quantity = np.empty((len(changes), form.tracks, form.stages))
    for track in range(form.tracks):
        found = quantity(form, space, channel.wiring, changes[:, track])
        for i in loop(len(changes)):
            of_quantity[i, track] = found[i]
            if channel.wiring.from_zero:
                of_quantity[i, track] += channel.jumps[i, track]
                channel.jumps[i, track] = 0.0
    remember(form, channel.history, h, of_quantity)
