"""How a fit shares out its memory, and the room that its file needs."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from gpufrac.checks import size_text
from gpufrac.errors import InputError
from gpufrac.fitting.data import Data
from gpufrac.fitting.free import Free

# In bytes for each measured point.
_POINT_IN_MEMORY = 250  # the data, and the result while it is written
_POINT_ON_DISK = 100
_DETAIL_ON_DISK = 50  # more for a label, a coordinate or a condition
_RESIDUAL = 24  # of one set of values, with the copies that make it
_DERIVATIVE = 24  # more for a set that gives a column of a Jacobian

_SQUARE_ARRAYS = (
    40  # with an element for each pair of values: the triangles of the trials, and what SciPy makes of them
)
_CURVE_ARRAYS = 5
_SOLUTION_COPIES = 3  # in the result, in the `Solution`, and in the image of the file
_FILE_STRUCTURE = 100_000
_SPARE_SHARE = 1 / 8  # of the memory that is left, for the residuals of further sets
_ENOUGH_SETS = 4096  # Larger batches gain nothing.


@dataclass(frozen=True)
class FitBudget:
    points_at_once: int  # whose residuals are held
    solver_bytes: int  # that are left for solving them


def share_memory(memory: int, data: Data, free: Free, solution_values: int) -> FitBudget:
    """Divide the memory between the fit and its solves, or refuse a fit that leaves them none.

    `solution_values` is the number of values that the solution of the best case keeps.
    """
    set_bytes = _RESIDUAL * len(data)
    jacobian_sets = 1 + 2 * len(free.parameters)  # for central differences
    needed = (
        _POINT_IN_MEMORY * len(data)
        + jacobian_sets * (set_bytes + _DERIVATIVE * len(data))
        + _SQUARE_ARRAYS * 8 * len(free) ** 2
        + _SOLUTION_COPIES * 8 * solution_values
    )
    if needed >= memory:
        raise InputError(
            f"data with {len(data):,} points needs more than {size_text(needed)} of memory for this fit, and "
            f"{size_text(memory)} is allowed; average some points, or raise --memory"
        )
    more_sets = min(int(_SPARE_SHARE * (memory - needed)) // set_bytes, _ENOUGH_SETS)
    return FitBudget((jacobian_sets + more_sets) * len(data), memory - needed - more_sets * set_bytes)


def check_disk(output: Path, data: Data, free: Free, curve_points: int, other_bytes: int) -> None:
    """Refuse a fit whose file has no room. Its curves have so many points in all."""
    details = len(data.coordinates) + len(data.experiments.conditions) + 2 * (len(data.experiments) > 1)
    point_bytes = _POINT_ON_DISK + _DETAIL_ON_DISK * details
    arrays_bytes = point_bytes * len(data) + 8 * (_CURVE_ARRAYS * curve_points + len(free) ** 2)
    needed = _FILE_STRUCTURE + arrays_bytes + other_bytes
    room = shutil.disk_usage(output.parent).free
    if needed > room:
        raise InputError(
            f"this fit makes a result of {size_text(needed)}, and {size_text(room)} is free in the disk of {output}; "
            "make room, or choose another output"
        )
