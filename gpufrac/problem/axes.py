"""The axes of a sweep, as values by name."""

import math
import numbers
import re
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.schemes import OTHER_NAMES, SCHEMES
from gpufrac.schemes.radau import RADAU, STAGED

MAX_STEPS = 1_000_000_000
MAX_ATTEMPTS = 100_000  # steps of a solve to a tolerance, with those that it rejects
MAX_AXIS = 1_000_000
MAX_CASES = 10_000_000
TOLERANCES, USUAL_TOLERANCE = (1e-12, 1e-2), 1e-8

EXPONENTS = ("p", "q")  # every case is measured for each of these, so they make no new cases
STEP_AXIS, STEP_COUNT = "tau", "steps"  # two coordinates of one dimension
TOLERANCE = "tolerance"  # in their place, where the steps are chosen for it


def step_axis(names: Container[str]) -> str:
    return TOLERANCE if TOLERANCE in names else STEP_AXIS


def dimension(name: str) -> str:
    return STEP_AXIS if name == STEP_COUNT else name


def coordinate(dim: str) -> str:
    """The name by which a dimension is shown."""
    return STEP_COUNT if dim == STEP_AXIS else dim


def case_axes(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name not in (*EXPONENTS, STEP_COUNT))


def parameter_axes(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name for name in case_axes(names) if name not in ("scheme", "alpha", STEP_AXIS, TOLERANCE))


def _step_axes(final_time: float, schemes: list[str], steps: Any, tau: Any, tolerance: Any) -> dict[str, Array]:
    fixed = f"steps = {shown(steps)}" if steps is not None else f"tau = {shown(tau)}" if tau is not None else ""
    if fixed and tolerance is not None:
        raise InputError(f"tolerance = {shown(tolerance)} and {fixed} both choose the steps; give only one")
    if fixed and not schemes:
        raise InputError(f'{fixed} needs a scheme; add scheme = "be", say, or give a tolerance in its place')
    if fixed and RADAU.name in schemes:
        raise InputError(f'scheme = "radau" chooses its own steps; give a tolerance for {fixed}, or take "radau5"')
    if not (others := [name for name in schemes if name != RADAU.name]):
        given = USUAL_TOLERANCE if tolerance is None else tolerance
        return {TOLERANCE: np.array(axis_values(TOLERANCE, given, check_tolerance))}
    if tolerance is not None:
        raise InputError(
            f'tolerance = {shown(tolerance)} goes with scheme = "radau" alone; remove {others[0]}, or give steps'
        )
    if (steps is None) == (tau is None):
        raise InputError("give either steps or tau, not both: steps = [64, 256], say")
    if steps is None:
        counts = _steps_from_tau(final_time, tau)
    else:
        counts = axis_values("steps", steps, lambda value: checks.count("steps", value, MAX_STEPS), whole=True)
    return {STEP_AXIS: final_time / np.array(counts), STEP_COUNT: np.array(counts, dtype=np.int64)}


def make_axes(
    final_time: float,
    schemes: list[str],
    alpha: Any = None,
    steps: Any = None,
    tau: Any = None,
    tolerance: Any = None,
    p: Any = 2,
    q: Any = 2,
    parameters: Mapping[str, Array] | None = None,
    has_terms: bool = False,
) -> dict[str, Array]:
    up_to_two = has_terms or all(SCHEMES[name].kernel is STAGED for name in schemes)
    axes = {
        "scheme": np.array(schemes or [RADAU.name]),
        "alpha": np.array(axis_values("alpha", alpha, lambda value: check_alpha(value, up_to_two))),
        **_step_axes(final_time, schemes, steps, tau, tolerance),
        **(parameters or {}),
        "p": np.array(axis_values("p", p, lambda value: check_exponent("p", value))),
        "q": np.array(axis_values("q", q, lambda value: check_exponent("q", value))),
    }
    check_case_count({coordinate(name): len(axes[name]) for name in case_axes(axes)})
    return axes


def known_length(key: str, given: Any) -> int:
    """Return the length of a range or of a checked axis without making its values, and 1 for anything else."""
    if isinstance(given, Mapping):
        start, stop, number, _ = checks.range_parts(key, given, MAX_AXIS)
        return 1 if start == stop else number
    return len(np.unique(given)) if isinstance(given, np.ndarray) and given.dtype == float else 1


def check_case_count(lengths: Mapping[str, int]) -> None:
    if math.prod(lengths.values()) > MAX_CASES:
        long_axes = {name: length for name, length in lengths.items() if length > 1}
        sizes = " × ".join(f"{length:,}" for length in long_axes.values())
        raise InputError(f"{' × '.join(long_axes)} gives {sizes} cases; a sweep may have {MAX_CASES:,}, so split it")


def product_text(axes: Mapping[str, Array]) -> tuple[str, str]:
    """Such as "scheme × alpha × steps" and "2 × 1,000 × 3"."""
    return " × ".join(map(coordinate, case_axes(axes))), " × ".join(f"{len(axes[name]):,}" for name in case_axes(axes))


def scheme_names(given: Any) -> list[str]:
    return [] if given is None else axis_values("scheme", given, check_scheme)


def check_scheme(value: Any) -> str:
    if isinstance(value, numbers.Real):
        raise InputError(
            f'scheme = {shown(value)} is a number, but a scheme is a name such as "be". In Python it comes before '
            f"alpha, so for an order write alpha={shown(value)}"
        )
    spelling = re.sub(r"[\W_]", "", str(value).lower())
    if spelling in OTHER_NAMES:
        raise InputError(f'scheme = {shown(value)} has another name here; write "{OTHER_NAMES[spelling]}"')
    return checks.choice("scheme", value, SCHEMES)


def check_alpha(value: Any, up_to_two: bool = False) -> float:
    alpha = checks.real("alpha", value)
    if not (0 < alpha < 2 or (up_to_two and alpha == 2)):
        bound = "<= 2" if up_to_two else "< 2" + "; only radau and radau5 allow 2" * (alpha == 2)
        raise InputError(f"alpha = {shown(value)} is out of range; it must satisfy 0 < alpha {bound}")
    return alpha


def check_tolerance(value: Any) -> float:
    tolerance, (least, most) = checks.real(TOLERANCE, value), TOLERANCES
    if not least <= tolerance <= most:
        raise InputError(f"tolerance = {shown(value)} is out of range; it must lie between {least:.0e} and {most:.0e}")
    return tolerance


def check_exponent(key: str, value: Any) -> float:
    exponent = checks.real(key, value, allow_inf=True)
    if exponent < 1:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 1 <= {key} <= inf")
    return exponent


def axis_values(key: str, given: Any, check: Callable[[Any], Any], whole: bool = False) -> list[Any]:
    if isinstance(given, Mapping):
        given = _range(key, given, whole)
    values = [given] if checks.is_single(given) else given
    if not 1 <= len(values) <= MAX_AXIS:
        raise InputError(f"{key} = {shown(given)} must hold from 1 to {MAX_AXIS:,} values")
    return _without_repeats(key, [check(value) for value in (values.tolist() if hasattr(values, "tolist") else values)])


def _without_repeats(key: str, values: list[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(values))
    if len(distinct) < len(values):
        notice(f"{key} holds the same value more than once; only the first of each is kept")
    return distinct


def _range(key: str, given: Mapping[str, Any], whole: bool) -> Any:
    values = checks.spaced(key, given, MAX_AXIS)
    if whole and any(value % 1 for value in values):
        notice(f"the range of {key} is rounded to whole numbers")
        return [round(value) for value in values]
    return values


def _steps_from_tau(final_time: float, given: Any) -> list[int]:
    counts, changed = [], []
    for tau in axis_values("tau", given, lambda value: checks.positive("tau", value)):
        if final_time / tau > MAX_STEPS:
            raise InputError(f"tau = {tau!r} needs more than {MAX_STEPS:,} steps to reach T = {final_time:g}; raise it")
        counts.append(max(1, math.ceil(final_time / tau - 1e-9)))
        if abs(counts[-1] * tau - final_time) > 1e-12 * final_time:
            changed.append(f"{tau:.14g} becomes {final_time / counts[-1]:.14g} ({counts[-1]} steps)")
    if changed:
        more = f", and {len(changed) - 3} more" if len(changed) > 3 else ""
        notice(f"tau must divide T = {final_time:g}, so {', '.join(changed[:3])}{more}")
    return _without_repeats("tau", counts)
