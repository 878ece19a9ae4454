"""Puts finished cases into the store, in an order that neither a kill nor a crash of the machine can spoil."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gpufrac.arrays import Array
from gpufrac.problem.axes import step_axis
from gpufrac.problem.cases import Cases
from gpufrac.recorders.interface import Piece, Recorder
from gpufrac.recorders.outcomes import TIME_ACCURATE
from gpufrac.stopwatch import Stopwatch
from gpufrac.store.layout import history_groups
from gpufrac.store.writing import Store

# After a sync, statuses are collected for this many times as long as it took, within a limit.
_REST_FACTOR, _LONGEST_REST_SECONDS = 30, 1.0


class _Statuses:
    """Writes each status once its data are on the disk. Quick batches share a sync."""

    def __init__(self, store: Store, confirm_lock: Callable[[], None]) -> None:
        self._store, self._confirm_lock, self._lock = store, confirm_lock, threading.RLock()
        self._waiting: list[dict[str, Array]] = []
        self._rested = 0.0
        self._timer: threading.Timer | None = None
        self._failure: Exception | None = None

    def add(self, cases: Cases, status: Array) -> None:
        with self._lock:
            self._waiting.append(cases.positions | {"status": status})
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
                joined = {name: np.concatenate([rows[name] for rows in waiting]) for name in waiting[0]}
                self._store.put("status", joined, joined["status"])
            except Exception as error:
                self._failure = error
                raise
            self._rested = now + min(_LONGEST_REST_SECONDS, _REST_FACTOR * (now - start))


class Writer:
    def __init__(self, store: Store, recorders: list[Recorder], stopwatch: Stopwatch, confirm_lock: Callable[[], None]):
        self._store, self._recorders, self._stopwatch, self._confirm_lock = store, recorders, stopwatch, confirm_lock
        self._statuses = _Statuses(store, confirm_lock)

    def _path(self, name: str, cases: Cases) -> str:
        return name if name in self._store.entries else f"{history_groups(cases[:1].columns)[0]}/{name}"

    def piece(self, cases: Cases, piece: Piece) -> None:
        name, first, values = piece
        with self._stopwatch("writing"):
            self._confirm_lock()
            self._store.put_snapshots(self._path(name, cases), cases.positions, first, values)

    def finished(self, cases: Cases, values: dict[str, Array]) -> None:
        store, axis = self._store, step_axis(cases.positions)
        every_step = np.arange(*store.entries[axis].shape)
        # What compares step sizes appears with whichever of their cases finishes last.
        siblings = {dim: positions[:, None] for dim, positions in cases.positions.items()} | {axis: every_step}
        with self._stopwatch("writing"):
            with store.lock:
                self._confirm_lock()
                for name in values.keys() - {"status"}:
                    if name != TIME_ACCURATE or name in store.entries:  # A file that 0.2 began has no room for it.
                        store.put(self._path(name, cases), cases.positions, values[name])
                for recorder in self._recorders:
                    for name, rows in recorder.compare(lambda name: store.get(name, siblings)).items():
                        store.put(name, siblings, rows)
            self._statuses.add(cases, values["status"])

    def close(self) -> None:
        with self._stopwatch("writing"):
            self._statuses.commit()
            self._store.sync()
