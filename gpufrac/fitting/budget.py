"""How a fit shares out its memory, and the room that its file needs."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from gpufrac.checks import size_text
from gpufrac.errors import InputError
from gpufrac.fitting.data import Data

# In bytes for each measured point.
_POINT_IN_MEMORY = 250  # the data, and the result while it is written
_POINT_ON_DISK = 100
_RESIDUAL = 24  # of one case, with the copies that make it
_DERIVATIVE = 24  # more for a case that gives a column of a Jacobian

_SOLUTION_COPIES = 3  # in the result, in the `Solution`, and in the image of the file
_FILE_STRUCTURE = 100_000
_SPARE_SHARE = 1 / 8  # of the memory that is left, for the residuals of further cases
_ENOUGH_CASES = 4096  # Larger batches gain nothing.


@dataclass(frozen=True)
class FitBudget:
    cases_at_once: int  # whose residuals are held
    solver_bytes: int  # that are left for solving them


def share_memory(memory: int, data: Data, free_count: int, field_values: int) -> FitBudget:
    """Divide the memory between the fit and its solves, or refuse a fit that leaves them none.

    `field_values` is the number of values that the best case keeps beside the measured curves.
    """
    curve_values = len(data.names) * len(data.outputs)
    case_bytes = 8 * curve_values + _RESIDUAL * len(data)
    jacobian_cases = 1 + 2 * free_count  # for central differences
    needed = (
        _POINT_IN_MEMORY * len(data)
        + jacobian_cases * (case_bytes + _DERIVATIVE * len(data))
        + _SOLUTION_COPIES * 8 * (curve_values + field_values)
    )
    if needed >= memory:
        raise InputError(
            f"data with {len(data):,} points needs more than {size_text(needed)} of memory for this fit, and "
            f"{size_text(memory)} is allowed; average some points, or raise --memory"
        )
    more_cases = min(int(_SPARE_SHARE * (memory - needed)) // case_bytes, _ENOUGH_CASES)
    return FitBudget(jacobian_cases + more_cases, memory - needed - more_cases * case_bytes)


def check_disk(output: Path, data: Data, curve_times: int, solution_bytes: int) -> None:
    """Refuse a fit whose file has no room. The file holds two curves for each column, at so many times."""
    curve_bytes = 8 * curve_times * (1 + 2 * len(data.names))
    needed = _FILE_STRUCTURE + _POINT_ON_DISK * len(data) + curve_bytes + solution_bytes
    free = shutil.disk_usage(output.parent).free
    if needed > free:
        raise InputError(
            f"this fit makes a result of {size_text(needed)}, and {size_text(free)} is free in the disk of {output}; "
            "make room, or choose another output"
        )
