"""A selection of a result, with every dimension kept. Tables, exports and figures work on this."""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from keyword import iskeyword
from typing import Any
from unicodedata import normalize

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.checks import known_keys
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.files.per_sample import SAMPLE
from gpufrac.operators.stacked import UNKNOWN_AXIS
from gpufrac.problem.axes import EXPONENTS, coordinate, dimension, parameter_axes, step_axis
from gpufrac.recorders.events import EVENTS, QUANTITY_AXIS, event_group
from gpufrac.recorders.probes import PROBE_AXIS
from gpufrac.store.layout import MESH, SAMPLED, Entry, history_groups
from gpufrac.store.reading import Reader

SPACE = ("x", "y", "z", "index")
_RELATIVE = 1e-5  # so that a value copied from a table, such as 0.333333, is found


def positions(name: str, values: Array, wanted: Any) -> Array:
    """`wanted` is a value, a list of values, or a slice of values with both ends included."""
    if isinstance(wanted, slice) and values.dtype.kind != "U":
        low = -np.inf if wanted.start is None else checks.real(name, wanted.start, allow_inf=True)
        high = np.inf if wanted.stop is None else checks.real(name, wanted.stop, allow_inf=True)
        slack = 1e-12 * np.abs(np.where(np.isfinite(values), values, 0))
        found = np.flatnonzero((values + slack >= low) & (values - slack <= high))
        found = found[:: checks.count(f"the step of {name}", wanted.step or 1, 10**9)]
    else:
        found = np.array(
            [_position(name, values, one) for one in ([wanted] if checks.is_single(wanted) else wanted)], int
        )
    if not found.size:
        text = f"{wanted.start}:{wanted.stop}".replace("None", "") if isinstance(wanted, slice) else shown(wanted)
        raise InputError(f"{name} = {text} selects nothing; {_listing(name, values)}")
    return found


def _position(name: str, values: Array, wanted: Any) -> int:
    if values.dtype.kind == "U":
        return int(values.tolist().index(checks.choice(name, wanted, values.tolist())))
    number = checks.real(name, wanted, allow_inf=True)
    with np.errstate(invalid="ignore"):
        distance = np.where(values == number, 0, np.abs(values - number))
    nearest = int(np.argmin(distance))
    allowed = _RELATIVE * abs(number) if values.dtype.kind == "f" and np.isfinite(number) else 0
    if distance[nearest] > allowed:
        hint = f"the nearest is {values[nearest]:.10g}" if len(values) > 8 else _listing(name, values)
        raise InputError(f"{name} = {shown(wanted)} is not in this result; {hint}")
    return nearest


def _listing(name: str, values: Array) -> str:
    return f"it has {name} = {axis_text(values)}"


def label(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value.is_integer() and 1e6 <= value < 1e10 and value % 1000 else f"{value:.6g}"


def axis_text(values: Array, most: int = 8) -> str:
    if len(values) <= most or values.dtype.kind == "U":
        return ", ".join(map(label, values.tolist()))
    return f"{label(values.min().item())} to {label(values.max().item())} ({len(values):,} values)"


class View:
    def __init__(self, reader: Reader, index: dict[str, Array] | None = None, axes: dict[str, Array] | None = None):
        self.reader, self.attrs = reader, reader.attrs
        self.entries: dict[str, Entry] = reader.entries("")
        self.case_dims = self.entries["status"].dims
        self.dims, self.parameters = (*self.case_dims, *EXPONENTS), parameter_axes(self.case_dims)
        self.step_axis = step_axis(self.case_dims)
        self.has_samples = SAMPLED in self.attrs
        self.sampled: list[str] = self.attrs.get(SAMPLED, "").split()  # the coordinates along the samples
        self._whole = axes or {name: reader.read(name) for name in (*self.dims, self.step_name, *self.sampled)}
        self._is_whole = index is None
        self.index = index or {name: np.arange(len(self._whole[name])) for name in self.dims}
        self.axes: dict[str, Array] = {
            name: values if self._is_whole else values[self.index[self.dimension(name)]]
            for name, values in self._whole.items()
        }

    def dimension(self, name: str) -> str:
        """Return the dimension along which a coordinate runs. The methods below take either for a dimension."""
        return SAMPLE if name in self.sampled else dimension(name)

    @property
    def variant_dims(self) -> tuple[str, ...]:
        """The case axes beside the scheme and the steps: alpha unless it is sampled, the parameters and the samples."""
        return tuple(dim for dim in self.case_dims if dim not in ("scheme", self.step_axis))

    @property
    def user_names(self) -> list[str]:
        """The parameters that have an axis or are sampled, and the axis of the samples."""
        return [*self.parameters, *(name for name in self.sampled if name != "alpha")]

    @property
    def name(self) -> str:
        return self.reader.path.name if self.reader.path else "in memory"

    @property
    def step_name(self) -> str:
        """By which the axis of the steps is shown: steps, or tolerance."""
        return coordinate(self.step_axis)

    @property
    def variables(self) -> list[str]:
        return [name for name in self.entries if name not in self.axes]

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(self.index[dim]) for dim in self.dims}

    @property
    def labels(self) -> dict[str, Array]:
        """Each axis as it is shown."""
        return {name: self.axes[name] for name in map(coordinate, self.dims)}

    def at(self, /, **chosen: Any) -> "View":
        """Select by position."""
        if not chosen:
            return self
        by_dim = {self.dimension(name): where for name, where in chosen.items()}
        index = self.index | {dim: np.atleast_1d(self.index[dim][where]) for dim, where in by_dim.items()}
        return View(self.reader, index, self._whole)

    def each(self, dim: str) -> Iterator["View"]:
        return (self.at(**{dim: position}) for position in range(len(self.axes[dim])))

    def inside(self, /, **chosen: Any) -> "View":
        """Select positions along time or space, for a view of one step size."""
        if not chosen:
            return self
        return View(self.reader, self.index | {name: np.atleast_1d(at) for name, at in chosen.items()}, self._whole)

    def where(self, wanted: dict[str, Any]) -> "View":
        """Select by value. A sampled name may have a value several times, and then all those samples are kept."""
        view = self
        for name, value in self.named(wanted).items():
            values = view.axes[name]
            found = positions(name, values, value)
            view = view.at(**{name: np.flatnonzero(np.isin(values, values[found])) if name in self.sampled else found})
        return view

    def named(self, wanted: Mapping[str, Any]) -> dict[str, Any]:
        """A selection under the names of the axes. Only a parameter's letter case counts; `lambda_` is `lambda`."""
        own = {f"{name}_": name for name in self.user_names if iskeyword(name)}
        own |= {written: name for name in self.user_names for written in (normalize("NFKC", name), name)}
        plain = {name: value for name, value in wanted.items() if name not in own}
        named = known_keys("the selection", plain, [name for name in self.axes if name not in own], self.user_names)
        return named | {own[name]: value for name, value in wanted.items() if name in own}

    def geometry(self, name: str, *dims: str) -> Array:
        """A measure of the operator, as by `along`. It is only an attribute where no parameter changes it."""
        if name in self.entries:
            return self.along(name, *dims)
        return np.broadcast_to(self.attrs[name], [len(self.axes[dim]) for dim in dims])

    def entry(self, name: str) -> Entry:
        group, _, own = name.strip("/").rpartition("/")
        if own not in self.reader.entries(group):
            raise KeyError(f"this result has no {name!r}. {suggestion(name, self.entries)}")
        return self.reader.entries(group)[own]

    def selected(self, name: str) -> list[Array]:
        """The positions along each dimension of an array."""
        entry = self.entry(name)
        return [self.index.get(dim, np.arange(size)) for dim, size in zip(entry.dims, entry.shape, strict=True)]

    def read(self, name: str) -> Array:
        self.entry(name)  # which names what there is instead
        return self.reader.read(name, None if self._is_whole else self.selected(name))

    def along(self, name: str, *dims: str) -> Array:
        """With just these axes, then time and space: repeated along an axis it lacks, and the first of any other."""
        dims = tuple(map(self.dimension, dims))
        own = self.entry(name).dims
        if "" in own:
            raise InputError(f"{self.name} is damaged: {name} has lost the names of its axes; run the sweep again")
        others = [dim for dim in own if dim in self.dims and dim not in dims]
        values = self.at(**{dim: 0 for dim in others if len(self.index[dim]) > 1}).read(name)
        order = [own.index(dim) for dim in dict.fromkeys((*others, *dims, *own)) if dim in own]
        values = values.transpose(order)[(0,) * len(others)]
        values = np.expand_dims(values, [axis for axis, dim in enumerate(dims) if dim not in own])
        shape = (*(len(self.index[dim]) for dim in dims), *values.shape[len(dims) :])
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def anywhere(self, mask: Array, *dims: str) -> Array:
        """From a mask over the cases: whether it holds for any, along just these axes."""
        ordered = np.moveaxis(mask, [self.case_dims.index(self.dimension(dim)) for dim in dims], range(len(dims)))
        return np.asarray(ordered.any(axis=tuple(range(len(dims), mask.ndim))))

    @property
    def group(self) -> str:
        """The history of the first selected step size."""
        return history_groups(self.axes)[0]

    @property
    def history_entries(self) -> dict[str, Entry]:
        return self.reader.entries(self.group)

    @property
    def space(self) -> dict[str, int]:
        """The size of each space dimension of the history; empty without fields, or for ordinary equations."""
        if (u := self.history_entries.get("u")) is None:
            return {}
        others = (*self.dims, "time", UNKNOWN_AXIS)
        return {dim: size for dim, size in zip(u.dims, u.shape, strict=True) if dim not in others}

    @property
    def has_operator(self) -> bool:
        return bool(json.loads(self.attrs["definition"])["problem"].get("kind") != "none")

    @property
    def is_system(self) -> bool:
        return "unknowns" in json.loads(self.attrs["definition"])["problem"]

    @property
    def has_norms(self) -> bool:
        """Say whether the norms over time were computed. With norms = false, their arrays hold only NaN."""
        return bool(self.attrs.get("norms", 1))

    @property
    def has_fields(self) -> bool:
        return "u" in self.history_entries

    @cached_property
    def unknowns(self) -> list[str]:
        """Of a system whose fields are stored."""
        return self.reader.read(f"{self.group}/{UNKNOWN_AXIS}").tolist() if UNKNOWN_AXIS in self.history_entries else []

    @property
    def coordinates(self) -> list[str]:
        """Of the stored fields. Where the operator has no y, a parameter may have that name."""
        return [name for name in self.history_entries if name in SPACE and name not in self.user_names]

    @property
    def edges(self) -> Array | None:
        """The pairs of neighbouring nodes, if the result has a mesh and all its nodes are selected."""
        has_mesh = "edges" in self.reader.entries(MESH) and "index" not in self.index
        return self.reader.read(f"{MESH}/edges") if has_mesh else None

    @cached_property
    def probes(self) -> list[str]:
        return self.reader.read(f"{self.group}/{PROBE_AXIS}").tolist() if PROBE_AXIS in self.history_entries else []

    @cached_property
    def events(self) -> list[str]:
        keys = json.loads(self.attrs.get("definition", "{}")).get("problem", {})
        return [key.partition(".")[2] for key in keys if key.startswith(f"{EVENTS}.")]

    @cached_property
    def event_quantities(self) -> list[str]:
        """The unknowns and probes whose values are stored at each firing."""
        group = event_group(self.events[0]) if self.events else EVENTS
        has_any = QUANTITY_AXIS in self.reader.entries(group)
        return self.reader.read(f"{group}/{QUANTITY_AXIS}").tolist() if has_any else []

    @property
    def case_groups(self) -> list[str]:
        """The root, and every group whose arrays run along the selected cases."""
        return ["", *history_groups(self.axes), *map(event_group, self.events)]

    @property
    def grading(self) -> float:
        """Of the first selected case."""
        return float(self.along("grading").item()) if "grading" in self.entries else 1.0

    def times(self, /, *dims: str, **inner: Array) -> Array:
        """Of the snapshots, as by `history`. Where the grading varies, so do they."""
        return self.history("t" if "t" in self.history_entries else "time", *dims, **inner)

    def history(self, name: str, /, *dims: str, **inner: Array) -> Array:
        """An array of the history, as by `along`; `inner` holds positions along time and space."""
        return self.inside(**inner).along(f"{self.group}/{name}", *dims)
