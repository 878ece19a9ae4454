"""Calls on Dask workers that run the same code as this process.

Dask unpickles a task before any of it runs, also on the scheduler, and a failure there can leave the client waiting for
ever. So a task holds only the gate and built-in types, and nothing of ours is unpacked before the gate has passed.
"""

import io
import pickle
import queue
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, Self

from gpufrac.errors import BackendError, notice, optional_module
from gpufrac.study.local import LOADED_CODE

_POLL_SECONDS = 1.0
_RESUME = "With --resume, finished cases are kept"


def _gate(code: str) -> Callable[..., bytes | str]:
    """The start of every task. As a local function it travels by value, so it runs with any gpufrac or none."""

    def enter(function: str, arguments: bytes, *held: Any) -> bytes | str:
        """What the function returns, pickled; or words for why this worker must not call it."""
        address = import_module("distributed").get_worker().address
        try:
            found = getattr(import_module("gpufrac.study.local"), "LOADED_CODE", None)
        except Exception as error:
            return f"the Dask worker {address} cannot import gpufrac ({type(error).__name__}: {error})"
        if found != code:
            return f"the Dask worker {address} runs another version of gpufrac ({found or 'an older one'})"
        return bytes(import_module("gpufrac.study.worker").call(function, arguments, *held))

    return enter


@contextmanager
def _reaching_the_scheduler() -> Iterator[None]:
    try:
        yield
    except (OSError, CancelledError) as error:
        raise BackendError(
            f"the Dask scheduler is lost, or cancelled the work ({error}); check it. {_RESUME}"
        ) from None


class Tasks:
    """Whatever still runs at the end of the block is cancelled."""

    def __init__(self, client: Any) -> None:
        self._client, self._has_workers = client, True
        self.running: dict[str, Any] = {}
        self._held: list[Any] = []
        self._done: queue.SimpleQueue[str] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if (left := [*self.running.values(), *self._held]) and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(left)

    def threads(self) -> dict[str, int]:
        """Of each worker."""
        with _reaching_the_scheduler():
            if self._client.status != "running":
                raise ConnectionError(f"the client is {self._client.status}")
            threads: dict[str, int] = self._client.nthreads()
        if self._has_workers and not threads:
            notice("waiting for a Dask worker")
        self._has_workers = bool(threads)
        return threads

    def hold(self, content: bytes) -> Any:
        """As a task's result, and not scattered, it can be rebuilt when every worker that held it has died."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._held.append(self._client.submit(io.BytesIO, content, pure=False))
        return self._held[-1]

    def submit(self, function: str, arguments: tuple[Any, ...], *held: Any, **options: Any) -> str:
        """Call a function of worker.py, and return the task's key."""
        key = f"{function}-{uuid.uuid4().hex}"
        packed = pickle.dumps(arguments)
        self.running[key] = self._client.submit(_gate(LOADED_CODE), function, packed, *held, key=key, **options)
        self.running[key].add_done_callback(lambda _: self._done.put(key))
        return key

    def finished(self) -> list[tuple[str, Any]]:
        """The key and result of the next task to end. Empty after a while, so that the caller can look round."""
        try:
            future = self.running.pop(key := self._done.get(timeout=_POLL_SECONDS))
        except queue.Empty:
            self.threads()
            return []
        try:
            if future.status == "error":
                future.result()  # an OSError of the task's own says nothing of the scheduler
            with _reaching_the_scheduler():
                answer = future.result()
        except optional_module("distributed", "dask").KilledWorker:
            raise BackendError(
                "several Dask workers died on the same task; see their logs, and lower --memory if they ran out of "
                f"it. {_RESUME}"
            ) from None
        finally:
            future.release()
        if isinstance(answer, str):
            raise BackendError(
                f"{answer}, and this process runs {LOADED_CODE}; install the same gpufrac for both, and restart "
                f"whichever has loaded another. {_RESUME}"
            )
        return [(key, pickle.loads(answer))]
