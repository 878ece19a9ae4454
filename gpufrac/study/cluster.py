"""Batches on dask.distributed. Workers send their results back, and only this process writes."""

import logging
import math
import signal
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from gpufrac.backend.auto import Demand
from gpufrac.backend.choice import device_count, open_backend
from gpufrac.checks import size_text
from gpufrac.engines.interface import Batch
from gpufrac.errors import BackendError, InputError, notice, optional_module
from gpufrac.problem.history import snapshot_count
from gpufrac.store.layout import Layout
from gpufrac.study.execution import Sink
from gpufrac.study.pacing import Pace
from gpufrac.study.parts import Part, shared_bytes
from gpufrac.study.plan import Plan, make_plan
from gpufrac.study.progress import Progress
from gpufrac.study.tasks import Tasks
from gpufrac.study.worker import Description, Terms

_CONNECT_SECONDS = 10
_UNKNOWN_WORKERS = 16  # assumed of a cluster that may grow, and does not say how far
_EXPECTED_WORKERS = 64  # at most: batches for more are split only once the workers are there
_CASE_BYTES = 140  # of a case's own row in what a worker returns
_BACKLOG = 500  # batches in flight, at most, that show such a cluster how much work is left


def is_local(scheduler: str | None) -> bool:
    return str(scheduler).strip().lower() == "local"


def local_workers(backend: str, threads: int) -> int:
    """By default one for each device: a further process on a device only adds a context to its memory."""
    with warnings.catch_warnings(action="ignore"):  # the workers report the same
        devices = device_count() if backend in ("auto", "cuda") else 0
        return min(threads, devices) if devices and open_backend(backend).on_device else threads


def local_cluster(workers: int) -> Any:
    """Processes of one thread each. Dask serves HTTP even without a dashboard, so that is bound to loopback too."""
    distributed = optional_module("distributed", "dask")
    dask = optional_module("dask", "dask")
    # With Dask's own setting, glibc returns every freed array, and each step faults its pages in again.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def connected(scheduler: str, workers: int) -> Iterator[Any]:
    distributed = optional_module("distributed", "dask")
    with ExitStack() as stack:
        address = stack.enter_context(local_cluster(workers)) if is_local(scheduler) else scheduler
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(
                f"scheduler = {scheduler!r} cannot be reached ({error}); give tcp://HOST:PORT of a running Dask "
                'scheduler, or "local"'
            ) from None
        stack.enter_context(client)
        if is_local(scheduler):  # a terminal sends Ctrl-C to local workers too; the main process stops them
            client.run(lambda: bool(signal.signal(signal.SIGINT, signal.SIG_IGN)))
        yield client


def _adaptive_maximum(cluster: Any) -> float:
    """0 unless the cluster adapts. Dask has no public name for this."""
    return float(getattr(getattr(cluster, "_adaptive", None), "maximum", 0))


def _halve_until(waiting: deque[Batch], count: int) -> None:
    """Split the largest batch in two, again and again, until so many wait or each holds one case."""
    while waiting and len(waiting) < count:
        position = max(range(len(waiting)), key=lambda at: len(waiting[at]))
        half = len(waiting[position]) // 2
        if not half:
            return
        waiting.insert(position + 1, waiting[position][half:])
        waiting[position] = waiting[position][:half]


class ClusterExecutor:
    backend: str
    _terms: Terms

    def __init__(self, client: Any, terms: Terms, memory: int) -> None:
        """`memory` is this process's."""
        if not hasattr(client, "wait_for_workers"):
            raise InputError(f"client = {client!r} must be a dask.distributed.Client")
        self._client = client
        self._memory = memory
        self._meet_workers(terms)

    def settle(self, demand: Demand) -> str:
        """For `auto`: whether workers may take their GPUs, and why."""
        against = demand.against_device
        if against and "cuda" in self.backend:
            self._meet_workers(replace(self._terms, spares_device=True))
        self._terms = replace(self._terms, spares_device=bool(against))
        return against or f"the work repays a GPU, with {demand.threads:,} threads, so a worker that has one takes it"

    def move_to_host(self) -> None:
        self._meet_workers(replace(self._terms, backend="numpy"))

    def _meet_workers(self, terms: Terms) -> None:
        """Ask each worker what it offers on these terms, and count the threads to plan for."""
        self._terms = terms
        client = self._client
        with Tasks(client) as tasks:
            present = list(tasks.threads())
            # An adaptive cluster starts its first worker only for a task.
            for place in [{"workers": [worker], "allow_other_workers": True} for worker in present] or [{}]:
                tasks.submit("_describe", (terms,), **place)
            self._workers: list[Description] = []
            while tasks.running:
                self._workers += [description for _, description in tasks.finished()]
        for message in sorted({message for worker in self._workers for message in worker.notices}):
            notice(f"on a Dask worker: {message}")
        self.backend = "+".join(sorted({worker.backend for worker in self._workers}))
        self.device = "Dask: " + ", ".join(sorted({worker.device for worker in self._workers}))

        cluster = client.cluster  # None if it is known only by its address
        self._may_grow = cluster is None or not present or _adaptive_maximum(cluster) > 0
        most = _adaptive_maximum(cluster) or (math.inf if self._may_grow else len(getattr(cluster, "plan", ())))
        expected = max(len(self._workers), _UNKNOWN_WORKERS if most == math.inf else min(most, _EXPECTED_WORKERS))
        self._present_slots = sum(worker.threads for worker in self._workers)
        self._planned_slots = math.ceil(expected * self._present_slots / len(self._workers))

    def _host_budget(self, parts: Sequence[Part]) -> int:
        """Half of a task's memory is for the march, and half for what it sends back."""
        return (min(worker.host_memory for worker in self._workers) - shared_bytes(parts, 1)) // 2

    def plan(self, parts: Sequence[Part], groups: list[Batch], layout: Layout) -> Plan:
        on_host = self._host_budget(parts)
        slots = self._planned_slots
        devices = [worker.device_memory for worker in self._workers if worker.device_memory is not None]
        if len(devices) == len(self._workers):
            plan = make_plan(groups, (min(devices) - shared_bytes(parts, 1)) * slots, slots, on_host, fixed=True)
        else:
            plan = make_plan(groups, on_host * slots, slots, fixed=True)
        allowed = min(on_host, self._memory) // 2  # the bytes that one batch may send back
        largest = 1  # the most that one does send
        batches = []
        for batch in plan.batches:
            snapshots = snapshot_count(layout.history, batch.cases.steps, batch.cases.grading[0])
            size = layout.case_bytes(snapshots) + _CASE_BYTES
            most = allowed // size
            if not most:
                raise InputError(
                    f"history = {layout.history} takes {size_text(size)} for one case, and a Dask worker can "
                    f"return {size_text(allowed)}; keep fewer snapshots, raise --memory, or run without a scheduler"
                )
            batches += [batch[first : first + most] for first in range(0, len(batch), most)]
            largest = max(largest, min(most, len(batch)) * size)
        # Two batches for each thread keep it busy, and bound the results that wait on the workers. An adaptive cluster
        # grows only for tasks that it sees, so it gets more of them, in the room that two of the largest would take.
        self._batches_per_slot = 2 * (allowed // largest if self._may_grow else 1)
        lanes = min(plan.lanes, self._present_slots)
        return Plan(batches, lanes, plan.budget, plan.bytes * lanes // plan.lanes)

    def _packed(self, parts: Sequence[Part]) -> bytes:
        try:
            return bytes(optional_module("cloudpickle", "dask").dumps(parts))
        except Exception as error:  # a callable may hold anything
            raise InputError(
                f"the problem cannot be sent to Dask workers ({error}); use formulas, or callables that can be pickled"
            ) from None

    def run(self, parts: Sequence[Part], plan: Plan, sink: Sink, progress: Progress) -> None:
        waiting = deque(plan.batches)
        budgets = (plan.budget.bytes, self._host_budget(parts))
        running: dict[str, Batch] = {}
        paces = {batch.group: Pace() for batch in plan.batches} if plan.is_paced else {}
        with Tasks(self._client) as tasks:
            held = tasks.hold(self._packed(parts))
            while waiting or running:
                slots = max(1, sum(tasks.threads().values()))
                if slots > self._planned_slots:
                    _halve_until(waiting, slots)
                while waiting and len(running) < max(2 * slots, min(self._batches_per_slot * slots, _BACKLOG)):
                    batch = waiting.popleft()
                    arguments = (self._terms, batch, *budgets, paces.get(batch.group))
                    running[tasks.submit("_run_remotely", arguments, held)] = batch
                for key, parcel in tasks.finished():
                    parcel.deliver(sink)
                    batch = running.pop(key)
                    solved = len(batch) - sum(map(len, parcel.left))
                    progress.counter(batch)(solved * batch.cases.steps)
                    waiting.extendleft(parcel.left)
                    if parcel.pace is not None and parcel.pace.has_learnt:
                        paces[batch.group] = parcel.pace
