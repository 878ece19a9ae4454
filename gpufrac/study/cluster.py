"""Batches on dask.distributed. Workers send their results back, and only this process writes."""

import logging
import signal
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.choice import open_backend, requested_name
from gpufrac.checks import size_text
from gpufrac.errors import BackendError, InputError, Notice, notice, optional_module
from gpufrac.solver.axes import snapshot_count
from gpufrac.solver.plan import Batch, Plan, make_plan
from gpufrac.solver.resources import DEFAULT_MEMORY_SHARE, available_memory, blas_threads
from gpufrac.solver.stopwatch import Stopwatch
from gpufrac.solver.workspace import Workspace
from gpufrac.study.execution import Finished, Sink, run_batch
from gpufrac.study.job import Job
from gpufrac.study.local import usable_memory
from gpufrac.study.progress import Progress

_CONNECT_SECONDS = 10
_WORKSPACES: dict[str, Workspace] = {}  # on a worker, for as long as it holds their jobs
_WORKSPACE_LOCK = threading.Lock()


def is_local(scheduler: str | None) -> bool:
    return str(scheduler).strip().lower() == "local"


def local_cluster(workers: int) -> Any:
    """Processes of one thread each. Dask serves HTTP even without a dashboard, so that is bound to loopback too."""
    return optional_module("distributed", "dask").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def connected(scheduler: str, threads: int) -> Iterator[Any]:
    distributed = optional_module("distributed", "dask")
    with ExitStack() as stack:
        address = stack.enter_context(local_cluster(threads)) if is_local(scheduler) else scheduler
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(
                f"scheduler = {scheduler!r} cannot be reached ({error}); give tcp://HOST:PORT of a running Dask "
                'scheduler, or "local"'
            ) from None
        stack.enter_context(client)
        if is_local(scheduler):
            client.run(_ignore_ctrl_c)
        yield client


def _ignore_ctrl_c() -> None:
    """A terminal sends it to local workers too; the main process stops them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@dataclass
class _Parcel:
    """What a worker sends back for one batch, in the order that it is to be written."""

    items: list[Finished | tuple[Array, int, Array]] = field(default_factory=list)

    def snapshots(self, index: Array, first: int, values: Array) -> None:
        self.items.append((index, first, np.array(values)))  # a copy: the kernel reuses its buffers

    def finished(self, cases: Finished) -> None:
        self.items.append(cases)


def _worker_memory(memory: int | None) -> int:
    """For one task. `memory` is the user's bound for a whole worker."""
    worker = optional_module("distributed", "dask").get_worker()
    default = DEFAULT_MEMORY_SHARE * min(worker.memory_manager.memory_limit or np.inf, available_memory())
    return int((memory or default) // worker.state.nthreads)


def _describe_worker(backend: str, memory: int | None) -> tuple[str, str, bool, int]:
    with warnings.catch_warnings(action="ignore", category=Notice):
        opened = open_backend(backend)
    return opened.name, opened.device, opened.on_device, usable_memory(opened, _worker_memory(memory))


def _hold(job: Job) -> Job:
    """As a task's result, and not scattered, the job can be rebuilt when every worker that held it has died."""
    return job


def _run_remotely(job: Job, batch: Batch, backend: str, budget: int) -> _Parcel:
    with _WORKSPACE_LOCK:
        if job.token not in _WORKSPACES:
            weakref.finalize(job, _WORKSPACES.pop, job.token, None)
            _WORKSPACES[job.token] = Workspace(job.setup, open_backend(backend))
        space = _WORKSPACES[job.token]
    parcel = _Parcel()
    with blas_threads(1):
        run_batch(job, space, batch, usable_memory(space.backend, budget), parcel, lambda done: None)
    return parcel


class ClusterExecutor:
    def __init__(self, client: Any, backend: str | None, memory: int | None, host_memory: int) -> None:
        if not hasattr(client, "wait_for_workers"):
            raise InputError(f"client = {client!r} must be a dask.distributed.Client")
        self._client, self._backend, self.memory = client, requested_name(backend), host_memory
        if not client.nthreads():
            notice("waiting for the first Dask worker")
            client.wait_for_workers(1)
        probes = [
            client.submit(
                _describe_worker, self._backend, memory, workers=[worker], allow_other_workers=True, pure=False
            )
            for worker in client.nthreads()
        ]
        names, devices, on_device, memories = zip(*client.gather(probes), strict=True)
        self.backend, self.device = "+".join(sorted(set(names))), "Dask: " + ", ".join(sorted(set(devices)))
        self._on_device, self._task_memory = all(on_device), int(min(memories))

    def _slots(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def _parcel_bytes(self, job: Job, batch: Batch) -> int:
        """For one case."""
        return (
            snapshot_count(job.workload.history, batch.cases.steps) * job.snapshot_bytes
            + 200 * job.axes.p.size * job.axes.q.size
        )

    def plan(self, job: Job, pending: Array) -> Plan:
        # Half of a task's memory is for the march, and half for what it sends back.
        shared, slots = job.workload.shared_bytes(), self._slots()
        budget = (self._task_memory - shared) // 2
        plan = make_plan(
            job.workload, pending, job.stable, shared + budget * slots, slots, self._on_device, fixed_lanes=True
        )
        allowed, batches = min(budget, self.memory) // 2, []
        for batch in plan.batches:
            size = self._parcel_bytes(job, batch)
            if size > allowed:
                raise InputError(
                    f"history = {job.workload.history} takes {size_text(size)} for one case, and a Dask worker can "
                    f"return {size_text(allowed)}; keep fewer snapshots, raise --memory, or run without a scheduler"
                )
            batches += [batch[first : first + allowed // size] for first in range(0, len(batch.cases), allowed // size)]
        return Plan(batches, slots, plan.budget, plan.bytes)

    def run(self, job: Job, plan: Plan, sink: Sink, progress: Progress, stopwatch: Stopwatch) -> None:
        client, waiting = self._client, plan.batches[::-1]
        if job.setup.has_only_initial_data:
            _ = job.data_norms  # once, here, and not on every worker
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            held = client.submit(_hold, job, pure=False)
        running: dict[Any, Batch] = {}
        completed = optional_module("distributed", "dask").as_completed(loop=client.loop)
        try:
            while waiting or running:
                # Two batches for each thread keep it busy, and bound the results that wait on the workers.
                limit = 2 * self._slots()
                while waiting and len(running) < limit:
                    future = client.submit(_run_remotely, held, waiting[-1], self._backend, plan.budget, pure=False)
                    running[future] = waiting.pop()
                    completed.add(future)
                future = next(completed)
                for item in future.result().items:
                    sink.finished(item) if isinstance(item, Finished) else sink.snapshots(*item)
                progress.counter(running.pop(future))(None)
                future.release()
        finally:
            client.cancel([*running, held])
