"""The steps that a history keeps."""

from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.problem.axes import MAX_STEPS

History = int | str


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
