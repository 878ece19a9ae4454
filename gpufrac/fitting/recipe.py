"""The model of a fit as JSON, from which a result file can make it again.

The JSON holds the user's arguments and nothing else. They pass through the same checks as when they were first given.
A data file is kept as its path and its checksum.
"""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.errors import InputError, Notice
from gpufrac.files.loading import DataFile
from gpufrac.fitting.set_up import Statement
from gpufrac.operators.kinds import OPERATORS
from gpufrac.operators.operator import Operator
from gpufrac.problem.problem import EARLIEST_FINAL_TIME, Problem, arguments_of

MAX_KEPT_VALUES = 1_000_000  # in all arrays
_KIND = "kind of value"  # marks a table that stands for something else; no key of the user's has a space
_OBSTACLE = "obstacle"


class _NotKeptError(Exception):
    """It says what a model has that a file cannot hold."""


class _Encoder:
    def __init__(self, files: Sequence[DataFile]) -> None:
        self._files = {file.path: file for file in files}
        self._room = MAX_KEPT_VALUES

    def encoded(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str | os.PathLike):
            return self._text(os.fspath(value))
        if value is None or isinstance(value, bool | int | float):
            return value
        if isinstance(value, complex):
            return {_KIND: "complex", "parts": [value.real, value.imag]}
        if isinstance(value, Operator):
            return self._operator(value)
        if isinstance(value, Mapping):
            return {str(key): self.encoded(item) for key, item in value.items()}
        if hasattr(value, "tocoo"):
            matrix = value.tocoo()
            return {_KIND: "sparse", "parts": self.encoded([matrix.data, matrix.row, matrix.col, matrix.shape])}
        if isinstance(value, list | tuple | range):
            self._take_room(len(value))
            return [self.encoded(item) for item in value]
        if hasattr(value, "__array__"):
            return self._array(np.asarray(value))
        raise _NotKeptError("a callable" if callable(value) else f"an object of type {type(value).__name__}")

    def _take_room(self, count: int) -> None:
        self._room -= count
        if self._room < 0:
            raise _NotKeptError(f"arrays of more than {MAX_KEPT_VALUES:,} values")

    def _text(self, text: str) -> Any:
        file = self._files.get(Path(os.path.expanduser(text)))
        return text if file is None else {_KIND: "file", "parts": [str(file.path.absolute()), file.checksum]}

    def _array(self, array: Any) -> Any:
        if array.dtype.kind not in "biufc":
            return self.encoded(array.tolist())
        self._take_room(array.size)
        parts = [array.real.tolist(), array.imag.tolist() if array.dtype.kind == "c" else 0]
        return {_KIND: "array", "parts": [*parts, array.dtype.name]}

    def _operator(self, operator: Operator) -> Any:
        for kind, constructor in OPERATORS.items():
            if type(operator) is constructor:
                return {_KIND: "operator", "parts": [kind, self.encoded(operator.arguments)]}
        raise _NotKeptError("an operator of its own class")


def recipe_of(statement: Statement, files: Sequence[DataFile]) -> str:
    """Return the JSON of a model that has read those files; or, if it cannot be kept, JSON that says why."""
    parts = {"problem": arguments_of(statement.problem), "probes": statement.probes, "alpha": statement.alpha}
    try:
        return json.dumps(_Encoder(files).encoded(parts))
    except _NotKeptError as obstacle:
        return json.dumps({_OBSTACLE: str(obstacle)})


def _found_file(path: Path, checksum: str, folder: Path | None) -> Path:
    """Return where a data file is now: at its old path, or in the folder of the result."""
    for candidate in [path] if folder is None else [path, folder / path.name]:
        if candidate.is_file() and DataFile("the model's", candidate).checksum == checksum:
            return candidate
    raise InputError(f"its model has read {path}, which is gone or has changed; put that file beside the result")


def _decoded(table: dict[str, Any], folder: Path | None) -> Any:
    """Return what a table of the JSON stands for. The tables within it have been decoded."""
    match table.get(_KIND):
        case None:
            return table
        case "complex":
            return complex(*table["parts"])
        case "array":
            real, imaginary, dtype = table["parts"]
            return (np.array(real) + 1j * np.array(imaginary) if imaginary else np.array(real)).astype(dtype)
        case "sparse":
            from scipy.sparse import coo_array

            values, rows, columns, shape = table["parts"]
            return coo_array((values, (rows, columns)), shape=tuple(shape))
        case "file":
            path, checksum = table["parts"]
            return _found_file(Path(path), checksum, folder)
        case "operator":
            kind, arguments = table["parts"]
            return OPERATORS[kind](**arguments)
    raise ValueError(f"a value of the unknown kind {table[_KIND]}")


def statement_of(recipe: str, folder: Path | None) -> Statement:
    """Make the model of a stored fit again. `folder` is that of its result file."""
    if not recipe:
        raise InputError("its file is from release 0.2, which kept no model; fit again")
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):  # They were given when it was first made.
            parts = json.loads(recipe, object_hook=lambda table: _decoded(table, folder))
            if _OBSTACLE in parts:
                raise InputError(
                    f"its model has {parts[_OBSTACLE]}, which a file cannot hold; use the fit that gf.fit returns"
                )
            # Each solve sets its own final time. Until then, no table has to reach it.
            return Statement(Problem(T=EARLIEST_FINAL_TIME, **parts["problem"]), parts["probes"], parts["alpha"])
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(f"its model is damaged ({error}); fit again") from None
