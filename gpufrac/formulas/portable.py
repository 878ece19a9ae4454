"""Functions that NumPy and CuPy compute differently, written once for the array namespace `xp` of either."""

from typing import Any


def is_complex(values: Any) -> bool:
    """Return whether a number, or an array of either library, has a complex type."""
    return isinstance(values, complex) or (hasattr(values, "dtype") and values.dtype.kind == "c")


def mod(xp: Any, a: Any, b: Any) -> Any:
    """Return the exact remainder of a over b, with the sign of b, as NumPy does.

    CuPy's own is a − floor(a/b)·b, which rounds: for a = 0.5 and b = 0.1 it gives 0, and NumPy gives nearly 0.1.
    """
    remainder = xp.fmod(a, b)
    has_other_sign = remainder * xp.sign(b) < 0
    return xp.where(has_other_sign, remainder + b, xp.copysign(remainder, b))


def expm1(xp: Any, z: Any) -> Any:
    """Return exp(z) − 1, with all its digits also for a small complex z, which CuPy's own loses."""
    if not is_complex(z):
        return xp.expm1(z)
    half_sine = xp.sin(z.imag / 2)
    real = xp.expm1(z.real) * xp.cos(z.imag) - 2 * half_sine * half_sine
    return real + 1j * (xp.exp(z.real) * xp.sin(z.imag))


def log1p(xp: Any, z: Any) -> Any:
    """Return log(1 + z), with all its digits also for a small complex z, which both libraries lose."""
    if not is_complex(z):
        return xp.log1p(z)
    x = z.real
    y = z.imag
    near_zero = xp.log1p(x * (2 + x) + y * y) / 2  # since |1 + z|² = 1 + x(2 + x) + y²
    elsewhere = xp.log(xp.hypot(1 + x, y))
    return xp.where(xp.abs(z) < 0.5, near_zero, elsewhere) + 1j * xp.arctan2(y, 1 + x)


def if_positive(xp: Any, gate: Any, value: Any) -> Any:
    return xp.where(gate > 0, value, 0.0)


def if_finite(xp: Any, value: Any) -> Any:
    return xp.where(xp.isfinite(value), value, 0.0)
