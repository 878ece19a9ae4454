"""The probes and the solution of a result as real columns, for tables and CSV."""

import math
from collections.abc import Callable

import numpy as np

from gpufrac.arrays import Array
from gpufrac.recorders.probes import PROBE_VALUES
from gpufrac.store.view import View
from gpufrac.views.tables import Columns

_MOST_COMPONENTS = 6  # of a list or a diagonal operator, for each to have a column
_MOST_VALUES = 20_000_000  # of the fields that are read for one table


def _real_columns(columns: Columns) -> Columns:
    """Return two columns for each complex one."""
    if not any(map(np.iscomplexobj, columns.values())):
        return columns
    return {f"{name} ({part})": getattr(values, part) for name, values in columns.items() for part in ("real", "imag")}


def probe_columns(view: View, *dims: str, **inner: Array) -> Columns:
    """Return the probes of one step size, each along those axes and then time."""
    if not view.probes:
        return {}
    values = np.moveaxis(view.history(PROBE_VALUES, *dims, **inner), -2, 0)
    return _real_columns(dict(zip(view.probes, values, strict=True)))


def _field_columns(name: str, values: Array, components: list[int]) -> Columns:
    """Return the columns of one unknown, whose last axis runs over its nodes or over those components."""
    if components:
        return _real_columns({f"{name}[{number}]": values[..., place] for place, number in enumerate(components)})
    if np.iscomplexobj(values):
        return {f"max |{name}|": np.abs(values).max(axis=-1)}
    return {f"min {name}": values.min(axis=-1), f"max {name}": values.max(axis=-1)}


def solution_columns(view: View, *dims: str, time: Array) -> Columns:
    """Return the unknowns of one step size, each along those axes and then time.

    A field gives its least and its largest value, or its norm if there is too much to read.
    """
    if not view.has_fields:
        return {}
    names = view.unknowns or ["u"]
    nodes = math.prod(view.space.values())
    leading = (*(view.sizes[dim] for dim in dims), len(time))
    if math.prod(leading) * len(names) * nodes > _MOST_VALUES and "u_norm" in view.history_entries:
        return {"u_norm": view.history("u_norm", *dims, time=time)}
    fields = np.moveaxis(view.history("u", *dims, time=time).reshape(*leading, len(names), nodes), -2, 0)
    is_list = view.coordinates == ["index"] and nodes * len(names) <= _MOST_COMPONENTS
    components = view.history("index").tolist() if is_list else []
    if nodes == 1 and components in ([], [0]):
        return _real_columns(dict(zip(names, fields[..., 0], strict=True)))
    columns: Columns = {}
    for name, values in zip(names, fields, strict=True):
        columns |= _field_columns(name, values, components)
    return columns


def at_last_time(view: View, columns_of: Callable[..., Columns], *dims: str) -> Columns:
    """Return the last time that each case keeps, as "t", and the columns then. The `dims` include that of the steps."""
    by_step = []
    for one in view.each(view.step_axis):
        if not one.history_entries:
            return {}
        last = np.array([one.history_entries["time"].shape[0] - 1])
        columns = columns_of(one, *dims, time=last)
        if not columns:
            return {}
        by_step.append(
            {name: values[..., 0] for name, values in ({"t": one.times(*dims, time=last)} | columns).items()}
        )
    axis = dims.index(view.step_axis)
    return {name: np.concatenate([columns[name] for columns in by_step], axis) for name in by_step[0]}
