"""The axes of a sweep, and the steps that its histories keep."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.schemes import SCHEMES

MAX_STEPS = 1_000_000_000
MAX_AXIS = 1_000_000
MAX_CASES = 10_000_000

History = int | str


@dataclass(frozen=True)
class Axes:
    scheme: tuple[str, ...]
    alpha: Array
    steps: Array
    tau: Array
    p: Array
    q: Array

    @property
    def cases(self) -> tuple[int, int, int]:
        return len(self.scheme), len(self.alpha), len(self.steps)


def make_axes(final_time: float, scheme: Any, alpha: Any, steps: Any, tau: Any, p: Any, q: Any) -> Axes:
    if (steps is None) == (tau is None):
        raise InputError("give either steps or tau, not both: steps = [64, 256], say")
    if steps is None:
        counts = _steps_from_tau(final_time, tau)
    else:
        counts = _axis("steps", steps, lambda value: checks.count("steps", value, MAX_STEPS), whole=True)
    axes = Axes(
        scheme=tuple(_axis("scheme", scheme, lambda value: checks.choice("scheme", value, SCHEMES))),
        alpha=np.array(_axis("alpha", alpha, check_alpha)),
        steps=np.array(counts, dtype=np.int64),
        tau=final_time / np.array(counts),
        p=np.array(_axis("p", p, lambda value: check_exponent("p", value))),
        q=np.array(_axis("q", q, lambda value: check_exponent("q", value))),
    )
    if math.prod(axes.cases) > MAX_CASES:
        sizes = " × ".join(f"{size:,}" for size in axes.cases)
        raise InputError(f"scheme × alpha × steps gives {sizes} cases; a sweep may have {MAX_CASES:,}, so split it")
    return axes


def check_alpha(value: Any) -> float:
    alpha = checks.real("alpha", value)
    if not 0 < alpha < 2:
        raise InputError(f"alpha = {shown(value)} is out of range; it must satisfy 0 < alpha < 2")
    return alpha


def check_exponent(key: str, value: Any) -> float:
    exponent = checks.real(key, value, allow_inf=True)
    if exponent < 1:
        raise InputError(f"{key} = {shown(value)} is out of range; it must satisfy 1 <= {key} <= inf")
    return exponent


def _axis(key: str, given: Any, check: Callable[[Any], Any], whole: bool = False) -> list[Any]:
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
    table = checks.known_keys(f"the range of {key}", given, ("start", "stop", "num", "scale"))
    if not {"start", "stop", "num"} <= set(table):
        raise InputError(f"{key} = {shown(given)} must be a range such as {{ start = 0.1, stop = 0.9, num = 9 }}")
    start, stop = checks.real(f"{key}.start", table["start"]), checks.real(f"{key}.stop", table["stop"])
    number = checks.count(f"{key}.num", table["num"], MAX_AXIS, least=1 if start == stop else 2)
    logarithmic = checks.choice(f"{key}.scale", table.get("scale", "linear"), ("linear", "log")) == "log"
    if logarithmic and min(start, stop) <= 0:
        raise InputError(f"{key} = {shown(given)} has a log scale, so start and stop must be greater than 0")
    values = [float(f"{value:.14g}") for value in (np.geomspace if logarithmic else np.linspace)(start, stop, number)]
    if whole and any(value % 1 for value in values):
        notice(f"the range of {key} is rounded to whole numbers")
        return [round(value) for value in values]
    return values


def _steps_from_tau(final_time: float, given: Any) -> list[int]:
    counts, changed = [], []
    for tau in _axis("tau", given, lambda value: checks.positive("tau", value)):
        if final_time / tau > MAX_STEPS:
            raise InputError(f"tau = {tau!r} needs more than {MAX_STEPS:,} steps to reach T = {final_time:g}; raise it")
        counts.append(max(1, math.ceil(final_time / tau - 1e-9)))
        if abs(counts[-1] * tau - final_time) > 1e-12 * final_time:
            changed.append(f"{tau:.14g} becomes {final_time / counts[-1]:.14g} ({counts[-1]} steps)")
    if changed:
        more = f", and {len(changed) - 3} more" if len(changed) > 3 else ""
        notice(f"tau must divide T = {final_time:g}, so {', '.join(changed[:3])}{more}")
    return _without_repeats("tau", counts)


def check_history(value: Any) -> History:
    if isinstance(value, str) and not any(map(str.isdigit, value)):
        return checks.choice("history", value, ("all", "final", "none"))
    try:
        return checks.count("history", value, MAX_STEPS + 1, least=2)
    except InputError:
        raise InputError(
            f'history = {shown(value)} must be a number of snapshots, 2 or more, or "all", "final" or "none"'
        ) from None


def snapshot_count(history: History, steps: int) -> int:
    return min(history, steps + 1) if isinstance(history, int) else {"all": steps + 1, "final": 1, "none": 0}[history]


def snapshot_steps(history: History, steps: int) -> Array:
    count = snapshot_count(history, steps)
    if count < 2:
        return np.full(count, steps)
    return (np.arange(count) * steps + (count - 1) // 2) // (count - 1)
