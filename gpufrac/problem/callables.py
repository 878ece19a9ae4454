"""Data given as a Python function."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown

_COORDINATES = ("t", "x", "y", "z")


def _parameters(function: Callable[..., Any], count: int) -> dict[str, bool]:
    """Whether each has a default, of those that `count` positional arguments reach and any others that have none."""
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()  # of np.vectorize
    except (TypeError, ValueError):
        return {}
    return {
        parameter.name: parameter.default is not parameter.empty
        for position, parameter in enumerate(parameters)
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and (parameter.default is parameter.empty or (position < count and parameter.kind != parameter.KEYWORD_ONLY))
    }


class UserFunction:
    """Called with a float t, if it takes one, and with coordinate arrays of the grid's shape."""

    def __init__(self, key: str, function: Callable[..., Any], variables: tuple[str, ...]) -> None:
        self._key, self._function, self._variables = key, function, variables
        names = _parameters(function, len(variables))
        written = f"{key}({', '.join(names)})"
        if key == "source" and "u" in names:
            raise InputError(
                f"{written} names the unknown u, and a source that depends on u is not supported yet. "
                f"Write {self._call}; a term such as -2*u belongs in the operator"
            )
        if "alpha" in names:
            raise InputError(f"{written} names alpha, which only a formula is given; write one, or {self._call}")
        if sorted(names) == sorted(variables):
            self._variables = tuple(names)
        elif len(names) == len(variables):
            for name, given in zip(names, variables, strict=True):
                if name != given and (name in _COORDINATES or names[name]):
                    notice(f"{written} is called as {self._call}, so its {name} is {given}; rename it to confirm that")

    @property
    def _call(self) -> str:
        return f"{self._key}({', '.join(self._variables)})"

    def __call__(self, variables: dict[str, Any], shape: tuple[int, ...]) -> Array:
        try:
            value = np.array(self._function(*(variables[name] for name in self._variables)))
        except (TypeError, ValueError) as error:
            raise InputError(f"{self._key} failed when called as {self._call}, on arrays: {error}") from error
        if value.dtype.kind not in "biufc" or value.shape not in ((), shape):
            raise InputError(
                f"{self._key} returned {shown(value)} of shape {value.shape}; "
                f"return a number or an array of shape {shape}"
            )
        return np.broadcast_to(value.astype(complex if value.dtype.kind == "c" else float), shape)
