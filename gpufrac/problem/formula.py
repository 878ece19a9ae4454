"""Formulas: parsed into a small tree of known operations, and evaluated with NumPy. Nothing is executed as code."""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from gpufrac.checks import shown, suggestion
from gpufrac.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 150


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


_ELEMENTARY = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p sqrt cbrt abs sign floor ceil real imag conj"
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
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "where": (_where, 3),
}
_OPERATORS: dict[type, tuple[str, Callable[..., Any]]] = {
    ast.Add: ("+", np.add),
    ast.Sub: ("-", np.subtract),
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("^", np.power),
    ast.USub: ("negative", np.negative),
    ast.UAdd: ("positive", np.positive),
    ast.Not: ("not", _truth(np.logical_not)),
    ast.And: ("and", _truth(np.logical_and)),
    ast.Or: ("or", _truth(np.logical_or)),
    ast.Eq: ("==", _truth(np.equal)),
    ast.NotEq: ("!=", _truth(np.not_equal)),
    ast.Lt: ("<", _ordering(np.less)),
    ast.LtE: ("<=", _ordering(np.less_equal)),
    ast.Gt: (">", _ordering(np.greater)),
    ast.GtE: (">=", _ordering(np.greater_equal)),
}
_OPERATIONS = dict(_OPERATORS.values()) | {name: function for name, (function, _) in FUNCTIONS.items()}
_PASTED = str.maketrans(
    {"α": " alpha ", "π": " pi ", "Γ": " gamma ", "^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "÷": "/"}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")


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
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    def evaluate(self, variables: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._evaluate(variables)

    def _evaluate(self, variables: Mapping[str, Any]) -> Any:
        if self.operation == "number":
            return self.value
        if self.operation == "name":
            return variables[self.value]
        return _OPERATIONS[self.operation](*[argument._evaluate(variables) for argument in self.arguments])


def number(value: complex) -> Node:
    return Node("number", value=value if isinstance(value, complex) else float(value))


def apply(operation: str, *arguments: Node) -> Node:
    return Node(operation, arguments)


def parse(key: str, text: str, variables: Collection[str]) -> Node:
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"is longer than {MAX_LENGTH:,} characters; give the values in a file instead")
        code = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: f"**({power[0].translate(_SUPERSCRIPTS)})", text)
        code = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", " ".join(code.translate(_PASTED).split()))
        if "#" in code:
            raise InputError("holds a #; put comments outside the quotes")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code, mode="eval")
        return _convert(tree.body, variables, 0)
    except InputError as error:
        reason = str(error)
    except (SyntaxError, ValueError):
        reason = "is not a formula. Check the brackets, and write every product with *, as in 2*pi*x"
    except (RecursionError, MemoryError, OverflowError):
        reason = "is nested too deeply or holds a number beyond 1e308; simplify it"
    raise InputError(f"{key} = {shown(text)} {reason}")


def _convert(tree: ast.expr, variables: Collection[str], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"is nested more than {MAX_DEPTH} operations deep; group a long sum with brackets")

    def convert(*children: ast.expr) -> list[Node]:
        return [_convert(child, variables, depth + 1) for child in children]

    def joined(operation: str, nodes: list[Node]) -> Node:
        if depth + len(nodes) > MAX_DEPTH:
            raise RecursionError
        return reduce(lambda left, right: apply(operation, left, right), nodes)

    match tree:
        case ast.Constant(value=int() | float() | complex() as value) if not isinstance(value, bool):
            return number(value)
        case ast.Name(id=written):
            # T is left alone: it could mean the final time.
            name = written if written == "T" else written.lower()
            if name == "pi":
                return number(np.pi)
            if name in variables:
                return Node("name", value=name)
            raise InputError(f"uses the name {written!r}; here a formula may use only {', '.join([*variables, 'pi'])}")
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            if not all(_is_condition(side) for side in (tree.left, tree.right)):
                raise InputError("needs brackets round each comparison beside & or |, as in (x > 0) & (x < 1)")
            return apply("and" if isinstance(tree.op, ast.BitAnd) else "or", *convert(tree.left, tree.right))
        case ast.BinOp() if type(tree.op) in _OPERATORS:
            return apply(_OPERATORS[type(tree.op)][0], *convert(tree.left, tree.right))
        case ast.UnaryOp() if type(tree.op) in _OPERATORS:
            return apply(_OPERATORS[type(tree.op)][0], *convert(tree.operand))
        case ast.BoolOp():
            return joined(_OPERATORS[type(tree.op)][0], convert(*tree.values))
        case ast.Compare() if all(type(test) in _OPERATORS for test in tree.ops):
            sides = convert(tree.left, *tree.comparators)
            return joined("*", [apply(_OPERATORS[type(test)][0], *sides[i : i + 2]) for i, test in enumerate(tree.ops)])
        case ast.Call(func=ast.Name(id=written), keywords=[]):
            if written.lower() not in FUNCTIONS:
                raise InputError(f"calls {written!r}, which is not a known function. {suggestion(written, FUNCTIONS)}")
            expected = FUNCTIONS[written.lower()][1]
            if len(tree.args) != expected:
                raise InputError(f"gives {written} {len(tree.args)} arguments; it takes {expected}")
            return apply(written.lower(), *convert(*tree.args))
        case ast.Tuple():
            raise InputError("holds a stray comma; write decimals with a point, as in 0.5")
    raise InputError(f"holds {shown(ast.unparse(tree))}; use only numbers, names, + - * / ^, comparisons and functions")


def _is_condition(tree: ast.expr) -> bool:
    combined = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitAnd | ast.BitOr)
    return combined or isinstance(tree, ast.Compare | ast.BoolOp)
