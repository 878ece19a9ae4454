"""The user's own names for numbers: constants, and axes of the sweep."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.loading import DataFile
from gpufrac.formulas.parsing import KEYWORDS, parse, words
from gpufrac.formulas.quantities import Check, Formula, Quantity, bound, quantity
from gpufrac.formulas.tree import Node
from gpufrac.operators.operator import Operator
from gpufrac.problem.axes import axis_values, check_case_count, known_length
from gpufrac.problem.callables import parameters_named

MAX_PARAMETERS = 200
MAX_AXES = 16
MAX_NAME = 32

_DIMENSIONS = ("scheme", "tau", "steps", "tolerance", "p", "q", "time", "index", "probe", "unknown")
_DEPTH = 3  # of lists and tables that hold numbers
_TEXT_KEYS = ("file", "variable", "column", "scale")  # in those tables


def _clash(name: str, operator: Operator, is_parameter: bool) -> str | None:
    """Formulas read their own words in any letter case."""
    lower = name.lower()
    meanings = {
        "the time, or the final time": lower == "t",
        "the order alpha": lower == "alpha" or name == "α",
        "a coordinate of this operator": lower in operator.variables,
        "the unknown": is_parameter and name == "u",
        "a dimension of the result": name in (*_DIMENSIONS, "τ"),
        "a word of formulas": lower in KEYWORDS,
        "the imaginary unit in the operator": name in operator.taken,
    }
    return next((meaning for meaning, clashes in meanings.items() if clashes), None)


def check_name(kind: str, name: Any, value: Any, operator: Operator) -> None:
    """Of a "parameter" or an "unknown"."""
    given, is_parameter = f"{kind} {shown(name)} = {shown(value)}", kind == "parameter"
    is_word = isinstance(name, str) and re.fullmatch(r"[^\W\d_]\w*", name) and name.isidentifier()
    if not is_word or len(name) > MAX_NAME:
        raise InputError(f"{given} needs another name: a letter, then letters, digits or _, {MAX_NAME} at most")
    if meaning := _clash(name, operator, is_parameter):
        is_axis = is_parameter and name in ("alpha", "scheme", "steps", "tau", "tolerance", "p", "q")
        moved = f", or give {name} in [sweep]" * is_axis
        raise InputError(f"{given} clashes with {meaning}; rename it, to {name}_0 say{moved}")


def _texts(value: Any, depth: int = _DEPTH) -> Iterator[str]:
    if isinstance(value, str) and not DataFile.is_named_by(value):
        yield value
    elif isinstance(value, Mapping | list | tuple) and depth:
        named = value.items() if isinstance(value, Mapping) else enumerate(value)
        for key, item in named:
            if str(key).lower() in _TEXT_KEYS:
                continue
            yield from _texts(item, depth - 1)


def mentioned(names: Sequence[str], *values: Any) -> set[str]:
    """By formulas and callables among the values, also inside lists and tables."""
    found: set[str] = set()
    for value in values if names else ():
        found.update(word for text in _texts(value) for word in words(text))
        if callable(value):
            found |= parameters_named(value, names)
    return found.intersection(names)


def mentions_alpha(*values: Any) -> bool:
    in_texts = (word.lower() in ("alpha", "α") for value in values for text in _texts(value) for word in words(text))
    return any(in_texts) or any(parameters_named(value, ["alpha"]) for value in values if callable(value))


def _values(name: str, given: Any) -> Array:
    return np.array(axis_values(name, given, partial(checks.real, name)))


class Parameters:
    def __init__(self, given: Any, operator: Operator) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or len(given) > MAX_PARAMETERS:
            raise InputError(
                f"parameters = {shown(given)} must be a table of up to {MAX_PARAMETERS} names, "
                'such as {"D": [0.1, 1]}'
            )
        self.given: dict[str, Any] = dict(given)
        self.names = tuple(self.given)
        self.constants: dict[str, float] = {}
        for name, value in given.items():
            check_name("parameter", name, value, operator)
        lists = {}
        for name, value in given.items():
            value = self.resolved(name, value.item() if getattr(value, "ndim", None) == 0 else value)
            if checks.is_single(value):
                self.constants[name] = checks.real(name, value)
            else:
                lists[name] = value
        if len(lists) > MAX_AXES:
            raise InputError(f"parameters has {len(lists)} lists or ranges, and a sweep may have {MAX_AXES}")
        self._lists: dict[str, Any] = {
            name: dict(values) if isinstance(values, Mapping) else _values(name, values)
            for name, values in lists.items()
        }
        self.lengths = {name: known_length(name, values) for name, values in self._lists.items()}
        check_case_count(self.lengths)

    @cached_property
    def axes(self) -> dict[str, Array]:
        """The values of each list or range. A range is spelt out only now, since it may be refused as too long."""
        return {
            name: _values(name, given) if isinstance(given, Mapping) else given for name, given in self._lists.items()
        }

    def formula(self, key: str, text: str, variables: Collection[str], unknowns: Sequence[str] = ()) -> Node:
        """With the constants as numbers."""
        return parse(key, text, variables, self.names, unknowns).bound(self.constants)

    def quantity(self, key: str, value: Any, check: Check) -> Quantity:
        found = quantity(key, value, check)
        if isinstance(found, Formula):
            self.formula(key, value, ("alpha",))
        return bound(found, self.constants)

    def resolved(self, key: str, value: Any, depth: int = _DEPTH) -> Any:
        """A value, list or range with numbers for the formulas that use constants. They may not use axes."""
        if not self.names or not self.mentioned(value):
            return value
        if isinstance(value, Mapping) and depth:
            return {
                own: v if str(own).lower() in _TEXT_KEYS else self.resolved(key, v, depth - 1)
                for own, v in value.items()
            }
        if isinstance(value, list | tuple) and depth:
            return [self.resolved(key, item, depth - 1) for item in value]
        if not isinstance(value, str):
            return value
        if varying := sorted((tree := self.formula(key, value, ())).names):
            other_fix = f", or write the formula where {key} is used" * (key in self.names)
            raise InputError(
                f"{key} = {shown(value)} may use only constants: parameters with a single value, given before it. "
                f"{varying[0]} is not one; give a number{other_fix}"
            )
        return Formula(key, value, tree, lambda _, number: number).at({})

    def mentioned(self, *values: Any) -> set[str]:
        return mentioned(self.names, *values)

    def check_used(self, used: Collection[str]) -> None:
        for name in self.names:
            if name not in used:
                raise InputError(
                    f"parameter {name} = {shown(self.given[name])} is not used; write {name}, in this letter case, in "
                    "a formula of the problem or the operator, or remove it"
                )

    def description(self) -> dict[str, str]:
        places = {name: f"axis {place}" for place, name in enumerate(self.axes, 1)}
        return {name: places.get(name) or repr(self.constants[name]) for name in self.names}
