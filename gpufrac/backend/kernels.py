"""The project's own CUDA kernels, and how they are launched."""

from collections.abc import Sequence
from functools import lru_cache
from importlib import resources
from typing import Any

import numpy as np

from cpu_fallback.task import BLOCK, MarchTask
from gpufrac.arrays import BackendArray

THREADS, RUN = 128, 32  # as in march.cu
OPTIONS = ("--std=c++17",)
_NUMBERS = {"f": "double", "c": "Complex"}
NAMES = [
    *(f"march<{number}, {with_sums}>" for number in _NUMBERS.values() for with_sums in ("false", "true")),
    *(f"row_norms<{number}>" for number in _NUMBERS.values()),
]


def kernel_source() -> str:
    files = resources.files(__package__)
    return "".join(files.joinpath(name).read_text(encoding="utf-8") for name in ("march.cu", "norms.cu"))


@lru_cache(maxsize=1)
def _kernels(cupy: Any) -> dict[str, Any]:
    module = cupy.RawModule(code=kernel_source(), options=OPTIONS, name_expressions=NAMES)
    return {name: module.get_function(name) for name in NAMES}


def _blocks(threads: int) -> int:
    return -(-threads // THREADS)


def _checked(array: BackendArray, dtype: Any) -> BackendArray:
    """A raw kernel checks nothing, and would read any other array as garbage."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError("an array for a CUDA kernel is not contiguous, or has the wrong type")
    return array


def _table_row(task: MarchTask) -> list[int]:
    """`Task` in march.cu, without its first block."""
    cases, _, modes = task.state.shape
    window, number = task.head.shape[1] - BLOCK, task.state.dtype
    sizes = (len(task.slots), task.tail.shape[1], window, task.shapes.shape[1], task.u.shape[1], task.done % window)
    typed = [
        (task.eigenvalues, number),
        *((array, np.float64) for array in (task.rule, task.head, task.tail, task.powers)),
        (task.state, number),
        (task.dataset, np.int32),
        *((array, number) for array in (task.amplitudes, task.shapes, task.source)),
        (task.slots, np.int32),
        *((array, number) for array in (task.u, task.dtu)),
        *((array, np.float64) for array in (task.weights, task.sums)),
    ]
    addresses = [0 if array is None else _checked(array, dtype).data.ptr for array, dtype in typed]
    return [cases, modes, *sizes, task.source is not None, len(task.eigenvalues) > 1, *addresses]


def march(cupy: Any, tasks: Sequence[MarchTask]) -> None:
    """One launch for all tasks that take the same variant of the kernel."""
    rows: dict[str, list[list[int]]] = {}
    for task in tasks:
        name = f"march<{_NUMBERS[task.state.dtype.kind]}, {str(task.sums is not None).lower()}>"
        rows.setdefault(name, []).append(_table_row(task))
    for name, own in rows.items():
        edges = np.cumsum([0, *(_blocks(cases * modes) for cases, modes, *_ in own)])
        table = cupy.asarray(np.column_stack([edges[:-1], np.array(own, np.int64)]))
        _kernels(cupy)[name]((int(edges[-1]),), (THREADS,), (np.int32(len(own)), table))


def suits_row_norms(values: BackendArray, weight: Any) -> bool:
    """A few long rows would leave the device idle."""
    width, is_plain = values.shape[-1], isinstance(weight, float) or weight.shape == values.shape[-1:]
    return bool(is_plain and values.size and (width <= 4096 or values.size >= 1024 * width))


def row_norms(cupy: Any, values: BackendArray, exponents: Sequence[float], weight: Any) -> BackendArray:
    """(..., q)"""
    width, norms = values.shape[-1], cupy.empty((*values.shape[:-1], len(exponents)))
    rows, lanes, has_weights = (
        values.size // width,
        min(RUN, 1 << (width // 4).bit_length()),
        not isinstance(weight, float),
    )
    arguments = (
        *(np.int64(size) for size in (rows, width)),
        *(np.int32(size) for size in (lanes, len(exponents), has_weights)),
        np.float64(1 if has_weights else weight),
        _checked(cupy.ascontiguousarray(values), complex if values.dtype.kind == "c" else float),
        cupy.asarray(np.array(exponents, float)),
        _checked(cupy.ascontiguousarray(weight), float) if has_weights else cupy.empty(0),
        norms,
    )
    _kernels(cupy)[f"row_norms<{_NUMBERS[values.dtype.kind]}>"]((_blocks(rows * lanes),), (THREADS,), arguments)
    return norms
