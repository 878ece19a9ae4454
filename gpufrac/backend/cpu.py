"""The tuned CPU backend: NumPy's arrays and SciPy's transforms, with the compiled kernel on several threads."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from cpu_fallback.numpy_backend import NumpyBackend
from cpu_fallback.task import MarchTask
from gpufrac.backend.march_variants import arguments_of, variant_for, variants
from gpufrac.translator.grid_runner import lanes_for, run_on_cpu
from gpufrac.translator.native import is_compiled

# Below this many mode-steps, starting a thread costs more than it saves.
_WORK_PER_THREAD = 50_000


class CpuBackend(NumpyBackend):
    name = "cpu"

    def _march(self, task: MarchTask) -> None:
        cases, _, modes = task.state.shape
        threads = min(self.threads, cases * modes * len(task.slots) // _WORK_PER_THREAD)
        if threads <= 1:
            _launch(task, range(cases), range(modes))
            return
        lanes = lanes_for(variant_for(task, on_device=False))
        if cases % threads == 0 or cases * lanes > modes:
            _side_by_side([(task, some_cases, range(modes)) for some_cases in _split(cases, threads, 1)])
            return
        # Threads that share a case add up their squares apart.
        pieces = [(_with_new_sums(task), range(cases), some_modes) for some_modes in _split(modes, threads, lanes)]
        _side_by_side(pieces)
        if task.sums is not None:
            for piece, _, _ in pieces:
                task.sums[...] += piece.sums


def _with_new_sums(task: MarchTask) -> MarchTask:
    return task if task.sums is None else task._replace(sums=np.zeros_like(task.sums))


def _split(total: int, pieces: int, multiple: int) -> list[range]:
    edges = {total * piece // pieces // multiple * multiple for piece in range(pieces)}
    return [range(*ends) for ends in pairwise([*sorted(edges), total])]


def _side_by_side(pieces: list[tuple[MarchTask, range, range]]) -> None:
    with ThreadPoolExecutor(len(pieces)) as pool:
        list(pool.map(lambda piece: _launch(*piece), pieces))


def _launch(task: MarchTask, cases: range, modes: range) -> None:
    variant = variant_for(task, on_device=False)
    run_on_cpu(variant, arguments_of(task), cases, modes, lanes_for(variant))


def is_cached() -> bool:
    """Say whether the user's cache holds some variant of the kernel for this CPU."""
    return any(is_compiled(variant, lanes_for(variant)) for variant in variants(on_device=False))
