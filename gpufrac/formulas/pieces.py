"""A function of t as a sum of pieces whose Laplace transforms are known: powers, exponentials, sines and jumps."""

import cmath
import math
import sys
from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

from gpufrac.formulas.tree import Node

MAX_POWER = 8
_MAX_PRODUCTS = 400  # multiplying out can make a sum grow exponentially
_MAX_CANCELLATION = 16


class Piece(NamedTuple):
    """The function s^power·exp(rate·s) of s = t − delay, which is 0 until the delay is over.

    Its Laplace transform is Γ(power + 1)·exp(−delay·z) / (z − rate)^(power + 1).
    """

    power: float = 0.0
    rate: complex = 0.0
    delay: float = 0.0


Pieces = dict[Piece, complex]
"""A sum of pieces, as the coefficient of each."""

_CONSTANT = Piece()
_TIME = Piece(power=1.0)

# Each of these functions of x is Σ coefficient·exp(factor·x), given as {factor: coefficient}.
_BY_EXPONENTIALS: dict[str, dict[complex, complex]] = {
    "exp": {1: 1},
    "sin": {1j: -0.5j, -1j: 0.5j},
    "cos": {1j: 0.5, -1j: 0.5},
    "sinh": {1: 0.5, -1: -0.5},
    "cosh": {1: 0.5, -1: 0.5},
}


class _NoSuchFormError(Exception):
    pass


def pieces_of(formula: Node, variant: Mapping[str, float]) -> Pieces | None:
    """Return a formula in t as a sum of pieces with −1 < power ≤ MAX_POWER, or None if it is not one."""
    try:
        pieces = _pieces(formula, variant)
    except (_NoSuchFormError, ArithmeticError, ValueError):
        return None
    if not all(-1 < piece.power <= MAX_POWER and cmath.isfinite(factor) for piece, factor in pieces.items()):
        return None
    return {piece: factor for piece, factor in pieces.items() if factor}


def _checked_product(left: complex, right: complex) -> complex:
    """Return a product of coefficients, unless it underflows, where the formula itself need not."""
    product = left * right
    if left and right and abs(product) < sys.float_info.min:
        raise _NoSuchFormError
    return product


def _exp(exponent: complex) -> complex:
    if exponent.real < math.log(sys.float_info.min):
        raise _NoSuchFormError
    return cmath.exp(exponent)


def _added(left: Pieces, right: Pieces, sign: int = 1) -> Pieces:
    return {piece: left.get(piece, 0) + sign * right.get(piece, 0) for piece in left | right}


def _from_later(piece: Piece, delay: float) -> Pieces:
    """Return what is left of a piece from a later delay on, by the binomial theorem."""
    lag = delay - piece.delay
    if not lag:
        return {piece: 1.0}
    if not (piece.power.is_integer() and 0 <= piece.power <= MAX_POWER):
        raise _NoSuchFormError
    degree = int(piece.power)
    grown = _exp(piece.rate * lag)
    return {
        Piece(float(power), piece.rate, delay): _checked_product(
            grown, math.comb(degree, power) * lag ** (degree - power)
        )
        for power in range(degree + 1)
    }


def _multiplied(left: Pieces, right: Pieces) -> Pieces:
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise _NoSuchFormError
    terms: dict[Piece, list[complex]] = defaultdict(list)
    for one, of_one in left.items():
        for other, of_other in right.items():
            earlier, later = sorted([one, other], key=lambda piece: piece.delay)
            for rest, of_rest in _from_later(earlier, later.delay).items():
                piece = Piece(rest.power + later.power, rest.rate + later.rate, later.delay)
                terms[piece].append(_checked_product(_checked_product(of_one, of_other), of_rest))
    product: Pieces = {piece: sum(of_piece) for piece, of_piece in terms.items()}
    # Moving (t − c)³ to a delay near c would leave rounding in place of its first coefficients.
    for piece, factor in product.items():
        if piece.delay and 0 < _MAX_CANCELLATION * abs(factor) < sum(map(abs, terms[piece])):
            raise _NoSuchFormError
    return product


def _raised(base: Pieces, exponent: complex) -> Pieces:
    if exponent.imag:
        raise _NoSuchFormError
    power = exponent.real
    if len(base) == 1:
        ((piece, factor),) = base.items()
        is_positive = factor.imag == 0 and factor.real > 0 and piece.rate.imag == 0
        if (power.is_integer() or is_positive) and (power > 0 or not piece.delay):
            raised = factor**power
            if factor and abs(raised) < sys.float_info.min:
                raise _NoSuchFormError
            return {Piece(piece.power * power, piece.rate * power, piece.delay): raised}
    if power.is_integer() and 0 <= power <= MAX_POWER:
        return reduce(_multiplied, [base] * int(power), {_CONSTANT: 1.0})
    raise _NoSuchFormError


def _by_exponentials(function: str, argument: Pieces) -> Pieces:
    """Return a function of a + b·t."""
    if not argument.keys() <= {_CONSTANT, _TIME}:
        raise _NoSuchFormError
    start = argument.get(_CONSTANT, 0)
    slope = argument.get(_TIME, 0)
    parts: list[Pieces] = [
        {Piece(rate=factor * slope): coefficient * _exp(factor * start)}
        for factor, coefficient in _BY_EXPONENTIALS[function].items()
    ]
    return reduce(_added, parts)


def _negation(truth: Pieces) -> Pieces:
    return _added({_CONSTANT: 1.0}, truth, -1)


def _truth(test: Node, variant: Mapping[str, float]) -> Pieces:
    """Return the 0 or 1 of a test that compares t itself with numbers, so that no rounding moves its jumps."""
    if "t" not in test.names:
        value = complex(test.evaluate(variant))
        if cmath.isnan(value):
            raise _NoSuchFormError
        return {_CONSTANT: float(value != 0)}
    match test.operation, test.arguments:
        case "and" | "*", (left, right):  # A chain of comparisons is their product.
            return _multiplied(_truth(left, variant), _truth(right, variant))
        case "or", (left, right):
            return _negation(_multiplied(_negation(_truth(left, variant)), _negation(_truth(right, variant))))
        case "not", (inner,):
            return _negation(_truth(inner, variant))
        case "<" | "<=" | ">" | ">=", (left, right):
            lower, upper = (left, right) if test.operation.startswith("<") else (right, left)
            time, number = (upper, lower) if "t" in upper.names else (lower, upper)
            if time.operation == "name" and "t" not in number.names:
                delay = complex(number.evaluate(variant)).real
                if math.isfinite(delay):
                    after: Pieces = {Piece(delay=max(delay, 0.0)): 1.0}
                    return after if time is upper else _negation(after)
    raise _NoSuchFormError


def _pieces(node: Node, variant: Mapping[str, float]) -> Pieces:
    if "t" not in node.names:
        return {_CONSTANT: complex(node.evaluate(variant))}
    if node.operation in ("<", "<=", ">", ">=", "and", "or", "not"):
        return _truth(node, variant)
    if node.operation == "where":
        truth = _truth(node.arguments[0], variant)
        chosen, otherwise = [_pieces(argument, variant) for argument in node.arguments[1:]]
        return _added(_multiplied(truth, chosen), _multiplied(_negation(truth), otherwise))
    match node.operation, [_pieces(argument, variant) for argument in node.arguments]:
        case "name", _:
            return {_TIME: 1.0}
        case "+", [left, right]:
            return _added(left, right)
        case "-", [left, right]:
            return _added(left, right, -1)
        case "*", [left, right]:
            return _multiplied(left, right)
        case "/", [left, right]:
            return _multiplied(left, _raised(right, -1.0))
        case "positive", [inner]:
            return inner
        case "negative", [inner]:
            return _added({}, inner, -1)
        case "sqrt", [inner]:
            return _raised(inner, 0.5)
        case "^", [base, exponent] if exponent.keys() == {_CONSTANT}:
            return _raised(base, exponent[_CONSTANT])
        case function, [inner] if function in _BY_EXPONENTIALS:
            return _by_exponentials(function, inner)
    raise _NoSuchFormError
