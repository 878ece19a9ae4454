"""Batches on the threads of this process."""

import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager

from gpufrac.arrays import Array
from gpufrac.backend.choice import open_backend
from gpufrac.backend.interface import Backend, released_afterwards
from gpufrac.problem.modal import Workspace
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.execution import Sink, run_batch
from gpufrac.study.identity import fingerprint
from gpufrac.study.job import Job
from gpufrac.study.plan import Batch, Plan, make_plan
from gpufrac.study.progress import Progress
from gpufrac.study.resources import DEVICE_MEMORY_SHARE, blas_threads

# Taken on import by every process that solves: files that are replaced later do not change the code that it runs.
LOADED_CODE = fingerprint()


class _StoppedError(Exception):
    pass


def device_memory(backend: Backend, bound: int | None, sharers: int = 1) -> int:
    """For one of several batches on the same device. `bound` is the user's, for each."""
    share = int(DEVICE_MEMORY_SHARE * (backend.free_memory() or 0)) // sharers
    return share if bound is None else min(share, bound)


@contextmanager
def passing_workspace(job: Job, backend: Backend, stopwatch: Stopwatch) -> Iterator[Workspace]:
    with released_afterwards(backend):
        with stopwatch("setup"):
            space = Workspace(job.setup, backend, stopwatch)
        try:
            yield space
        finally:
            vars(space).clear()  # what it shares refers back to it, so its arrays would wait for the collector


class LocalExecutor:
    def __init__(self, backend: str | None, threads: int, memory: int, bound: int | None) -> None:
        """`memory` is what may be used of the host's, and `bound` is the user's."""
        self._backend, self._threads = open_backend(backend), threads
        self.backend, self.device = self._backend.name, self._backend.device
        self._memory, self._bound = memory, bound

    def plan(self, job: Job, pending: Array) -> Plan:
        if not self._backend.on_device:
            return make_plan(job.workload, pending, job.stable, self._memory, self._threads, False)
        memory, on_host = device_memory(self._backend, self._bound), self._memory - job.workload.shared_bytes()
        return make_plan(job.workload, pending, job.stable, memory, 1, True, host_budget=on_host)

    def run(self, job: Job, plan: Plan, sink: Sink, progress: Progress, stopwatch: Stopwatch) -> None:
        with passing_workspace(job, self._backend, stopwatch) as space:
            self._run(job, space, plan, sink, progress)

    def _run(self, job: Job, space: Workspace, plan: Plan, sink: Sink, progress: Progress) -> None:
        waiting, lock, stop = plan.batches[::-1], threading.Lock(), threading.Event()
        lanes = plan.lanes

        def solve(batch: Batch) -> None:
            count = progress.counter(batch)

            def on_progress(done: int) -> None:
                if stop.is_set():
                    raise _StoppedError
                count(done)

            run_batch(job, space, batch, plan.budget, sink, on_progress)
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
