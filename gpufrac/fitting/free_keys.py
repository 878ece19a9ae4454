"""The keys `free` and `local`, as the user gives them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.errors import InputError, shown, suggestion
from gpufrac.fitting.free import Free, all_shared
from gpufrac.operators.diagonal import NoOperator
from gpufrac.problem.axes import MAX_ORDER
from gpufrac.problem.parameters import MAX_AXES, Parameters

_LEAST_ALPHA = 1e-3
_EXAMPLE = "free = { alpha = [0.05, 1], D = [1e-4, 10] }"


def _proper(name: Any) -> Any:
    return "alpha" if str(name).lower() in ("alpha", "α") else name


def _bounds(name: str, given: Any, parameters: Parameters) -> list[float]:
    key = f"free.{name}"
    if checks.is_single(given) or isinstance(given, Mapping) or len(given) != 2:
        raise InputError(f"{key} = {shown(given)} must be two bounds, as in {name} = [0.05, 1]")
    low, high = (checks.real(key, bound) for bound in parameters.resolved(key, list(given)))
    if not 1e-9 * abs(low) < high - low < 1e300:
        raise InputError(
            f"{key} = {shown(given)} needs a lower and then a higher bound; to hold {name} fixed, leave it out"
        )
    if name == "alpha" and (low < 0 or high > MAX_ORDER):
        raise InputError(f"{key} = {shown(given)} is out of range; its bounds must lie between 0 and {MAX_ORDER}")
    if name == "alpha" and low == 0:
        low = min(_LEAST_ALPHA, high / 2)
    return [low, high]


def _free_names(given: Any) -> list[str]:
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_AXES:
        raise InputError(f"free = {shown(given)} must give bounds for 1 to {MAX_AXES} names, as in {_EXAMPLE}")
    names = [_proper(name) for name in given]
    if names.count("alpha") > 1:
        raise InputError("alpha is given twice in `free`; keep one")
    return names


def middle_values(given: Any, parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return the middle of the bounds for each name in the user's `free` that has no value among the parameters."""
    known = Parameters(parameters, NoOperator(None))
    found = {}
    for name, bounds in zip(_free_names(given), given.values(), strict=True):
        if name not in ("alpha", *parameters):
            low, high = np.array(_bounds(name, bounds, known))[:, None]
            found[name] = all_shared([name], low, high, np.array([np.nan])).guess.item()
    return found


def read_free(given: Any, parameters: Parameters, guesses: Mapping[str, float]) -> Free:
    """Check the user's `free`, and return one value for each of its names."""
    names = _free_names(given)
    for name in names:
        if name not in ("alpha", *parameters.names):
            hint = suggestion(str(name), ["alpha", *parameters.names])
            raise InputError(f"free names {shown(name)}, which is not among the problem's `parameters`. {hint}")
    low, high = np.transpose(
        [_bounds(name, bounds, parameters) for name, bounds in zip(names, given.values(), strict=True)]
    )
    return all_shared(names, low, high, np.array([guesses.get(name, np.nan) for name in names]))


def read_local(given: Any, free: Free, group: str | None) -> list[str]:
    """Check the user's `local`, and return its names."""
    listed = [given] if isinstance(given, str) else () if given is None else given
    if isinstance(listed, Mapping) or not isinstance(listed, Collection):
        raise InputError(f'local = {shown(given)} must be a list of free names, such as ["k"]')
    names = [_proper(name) for name in listed]
    for name in names:
        if name not in free.parameters:
            raise InputError(
                f"local names {shown(name)}, which is not free; give it bounds in `free`, or take it out. "
                f"{suggestion(str(name), free.parameters)}"
            )
    if names and group is None:
        raise InputError(
            f'local = {shown(given)} needs groups; add group = "file", "sheet", or the name of a column of labels'
        )
    return list(dict.fromkeys(names))
