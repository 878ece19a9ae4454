"""The noise of an unknown. It adds I^integral [strength · dW/dt] to the right side, in Itô's sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpufrac import checks
from gpufrac.errors import InputError, shown
from gpufrac.formulas.quantities import Quantity, names_of
from gpufrac.operators.diagonal import NoOperator
from gpufrac.operators.operator import Operator
from gpufrac.problem.data import Data
from gpufrac.problem.datum import make_data
from gpufrac.problem.parameters import Parameters

_KEYS = ("strength", "smoothness", "integral")
_KEYS_OF_DATA = ("file", "values")  # A table with one of these is the strength itself.
MAX_SMOOTHNESS = 20


@dataclass(frozen=True)
class Noise:
    """The noise of one unknown, on one grid."""

    strength: Data
    smoothness: Quantity | None  # None for one Brownian motion in all of space
    integral: Quantity

    @property
    def is_multiplicative(self) -> bool:
        return bool(self.strength.unknowns)

    @property
    def names(self) -> frozenset[str]:
        """Alpha and the parameter axes, as far as it uses them."""
        return self.strength.names | names_of(self.integral, self.smoothness or 0.0)


@dataclass(frozen=True)
class DeclaredNoise:
    """The noise as the user gives it, before there is a grid."""

    key: str
    strength: Any
    smoothness: Quantity | None
    integral: Quantity

    def on(self, operator: Operator, parameters: Parameters, unknowns: Sequence[str]) -> Noise:
        """Return the noise on the operator's grid. Its strength may use the named unknowns."""
        strength = make_data(self.key, self.strength, operator, parameters, in_time=True, unknowns=unknowns)
        return Noise(strength, self.smoothness, self.integral)

    def description(self) -> dict[str, str]:
        """Return text for the keys beside the strength, where these differ from their defaults."""
        texts = {}
        if self.smoothness is not None:
            texts[f"{self.key}.smoothness"] = repr(self.smoothness)
        if self.integral != 0:
            texts[f"{self.key}.integral"] = repr(self.integral)
        return texts


def _check_smoothness(key: str, value: Any) -> float:
    smoothness = checks.real(key, value)
    if not 0 <= smoothness <= MAX_SMOOTHNESS:
        raise InputError(f"{key} = {shown(value)} must lie between 0, which is white in space, and {MAX_SMOOTHNESS}")
    return smoothness


def _check_integral(key: str, value: Any) -> float:
    order = checks.real(key, value)
    if not 0 <= order <= 1:
        raise InputError(f"{key} = {shown(value)} is the order of a fractional integral, and must lie between 0 and 1")
    return order


def declare_noise(key: str, given: Any, operator: Operator, parameters: Parameters) -> DeclaredNoise | None:
    """Check the user's `noise`, which is a strength, or a table with any of the `_KEYS`. None stands for no noise."""
    if given is None:
        return None
    if not isinstance(given, Mapping) or any(str(name).lower() in _KEYS_OF_DATA for name in given):
        return DeclaredNoise(key, given, smoothness=None, integral=0.0)
    table = checks.known_keys(key, given, _KEYS)
    smoothness = None
    if "smoothness" in table:
        if isinstance(operator, NoOperator):
            raise InputError(
                f"{key}.smoothness = {shown(table['smoothness'])} weighs the modes of an operator, and there is none; "
                "remove it. For independent noise in several components, make each an unknown"
            )
        smoothness = parameters.quantity(f"{key}.smoothness", table["smoothness"], _check_smoothness)
    integral = parameters.quantity(f"{key}.integral", table.get("integral", 0), _check_integral)
    return DeclaredNoise(key, table.get("strength", 1), smoothness, integral)
