"""Data given as a Python function."""

import inspect
from collections.abc import Callable, Sequence
from itertools import takewhile
from keyword import iskeyword
from typing import Any
from unicodedata import normalize

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown

_COORDINATES = ("t", "x", "y", "z")


def _arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those that have a name."""
    try:
        every = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()  # of np.vectorize
    except (TypeError, ValueError):
        return []
    return [one for one in every if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]


def _received(argument: str, parameters: Sequence[str]) -> str | None:
    """The parameter that an argument names. Python changes some letters, and forbids `lambda`."""
    return next((name for name in parameters if argument == normalize("NFKC", name) + "_" * iskeyword(name)), None)


def parameters_named(function: Callable[..., Any], parameters: Sequence[str]) -> set[str]:
    return {name for one in _arguments(function) if (name := _received(one.name, parameters))}


class UserFunction:
    """Called with a float t, if it takes one, with coordinate arrays of the grid's shape, and with what it names."""

    def __init__(
        self, key: str, function: Callable[..., Any], variables: tuple[str, ...], parameters: Sequence[str]
    ) -> None:
        self._key, self._function, plain = key, function, _arguments(function)
        named = {one.name: name for one in plain if (name := _received(one.name, parameters))}
        # With a default, beyond the coordinates, alpha is a value that the function has bound for itself.
        reached = [one for place, one in enumerate(plain) if one.default is one.empty or place < len(variables)]
        named |= {one.name: "alpha" for one in reached if one.name == "alpha"}
        self.names = frozenset(named.values())
        # The rest, as far as the variables reach or they have no default.
        rest = [
            one
            for place, one in enumerate(one for one in plain if one.name not in named)
            if one.default is one.empty or (place < len(variables) and one.kind != one.KEYWORD_ONLY)
        ]
        names, written = [one.name for one in rest], f"{key}({', '.join(one.name for one in plain)})"
        self._positional = list(variables)
        self._keywords: dict[str, str] = {}
        if key == "source" and "u" in names:
            raise InputError(
                f"{written} names the unknown u, and a source that depends on u is not supported yet. "
                f"Write {self._call}; a term such as -2*u belongs in the operator"
            )
        if sorted(names) == sorted(variables) or (named and set(names) <= set(variables)):
            given = {name: name for name in names}
        else:
            given = dict(zip(names, variables, strict=False))
            misleading = {*_COORDINATES, *map(str.lower, parameters)}
            for one, variable in zip(rest, variables, strict=False) if len(rest) == len(variables) else ():
                if one.name.lower() != variable and (one.name.lower() in misleading or one.default is not one.empty):
                    notice(
                        f"{written} is called as {self._call}, so its {one.name} is {variable}; "
                        "rename it to confirm that"
                    )
            if not named:
                return
        given |= named
        # By position for as long as no argument is skipped.
        leading = list(takewhile(lambda one: one.name in given and one.kind != one.KEYWORD_ONLY, plain))
        self._positional = [given.pop(one.name) for one in leading]
        self._keywords = given

    @property
    def _call(self) -> str:
        return f"{self._key}({', '.join([*self._positional, *self._keywords.values()])})"

    def __call__(self, variables: dict[str, Any], shape: tuple[int, ...]) -> Array:
        try:
            keywords = {argument: variables[name] for argument, name in self._keywords.items()}
            value = np.array(self._function(*(variables[name] for name in self._positional), **keywords))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"{self._key} failed when called as {self._call}, on arrays: {error}") from error
        if value.dtype.kind not in "biufc" or value.shape not in ((), shape):
            raise InputError(
                f"{self._key} returned {shown(value)} of shape {value.shape}; "
                f"return a number or an array of shape {shape}"
            )
        return np.broadcast_to(value.astype(complex if value.dtype.kind == "c" else float), shape)
