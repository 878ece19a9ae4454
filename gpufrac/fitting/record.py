"""From the outcome of a search to what a result file keeps of it."""

import numpy as np

from gpufrac.fitting.curves import MAX_CURVES, Curves, fitted_curves
from gpufrac.fitting.data import Data
from gpufrac.fitting.model import Model
from gpufrac.fitting.remarks import remarks_on
from gpufrac.fitting.request import Task
from gpufrac.fitting.search import Found
from gpufrac.fitting.traces import Trace, traces_of
from gpufrac.fitting.uncertainty import classical_excess, uncertainty_at
from gpufrac.store.fit import Method, SeriesFacts, StoredFit


def _without_curves(data: Data) -> tuple[list[Trace], Curves]:
    """Return one trace for each name and no curves, for data that have too many traces to draw."""
    traces = [Trace(np.flatnonzero(data.name_of == column), "t", {}) for column in range(len(data.names))]
    nothing = np.full((len(traces), 1), np.nan)
    return traces, Curves(nothing, nothing, nothing, nothing)


def _series_facts(data: Data, trace: Trace) -> SeriesFacts:
    """Return what tells a trace from the others. One that holds several experiments has no title."""
    experiment, *others = np.unique(data.experiment[trace.rows]).tolist()
    if others:
        return SeriesFacts(trace.along, "", "", trace.fixed)
    experiments = data.experiments
    label = experiments.labels[experiments.groups[experiment]]
    return SeriesFacts(trace.along, label, experiments.titles[experiment], trace.fixed)


def recorded(task: Task, model: Model, found: Found, recipe: str) -> StoredFit:
    """Return all that is kept of a fit."""
    best = found.best
    data = task.data
    rows = task.measurements.rows
    free = best.objective.free
    uncertainty = uncertainty_at(best)
    weights = task.weights.description(rows.sigmas)
    traces = traces_of(data)
    remarks = remarks_on(found, uncertainty, traces, weights)
    if len(traces) <= max(MAX_CURVES, len(data.names)):
        curves = fitted_curves(model, found, uncertainty, traces)
    else:
        traces, curves = _without_curves(data)
    series_of = np.zeros(len(data), int)
    for number, trace in enumerate(traces):
        series_of[trace.rows] = number

    method = Method(
        parameters=free.parameters,
        local=list(free.local),
        jumps=list(free.jumps),
        weights=task.weights.text,
        tolerance=task.solve_tolerance,
        search_tolerance=found.evaluator.effort.tolerance,
        search_level=found.evaluator.effort.level,
        reach=best.reach.tolist(),
    )
    return StoredFit(
        parameter=np.array(free.names),
        value=best.values,
        error=uncertainty.errors,
        low=free.low,
        high=free.high,
        classical=np.full(len(free), np.nan) if found.classical is None else found.classical.values,
        correlation=uncertainty.correlation,
        column=rows.names,
        t=rows.times,
        measured=rows.values,
        fitted=rows.values - data.in_users_order(found.residuals) * rows.scales,
        scale=rows.scales,
        sigma=rows.sigmas,
        group=rows.labels,
        coordinates=dict(rows.coordinates),
        conditions=dict(rows.conditions),
        series_of=data.in_users_order(series_of),
        series=np.array([data.names[data.name_of[trace.rows[0]]] for trace in traces]),
        series_facts=[_series_facts(data, trace) for trace in traces],
        abscissa=curves.abscissas,
        curve=curves.values,
        curve_error=curves.errors,
        classical_curve=curves.classical,
        minimum_value=np.array([minimum.trial.values for minimum in found.minima]),
        minimum_squares=np.array([minimum.trial.squares for minimum in found.minima]),
        minimum_starts=np.array([minimum.starts for minimum in found.minima]),
        data=task.measurements.description,
        weights=weights,
        delta_aic=None if found.classical is None else classical_excess(best, found.classical),
        failed=found.failed,
        remarks=remarks,
        units=task.measurements.units,
        method=method,
        recipe=recipe,
    )
