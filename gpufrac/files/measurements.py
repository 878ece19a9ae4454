"""Measured curves: a column of times, and columns that are named after what they measure."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.files.layout import is_gap, is_label, is_word
from gpufrac.files.loading import DataFile, Shape, vector_shaped
from gpufrac.files.names import numbers_rows, time_columns
from gpufrac.files.reading import Reading
from gpufrac.files.roles import CHOOSE, named, roles_of
from gpufrac.files.text import parse_number

_EXPECTED = "a column of times, and a column for each thing that was measured"
_DATES = "the times must be numbers; give the time since the start, in the unit of the model"
_WIDEST = 2000


@dataclass(frozen=True)
class Series:
    """One column, without its gaps."""

    name: str  # of the probe or the unknown
    times: Array
    values: Array
    sigmas: Array | None


def _clock(table: Reading, targets: Sequence[str]) -> int:
    clocks = [one for one in time_columns(table.header) if table.header[one] not in targets]
    if clocks := [one for one in clocks if one not in table.labels] or clocks:
        if len(clocks) > 1:
            table.doubts.append(f"times were taken from {table.name(clocks[0])}; `times` chooses another column")
        return clocks[0]
    if table.dates:
        return min(table.dates)
    others = [one for one in table.columns if not (table.header and numbers_rows(table.header[one]))]
    if not others or (table.header and named(table.header[others[0]], targets)):
        raise InputError("has no column of times; head one t or time")
    if table.header:
        table.doubts.append(f"{table.name(others[0])} was taken for the times; head it t to confirm that")
    return others[0]


def _values(table: Reading, column: int) -> Array:
    """With NaN in the gaps."""
    if column in table.faults and column not in table.gapped:
        raise InputError(table.faults[column][1].replace("correct it", "correct it or leave the cell empty"))
    table.used.append(column)
    if np.iscomplexobj(values := table.values[:, column]) and np.nan_to_num(values.imag).any():
        raise InputError(f"has complex numbers in {table.name(column)}; measurements must be real")
    return np.asarray(values.real)


def _doubt_groups(table: Reading, times: Array, used: Sequence[int]) -> None:
    """Where times repeat under different labels, the rows may be of different experiments."""
    if len(np.unique(times)) > len(times) / 2 + 1 or len(times) < 6:
        return
    for column in (one for one in range(table.values.shape[1]) if one not in used):
        labels = table.texts.get(column) or np.nan_to_num(table.values[:, column]).tolist()
        if 1 < len(set(labels)) <= len(times) / 3:
            table.doubts.append(f"all rows were fitted together, whatever their label in {table.name(column)}")


def _is_empty(table: Reading, column: int) -> bool:
    return column in table.gapped and bool(np.isnan(table.values[:, column]).all())


def _series(table: Reading, targets: Sequence[str], clock: int | None, chosen: list[int]) -> list[Series]:
    clock = _clock(table, targets) if clock is None else clock
    if clock in table.dates:
        raise InputError(f"has dates or times of day in {table.name(clock)}; {_DATES}")
    wordy = [one for one, header in enumerate(table.header) if one in table.labels and named(header, targets)]
    every = [one for one in sorted([*table.columns, *wordy]) if one != clock]
    every = [one for one in every if not _is_empty(table, one) or (table.header and table.header[one] in targets)]
    roles, times, found = roles_of(table, every, chosen, targets), _values(table, clock), []
    _doubt_groups(
        table, times, [clock, *(one for one in every if not (table.header and numbers_rows(table.header[one])))]
    )
    for column, name, sigma in roles:
        is_given = ~np.isnan(values := _values(table, column))
        sigmas = None if sigma is None else _values(table, sigma)[is_given]
        if (is_lost := np.isnan(times) & is_given).any():
            raise InputError(
                f"has no time for {values[is_lost][0]:g} in {table.name(column)}; add it, or remove the row"
            )
        if sigma is not None and sigmas is not None and (is_bad := ~(sigmas > 0)).any():
            value = "a gap" if np.isnan(sigmas[is_bad][0]) else f"{sigmas[is_bad][0]:g}"
            raise InputError(
                f"has {value} in {table.name(sigma)} at t = {times[is_given][is_bad][0]:g}; each measured value needs "
                "a sigma greater than 0"
            )
        if is_given.any():
            found.append(Series(name, times[is_given], values[is_given], sigmas))
        else:
            table.doubts.append(f"{table.name(column)} is empty")
    if not found:
        raise InputError(f"has no measured values; it needs a column for any of {', '.join(targets)}")
    return found


def _number(name: str, item: Any) -> complex:
    if isinstance(item, datetime.date | datetime.time | datetime.timedelta) or (
        isinstance(item, str) and is_label(item) and not is_word(item)
    ):
        raise InputError(f"has {item} in {name}; {_DATES}")
    try:
        return np.nan if is_gap(str(item)) else parse_number(str(item))
    except ValueError:
        raise InputError(f"has {shown(item)} in {name}, which is not a number; correct it, or make it NaN") from None


def _table_of(columns: Sequence[tuple[str, Any]]) -> Reading:
    arrays = []
    for name, given in columns:
        given = given.astype(float).filled(np.nan) if np.ma.is_masked(given) else given
        try:
            array = vector_shaped(np.asarray(given))
        except ValueError:
            array = None
        if array is None:
            raise InputError(f"has {name} = {shown(given)}, which must be one list of numbers")
        if array.dtype.kind in "mM":
            raise InputError(f"has {array[0]} in {name}; {_DATES}")
        arrays.append(array if array.dtype.kind in "iufc" else np.array([_number(name, one) for one in array.tolist()]))
        if np.isinf(arrays[-1]).any():
            raise InputError(f"has inf in {name}; correct it, or make it NaN")
    names = [name for name, _ in columns]
    if len(set(map(len, arrays))) != 1:
        sizes = ", ".join(f"{len(array)} in {name}" for name, array in zip(names, arrays, strict=True)) or "none"
        raise InputError(f"needs columns of one length, and has {sizes}; write NaN for a missing value")
    return Reading(np.column_stack(arrays) + 0.0, names)


def _in_file(file: DataFile, targets: Sequence[str]) -> list[Series]:
    def fit(table: Reading) -> list[Series] | None:
        if not table.is_table or table.values.shape[1] < 2:
            return None
        clock = file.column(table, "times") if "times" in file.options else None
        wanted = file.option("column", [])
        chosen = [file.place(table, "column", one) for one in (wanted if isinstance(wanted, list) else [wanted])]
        return _series(table, targets, clock, chosen)

    def admits(shape: Shape) -> bool:
        return len(shape) == 2 and shape[1] <= _WIDEST

    contents = file.contents()
    arrays = {} if isinstance(contents, str) or "variable" in file.options else contents
    vectors = {re.split("[/.]", name)[-1]: one for name, one in arrays.items() if one.shape and one.may_be_array}
    if len(vectors) < 2:
        return file.choose(file.readings(contents, admits, _EXPECTED), fit, _EXPECTED)
    with file.named_errors():
        table = _table_of([(name, one.read()) for name, one in vectors.items()])
    return file.choose([table], fit, _EXPECTED)


def _is_columns(given: Any) -> bool:
    """A dict, or a data frame."""
    return hasattr(given, "items") and all(str(name).lower() != "file" for name, _ in given.items())


def read_measurements(given: Any, targets: Sequence[str]) -> tuple[list[Series], DataFile | None]:
    """`targets` are the names that may be measured."""
    if not _is_columns(given):
        if not (DataFile.is_named_by(given) or isinstance(given, str)):
            raise InputError(f'data = {shown(given)} must be {{ file = "measured.csv" }}, or a table of named columns')
        return _in_file(file := DataFile("data", given), targets), file
    try:
        table = _table_of([(str(name), values) for name, values in given.items()])
        found = _series(table, targets, None, [])
    except InputError as error:
        raise InputError(f"data {error}".replace(CHOOSE, "remove it")) from None
    for doubt in table.doubts:
        notice(f"in data, {doubt}")
    return found, None
