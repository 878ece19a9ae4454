"""The channels of a batch, as arguments of the kernel."""

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.engines.integrator.kernel.formulas import compile_pointwise
from gpufrac.engines.integrator.kernel.lane import arguments
from gpufrac.engines.integrator.kernel.lane.arguments import History, Lumping, Pointwise, Terms
from gpufrac.engines.integrator.kernel.lane.responses import prepared_size
from gpufrac.engines.integrator.kernel.layout import BatchLayout
from gpufrac.engines.memory.channel import Channel
from gpufrac.engines.memory.power_law import Term, lumping_threshold, unit_symbols
from gpufrac.engines.model import Model
from gpufrac.formulas.tree import Node


class LeftSideLayout:
    """Each case has the rates that its own shortest step, `h_min`, needs."""

    def __init__(self, layout: BatchLayout, model: Model, h_min: Array, spacing: float, is_shielded: bool) -> None:
        self._layout = layout
        self._model = model
        self._h_min = h_min
        self._spacing = spacing
        self._is_shielded = is_shielded
        self._start = model.start()[:, : layout.form.tracks]

    def terms_and_history(self) -> tuple[Terms, History]:
        layout = self._layout
        model = self._model
        first, *further = model.channels
        symbols = unit_symbols(first.terms, layout.form.rule, layout.form.shifts.values).astype(complex)
        by_case = symbols.reshape(model.case_count, model.unknowns, *symbols.shape[1:]).swapaxes(1, 2)
        packed = layout.runner.pack(np.ascontiguousarray(by_case).view(float))
        terms = Terms(self._packed(first.terms), packed, tuple(map(self._further, further)))
        return terms, self._history(first, self._start)

    def _packed(self, terms: Term) -> Term:
        return Term(*map(self._layout.of_unknowns, terms))

    def _history(self, channel: Channel, start: BackendArray) -> History:
        layout = self._layout
        form = layout.form
        runner = layout.runner
        sums = channel.sums(self._model.equation.final_time, self._h_min, self._spacing, form.tracks)
        count = sums.rates.shape[1]
        last = np.maximum(sums.counts - 1, 0)[:, None]
        weights = np.broadcast_to(sums.weights, (len(self._model), count, form.tracks))
        values = layout.as_components(start)
        return History(
            values=runner.spread(values),
            initial=runner.spread(values),
            rates=runner.pack(sums.rates),
            weights=layout.of_unknowns(weights),
            weights_apart=runner.empty(count, form.tracks, form.unknowns, 2),
            lumping=runner.pack_records(Lumping(lumping_threshold(self._spacing), last, fastest=last)),
            states=runner.zeros(layout.components * form.tracks * count, is_spread=True),
            prepared=runner.scratch(count, prepared_size(form.rule)),
            h_before=runner.zeros(1),
            is_shielded=int(self._is_shielded and channel.wiring.may_be_shielded),
        )

    def _quantity_at_start(self, channel: Channel) -> BackendArray:
        """Return what a channel reads, at t = 0. The kernel takes derivatives of Au only with steady boundary data."""
        model = self._model
        upload = model.equation.backend.upload
        start = self._start[upload(model.rows_read(channel.wiring))]
        if not channel.wiring.of_operator:
            return start
        is_first_track = upload(np.eye(start.shape[1], 1))
        return model.space.apply(start) + is_first_track * model.inflow(np.zeros((1, 1)))

    def _formulas(self, channel: Channel, trees: list[Node]) -> Pointwise:
        """Return an order or a weight. A node that is not free gets 1, so that its equation stays regular."""
        places = self._layout.places() if channel.wiring.in_space else {}
        return self._layout.pointwise(compile_pointwise(trees, [], places=places, elsewhere=1.0), places)

    def _further(self, channel: Channel) -> arguments.Channel:
        layout = self._layout
        wiring = channel.wiring
        start = self._quantity_at_start(channel)
        history = self._history(channel, 0 * start if wiring.from_zero else start)
        tempering = channel.tempering[:: self._model.unknowns]
        return arguments.Channel(
            wiring=wiring,
            terms=self._packed(channel.terms),
            typical=self._packed(channel.typical),
            numbers=layout.runner.pack(np.stack(np.broadcast_arrays(tempering, self._spacing), axis=1)),
            history=history,
            jumps=layout.spread(start) if wiring.from_zero else None,
            orders=self._formulas(channel, channel.orders) if wiring.order_varies else None,
            weights=self._formulas(channel, channel.weights) if wiring.weight_varies else None,
            readings=layout.runner.scratch(history.rates.length, layout.form.stages) if wiring.order_varies else None,
        )
