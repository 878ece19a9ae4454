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
from gpufrac.formulas.parsing import KEYWORDS, called_words, parse, words
from gpufrac.formulas.quantities import Check, Formula, Quantity, bound, quantity
from gpufrac.formulas.tree import Node
from gpufrac.operators.operator import Operator
from gpufrac.problem.axes import MAX_ORDER, axis_values, check_alpha, check_case_count, known_length
from gpufrac.problem.callables import parameters_named
from gpufrac.problem.samples import Sampled, is_sampled, sampled

MAX_PARAMETERS = 200
MAX_AXES = 16
MAX_NAME = 32

_DIMENSIONS = ("scheme", "tau", "steps", "tolerance", "p", "q", "time", "index", "probe", "unknown")
_SWEEP_KEYS = ("alpha", "scheme", "steps", "tau", "tolerance", "p", "q")
_NAME_PATTERN = r"[^\W\d_]\w*"  # a letter, then letters, digits or underscores
_MAX_DEPTH = 3  # formulas are looked for this deep in nested lists and tables
_TEXT_KEYS = (
    "file",
    "variable",
    "column",
    "scale",
    "samples",
)  # in those tables, these keys hold text that is no formula


def _reserved_meaning(name: str, operator: Operator, is_parameter: bool) -> str | None:
    """Return what a name already stands for, or None if it is free. Formulas read their words in any letter case."""
    lower = name.lower()
    if lower == "t":
        return "the time, or the final time"
    if lower == "alpha" or name == "α":
        return "the order alpha"
    if lower in operator.variables:
        return "a coordinate of this operator"
    if is_parameter and name == "u":
        return "the unknown"
    if name in (*_DIMENSIONS, "τ"):
        return "a dimension of the result"
    if lower in KEYWORDS:
        return "a word of formulas"
    if name in operator.taken:
        return "the imaginary unit in the operator"
    return None


def check_name(kind: str, name: Any, value: Any, operator: Operator) -> None:
    """Refuse a name that is malformed or already has a meaning. Its `kind` is "parameter" or "unknown"."""

    def refusal(reason: str) -> InputError:
        return InputError(f"{kind} {shown(name)} = {shown(value)} {reason}")

    is_word = isinstance(name, str) and re.fullmatch(_NAME_PATTERN, name) and name.isidentifier()
    if isinstance(name, str) and re.fullmatch(rf"{_NAME_PATTERN}\[.*\]", name):
        raise refusal("belongs to one group of a fit; take the values of a group, as in fit.group_values(label)")
    if not is_word or len(name) > MAX_NAME:
        raise refusal(f"needs another name: a letter, then letters, digits or _, {MAX_NAME} at most")
    is_parameter = kind == "parameter"
    meaning = _reserved_meaning(name, operator, is_parameter)
    if meaning:
        fix = f"rename it, to {name}_0 say"
        if is_parameter and name in _SWEEP_KEYS:
            fix += f", or give {name} in [sweep]"
        raise refusal(f"clashes with {meaning}; {fix}")


def _holds_text(key: Any) -> bool:
    return str(key).lower() in _TEXT_KEYS


def _formulas_in(value: Any, depth: int = _MAX_DEPTH) -> Iterator[str]:
    """Yield each string that is read as a formula, in a value or in its lists and tables."""
    if isinstance(value, str) and not DataFile.is_named_by(value):
        yield value
    elif isinstance(value, Mapping) and depth:
        for key, item in value.items():
            if not _holds_text(key):
                yield from _formulas_in(item, depth - 1)
    elif isinstance(value, list | tuple) and depth:
        for item in value:
            yield from _formulas_in(item, depth - 1)


def _words_in(value: Any) -> Iterator[str]:
    """Yield the names that occur in the formulas of a value."""
    for text in _formulas_in(value):
        yield from words(text)


def mentioned(names: Sequence[str], *values: Any) -> set[str]:
    """Return the names that formulas and callables among the values use. Formulas in lists and tables count too."""
    if not names:
        return set()
    found: set[str] = set()
    for value in values:
        if value is None or isinstance(value, (int, float)):
            continue
        found.update(_words_in(value))
        if callable(value):
            found |= parameters_named(value, names)
    return found.intersection(names)


def calls_any(names: Sequence[str], value: Any) -> bool:
    """Say whether a formula in the value has one of the names before a bracket, and not as a function."""
    return any(not set(names).isdisjoint(called_words(text)) for text in _formulas_in(value))


def mentions_alpha(*values: Any) -> bool:
    """Say whether a formula or a callable among the values uses alpha."""
    for value in values:
        if any(word.lower() in ("alpha", "α") for word in _words_in(value)):
            return True
    return any(parameters_named(value, ["alpha"]) for value in values if callable(value))


def _axis(name: str, given: Any) -> Array:
    """Return the checked values of a parameter that is a list or a range."""
    return np.array(axis_values(name, given, partial(checks.real, name)))


def _take_alpha(given: dict[str, Any]) -> float | None:
    """Remove a single value of alpha from the user's parameters, and return it."""
    for name in ("alpha", "α"):
        if name in given and checks.is_single(given[name]) and not is_sampled(given[name]):
            return check_alpha(given.pop(name), most=MAX_ORDER)
    return None


class Parameters:
    """The user's parameters. One with a single value is a constant, and a list or a range is an axis of the sweep.

    `given` holds them as the user wrote them, `constants` the single values, and `lengths` the length of each axis.
    `sampled` holds those that have a distribution, or a value for each sample.

    A single value under the name alpha is no parameter. It is kept apart as `alpha`, the order for a solve that gives
    none, so that the values of a fit can serve as they are.
    """

    def __init__(self, given: Any, operator: Operator) -> None:
        if given is None:
            given = {}
        if not isinstance(given, Mapping) or len(given) > MAX_PARAMETERS:
            raise InputError(
                f"parameters = {shown(given)} must be a table of up to {MAX_PARAMETERS} names, "
                'such as {"D": [0.1, 1]}'
            )
        self.given: dict[str, Any] = dict(given)
        self.alpha = _take_alpha(self.given)
        self.names = tuple(self.given)
        for name, value in self.given.items():
            check_name("parameter", name, value, operator)

        # They are read in order, since each may use the constants before it.
        self.constants: dict[str, float] = {}
        self.sampled: dict[str, Sampled] = {}
        swept = {}
        for name, value in self.given.items():
            if getattr(value, "ndim", None) == 0:
                value = value.item()
            value = self.resolved(name, value)
            if is_sampled(value):
                self.sampled[name] = sampled(name, value)
            elif checks.is_single(value):
                self.constants[name] = checks.real(name, value)
            else:
                swept[name] = value
        if len(swept) > MAX_AXES:
            raise InputError(f"parameters has {len(swept)} lists or ranges, and a sweep may have {MAX_AXES}")

        self._swept: dict[str, Any] = {}  # a range as its table, and a list as a checked array
        for name, values in swept.items():
            self._swept[name] = dict(values) if isinstance(values, Mapping) else _axis(name, values)
        self.lengths = {name: known_length(name, values) for name, values in self._swept.items()}
        check_case_count(self.lengths)

    @cached_property
    def axes(self) -> dict[str, Array]:
        """The values of each list or range. A range is spelt out only now, since it may be refused as too long."""
        axes = {}
        for name, values in self._swept.items():
            axes[name] = _axis(name, values) if isinstance(values, Mapping) else values
        return axes

    @property
    def with_alpha(self) -> dict[str, Any]:
        """The user's whole table, from which the same parameters can be made again."""
        return self.given if self.alpha is None else {"alpha": self.alpha} | self.given

    def formula(
        self,
        key: str,
        text: str,
        variables: Collection[str],
        unknowns: Sequence[str] = (),
        may_have_delta: bool = False,
        may_have_delays: bool = False,
    ) -> Node:
        """Parse a formula that may use the parameters, and put numbers in place of the constants."""
        tree = parse(key, text, variables, self.names, unknowns, may_have_delta, may_have_delays)
        return tree.bound(self.constants)

    def quantity(self, key: str, value: Any, check: Check) -> Quantity:
        """Return a checked number, or a formula if the value depends on alpha or on a parameter axis."""
        found = quantity(key, value, check)
        if isinstance(found, Formula):
            self.formula(key, value, ("alpha",))  # refuses names that are no parameters
        return bound(found, self.constants)

    def resolved(self, key: str, value: Any, depth: int = _MAX_DEPTH) -> Any:
        """Return a value, list or range with numbers for the formulas that use constants. They may not use axes."""
        if not self.names or not self.mentioned(value):
            return value
        if isinstance(value, Mapping) and depth:
            table = {}
            for entry, item in value.items():
                table[entry] = item if _holds_text(entry) else self.resolved(key, item, depth - 1)
            return table
        if isinstance(value, list | tuple) and depth:
            return [self.resolved(key, item, depth - 1) for item in value]
        if isinstance(value, str):
            return self._constant_value(key, value)
        return value

    def _constant_value(self, key: str, text: str) -> Any:
        """Evaluate a formula that may use constants only."""
        tree = self.formula(key, text, ())
        if tree.names:
            fix = "give a number"
            if key in self.names:
                fix += f", or write the formula where {key} is used"
            raise InputError(
                f"{key} = {shown(text)} may use only constants: parameters with a single value, given before it. "
                f"{min(tree.names)} is not one; {fix}"
            )
        return Formula(key, text, tree, check=lambda _, number: number).at({})

    def mentioned(self, *values: Any) -> set[str]:
        """Return the parameters that formulas and callables among the values use."""
        return mentioned(self.names, *values)

    def check_used(self, used: Collection[str]) -> None:
        """Refuse a parameter that is not among the names in use."""
        for name in self.names:
            if name not in used:
                raise InputError(
                    f"parameter {name} = {shown(self.given[name])} is not used; write {name}, in this letter case, in "
                    "a formula of the problem or the operator, or remove it"
                )

    def description(self) -> dict[str, str]:
        """Return text for each parameter: the value of a constant, or the place of an axis, as in "axis 1".

        Those that are sampled are left out, since the samples describe them.
        """
        places = {name: f"axis {place}" for place, name in enumerate(self.axes, 1)}
        return {name: places.get(name) or repr(self.constants[name]) for name in self.names if name not in self.sampled}
