"""Where each array of a result goes, and how large it is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.operators.operator import Operator
from gpufrac.problem.axes import STEP_AXIS, STEP_COUNT, case_axes, dimension
from gpufrac.problem.cases import STATUS
from gpufrac.problem.history import History, snapshot_count, snapshot_steps
from gpufrac.recorders.interface import Variable

FORMAT, FORMAT_VERSION = "gpufrac", 2
GEOMETRY = ("sector_angle", "numerical_range_angle", "numerical_radius")  # attributes; and variables, if they vary
SOLVERS = ("none", "numpy", "cpu", "cuda")

_STRUCTURE_BYTES = 1000  # of HDF5's own, for each array
_FLAG_BYTES = 6  # of a case's status, solved_by and marched_modes
_MEANINGS = {
    "scheme": "time-stepping scheme",
    "alpha": "order of the time derivative",
    "tau": "step size",
    "steps": "number of steps",
    "p": "exponent in time",
    "q": "exponent in space",
    "max_tau": "steps must be smaller than this; inf: no limit; 0: no step works",
    "probe": "name of the probe",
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


def history_group(steps: int) -> str:
    return f"history/steps_{steps}"


def given(name: str, dims: tuple[str, ...], values: Array, **attrs: Any) -> dict[str, Entry]:
    return {name: Entry(dims, values.shape, values.dtype, values, {"long_name": _MEANINGS.get(name, name), **attrs})}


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
        entries[name] = Entry(dims, tuple(len(coordinates[dim]) for dim in dims), variable.dtype, attrs=attrs)
    return entries


class Layout:
    """The root holds a row for each case. Histories differ in length, so each number of steps has a group."""

    def __init__(
        self,
        axes: Mapping[str, Array],
        history: History,
        variables: Mapping[str, Variable],
        operator: Operator,
        coordinates: Mapping[str, Array],
    ) -> None:
        """`coordinates` are those of the recorders' own dimensions."""
        self.history, self._axes, self._cases = history, axes, case_axes(axes)
        self._space = {**coordinates, **(operator.axes() if "u" in variables else {})}
        self._nodes = operator.coordinates() if "index" in self._space else {}
        self._timed = {name: variable for name, variable in variables.items() if "time" in variable.dims}
        self._plain = {name: variable for name, variable in variables.items() if name not in self._timed}

    def root(self, status: Array) -> dict[str, Entry]:
        """`status` has a row for each case, in order."""
        status = status.astype(np.int8).reshape([len(self._axes[name]) for name in self._cases])
        return (
            _entries(self._axes, self._plain, self._cases, **{STEP_AXIS: STEP_COUNT})
            | given("status", self._cases, status, coordinates=STEP_COUNT, **_flags(STATUS))
            | given("solved_by", self._cases, np.zeros_like(status), **_flags(SOLVERS))
            | given("marched_modes", self._cases, np.zeros(status.shape, np.int32))
        )

    def histories(self, final_time: float) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        leading = tuple(name for name in self._cases if name != STEP_AXIS)
        used = {*leading, *(dim for variable in self._timed.values() for dim in variable.dims)}
        for steps in self._axes[STEP_COUNT].tolist() if self._timed else []:
            own = {name: values for name, values in self._axes.items() if dimension(name) in used}
            own |= {"time": final_time * (snapshot_steps(self.history, steps) / steps), **self._space, **self._nodes}
            group = _entries(own, self._timed, leading, index=" ".join(self._nodes))
            entries |= {f"{history_group(steps)}/{name}": entry for name, entry in group.items()}
        return entries

    def case_bytes(self, snapshots: int) -> int:
        sizes = {name: len(values) for name, values in {**self._axes, **self._space}.items()} | {"time": snapshots}
        variables = (self._plain | self._timed).values()
        return _FLAG_BYTES + sum(
            np.dtype(v.dtype).itemsize * math.prod(sizes[dim] for dim in v.dims) for v in variables
        )

    def file_bytes(self, history: History) -> int:
        """With that history in place of its own."""
        each = math.prod(len(self._axes[name]) for name in self._cases if name != STEP_AXIS)
        labels = sum(values.nbytes for values in (*self._axes.values(), *self._space.values(), *self._nodes.values()))
        total = 8 * each + 16 * len(self._axes["alpha"]) + _STRUCTURE_BYTES * (len(self._plain) + 20)
        for count in (snapshot_count(history, steps) for steps in self._axes[STEP_COUNT].tolist()):
            total += each * self.case_bytes(count) + bool(count) * (8 * count + labels + 12 * _STRUCTURE_BYTES)
        return total
