"""What the solver needs from a backend."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from cpu_fallback.task import MarchTask
from gpufrac.arrays import Array, BackendArray

# Round figures for an H100; see docs/gpu.md.
DEVICE_THREADS = 50_000  # of a march, that it holds at once
DEVICE_SPEED = 20  # of a middling whole sweep, over one core


class Backend(Protocol):
    name: str
    device: str
    on_device: bool  # arrays live apart from the host, and large launches pay
    threads: int
    xp: Any  # the array namespace; use only what NumPy and CuPy share

    def upload(self, array: Array) -> BackendArray:
        """A contiguous array on the backend. It may share memory with the argument."""

    def download(self, array: BackendArray) -> Array: ...

    def free_memory(self) -> int | None:
        """Bytes free on the device; None where arrays live in the host's memory."""

    def release(self) -> None:
        """Give cached memory back, with this thread's FFT plans."""

    def transform(self, kind: str, values: BackendArray, axis: int, inverse: bool) -> BackendArray:
        """The orthonormal "sine" (type 1), "cosine" (type 2) or "hartley" transform along one axis."""

    def march(self, *tasks: MarchTask) -> None:
        """A device takes them in one launch."""


@contextmanager
def released_afterwards(backend: Backend) -> Iterator[None]:
    """Leaves a device's memory to others. Only functions that the block calls may hold its arrays."""
    try:
        yield
    except BaseException as error:
        # A traceback keeps every array of its frames, and a notebook keeps the traceback.
        link: BaseException | None = error
        while backend.on_device and link is not None:
            traceback.clear_frames(link.__traceback__)
            link = link.__context__
        raise
    finally:
        backend.release()
