"""The elementary functions of the formula language, for one real or complex number, with NumPy's branch cuts."""

import math
from typing import Any

import numpy as np

from gpufrac.formulas import portable

_FLAT_TANH = 20.0  # Beyond this real part, tanh is ±1 to rounding.


def _times_i(z: Any) -> Any:
    return complex(-z.imag, z.real)


def _over_i(z: Any) -> Any:
    return complex(z.imag, -z.real)


def sqrt(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.sqrt(z)
    scale = np.maximum(np.abs(z.real), np.abs(z.imag))
    size = np.sqrt((z.real / scale) ** 2 + (z.imag / scale) ** 2) * scale
    larger = np.sqrt((size + np.abs(z.real)) * 0.5)
    smaller = np.abs(z.imag) / (2 * larger)
    root = np.where(z.real >= 0, complex(larger, smaller), complex(smaller, larger))
    return np.where(scale == 0, 0j, complex(root.real, np.copysign(root.imag, z.imag)))


def exp(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.exp(z)
    size = np.exp(z.real)
    return np.where(size == 0, 0j, complex(size * np.cos(z.imag), np.where(z.imag == 0, 0.0, size * np.sin(z.imag))))


def log(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.log(z)
    return complex(np.log(np.abs(z)), np.arctan2(z.imag, z.real))


def log2(z: Any) -> Any:
    return log(z) / math.log(2) if np.iscomplexobj(z) else np.log2(z)


def log10(z: Any) -> Any:
    return log(z) / math.log(10) if np.iscomplexobj(z) else np.log10(z)


def expm1(z: Any) -> Any:
    return portable.expm1(np, z)


def log1p(z: Any) -> Any:
    return portable.log1p(np, z)


def power(base: Any, exponent: Any) -> Any:
    if not (np.iscomplexobj(base) or np.iscomplexobj(exponent)):
        return np.power(base, exponent)
    general = exp(exponent * log(complex(base.real, base.imag)))
    return np.where(exponent == 0, 1 + 0j, np.where((base == 0) & (exponent.real > 0), 0j, general))


def sinh(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.sinh(z)
    return complex(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag))


def cosh(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.cosh(z)
    return complex(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag))


def tanh(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.tanh(z)
    x = np.clip(z.real, -_FLAT_TANH, _FLAT_TANH)
    numerator = complex(np.sinh(x) * np.cosh(x), np.sin(z.imag) * np.cos(z.imag))
    return numerator / (np.sinh(x) ** 2 + np.cos(z.imag) ** 2)


def sin(z: Any) -> Any:
    return _over_i(sinh(_times_i(z))) if np.iscomplexobj(z) else np.sin(z)


def cos(z: Any) -> Any:
    return cosh(_times_i(z)) if np.iscomplexobj(z) else np.cos(z)


def tan(z: Any) -> Any:
    return _over_i(tanh(_times_i(z))) if np.iscomplexobj(z) else np.tan(z)


# The inverse functions take products of square roots, which cancel nowhere, and keep the side of a branch cut.


def _roots_of_one_minus_and_plus(z: Any) -> tuple[Any, Any]:
    return sqrt(complex(1 - z.real, -z.imag)), sqrt(complex(1 + z.real, z.imag))


def asin(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.arcsin(z)
    minus, plus = _roots_of_one_minus_and_plus(z)
    return complex(np.arctan2(z.real, (minus * plus).real), np.arcsinh((np.conj(minus) * plus).imag))


def acos(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.arccos(z)
    minus, plus = _roots_of_one_minus_and_plus(z)
    return complex(2 * np.arctan2(minus.real, plus.real), np.arcsinh((np.conj(plus) * minus).imag))


def asinh(z: Any) -> Any:
    return _over_i(asin(_times_i(z))) if np.iscomplexobj(z) else np.arcsinh(z)


def acosh(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.arccosh(z)
    minus = sqrt(complex(z.real - 1, z.imag))
    plus = sqrt(complex(z.real + 1, z.imag))
    return complex(np.arcsinh((np.conj(minus) * plus).real), 2 * np.arctan2(minus.imag, plus.real))


def atanh(z: Any) -> Any:
    if not np.iscomplexobj(z):
        return np.arctanh(z)
    angle = np.arctan2(z.imag, 1 + z.real) + np.arctan2(z.imag, 1 - z.real)
    return complex(log1p(z).real - log1p(-z).real, angle) * 0.5


def atan(z: Any) -> Any:
    return _over_i(atanh(_times_i(z))) if np.iscomplexobj(z) else np.arctan(z)


def sign(z: Any) -> Any:
    return np.where(z == 0, 0j, z / np.abs(z)) if np.iscomplexobj(z) else np.sign(z)


def mod(a: Any, b: Any) -> Any:
    return portable.mod(np, a, b)


def positive(z: Any) -> Any:
    return z


def real(z: Any) -> Any:
    return z.real


def imag(z: Any) -> Any:
    return z.imag


def minimum(a: Any, b: Any) -> Any:
    return np.where((a.real < b.real) | np.isnan(a), a, b)


def maximum(a: Any, b: Any) -> Any:
    return np.where((a.real > b.real) | np.isnan(a), a, b)


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))


def if_positive(gate: Any, value: Any) -> Any:
    return np.where(gate > 0, value, 0.0)


def if_finite(value: Any) -> Any:
    return np.where(np.isfinite(value), value, 0.0)


# Truth values are 0.0 and 1.0. An ordering of NaN is NaN.


def _ordering(holds: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, float(holds))


def less(a: Any, b: Any) -> Any:
    return _ordering(a < b, a, b)


def less_or_equal(a: Any, b: Any) -> Any:
    return _ordering(a <= b, a, b)


def greater(a: Any, b: Any) -> Any:
    return less(b, a)


def greater_or_equal(a: Any, b: Any) -> Any:
    return less_or_equal(b, a)


def equal(a: Any, b: Any) -> Any:
    return float(a == b)


def not_equal(a: Any, b: Any) -> Any:
    return float(a != b)


def logical_not(a: Any) -> Any:
    return float(a == 0)


def logical_and(a: Any, b: Any) -> Any:
    return float((a != 0) & (b != 0))


def logical_or(a: Any, b: Any) -> Any:
    return float((a != 0) | (b != 0))
