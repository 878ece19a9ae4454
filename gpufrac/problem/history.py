"""The steps that a history keeps: some evenly spaced, or those nearest to the user's times."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice, shown
from gpufrac.files.loading import DataFile
from gpufrac.files.times import times_in
from gpufrac.problem.axes import MAX_AXIS, MAX_STEPS, axis_values

_ROUNDING = 1e-12  # of T: by this much a time may miss T, or a step


@dataclass(frozen=True, eq=False)
class Times:
    values: Array  # ascending
    final_time: float
    file: DataFile | None = None
    is_exact: bool = False  # they are met, and with T they stand for the steps
    may_merge: bool = True  # those that move to the same step, which needs one mesh for all cases

    def __str__(self) -> str:
        return "times"

    @cached_property
    def with_ends(self) -> Array:
        return np.union1d(self.values, [0, self.final_time])

    def nearest(self, steps: int, grading: float = 1) -> Array:
        shares = self.values / self.final_time
        if self.is_exact:
            return np.searchsorted(self.with_ends, self.values)
        if grading == 1:
            return np.minimum(np.floor(shares * steps + 0.5), steps).astype(np.int64)
        before = np.minimum(np.floor(shares ** (1 / grading) * steps), steps - 1).astype(np.int64)
        return np.asarray(before + (2 * shares >= (before / steps) ** grading + ((before + 1) / steps) ** grading))

    def met(self, steps: int, grading: float = 1) -> Array:
        """The time of the nearest step to each."""
        return self.final_time * (self.nearest(steps, grading) / steps) ** grading


History = int | str | Times


def check_history(value: Any) -> History:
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
    is_range = isinstance(given, Mapping) and "file" not in map(str.lower, map(str, given))
    file = DataFile("times", given) if DataFile.is_named_by(given) and not is_range else None
    if file is None:
        values = np.unique(axis_values("times", given, lambda value: checks.real("times", value)))
    elif len(values := np.unique(times_in(file))) > MAX_AXIS:
        raise InputError(f"{file.name} holds {len(values):,} times, and {MAX_AXIS:,} are allowed; keep fewer")
    holds = f"{file.name if file else 'times'} holds"
    if values[0] < 0:
        raise InputError(f"{holds} {values[0]:.15g}, which is before the start; give times from 0 to T")
    if values[-1] > final_time * (1 + _ROUNDING):
        raise InputError(f"{holds} {values[-1]:.15g}, which is beyond T = {final_time:.15g}; remove it, or raise T")
    return Times(np.unique(np.minimum(values, final_time)), final_time, file)


def announce_moves(times: Times, counts: Array, grading: float) -> None:
    """Of the times that no step meets, on the coarsest steps that move any."""
    for steps in np.sort(counts).tolist():
        met = times.met(steps, grading)
        if (moved := np.abs(met - times.values) > _ROUNDING * times.values).any():
            worst = np.argmax(np.abs(met - times.values) / np.where(moved, times.values, np.inf))
            left = len(np.unique(met))
            notice(
                f"times move to the nearest step: with steps = {steps}, {moved.sum():,} of {len(met):,} do, such as "
                f"{times.values[worst]:.6g} to {met[worst]:.6g}"
                + f", and {left:,} different {'ones are' if left > 1 else 'one is'} left"
                * (left < len(met) and times.may_merge)
                + ". The result holds the true times"
            )
            return


def snapshot_count(history: History, steps: int, grading: float = 1) -> int:
    if isinstance(history, Times):
        return len(snapshot_steps(history, steps, grading))
    return min(history, steps + 1) if isinstance(history, int) else {"all": steps + 1, "final": 1, "none": 0}[history]


def snapshot_steps(history: History, steps: int, grading: float = 1) -> Array:
    if isinstance(history, Times):
        nearest = history.nearest(steps, grading)
        return np.unique(nearest) if history.may_merge else nearest
    count = snapshot_count(history, steps)
    if count < 2:
        return np.full(count, steps)
    return (np.arange(count) * steps + (count - 1) // 2) // (count - 1)
