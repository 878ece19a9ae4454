"""Batches on the threads of this process."""

import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager

from gpufrac.backend.choice import open_backend
from gpufrac.backend.interface import Backend, released_afterwards
from gpufrac.engines.interface import Batch
from gpufrac.problem.equation import Equation, ModalEquation
from gpufrac.recorders.interface import Recorder
from gpufrac.stopwatch import Stopwatch
from gpufrac.store.layout import Layout
from gpufrac.study.execution import Sink, run_batch
from gpufrac.study.identity import fingerprint
from gpufrac.study.plan import Plan, make_plan
from gpufrac.study.progress import Progress
from gpufrac.study.resources import DEVICE_MEMORY_SHARE, blas_threads

# Taken on import by every process that solves: files that are replaced later do not change the code that it runs.
LOADED_CODE = fingerprint()


def device_memory(backend: Backend, bound: int | None, sharers: int = 1) -> int:
    """For one of several batches on the same device. `bound` is the user's, for each."""
    share = int(DEVICE_MEMORY_SHARE * (backend.free_memory() or 0)) // sharers
    return share if bound is None else min(share, bound)


@contextmanager
def placed(equation: Equation, backend: Backend, stopwatch: Stopwatch) -> Iterator[ModalEquation]:
    with released_afterwards(backend):
        with stopwatch("setup"):
            modal = ModalEquation(equation, backend, stopwatch)
        try:
            yield modal
        finally:
            vars(modal).clear()  # what it shares refers back to it, so its arrays would wait for the collector


class LocalExecutor:
    def __init__(self, backend: str | None, threads: int, memory: int, bound: int | None, stopwatch: Stopwatch) -> None:
        """`memory` is what may be used of the host's, and `bound` is the user's."""
        self._backend, self._threads = open_backend(backend), threads
        self.backend, self.device = self._backend.name, self._backend.device
        self._memory, self._bound, self._stopwatch = memory, bound, stopwatch

    def plan(self, equation: Equation, groups: list[Batch], layout: Layout) -> Plan:
        on_host = self._memory - equation.shared_bytes
        if not self._backend.on_device:
            return make_plan(groups, on_host, self._threads)
        return make_plan(groups, device_memory(self._backend, self._bound) - equation.shared_bytes, 1, on_host)

    def run(self, equation: Equation, recorders: list[Recorder], plan: Plan, sink: Sink, progress: Progress) -> None:
        with placed(equation, self._backend, self._stopwatch) as modal:
            self._run(modal, recorders, plan, sink, progress)

    def _run(self, modal: ModalEquation, recorders: list[Recorder], plan: Plan, sink: Sink, progress: Progress) -> None:
        waiting, lock, stop = plan.batches[::-1], threading.Lock(), threading.Event()
        lanes = plan.lanes

        def solve(batch: Batch) -> None:
            count = progress.counter(batch)

            def on_progress(done: int) -> None:
                if stop.is_set():
                    raise CancelledError
                count(done)

            run_batch(modal, recorders, batch, plan.budget, sink, on_progress)
            count(None)

        def work() -> None:
            nonlocal lanes
            while not stop.is_set():
                with lock:
                    lanes -= not waiting
                    # Threads that have no batch of their own help with those of the others.
                    self._backend.threads = self._threads // max(1, lanes)
                    if not waiting:
                        return
                    batch = waiting.pop()
                solve(batch)

        with blas_threads(1):
            if plan.lanes == 1:  # on this thread, which holds the user's choice of CUDA device
                work()
                return
            with ThreadPoolExecutor(plan.lanes) as pool:
                try:
                    finished, _ = wait([pool.submit(work) for _ in range(plan.lanes)], return_when=FIRST_EXCEPTION)
                finally:
                    stop.set()
            for lane in finished:
                lane.result()
