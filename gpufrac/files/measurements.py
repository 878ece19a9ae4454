"""Measured curves: a column of times, and columns that are named after what they measure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.files.clocks import clock_of, doubt_clocks, find_clocks
from gpufrac.files.loading import DataFile, Shape
from gpufrac.files.named_arrays import DATES, MAX_COLUMNS, Selection, is_columns, selection_in, table_of
from gpufrac.files.names import numbers_rows, plain_unit, unit_in
from gpufrac.files.reading import Reading
from gpufrac.files.roles import CHOOSE, Role, answers_to, doubt_units, named, roles_of

_EXPECTED = "a column of times, and a column for each thing that was measured"


@dataclass(frozen=True)
class Series:
    """One column, without its gaps."""

    name: str  # of the probe or the unknown
    times: Array
    values: Array
    sigmas: Array | None
    time_unit: str  # as it is written in the file, or empty; like the next
    unit: str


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


def _check_lengths(table: Reading, columns: list[int]) -> None:
    if table.lengths and len({table.lengths[column] for column in columns}) > 1:
        sizes = ", ".join(f"{table.lengths[column]} in {table.header[column]}" for column in columns)
        raise InputError(f"needs columns of one length, and has {sizes}; write NaN for a missing value")


def _unit(table: Reading, column: int, name: str = "") -> str:
    """Return the unit of a column, from the row of units or from what its header has beside its `name`."""
    if table.unit(column):
        return plain_unit(table.unit(column))
    header = table.header[column] if table.header else ""
    return "" if header.casefold() == name.casefold() else unit_in(header)


def _one_series(table: Reading, role: Role, clock: int) -> Series:
    _check_lengths(table, [clock, role.column] if role.sigma is None else [clock, role.column, role.sigma])
    times = _values(table, clock)
    values = _values(table, role.column)
    is_given = ~np.isnan(values)
    is_lost = np.isnan(times) & is_given
    if is_lost.any():
        raise InputError(
            f"has no time for {values[is_lost][0]:g} in {table.name(role.column)}; add it, or remove the row"
        )
    units = (_unit(table, clock), _unit(table, role.column, role.name))
    if role.sigma is None:
        return Series(role.name, times[is_given], values[is_given], None, *units)
    sigmas = _values(table, role.sigma)[is_given]
    is_bad = ~(sigmas > 0)
    if is_bad.any():
        value = "a gap" if np.isnan(sigmas[is_bad][0]) else f"{sigmas[is_bad][0]:g}"
        raise InputError(
            f"has {value} in {table.name(role.sigma)} at t = {times[is_given][is_bad][0]:g}; each measured value needs "
            "a sigma greater than 0"
        )
    return Series(role.name, times[is_given], values[is_given], sigmas, *units)


def _candidates(table: Reading, targets: Sequence[str], clocks: Sequence[int]) -> list[int]:
    """Return the columns that could be measured ones. Text under the name of a probe counts, to be found at fault."""
    wordy = [column for column, header in enumerate(table.header) if column in table.labels and named(header, targets)]
    columns = [column for column in sorted([*table.columns, *wordy]) if column not in clocks]
    return [one for one in columns if not _is_empty(table, one) or (table.header and table.header[one] in targets)]


def _series(selection: Selection, targets: Sequence[str]) -> list[Series]:
    table = selection.table
    clocks = selection.clocks or find_clocks(table, targets, selection.chosen)
    for clock in table.dates.intersection(clocks):
        raise InputError(f"has dates or times of day in {table.name(clock)}; {DATES}")
    candidates = _candidates(table, targets, clocks)
    data_columns = [one for one in candidates if not (table.header and numbers_rows(table.header[one]))]
    roles = roles_of(table, candidates, selection.chosen, targets)
    used_clocks = []
    for role in roles:
        if role.column in selection.paired_clocks:
            used_clocks.append(selection.paired_clocks[role.column])
        else:
            used_clocks.append(clock_of(table, role, sorted(clocks), data_columns, is_alone=len(roles) == 1))

    found = [_one_series(table, role, clock) for role, clock in zip(roles, used_clocks, strict=True)]
    clock_by_column = {role.column: clock for role, clock in zip(roles, used_clocks, strict=True)}
    doubt_clocks(table, clock_by_column, targets, are_guesses=not selection.clocks)
    for role, clock, series in zip(roles, used_clocks, found, strict=True):
        doubt_units(table, used_clocks[0], clock)
        if not len(series.times):
            table.doubts.append(f"{table.name(role.column)} is empty")
    found = [series for series in found if len(series.times)]
    if not found:
        raise InputError(f"has no measured values; it needs a column for any of {', '.join(targets)}")
    _doubt_groups(table, _values(table, used_clocks[0]), [*clocks, *data_columns])
    return found


def _named_columns(file: DataFile, table: Reading, option: str) -> list[list[int]]:
    """Return the columns for each entry of an option. One name may stand for several replicates."""
    groups = []
    for given in file.listed(option):
        headers = table.header if isinstance(given, str) else []
        places = [place for place, header in enumerate(headers) if header == given.strip()]
        places = places or [place for place, header in enumerate(headers) if answers_to(header, given)]
        groups.append(places or [file.place(table, option, given)])
    return groups


def _in_file(file: DataFile, targets: Sequence[str]) -> list[Series]:
    def of_table(table: Reading) -> list[Series] | None:
        if not table.is_table or table.values.shape[1] < 2:
            return None
        clocks = [clock for group in _named_columns(file, table, "times") for clock in group]
        return _series(Selection(table, clocks, _named_columns(file, table, "column")), targets)

    def admits(shape: Shape) -> bool:
        return len(shape) == 2 and shape[1] <= MAX_COLUMNS

    contents = file.contents()
    with file.named_errors():
        selection = None if isinstance(contents, str) else selection_in(file, contents, targets)
    if selection is None:
        return file.choose(file.readings(contents, admits, _EXPECTED), of_table, _EXPECTED)
    return file.choose([selection.table], lambda _: _series(selection, targets), _EXPECTED)


def read_measurements(given: Any, targets: Sequence[str]) -> tuple[list[Series], DataFile | None]:
    """`targets` are the names that may be measured."""
    if not is_columns(given):
        if not (DataFile.is_named_by(given) or isinstance(given, str)):
            raise InputError(f'data = {shown(given)} must be {{ file = "measured.csv" }}, or a table of named columns')
        return _in_file(file := DataFile("data", given), targets), file
    try:
        table = table_of([(str(name), values) for name, values in given.items()])
        found = _series(Selection(table, [], []), targets)
    except InputError as error:
        raise InputError(f"data {error}".replace(CHOOSE, "remove it")) from None
    for doubt in dict.fromkeys(table.doubts):
        notice(f"in data, {doubt}")
    return found, None
