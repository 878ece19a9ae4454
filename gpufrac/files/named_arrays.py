"""Measurements that come as named arrays, from Python or from a file, laid side by side as a table."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import count
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.files.clocks import clocks_by_name
from gpufrac.files.layout import is_gap, is_label, is_word
from gpufrac.files.loading import DataFile, vector_shaped
from gpufrac.files.names import columns_headed
from gpufrac.files.reading import Reading
from gpufrac.files.roles import answers_to, is_uncertainty
from gpufrac.files.text import parse_number
from gpufrac.files.variables import Variable, Variables, dotted

DATES = "the times must be numbers; give the time since the start, in the unit of the model"
MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Selection:
    """A table, with the columns that the user's options name."""

    table: Reading
    clocks: list[int]  # by `times`
    groups: list[list[int]]  # by each entry of `column`

    @property
    def chosen(self) -> list[int]:
        return [column for group in self.groups for column in group]

    @property
    def paired_clocks(self) -> dict[int, int]:
        """The clock of each chosen column, if the user has listed one for each entry of `column`."""
        if len(self.clocks) != len(self.groups):
            return {}
        return {column: clock for clock, group in zip(self.clocks, self.groups, strict=True) for column in group}


def _number(name: str, item: Any) -> complex:
    if isinstance(item, datetime.date | datetime.time | datetime.timedelta) or (
        isinstance(item, str) and is_label(item) and not is_word(item)
    ):
        raise InputError(f"has {item} in {name}; {DATES}")
    try:
        return np.nan if is_gap(str(item)) else parse_number(str(item))
    except ValueError:
        raise InputError(f"has {shown(item)} in {name}, which is not a number; correct it, or make it NaN") from None


def _column(name: str, given: Any) -> Array:
    given = given.astype(float).filled(np.nan) if np.ma.is_masked(given) else given
    try:
        array = vector_shaped(np.asarray(given))
    except ValueError:
        array = None
    if array is None:
        raise InputError(f"has {name} = {shown(given)}, which must be one list of numbers")
    if array.dtype.kind in "mM":
        raise InputError(f"has {array[0]} in {name}; {DATES}")
    if array.dtype.kind not in "biufc":
        array = np.array([_number(name, item) for item in array.tolist()])
    if np.isinf(array).any():
        raise InputError(f"has inf in {name}; correct it, or make it NaN")
    return array + 0.0


def is_columns(given: Any) -> bool:
    """Say whether a user's value is a dict of columns or a data frame, and does not name a file."""
    return hasattr(given, "items") and all(str(name).lower() != "file" for name, _ in given.items())


def _texts(given: Any) -> list[str]:
    """Return a column of labels as text, in which a missing label is empty."""
    items = np.asarray(given, object).ravel().tolist()
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]
    return [
        "" if is_gap(text) and not isinstance(item, str | bytes) else text.strip()
        for item, text in zip(items, texts, strict=True)
    ]


def _holds_words(given: Any) -> bool:
    """Say whether a column holds words, and nothing else but gaps."""
    if getattr(getattr(given, "dtype", None), "kind", "O") in "biufcmM":
        return False
    texts = [text for text in set(_texts(given)) if not is_gap(text)]
    return bool(texts) and all(map(is_word, texts))


def table_of(columns: Sequence[tuple[str, Any]], label: str | None = None) -> Reading:
    """Return named lists as a table. Each may have its own times, so shorter ones are filled with gaps.

    As in a file, a column of words is at fault only once it is used, and one that is headed `label` keeps its text.
    """
    if not columns:
        raise InputError("has no columns; give one of times, and one for each thing that was measured")
    header = [name for name, _ in columns]
    labelled = columns_headed(header, label) if label else []
    texts = {
        place: _texts(given) for place, (_, given) in enumerate(columns) if place in labelled or _holds_words(given)
    }
    arrays = []
    faults = {}
    for place, (name, given) in enumerate(columns):
        try:
            arrays.append(_column(name, given))
        except InputError as error:
            if place not in texts:
                raise
            faults[place] = (0, str(error))
            arrays.append(np.full(len(texts[place]), np.nan))
    lengths = [len(array) for array in arrays]
    filled = [np.append(array, np.full(max(lengths) - len(array), np.nan)) for array in arrays]
    return Reading(np.column_stack(filled), header, frozenset(texts), texts=texts, faults=faults, lengths=lengths)


def _struct(name: str) -> str:
    return dotted(name).rpartition(".")[0]


def _field(name: str) -> str:
    return dotted(name).rpartition(".")[2]


def _length(variable: Variable) -> int:
    """Return the length of a vector, and 0 for any other variable."""
    shape = variable.shape or (1,)
    return max(shape) if math.prod(shape) == max(shape) > 1 else 0


def _named_by(file: DataFile, option: str, variables: Variables) -> list[list[str]]:
    """Return the variables that each entry of an option names: in full, by their field, or by counting the vectors."""
    found = []
    for given in file.listed(option):
        if not isinstance(given, str):
            vectors = [name for name, variable in variables.items() if _length(variable)]
            found.append([vectors[count(option, given, len(vectors)) - 1]])
            continue
        names = [name for name in variables if dotted(name) == dotted(given)]
        names = names or [name for name in variables if _field(name) == given]
        names = names or [name for name in variables if answers_to(_field(name), given)]
        if not names:
            raise InputError(f"has no {option} = {shown(given)}. {suggestion(given, list(variables)[:50])}")
        if len(set(map(_struct, names))) > 1:
            raise InputError(f'has {given} in several structs; name one in full, as in {option} = "{names[0]}"')
        found.append(names)
    return found


def _of_one_experiment(variables: Variables, named: list[str], targets: Sequence[str]) -> Variables:
    """Leave out the fields that other structs share with those of the `named` variables."""
    structs = set(map(_struct, named))
    fields = {_field(name) for name in variables if _struct(name) in structs}
    kept = {name: one for name, one in variables.items() if _struct(name) in structs or _field(name) not in fields}
    for target in () if named else targets:
        rivals = [name for name in kept if answers_to(_field(name), target)]
        if len(set(map(_struct, rivals))) > 1:
            raise InputError(
                f"has both {rivals[0]} and {rivals[-1]}; choose a struct with `variable`, or list those to fit, as in "
                f'column = ["{rivals[0]}"]'
            )
    return kept


def _likely_clocks(names: list[str], targets: Sequence[str]) -> list[str]:
    """Return the variables that are named as times, or else the first that starts like tobs or t_data."""
    places = clocks_by_name([_field(name) for name in names], targets)
    return [names[place] for place in places] or [name for name in names if re.match(r"t(?!emp)", _field(name))][:1]


def _relevant(
    variables: Variables, clocks: list[str], chosen: list[str], targets: Sequence[str], more: list[str]
) -> list[str]:
    """Return the variables to read, with the times of each struct before its values.

    A workspace holds much else. So a vector counts only if it is as long as the times or a measurement, and with
    `column`, only if it may be their uncertainty or is one of the `more` that describe the rows.
    """
    vectors = [name for name, variable in variables.items() if _length(variable)]
    arrays = [name for name, variable in variables.items() if variable.may_be_array]
    measured = chosen or [name for name in arrays if any(answers_to(_field(name), target) for target in targets)]
    others = [name for name in vectors if name not in (*measured, *more)]
    if not clocks:
        structs = set(map(_struct, measured))
        beside_values = [name for name in others if _struct(name) in structs]
        if _likely_clocks(beside_values, targets):  # A struct's own times come before any outside it.
            others = beside_values
        clocks = _likely_clocks(others, targets) or others[:1]  # As in a table, the first is the last resort.
    lengths = {_length(variables[name]) for name in (*clocks, *measured)}
    beside = [
        name for name in others if _length(variables[name]) in lengths and (not chosen or is_uncertainty(_field(name)))
    ]
    beside += [name for name in more if _length(variables[name]) in lengths]
    names = [name for name in variables if name in {*clocks, *measured, *beside}]
    order = [_struct(name) for name in names]
    sole_clocks = [name for name in clocks if [*map(_struct, clocks)].count(_struct(name)) == 1]
    return sorted(names, key=lambda name: (order.index(_struct(name)), name not in sole_clocks))


def _replicates(values: Any, lengths: set[int]) -> list[Any]:
    """Split a matrix into its columns, or its rows, if those are as long as one of the vectors."""
    if values.ndim == 2 and 1 < min(values.shape) <= MAX_COLUMNS and isinstance(values, np.ndarray):
        if values.shape[0] in lengths:
            return list(values.T)
        if values.shape[1] in lengths:
            return list(values)
    return [values]


def selection_in(
    file: DataFile, variables: Variables, targets: Sequence[str], describing: Sequence[str], label: str | None
) -> Selection | None:
    """Return the arrays of a file as a table; or None if a single variable or sheet has to be the table.

    Arrays with one of the `describing` names say where and how each value was measured, and `label` names the labels.
    """
    if "variable" in file.options:
        struct = dotted(str(file.option("variable")))
        variables = {name: one for name, one in variables.items() if dotted(name).startswith(f"{struct}.")}
    arrays = [variable for variable in variables.values() if variable.shape and variable.may_be_array]
    if len(arrays) < 2 or not any(map(_length, arrays)):
        return None
    clocks = [name for group in _named_by(file, "times", variables) for name in group]
    groups = _named_by(file, "column", variables)
    chosen = [name for group in groups for name in group]
    variables = _of_one_experiment(variables, [*clocks, *chosen], targets)
    more = [name for name in variables if any(columns_headed([_field(name)], wanted) for wanted in describing)]
    names = _relevant(variables, clocks, chosen, targets, more)
    lengths = {_length(variables[name]) for name in names}
    columns = []
    squares = []
    for name in names:
        values = variables[name].read()
        if values.ndim == 2 and values.shape[0] == values.shape[1] > 1:
            squares.append(name)
        is_note = values.dtype.kind in "US" and re.search(r"[^\W\d_]{2}", str(values.flat[0]))
        if not is_note or name in (*clocks, *chosen, *more):
            columns += [(name, part) for part in _replicates(values, lengths)]

    def places(wanted: list[str]) -> list[int]:
        return [place for name in wanted for place, (other, _) in enumerate(columns) if other == name]

    table = table_of([(_field(name), values) for name, values in columns], label)
    table.doubts += [f"{name} is square, and each of its columns was taken for one replicate" for name in squares]
    return Selection(table, places(clocks), list(map(places, groups)))
