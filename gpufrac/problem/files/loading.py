"""The one place where a user's numbers come in, from a file or from Python."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import choice, count, known_keys, size_text
from gpufrac.errors import InputError, notice, shown, suggestion
from gpufrac.problem.files.binary import Variables, binary_variables
from gpufrac.problem.files.limits import MAX_TEXT_BYTES, check_size
from gpufrac.problem.files.matrix_market import BANNER, read_matrix_market
from gpufrac.problem.files.text import Reading, decode, parse_number, read_table

Fitted = TypeVar("Fitted")


def _numeric(array: Any, keep_sparse: bool) -> Any:
    """A finite float64 or complex128 copy; complex only if it has to be."""
    is_sparse = hasattr(array, "tocsr")
    if is_sparse and not keep_sparse:
        check_size(array.shape)
        array, is_sparse = array.toarray(), False
    if array.dtype.kind not in "biufc":
        raise InputError(f"holds values of type {array.dtype}; it needs numbers")
    array = array.tocsr() if is_sparse else array
    values = array.data if is_sparse else array
    if not np.isfinite(values).all():
        place = "" if is_sparse or not values.ndim else f" at index {np.argwhere(~np.isfinite(values))[0].tolist()}"
        raise InputError(f"holds {values[~np.isfinite(values)][0]}{place}; every value must be finite")
    return array.astype(complex) if values.imag.any() else array.real.astype(float)


def as_numbers(key: str, value: Any, keep_sparse: bool = False) -> Any:
    """A number, nested lists of numbers or of strings such as "-3+4j", an array, or a sparse matrix."""
    try:
        if isinstance(value, bool) or np.ma.is_masked(value):
            raise ValueError
        array: Any = value if hasattr(value, "tocsr") else np.asarray(value)
        if array.dtype.kind in "UO":
            array = np.array([parse_number(str(item)) for item in array.flat]).reshape(array.shape)
        return _numeric(array, keep_sparse)
    except InputError as error:
        raise InputError(f"{key} = {shown(value)} {error}") from None
    except (ValueError, TypeError):
        raise InputError(f"{key} = {shown(value)} must hold only numbers, in rows of equal length") from None


def vector_shaped(array: Array) -> Array | None:
    return array.ravel() if array.size and array.size == max(array.shape, default=1) else None


class DataFile:
    """A path, or {"file": path} with any of `variable`, `column`, `decimal`, `order` and `times`."""

    @staticmethod
    def is_named_by(value: Any) -> bool:
        looks_like_file = isinstance(value, str) and re.search(r"\.[A-Za-z]\w{1,3}$", value) is not None
        return isinstance(value, Mapping | os.PathLike) or looks_like_file

    def __init__(self, key: str, value: Any) -> None:
        given = value if isinstance(value, Mapping) else {"file": value}
        self.options = known_keys(key, given, ("file", "variable", "column", "decimal", "order", "times"))
        path = self.options.pop("file", None)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f'{key} = {shown(value)} names no file; write {key} = {{ file = "data.csv" }}')
        self.key, self.path = key, Path(path).expanduser()
        self.name = f"{key} file {self.path}"
        if "decimal" in self.options:
            self.options["decimal"] = choice(f"{key}.decimal", self.options["decimal"], (".", ","))
        with self._named_errors():
            if not self.path.is_file():
                raise InputError("does not exist or is not a file; paths in a sweep file are relative to that file")
            with self.path.open("rb") as stream:
                self.checksum = hashlib.file_digest(stream, "sha256").hexdigest()
        options = "".join(f", {name} = {option!r}" for name, option in sorted(self.options.items()))
        self.description = f"{self.path.name} (SHA-256 {self.checksum[:16]}{options})"

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name} {error}") from None
        except Exception as error:  # the libraries behind five formats share no class of error
            raise InputError(f"{self.name} cannot be read ({error}); it may be damaged or cut short") from None

    def variables(self) -> Variables | None:
        """The arrays of a binary file; None for text."""
        with self._named_errors():
            return binary_variables(self.path)

    def read_variable(self, variables: Variables, option: str, keep_sparse: bool = False) -> Any:
        """The variable that the option names, or else the only one."""
        with self._named_errors():
            name = self.options.get(option, next(iter(variables)) if len(variables) == 1 else None)
            if not variables:
                raise InputError("holds no numeric array; save one at the top level of the file")
            if name is None:
                names = ", ".join(list(variables)[:20])
                raise InputError(f'holds {names}; choose one with {self.key} = {{ file = "...", {option} = "..." }}')
            if str(name).lstrip("/") not in variables:
                raise InputError(f"has no {option} = {shown(name)}. {suggestion(str(name), variables)}")
            return _numeric(variables[str(name).lstrip("/")](), keep_sparse)

    def readings(self, keep_sparse: bool = False) -> list[Reading]:
        variables = self.variables()
        if variables is not None:
            found = [Reading(self.read_variable(variables, "variable", keep_sparse), [])]
        else:
            with self._named_errors():
                if self.path.stat().st_size > MAX_TEXT_BYTES:
                    raise InputError(f"is text of more than {size_text(MAX_TEXT_BYTES)}; save it as .npy or .npz")
                text = decode(self.path.read_bytes())
                if self.path.suffix.lower() == ".mtx" or BANNER.search(text[:4096]):
                    found = [Reading(read_matrix_market(text), [])]
                else:
                    found = read_table(text, self.options.get("decimal"))
                found = [replace(one, values=_numeric(one.values, keep_sparse)) for one in found]
        return [self._column(found[0])] if "column" in self.options else found

    def _column(self, table: Reading) -> Reading:
        column, key = self.options["column"], f"{self.name}: column"
        if table.values.ndim != 2 or (isinstance(column, str) and not table.header):
            raise InputError(f"{key} = {shown(column)} needs a table, and a name needs a header; give a number from 1")
        names = [name.lower() for name in table.header]
        if isinstance(column, str):
            column = names.index(choice(key, column, names)) + 1
        return replace(table, values=table.values[:, count(key, column, table.values.shape[1]) - 1], header=[])

    def choose(self, readings: list[Reading], fit: Callable[[Reading], Fitted | None], expected: str) -> Fitted:
        """The one reading that `fit` accepts."""
        fitting = [(reading, fitted) for reading in readings if (fitted := fit(reading)) is not None]
        if not fitting:
            shapes = " or ".join(" × ".join(map(str, reading.values.shape)) or "1" for reading in readings)
            narrow = readings[0].values.ndim == 2 and 1 < readings[0].values.shape[1] <= 8 and "matrix" not in expected
            hint = '. To use one column, add column = 2 or column = "name" beside `file`' if narrow else ""
            raise InputError(f"{self.name} holds {shapes} values; it needs {expected}{hint}")
        if len(fitting) > 1:
            raise InputError(
                f'{self.name} is ambiguous: its commas could separate values or mark decimals. Add decimal = "." or '
                'decimal = "," beside `file`'
            )
        if fitting[0][0].objection:
            raise InputError(f"{self.name} {fitting[0][0].objection}")
        if fitting[0][0].doubt:
            notice(f"in {self.name}, {fitting[0][0].doubt}")
        return fitting[0][1]

    def array(
        self, fit: Callable[[Any], Fitted | None], expected: str, keep_sparse: bool = False, names: Sequence[str] = ()
    ) -> Fitted:
        """If a header holds the first of `names`, the columns with those names are taken, in that order."""

        def fit_reading(reading: Reading) -> Fitted | None:
            header = [re.split(r"[\s(\[]", name.lower())[0] for name in reading.header]
            columns = [header.index(name) for name in takewhile(header.__contains__, names)]
            return fit(reading.values[:, columns] if columns else reading.values)

        return self.choose(self.readings(keep_sparse), fit_reading, expected)
