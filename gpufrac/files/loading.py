"""The one place where a user's numbers come in, from a file or from Python."""

import copy
import hashlib
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import choice, count, known_keys
from gpufrac.errors import InputError, notice, shown, suggestion
from gpufrac.files.binary import binary_variables
from gpufrac.files.layout import ROW_NAMES
from gpufrac.files.limits import check_size, shape_text
from gpufrac.files.matrix_market import BANNER, matrix_market_variable
from gpufrac.files.names import columns_headed
from gpufrac.files.octave import octave_variables
from gpufrac.files.points import coordinates
from gpufrac.files.reading import Fitted, Reading
from gpufrac.files.table import read_table
from gpufrac.files.text import parse_number, read_text
from gpufrac.files.triplets import fitted_matrix
from gpufrac.files.variables import Variable, Variables, evident_variable
from gpufrac.formulas.parsing import constant

Shape = tuple[int, ...]
FILE_KEYS = ("file", "variable", "column", "decimal", "order", "times")
_FEW_VALUES = 100_000  # so few are read whatever their shape, for the better message


def _numeric(array: Any, keep_sparse: bool) -> Any:
    """A finite float64 or complex128 copy; complex only if it has to be."""
    is_sparse = hasattr(array, "tocsr")
    if is_sparse and not keep_sparse:
        check_size(array.shape)
        array = array.toarray()
        is_sparse = False
    if array.dtype.kind not in "biufc":
        raise InputError(f"holds values of type {array.dtype}; it needs numbers")
    array = array.tocsr() if is_sparse else array
    values = array.data if is_sparse else array
    if not np.isfinite(values).all():
        place = "" if is_sparse or not values.ndim else f" at index {np.argwhere(~np.isfinite(values))[0].tolist()}"
        raise InputError(f"holds {values[~np.isfinite(values)][0]}{place}; every value must be finite")
    return array.astype(complex) if values.imag.any() else array.real.astype(float)


def as_numbers(key: str, value: Any, keep_sparse: bool = False) -> Any:
    """A number, nested lists of numbers or of strings such as "-3+4j" and "-pi^2", an array, or a sparse matrix."""
    try:
        if isinstance(value, bool) or np.ma.is_masked(value):
            raise ValueError
        array: Any = value if hasattr(value, "tocsr") else np.asarray(value)
        if array.dtype.kind in "UO":
            array = np.array([_number(key, item) for item in array.flat]).reshape(array.shape)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{key} = {shown(value)} must hold only numbers, in rows of equal length") from None
    try:
        return _numeric(array, keep_sparse)
    except InputError as error:
        raise InputError(f"{key} = {shown(value)} {error}") from None


def _number(key: str, item: Any) -> complex:
    try:
        return parse_number(str(item))
    except ValueError:
        if not isinstance(item, str):
            raise
    return constant(key, str(item))


def vector_shaped(array: Array) -> Array | None:
    return array.reshape(-1) if array.size and array.size == max(array.shape, default=1) else None


class DataFile:
    """A path, or {"file": path} with any of `variable`, `column`, `decimal`, `order` and `times`."""

    @staticmethod
    def is_named_by(value: Any) -> bool:
        """A string names a file if it has an ending, which the exponent of "-1.e3" is not."""
        if isinstance(value, str):
            return bool(re.search(r"\.[A-Za-z]\w{1,3}$", value) and not re.search(r"\d\.[eEdD]\d+[ij]?$", value))
        return isinstance(value, Mapping | os.PathLike)

    def __init__(self, key: str, value: Any, other_keys: Iterable[str] = ()) -> None:
        """Check the options and take the checksum. The caller has taken the `other_keys`, which messages suggest."""
        given = value if isinstance(value, Mapping) else {"file": value}
        self.options = known_keys(key, given, FILE_KEYS, other_keys)
        path = self.options.pop("file", None)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f'{key} = {shown(value)} names no file; write {key} = {{ file = "data.csv" }}')
        self.key = key
        self.path = Path(path).expanduser()
        self.name = f"{key} file {self.path}"
        self._heeded: set[str] = set()
        if "decimal" in self.options:
            self.options["decimal"] = choice(f"{key}.decimal", self.options["decimal"], (".", ","))
        with self.named_errors():
            if not self.path.is_file():
                raise InputError("does not exist or is not a file; paths in a sweep file are relative to that file")
            with self.path.open("rb") as stream:
                self.checksum = hashlib.file_digest(stream, "sha256").hexdigest()
        options = "".join(f", {name} = {option!r}" for name, option in sorted(self.options.items()))
        self.description = f"{self.path.name} (SHA-256 {self.checksum[:16]}{options})"

    def sheet(self, name: str) -> "DataFile":
        """Return the same file with one of its sheets chosen, which its messages then name."""
        chosen = copy.copy(self)
        chosen.options = self.options | {"variable": name}
        chosen.name = f"the sheet {name} of {self.name}"
        return chosen

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name} {error}") from None
        except Exception as error:  # the libraries behind the formats share no class of error
            raise InputError(f"{self.name} cannot be read ({error}); it may be damaged or cut short") from None

    def option(self, name: str, default: Any = None) -> Any:
        """An option that is never asked for has no effect, and the user hears of it."""
        self._heeded.add(name)
        return self.options.get(name, default)

    def listed(self, name: str) -> list[Any]:
        """Return an option that may have one value or several."""
        given = self.option(name, [])
        return list(given) if isinstance(given, list | tuple) else [given]

    def contents(self, as_matrix: bool = False) -> Variables | str:
        """The named arrays or sheets, or else the text of a table."""
        with self.named_errors():
            variables = binary_variables(self.path)
            if variables is not None:
                return variables
            text = read_text(self.path)
            named_so = self.path.name.lower().endswith((".mtx", ".mtx.gz"))
            # Plain lists of entries go by that ending too.
            if BANNER.search(text if named_so else text[:4096]) or (named_so and not as_matrix):
                return {"": matrix_market_variable(text)}
            variables = octave_variables(text)
            return text if variables is None else variables

    def variable_name(self, variables: Variables, option: str, as_matrix: bool = False) -> str:
        """That which the option gives, or else the only one that can be meant."""
        if list(variables) == [""]:
            return ""
        if not variables:
            raise InputError(f"{self.name} holds no numeric array")
        given = self.option(option)
        if given is not None:
            for name in variables:  # a struct's field may also be written as its path in an HDF5 file
                if str(given).lstrip("/") in (name, name.replace(".", "/"), name.replace(".", "/value/") + "/value"):
                    return name
            raise InputError(f"{self.name} has no {option} = {shown(given)}. {suggestion(str(given), variables)}")
        evident = evident_variable(variables, as_matrix)
        if evident is None:
            names = ", ".join(list(variables)[:20])
            raise InputError(
                f'{self.name} holds {names}; choose one with {self.key} = {{ file = "...", {option} = "..." }}'
            )
        if len(variables) > 1:
            notice(f'in {self.name}, {evident} was read, of {len(variables)} variables; {option} = "..." chooses one')
        return evident

    def read(self, variable: Variable, admits: Callable[[Shape], bool], expected: str, keep_sparse: bool) -> Any:
        """An array, or the text of a sheet. `admits` is asked whether a large array could be of use at all."""
        with self.named_errors():
            if variable.shape and math.prod(variable.shape) > _FEW_VALUES and not admits(variable.shape):
                check_size(variable.shape, sparse=keep_sparse)
                raise InputError(f"holds {shape_text(variable.shape)} values; it needs {expected}")
            value = variable.read()
            return value if isinstance(value, str) else _numeric(value, keep_sparse)

    def readings(
        self,
        contents: Variables | str,
        admits: Callable[[Shape], bool],
        expected: str,
        keep_sparse: bool = False,
        label: str | None = None,
    ) -> list[Reading]:
        """Return the ways to read the contents. A column that is headed `label` keeps its text."""
        separator = None
        if not isinstance(contents, str):
            variable = contents[self.variable_name(contents, "variable", as_matrix=keep_sparse)]
            value = self.read(variable, admits, expected, keep_sparse or "column" in self.options)
            if not isinstance(value, str):
                return [Reading(value)]
            contents = value
            separator = "\t"
        with self.named_errors():
            return read_table(contents, self.option("decimal"), separator, label)

    def column(self, table: Reading, option: str) -> int:
        """The place of the column that an option names or counts."""
        return self.place(table, option, self.option(option))

    def place(self, table: Reading, option: str, column: Any) -> int:
        key = f"does not suit its options: {option}"
        if not table.is_table or (isinstance(column, str) and not table.header):
            raise InputError(
                f"{key} = {shown(column)} needs a table, and a name needs a header that names every column; "
                "give a number from 1"
            )
        if not isinstance(column, str):
            place = count(key, column, table.values.shape[1]) - 1
            if table.header[:1] in ([""], [ROW_NAMES]):
                table.doubts.append(f"{option} = {column} is {table.name(place)}: the unnamed first column counts")
            return place
        same = columns_headed(table.header, column)
        if not (same and column.strip()):
            raise InputError(f"{key} = {shown(column)} is not known. {suggestion(column, filter(None, table.header))}")
        if len(same) > 1:
            raise InputError(f"has {len(same)} columns headed {shown(column)}; give a number, as in {option} = 2")
        return same[0]

    def chosen_column(self, table: Reading) -> Array:
        return table.take([self.column(table, "column")])[:, 0]

    def choose(self, readings: list[Reading], fit: Callable[[Reading], Fitted | None], expected: str) -> Fitted:
        """The one reading that `fit` accepts, of those with the fewest guesses. `fit` may raise why it does not."""
        fitting = []
        errors = []
        for reading in readings:
            try:
                fitted = fit(reading)
                if fitted is not None:
                    fitting.append((reading, fitted))
            except InputError as error:
                cause = f". Note that {reading.header_doubt}" if reading.header_doubt else ""
                errors += [] if reading.guesses else [f"{error}{cause}"]
        if not fitting:
            raise InputError(f"{self.name} {errors[0] if errors else self._misfit(readings, expected)}")
        fitting.sort(key=lambda pair: pair[0].guesses)
        (reading, fitted), *rivals = fitting
        if rivals and rivals[0][0].guesses == reading.guesses == 0:
            fix = 'decimal = "." or decimal = "," beside `file`'
            if "column" not in self.options or rivals[0][0].shape[1] > 1:
                raise InputError(
                    f"{self.name} is ambiguous: its commas could separate values or mark decimals. Add {fix}"
                )
            reading.doubts.append(f"commas were read as separators, not as decimal marks; to settle it, add {fix}")
        objections = [reading.objections[column] for column in reading.used if column in reading.objections]
        if objections:
            raise InputError(f"{self.name} {objections[0]}")
        reading.doubt_the_first_row(fits_without=any(rival.shape[0] < reading.shape[0] for rival, _ in rivals))
        reading.doubt_the_order()
        unheeded = [name for name in self.options if name not in self._heeded]
        cautions = [reading.cautions[column] for column in reading.used if column in reading.cautions][:1]
        for doubt in (
            *dict.fromkeys(reading.doubts),
            *cautions,
            *(f"{name} = {shown(self.options[name])} has no effect" for name in unheeded),
        ):
            notice(f"in {self.name}, {doubt}")
        return fitted

    def _misfit(self, readings: list[Reading], expected: str) -> str:
        shapes = [reading.shape for reading in readings if not reading.guesses]
        if "column" in self.options:
            return f"holds {shapes[0][0]} values in that column; it needs {expected}"
        narrow = len(shapes[0]) == 2 and 1 < shapes[0][1] <= 8 and "matrix" not in expected
        hint = '. To use one column, add column = 2 or column = "name" beside `file`' if narrow else ""
        return f"holds {' or '.join(map(shape_text, shapes))} values; it needs {expected}{hint}"

    def array(
        self, fit: Callable[[Any], Fitted | None], expected: str, keep_sparse: bool = False, as_points: bool = False
    ) -> Fitted:
        """`keep_sparse` asks for a matrix, which may be a list of entries or edges; `as_points` for coordinates."""

        def admits(shape: Shape) -> bool:
            if "column" in self.options:
                shape = shape[:1]
            narrow_table = len(shape) == 2 and shape[1] <= 8 and (keep_sparse or as_points)
            square = keep_sparse and len(shape) == 2 and shape[0] == shape[1]
            return narrow_table or square or fit(np.broadcast_to(1.0, shape)) is not None

        def fit_reading(reading: Reading) -> Fitted | None:
            if "column" in self.options:
                return fit(self.chosen_column(reading))
            if keep_sparse:
                return fitted_matrix(reading, self.key, fit)
            return fit(coordinates(reading) if as_points else reading.numbers())

        return self.choose(
            self.readings(self.contents(keep_sparse), admits, expected, keep_sparse), fit_reading, expected
        )
