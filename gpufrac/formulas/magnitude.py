"""Whether the tree of a formula shows that all its values are real, finite and moderate, without evaluating it."""

import math
from collections.abc import Mapping

from gpufrac.formulas.tree import MOST_PRODUCTS, Node

# A product of factors that stay this small cannot overflow in any order, and an underflow costs it less than 1e-300.
MODERATE = 1e20

_AT_MOST_ONE = {"sin", "cos", "tanh", "erf", "sign", "<", "<=", ">", ">=", "==", "!=", "not", "and", "or"}
_AT_MOST_AN_ARGUMENT = {"negative", "positive", "abs", "min", "minimum", "max", "maximum", "where"}
_EXPONENTIAL = {"exp", "expm1", "sinh", "cosh"}


def is_moderate(node: Node, magnitudes: Mapping[str, float]) -> bool:
    """Say whether a formula and all its parts are evidently real and at most MODERATE in size.

    `magnitudes` bounds each real variable. The answer False says nothing about the values.
    """
    return not node.is_complex and _bound(node, magnitudes) <= MODERATE


def _bound(node: Node, magnitudes: Mapping[str, float]) -> float:
    """Return a bound of at least 1 on the size of a real formula, or infinity if a part of it may not be moderate."""
    if node.operation == "number":
        bound = abs(node.value)
    elif node.operation == "name":
        bound = magnitudes.get(node.value, math.inf)
    else:
        bounds = [_bound(argument, magnitudes) for argument in node.arguments]
        bound = math.inf if math.inf in bounds else _bound_of_operation(node, bounds)
    return max(bound, 1.0) if bound <= MODERATE else math.inf


def _bound_of_operation(node: Node, bounds: list[float]) -> float:
    """Return a bound on the result of an operation from those on its arguments, or infinity if none is evident."""
    operation = node.operation
    last = node.arguments[-1]
    if operation in ("+", "-"):
        return sum(bounds)
    if operation == "*":
        return math.prod(bounds)
    if operation in _AT_MOST_ONE:
        return 1.0
    if operation in _AT_MOST_AN_ARGUMENT:
        return max(bounds)
    if operation in _EXPONENTIAL and bounds[0] <= math.log(MODERATE):
        return math.exp(bounds[0])
    if operation == "/" and last.operation == "number" and last.value != 0:
        return bounds[0] / min(abs(float(last.value)), 1)
    if operation == "^" and last.operation == "number" and last.value in range(MOST_PRODUCTS + 1):
        return math.prod([bounds[0]] * int(last.value))
    return math.inf
