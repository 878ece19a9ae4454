"""Puts finished cases into the store, in an order that neither a kill nor a crash of the machine can spoil."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gpufrac.analysis.orders import observed_orders
from gpufrac.arrays import Array
from gpufrac.problem.axes import Axes
from gpufrac.stopwatch import Stopwatch
from gpufrac.store.layout import ERRORS, SNAPSHOT_NORMS, history_group
from gpufrac.store.writing import Store
from gpufrac.study.execution import Finished

# After a sync, statuses are collected for this many times as long as it took, within a limit.
_REST_FACTOR, _LONGEST_REST_SECONDS = 30, 1.0


class _Statuses:
    """Writes each status once its data are on the disk. Quick batches share a sync."""

    def __init__(self, store: Store, confirm_lock: Callable[[], None]) -> None:
        self._store, self._confirm_lock, self._lock = store, confirm_lock, threading.RLock()
        self._waiting: list[tuple[Array, Array]] = []
        self._rested = 0.0
        self._timer: threading.Timer | None = None
        self._failure: Exception | None = None

    def add(self, index: Array, status: Array) -> None:
        with self._lock:
            self._waiting.append((index, status))
            if (rest := self._rested - time.monotonic()) <= 0:
                self.commit()
            elif self._timer is None:  # the next batch may take hours
                self._timer = threading.Timer(rest, self._commit_unattended)
                self._timer.start()

    def _commit_unattended(self) -> None:
        with suppress(Exception):  # the next commit raises it
            self.commit()

    def commit(self) -> None:
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
            waiting, self._waiting, self._timer = self._waiting, [], None
            if self._failure is not None:  # a failed sync may have dropped data, and the next would not say so
                raise self._failure
            if not waiting:
                return
            try:
                start = time.monotonic()
                self._store.sync()
                now = time.monotonic()
                self._confirm_lock()
                self._store.put("status", *map(np.concatenate, zip(*waiting, strict=True)))
            except Exception as error:
                self._failure = error
                raise
            self._rested = now + min(_LONGEST_REST_SECONDS, _REST_FACTOR * (now - start))


class Writer:
    def __init__(self, store: Store, axes: Axes, stopwatch: Stopwatch, confirm_lock: Callable[[], None]) -> None:
        self._store, self._axes, self._stopwatch, self._confirm_lock = store, axes, stopwatch, confirm_lock
        self._statuses = _Statuses(store, confirm_lock)

    def _group(self, index: Array) -> str:
        return history_group(self._axes.steps[index[0, 2]])

    def snapshots(self, index: Array, first: int, values: Array) -> None:
        with self._stopwatch("writing"):
            self._confirm_lock()
            self._store.put_snapshots(f"{self._group(index)}/u", index[:, :2], first, values)

    def finished(self, cases: Finished) -> None:
        with self._stopwatch("writing"):
            self._put_data(cases)
            self._statuses.add(cases.index, cases.values["status"].astype(np.int8))

    def _put_data(self, cases: Finished) -> None:
        store, pairs = self._store, cases.index[:, :2]
        with store.lock:
            self._confirm_lock()
            for name, values in cases.values.items():
                if name != "status":
                    store.put(name, cases.index, values)
            if cases.snapshot_norms.size:
                for name, values in zip(SNAPSHOT_NORMS, cases.snapshot_norms, strict=True):
                    store.put(f"{self._group(cases.index)}/{name}", pairs, values)
            if "error_final" in cases.values:
                # An order needs the neighbouring τ, so it appears with whichever of the two cases finishes last.
                for kind in ERRORS:
                    error, floor = (store.get(f"{name}_{kind}", pairs) for name in ("error", "floor"))
                    store.put(f"order_{kind}", pairs, observed_orders(self._axes.tau, error, floor))

    def close(self) -> None:
        with self._stopwatch("writing"):
            self._statuses.commit()
            self._store.sync()
