"""What a fit adds to the result of its best case: the group `fit`, and attributes whose names start with that."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.store.layout import Entry
from gpufrac.store.reading import Reader

FIT = "fit"
USUAL_LEVEL = 0.95

# Release 0.2 refuses further keys in the attribute `fit`, so all later facts have attributes of their own.
_FACTS = ("data", "weights", "delta_aic", "failed", "remarks")
_UNITS = "fit_units"
_METHOD = "fit_method"
_SERIES = "fit_series"
_RECIPE = "fit_model"
_CONDITION = "condition_"  # starts the name of the array of a condition
_COORDINATES = ("x", "y", "z")
_VERSION_OF_EXPERIMENTS = 3  # Release 0.2 would draw all groups and places as one curve.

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
    "scale": ("what divides the residual", "point"),
    "series": ("the probe or unknown of a curve", "series"),
    "curve": ("the fitted model", "series", "time"),
    "classical_curve": ("the fitted model with alpha = 1", "series", "time"),
    "minimum_value": ("where starts ended, the best first", "minimum", "parameter"),
    "minimum_squares": ("sum of the squared weighted residuals", "minimum"),
    "minimum_starts": ("number of starts that ended there", "minimum"),
}
_OPTIONAL_ARRAYS = {  # A file has those that it needs, and one of release 0.2 has none.
    "curve_error": ("standard error of the fitted model", "series", "time"),
    "sigma": ("uncertainty of the measurement; NaN if none was given", "point"),
    "group": ("label of the group", "point"),
    "series_of": ("the curve that passes through the point, counted from 0", "point"),
    "abscissa": ("time or coordinate along each curve", "series", "time"),
}


def with_title(name: str, title: str) -> str:
    """Return a name such as k[sand], or the plain name if there is no title."""
    return f"{name}[{title}]" if title else name


def name_and_title(text: str) -> tuple[str, str]:
    """Split the name of a free value such as k[sand] into its parameter and its title, which may be empty."""
    name, _, title = text.partition("[")
    return name, title.removesuffix("]")


def akaike(squares: float, points: int, values: int) -> float:
    """Return AIC = n·ln(S/n) + 2k, which leaves out a constant that fits to the same data share."""
    return points * math.log(max(squares / points, np.finfo(float).tiny)) + 2 * values


@dataclass(frozen=True)
class SeriesFacts:
    """What tells one curve from the others of its name."""

    along: str  # "t", or the coordinate of a profile
    group: str  # its label
    title: str  # of its experiment: that label, and its conditions
    fixed: dict[str, float]  # its time or its coordinates


@dataclass(frozen=True)
class Method:
    """What it takes, beside the model and the data, to take a fit up again."""

    parameters: list[str]  # that are free
    local: list[str]
    jumps: list[int]  # the orders at which the model jumps
    weights: str  # as the user gave them
    tolerance: float  # of a checked solve
    search_tolerance: float
    search_level: int
    reach: list[float]  # of each value, which sets the size of differences


@dataclass(frozen=True)
class StoredFit:
    """`_ARRAYS` and `_OPTIONAL_ARRAYS` describe its arrays."""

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
    sigma: Array
    group: Array  # empty text without groups
    coordinates: dict[str, Array]  # the coordinates of each point
    conditions: dict[str, Array]  # the parameters that the data set at each point
    series_of: Array
    series: Array
    series_facts: list[SeriesFacts]
    abscissa: Array
    curve: Array
    curve_error: Array
    classical_curve: Array
    minimum_value: Array
    minimum_squares: Array
    minimum_starts: Array
    data: str
    weights: str
    delta_aic: float | None  # that of the classical model, less that of this one
    failed: int  # points of the survey without a solution
    remarks: list[str]
    units: dict[str, str]  # of "t" and of the other columns, as far as the headers of the data gave them
    method: Method | None  # None in a file of release 0.2
    recipe: str  # the model as JSON; empty in such a file, and if no file is written

    def with_unit(self, name: str) -> str:
        """Return the label of an axis, such as "t (h)"."""
        return f"{name} ({self.units[name]})" if name in self.units else name

    @property
    def residuals(self) -> Array:
        return np.asarray((self.measured - self.fitted) / self.scale)

    @property
    def squares(self) -> float:
        return float(self.minimum_squares[0])

    @property
    def spare(self) -> int:
        """The degrees of freedom."""
        return len(self.t) - len(self.value)

    @property
    def aic(self) -> float:
        return akaike(self.squares, len(self.t), len(self.value))

    @property
    def bic(self) -> float:
        """BIC = n·ln(S/n) + k·ln(n)."""
        return self.aic + len(self.value) * (math.log(len(self.t)) - 2)

    def quantile(self, level: float = USUAL_LEVEL) -> float:
        """Return the standard errors on each side that an interval of that level spans, by Student's t."""
        from scipy.special import stdtrit

        return float(stdtrit(self.spare, (1 + level) / 2)) if self.spare else math.nan

    @property
    def intervals(self) -> tuple[Array, Array]:
        """The lower and the upper ends of the usual confidence intervals, from the standard errors."""
        half_widths = self.quantile() * self.error
        return self.value - half_widths, self.value + half_widths

    @cached_property
    def labels(self) -> list[str]:
        """The labels of the groups, in the order in which they first appear."""
        return list(dict.fromkeys(self.group.tolist()))

    def conditions_of(self, label: str) -> dict[str, float]:
        """Return the conditions that all points of a group share."""
        of_group = {name: values[self.group == label] for name, values in self.conditions.items()}
        return {name: values.item(0) for name, values in of_group.items() if np.ptp(values) == 0}

    @property
    def is_plain(self) -> bool:
        """Whether it has no labels, conditions or coordinates, so that each name has one curve, at the same times."""
        return self.labels == [""] and not self.coordinates and not self.conditions

    def _arrays(self) -> dict[str, tuple[Array, tuple[str, ...]]]:
        """Return each array to store, with its meaning and its dimensions."""
        is_needed = {
            "curve_error": True,
            "sigma": not np.isnan(self.sigma).all(),
            "group": self.labels != [""],
            "series_of": not self.is_plain,
            "abscissa": not self.is_plain,
        }
        described = _ARRAYS | {name: meaning for name, meaning in _OPTIONAL_ARRAYS.items() if is_needed[name]}
        arrays = {name: (getattr(self, name), meaning) for name, meaning in described.items()}
        if self.is_plain:
            arrays["time"] = (self.abscissa[0], ("time along the curves", "time"))
        arrays |= {
            name: (values, ("coordinate; NaN for a probe", "point")) for name, values in self.coordinates.items()
        }
        for name, values in self.conditions.items():
            arrays[_CONDITION + name] = (values, (f"value of the parameter {name}", "point"))
        return arrays

    def entries(self) -> dict[str, Entry]:
        """Return the group `fit`, in which each dimension comes before the arrays along it."""
        found: dict[str, Entry] = {}
        for name, (values, (meaning, *dims)) in self._arrays().items():
            for dim, size in zip(dims, values.shape, strict=True):
                labels = self.parameter if dim == "other" else np.arange(size)
                found.setdefault(dim, Entry((dim,), (size,), labels.dtype, labels))
            found[name] = Entry(tuple(dims), values.shape, values.dtype, values, {"long_name": meaning})
        return {f"{FIT}/{name}": entry for name, entry in found.items()}

    def attrs(self, of_result: Mapping[str, Any]) -> dict[str, Any]:
        """Return the attributes to add to those of the result of the best case."""
        attrs: dict[str, Any] = {FIT: json.dumps({name: getattr(self, name) for name in _FACTS}), _RECIPE: self.recipe}
        if self.method is not None:
            attrs[_METHOD] = json.dumps(asdict(self.method))
        if self.units:
            attrs[_UNITS] = json.dumps(self.units)
        if not self.is_plain:
            attrs[_SERIES] = json.dumps([asdict(facts) for facts in self.series_facts])
            attrs["format_version"] = max(of_result["format_version"], _VERSION_OF_EXPERIMENTS)
        return attrs

    @classmethod
    def of(cls, reader: Reader) -> Self:
        """Read the fit of a result."""
        stored = reader.entries(FIT)
        attrs = reader.attrs
        missing = {*_ARRAYS, "time", *(("series_of", "abscissa") if _SERIES in attrs else ())} - set(stored)
        if missing:
            raise InputError(f"{reader.path} is damaged: its fit lacks {', '.join(sorted(missing))}; fit again")

        def read(name: str) -> Array:
            return reader.read(f"{FIT}/{name}")

        arrays: dict[str, Any] = {name: read(name) for name in (*_ARRAYS, *_OPTIONAL_ARRAYS) if name in stored}
        arrays.setdefault("curve_error", np.full(arrays["curve"].shape, np.nan))
        arrays.setdefault("sigma", np.full(len(arrays["t"]), np.nan))
        arrays.setdefault("group", np.full(len(arrays["t"]), ""))
        if _SERIES in attrs:
            series_facts = [SeriesFacts(**facts) for facts in json.loads(attrs[_SERIES])]
        else:
            series_facts = [SeriesFacts("t", "", "", {}) for _ in arrays["series"]]
            by_name = np.argsort(arrays["series"])
            arrays["series_of"] = by_name[np.searchsorted(arrays["series"][by_name], arrays["column"])]
            arrays["abscissa"] = np.broadcast_to(read("time"), arrays["curve"].shape)
        return cls(
            **arrays,
            **json.loads(attrs[FIT]),
            coordinates={name: read(name) for name in _COORDINATES if name in stored},
            conditions={name.removeprefix(_CONDITION): read(name) for name in stored if name.startswith(_CONDITION)},
            series_facts=series_facts,
            units=json.loads(attrs.get(_UNITS, "{}")),
            method=Method(**json.loads(attrs[_METHOD])) if _METHOD in attrs else None,
            recipe=attrs.get(_RECIPE, ""),
        )
