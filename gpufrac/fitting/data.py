"""The measured points, and the scale that divides the residual of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.files.loading import DataFile
from gpufrac.files.measurements import Series, read_measurements
from gpufrac.problem.axes import TOLERANCES

MAX_POINTS = 1_000_000
_USUAL_ERROR = 0.03  # of a solve, as a share of its tolerance
_MOST_NOISE = 3e-5  # of the signal


@dataclass(frozen=True)
class Data:
    """Its arrays have an element for each point: one column after the other, each in the order of its rows."""

    names: list[str]  # that are measured
    columns: Array  # places among the names
    times: Array
    values: Array
    scales: Array
    weights: str
    file: DataFile | None
    units: dict[str, str]  # of "t" and of the names, where the headers give one

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def outputs(self) -> Array:
        return np.unique(self.times)

    @cached_property
    def _later(self) -> list[tuple[Array, Array]]:
        """The values and scales of each column after t = 0, where the solver has a part in them."""
        masks = ((self.columns == place) & (self.times > 0) for place in range(len(self.names)))
        return [(self.values[mask], self.scales[mask]) for mask in masks if mask.any()]

    @cached_property
    def size(self) -> float:
        """Of the residuals of a model that is 0."""
        return math.hypot(*(np.linalg.norm(values / scales) for values, scales in self._later)) or 1.0

    @cached_property
    def signal(self) -> float:
        """The same without a baseline, which a model has no trouble to meet."""
        signals = (np.linalg.norm(np.minimum(np.abs(values), np.ptp(values)) / own) for values, own in self._later)
        return math.hypot(*signals) or self.size

    def picked(self, curves: Array) -> Array:
        """From (..., names, outputs) to the points."""
        return np.asarray(curves[..., self.columns, np.searchsorted(self.outputs, self.times)])

    def residuals(self, curves: Array) -> Array:
        return np.asarray((self.values - self.picked(curves)) / self.scales)

    def tolerance(self, wanted: float) -> float:
        """That of a solve is relative to its largest value, so uneven weights or a baseline need a smaller one."""
        scales = np.concatenate([own for _, own in self._later])
        share = float(scales.min() / scales.max()) * min(1, 10 * self.signal / self.size)
        return max(float(f"{wanted * share:.0e}") if share < 1 else wanted, TOLERANCES[0])

    def solver_error(self, tolerance: float) -> float:
        """Roughly, the norm of what a solve to that tolerance adds to the residuals."""
        sizes = (np.linalg.norm(np.abs(values).max() / scales) for values, scales in self._later)
        return _USUAL_ERROR * tolerance * (math.hypot(*sizes) or 1.0)

    def noise(self, tolerance: float) -> float:
        """The same, but never so much that a search would end on the strength of that guess."""
        return min(self.solver_error(tolerance), _MOST_NOISE * self.signal)


def _weighted(series: Series, weights: str) -> tuple[Array, Array, Array]:
    """Times, values and scales."""
    if series.sigmas is not None or weights == "absolute":
        return series.times, series.values, np.ones(len(series.times)) if series.sigmas is None else series.sigmas
    if not (kept := series.values != 0).all():
        notice(f'weights = "relative" cannot weigh a measured 0, so {np.sum(~kept)} of {series.name} are left out')
    return series.times[kept], series.values[kept], np.abs(series.values[kept])


def _units(every: Sequence[Series]) -> dict[str, str]:
    """Return the unit of the times and of each measured name, unless its columns disagree."""
    found: dict[str, set[str]] = {}
    for series in every:
        for name, unit in (("t", series.time_unit), (series.name, series.unit)):
            if unit:
                found.setdefault(name, set()).add(unit)
    return {name: units.pop() for name, units in found.items() if len(units) == 1}


def read_data(given: Any, targets: Sequence[str], weights: Any) -> Data:
    weights = checks.choice("weights", weights, ("absolute", "relative"))
    every, file = read_measurements(given, targets)
    where = file.name if file else "data"
    names, parts = list(dict.fromkeys(one.name for one in every)), [_weighted(one, weights) for one in every]
    times, values, scales = map(np.concatenate, zip(*parts, strict=True))
    if len(times) > MAX_POINTS:
        raise InputError(f"{where} has {len(times):,} points, and a fit may have {MAX_POINTS:,}; average some")
    if times.min(initial=0) < 0:
        raise InputError(f"{where} has the time {times.min():g}, which is before the start; count times from 0")
    if not times.any():
        raise InputError(f"{where} has no point after t = 0; a fit needs some")
    columns = np.repeat([names.index(one.name) for one in every], [len(part[0]) for part in parts])
    if len(kinds := {weights if one.sigmas is None else "sigma" for one in every}) > 1:
        notice(f"only some columns have a sigma, and the others have {weights} weights; give each one, to compare them")
    return Data(names, columns, times, values, scales, " and ".join(sorted(kinds)), file, _units(every))
