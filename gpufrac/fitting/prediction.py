"""The fitted model at new times, places and conditions, with its bands."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown, some_listed, suggestion
from gpufrac.files.loading import as_numbers
from gpufrac.fitting.bands import with_errors
from gpufrac.fitting.data import Data
from gpufrac.fitting.inference import Inference
from gpufrac.fitting.minima import NOISE_MARGIN
from gpufrac.fitting.model import Effort
from gpufrac.fitting.points import Experiments, Points, distinct_rows
from gpufrac.fitting.reading import MAX_POINTS
from gpufrac.problem.parameters import MAX_AXES
from gpufrac.problem.problem import parameters_of
from gpufrac.store.fit import with_title

_DOUBTFUL = 0.3  # standard errors, by which two solves may differ

Prediction = dict[str, dict[str, Array]]


def _numbers(key: str, given: Any) -> Array:
    """Return a value, a list or a range as a flat array, in the user's order."""
    values = np.array(checks.spaced(key, given, MAX_POINTS)) if isinstance(given, Mapping) else as_numbers(key, given)
    if np.iscomplexobj(values) or values.ndim > 1 or not values.size:
        raise InputError(f"{key} = {shown(given)} must be a real number, or a list of them")
    return np.atleast_1d(values)


def group_number(labels: list[str], given: Any) -> int:
    """Return the place of the user's `group` among the labels."""
    if labels == [""]:
        raise InputError(f"group = {shown(given)} is not for this fit, which has no groups")
    if str(given) not in labels:
        raise InputError(f"group = {shown(given)} is not known. {suggestion(str(given), labels[:50])}")
    return labels.index(str(given))


def _conditions(inference: Inference, given: Mapping[str, Any]) -> dict[str, float]:
    """Check the parameters that the user sets for a prediction."""
    free = inference.free.parameters
    settable = [name for name in ("alpha", *parameters_of(inference.statement.problem).names) if name not in free]
    for name, value in given.items():
        if name in free:
            raise InputError(
                f"{name} = {shown(value)} cannot be set, since it was fitted; use gf.solve for other values"
            )
        if name not in settable:
            hint = suggestion(name, [*inference.data.coordinates, *settable, "group"])
            raise InputError(f"{name} = {shown(value)} is neither a parameter nor a coordinate of the data. {hint}")
    if len({*free, *given, *inference.data.experiments.conditions}) > MAX_AXES:
        raise InputError(f"{some_listed(list(given))} cannot be set, since a fit may vary {MAX_AXES} names in all")
    return {name: checks.real(name, value) for name, value in given.items()}


def _experiments(measured: Experiments, group: Any, conditions: Mapping[str, float]) -> tuple[Experiments, Array]:
    """Return the experiments to predict, and the measured one that each is modelled on."""
    chosen = np.arange(len(measured))
    if group is not None:
        chosen = np.flatnonzero(measured.groups == group_number(measured.labels, group))
    # Experiments that the new conditions make alike become one, which is modelled on the nearest of them.
    distances = np.zeros(len(chosen))
    for name in conditions.keys() & measured.conditions.keys():
        values = measured.conditions[name]
        distances += np.abs(values[chosen] - conditions[name]) / (np.ptp(values) or 1)
    chosen = chosen[np.argsort(distances, kind="stable")]
    columns = {name: values[chosen] for name, values in measured.conditions.items()}
    columns |= {name: np.full(len(chosen), value) for name, value in conditions.items()}
    firsts, _ = distinct_rows(measured.groups[chosen], *columns.values())
    labels = measured.labels if group is None else [""] * len(measured.labels)
    columns = {name: values[firsts] for name, values in columns.items()}
    return Experiments(labels, measured.groups[chosen[firsts]], columns), chosen[firsts]


def _places(data: Data, rows: Array, given: Mapping[str, Array]) -> dict[str, Array]:
    """Return the places at which to predict a name that has those rows: the user's, or else the measured ones."""
    has_place = np.isfinite(data.coordinates["x"][rows]) if data.coordinates else np.zeros(len(rows), bool)
    rows = rows[has_place]
    if not len(rows):
        return {}
    firsts, _ = distinct_rows(*(values[rows] for values in data.coordinates.values()))
    measured = {name: values[rows[firsts]] for name, values in data.coordinates.items()}
    if not given:
        return measured
    for name, values in measured.items():
        if name not in given and np.ptp(values) > 0:
            raise InputError(f"{some_listed(list(given))} needs {name} beside it, since the data differ in that too")
    try:
        columns = np.broadcast_arrays(*(given.get(name, values[:1]) for name, values in measured.items()))
    except ValueError:
        raise InputError(f"{some_listed(list(given))} must have one length, or be single numbers") from None
    return dict(zip(measured, columns, strict=True))


def _sigmas(data: Data, rows: Array, times: Array, places: Mapping[str, Array]) -> Array:
    """Return the uncertainty of a new measurement at each time and place, from those of some rows; or NaN.

    It is that of the nearest measured place, interpolated in time.
    """
    rows = rows[~np.isnan(data.sigmas[rows])]
    if not len(rows):
        return np.full(len(times) * len(places.get("x", [0])), np.nan)
    if not places:
        return _sigmas_in_time(data, rows, times)
    measured = np.column_stack([data.coordinates[name][rows] for name in places])
    by_place = []
    for place in np.column_stack(list(places.values())):
        distances = np.nan_to_num(np.linalg.norm(measured - place, axis=1), nan=np.inf)
        by_place.append(_sigmas_in_time(data, rows[distances == distances.min()], times))
    return np.column_stack(by_place).ravel()


def _sigmas_in_time(data: Data, rows: Array, times: Array) -> Array:
    """Interpolate the uncertainties of some rows. Replicates count with their root mean square."""
    measured_times, time_of = np.unique(data.times[rows], return_inverse=True)
    variances = np.bincount(time_of, data.sigmas[rows] ** 2) / np.bincount(time_of)
    return np.asarray(np.interp(times, measured_times, np.sqrt(variances)))


class _Target:
    """One name in one experiment, at every time and place that is asked for."""

    def __init__(
        self, data: Data, name_number: int, experiment: int, modelled_on: int, times: Array, places: Mapping[str, Array]
    ) -> None:
        of_name = np.flatnonzero(data.name_of == name_number)
        of_experiment = of_name[data.experiment[of_name] == modelled_on]
        rows = of_experiment if len(of_experiment) else of_name
        self.name_number = name_number
        self.experiment = experiment
        self.places = _places(data, rows, places)
        self.shape = (len(times), len(self.places["x"])) if self.places else (len(times),)
        self.times = np.repeat(times, math.prod(self.shape[1:]))
        self.sigmas = _sigmas(data, rows, times, self.places)

    def coordinate(self, name: str) -> Array:
        return np.resize(self.places.get(name, np.nan), len(self.times))


def _points(data: Data, targets: list[_Target]) -> Points:
    lengths = [len(target.times) for target in targets]
    if sum(lengths) > MAX_POINTS:
        raise InputError(f"this prediction has {sum(lengths):,} points, and it may have {MAX_POINTS:,}; ask for fewer")
    return Points(
        names=data.names,
        name_of=np.repeat([target.name_number for target in targets], lengths),
        experiment=np.repeat([target.experiment for target in targets], lengths),
        times=np.concatenate([target.times for target in targets]),
        coordinates={
            name: np.concatenate([target.coordinate(name) for target in targets]) for name in data.coordinates
        },
    )


def _later_in_its_curve(points: Points, is_marked: Array) -> Array:
    """Return a mask of the points that come no earlier than a marked one of their name and experiment."""
    firsts, curve_of = distinct_rows(points.experiment, points.name_of)
    earliest = np.full(len(firsts), np.inf)
    np.minimum.at(earliest, curve_of[is_marked], points.times[is_marked])
    return np.asarray(points.times >= earliest[curve_of])


def _where_agreed(inference: Inference, points: Points, values: Array, others: Array, errors: Array) -> Array:
    """Return the values of one solve, with NaN and a notice from where those of another differ too much."""
    sizes = np.maximum(np.abs(others), np.abs(inference.data.values).max())
    allowed = _DOUBTFUL * errors + NOISE_MARGIN * inference.tolerance * sizes
    is_doubtful = np.abs(values - others) > allowed
    if not is_doubtful.any():
        return values
    point = np.flatnonzero(is_doubtful)[points.times[is_doubtful].argmin()]
    notice(
        f"from t = {points.times[point]:g} on, the solver's error shows in {points.names[points.name_of[point]]}, "
        "whose formula magnifies it; the prediction holds NaN there"
    )
    return np.where(_later_in_its_curve(points, is_doubtful), np.nan, values)


def _solved(inference: Inference, experiments: Experiments, points: Points) -> tuple[Array, Array]:
    """Return the best model at the points from a checked solve, and its standard errors."""
    model = inference.model(experiments, points)
    numbers = np.arange(len(experiments))
    best = inference.best.values[inference.free.slots_of(experiments.groups)]
    checked = model.solve(best, numbers, model.second_opinion(inference.tolerance))
    if np.isnan(checked.values).any():
        earliest = points.times[np.isnan(checked.values)].min()
        reason = model.solver.failure or "it stops, blows up or is complex"
        notice(f"the fitted model has no value at t = {earliest:g} ({reason}), so the prediction holds NaN")
    elif checked.is_inaccurate.any():
        notice("the solve of this prediction misses its tolerance, so its values are doubtful; ask for earlier times")
    effort = Effort(inference.tolerance, inference.effort.level)
    meshes = model.solve(best, numbers, effort).meshes
    values, errors = with_errors(
        model, experiments.groups, inference.best, inference.uncertainty, effort, meshes, is_central=True
    )
    if model.has_formulas:
        return _where_agreed(inference, points, checked.values, values, errors), errors
    return checked.values, errors


def predicted(inference: Inference, times: Any, level: float, group: Any, keywords: Mapping[str, Any]) -> Prediction:
    """Return what `Fit.predict` does.

    With the standard error e of the curve, the scatter s and the scale w of a residual, the bands are ±q·e for the
    curve and ±q·√(e² + s²w²) for a new measurement, where q is the quantile of Student's t.
    """
    data = inference.data
    times = _numbers("times", times)
    if times.min() < 0:
        raise InputError(f"times holds {times.min():g}, which is before the start; give times from 0 on")
    places = {name: _numbers(name, value) for name, value in keywords.items() if name in data.coordinates}
    conditions = _conditions(inference, {name: value for name, value in keywords.items() if name not in places})
    experiments, modelled_on = _experiments(data.experiments, group, conditions)
    targets = [
        _Target(data, name_number, experiment, measured, times, places)
        for experiment, measured in enumerate(modelled_on.tolist())
        for name_number in range(len(data.names))
    ]
    points = _points(data, targets)
    values, errors = _solved(inference, experiments, points)

    scales = inference.weights.scales(values, points.times, np.concatenate([target.sigmas for target in targets]))
    quantile = inference.stored.quantile(level)
    of_curve = quantile * errors
    of_new = quantile * np.sqrt(errors**2 + inference.uncertainty.variance * scales**2)
    arrays = {
        "value": values,
        "low": values - of_curve,
        "high": values + of_curve,
        "new_low": values - of_new,
        "new_high": values + of_new,
    }
    prediction: Prediction = {}
    start = 0
    for target in targets:
        span = slice(start, start + len(target.times))
        key = with_title(data.names[target.name_number], experiments.titles[target.experiment])
        prediction[key] = {name: array[span].reshape(target.shape) for name, array in arrays.items()} | target.places
        start = span.stop
    return prediction
