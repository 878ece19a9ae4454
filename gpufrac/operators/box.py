"""The keys that give an interval, a rectangle or a box its size and place."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from gpufrac.arrays import Array
from gpufrac.checks import count, is_single, positive, real
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Check, Quantity, quantity

MAX_POINTS = 2**31 - 1


def _as_list(value: Any) -> list[Any]:
    return [value] if is_single(value) or isinstance(value, dict) else list(value)


def _check_length(key: str, value: Any) -> float:
    if not 1e-50 <= (length := positive(key, value)) <= 1e50:
        raise InputError(f"length = {shown(value)} must lie between 1e-50 and 1e50; choose another unit")
    return length


def box_keys(size: Any, length: Any, origin: Any) -> dict[str, list[Quantity]]:
    """Each with a value for each axis."""
    sizes = [quantity("size", value, partial(count, most=MAX_POINTS)) for value in _as_list(size)]
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"size = {shown(size)} must be one number, or a list of 2 or 3")

    def for_each_axis(key: str, given: Any, check: Check) -> list[Quantity]:
        values = [quantity(key, value, check) for value in _as_list(given)]
        if len(values) not in (1, len(sizes)):
            raise InputError(f"{key} = {shown(given)} must be one number, or one for each axis of size = {size}")
        return values * (len(sizes) // len(values))

    lengths, origins = for_each_axis("length", length, _check_length), for_each_axis("origin", origin, real)
    return {"size": sizes, "length": lengths, "origin": origins}


def check_in_box(place: Mapping[str, Array], ends: Sequence[tuple[float, float]]) -> None:
    for (name, values), (start, stop) in zip(place.items(), ends, strict=True):
        slack = 1e-12 * (stop - start) + 4e-16 * abs(start)
        if (outside := (values < start - slack) | (values > stop + slack)).any():
            raise InputError(
                f"{name} = {values[outside][0]:.15g} is outside the domain; choose {name} from {start:.15g} to "
                f"{stop:.15g}"
            )
