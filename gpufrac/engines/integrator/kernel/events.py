"""The events of a batch as arguments of the kernel, and their firings."""

import numpy as np

from gpufrac.engines.integrator.firings import event_states, firings_from
from gpufrac.engines.integrator.kernel.formulas import compile_pointwise
from gpufrac.engines.integrator.kernel.lane.events import Events
from gpufrac.engines.integrator.kernel.layout import BatchLayout
from gpufrac.engines.integrator.rules.events import EventState
from gpufrac.engines.interface import Firings
from gpufrac.engines.model import by_rows
from gpufrac.problem.watch import variables_of


def make_events(layout: BatchLayout) -> Events | None:
    """The kernel has at least one gauge, which may be 0. The modes of a line are orthonormal, like its nodes."""
    model = layout.model
    equation = model.equation
    watch = equation.watch
    if watch is None:
        return None
    gauges = layout.form.gauges
    cases = model.rows[:: model.unknowns]
    weights, offsets = watch.gauges(cases)
    if not watch.gauge_count:
        weights = np.zeros((1, gauges, weights.shape[2]))
        offsets = np.zeros((1, gauges))
    weights = weights.conj() if layout.form.is_complex else weights.real  # Re(w·u) = Re w·Re u − Im w·Im u

    names = [unknown.name for unknown in equation.unknowns]
    formulas = [tree for margin in watch.margins for tree in margin]
    variables = [name for of_kind in variables_of(gauges) for name in of_kind]
    return Events(
        weights=layout.spread(equation.backend.upload(by_rows(np, weights, len(cases), model.unknowns))),
        offsets=layout.runner.pack(offsets),
        margins=layout.pointwise(compile_pointwise(formulas, variables), {}),
        setters=tuple(layout.field(event.new_values(names)) if event.assignments else None for event in watch.events),
        states=layout.runner.pack_records(event_states(watch, cases), len(watch.events)),
        log=layout.runner.zeros(len(watch.events) * max(event.keep for event in watch.events), 1 + gauges),
    )


def firings_of(layout: BatchLayout, events: Events | None) -> list[Firings]:
    watch = layout.model.equation.watch
    if watch is None or events is None:
        return []
    log = layout.runner.download(events.log)[..., : 1 + watch.gauge_count]
    logs = [log[:, number :: len(watch.events)][:, : event.keep] for number, event in enumerate(watch.events)]
    return firings_from(layout.runner.download_records(events.states, EventState), logs)
