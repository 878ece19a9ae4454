"""What a user asks to have computed of a problem, and the steps that its histories keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufrac import checks
from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.inputs import Datum
from gpufrac.problem.axes import MAX_STEPS

History = int | str


def _check_history(value: Any) -> History:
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


@dataclass
class Sweep:
    """Its axes, and what to keep of each case."""

    axes: dict[str, Array]
    history: History = 33
    constants: bool = False
    reference: Datum = None
    representatives: bool = True
    text: str = ""  # of the sweep file

    def __post_init__(self) -> None:
        checks.flag("constants", self.constants)
        checks.flag("representatives", self.representatives)
        self.history = _check_history(self.history)
