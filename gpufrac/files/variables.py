"""The named arrays of a file, which are read on demand."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpufrac.errors import InputError


@dataclass(frozen=True)
class Variable:
    read: Callable[[], Any]
    shape: tuple[int, ...] | None  # None if only reading tells
    inner: bool = False  # a field of a struct, or something that cannot be read
    is_sheet: bool = False  # of a workbook

    @property
    def may_be_array(self) -> bool:
        return self.shape is None or math.prod(self.shape) > 1


Variables = dict[str, Variable]


def dotted(name: str) -> str:
    """Return the name of a field as MATLAB writes it, also from its path in an HDF5 file."""
    return name.strip().lstrip("/").replace("/", ".")


def struct_names(name: str, count: int) -> list[str]:
    """Return the names of the structs in an array of them, such as runs(1) and runs(2). A single one keeps its name."""
    return [name] if count == 1 else [f"{name}({number})" for number in range(1, count + 1)]


def unreadable(name: str, kind: str) -> Variables:
    """It is listed all the same, since it may be what the user means."""

    def refuse() -> None:
        raise InputError(f"holds {name} as {kind}, which cannot be read; save its numbers as a plain array")

    return {name: Variable(refuse, None, inner=True)}


def evident_variable(variables: Variables, as_matrix: bool) -> str | None:
    """The one that is meant when the user names none, if there is no rival."""
    if len(variables) == 1:
        return next(iter(variables))
    arrays = [name for name, variable in variables.items() if variable.may_be_array]
    outer = [name for name, variable in variables.items() if not variable.inner]
    if outer:
        return outer[0] if len(outer) == 1 and (outer[0] in arrays or not arrays) else None
    if as_matrix and "Problem.A" in variables and all(name.startswith("Problem.") for name in arrays):
        return "Problem.A"  # the SuiteSparse collection
    return arrays[0] if len(arrays) == 1 else None


def checked(matrix: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and a damaged one would crash it."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
