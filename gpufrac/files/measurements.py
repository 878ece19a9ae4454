"""One table of measurements: a column of times, and columns that are named after what they measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.files.clocks import clock_of, doubt_clocks, find_clocks
from gpufrac.files.loading import DataFile, Shape
from gpufrac.files.long_tables import LongTable
from gpufrac.files.measured_columns import check_lengths, numbers_in, unit_of
from gpufrac.files.named_arrays import DATES, MAX_COLUMNS, Selection, selection_in, table_of
from gpufrac.files.names import columns_headed, numbers_rows, time_columns
from gpufrac.files.reading import Reading
from gpufrac.files.roles import CHOOSE, Role, answers_to, doubt_units, named, roles_of
from gpufrac.files.variables import Variables
from gpufrac.files.vocabulary import Vocabulary

_EXPECTED = "a column of times, and a column for each thing that was measured"


@dataclass(frozen=True)
class Series:
    """One measured column, without its gaps. Each array has an element for each row that is left."""

    name: str  # of the probe or the unknown
    times: Array
    values: Array
    sigmas: Array | None
    coordinates: dict[str, Array]  # the coordinates, if it is an unknown that was measured at points
    conditions: dict[str, Array]  # the parameters that the table sets
    labels: Array | None  # of the groups
    units: dict[str, str]  # of "t", of its name, of the coordinates and of the conditions; empty if there is none


def _doubt_groups(table: Reading, times: Array, used: Sequence[int]) -> None:
    """Where times repeat under different labels, the rows may be of different experiments."""
    if len(np.unique(times)) > len(times) / 2 + 1 or len(times) < 6:
        return
    for column in (one for one in range(table.values.shape[1]) if one not in used):
        labels = table.texts.get(column) or np.nan_to_num(table.values[:, column]).tolist()
        if 1 < len(set(labels)) <= len(times) / 3:
            table.doubts.append(
                f"all rows were fitted together, whatever their label in {table.name(column)}; `group` tells them apart"
            )


def _is_empty(table: Reading, column: int) -> bool:
    return column in table.gapped and bool(np.isnan(table.values[:, column]).all())


def _sigmas(table: Reading, column: int, times: Array, is_given: Array) -> Array:
    """Return the uncertainties of the rows that have a value."""
    sigmas = numbers_in(table, column)[is_given]
    is_bad = ~(sigmas > 0)
    if is_bad.any():
        value = "a gap" if np.isnan(sigmas[is_bad][0]) else f"{sigmas[is_bad][0]:g}"
        raise InputError(
            f"has {value} in {table.name(column)} at t = {times[is_given][is_bad][0]:g}; each measured value needs "
            "a sigma greater than 0"
        )
    return sigmas


def _one_series(table: Reading, role: Role, clock: int, long_table: LongTable) -> Series:
    check_lengths(table, [clock, role.column] if role.sigma is None else [clock, role.column, role.sigma])
    times = numbers_in(table, clock)
    values = numbers_in(table, role.column)
    is_given = ~np.isnan(values)
    is_lost = np.isnan(times) & is_given
    if is_lost.any():
        raise InputError(
            f"has no time for {values[is_lost][0]:g} in {table.name(role.column)}; add it, or remove the row"
        )
    return Series(
        name=role.name,
        times=times[is_given],
        values=values[is_given],
        sigmas=None if role.sigma is None else _sigmas(table, role.sigma, times, is_given),
        coordinates=long_table.coordinates(role, is_given),
        conditions=long_table.conditions(role, is_given),
        labels=long_table.labels(role, is_given),
        units={"t": unit_of(table, clock), role.name: unit_of(table, role.column, role.name)} | long_table.units,
    )


def _candidates(table: Reading, targets: Sequence[str], taken: Sequence[int]) -> list[int]:
    """Return the columns that could be measured ones. Text under the name of a probe counts, to be found at fault."""
    wordy = [column for column, header in enumerate(table.header) if column in table.labels and named(header, targets)]
    columns = [column for column in sorted([*table.columns, *wordy]) if column not in taken]
    return [one for one in columns if not _is_empty(table, one) or (table.header and table.header[one] in targets)]


def _series(selection: Selection, vocabulary: Vocabulary, assigned: Mapping[str, Any]) -> list[Series]:
    table = selection.table
    long_table = LongTable(selection, vocabulary, assigned)
    targets = long_table.targets
    clocks = long_table.clocks or find_clocks(table, targets, [*selection.chosen, *long_table.columns])
    for clock in table.dates.intersection(clocks):
        raise InputError(f"has dates or times of day in {table.name(clock)}; {DATES}")
    candidates = _candidates(table, targets, [*clocks, *long_table.columns])
    data_columns = [one for one in candidates if not (table.header and numbers_rows(table.header[one]))]
    roles = roles_of(table, candidates, selection.chosen, targets, vocabulary.describing)
    long_table.check_used(roles)
    used_clocks = []
    for role in roles:
        if role.column in selection.paired_clocks:
            used_clocks.append(selection.paired_clocks[role.column])
        else:
            used_clocks.append(clock_of(table, role, sorted(clocks), data_columns, is_alone=len(roles) == 1))

    found = [_one_series(table, role, clock, long_table) for role, clock in zip(roles, used_clocks, strict=True)]
    clock_by_column = {role.column: clock for role, clock in zip(roles, used_clocks, strict=True)}
    doubt_clocks(table, clock_by_column, targets, are_guesses=not long_table.clocks)
    for role, clock, series in zip(roles, used_clocks, found, strict=True):
        doubt_units(table, used_clocks[0], clock)
        if not len(series.times):
            table.doubts.append(f"{table.name(role.column)} is empty")
    found = [series for series in found if len(series.times)]
    if not found:
        raise InputError(f"has no measured values; it needs a column for any of {', '.join(targets)}")
    if vocabulary.group is None:
        _doubt_groups(table, numbers_in(table, used_clocks[0]), [*clocks, *data_columns, *long_table.columns])
    long_table.doubt_empty_groups(found_labels=[series.labels for series in found])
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


def series_in_file(
    file: DataFile, contents: Variables | str, vocabulary: Vocabulary, assigned: Mapping[str, Any]
) -> list[Series]:
    """Return the measured columns of a file or a sheet. `assigned` is as for `LongTable`."""

    def of_table(table: Reading) -> list[Series] | None:
        if not table.is_table or table.values.shape[1] < 2:
            return None
        clocks = [clock for group in _named_columns(file, table, "times") for clock in group]
        return _series(Selection(table, clocks, _named_columns(file, table, "column")), vocabulary, assigned)

    def admits(shape: Shape) -> bool:
        return len(shape) == 2 and shape[1] <= MAX_COLUMNS

    selection = None
    if not isinstance(contents, str):
        renamed = [value for value in assigned.values() if isinstance(value, str)]
        describing = [*vocabulary.describing, *renamed, *filter(None, [vocabulary.group])]
        with file.named_errors():
            selection = selection_in(file, contents, vocabulary.measurable, describing, vocabulary.group)
    if selection is None:
        return file.choose(file.readings(contents, admits, _EXPECTED, label=vocabulary.group), of_table, _EXPECTED)
    return file.choose([selection.table], lambda _: _series(selection, vocabulary, assigned), _EXPECTED)


def _index_columns(given: Any, vocabulary: Vocabulary, headers: Sequence[str]) -> list[tuple[str, Any]]:
    """Return the levels of a data frame's index that hold times, places, conditions or labels which no column holds."""
    index = getattr(given, "index", None)
    columns = []
    for level, name in enumerate(getattr(index, "names", ())):
        if name is None or index is None or columns_headed(headers, str(name)):
            continue
        is_clock = time_columns([str(name)], sure=True) and not time_columns(list(headers))
        wanted = [one for one in (*vocabulary.describing, vocabulary.group) if one and one not in vocabulary.free]
        if is_clock or any(columns_headed([str(name)], one) for one in wanted):
            columns.append((str(name), index.get_level_values(level).to_numpy()))
    return columns


def series_in_columns(key: str, given: Any, vocabulary: Vocabulary) -> list[Series]:
    """Return the measured columns of a dict or a data frame. A single value that is no measurement serves every row."""
    columns = [(str(name), values) for name, values in given.items()]
    columns = [*_index_columns(given, vocabulary, [name for name, _ in columns]), *columns]
    rows = max((len(values) for _, values in columns if not checks.is_single(values)), default=1)
    for place, (name, values) in enumerate(columns):
        if checks.is_single(values) and (name not in vocabulary.measurable):
            columns[place] = (name, [values] * rows)
    try:
        table = table_of(columns, vocabulary.group)
        found = _series(Selection(table, [], []), vocabulary, {})
    except InputError as error:
        raise InputError(f"{key} {error}".replace(CHOOSE, "remove it")) from None
    for doubt in dict.fromkeys(table.doubts):
        notice(f"in {key}, {doubt}")
    return found
