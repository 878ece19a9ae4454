"""The axes of a sweep: their names, and the checks that turn a user's values into arrays."""

import math
import numbers
import re
from collections.abc import Callable, Container, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.schemes import OTHER_NAMES, SCHEMES
from gpufrac.schemes.radau import RADAU, STAGED

MAX_STEPS = 1_000_000_000
MAX_ORDER = 4
MAX_ATTEMPTS = 100_000  # steps of a solve to a tolerance, with those that it rejects
MAX_AXIS = 1_000_000
MAX_CASES = 10_000_000
TOLERANCES = (1e-12, 1e-2)  # the smallest and the largest that are allowed
USUAL_TOLERANCE = 1e-8

EXPONENTS = ("p", "q")  # every case is measured for each of these, so they make no new cases
# The step size and the number of steps are two coordinates of one dimension.
STEP_AXIS = "tau"
STEP_COUNT = "steps"
TOLERANCE = "tolerance"  # takes their place where the steps are chosen adaptively
_NOT_OF_CASES = (*EXPONENTS, STEP_COUNT)

_COUNT_ROUNDING = 1e-9  # T/tau may exceed a whole number by this much without costing another step
_TIME_ROUNDING = 1e-12  # steps that miss T by more than this share of it are reported as changed
_CHANGES_SHOWN = 3  # in the notice about step sizes that do not divide T


def step_axis(names: Container[str]) -> str:
    """Return the name of the axis that chooses the steps: the tolerance if there is one, else the step size."""
    return TOLERANCE if TOLERANCE in names else STEP_AXIS


def dimension(name: str) -> str:
    """Return the dimension along which a coordinate runs."""
    return STEP_AXIS if name == STEP_COUNT else name


def coordinate(dim: str) -> str:
    """Return the name by which a dimension is shown to the user."""
    return STEP_COUNT if dim == STEP_AXIS else dim


def case_axes(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names of the axes whose combinations are the cases of a sweep."""
    return tuple([name for name in names if name not in _NOT_OF_CASES])


def parameter_axes(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names of the axes that are the user's parameters, and last that of the samples if there is one."""
    built_in = ("scheme", "alpha", STEP_AXIS, TOLERANCE)
    return tuple(name for name in case_axes(names) if name not in built_in)


def _check_step_choice(schemes: list[str], steps: Any, tau: Any, tolerance: Any) -> None:
    """Refuse fixed steps that come with a tolerance, without a scheme, or with the adaptive scheme."""
    if steps is not None:
        fixed = f"steps = {shown(steps)}"
    elif tau is not None:
        fixed = f"tau = {shown(tau)}"
    else:
        return
    if tolerance is not None:
        raise InputError(f"tolerance = {shown(tolerance)} and {fixed} both choose the steps; give only one")
    if not schemes:
        raise InputError(f'{fixed} needs a scheme; add scheme = "be", say, or give a tolerance in its place')
    if RADAU.name in schemes:
        raise InputError(f'scheme = "radau" chooses its own steps; give a tolerance for {fixed}, or take "radau5"')


def _step_axes(final_time: float, schemes: list[str], steps: Any, tau: Any, tolerance: Any) -> dict[str, Array]:
    """Return the axis of tolerances for the adaptive scheme, or the step sizes and step counts for the others."""
    _check_step_choice(schemes, steps=steps, tau=tau, tolerance=tolerance)
    fixed_step_schemes = [name for name in schemes if name != RADAU.name]
    if not fixed_step_schemes:
        given = USUAL_TOLERANCE if tolerance is None else tolerance
        return {TOLERANCE: np.array(axis_values(TOLERANCE, given, check_tolerance))}

    if tolerance is not None:
        raise InputError(
            f'tolerance = {shown(tolerance)} goes with scheme = "radau" alone; '
            f"remove {fixed_step_schemes[0]}, or give steps"
        )
    if (steps is None) == (tau is None):
        raise InputError("give either steps or tau, not both: steps = [64, 256], say")
    if steps is None:
        counts = _steps_from_tau(final_time, tau)
    else:
        counts = axis_values("steps", steps, _check_steps, whole=True)
    return {
        STEP_AXIS: final_time / np.array(counts),
        STEP_COUNT: np.array(counts, dtype=np.int64),
    }


def make_axes(
    final_time: float,
    schemes: list[str],
    alpha: Array | None,
    steps: Any = None,
    tau: Any = None,
    tolerance: Any = None,
    p: Any = 2,
    q: Any = 2,
    parameters: Mapping[str, Array] | None = None,
) -> dict[str, Array]:
    """Check the user's values, and return a flat array for each axis of a sweep, in the order of the result.

    The schemes, alpha and the parameters are checked already. Without schemes, the adaptive one is taken. An alpha that
    is sampled has no axis, and is None here.
    """
    axes = {
        "scheme": np.array(schemes or [RADAU.name]),
        **({} if alpha is None else {"alpha": alpha}),
        **_step_axes(final_time, schemes, steps=steps, tau=tau, tolerance=tolerance),
        **(parameters or {}),
        "p": np.array(axis_values("p", p, partial(check_exponent, "p"))),
        "q": np.array(axis_values("q", q, partial(check_exponent, "q"))),
    }
    check_case_count({coordinate(name): len(axes[name]) for name in case_axes(axes)})
    return axes


def known_length(key: str, given: Any) -> int:
    """Return the length of a range or of a checked axis without making its values, and 1 for anything else."""
    if isinstance(given, Mapping):
        start, stop, number, _ = checks.range_parts(key, given, MAX_AXIS)
        return 1 if start == stop else number
    if isinstance(given, np.ndarray) and given.dtype == float:
        return len(np.unique(given))
    return 1


def check_case_count(lengths: Mapping[str, int]) -> None:
    """Refuse a sweep whose axes, with these lengths, make too many cases."""
    if math.prod(lengths.values()) > MAX_CASES:
        long_axes = {name: length for name, length in lengths.items() if length > 1}
        names = " × ".join(long_axes)
        sizes = " × ".join(f"{length:,}" for length in long_axes.values())
        raise InputError(f"{names} gives {sizes} cases; a sweep may have {MAX_CASES:,}, so split it")


def product_text(axes: Mapping[str, Array]) -> tuple[str, str]:
    """Return the names and the lengths of the axes as products: "scheme × alpha × steps" and "2 × 1,000 × 3"."""
    names = " × ".join(coordinate(name) for name in case_axes(axes))
    lengths = " × ".join(f"{len(axes[name]):,}" for name in case_axes(axes))
    return names, lengths


def scheme_names(given: Any) -> list[str]:
    """Return the checked names of the schemes that the user gave, which may be none."""
    if given is None:
        return []
    return axis_values("scheme", given, check_scheme)


def check_scheme(value: Any) -> str:
    """Return the name of a scheme, or refuse the value with advice on the likely mistake."""
    if type(value) is str and value in SCHEMES:
        return value
    if isinstance(value, numbers.Real):
        raise InputError(
            f'scheme = {shown(value)} is a number, but a scheme is a name such as "be". In Python it comes before '
            f"alpha, so for an order write alpha={shown(value)}"
        )
    spelling = re.sub(r"[\W_]", "", str(value).lower())
    if spelling in OTHER_NAMES:
        raise InputError(f'scheme = {shown(value)} has another name here; write "{OTHER_NAMES[spelling]}"')
    return checks.choice("scheme", value, SCHEMES)


def check_alpha(value: Any, most: int | None = None) -> float:
    """Return the order as a number in (0, 2), or up to the `most` that is allowed."""
    alpha = checks.real("alpha", value)
    if alpha > 0 and (alpha < 2 if most is None else alpha <= most):
        return alpha
    bound = "< 2" if most is None else f"<= {most}"
    if alpha == 2:
        bound += "; only radau and radau5 allow 2"
    elif most != MAX_ORDER and 2 < alpha <= MAX_ORDER:
        bound += f'. For an order up to {MAX_ORDER}, give terms = [{{ order = "alpha" }}]'
    raise InputError(f"alpha = {shown(value)} is out of range; it must satisfy 0 < alpha {bound}")


def alpha_check(schemes: list[str], has_terms: bool) -> Callable[[Any], float]:
    """Return the check of one alpha. `has_terms` says that the user has given `terms` or a system."""
    if has_terms:
        return partial(check_alpha, most=MAX_ORDER)
    return partial(check_alpha, most=2 if all(SCHEMES[name].kernel is STAGED for name in schemes) else None)


def check_tolerance(value: Any) -> float:
    """Return the tolerance as a number within `TOLERANCES`."""
    tolerance = checks.real(TOLERANCE, value)
    smallest, largest = TOLERANCES
    if not smallest <= tolerance <= largest:
        raise InputError(
            f"tolerance = {shown(value)} is out of range; it must lie between {smallest:.0e} and {largest:.0e}"
        )
    return tolerance


def check_exponent(key: str, value: Any) -> float:
    """Return the exponent of a norm as a number from 1 to infinity."""
    exponent = checks.real(key, value, allow_inf=True)
    if exponent < 1:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 1 <= {key} <= inf")
    return exponent


def _check_steps(value: Any) -> int:
    return checks.count("steps", value, MAX_STEPS)


def axis_values(key: str, given: Any, check: Callable[[Any], Any], whole: bool = False) -> list[Any]:
    """Return the checked, distinct values of an axis that is given as one value, a list or a range.

    With `whole`, the values of a range are rounded to integers.
    """
    if checks.is_single(given):
        return [check(given)]
    if isinstance(given, Mapping):
        given = _range_values(key, given, whole)
    if not 1 <= len(given) <= MAX_AXIS:
        raise InputError(f"{key} = {shown(given)} must hold from 1 to {MAX_AXIS:,} values")
    values = given.tolist() if hasattr(given, "tolist") else given
    return _without_repeats(key, [check(value) for value in values])


def _without_repeats(key: str, values: list[Any]) -> list[Any]:
    """Return the first of each value, with a notice if any is dropped."""
    distinct = list(dict.fromkeys(values))
    if len(distinct) < len(values):
        notice(f"{key} holds the same value more than once; only the first of each is kept")
    return distinct


def _range_values(key: str, given: Mapping[str, Any], whole: bool) -> Any:
    """Return the values of a range, with a notice if they must be rounded to integers."""
    values = checks.spaced(key, given, MAX_AXIS)
    if whole and any(value % 1 for value in values):
        notice(f"the range of {key} is rounded to whole numbers")
        return [round(value) for value in values]
    return values


def _steps_from_tau(final_time: float, given: Any) -> list[int]:
    """Return the number of steps for each step size. One that does not divide T is lowered, with a notice."""
    counts = []
    changes = []
    for tau in axis_values("tau", given, partial(checks.positive, "tau")):
        if final_time / tau > MAX_STEPS:
            raise InputError(f"tau = {tau!r} needs more than {MAX_STEPS:,} steps to reach T = {final_time:g}; raise it")
        count = max(1, math.ceil(final_time / tau - _COUNT_ROUNDING))
        counts.append(count)
        if abs(count * tau - final_time) > _TIME_ROUNDING * final_time:
            changes.append(f"{tau:.14g} becomes {final_time / count:.14g} ({count} steps)")
    if changes:
        listed = ", ".join(changes[:_CHANGES_SHOWN])
        if len(changes) > _CHANGES_SHOWN:
            listed += f", and {len(changes) - _CHANGES_SHOWN} more"
        notice(f"tau must divide T = {final_time:g}, so {listed}")
    return _without_repeats("tau", counts)
