"""The fitted curves that a figure draws through the traces of the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.fitting.bands import with_errors
from gpufrac.fitting.data import Data
from gpufrac.fitting.model import Model
from gpufrac.fitting.points import Points
from gpufrac.fitting.search import Found
from gpufrac.fitting.traces import Trace, variables_of
from gpufrac.fitting.uncertainty import Uncertainty

MAX_CURVES = 200
_ALL_TIMES = 10_000  # are shared out among the curves, within the next two limits
_LEAST_TIMES = 250
_MOST_TIMES = 2500  # so that a figure has one for each pixel
_GEOMETRIC_SHARE = 0.2  # of the times
_EARLIEST_SHARE = 0.01  # of the first measured time, at which the geometric times begin
_PLACES = 150  # along a profile


@dataclass(frozen=True)
class Curves:
    """Each array is (traces, points along a curve), and a shorter curve is filled up with NaN."""

    abscissas: Array
    values: Array
    errors: Array
    classical: Array


def _time_count(curves: int) -> int:
    return int(np.clip(_ALL_TIMES // curves, _LEAST_TIMES, _MOST_TIMES))


def most_curve_points(traces: int) -> int:
    """Return the most points that the curves of that many traces have together."""
    curves = min(traces, MAX_CURVES)
    return curves * _time_count(curves)


def _times(measured: Array, count: int) -> Array:
    """Return enough times for a true line on a linear or a logarithmic axis, also before the first measurement."""
    if not measured.any():
        return np.zeros(1)
    first = measured[measured > 0].min()
    last = measured.max()
    geometric = np.geomspace(_EARLIEST_SHARE * first, last, int(_GEOMETRIC_SHARE * count))
    even = np.linspace(0, last, count - len(geometric) - 1)
    return np.unique(np.r_[even, geometric, first].clip(0, last))


def _abscissas(data: Data, traces: Sequence[Trace], is_dense: bool) -> list[Array]:
    """Return the values of its variable at which to draw each trace. They span what its experiment has measured."""
    count = _time_count(len(traces))
    abscissas = []
    for trace in traces:
        variable = variables_of(data)[trace.along]
        measured = variable[data.of_experiment(data.experiment[trace.rows[0]])]
        if trace.along == "t":
            abscissas.append(_times(measured, count))
        elif is_dense:
            abscissas.append(np.linspace(np.nanmin(measured), np.nanmax(measured), _PLACES))
        else:
            abscissas.append(np.unique(variable[trace.rows]))
    return abscissas


def _points(data: Data, traces: Sequence[Trace], abscissas: Sequence[Array]) -> tuple[Points, Array]:
    """Return the points along all curves, and the place of each among those of one curve after the other."""
    # Each point of a curve is like the first of its trace, but for the variable along which the trace runs.
    firsts = np.repeat([trace.rows[0] for trace in traces], list(map(len, abscissas)))
    along = np.repeat([trace.along for trace in traces], list(map(len, abscissas)))
    order = np.argsort(data.experiment[firsts], kind="stable")
    variables = {
        name: np.where(along == name, np.concatenate(abscissas), values[firsts])[order]
        for name, values in variables_of(data).items()
    }
    times = variables.pop("t")
    return Points(data.names, data.name_of[firsts[order]], data.experiment[firsts[order]], times, variables), order


def fitted_curves(model: Model, found: Found, uncertainty: Uncertainty, traces: Sequence[Trace]) -> Curves:
    """Return the curves of both models along the traces, with the standard errors of the user's."""
    best = found.best
    data = best.objective.data
    abscissas = _abscissas(data, traces, is_dense=True)
    points, order = _points(data, traces, abscissas)
    try:
        model = Model(model.solver, points)
    except InputError:  # A line between two measured points may leave the domain.
        abscissas = _abscissas(data, traces, is_dense=False)
        points, order = _points(data, traces, abscissas)
        model = Model(model.solver, points)

    effort = found.evaluator.effort
    assert best.meshes is not None
    values, errors = with_errors(
        model, data.experiments.groups, best, uncertainty, effort, best.meshes, is_central=False
    )
    classical = np.full(len(points), np.nan)
    if found.classical is not None:
        classical = model.solve(found.classical.values[best.objective.slots], data.experiment_numbers, effort).values

    lengths = np.array(list(map(len, abscissas)))
    is_used = np.arange(lengths.max()) < lengths[:, None]

    def by_trace(flat: Array) -> Array:
        table = np.full(is_used.shape, np.nan)
        table[is_used] = flat
        return table

    unsorted = np.argsort(order)
    return Curves(
        by_trace(np.concatenate(abscissas)), *(by_trace(one[unsorted]) for one in (values, errors, classical))
    )
