"""The memory and cores that this process may use, as a batch system or container limits them."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

DEFAULT_MEMORY_SHARE = 0.5
DEVICE_MEMORY_SHARE = 0.8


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
    available = int(psutil.virtual_memory().available)
    for folder in _cgroup_folders("memory", root):
        for limit in _numbers(folder / "memory.max", folder / "memory.limit_in_bytes"):
            used = sum(_numbers(folder / "memory.current", folder / "memory.usage_in_bytes"))
            words = _words(folder / "memory.stat")
            usage = dict(zip(words[::2], map(int, words[1::2]), strict=False))
            cache = sum(usage.get(f"total_{kind}", usage.get(kind, 0)) for kind in ("inactive_file", "active_file"))
            available = min(available, max(0, limit - used + cache))
    return available


@cache
def _thread_pools() -> Any:
    """Finding the libraries takes milliseconds. SciPy brings a BLAS of its own, which it loads with `special`."""
    import scipy.special  # noqa: F401

    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """A context in which BLAS starts no more threads than this."""
    return _thread_pools().limit(limits=count, user_api="blas")


def available_threads(root: Path = Path("/")) -> int:
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu", root):
        quota = _numbers(folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            threads = min(threads, math.ceil(quota[0] / quota[1]))
    return max(1, threads)
