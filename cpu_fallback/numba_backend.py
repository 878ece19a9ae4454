"""The tuned CPU backend: NumPy's arrays and SciPy's transforms, with the compiled kernel on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from numba.core import event

from cpu_fallback import numba_kernel
from cpu_fallback.lanes import LANES
from cpu_fallback.numpy_backend import NumpyBackend
from cpu_fallback.task import MarchTask

# Below this many mode-steps, starting a thread costs more than it saves.
_WORK_PER_THREAD = 50_000


class NumbaBackend(NumpyBackend):
    name = "cpu"

    def _march(self, task: MarchTask) -> None:
        cases, _, modes = task.state.shape
        threads = min(self.threads, cases * modes * len(task.slots) // _WORK_PER_THREAD)
        if threads <= 1:
            _launch(task, (0, cases), (0, modes), task.sums)
            return
        if cases % threads == 0 or cases * LANES > modes:
            pieces = [(span, (0, modes), task.sums) for span in _split(cases, threads, 1)]
            partial_sums = []
        else:
            spans = _split(modes, threads, LANES)
            partial_sums = [None if task.sums is None else np.zeros_like(task.sums) for _ in spans]
            pieces = [((0, cases), span, sums) for span, sums in zip(spans, partial_sums, strict=True)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda piece: _launch(task, *piece), pieces))
        for sums in partial_sums:
            if sums is not None:
                task.sums[...] += sums


def _split(total: int, pieces: int, multiple: int) -> list[tuple[int, int]]:
    edges = {total * piece // pieces // multiple * multiple for piece in range(pieces)}
    return list(pairwise([*sorted(edges), total]))


def _launch(task: MarchTask, cases: tuple[int, int], modes: tuple[int, int], sums: Any) -> None:
    source = np.empty((0, 0, 0), task.state.dtype) if task.source is None else task.source
    weights, sums = (np.empty((0, 0, 0)),) * 2 if sums is None else (task.weights, sums)
    work = numba_kernel.scratch(task.state.shape[1], task.shapes.shape[1])
    numba_kernel.march(work, cases, modes, *task._replace(source=source, weights=weights, sums=sums))


def on_compilation(announce: Callable[[], None]) -> None:
    """Call `announce` whenever a kernel is compiled, and not when it comes from the cache."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, happening: Any) -> None:
            function = happening.data["dispatcher"].py_func
            if function.__module__.startswith("cpu_fallback") and function.__name__.lstrip("_") == "march":
                announce()

        def on_end(self, happening: Any) -> None:
            """Only the start is announced."""

    event.register("numba:compile", Listener())
