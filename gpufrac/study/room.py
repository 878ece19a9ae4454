"""Whether there is room for a sweep, and for its result."""

import json
import shutil
from pathlib import Path

from gpufrac.checks import size_text
from gpufrac.errors import InputError
from gpufrac.operators.operator import Operator
from gpufrac.problem.equation import shared_bytes
from gpufrac.problem.sweep import History, Sweep, snapshot_count
from gpufrac.store.layout import Layout
from gpufrac.study.resources import available_memory


def check_size(operator: Operator, sweep: Sweep, memory: int) -> None:
    """Refuse what cannot fit, before anything of that size is allocated."""
    steps = int(sweep.axes["steps"].max())
    for key, needed in (
        (f"size = {list(operator.shape)}", shared_bytes(operator)),
        (f"steps = {steps}", 64 * len(sweep.axes["q"]) * steps),
    ):
        if needed > memory:
            raise InputError(
                f"{key} needs more than {size_text(needed)} of memory, and {size_text(memory)} is "
                "allowed; make it smaller, or raise --memory"
            )


def check_room(layout: Layout, sweep: Sweep, output: Path | None) -> None:
    free = int(0.8 * available_memory()) if output is None else shutil.disk_usage(output.parent).free
    if (needed := layout.file_bytes(sweep.history)) <= free:
        return
    low, high = 1, snapshot_count(sweep.history, int(sweep.axes["steps"].max()))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if layout.file_bytes(middle) <= 0.95 * free else (low, middle)
    options: list[History] = [*[low] * (low > 1), "final", "none"]
    fitting = next((option for option in options if layout.file_bytes(option) <= free), None)
    fix = "make room, or sweep fewer cases" if fitting is None else f"history = {json.dumps(fitting)} would fit"
    place = "memory (pass output=... to write a file instead)" if output is None else f"the disk of {output}"
    raise InputError(
        f"history = {json.dumps(sweep.history)} makes a result of {size_text(needed)}, and {size_text(free)} is free "
        f"in {place}; {fix}"
    )
