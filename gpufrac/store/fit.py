"""What a fit adds to the result of its best case: the group `fit`, and an attribute of that name."""

import json
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.store.layout import Entry
from gpufrac.store.reading import Reader

FIT = "fit"
_UNITS = "fit_units"  # an attribute of its own, since release 0.2 refuses further keys in `fit`
_ARRAYS = {  # the meaning and the dimensions of each
    "parameter": ("name of a free value", "parameter"),
    "value": ("best value", "parameter"),
    "error": ("standard error; inf where the data leave the value open", "parameter"),
    "low": ("lower bound", "parameter"),
    "high": ("upper bound", "parameter"),
    "classical": ("best value with alpha = 1; NaN if that was not fitted", "parameter"),
    "correlation": ("correlation of two values", "parameter", "other"),
    "column": ("the probe or unknown that was measured", "point"),
    "t": ("time of the measurement", "point"),
    "measured": ("measured value", "point"),
    "fitted": ("value of the model", "point"),
    "scale": ("what divides the residual: 1, |measured| or sigma", "point"),
    "series": ("the probe or unknown of a curve", "series"),
    "time": ("time along the curves", "time"),
    "curve": ("the fitted model", "series", "time"),
    "classical_curve": ("the fitted model with alpha = 1", "series", "time"),
    "minimum_value": ("where starts ended, the best first", "minimum", "parameter"),
    "minimum_squares": ("sum of the squared weighted residuals", "minimum"),
    "minimum_starts": ("number of starts that ended there", "minimum"),
}


@dataclass(frozen=True)
class StoredFit:
    parameter: Array
    value: Array
    error: Array
    low: Array
    high: Array
    classical: Array
    correlation: Array
    column: Array
    t: Array
    measured: Array
    fitted: Array
    scale: Array
    series: Array
    time: Array
    curve: Array
    classical_curve: Array
    minimum_value: Array
    minimum_squares: Array
    minimum_starts: Array
    data: str
    weights: str
    delta_aic: float | None  # that of the classical model, less that of this one
    failed: int  # points of the survey without a solution
    remarks: list[str]
    units: dict[str, str]  # of "t" and of each measured name, as far as the headers of the data gave them

    def with_unit(self, name: str) -> str:
        """Return the label of an axis, such as "t (h)"."""
        return f"{name} ({self.units[name]})" if name in self.units else name

    @property
    def residuals(self) -> Array:
        return np.asarray((self.measured - self.fitted) / self.scale)

    def entries(self) -> dict[str, Entry]:
        """Each dimension comes before the arrays along it."""
        found: dict[str, Entry] = {}
        for name, (meaning, *dims) in _ARRAYS.items():
            values = getattr(self, name)
            for dim, size in zip(dims, values.shape, strict=True):
                labels = self.parameter if dim == "other" else np.arange(size)
                found.setdefault(dim, Entry((dim,), (size,), labels.dtype, labels))
            found[name] = Entry(tuple(dims), values.shape, values.dtype, values, {"long_name": meaning})
        return {f"{FIT}/{name}": entry for name, entry in found.items()}

    def attrs(self) -> dict[str, str]:
        facts = {one.name: getattr(self, one.name) for one in fields(self) if one.name not in _ARRAYS}
        units = facts.pop("units")
        return {FIT: json.dumps(facts)} | ({_UNITS: json.dumps(units)} if units else {})

    @classmethod
    def of(cls, reader: Reader) -> Self:
        if missing := set(_ARRAYS) - set(reader.entries(FIT)):
            raise InputError(f"{reader.path} is damaged: its fit lacks {', '.join(sorted(missing))}; fit again")
        arrays: dict[str, Any] = {name: reader.read(f"{FIT}/{name}") for name in _ARRAYS}
        return cls(**arrays, **json.loads(reader.attrs[FIT]), units=json.loads(reader.attrs.get(_UNITS, "{}")))
