"""The free parameters: their bounds, the unit cube in which they are sought, and where to start."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.operators.diagonal import NoOperator
from gpufrac.problem.axes import check_alpha
from gpufrac.problem.parameters import MAX_AXES, Parameters

_DECADES = 100  # bounds with such a ratio span decades
_DECADES_ABOVE_ZERO = 6
_EXAMPLE = "free = { alpha = [0.05, 1], D = [1e-4, 10] }"


def is_alpha(name: Any) -> bool:
    return str(name).lower() in ("alpha", "α")


@dataclass(frozen=True)
class Free:
    """Values and places lie along the last axis of an array."""

    names: list[str]
    low: Array
    high: Array
    guess: Array

    @cached_property
    def is_logarithmic(self) -> Array:
        ends = np.sort(np.abs([self.low, self.high]), axis=0)
        return np.asarray((np.sign(self.low) == np.sign(self.high)) & (ends[1] >= _DECADES * (1 - 1e-9) * ends[0]))

    @cached_property
    def _spans(self) -> Array:
        return np.where(self.is_logarithmic, np.log(self._ratios(self.high)), self.high - self.low)

    def _ratios(self, values: Array) -> Array:
        return np.where(self.is_logarithmic, values / np.where(self.is_logarithmic, self.low, 1), 1)

    def values(self, places: Array) -> Array:
        moved = places * self._spans
        values = np.where(self.is_logarithmic, self.low * np.exp(moved * self.is_logarithmic), self.low + moved)
        return np.where(places >= 1, self.high, np.clip(values, self.low, self.high))

    def places(self, values: Array) -> Array:
        return np.asarray(np.where(self.is_logarithmic, np.log(self._ratios(values)), values - self.low) / self._spans)

    def slopes(self, values: Array) -> Array:
        """Of the values, by their places."""
        return np.asarray(self._spans * np.where(self.is_logarithmic, values, 1))

    def spread(self, count: int) -> Array:
        """Evenly over the cube, by the powers of a generalised golden ratio. From a bound of 0, half go by decades."""
        ratio = 2.0
        for _ in range(60):
            ratio = (1 + ratio) ** (1 / (len(self.names) + 1))
        places = (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, len(self.names) + 1)) % 1
        from_zero = (self.low == 0) & (np.array(self.names) != "alpha")
        places[1::2, from_zero] = 10 ** (-_DECADES_ABOVE_ZERO * places[1::2, from_zero])
        return self.values(places)

    def axes(self) -> dict[str, Array]:
        """A few values of each, at which the problem is checked. They keep clear of a bound such as D = 0."""
        values = self.values(np.array([1e-6, 0.27, 0.53, 0.77, 1 - 1e-6])[:, None])
        return {name: own if name == "alpha" else own[[0, -1]] for name, own in zip(self.names, values.T, strict=True)}


def _bounds(name: str, given: Any, parameters: Parameters) -> list[float]:
    key = f"free.{name}"
    if checks.is_single(given) or isinstance(given, Mapping) or len(given) != 2:
        raise InputError(f"{key} = {shown(given)} must be two bounds, as in {name} = [0.05, 1]")
    low, high = (checks.real(key, one) for one in parameters.resolved(key, list(given)))
    if not 1e-9 * abs(low) < high - low < 1e300:
        raise InputError(
            f"{key} = {shown(given)} needs a lower and then a higher bound; to hold {name} fixed, leave it out"
        )
    if name == "alpha" and (low < 0 or high > 2):
        raise InputError(f"{key} = {shown(given)} is out of range; its bounds must lie between 0 and 2")
    return [max(low, min(1e-3, high / 2)) if name == "alpha" and low == 0 else low, high]


def free_names(given: Any) -> list[str]:
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_AXES:
        raise InputError(f"free = {shown(given)} must give bounds for 1 to {MAX_AXES} names, as in {_EXAMPLE}")
    if (names := ["alpha" if is_alpha(name) else name for name in given]).count("alpha") > 1:
        raise InputError("alpha is given twice in `free`; keep one")
    return names


def middle_values(given: Any, parameters: Mapping[str, Any]) -> dict[str, float]:
    """For the free names that have no value of their own."""
    found, known = {}, Parameters(parameters, NoOperator(None))
    for name, bounds in zip(free_names(given), given.values(), strict=True):
        if name not in ("alpha", *parameters):
            low, high = np.array(_bounds(name, bounds, known))[:, None]
            found[name] = Free([name], low, high, low).values(np.array([0.5])).item()
    return found


def read_free(given: Any, parameters: Parameters, alpha: Any) -> Free:
    names, guesses = free_names(given), dict(parameters.constants)
    for name in names:
        if name not in ("alpha", *parameters.names):
            hint = suggestion(str(name), ["alpha", *parameters.names])
            raise InputError(f"free names {shown(name)}, which is not among the problem's `parameters`. {hint}")
    for name, value in (parameters.given | {"alpha": alpha}).items():
        if not checks.is_single(value):
            raise InputError(f"{name} = {shown(value)} must be a single value in a fit; bounds go in `free`")
    guesses |= {} if alpha is None else {"alpha": check_alpha(parameters.resolved("alpha", alpha), up_to_two=True)}
    low, high = np.transpose([_bounds(*own, parameters) for own in zip(names, given.values(), strict=True)])
    free = Free(names, low, high, np.array([guesses.get(name, np.nan) for name in names]))
    # A guess beyond the bounds is most likely a value that was only put there to name the parameter.
    is_inside = (free.guess >= low) & (free.guess <= high)
    return Free(names, low, high, np.where(is_inside, free.guess, free.values(np.full(len(names), 0.5))))
