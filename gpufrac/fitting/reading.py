"""From the user's `data` and `weights` to the rows of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, some_listed
from gpufrac.files.data_list import read_series
from gpufrac.files.loading import DataFile
from gpufrac.files.measurements import Series
from gpufrac.files.names import plain_spelling
from gpufrac.files.vocabulary import Vocabulary
from gpufrac.fitting.data import Rows
from gpufrac.fitting.weights import Weights

MAX_POINTS = 1_000_000
_FILES_NAMED = 4  # in a description


@dataclass(frozen=True)
class Measurements:
    rows: Rows
    files: list[DataFile]
    units: dict[str, str]  # of "t", the measured names, the coordinates and the conditions, as far as headers give any

    @property
    def title(self) -> str:
        """What messages call the data."""
        return self.files[0].name if len(self.files) == 1 else "data"

    @property
    def description(self) -> str:
        if not self.files:
            return "arrays"
        named = ", ".join(file.description for file in self.files[:_FILES_NAMED])
        return named if len(self.files) <= _FILES_NAMED else f"{named}, and {len(self.files) - _FILES_NAMED} more"


def _units(every: Sequence[Series], has_many_tables: bool) -> dict[str, str]:
    """Return the unit of each name, unless its columns disagree. Within one table, its reader has pointed that out."""
    found: dict[str, dict[str, str]] = {}
    for series in every:
        for name, unit in series.units.items():
            if unit:
                found.setdefault(name, {}).setdefault(plain_spelling(unit), unit)
    for name, units in found.items():
        if len(units) > 1 and has_many_tables:
            notice(
                f"the tables give {name} in {' and in '.join(units.values())}, and units are never converted; give it "
                "in the same everywhere"
            )
    return {name: next(iter(units.values())) for name, units in found.items() if len(units) == 1}


def _filled(every: Sequence[Series], columns: Sequence[Array | None], default: Any) -> Array:
    """Join a column of each series, with the default in the rows of those that have none."""
    pairs = zip(every, columns, strict=True)
    return np.concatenate([np.full(len(one.times), default) if column is None else column for one, column in pairs])


def _conditions(every: Sequence[Series], defaults: Mapping[str, float]) -> dict[str, Array]:
    """Return the parameters that any table sets. In the other tables they have the problem's values."""
    conditions = {}
    for name in dict.fromkeys(name for series in every for name in series.conditions):
        columns = [series.conditions.get(name) for series in every]
        if name not in defaults and any(column is None for column in columns):
            raise InputError(f"only some tables of data set {name}; give it in all, or give {name} a value of its own")
        conditions[name] = _filled(every, columns, defaults.get(name))
    return conditions


def _weighable(scales: Array, names: Array, values: Array, times: Array, weights: Weights) -> Array:
    """Return a mask of the points that have a weight which is neither 0 nor infinite."""
    written = f'weights = "{weights.text}"'
    if np.isnan(scales).any():
        row = np.isnan(scales).argmax()
        raise InputError(
            f"{written} has no value for measured = {values[row]:g} at t = {times[row]:g}; change the formula, with "
            "abs(measured) say, or remove that point"
        )
    is_infinite = scales == 0
    for name in np.unique(names[is_infinite]).tolist():
        rows = np.flatnonzero(is_infinite & (names == name))
        what = "a measured 0" if values[rows[0]] == 0 else f"a point at t = {times[rows[0]]:g}"
        notice(f"{written} cannot weigh {what}, so {len(rows):,} of {name} are left out")
    return np.asarray(~is_infinite & np.isfinite(scales))


def read_measurements(
    given: Any, vocabulary: Vocabulary, weights: Weights, defaults: Mapping[str, float]
) -> Measurements:
    """Read and weigh the user's `data`. `defaults` are the values that the problem gives alpha and its parameters."""
    every, files = read_series(given, vocabulary)
    times = np.concatenate([series.times for series in every])
    values = np.concatenate([series.values for series in every])
    sigmas = _filled(every, [series.sigmas for series in every], np.nan)
    names = np.repeat([series.name for series in every], [len(series.times) for series in every])
    scales = weights.scales(values, times, sigmas)
    kept = _weighable(scales, names, values, times, weights)
    if 0 < np.isnan(sigmas).sum() < len(sigmas):
        notice(
            f"only some columns have a sigma, and the others have {weights.text} weights; give each one, to compare "
            "them"
        )
    labels = _filled(every, [series.labels for series in every], "").astype(str)
    lost = np.setdiff1d(labels[~kept], labels[kept]).tolist() if kept.any() else []
    if lost:
        notice(f'weights = "{weights.text}" leaves no point of {some_listed(lost)}, which is left out')
    coordinates = vocabulary.coordinates if any(series.coordinates for series in every) else ()
    rows = Rows(
        names=names[kept],
        times=times[kept],
        values=values[kept],
        sigmas=sigmas[kept],
        scales=scales[kept],
        labels=labels[kept],
        coordinates={
            name: _filled(every, [one.coordinates.get(name) for one in every], np.nan)[kept] for name in coordinates
        },
        conditions={name: column[kept] for name, column in _conditions(every, defaults).items()},
    )
    has_many_tables = isinstance(given, list | tuple) or vocabulary.group is not None
    found = Measurements(rows, files, _units(every, has_many_tables))
    _check_times(rows.times, found.title)
    return found


def _check_times(times: Array, title: str) -> None:
    if len(times) > MAX_POINTS:
        raise InputError(f"{title} has {len(times):,} points, and a fit may have {MAX_POINTS:,}; average some")
    if times.min(initial=0) < 0:
        raise InputError(f"{title} has the time {times.min():g}, which is before the start; count times from 0")
    if not times.any():
        raise InputError(f"{title} has no point after t = 0; a fit needs some")
