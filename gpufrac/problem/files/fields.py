"""A field, or a table of fields in time, from a file."""

import math
import re

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import choice
from gpufrac.errors import InputError
from gpufrac.problem.files.loading import DataFile, vector_shaped
from gpufrac.problem.files.text import Reading

_TIME_NAME = re.compile(r"(t|(?i:times?))\b")  # T is more likely a temperature


def field_or_table(file: DataFile, shape: tuple[int, ...], in_time: bool) -> tuple[Array | None, Array]:
    """Times, or None for a single field; and the values."""
    variables = (file.variables() or {}) if in_time else {}
    clocks = {name: read for name, read in variables.items() if _TIME_NAME.fullmatch(name.rsplit("/")[-1])}
    if "times" in file.options and not variables:
        raise InputError(f"`times` names a variable of a binary source file; remove it from {file.key}")
    if len(variables) > 1 and ("times" in file.options or clocks):
        times = file.read_variable(variables if "times" in file.options else clocks, "times").ravel()
        others = {name: read for name, read in variables.items() if name not in (*clocks, file.options.get("times"))}
        values = file.read_variable(variables if "variable" in file.options else others, "variable")
        if _squeezed(values.shape) != _squeezed(shape) or "times" in file.options:
            return times, _fields_in_time(file, times, values, shape)

    def fit(reading: Reading) -> tuple[Array | None, Array] | None:
        values = reading.values
        clock = next((column for column, name in enumerate(reading.header) if _TIME_NAME.match(name)), None)
        if timed := in_time and clock is not None:
            values = np.column_stack([values[:, clock], np.delete(values, clock or 0, axis=1)])
        if not timed and _squeezed(values.shape) == _squeezed(shape):
            return None, values.reshape(shape)
        if not timed and values.size == math.prod(shape) and vector_shaped(values) is not None:
            return None, _unflattened(file, values.reshape(1, -1), shape)[0]
        if in_time and values.ndim == 2 and len(values) > 1:
            times = values[:, 0].real if not values[:, 0].imag.any() else values[:, 0]
            if values.shape[1] == math.prod(shape) + 1:
                return times, _unflattened(file, values[:, 1:], shape)
            if values.shape[1] == 2 and timed:
                return times, values[:, 1]
        return None

    expected = f"{' × '.join(map(str, shape))} values, one for each unknown"
    if in_time:
        expected += f", or rows of a time and {math.prod(shape)} values"
    return file.choose(file.readings(), fit, expected)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _fields_in_time(file: DataFile, times: Array, values: Array, shape: tuple[int, ...]) -> Array:
    """Time is the first axis, or else the last."""
    if values.size == len(times) and vector_shaped(values) is not None:
        return values.ravel()
    for table in (values, np.moveaxis(values, -1, 0)) if values.ndim > 1 else ():
        if len(table) == len(times) and _squeezed(table.shape[1:]) == _squeezed(shape):
            return table.reshape(len(times), *shape)
        if table.shape == (len(times), math.prod(shape)):
            return _unflattened(file, table, shape)
    raise InputError(
        f"{file.name} has {len(times)} times and values of shape {values.shape}; they need {(len(times), *shape)}"
    )


def _unflattened(file: DataFile, rows: Array, shape: tuple[int, ...]) -> Array:
    if len(_squeezed(shape)) > 1:
        from_numpy = file.path.suffix.lower() in (".npy", ".npz")
        if "order" not in file.options and not from_numpy:
            raise InputError(
                f"{file.name} lists the {' × '.join(map(str, shape))} grid in one line, which is ambiguous. Beside "
                '`file`, add order = "C" if the last axis varies fastest, or order = "F" if x does, as in MATLAB'
            )
        if choice(f"{file.key}.order", file.options.get("order", "c"), ("c", "f")) == "f":
            return rows.T.reshape((*shape, len(rows)), order="F").transpose(-1, *range(len(shape)))
    return rows.reshape(len(rows), *shape)
