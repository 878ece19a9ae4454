"""The operators and functions that a kernel may use, with the meanings that NumPy gives them, also for NaN and ∞."""

import ast
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpufrac.translator.values import Complex, Value, View, Word, common_kind, converted, kind_of

Operation = Callable[..., Any]
_LONGEST_PRODUCT = 8  # A whole power up to this one is multiplied out.


def is_unknown(thing: Any) -> bool:
    """Say whether it is, or holds, a number that is not known until the kernel runs."""
    if isinstance(thing, np.ndarray):
        return bool(thing.dtype == object)
    if isinstance(thing, list | tuple):
        return any(map(is_unknown, thing))
    return isinstance(thing, Value | Complex | View)


def _as_array(thing: Any) -> Any:
    if isinstance(thing, View):
        return thing.read()
    if isinstance(thing, np.ndarray):
        return thing
    if isinstance(thing, list | tuple):
        return np.stack([_as_array(item) for item in thing])
    boxed = np.empty((), object)
    boxed[()] = thing
    return boxed


def _elementwise(operation: Operation) -> Operation:
    """Let an operation on numbers broadcast over arrays."""

    def broadcasting(*arguments: Any) -> Any:
        if any(isinstance(argument, np.ndarray | View) for argument in arguments):
            return np.frompyfunc(operation, len(arguments), 1)(*map(_as_array, arguments))
        return operation(*arguments)

    return broadcasting


def _pairwise(combine: Operation, items: list[Any]) -> Any:
    """Combine the items as a balanced tree, so that the processor can work on several branches at once."""
    if len(items) == 1:
        return items[0]
    half = len(items) // 2
    return combine(_pairwise(combine, items[:half]), _pairwise(combine, items[half:]))


def _reduction(combine: Operation) -> Operation:
    def reducing(array: Any, axis: int | None = None) -> Any:
        items = _as_array(array).ravel() if axis is None else np.moveaxis(_as_array(array), axis, 0)
        return _pairwise(_elementwise(combine), list(items))

    return reducing


def _is_complex(*numbers: Any) -> bool:
    return complex in map(kind_of, numbers)


def _in_c(name: str, on_host: Operation) -> Operation:
    """Return a function of floats that the target has under that name."""

    def function(*arguments: Any) -> Any:
        if _is_complex(*arguments):
            raise TypeError(f"{name} takes no complex numbers in a kernel")
        targets = [argument.target for argument in arguments if isinstance(argument, Value)]
        return targets[0].function(name, *arguments) if targets else on_host(*arguments)

    return function


_exp = _in_c("exp", np.exp)
_log = _in_c("log", np.log)
_fabs = _in_c("fabs", np.abs)
_hypot = _in_c("hypot", np.hypot)
_pow = _in_c("pow", np.power)


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if not isinstance(condition, Value):
        return chosen if condition else otherwise
    if _is_complex(chosen, otherwise):
        return Complex(where(condition, chosen.real, otherwise.real), where(condition, chosen.imag, otherwise.imag))
    return condition.target.select(common_kind(chosen, otherwise), converted(bool, condition), chosen, otherwise)


def _add(a: Any, b: Any) -> Any:
    return Complex(a.real + b.real, a.imag + b.imag) if _is_complex(a, b) else a + b


def _subtract(a: Any, b: Any) -> Any:
    return Complex(a.real - b.real, a.imag - b.imag) if _is_complex(a, b) else a - b


def _multiply(a: Any, b: Any) -> Any:
    if not _is_complex(b):
        return Complex(a.real * b, a.imag * b) if _is_complex(a) else a * b
    if not _is_complex(a):
        return _multiply(b, a)
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Any, b: Any) -> Any:
    """Return a/b. A complex divisor is scaled first, so that its square stays in range."""
    if not _is_complex(b):
        return Complex(a.real / b, a.imag / b) if _is_complex(a) else a / b
    scale = _maximum(_fabs(b.real), _fabs(b.imag))
    unit = Complex(b.real / scale, b.imag / scale)
    return _divide(_multiply(a, _conjugate(unit)), unit.real * b.real + unit.imag * b.imag)


def _power(base: Any, exponent: Any) -> Any:
    if kind_of(exponent) is int and not isinstance(exponent, Value) and 1 <= exponent <= _LONGEST_PRODUCT:
        return reduce(_multiply, [base] * exponent)
    return _pow(base, exponent)


def _equal(a: Any, b: Any) -> Any:
    return (a.real == b.real) & (a.imag == b.imag) if _is_complex(a, b) else a == b


def _not(a: Any) -> Any:
    return _equal(a, False)


def _conjugate(a: Any) -> Any:
    return Complex(a.real, -a.imag) if _is_complex(a) else a


def _absolute(a: Any) -> Any:
    return _hypot(a.real, a.imag) if _is_complex(a) else _fabs(a)


def _is_nan(a: Any) -> Any:
    return (a.real != a.real) | (a.imag != a.imag) if _is_complex(a) else a != a


def _is_finite(a: Any) -> Any:
    return _is_finite(a.real) & _is_finite(a.imag) if _is_complex(a) else _fabs(a) < math.inf


def _maximum(a: Any, b: Any) -> Any:
    if not isinstance(b, Value) and not _is_nan(b):  # One comparison is then enough to let a NaN through.
        return where(b > a, b, a)
    return where(_is_nan(a), a, where(a > b, a, b))


def _minimum(a: Any, b: Any) -> Any:
    if not isinstance(b, Value) and not _is_nan(b):
        return where(b < a, b, a)
    return where(_is_nan(a), a, where(a < b, a, b))


def _logaddexp(a: Any, b: Any) -> Any:
    larger = _maximum(a, b)
    gap = where(a == b, 0.0, _minimum(a, b) - larger)
    return larger + _log(1.0 + _exp(gap))


def _dot(a: Any, b: Any) -> Any:
    """Return Σ a·b. Terms with a constant factor 0 are left out, so tables may be sparse."""
    pairs = [pair for pair in zip(a, b, strict=True) if all(is_unknown(factor) or factor != 0 for factor in pair)]
    return reduce(_add, [_multiply(*pair) for pair in pairs]) if pairs else 0.0


def _matmul(a: Any, b: Any) -> Any:
    a = _as_array(a)
    b = _as_array(b)
    if a.ndim > 1:
        return _as_array([_matmul(row, b) for row in a])
    if b.ndim > 1:
        return _as_array([_dot(a, column) for column in b.T])
    return _dot(a, b)


def _length(thing: Any) -> Any:
    return thing.shape[0] if isinstance(thing, View) else len(thing)


_OF_NUMBERS: dict[Any, Operation] = {
    operator.add: _add,
    operator.sub: _subtract,
    operator.mul: _multiply,
    operator.truediv: _divide,
    operator.pow: _power,
    operator.neg: partial(_multiply, -1),
    operator.eq: _equal,
    operator.ne: lambda a, b: _not(_equal(a, b)),
    operator.invert: _not,
    operator.not_: _not,
    **{same: same for same in (operator.floordiv, operator.mod, operator.and_, operator.or_)},
    **{same: same for same in (operator.xor, operator.rshift)},
    **{same: same for same in (operator.lt, operator.le, operator.gt, operator.ge)},
    abs: _absolute,
    complex: Complex,
    float: partial(converted, float),
    int: partial(converted, int),
    Word: partial(converted, Word),
    np.abs: _absolute,
    np.clip: lambda a, low, high: _minimum(_maximum(a, low), high),
    np.conj: _conjugate,
    np.fmax: lambda a, b: where((a > b) | _is_nan(b), a, b),
    np.isfinite: _is_finite,
    np.isnan: _is_nan,
    np.logaddexp: _logaddexp,
    np.maximum: _maximum,
    np.minimum: _minimum,
    np.sign: lambda a: where(a > 0, 1.0, where(a < 0, -1.0, _fabs(a))),
    np.where: where,
    math.erf: _in_c("erf", math.erf),
    math.erfc: _in_c("erfc", math.erfc),
    math.gamma: _in_c("tgamma", math.gamma),
    np.power: _pow,
}
_SAME_NAMES = "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh floor ceil hypot fmod copysign"
_INVERSES = "sin cos tan tan2 sinh cosh tanh"
_OF_NUMBERS |= {getattr(np, name): _in_c(name, getattr(np, name)) for name in _SAME_NAMES.split()}
_OF_NUMBERS |= {getattr(np, f"arc{name}"): _in_c(f"a{name}", getattr(np, f"arc{name}")) for name in _INVERSES.split()}

FUNCTIONS: dict[Any, Operation] = {function: _elementwise(operation) for function, operation in _OF_NUMBERS.items()}
FUNCTIONS |= {
    operator.matmul: _matmul,
    len: _length,
    np.any: _reduction(operator.or_),
    np.array: _as_array,
    np.max: _reduction(_maximum),
    np.min: _reduction(_minimum),
    np.sum: _reduction(_add),
}
"""For each function of Python or NumPy, what stands in for it when an argument is unknown."""

OPERATORS: dict[type, Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.RShift: operator.rshift,
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
}
