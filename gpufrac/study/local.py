"""Batches on the threads of this process."""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from gpufrac.arrays import Array
from gpufrac.backend.choice import open_backend
from gpufrac.backend.interface import Backend
from gpufrac.solver.plan import Batch, Plan, make_plan
from gpufrac.solver.resources import blas_threads
from gpufrac.solver.stopwatch import Stopwatch
from gpufrac.solver.workspace import Workspace
from gpufrac.study.execution import Sink, run_batch
from gpufrac.study.job import Job
from gpufrac.study.progress import Progress

DEVICE_MEMORY_SHARE = 0.8


class _StoppedError(Exception):
    pass


def usable_memory(backend: Backend, memory: int) -> int:
    free = backend.free_memory()
    return memory if free is None else min(memory, int(DEVICE_MEMORY_SHARE * free))


class LocalExecutor:
    def __init__(self, backend: str | None, threads: int, memory: int) -> None:
        self._backend, self._threads = open_backend(backend), threads
        self.backend, self.device = self._backend.name, self._backend.device
        self.memory = memory

    def plan(self, job: Job, pending: Array) -> Plan:
        on_device = self._backend.on_device
        memory = usable_memory(self._backend, self.memory)
        return make_plan(job.workload, pending, job.stable, memory, 1 if on_device else self._threads, on_device)

    def run(self, job: Job, plan: Plan, sink: Sink, progress: Progress, stopwatch: Stopwatch) -> None:
        with stopwatch("setup"):
            space = Workspace(job.setup, self._backend, stopwatch)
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
