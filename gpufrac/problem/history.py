"""The steps that a history keeps: some evenly spaced, or those nearest to the user's times."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.files.loading import DataFile
from gpufrac.files.times import times_in
from gpufrac.problem.axes import MAX_AXIS, MAX_STEPS, axis_values

_ROUNDING = 1e-12  # by this share of itself, a time may miss T or a step


@dataclass(frozen=True, eq=False)
class Times:
    """The times at which the user asks for the solution."""

    values: Array  # ascending
    final_time: float
    file: DataFile | None = None
    is_exact: bool = False  # the solver meets them, and with T they stand for the steps
    may_merge: bool = True  # times that move to the same step become one, which needs one mesh for all cases

    def __str__(self) -> str:
        return "times"

    @cached_property
    def with_ends(self) -> Array:
        """The times together with 0 and T, in ascending order."""
        return np.union1d(self.values, [0, self.final_time])

    def nearest(self, steps: int, grading: float = 1) -> Array:
        """Return the number of the nearest step to each time, on the mesh t[n] = T·(n/steps)^grading."""
        if self.is_exact:
            return np.searchsorted(self.with_ends, self.values)
        shares = self.values / self.final_time
        if grading == 1:
            return np.minimum(np.floor(shares * steps + 0.5), steps).astype(np.int64)
        before = np.floor(shares ** (1 / grading) * steps)
        before = np.minimum(before, steps - 1).astype(np.int64)
        share_before = (before / steps) ** grading
        share_after = ((before + 1) / steps) ** grading
        is_past_middle = 2 * shares >= share_before + share_after
        return np.where(is_past_middle, before + 1, before)

    def met(self, steps: int, grading: float = 1) -> Array:
        """Return the time of the nearest step to each time, on the mesh t[n] = T·(n/steps)^grading."""
        return self.final_time * (self.nearest(steps, grading) / steps) ** grading


History = int | str | Times
"""What to keep of a solution: a number of evenly spaced snapshots, "all", "final", "none", or given times."""


def check_history(value: Any) -> History:
    """Return the user's `history` as a number of snapshots or as one of its words."""
    if isinstance(value, Times):
        return value
    if isinstance(value, str) and not any(map(str.isdigit, value)):
        return checks.choice("history", value, ("all", "final", "none"))
    try:
        return checks.count("history", value, MAX_STEPS + 1, least=2)
    except InputError:
        raise InputError(
            f'history = {shown(value)} must be a number of snapshots, 2 or more, or "all", "final" or "none"'
        ) from None


def make_times(given: Any, final_time: float) -> Times:
    """Read output times from a value, a list, a range or a file, and check that they lie from 0 to T."""
    is_range = isinstance(given, Mapping) and not any(str(key).lower() == "file" for key in given)
    if DataFile.is_named_by(given) and not is_range:
        file = DataFile("times", given)
        origin = file.name
        values = np.unique(times_in(file))
        if len(values) > MAX_AXIS:
            raise InputError(f"{origin} holds {len(values):,} times, and {MAX_AXIS:,} are allowed; keep fewer")
    else:
        file = None
        origin = "times"
        values = np.sort(axis_values("times", given, partial(checks.real, "times")))

    if values[0] < 0:
        raise InputError(f"{origin} holds {values[0]:.15g}, which is before the start; give times from 0 to T")
    if values[-1] > final_time * (1 + _ROUNDING):
        raise InputError(
            f"{origin} holds {values[-1]:.15g}, which is beyond T = {final_time:.15g}; remove it, or raise T"
        )
    if values[-1] > final_time:
        values = np.unique(np.minimum(values, final_time))
    return Times(values, final_time, file)


def announce_moves(times: Times, counts: Array, grading: float) -> None:
    """Give a notice of the output times that no step meets, for the smallest number of steps that moves any."""
    for steps in np.sort(counts).tolist():
        met = times.met(steps, grading)
        distances = np.abs(met - times.values)
        moved = distances > _ROUNDING * times.values
        if not moved.any():
            continue
        worst = np.argmax(distances / np.where(moved, times.values, np.inf))
        message = (
            f"times move to the nearest step: with steps = {steps}, {moved.sum():,} of {len(met):,} do, such as "
            f"{times.values[worst]:.6g} to {met[worst]:.6g}"
        )
        remaining = len(np.unique(met))
        if remaining < len(met) and times.may_merge:
            ones_are = "ones are" if remaining > 1 else "one is"
            message += f", and {remaining:,} different {ones_are} left"
        notice(f"{message}. The result holds the true times")
        return


def snapshot_count(history: History, steps: int, grading: float = 1) -> int:
    """Return the number of snapshots that a history keeps of a solve with that many steps."""
    if isinstance(history, Times):
        return len(snapshot_steps(history, steps, grading))
    if isinstance(history, int):
        return min(history, steps + 1)
    return {"all": steps + 1, "final": 1, "none": 0}[history]


def snapshot_steps(history: History, steps: int, grading: float = 1) -> Array:
    """Return the numbers of the steps that a history keeps, in ascending order."""
    if isinstance(history, Times):
        nearest = history.nearest(steps, grading)
        return np.unique(nearest) if history.may_merge else nearest
    count = snapshot_count(history, steps)
    if count < 2:
        return np.full(count, steps)
    if count == steps + 1:
        return np.arange(count)
    # This is k·steps/intervals, rounded to the nearest integer.
    intervals = count - 1
    return (np.arange(count) * steps + intervals // 2) // intervals
