"""A field, or a table of fields in time, from a file."""

import math
import re
from functools import partial

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import choice
from gpufrac.errors import InputError
from gpufrac.files.layout import ROW_NAMES
from gpufrac.files.limits import shape_text
from gpufrac.files.loading import DataFile, Shape, vector_shaped
from gpufrac.files.names import AXES, axis_columns, names_both_axes, numbers_rows, time_columns
from gpufrac.files.reading import Reading, real_if_possible
from gpufrac.files.variables import Variables

Fields = tuple[Array | None, Array]  # times, or None for a single field; and the values


def field_or_table(file: DataFile, shape: Shape, in_time: bool) -> Fields:
    points = math.prod(shape)
    expected = f"{shape_text(shape)} values, one for each unknown"
    if in_time:
        expected += f", or rows of a time and {points} values"
    elif "times" in file.options:
        raise InputError(f"`times` names the times of a source; remove it from {file.key}")
    contents = file.contents()
    if in_time and not isinstance(contents, str) and (found := _timed_variables(file, contents, shape, expected)):
        return found

    def admits(size: Shape) -> bool:
        if "column" in file.options:
            return size[0] == points or "times" in file.options
        return math.prod(size) == points or (in_time and len(size) == 2 and size[1] in (2, points + 1))

    fit = partial(_source if in_time else _field, file, shape)
    return file.choose(file.readings(contents, admits, expected), fit, expected)


def _timed_variables(file: DataFile, variables: Variables, shape: Shape, expected: str) -> Fields | None:
    """A source kept as one array of times and one of values."""
    arrays = {name: variable for name, variable in variables.items() if variable.shape is not None or variable.inner}
    names = list(arrays)
    places = time_columns([re.split("[/.]", name)[-1] for name in names], sure=True)
    clocks = {names[place]: arrays[names[place]] for place in places}
    named = isinstance(file.options.get("times"), str)
    if len(arrays) < 2 or not (named or (clocks and "times" not in file.options)):
        return None
    clock = file.variable_name(arrays if named else clocks, "times")
    others = {name: variable for name, variable in variables.items() if name not in (clock, *clocks)}
    variable = variables[file.variable_name(variables if "variable" in file.options else others, "variable")]
    if not named and squeezed(variable.shape or ()) == squeezed(shape):
        return None
    times = file.read(arrays[clock], lambda size: len(squeezed(size)) == 1, "a row of times", False).ravel()

    def admits(size: Shape) -> bool:
        return math.prod(size) in (len(times), len(times) * math.prod(shape)) or "column" in file.options

    def fit(table: Reading) -> Fields:
        values = file.chosen_column(table) if "column" in file.options else table.values
        if values.ndim > 1 and len(values) == values.shape[-1] == len(times):
            table.doubts.append("time was taken to go along the first axis, although the last is as long")
        return times, _fields_in_time(file, times, values, shape)

    return file.choose([Reading(file.read(variable, admits, expected, "column" in file.options))], fit, expected)


def _field(file: DataFile, shape: Shape, table: Reading) -> Fields | None:
    values = file.chosen_column(table) if "column" in file.options else table.numbers()
    if values.ndim == 2 and len(squeezed(shape)) == 2 and table.header and table.columns:
        values = _grid(table, values)
    if squeezed(values.shape) == squeezed(shape):
        field = values.reshape(shape)
    elif values.size == math.prod(shape) and vector_shaped(values) is not None:
        field = unflattened(file, values.reshape(1, -1), shape)[0]
    else:
        return None
    if table.header and "column" not in file.options and len(table.values) > 1:
        first = table.columns[0]
        if _is_place(table.header[first]) and sum(map(bool, table.header)) > 1:
            if table.column_coordinates(table.columns[1:]) is not None:
                raise InputError(f"has labels in {table.name(first)}, and without them it has one column too few")
            table.doubts.append(f"{table.name(first)} was read as values; `column` chooses another")
    return None, field


def _is_place(name: str) -> bool:
    return numbers_rows(name) or any(axis_columns([name], axis) for axis in AXES)


def _grid(table: Reading, values: Array) -> Array:
    """If its rows and columns are labelled with coordinates: in their order, and with x down the rows."""
    edge = table.columns[0] - 1
    across = table.column_coordinates(table.columns)
    down = table.row_coordinates(edge) if edge >= 0 else None
    axis = _axis_down(table, edge, across is not None)
    if not axis and (across is None or down is None):
        return values
    table.used.append(edge)
    for dimension, labels in enumerate((down, across)):
        if labels is not None and np.any(np.diff(labels) < 0):
            values = values.take(np.argsort(labels, kind="stable"), dimension)
            table.doubts.append(f"{('rows', 'columns')[dimension]} were put in the order of their labels")
    if table.guesses or axis == "y":
        span = "" if down is None else f", from {down.min():g} to {down.max():g}"
        table.doubts.append(
            f"{axis or 'x'} was taken to go down the rows{span}; the labels are not compared with the grid"
        )
    return values.T if axis == "y" else values


def _axis_down(table: Reading, edge: int, has_coordinates: bool) -> str:
    """The axis that the corner or the labels put down the rows, if any. R's X0.25 names none."""
    corner = table.header[edge].lower() if edge >= 0 else ""
    rows, columns = table.texts.get(edge, [""]), [table.header[column] for column in table.columns]
    axes = [
        axis
        for axis, other in (("x", "y"), ("y", "x"))
        if (corner.startswith(axis) and (has_coordinates or names_both_axes(corner)))
        or all(re.match(rf"(?i:{axis}) ?=|{axis}\d", label) for label in rows)
        or all(re.match(rf"{other} ?=", label.lower()) for label in columns)
    ]
    if len(axes) > 1:
        raise InputError("has labels that put both x and y down its rows; correct them")
    return "".join(axes)


def _source(file: DataFile, shape: Shape, table: Reading) -> Fields | None:
    clock = _clock(file, table)
    if clock is None:
        return _untimed_source(file, shape, table)
    times = table.take([clock])[:, 0]
    if "column" in file.options:
        if np.all(times == times[:1]):  # a snapshot, with its time beside each value
            return _field(file, shape, table)
        return times, file.chosen_column(table)
    others = [column for column in table.columns if column != clock]
    if others and table.header and table.header[others[0]] and numbers_rows(table.header[others[0]]):
        if table.header[others[0]] == ROW_NAMES:
            return None
        table.doubts.append(f"{table.name(others[0])} was read as values; if it numbers the rows, remove it")
    values = table.take(others)
    if len(times) > 1 and values.shape[1] == math.prod(shape):
        return times, unflattened(file, values, shape)
    return (times, values[:, 0]) if len(times) > 1 and values.shape[1] == 1 else None


def _clock(file: DataFile, table: Reading) -> int | None:
    if "times" in file.options:
        return file.column(table, "times")
    clocks = time_columns(table.header)
    clocks = [column for column in clocks if column not in table.labels] or clocks
    if len(clocks) > 1 or (clocks and clocks[:1] != table.columns[:1] and not time_columns(table.header, sure=True)):
        table.doubts.append(f"times were taken from {table.name(clocks[0])}; `times` chooses another column")
    return clocks[0] if clocks else None


def _untimed_source(file: DataFile, shape: Shape, table: Reading) -> Fields | None:
    """No column is named as the times."""
    suspects = _possible_times(table)
    if table.guesses and table.shape[1] == 1 and suspects:
        return None
    if (field := _field(file, shape, table)) is not None:
        if others := [column for column in suspects if table.used and column not in table.used]:
            table.doubts.append(
                f"the values were read as a field in space; if {table.name(others[0])} holds times, as numbers, "
                f"add times = {others[0] + 1} beside `file`"
            )
        return field
    if "column" in file.options or table.shape[1:] != (math.prod(shape) + 1,) or table.shape[0] < 2:
        return None
    values = table.numbers()
    times = real_if_possible(values[:, 0])
    if table.numbered and times[1] == 0:
        return None
    if table.header:
        table.doubts.append(f"{table.name(table.columns[0])} was taken for the times; head it t to confirm that")
    return times, unflattened(file, values[:, 1:], shape)


def _possible_times(table: Reading) -> list[int]:
    """Columns of dates, and those that rise from 0 without being named as places."""
    if not table.is_table or hasattr(table.values, "tocsr") or not table.values.size:
        return []
    rising = [
        int(column)
        for column in np.flatnonzero(table.values[0] == 0)
        if np.all(np.diff(table.values[:, column].real) > 0)
        and not (table.header and table.header[column] and _is_place(table.header[column]))
    ]
    return sorted([*rising, *table.dates])


def squeezed(shape: Shape) -> Shape:
    """Return a shape without its axes of length 1."""
    return tuple(size for size in shape if size != 1)


def _fields_in_time(file: DataFile, times: Array, values: Array, shape: Shape) -> Array:
    """Time is the first axis, or else the last."""
    if values.size == len(times) and vector_shaped(values) is not None:
        return values.ravel()
    for table in (values, np.moveaxis(values, -1, 0)) if values.ndim > 1 else ():
        if len(table) == len(times) and squeezed(table.shape[1:]) == squeezed(shape):
            return table.reshape(len(times), *shape)
        if table.shape == (len(times), math.prod(shape)):
            return unflattened(file, table, shape)
    raise InputError(f"has {len(times)} times and values of shape {values.shape}; they need {(len(times), *shape)}")


def unflattened(file: DataFile, rows: Array, shape: Shape) -> Array:
    """Return each row as a field of that shape. With several axes, the option `order` says which runs fastest."""
    if len(squeezed(shape)) > 1:
        from_numpy = file.path.suffix.lower() in (".npy", ".npz")
        if "order" not in file.options and not from_numpy:
            raise InputError(
                f"lists the {shape_text(shape)} grid in one line, which is ambiguous. Beside "
                '`file`, add order = "C" if the last axis varies fastest, or order = "F" if x does, as in MATLAB'
            )
        if choice("does not suit its options: order", file.option("order", "c"), ("c", "f")) == "f":
            return rows.T.reshape((*shape, len(rows)), order="F").transpose(-1, *range(len(shape)))
    return rows.reshape(len(rows), *shape)
