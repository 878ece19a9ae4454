"""What runs on a Dask worker."""

import io
import math
import pickle
import threading
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpufrac.arrays import Array
from gpufrac.backend.choice import device_count, open_backend, open_compiled
from gpufrac.backend.installation import working_cupy
from gpufrac.backend.interface import Backend, released_afterwards
from gpufrac.engines.interface import Batch, Budget
from gpufrac.errors import BackendError, Notice, optional_module
from gpufrac.problem.cases import Cases
from gpufrac.problem.modal import ModalEquation
from gpufrac.recorders.interface import Piece
from gpufrac.stopwatch import Stopwatch
from gpufrac.study.execution import Sink, run_batch, unheard
from gpufrac.study.local import Placement, device_memory
from gpufrac.study.pacing import Pace
from gpufrac.study.parts import Part
from gpufrac.study.resources import DEFAULT_MEMORY_SHARE, available_memory, blas_threads


@dataclass
class _Held:
    """A sweep, while the worker holds it packed. On a CPU its latest part keeps its modes; a device is left free."""

    parts: list[Part]
    backend: Backend
    latest: tuple[int, ModalEquation] | None = None

    def on_host(self, part: int) -> ModalEquation:
        with _LOCK:
            if self.latest is None or self.latest[0] != part:
                self.latest = part, ModalEquation(self.parts[part].equation, self.backend)
            return self.latest[1]


_UNPACKED: WeakKeyDictionary[io.BytesIO, _Held] = WeakKeyDictionary()
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Terms:
    """What the user asked of each worker."""

    backend: str
    host_memory: int | None
    device_memory: int | None
    local_workers: int = 0  # that gpufrac started on this machine, and that share out its devices
    spares_device: bool = False  # under `auto`, since the work would not fill one

    def open_backend(self) -> Backend:
        return (open_compiled() or open_backend("numpy")) if self.spares_device else open_backend(self.backend)


@dataclass(frozen=True)
class Description:
    backend: str
    device: str
    threads: int
    host_memory: int  # for one task
    device_memory: int | None
    notices: list[str]


class _Parcel(list[tuple[Cases, Piece | dict[str, Array]]]):
    """What a worker sends back for one batch, in the order that it is to be written."""

    left: Sequence[Batch] = ()  # its cases that are still to be solved
    pace: Pace | None = None  # with what the worker has learnt

    def piece(self, cases: Cases, piece: Piece) -> None:
        self.append((cases, (*piece[:2], np.array(piece[2]))))  # a copy: the kernel reuses its buffers

    def finished(self, cases: Cases, values: dict[str, Array]) -> None:
        self.append((cases, values))

    def deliver(self, sink: Sink) -> None:
        for cases, item in self:
            sink.finished(cases, item) if isinstance(item, dict) else sink.piece(cases, item)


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
        backend = terms.open_backend()
    on_host = int(terms.host_memory or DEFAULT_MEMORY_SHARE * _free_host_memory()) // threads
    on_device = device_memory(backend, terms.device_memory, sharers) // threads if backend.on_device else None
    notices = [str(warning.message) for warning in caught if warning.category is Notice]
    return Description(backend.name, backend.device, threads, on_host, on_device, notices)


def _unpacked(packed: io.BytesIO, terms: Terms) -> _Held:
    with _LOCK:
        if packed not in _UNPACKED:
            try:
                parts = pickle.loads(packed.getvalue())
            except Exception as error:
                raise BackendError(
                    f"the Dask worker {_this_worker().address} cannot load the problem ({error}); give it the modules "
                    "that the callables come from, and the same versions of Python and its libraries"
                ) from None
            _UNPACKED[packed] = _Held(parts, terms.open_backend())
        return _UNPACKED[packed]


def _run_remotely(
    terms: Terms, batch: Batch, planned: int, on_host: int, pace: Pace | None, packed: io.BytesIO
) -> _Parcel:
    _take_device(terms)
    held, parcel = _unpacked(packed, terms), _Parcel()
    backend = held.backend
    # A worker that joined after the plan was made may be smaller, or of another kind.
    on_host = min(on_host, int(_free_host_memory() / _this_worker().state.nthreads) // 2)
    budget = Budget(device_memory(backend, planned), on_host) if backend.on_device else Budget(on_host)
    # Only what comes back is saved, so a paced worker hands in its cases after a short turn.
    turn_seconds = math.inf if pace is None else pace.seconds / 2
    recorders = held.parts[batch.part].recorders

    def run_on(equation: ModalEquation) -> list[Batch]:
        return run_batch(equation, recorders, batch, budget, parcel, unheard, pace, turn_seconds)

    with blas_threads(1):
        if backend.on_device:
            with released_afterwards(backend), closing(Placement(held.parts, [batch], backend, Stopwatch())) as placed:
                parcel.left = run_on(placed.equation(batch.part))
        else:
            parcel.left = run_on(held.on_host(batch.part))
    parcel.pace = pace
    return parcel


def call(function: str, arguments: bytes, *held: io.BytesIO) -> bytes:
    chosen: Any = {"_describe": _describe, "_run_remotely": _run_remotely}[function]
    return pickle.dumps(chosen(*pickle.loads(arguments), *held), protocol=5)
