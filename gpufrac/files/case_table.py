"""A table of cases: a row for each, and a column for alpha or for a parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.files.loading import DataFile, as_numbers, vector_shaped
from gpufrac.files.named_arrays import MAX_COLUMNS, is_columns
from gpufrac.files.names import name_for, numbers_samples
from gpufrac.files.per_sample import PerSample
from gpufrac.files.reading import Reading
from gpufrac.files.variables import Variables, dotted

_KEY = "samples"
_EXPECTED = "a header that names alpha or a parameter in each column, and a row for each case"


def _places(headers: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """Return the column of each name that has one. Of the other columns, only those that count the rows may stay."""
    places: dict[str, int] = {}
    for place, header in enumerate(headers):
        name = name_for(header, names)
        if name in places:
            raise InputError(f"has two columns for {name}, {headers[places[name]]!r} and {header!r}; remove one")
        if name is not None:
            places[name] = place
        elif not numbers_samples(header):
            raise InputError(
                f"has the column {shown(header)}, which names neither alpha nor a parameter; remove it, or add it to "
                f"the parameters. {suggestion(header, names)}"
            )
    if not places:
        raise InputError(f"has no column for any of {', '.join(names)}; it needs {_EXPECTED}")
    return places


def _of_table(table: Reading, names: Sequence[str]) -> dict[str, Array]:
    if not table.is_table or not table.header:
        raise InputError(f"has no header; it needs {_EXPECTED}")
    places = _places(table.header, names)
    for place in table.columns:
        if not table.header[place] and place > 0:
            raise InputError(f"has values but no name in {table.name(place)}; it needs {_EXPECTED}")
    if not len(table.values):
        raise InputError(f"has no rows; it needs {_EXPECTED}")
    return {name: table.take([place])[:, 0] for name, place in places.items()}


def _of_arrays(arrays: Sequence[tuple[str, Any]], names: Sequence[str]) -> dict[str, Any]:
    """Return the array of each name, from arrays with their headers."""
    places = _places([header for header, _ in arrays], names)
    return {name: arrays[place][1] for name, place in places.items()}


def _vectors(file: DataFile, variables: Variables) -> Variables:
    """Return the arrays of a file, or of the struct that `variable` names, if each is a vector; and else none."""
    if "variable" in file.options:
        struct = dotted(str(file.option("variable")))
        variables = {name: one for name, one in variables.items() if dotted(name).startswith(f"{struct}.")}
    are_vectors = all(
        one.shape is not None and np.prod(one.shape) == max(one.shape, default=1) for one in variables.values()
    )
    return variables if are_vectors and "" not in variables else {}


def _of_file(file: DataFile, names: Sequence[str]) -> dict[str, Any]:
    contents = file.contents()
    vectors = {} if isinstance(contents, str) else _vectors(file, contents)
    if vectors:
        with file.named_errors():
            return _of_arrays([(dotted(name).rpartition(".")[2], one.read()) for name, one in vectors.items()], names)
    readings = file.readings(contents, lambda shape: len(shape) == 2 and shape[1] <= MAX_COLUMNS, _EXPECTED)
    return file.choose(readings, lambda table: _of_table(table, names), _EXPECTED)


def _column(title: str, name: str, given: Any) -> Array:
    """Return the numbers of one column. `title` names its table in messages."""
    try:
        values = vector_shaped(as_numbers(name, given))
    except InputError as error:
        raise InputError(f"in {title}, the column {error}") from None
    if values is None or values.dtype.kind == "c":
        raise InputError(f"in {title}, the column {name} = {shown(given)} must be one list of real numbers")
    return values


def read_case_table(given: Any, names: Sequence[str]) -> dict[str, PerSample]:
    """Return the columns of a file, a dict or a data frame, each under the one of the `names` that it stands for."""
    file = None
    if is_columns(given):
        try:
            found = _of_arrays([(str(header), values) for header, values in given.items()], names)
        except InputError as error:
            raise InputError(f"{_KEY} {error}") from None
    else:
        file = DataFile(_KEY, given)
        found = _of_file(file, names)
    title = _KEY if file is None else file.name
    columns = {name: _column(title, name, values) for name, values in found.items()}
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{len(values):,} in {name}" for name, values in columns.items())
        raise InputError(f"{title} needs columns of one length, and has {lengths}; give a value for each case in each")
    return {name: PerSample(name, values, file) for name, values in columns.items()}


def is_case_table(given: Any) -> bool:
    """Say whether the key `samples` holds a table, and not the number of samples."""
    return is_columns(given) or DataFile.is_named_by(given)
