"""Positions along an axis, from values."""

from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown

_RELATIVE = 1e-5  # so that a value copied from a table, such as 0.333333, is found


def positions(name: str, values: Array, wanted: Any) -> Array:
    """`wanted` is a value, a list of values, or a slice of values with both ends included."""
    if isinstance(wanted, slice) and values.dtype.kind != "U":
        low = -np.inf if wanted.start is None else checks.real(name, wanted.start, allow_inf=True)
        high = np.inf if wanted.stop is None else checks.real(name, wanted.stop, allow_inf=True)
        slack = 1e-12 * np.abs(np.where(np.isfinite(values), values, 0))
        found = np.flatnonzero((values + slack >= low) & (values - slack <= high))
        found = found[:: checks.count(f"the step of {name}", wanted.step or 1, 10**9)]
    else:
        found = np.array(
            [_position(name, values, one) for one in ([wanted] if checks.is_single(wanted) else wanted)], int
        )
    if not found.size:
        raise InputError(f"{name} = {shown(wanted)} selects nothing; {_listing(name, values)}")
    return found


def _position(name: str, values: Array, wanted: Any) -> int:
    if values.dtype.kind == "U":
        return int(values.tolist().index(checks.choice(name, wanted, values.tolist())))
    number = checks.real(name, wanted, allow_inf=True)
    with np.errstate(invalid="ignore"):
        distance = np.where(values == number, 0, np.abs(values - number))
    nearest = int(np.argmin(distance))
    allowed = _RELATIVE * abs(number) if values.dtype.kind == "f" and np.isfinite(number) else 0
    if distance[nearest] > allowed:
        hint = f"the nearest is {values[nearest]:.10g}" if len(values) > 8 else _listing(name, values)
        raise InputError(f"{name} = {shown(wanted)} is not in this result; {hint}")
    return nearest


def _listing(name: str, values: Array) -> str:
    return f"it has {name} = {axis_text(values)}"


def label(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def axis_text(values: Array, most: int = 8) -> str:
    if len(values) <= most or values.dtype.kind == "U":
        return ", ".join(map(label, values.tolist()))
    return f"{label(values.min().item())} to {label(values.max().item())} ({len(values):,} values)"
