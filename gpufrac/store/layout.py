"""Where each array of a result goes, and how large it is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.files.per_sample import SAMPLE
from gpufrac.formulas.quantities import names_of
from gpufrac.operators.operator import Operator
from gpufrac.problem.axes import STEP_AXIS, STEP_COUNT, case_axes, coordinate, dimension, step_axis
from gpufrac.problem.cases import STATUS
from gpufrac.problem.history import History, snapshot_count
from gpufrac.problem.sweep import Sweep
from gpufrac.recorders.events import FIRING_AXIS, QUANTITY_AXIS
from gpufrac.recorders.interface import Variable

FORMAT = "gpufrac"
FORMAT_VERSION = 3  # the newest
GEOMETRY = ("sector_angle", "numerical_range_angle", "numerical_radius")  # attributes; and variables, if they vary
MESH = "matrix-mesh"  # the name of a group, which no parameter can have
SAMPLED = "sampled"  # the attribute of a result with samples, which lists the coordinates along them
SOLVERS = ("none", "numpy", "cpu", "cuda")

_STRUCTURE_BYTES = 1000  # of HDF5's own, for each array
_FLAG_BYTES = 6  # of a case's status, solved_by and marched_modes
_MEANINGS = {
    "scheme": "time-stepping scheme",
    "alpha": "order of the time derivative",
    "tau": "step size",
    "steps": "number of steps",
    "tolerance": "bound on the L^2 error at the output times, over the largest norm of u",
    "grading": "step n ends at T (n/N)^grading",
    "t": "time of each snapshot",
    "p": "exponent in time",
    "q": "exponent in space",
    "max_tau": "steps must be smaller than this; inf: no limit; 0: no step works",
    "edges": "pairs of nodes that the matrices couple",
    "probe": "name of the probe",
    FIRING_AXIS: "number of the firing, from 0",
    QUANTITY_AXIS: "name of the unknown or the probe",
    "unknown": "name of the unknown",
    "sector_angle": "smallest |arg z| of an eigenvalue",
    "numerical_range_angle": "smallest |arg z| in the numerical range",
    "numerical_radius": "largest |z| in the numerical range",
    "sector_bound": "supremum of |z (z - A)^-1| over |arg z| < alpha pi / 2",
}


@dataclass(frozen=True)
class Entry:
    """An array of a result. Without `values` it starts as NaN, and is filled in as cases finish."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    values: Array | None = None
    attrs: dict[str, Any] = field(default_factory=dict)


def history_groups(axes: Mapping[str, Array]) -> list[str]:
    """For each step size or tolerance among these axes, or in these columns."""
    name = coordinate(step_axis(axes))
    return [f"history/{name}_{value!r}" for value in axes[name].tolist()]


def given(name: str, dims: tuple[str, ...], values: Array, **attrs: Any) -> dict[str, Entry]:
    return {name: Entry(dims, values.shape, values.dtype, values, {"long_name": _MEANINGS.get(name, name), **attrs})}


def mesh_entries(edges: Array | None) -> dict[str, Entry]:
    """Return the group from which figures and exports find the cells of a mesh, if there is one."""
    if edges is None or not len(edges):
        return {}
    entries = given("edge", ("edge",), np.arange(len(edges), dtype=np.int32))
    entries |= given("end", ("end",), np.arange(2))
    entries |= given("edges", ("edge", "end"), edges)
    return {f"{MESH}/{name}": entry for name, entry in entries.items()}


def _flags(meanings: tuple[str, ...]) -> dict[str, Any]:
    return {"flag_values": np.arange(len(meanings), dtype=np.int8), "flag_meanings": " ".join(meanings)}


def _entries(
    coordinates: Mapping[str, Array], variables: Mapping[str, Variable], leading: tuple[str, ...], **located: str
) -> dict[str, Entry]:
    """`located` names, for a dimension, the further coordinates that run along it."""
    entries: dict[str, Entry] = {}
    for name, values in coordinates.items():
        entries |= given(name, (next((dim for dim in located if name in located[dim].split()), name),), values)
    for name, variable in variables.items():
        dims = (*leading, *variable.dims)
        further = " ".join(located[dim] for dim in dims if dim in located)
        attrs = {"long_name": variable.meaning} | ({"coordinates": further} if further else {})
        shape = tuple(len(coordinates[dim]) for dim in dims)
        zeros = np.zeros(shape, variable.dtype) if np.dtype(variable.dtype).kind == "i" else None
        entries[name] = Entry(dims, shape, variable.dtype, zeros, attrs)
    return entries


def _bytes_of(variables: Mapping[str, Variable], sizes: Mapping[str, int]) -> int:
    return sum(np.dtype(one.dtype).itemsize * math.prod(sizes[dim] for dim in one.dims) for one in variables.values())


def _in_group(group: str, items: Mapping[str, Any]) -> dict[str, Any]:
    """Return the items of a group, by their names within it. The root is the group ""."""
    return {name.rpartition("/")[2]: item for name, item in items.items() if name.rpartition("/")[0] == group}


class Layout:
    """The root holds a row for each case, like the group of an event. Each number of steps has a group of histories."""

    def __init__(
        self,
        sweep: Sweep,
        variables: Mapping[str, Variable],
        operator: Operator,
        coordinates: Mapping[str, Array],
    ) -> None:
        """`coordinates` are those of the recorders' own dimensions."""
        self._sweep, self.history, self._axes, self._cases = sweep, sweep.history, sweep.axes, case_axes(sweep.axes)
        self._sampled = sweep.sampled
        self._along_samples = {SAMPLE: " ".join(sweep.sampled)} if sweep.sampled else {}
        self._leading = tuple(name for name in self._cases if name != step_axis(sweep.axes))
        names = dict.fromkeys(name.rpartition("/")[0] for name in variables if "/" in name)
        self._groups = {name: (_in_group(name, coordinates), _in_group(name, variables)) for name in names}
        variables = _in_group("", variables)
        self._space = {**_in_group("", coordinates), **(operator.axes() if "u" in variables else {})}
        self._nodes = operator.coordinates() if "index" in self._space else {}
        self._timed = {name: variable for name, variable in variables.items() if "time" in variable.dims}
        self._plain = {name: variable for name, variable in variables.items() if name not in self._timed}

    def root(self, status: Array) -> dict[str, Entry]:
        """`status` has a row for each case, in order."""
        status = status.astype(np.int8).reshape([len(self._axes[name]) for name in self._cases])
        located = ({} if self._sweep.is_adaptive else {STEP_AXIS: STEP_COUNT}) | self._along_samples
        further = {"coordinates": " ".join(located.values())} if located else {}
        return (
            _entries(self._axes | self._sampled, self._plain, self._cases, **located)
            | self._grouped(located)
            | given("status", self._cases, status, **further, **_flags(STATUS[: 5 if self._sweep.is_classic else None]))
            | given("solved_by", self._cases, np.zeros_like(status), **_flags(SOLVERS))
            | given("marched_modes", self._cases, np.zeros(status.shape, np.int32))
        )

    def _grouped(self, located: dict[str, str]) -> dict[str, Entry]:
        axes = {name: values for name, values in self._axes.items() if dimension(name) in self._cases} | self._sampled
        entries: dict[str, Entry] = {}
        for path, (coordinates, variables) in self._groups.items():
            group = _entries(axes | coordinates, variables, self._cases, **located)
            entries |= {f"{path}/{name}": entry for name, entry in group.items()}
        return entries

    def histories(self, final_time: float) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        sweep, used = (
            self._sweep,
            {*self._leading, *(dim for variable in self._timed.values() for dim in variable.dims)},
        )
        for path, steps in zip(history_groups(self._axes), sweep.counts.tolist(), strict=True) if self._timed else []:
            times = sweep.snapshot_times(final_time, steps)
            is_shared = times.size == times.shape[-1]
            own = {name: values for name, values in self._axes.items() if dimension(name) in used} | self._sampled
            own |= {"time": times.ravel() if is_shared else np.arange(times.shape[-1]), **self._space, **self._nodes}
            group = _entries(own, self._timed, self._leading, index=" ".join(self._nodes), **self._along_samples)
            if not is_shared:
                dims = sweep.variants.dims(names_of(sweep.grading))
                group |= given("t", (*dims, "time"), times.reshape(*(len(own[dim]) for dim in dims), -1))
                group["time"].attrs["long_name"] = "number of the snapshot; t holds its time"
            entries |= {f"{path}/{name}": entry for name, entry in group.items()}
        return entries

    def case_bytes(self, snapshots: int) -> int:
        sizes = {name: len(values) for name, values in {**self._axes, **self._space}.items()} | {"time": snapshots}
        total = _FLAG_BYTES + _bytes_of(self._plain | self._timed, sizes)
        for coordinates, variables in self._groups.values():
            total += _bytes_of(variables, {name: len(values) for name, values in coordinates.items()})
        return total

    def file_bytes(self, history: History) -> int:
        """With that history in place of its own."""
        each = math.prod(len(self._axes[name]) for name in self._leading)
        labels = sum(values.nbytes for values in (self._axes | self._sampled | self._space | self._nodes).values())
        total = 8 * each + 16 * len(self._sweep.alphas) + _STRUCTURE_BYTES * (len(self._plain) + 20)
        total += len(self._groups) * (labels + 12 * _STRUCTURE_BYTES)
        if self._sweep.samples is not None:
            total += self._axes[SAMPLE].nbytes * (1 + len(self._sampled))
        gradings = self._sweep.gradings
        for steps in replace(self._sweep, history=history).counts.tolist():
            count = snapshot_count(history, steps, gradings.item(0))
            total += each * self.case_bytes(count) + bool(count) * (
                8 * count * gradings.size + labels + 12 * _STRUCTURE_BYTES
            )
        return total
