"""What runs on a Dask worker."""

import io
import math
import pickle
import threading
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.choice import device_count, open_backend
from gpufrac.backend.installation import working_cupy
from gpufrac.backend.interface import Backend
from gpufrac.errors import BackendError, Notice, optional_module
from gpufrac.problem.modal import Workspace
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.execution import Finished, run_batch
from gpufrac.study.job import Job
from gpufrac.study.local import device_memory, passing_workspace
from gpufrac.study.plan import Batch
from gpufrac.study.resources import DEFAULT_MEMORY_SHARE, available_memory, blas_threads

Item = Finished | tuple[Array, int, Array]

# For as long as the worker holds the packed job. A device has no lasting workspace: it is left free after each batch.
_UNPACKED: WeakKeyDictionary[io.BytesIO, tuple[Job, Backend, Workspace | None]] = WeakKeyDictionary()
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Terms:
    """What the user asked of each worker."""

    backend: str
    host_memory: int | None
    device_memory: int | None
    local_workers: int = 0  # that gpufrac started on this machine, and that share out its devices


@dataclass(frozen=True)
class Description:
    backend: str
    device: str
    threads: int
    host_memory: int  # for one task
    device_memory: int | None
    notices: list[str]


@dataclass
class _Parcel:
    """What a worker sends back for one batch, in the order that it is to be written."""

    items: list[Item] = field(default_factory=list)

    def snapshots(self, index: Array, first: int, values: Array) -> None:
        self.items.append((index, first, np.array(values)))  # a copy: the kernel reuses its buffers

    def finished(self, cases: Finished) -> None:
        self.items.append(cases)


def _this_worker() -> Any:
    return optional_module("distributed", "dask").get_worker()


def _free_host_memory() -> float:
    return float(min(_this_worker().memory_manager.memory_limit or math.inf, available_memory()))


def _take_device(terms: Terms) -> int:
    """Choose this thread's device, and return how many workers use it."""
    if not terms.local_workers or terms.backend not in ("auto", "cuda") or not (devices := device_count()):
        return 1
    own = int(_this_worker().name) % devices  # a local cluster numbers its workers, and a restart keeps the number
    working_cupy().cuda.runtime.setDevice(own)
    return len(range(own, terms.local_workers, devices))


def _describe(terms: Terms) -> Description:
    threads, sharers = _this_worker().state.nthreads, _take_device(terms)
    with _LOCK, warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
        backend = open_backend(terms.backend)
    on_host = int(terms.host_memory or DEFAULT_MEMORY_SHARE * _free_host_memory()) // threads
    on_device = device_memory(backend, terms.device_memory, sharers) // threads if backend.on_device else None
    notices = [str(warning.message) for warning in caught if warning.category is Notice]
    return Description(backend.name, backend.device, threads, on_host, on_device, notices)


def _unpacked(packed: io.BytesIO, terms: Terms) -> tuple[Job, Backend, Workspace | None]:
    with _LOCK:
        if packed not in _UNPACKED:
            try:
                job = pickle.loads(packed.getvalue())
            except Exception as error:
                raise BackendError(
                    f"the Dask worker {_this_worker().address} cannot load the problem ({error}); give it the modules "
                    "that the callables come from, and the same versions of Python and its libraries"
                ) from None
            backend = open_backend(terms.backend)
            _UNPACKED[packed] = job, backend, None if backend.on_device else Workspace(job.setup, backend)
        return _UNPACKED[packed]


def _run_remotely(terms: Terms, batch: Batch, budget: int, host_budget: int, packed: io.BytesIO) -> list[Item]:
    _take_device(terms)
    (job, backend, lasting), parcel = _unpacked(packed, terms), _Parcel()
    # A worker that joined after the plan was made may be smaller, or of another kind.
    host_budget = min(host_budget, int(_free_host_memory() / _this_worker().state.nthreads) // 2)
    if backend.on_device:
        batch, budget = replace(batch, host_budget=host_budget), device_memory(backend, budget)
    else:
        batch, budget = replace(batch, host_budget=None), host_budget
    with blas_threads(1), nullcontext(lasting) if lasting else passing_workspace(job, backend, Stopwatch()) as space:
        run_batch(job, space, batch, budget, parcel, lambda done: None)
    return parcel.items


def call(function: str, arguments: bytes, *held: io.BytesIO) -> bytes:
    chosen: Any = {"_describe": _describe, "_run_remotely": _run_remotely}[function]
    return pickle.dumps(chosen(*pickle.loads(arguments), *held), protocol=5)
