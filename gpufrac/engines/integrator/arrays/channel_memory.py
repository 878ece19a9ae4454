"""One channel of a batch from step to step: its terms within a step, and the memory of its quantity."""

from typing import NamedTuple

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.arrays import links
from gpufrac.engines.integrator.arrays.history import History, ShieldedHistory
from gpufrac.engines.integrator.shifts import Shifts
from gpufrac.engines.memory.kernels import within_step
from gpufrac.engines.memory.power_law import Exponentials, Term, symbol, track_of, unit_symbols
from gpufrac.engines.memory.varying_order import SLOW_RATES, order_weights, within_range
from gpufrac.engines.model import Model
from gpufrac.formulas.tree import Node


class Opened(NamedTuple):
    """A channel within a step. It has either eigenvalues, (rows, shifts), or a link."""

    known: BackendArray  # what it comes to if the departures are 0
    eigenvalues: Array | float = 0.0
    link: links.Link | None = None


def _at_stages(model: Model, trees: list[Node], times: Array, in_space: bool) -> Array:
    """Return the formula of each unknown as (rows, stages, points), with one point unless they vary in space."""
    cases = model.rows[:: model.unknowns]
    variables = {name: values[:, None, None] for name, values in cases.columns.items()} | {"t": times[..., None]}
    if in_space:
        variables |= model.equation.shared("places in space", model.equation.single.flat_variables)
    shape = (len(cases), times.shape[1], model.equation.single.points if in_space else 1)
    each = [np.broadcast_to(tree.evaluate(variables), shape) for tree in trees]
    return np.stack(each, axis=1).reshape(-1, *shape[1:])


class ChannelMemory:
    """Its methods take the model of the cases that are still marched. Lists have an item for each track."""

    def __init__(self, model: Model, number: int, shifts: Shifts, span: Exponentials, is_shielded: bool) -> None:
        equation = model.equation
        xp = equation.xp
        upload = equation.backend.upload
        channel = model.channels[number]
        wiring = channel.wiring
        rule = shifts.rule
        self._number = number
        self._wiring = wiring
        self._shifts = shifts
        self._span = span
        self._polynomials = upload(rule.polynomials)
        self._unit_symbols = unit_symbols(channel.terms, rule, shifts.values)

        sums = channel.sums(span.final_time, np.full(model.case_count, span.h_min), span.spacing, model.tracks)
        are_shared = np.all(sums.rates == sums.rates[0])
        self._rates = upload(sums.rates[:1] if are_shared else sums.rates.repeat(model.unknowns, axis=0))
        start = xp.zeros((len(model), 1, 1), equation.dtype) + model.start()[:, : model.tracks]
        start = links.quantity(model, wiring, start)
        each = [start[:, track : track + 1] for track in range(model.tracks)]
        self._jumps = each if wiring.from_zero else []  # which the first step has still to take
        self._values = [0 * first for first in each] if wiring.from_zero else each
        self._inflow = None  # at the start of the step, if it is part of the quantity
        if wiring.of_operator and equation.boundary is not None:
            self._inflow = self._values[0] * 0
            self._inflow += 0.0 if wiring.from_zero else self._inflow_at(model, np.zeros((1, 1)))

        self._histories: dict[int, History] = {}
        for track, first in enumerate(self._values):
            weights = sums.weights[:, :, track]
            if weights.any() and is_shielded and wiring.may_be_shielded:
                self._histories[track] = ShieldedHistory(xp, upload(weights), first, rule, upload(rule.matrix))
            elif weights.any():
                self._histories[track] = History(xp, upload(weights), first, rule.stages)

    def _inflow_at(self, model: Model, times: Array) -> BackendArray:
        inflow = model.equation.xp.zeros((len(model), 1, 1)) + model.inflow(times)
        return links.placed(model, self._wiring, inflow)

    def _symbols(self, model: Model, terms: Term, h: Array) -> Array:
        """Return the eigenvalues of each term, (rows, stages, points, terms, shifts). Those lack the last axis."""
        channel = model.channels[self._number]
        lengths = h.reshape(-1, 1, 1, 1, 1)
        if self._number == 0:
            return np.asarray(symbol(terms.at((..., None)), self._unit_symbols[:, None, None], lengths))
        tempering = channel.tempering.reshape(lengths.shape) if self._wiring.is_tempered else None
        rule = self._shifts.rule
        found = within_step(
            channel.kernel, rule, terms.at((..., None)), tempering, self._shifts.values, lengths, model.tracks
        )
        return np.asarray(found)

    def _past_for_orders(self, model: Model, track: int, orders: Array, factors: Array) -> BackendArray:
        """Return the memory term of one track, for orders and factors as (rows, stages, points)."""
        upload = model.equation.backend.upload
        history = self._histories[track]
        reading = self._responses.reading
        found = order_weights(np.clip(orders - track, 1e-15, 1).ravel(), self._span.edges[0], self._span.spacing)
        slow = found.slow.reshape(-1, *orders.shape) * factors
        first = found.first.reshape(orders.shape) * factors
        ratio = found.ratio.reshape(orders.shape)
        lumped = found.lumped.reshape(orders.shape)
        count = reading.shape[2]
        if not self._wiring.in_space:
            geometric = first * ratio ** np.arange(count - SLOW_RATES)
            geometric[..., -1:] *= lumped
            return history.past(reading * upload(np.concatenate([*slow, geometric], axis=2)), None)

        states = history.states()

        def of_rate(q: int) -> BackendArray:
            return reading[:, :, q : q + 1] * states[:, q : q + 1]

        ratio = upload(ratio)
        total = upload(lumped) * of_rate(count - 1)
        for q in range(count - 2, SLOW_RATES - 1, -1):  # by Horner's rule
            total *= ratio
            total += of_rate(q)
        return upload(first) * total + sum(upload(slow[q]) * of_rate(q) for q in range(SLOW_RATES))

    def _past(self, model: Model, terms: Term) -> BackendArray:
        total = 0.0
        for track, history in self._histories.items():
            if self._wiring.order_varies:
                factors = np.where(track_of(terms.order) == track, terms.weight, 0)
                total = total + self._past_for_orders(model, track, terms.order[..., 0], factors[..., 0])
            else:
                total = total + history.past(self._responses.reading, self._values[track])
            if track == 0:
                self._past_of_u = total
        return total

    def _of_derivatives(self, model: Model, symbols: Array, degree: int, h: Array) -> BackendArray:
        """Return what terms with those eigenvalues make of the Taylor term of that degree, for a derivative of 1."""
        factors = (symbols * self._shifts.of_taylor[degree].T[:, None]).sum(axis=3).real
        return model.equation.backend.upload(factors * h[:, None, None] ** degree)

    def open(self, model: Model, h: Array, times: Array, values: list[BackendArray]) -> Opened:
        """Return the channel within a step that starts from those values of u's tracks."""
        upload = model.equation.backend.upload
        wiring = self._wiring
        channel = model.channels[self._number]
        terms = channel.terms.at(np.s_[:, None, None])
        if wiring.order_varies:
            orders = _at_stages(model, channel.orders, times, wiring.in_space)[..., None]
            terms = terms._replace(order=within_range(orders, terms.order - 1))
        if self._histories:
            z = upload(h[:, None]) * self._rates
            self._responses = self._shifts.rule.responses(model.equation.xp, z, self._polynomials)
        self._past_of_u = 0.0
        known = self._past(model, terms)
        each = self._symbols(model, terms, h)
        if wiring.weight_varies:
            weights = _at_stages(model, channel.weights, times, wiring.in_space)
            known = known * upload(weights)
            each = each * weights[..., None, None]

        tracks = track_of(terms.order)[..., None]
        for degree in range(1, len(values)):
            if np.any(tracks < degree):
                lower = np.where(tracks < degree, each, 0).sum(axis=3)
                derivatives = links.quantity(model, wiring, values[degree])
                known = known + self._of_derivatives(model, lower, degree, h) * derivatives
        for degree, jump in enumerate(self._jumps):
            of_track = np.where(tracks == degree, each, 0).sum(axis=3)
            known = known + self._of_derivatives(model, of_track, degree, h) * jump

        total = each.sum(axis=3)
        if not wiring.is_link:
            return Opened(known, eigenvalues=total[:, 0, 0])
        stages = self._shifts.rule.stages
        projectors = self._shifts.projectors.reshape(-1, stages, stages).swapaxes(0, 1)
        matrices = np.ascontiguousarray((total @ projectors).real.swapaxes(2, 3))
        link = links.Link(wiring, upload(matrices), total.mean(axis=1).swapaxes(1, 2))
        if self._inflow is not None:
            self._inflow_changes = self._inflow_at(model, times) - self._inflow
            known = known + link.times(self._inflow_changes)
        return Opened(known if isinstance(known, float) else links.in_modes(model, wiring, known), link=link)

    def lower_terms(self, model: Model, h: Array, changes: BackendArray) -> BackendArray:
        """Return what `Stepper.lower_terms` does."""
        terms = model.terms.at(np.s_[:, None, None])
        local = np.where(terms.order[..., None] < 1, self._symbols(model, terms, h), 0).sum(axis=3)
        return model.equation.backend.upload(local[:, 0]) * changes + self._past_of_u

    def accept(self, model: Model, changes: list[BackendArray], mask: BackendArray) -> None:
        """Take in the changes of u's tracks in the open step. They are 0 outside any `mask` of rows."""
        xp = model.equation.xp

        def where_accepted(fields: BackendArray) -> BackendArray:
            return fields if mask is None else xp.where(mask, fields, 0.0)

        changes = [links.quantity(model, self._wiring, of_track) for of_track in changes]
        for track, jump in enumerate(self._jumps):
            changes[track] = changes[track] + where_accepted(jump)
        self._jumps = [] if mask is None else [jump - where_accepted(jump) for jump in self._jumps]
        if self._inflow is not None:
            changes[0] = changes[0] + where_accepted(self._inflow_changes)
            self._inflow = self._inflow + where_accepted(self._inflow_changes[:, -1:])
        for track, history in self._histories.items():
            responses = self._responses
            if mask is not None:
                responses = responses._replace(
                    z=responses.z * mask[:, 0], decay=xp.where(mask[:, 0], responses.decay, 1.0)
                )
            history.add(responses, changes[track], self._values[track])
            if isinstance(history, ShieldedHistory):
                self._values[track] = self._values[track] + changes[track][:, -1:]

    def keep(self, rows: Array, index: BackendArray) -> None:
        """Drop all but those rows, whose numbers `index` holds on the backend."""
        self._unit_symbols = self._unit_symbols[rows]
        self._rates = self._rates if len(self._rates) == 1 else self._rates[index]
        self._jumps = [jump[index] for jump in self._jumps]
        self._values = [value[index] for value in self._values]
        self._inflow = None if self._inflow is None else self._inflow[index]
        for history in self._histories.values():
            history.keep(index)
