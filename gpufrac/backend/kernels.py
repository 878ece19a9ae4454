"""The project's own CUDA kernels, and how they are launched."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from importlib import resources
from typing import Any

import numpy as np

from cpu_fallback.task import MarchTask
from gpufrac.arrays import BackendArray
from gpufrac.backend.march_variants import arguments_of, variant_for, variants
from gpufrac.translator.grid_runner import run_on_device

THREADS, RUN = 128, 32  # as in norms.cu
OPTIONS = ("--std=c++17",)
_NUMBERS = {"f": "double", "c": "Complex"}
NAMES = [f"row_norms<{number}>" for number in _NUMBERS.values()]


def norms_source() -> str:
    return resources.files(__package__).joinpath("norms.cu").read_text(encoding="utf-8")


def source_key() -> str:
    """Return a text that changes whenever one of the kernels does."""
    return norms_source() + repr([variant.key for variant in variants(on_device=True)])


@lru_cache(maxsize=1)
def _kernels(cupy: Any) -> dict[str, Any]:
    module = cupy.RawModule(code=norms_source(), options=OPTIONS, name_expressions=NAMES)
    return {name: module.get_function(name) for name in NAMES}


def _blocks(threads: int) -> int:
    return -(-threads // THREADS)


def _checked(array: BackendArray, dtype: Any) -> BackendArray:
    """A raw kernel checks nothing, and would read any other array as garbage."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError("an array for a CUDA kernel is not contiguous, or has the wrong type")
    return array


def march(cupy: Any, tasks: Sequence[MarchTask]) -> None:
    """Launch once for all tasks that take the same variant of the kernel."""
    by_variant = defaultdict(list)
    for task in tasks:
        by_variant[variant_for(task, on_device=True)].append(arguments_of(task))
    for variant, arguments in by_variant.items():
        run_on_device(cupy, variant, arguments)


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
