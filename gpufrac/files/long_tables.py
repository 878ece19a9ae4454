"""What a long table says about each row, beside its time and its values: a place, conditions and a label."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.files.labels import tidy_label
from gpufrac.files.measured_columns import check_lengths, numbers_in, unit_of
from gpufrac.files.named_arrays import Selection
from gpufrac.files.names import axis_columns, columns_headed, name_for, time_columns, without_units
from gpufrac.files.reading import Reading
from gpufrac.files.roles import CHOOSE, Role, answers_to, is_uncertainty, named
from gpufrac.files.vocabulary import WHOLE_TABLES, Vocabulary

_NAME_AND_NUMBER = re.compile(r'[\s,;"]*([^\W\d][^=:,;\t"]{0,60}?)[\s=:,;"]+[-+]?\.?\d.{0,40}', re.S)  # as in dose = 12


def _tidy(cells: Sequence[str]) -> list[str]:
    tidied = {cell: tidy_label(cell) for cell in dict.fromkeys(cells)}
    return [tidied[cell] for cell in cells]


def _only_column(table: Reading, key: str, header: str) -> int:
    """Return the column that the user names as the value of a key."""
    columns = columns_headed(table.header, header)
    if not columns:
        hint = suggestion(header, filter(None, table.header)) if table.header else "Give it a header"
        raise InputError(f"has no column for {key} = {shown(header)}. {hint}")
    if len(columns) > 1:
        raise InputError(f"has {len(columns)} columns for {key} = {shown(header)}; rename or remove all but one")
    return columns[0]


class LongTable:
    """Finds the coordinates, the conditions and the labels in a table, and reads them for each measured column.

    `assigned` holds what the user gave beside `file` for t, a coordinate or a parameter: a number for all rows, or the
    header of its column. Making one changes the table. It marks those columns as labels, so that they pass for neither
    times nor measurements, and it adds a column for a single time.
    """

    def __init__(self, selection: Selection, vocabulary: Vocabulary, assigned: Mapping[str, Any]) -> None:
        self._table = selection.table
        self._chosen = selection.chosen
        self._vocabulary = vocabulary
        self._constants: dict[str, float] = {}
        self._column_of: dict[str, int] = {}
        for name, value in assigned.items():
            if isinstance(value, str):
                self._column_of[name] = _only_column(self._table, name, value)
            else:
                self._constants[name] = checks.real(name, value)
        self.clocks = self._assigned_clock() or selection.clocks
        self._find_columns()
        self._doubt_titles()
        self._label_column = self._find_labels()
        self._labels = [] if self._label_column is None else _tidy(self._table.texts[self._label_column])
        self._table.labels |= set(self.columns)
        self.units = {name: unit_of(self._table, column, name) for name, column in self._column_of.items()}
        self._fields = self._measured_fields()
        self.targets = self._targets()

    @property
    def columns(self) -> list[int]:
        """The columns that are set aside. One of labels may hold the times too, and then it is not."""
        of_labels = [] if self._label_column is None else [self._label_column]
        return [*self._column_of.values(), *(column for column in of_labels if not self._is_clock(column))]

    def _is_clock(self, column: int) -> bool:
        return column in self.clocks or bool(time_columns([self._table.header[column]], sure=True))

    def _assigned_clock(self) -> list[int]:
        """Return the column of the times that are assigned. A single time becomes a new column."""
        table = self._table
        if "t" in self._column_of:
            return [self._column_of.pop("t")]
        if "t" not in self._constants:
            return []
        if not table.header:
            raise InputError("has no header; beside a single time t, head its columns x and u, say")
        table.values = np.column_stack([table.values, np.full(len(table.values), self._constants.pop("t"))])
        table.header = [*table.header, "t"]
        if table.lengths:
            table.lengths = [*table.lengths, len(table.values)]
        return [len(table.header) - 1]

    def _find_columns(self) -> None:
        """Find the columns whose headers name a coordinate or a parameter that the user has not assigned."""
        table = self._table
        vocabulary = self._vocabulary
        taken = {*self._chosen, *self.clocks, *self._column_of.values()}
        headers = [
            "" if column in taken or self._is_measured(header) else header for column, header in enumerate(table.header)
        ]
        found = {name: axis_columns(headers, name) for name in vocabulary.coordinates}
        for column, header in enumerate(headers):
            name = name_for(header, vocabulary.parameters) or named(header, vocabulary.parameters)
            if name is not None and self._sets_parameter(column, name):
                found.setdefault(name, []).append(column)
        for name, columns in found.items():
            is_assigned = name in self._constants or name in self._column_of
            if columns and is_assigned and not self._chosen:
                raise InputError(
                    f"has {table.name(columns[0])}, although {name} is given beside `file`; remove one of the two"
                )
            if is_assigned or not columns:
                continue
            if len(columns) > 1:
                raise InputError(f"has {' and '.join(map(table.name, columns))}, and each could be {name}; keep one")
            self._column_of[name] = columns[0]

    def _is_measured(self, header: str) -> bool:
        """Say whether a header names something to measure, and not a parameter or a coordinate in just its letters."""
        name = named(header, self._vocabulary.measurable)
        spellings = without_units(header)
        return name is not None and (name in spellings or set(spellings).isdisjoint(self._vocabulary.describing))

    def _sets_parameter(self, column: int, name: str) -> bool:
        """Say whether a column that is named after a parameter sets it."""
        table = self._table
        may_be_sigma = is_uncertainty(table.header[column])
        if name not in self._vocabulary.free:
            if may_be_sigma:
                table.doubts.append(
                    f"{table.name(column)} sets the parameter {name}; an uncertainty is headed NAME_sigma"
                )
            elif self._chosen and name not in without_units(table.header[column]):  # It may be meant to be skipped.
                table.doubts.append(f"{table.name(column)} sets the parameter {name}; if it should not, rename it")
            return True
        if may_be_sigma:
            return False
        if not self._chosen:
            raise InputError(
                f"has {table.name(column)}, which would set {name}, but {name} is free. Take it out of `free`, or "
                f"{CHOOSE}"
            )
        table.doubts.append(f"{table.name(column)} was left out, since {name} is free")
        return False

    def _find_labels(self) -> int | None:
        group = self._vocabulary.group
        if group is None or (group.lower() in WHOLE_TABLES and not columns_headed(self._table.header, group)):
            return None
        column = _only_column(self._table, "group", group)
        for header in self._table.header:  # pandas numbers a repeated header so.
            if re.fullmatch(rf"{re.escape(self._table.header[column])}\.\d+", header):
                raise InputError(f"has labels under {group} and under {header}; put the blocks below each other")
        return column

    def _doubt_titles(self) -> None:
        """Point out a line above the header that looks like the value of a parameter."""
        for title in self._table.titles:
            named_number = _NAME_AND_NUMBER.fullmatch(title.rstrip(" \t,;"))
            name = named_number and name_for(named_number[1], self._vocabulary.parameters)
            if name and name not in (*self._column_of, *self._constants, *self._vocabulary.free):
                self._table.doubts.append(
                    f"the line {shown(' '.join(title.split()))} was skipped as a title, and does not set {name}; give "
                    f"{name} in a column, or beside `file`"
                )

    def _measured_fields(self) -> list[str]:
        """Return the unknowns that this table can measure at points, which needs every coordinate."""
        vocabulary = self._vocabulary
        known = {*self._column_of, *self._constants}
        missing = [name for name in vocabulary.coordinates if name not in (*known, *vocabulary.flat_coordinates)]
        if not missing and known.intersection(vocabulary.coordinates):
            # Among columns that the user has picked, a probe stays a probe.
            is_picked = bool(self._chosen) and self._constants.keys().isdisjoint(vocabulary.coordinates)
            return [name for name in vocabulary.fields if not (is_picked and name in vocabulary.probes)]
        only_fields = set(vocabulary.fields) - set(vocabulary.probes)
        names_field = any(named(header, vocabulary.measurable) in only_fields for header in self._table.header)
        if not vocabulary.probes or (names_field and not self._chosen):
            absent = " and ".join(missing or vocabulary.coordinates)
            point = ", ".join(f"{name} = 0.5" for name in vocabulary.coordinates)
            raise InputError(
                f"has no column for {absent}. The fit needs one, or it needs `probes` that say what was measured, "
                f"such as probes = {{ c = {{ {point} }} }}"
            )
        return []

    def _targets(self) -> list[str]:
        """Return the names that the measured columns may have. A picked column of another name is that of a probe."""
        probes = self._vocabulary.probes
        fields = self._fields
        if self._chosen and probes:
            headers = [self._table.header[column] for column in self._chosen if self._table.header]
            fields = [name for name in fields if any(answers_to(header, name) for header in headers)]
        return list(dict.fromkeys([*probes, *fields]))

    def check_used(self, roles: Sequence[Role]) -> None:
        """Refuse coordinates that no measured column has a use for, unless the user has picked the columns."""
        given = [name for name in self._vocabulary.coordinates if name in (*self._column_of, *self._constants)]
        if not given or not roles or any(role.name in self._fields for role in roles):
            return
        fault = f"{roles[0].name} is a probe, which does not move with {given[0]}"
        fix = f"head its column {self._vocabulary.fields[0]} to measure at those points"
        if not self._chosen:
            raise InputError(f"has values of {given[0]}, but {fault}; {fix}, or {CHOOSE}")
        self._table.doubts.append(f"{fault}; {fix}")

    def _numbers(self, name: str, role: Role, rows: Array) -> Array:
        """Return the value of a coordinate or a parameter in some rows, each of which must have one."""
        table = self._table
        if name not in self._column_of:
            return np.full(np.count_nonzero(rows), {**self._vocabulary.flat_coordinates, **self._constants}[name])
        column = self._column_of[name]
        check_lengths(table, [column, role.column])
        values = numbers_in(table, column)
        self._refuse_gaps(column, np.isnan(values) & rows)
        return np.asarray(values[rows])

    def _refuse_gaps(self, column: int, is_gap: Array) -> None:
        if is_gap.any():
            row = self._table.row_name(int(is_gap.argmax()))
            raise InputError(
                f"has a gap in {self._table.name(column)} {row}; fill it in, in every row that has a value"
            )

    def coordinates(self, role: Role, rows: Array) -> dict[str, Array]:
        """Return the coordinates of some rows of a measured column. A probe has none."""
        names = self._vocabulary.coordinates if role.name in self._fields else ()
        return {name: self._numbers(name, role, rows) for name in names}

    def conditions(self, role: Role, rows: Array) -> dict[str, Array]:
        """Return the value of each parameter that the table sets, in some rows of a measured column."""
        names = [name for name in self._vocabulary.parameters if name in (*self._column_of, *self._constants)]
        return {name: self._numbers(name, role, rows) for name in names}

    def labels(self, role: Role, rows: Array) -> Array | None:
        """Return the labels of some rows of a measured column, as text; or None if no column has any."""
        column = self._label_column
        if column is None:
            return None
        table = self._table
        check_lengths(table, [column, role.column])
        texts = self._labels
        labels = np.array(texts + [""] * (len(rows) - len(texts)), object)
        self._refuse_gaps(column, (labels == "") & rows)
        return np.asarray(labels[rows])

    def doubt_empty_groups(self, found_labels: Sequence[Array | None]) -> None:
        """Point out the labels whose rows have no measured value."""
        if self._label_column is None:
            return
        used = {label for labels in found_labels if labels is not None for label in labels.tolist()}
        empty = [label for label in dict.fromkeys(self._labels) if label and label not in used]
        if empty:
            self._table.doubts.append(f"no value was measured for {shown(empty)[1:-1]}, which is left out")
