"""The key `data` of a fit: a table, a file, the sheets of a workbook, or a list of any of those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.errors import InputError, shown
from gpufrac.files.loading import FILE_KEYS, DataFile
from gpufrac.files.measurements import Series, series_in_columns, series_in_file
from gpufrac.files.named_arrays import is_columns
from gpufrac.files.variables import Variables
from gpufrac.files.vocabulary import Vocabulary

MAX_TABLES = 10_000


@dataclass(frozen=True)
class _Table:
    """The measured columns of one table, and where they came from."""

    series: list[Series]
    entry: int  # its place in the user's list, from 1
    file: DataFile | None = None
    sheet: str | None = None


def _split_options(given: Any, vocabulary: Vocabulary) -> tuple[Any, dict[str, Any]]:
    """Return the options of a file, and apart from them what is assigned to t, a coordinate or a parameter."""
    if not isinstance(given, Mapping):
        return given, {}
    names = [name for name in ("t", *vocabulary.describing) if name not in FILE_KEYS]
    assigned = {name: value for name, value in given.items() if name in names}
    fitted = [name for name in assigned if name in vocabulary.free]
    if fitted:
        name = fitted[0]
        raise InputError(
            f"data sets {name} = {shown(assigned[name])}, but {name} is free; take it out of one of the two"
        )
    return {name: value for name, value in given.items() if name not in assigned}, assigned


def _sheets(file: DataFile, contents: Variables | str, group: str | None) -> list[str]:
    """Return the sheets that are each a table; or none, if the file is a single table."""
    is_workbook = not isinstance(contents, str) and all(variable.is_sheet for variable in contents.values())
    if not is_workbook:
        return []
    if isinstance(file.options.get("variable"), list | tuple) or (group or "").lower() == "sheet":
        return [str(name) for name in file.listed("variable")] or list(contents)
    return []


def _tables(key: str, entry: int, given: Any, vocabulary: Vocabulary) -> list[_Table]:
    """Return the tables of one entry of `data`."""
    if is_columns(given):
        return [_Table(series_in_columns(key, given, vocabulary), entry)]
    if not (DataFile.is_named_by(given) or isinstance(given, str)):
        raise InputError(
            f'{key} = {shown(given)} must be {{ file = "measured.csv" }}, or a table of named columns, or a list'
        )
    options, assigned = _split_options(given, vocabulary)
    file = DataFile("data", options, other_keys=["t", *vocabulary.describing])
    contents = file.contents()
    tables = []
    for sheet in _sheets(file, contents, vocabulary.group):
        try:
            tables.append(_Table(series_in_file(file.sheet(sheet), contents, vocabulary, assigned), entry, file, sheet))
        except InputError as error:
            raise InputError(f'{error}. To fit only some sheets, list them, as in variable = ["a", "b"]') from None
    return tables or [_Table(series_in_file(file, contents, vocabulary, assigned), entry, file)]


def _file_labels(paths: Sequence[Path]) -> dict[Path, str]:
    """Return the name of each file without its ending; or as much of its path as tells all of them apart."""
    distinct = list(dict.fromkeys(paths))
    labels = [Path(path.name.removesuffix(".gz")).stem for path in distinct]
    for depth in range(1, max((len(path.parts) for path in distinct), default=0) + 1):
        if len(set(labels)) == len(labels):
            break
        labels = [Path(*path.parts[-depth:]).as_posix() for path in distinct]
    return dict(zip(distinct, labels, strict=True))


def _whole_labels(tables: Sequence[_Table], group: str) -> list[str]:
    """Return a label for each table: the name of its file or its sheet, or its number if it has no file."""
    of_files = _file_labels([table.file.path for table in tables if table.file])
    has_clash = any(str(table.entry) in of_files.values() for table in tables if not table.file)
    prefix = "table " if has_clash else ""
    labels = [of_files[table.file.path] if table.file else f"{prefix}{table.entry}" for table in tables]
    if group.lower() == "file":
        return labels
    for table in tables:
        if table.sheet is None and table.series[0].labels is None:
            origin = table.file.name if table.file else "data"
            raise InputError(
                f'group = {shown(group)} needs an Excel workbook, and {origin} is none; try group = "file"'
            )
    # Sheets of one name in different workbooks, such as Sheet1, are different groups.
    sheet_count = len({table.sheet for table in tables})
    if sheet_count == len({(label, table.sheet) for label, table in zip(labels, tables, strict=True)}):
        return [str(table.sheet) for table in tables]
    return [f"{label}/{table.sheet}" for label, table in zip(labels, tables, strict=True)]


def _is_list_of_tables(given: Any) -> bool:
    """Say whether a value is a list, other than one of numbers or of rows, which a message should show as a whole."""
    if not isinstance(given, list | tuple):
        return False
    return not any(isinstance(entry, list | tuple | float | int) for entry in given)


def read_series(given: Any, vocabulary: Vocabulary) -> tuple[list[Series], list[DataFile]]:
    """Return every measured column of the user's `data`, and the files that were read."""
    is_list = _is_list_of_tables(given)
    if is_list and not 1 <= len(given) <= MAX_TABLES:
        raise InputError(f"data = {shown(given)} must list from 1 to {MAX_TABLES:,} files or tables")
    tables = []
    for number, entry in enumerate(given if is_list else [given], 1):
        tables += _tables(f"table {number} of data" if is_list else "data", number, entry, vocabulary)
    files = list(dict.fromkeys(table.file for table in tables if table.file))

    every = [series for table in tables for series in table.series]
    if vocabulary.group is None or all(series.labels is not None for series in every):
        return every, files
    labelled = []
    for table, label in zip(tables, _whole_labels(tables, vocabulary.group), strict=True):
        for series in table.series:
            labels = np.full(len(series.times), label, object) if series.labels is None else series.labels
            labelled.append(replace(series, labels=labels))
    return labelled, files
