"""The free parameters: their bounds, the scale on which they are sought, and where to start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.operators.diagonal import NoOperator
from gpufrac.problem.axes import MAX_ORDER, check_alpha
from gpufrac.problem.parameters import MAX_AXES, Parameters
from gpufrac.problem.samples import is_sampled

_DECADES = 100  # bounds with such a ratio span decades
_DECADES_ABOVE_ZERO = 9
_EXAMPLE = "free = { alpha = [0.05, 1], D = [1e-4, 10] }"


def _is_alpha(name: Any) -> bool:
    return str(name).lower() in ("alpha", "α")


@dataclass(frozen=True)
class Free:
    """Values and places lie along the last axis of an array."""

    names: list[str]
    low: Array
    high: Array
    guess: Array
    jumps_at_one: bool = False  # the model does, as α passes 1
    has_classical: bool = False  # α is free, and the model with α = 1 is fitted too

    @cached_property
    def is_alpha(self) -> Array:
        return np.asarray(np.array(self.names) == "alpha")

    @cached_property
    def is_logarithmic(self) -> Array:
        ends = np.sort(np.abs([self.low, self.high]), axis=0)
        return np.asarray((np.sign(self.low) == np.sign(self.high)) & (ends[1] >= _DECADES * (1 - 1e-9) * ends[0]))

    def between(self, values: Array, others: Array) -> Array:
        """The change from those to these: a difference, or the logarithm of a ratio."""
        ratios = np.where(self.is_logarithmic, others / np.where(self.is_logarithmic, values, 1), 1)
        return np.where(self.is_logarithmic, np.log(ratios), others - values)

    def changed(self, values: Array, changes: Array) -> Array:
        return np.where(self.is_logarithmic, values * np.exp(changes * self.is_logarithmic), values + changes)

    def slopes(self, values: Array) -> Array:
        """Of the values, by such a change."""
        return np.where(self.is_logarithmic, values, 1)

    def values(self, places: Array) -> Array:
        """At those shares of the way between the bounds."""
        return np.asarray(
            np.clip(self.changed(self.low, places * self.between(self.low, self.high)), self.low, self.high)
        )

    def bounds_near(self, values: Array) -> tuple[Array, Array]:
        """With α on its side of 1, above which the velocity counts."""
        is_split = self.is_alpha & (self.low < 1) & (self.high > 1) & self.jumps_at_one
        is_above = self.is_alpha & (values > 1) & self.jumps_at_one
        return np.where(is_above, np.maximum(self.low, 1 + 1e-9), self.low), np.where(
            is_split & (values <= 1), 1, self.high
        )

    def spread(self, count: int) -> Array:
        """Evenly, by the powers of a generalised golden ratio. Where the bounds hold 0, half go by decades."""
        ratio = 2.0
        for _ in range(60):
            ratio = (1 + ratio) ** (1 / (len(self.names) + 1))
        places = (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, len(self.names) + 1)) % 1
        values = self.values(places)
        ends = np.where(values < 0, self.low, self.high)
        by_decades = ends * 10 ** (-_DECADES_ABOVE_ZERO * (1 - values / np.where(ends == 0, 1, ends)))
        return np.where((self.low <= 0) & (self.high >= 0) & (np.arange(count)[:, None] % 2 == 1), by_decades, values)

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
    if (names := ["alpha" if _is_alpha(name) else name for name in given]).count("alpha") > 1:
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
        if is_sampled(value) or not checks.is_single(value):
            raise InputError(f"{name} = {shown(value)} must be a single value in a fit; bounds go in `free`")
    guesses |= {} if alpha is None else {"alpha": check_alpha(parameters.resolved("alpha", alpha), most=MAX_ORDER)}
    low, high = np.transpose([_bounds(*own, parameters) for own in zip(names, given.values(), strict=True)])
    free = Free(names, low, high, np.array([guesses.get(name, np.nan) for name in names]))
    # A guess beyond the bounds is most likely a value that was only put there to name the parameter.
    is_inside = (free.guess >= low) & (free.guess <= high)
    return replace(free, guess=np.where(is_inside, free.guess, free.values(np.full(len(names), 0.5))))
