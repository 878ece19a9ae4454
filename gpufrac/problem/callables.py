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

STATE = "the state y"  # as a variable; no parameter can have this name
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


def is_bound(function: Callable[..., Any], name: str, variables: int) -> bool:
    """Whether that argument has a default and follows the variables, as in `lambda t, x, u=2`. It then keeps it."""
    plain = _arguments(function)
    return any(one.name == name and one.default is not one.empty for one in plain[variables:])


def takes_state(function: Callable[..., Any], parameters: Sequence[str]) -> bool:
    """Whether it is the f(t, y) of an ordinary equation, and no function of t alone or of what it names."""
    plain = _arguments(function)
    rest = [one for one in plain if not _received(one.name, (*parameters, "u", "alpha")) and one.default is one.empty]
    if any(one.name == "u" for one in plain):
        return False
    names_y = "y" not in parameters and any(one.name == "y" for one in plain[:2] + rest)
    return len(rest) > 1 or names_y or not _has_signature(function)


def _has_signature(function: Callable[..., Any]) -> bool:
    """One of named arguments."""
    try:
        every = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(one.kind != one.VAR_POSITIONAL for one in every)


class UserFunction:
    """Called with what it names: a float t, coordinate arrays of the grid's shape, parameters and unknowns.

    Arguments with other names receive t and the coordinates by position.

    `parameters` holds the user's own names, with those of the unknowns.
    """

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
        if (named and len(names) > len(variables)) or (key.endswith("source") and "u" in names):
            stranger = next(name for name in reversed(names) if name not in variables)
            allowed = ", ".join([*variables, "alpha", *parameters]).replace(STATE, "y")
            raise InputError(f"{written} names {stranger}, which is not known here; it may name {allowed}")
        is_state = STATE in variables  # which may have any name
        if is_state:
            given = dict(zip(names, (STATE,) if len(names) == 1 else variables, strict=False))
            if not plain:
                return
        elif sorted(names) == sorted(variables) or (
            set(names) <= set(variables) and (named or _has_signature(function))
        ):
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

    def takes(self, variable: str) -> bool:
        return variable in (*self._positional, *self._keywords.values())

    @property
    def _call(self) -> str:
        return f"{self._key}({', '.join([*self._positional, *self._keywords.values()])})".replace(STATE, "y")

    def __call__(self, variables: dict[str, Any], shape: tuple[int, ...], may_fail: bool = False) -> Array:
        """If it `may_fail`, it is NaN outside its domain, as at math.sqrt(-1)."""
        try:
            keywords = {argument: variables[name] for argument, name in self._keywords.items()}
            value = np.array(self._function(*(variables[name] for name in self._positional), **keywords))
        except (TypeError, ValueError, ArithmeticError, IndexError) as error:
            if may_fail and isinstance(error, ValueError | ArithmeticError):
                return np.full(shape, np.nan)
            raise InputError(f"{self._key} failed when called as {self._call}, on arrays: {error}") from error
        if STATE in variables and value.shape == variables[STATE].shape:
            value = value.reshape(shape)
        elif STATE in variables and value.size < variables[STATE].size:  # one number would serve every component
            value = value.reshape(-1)
        if value.dtype.kind not in "biufc" or value.shape not in ((), shape):
            raise InputError(
                f"{self._key} returned {shown(value)} of shape {value.shape}; "
                f"return {'a number or ' * (STATE not in variables)}an array of shape {shape}"
            )
        return np.broadcast_to(value.astype(complex if value.dtype.kind == "c" else float), shape)
