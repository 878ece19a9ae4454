"""Checks of single values, with messages that name the key, the value and the fix."""

import cmath
import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gpufrac.errors import InputError, shown, suggestion

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def is_single(value: Any) -> bool:
    """One value, as against a list, an array or a range of them."""
    if value is None or isinstance(value, (int, float, str)):  # The test for a Mapping takes far longer.
        return True
    return not isinstance(value, list | tuple | range | slice | Mapping) and getattr(value, "ndim", 0) == 0


def choice(key: str, value: Any, choices: Iterable[str]) -> str:
    options = list(choices)
    if isinstance(value, str) and value.strip().lower() in options:
        return value.strip().lower()
    raise InputError(f"{key} = {shown(value)} is not known. {suggestion(str(value), options)}")


def known_keys(where: str, table: Mapping[str, Any], keys: Iterable[str], others: Iterable[str] = ()) -> dict[str, Any]:
    """The table under its proper keys, which may have been written in any letter case. `others` are only suggested."""
    proper = {key.lower(): key for key in keys}
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = proper.get(str(key).lower().replace("α", "alpha").replace("τ", "tau"))
        if name is None:
            hint = suggestion(str(key), [*proper.values(), *others])
            raise InputError(f"unknown key {key} = {shown(value)} in {where}. {hint}")
        if name in result:
            raise InputError(f"{name} is given twice in {where}; keep one")
        result[name] = value
    return result


def _from_text(key: str, text: str) -> complex:
    try:
        return float(text.replace("−", "-").replace("∞", "inf"))
    except ValueError:
        from gpufrac.formulas.parsing import constant

    if not cmath.isfinite(value := constant(key, text)):
        raise InputError(f"{key} = {shown(text)} must be a finite number")
    return value


def real(key: str, value: Any, allow_inf: bool = False) -> float:
    """A number, or a constant formula such as "2*pi"."""
    if type(value) is float and math.isfinite(value):  # An axis may have a million of these.
        return value
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    given = _from_text(key, value) if isinstance(value, str) else value
    try:
        if isinstance(given, bool) or not isinstance(given, numbers.Real):
            raise ValueError
        number = float(given)
    except (ValueError, OverflowError):
        raise InputError(f"{key} = {shown(value)} is not a real number; write one such as 0.5") from None
    if math.isnan(number) or (math.isinf(number) and not allow_inf):
        raise InputError(f"{key} = {shown(value)} must be a finite number")
    return number


def positive(key: str, value: Any) -> float:
    number = real(key, value)
    if number <= 0:
        raise InputError(f"{key} = {shown(value)} must be greater than 0")
    return number


def count(key: str, value: Any, most: int, least: int = 1) -> int:
    number = real(key, value)
    if math.isclose(number, round(number), rel_tol=1e-15):
        number = round(number)  # as for "0.3/0.1"
    if number != int(number) or not least <= number <= most:
        raise InputError(f"{key} = {shown(value)} must be a whole number from {least} to {most:,}")
    return int(number)


def range_parts(key: str, given: Mapping[str, Any], most: int) -> tuple[float, float, int, bool]:
    """Return the start, the stop and the number of values of a range, and whether its scale is logarithmic."""
    table = known_keys(f"the range of {key}", given, ("start", "stop", "num", "scale"))
    if not {"start", "stop", "num"} <= set(table):
        raise InputError(f"{key} = {shown(given)} must be a range such as {{ start = 0.1, stop = 0.9, num = 9 }}")
    start, stop = real(f"{key}.start", table["start"]), real(f"{key}.stop", table["stop"])
    number = count(f"{key}.num", table["num"], most, least=1 if start == stop else 2)
    logarithmic = choice(f"{key}.scale", table.get("scale", "linear"), ("linear", "log")) == "log"
    if logarithmic and min(start, stop) <= 0:
        raise InputError(f"{key} = {shown(given)} has a log scale, so start and stop must be greater than 0")
    return start, stop, number, logarithmic


def spaced(key: str, given: Mapping[str, Any], most: int) -> list[float]:
    """The values of a range."""
    import numpy as np

    start, stop, number, logarithmic = range_parts(key, given, most)
    values = (np.geomspace if logarithmic else np.linspace)(start, stop, number)
    if start * stop < 0:  # rounding leaves 1e-17 where 0 is meant
        values[np.abs(values) < 1e-14 * min(abs(start), abs(stop))] = 0
    return [float(f"{value:.14g}") for value in values.tolist()]


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} = {shown(value)} must be true or false, without quotes")
    return value


def path(key: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{key} = {shown(value)} must be the name of a file")
    return Path(value)


def byte_count(key: str, value: Any) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d{1,2})?)\s*((?:[kmgt]i?)?)b?\s*", str(value).lower()[:40])
    if not match or float(match[1]) <= 0:
        raise InputError(f"{key} = {shown(value)} is not a size; write one such as 512MB or 2GB")
    return int(float(match[1]) * _UNITS[match[2]])


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
