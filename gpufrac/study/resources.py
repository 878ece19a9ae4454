"""The memory, disk and cores that this process may use, and whether a sweep fits in them."""

import json
import math
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from gpufrac.checks import byte_count, count, size_text
from gpufrac.errors import InputError
from gpufrac.operators.operator import Operator
from gpufrac.operators.sparse.assembled import Assembled
from gpufrac.problem.equation import field_bytes
from gpufrac.problem.history import History, Times, snapshot_count
from gpufrac.problem.sweep import Sweep

MAX_THREADS = 4096
DEFAULT_MEMORY_SHARE = 0.5
DEVICE_MEMORY_SHARE = 0.8
_FRESH_SECONDS = 0.1
_NO_LIMIT = 2**62  # bytes; version 1 of control groups writes such a number where there is no limit
# Smaller matrices are decomposed on one thread, so that their rounding does not depend on the thread count.
_THREADED_MATRIX = 1500


def _cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """This process's control group and its ancestors, in versions 1 and 2; any of them may hold the limit."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / part for part in (relative, *relative.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    return [int(word) for path in paths for word in _words(path) if word.isdigit()]


def available_memory(root: Path = Path("/")) -> int:
    """Also as a batch system or container limits it."""
    available = int(psutil.virtual_memory().available)
    for folder in _cgroup_folders("memory", root):
        for limit in _numbers(folder / "memory.max", folder / "memory.limit_in_bytes"):
            if limit >= _NO_LIMIT:
                continue
            used = sum(_numbers(folder / "memory.current", folder / "memory.usage_in_bytes"))
            words = _words(folder / "memory.stat")
            usage = dict(zip(words[::2], map(int, words[1::2]), strict=False))
            cache = sum(usage.get(f"total_{kind}", usage.get(kind, 0)) for kind in ("inactive_file", "active_file"))
            available = min(available, max(0, limit - used + cache))
    return available


def _reuse_freed_memory() -> None:
    """glibc hands large freed blocks back to the system, and their pages then fault in again at every step.

    It stops that for blocks up to the largest that it has seen freed, if that is below 32 MiB. No page is touched here.
    """
    with suppress(MemoryError):
        np.empty(31 * 2**20, np.uint8)


_reuse_freed_memory()


@cache
def _blas_libraries() -> list[Any]:
    """Finding the libraries takes milliseconds. SciPy brings a BLAS of its own, which it loads with `special`."""
    import scipy.special  # noqa: F401

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """Open a context in which BLAS starts no more threads than this.

    Threadpoolctl's own `limit` also asks each library to describe itself, which costs a tiny solve several per cent.
    """
    before = [(library, library.get_num_threads()) for library in _blas_libraries()]
    changed = [(library, threads) for library, threads in before if threads != most]
    try:
        for library, _ in changed:
            library.set_num_threads(most)
        yield
    finally:
        for library, threads in changed:
            library.set_num_threads(threads)


def is_large_matrix(operator: Operator) -> bool:
    return isinstance(operator, Assembled) and operator.points >= _THREADED_MATRIX


def setup_threads(operator: Operator, threads: int) -> int:
    """Return how many of the threads BLAS may use while that operator is prepared."""
    return threads if is_large_matrix(operator) else 1


def available_threads(root: Path = Path("/")) -> int:
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu", root):
        quota = _numbers(folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            threads = min(threads, math.ceil(quota[0] / quota[1]))
    return max(1, threads)


def _lately(measure: Callable[[], int]) -> int:
    """Reading the limits takes longer than a tiny solve, and a loop may ask for thousands of those."""
    return _measured(measure, time.monotonic() // _FRESH_SECONDS)


@lru_cache(maxsize=2)
def _measured(measure: Callable[[], int], period: float) -> int:
    return measure()


def limits(threads: object, memory: object) -> tuple[int, int, int | None]:
    """From what the user gave: the threads and the host's memory to use, and the user's own bound."""
    cores = _lately(available_threads) if threads is None else count("threads", threads, MAX_THREADS)
    bound = None if memory is None else byte_count("memory", memory)
    free = _lately(available_memory)
    return cores, min(bound, free) if bound else int(DEFAULT_MEMORY_SHARE * free), bound


def check_fits(key: str, needed: int, memory: int) -> None:
    if needed > memory:
        raise InputError(
            f"{key} needs more than {size_text(needed)} of memory, and {size_text(memory)} is allowed; make it "
            "smaller, or raise --memory"
        )


def check_size(operator: Operator, sweep: Sweep, memory: int) -> None:
    """Refuse what cannot fit, before anything of that size is allocated."""
    steps = max(sweep.counts.tolist())
    check_fits(f"size = {list(operator.shape)}", field_bytes(operator), memory)
    exponents = len(sweep.axes["q"])
    key = f"`times` or `history`, with {steps + 1:,} times," if sweep.is_adaptive else f"steps = {steps}"
    check_fits(key if exponents == 1 else f"{key} for {exponents:,} values of q", 64 * exponents * steps, memory)


def check_room(result_bytes: Callable[[History], int], sweep: Sweep, output: Path | None) -> None:
    """Refuse a result that is too large for the memory or the disk. `result_bytes` gives its size with any history."""
    free = int(0.8 * _lately(available_memory)) if output is None else shutil.disk_usage(output.parent).free
    needed = result_bytes(sweep.history)
    if needed <= free:
        return
    low, high = 1, snapshot_count(sweep.history, int(sweep.counts.max()))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if result_bytes(middle) <= 0.95 * free else (low, middle)
    options: list[History] = [*[low] * (low > 1), "final", *["none"] * (not sweep.probes)]
    fitting = next((option for option in options if result_bytes(option) <= free), None)
    fix = "make room, or sweep fewer cases" if fitting is None else f"history = {json.dumps(fitting)} would fit"
    fix += "; fields = false keeps only norms and probes" * sweep.keeps_fields
    asked = "`times`" if isinstance(sweep.history, Times) else f"history = {json.dumps(sweep.history)}"
    asked += f" with {len(sweep.probes):,} probes" if len(sweep.probes) > 1 else ""
    place = "memory (pass output=... to write a file instead)" if output is None else f"the disk of {output}"
    raise InputError(f"{asked} makes a result of {size_text(needed)}, and {size_text(free)} is free in {place}; {fix}")
