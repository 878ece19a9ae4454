"""The distributions from which alpha and parameters are drawn."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown

# The meaning of the two numbers of each distribution that has a name here.
_NUMBERS = {
    "uniform": "[low, high]",
    "loguniform": "[low, high]",
    "normal": "[mean, standard deviation]",
    "lognormal": "[median, standard deviation of the logarithm]",
}
_QUANTILE_METHODS = ("ppf", "icdf")  # of SciPy's frozen distributions, and of its newer classes


@dataclass(frozen=True)
class Distribution:
    key: str
    description: str
    quantile_function: Callable[[Array], Any]

    def __repr__(self) -> str:
        return self.description

    def quantiles(self, probabilities: Array) -> Array:
        """Return the value below which each share of the distribution lies."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.quantile_function(probabilities), float)
        except (TypeError, ValueError):
            values = np.array(math.nan)
        if values.shape != probabilities.shape or not np.isfinite(values).all():
            raise InputError(
                f"{self.key} = {self.description} does not give one finite number for each sample; check its arguments"
            )
        return values


def is_distribution(value: Any) -> bool:
    """Say whether a user's value is a table such as { uniform = [0, 1] }, or a distribution of SciPy's."""
    if isinstance(value, Mapping):
        return any(str(name).lower() in _NUMBERS for name in value)
    return isinstance(value, Distribution) or any(hasattr(value, method) for method in _QUANTILE_METHODS)


def _named(kind: str, first: float, second: float) -> Any:
    """Return the frozen distribution of SciPy's that one of ours stands for."""
    from scipy import stats  # It takes a while to import.

    if kind == "uniform":
        return stats.uniform(first, second - first)
    if kind == "loguniform":
        return stats.loguniform(first, second)
    if kind == "normal":
        return stats.norm(first, second)
    return stats.lognorm(second, scale=first)


def _fault(kind: str, first: float, second: float) -> str | None:
    """Return what the two numbers of a distribution fail to satisfy, if anything."""
    if kind.endswith("uniform") and not first < second:
        return "low must be less than high"
    if kind.endswith("normal") and not second > 0:
        return "the standard deviation must be greater than 0"
    if kind.startswith("log") and not first > 0:
        return "the first number must be greater than 0"
    return None


def _from_table(key: str, given: Mapping[str, Any]) -> Distribution:
    table = checks.known_keys(f"the distribution of {key}", given, _NUMBERS)
    if len(table) > 1:
        raise InputError(f"{key} = {shown(given)} names {len(table)} distributions; keep one")
    ((kind, numbers),) = table.items()
    if checks.is_single(numbers) or isinstance(numbers, Mapping) or len(numbers) != 2:
        raise InputError(f"{key}.{kind} = {shown(numbers)} must be two numbers, {_NUMBERS[kind]}")
    first, second = (checks.real(f"{key}.{kind}", number) for number in numbers)
    fault = _fault(kind, first, second)
    if fault:
        raise InputError(f"{key}.{kind} = {shown(numbers)} stands for {_NUMBERS[kind]}, and {fault}")
    return Distribution(key, f"{{ {kind} = [{first!r}, {second!r}] }}", _named(kind, first, second).ppf)


def _scipy_text(given: Any) -> str:
    """Return a distribution of SciPy's as it is written in a program. Its own `repr` may hold only its address."""
    if not hasattr(given, "dist"):
        return str(getattr(given, "name", given if hasattr(given, "icdf") else type(given).__name__))
    arguments = [*map(shown, given.args), *(f"{name}={shown(value)}" for name, value in given.kwds.items())]
    return f"{given.dist.name}({', '.join(arguments)})"


def distribution(key: str, given: Any) -> Distribution:
    """Check a value for which `is_distribution` holds."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, Mapping):
        return _from_table(key, given)
    method = next(getattr(given, name) for name in _QUANTILE_METHODS if hasattr(given, name))
    return Distribution(key, _scipy_text(given), method)
