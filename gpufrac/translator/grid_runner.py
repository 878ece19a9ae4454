"""Checks the arguments of a kernel on a grid, and launches it on a CPU or a GPU."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gpufrac.translator.grid import cuda
from gpufrac.translator.grid.signature import GridArray, GridKernel
from gpufrac.translator.runner import ENTRY_TYPE, aligned
from gpufrac.translator.signature import launch_arguments

_DTYPES = {float: np.dtype(float), complex: np.dtype(complex), int: np.dtype(np.int32)}


def _words(kernel: GridKernel, arguments: Sequence[Any], address_of: Callable[[Any], int]) -> list[int]:
    """Return the lengths of the kernel's axes, and then its arguments. An array that it does not reach may be None.

    Machine code checks nothing, so the arrays are checked here.
    """
    lengths: dict[str | int, int] = {}
    words = []
    for description, value in launch_arguments(kernel.arguments, tuple(arguments)):
        if not isinstance(description, GridArray) or value is None:
            words.append(int(value or 0))
            continue
        if value.dtype != _DTYPES[description.element] or not value.flags.c_contiguous:
            raise TypeError("an array for a kernel is not contiguous, or has the wrong type")
        for axis, length in zip(description.axes, value.shape, strict=True):
            if length != (lengths.setdefault(axis, length) if isinstance(axis, str) else axis):
                raise ValueError(f"an array for a kernel has the shape {value.shape}, against its axis {axis}")
        words.append(address_of(value))
    return [*(lengths.get(axis, 0) for axis in kernel.axes), *words]


def lanes_for(kernel: GridKernel) -> int:
    """Return the number of columns that this CPU takes at a time."""
    from gpufrac.translator import native  # llvmlite takes a while to import

    return kernel.registers * native.natural_lanes()


def run_on_cpu(kernel: GridKernel, arguments: Sequence[Any], rows: range, columns: range, lanes: int) -> None:
    """Run the kernel on a part of its grid. Other threads may run meanwhile, but not add to the same totals."""
    from gpufrac.translator import native

    code = native.machine_code(kernel, lanes)
    words = _words(kernel, arguments, lambda array: array.ctypes.data)
    longest = 0 if kernel.nearby_axis is None else words[kernel.axes.index(kernel.nearby_axis)]
    local_size = code.room.workspace_size * lanes
    workspace = aligned((local_size + longest * code.room.row_size * lanes,), is_zero=True)
    address = workspace.ctypes.data
    words += [rows.start, rows.stop, columns.start, columns.stop, address + local_size * workspace.itemsize, longest]
    table = np.array(words, np.int64)
    ENTRY_TYPE(code.address)(address, table.ctypes.data)


@lru_cache(16)
def _cuda_function(cupy: Any, kernel: GridKernel) -> Any:
    module = cupy.RawModule(code=cuda.cuda_source(kernel), options=("--std=c++17",), name_expressions=[cuda.ENTRY])
    return module.get_function(cuda.ENTRY)


def run_on_device(cupy: Any, kernel: GridKernel, tasks: Sequence[Sequence[Any]]) -> None:
    """Run the kernel on the whole grid of each task, which is a list of its arguments, in one launch."""
    table = []
    blocks = 0
    for arguments in tasks:
        words = _words(kernel, arguments, lambda array: array.data.ptr)
        rows, columns = words[:2]
        table.append([blocks, *words])
        blocks += -(-rows * columns // cuda.THREADS)
    uploaded = cupy.asarray(np.array(table, np.int64))
    _cuda_function(cupy, kernel)((blocks,), (cuda.THREADS,), (np.int32(len(table)), uploaded))
