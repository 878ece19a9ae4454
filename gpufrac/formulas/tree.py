"""A formula as a small tree of known operations, evaluated with NumPy."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpufrac import special
from gpufrac.formulas import portable
from gpufrac.formulas.mittag_leffler import of_any_orders


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """Comparisons give 0.0 or 1.0, so that they add and subtract as numbers do."""
    return lambda *values: np.asarray(test(*values), dtype=float)


def _ordering(test: Callable[..., Any]) -> Callable[..., Any]:
    def compare(left: Any, right: Any) -> Any:
        if np.iscomplexobj(left) or np.iscomplexobj(right):
            raise TypeError("complex numbers have no order")
        return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))

    return compare


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    values = np.where(condition != 0, chosen, otherwise)
    return np.where(np.isnan(condition), np.nan, values) if np.isnan(condition).any() else values


_ELEMENTARY = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 sqrt cbrt abs sign floor ceil real imag conj"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _ELEMENTARY.split()},
    **{prefix + name: (getattr(np, "arc" + name), 1) for name in _INVERSES for prefix in ("arc", "a")},
    **{name: (getattr(special, name), 1) for name in ("gamma", "erf", "erfc", "erfcx")},
    **dict.fromkeys(("arctan2", "atan2"), (np.arctan2, 2)),
    **dict.fromkeys(("min", "minimum"), (np.minimum, 2)),
    **dict.fromkeys(("max", "maximum"), (np.maximum, 2)),
    "ln": (np.log, 1),
    "log1p": (partial(portable.log1p, np), 1),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "where": (_where, 3),
    "mittag_leffler": (of_any_orders, 3),
}
# name: (function, its node in Python's grammar)
OPERATORS: dict[str, tuple[Callable[..., Any], type]] = {
    "+": (np.add, ast.Add),
    "-": (np.subtract, ast.Sub),
    "*": (np.multiply, ast.Mult),
    "/": (np.divide, ast.Div),
    "^": (np.power, ast.Pow),
    "negative": (np.negative, ast.USub),
    "positive": (np.positive, ast.UAdd),
    "not": (_truth(np.logical_not), ast.Not),
    "and": (_truth(np.logical_and), ast.And),
    "or": (_truth(np.logical_or), ast.Or),
    "==": (_truth(np.equal), ast.Eq),
    "!=": (_truth(np.not_equal), ast.NotEq),
    "<": (_ordering(np.less), ast.Lt),
    "<=": (_ordering(np.less_equal), ast.LtE),
    ">": (_ordering(np.greater), ast.Gt),
    ">=": (_ordering(np.greater_equal), ast.GtE),
}
Operations = Mapping[str, Callable[..., Any]]
OPERATIONS: Operations = {name: function for name, (function, _) in (*OPERATORS.items(), *FUNCTIONS.items())}


@dataclass(frozen=True)
class Node:
    """A number (`operation` is "number"), a variable ("name"), or an operation on its arguments."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation == "name":
            return frozenset([self.value])
        return frozenset().union(*[argument.names for argument in self.arguments])

    @cached_property
    def is_complex(self) -> bool:
        """Whether it holds a complex number; real arguments never give one."""
        return isinstance(self.value, complex) or any(argument.is_complex for argument in self.arguments)

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    def bound(self, values: Mapping[str, float]) -> "Node":
        """With numbers in place of those names."""
        if self.names.isdisjoint(values):
            return self
        if self.operation == "name":
            return number(values[self.value])
        return Node(self.operation, tuple(argument.bound(values) for argument in self.arguments))

    def evaluate(self, variables: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._evaluate(variables)

    def _evaluate(self, variables: Mapping[str, Any]) -> Any:
        if self.operation == "number":
            return self.value
        if self.operation == "name":
            return variables[self.value]
        return OPERATIONS[self.operation](*[argument._evaluate(variables) for argument in self.arguments])


def number(value: complex) -> Node:
    return Node("number", value=value if isinstance(value, complex) else float(value))


def apply(operation: str, *arguments: Node) -> Node:
    return Node(operation, arguments)
