"""Where results are written: in memory, or in an HDF5 file that survives a kill at any moment.

The file is created whole under a temporary name and renamed. From then on HDF5 does not touch it: every dataset is
contiguous, so numbers are overwritten in place at known offsets, and a case's status is written after its data.
"""

import io
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.hdf5 import open_for_reading
from gpufrac.store.layout import Entry
from gpufrac.store.output import replacing, sync
from gpufrac.store.skeleton import write_skeleton

_BYTES_AT_ONCE = 2**22
_GAP_BYTES = 2**12  # rows this close are written in one piece


class Store(ABC):
    def __init__(self, entries: dict[str, Entry]) -> None:
        self.entries = entries
        self.lock = threading.RLock()

    @abstractmethod
    def read(self, name: str, start: int, count: int) -> Array:
        """Elements of the flattened array."""

    @abstractmethod
    def write(self, name: str, start: int, values: Array) -> None: ...

    @abstractmethod
    def sync(self) -> None:
        """Make what was written so far outlast a crash of the machine."""

    def _stretches(self, name: str, index: Array) -> Iterator[tuple[Array, Array, int]]:
        """Groups of rows that lie close together: their positions in `index`, their row numbers, the row length."""
        entry = self.entries[name]
        rows = np.ravel_multi_index(tuple(index.T), entry.shape[: index.shape[1]])
        length = math.prod(entry.shape[index.shape[1] :])
        order = np.argsort(rows)
        offsets = rows[order] * length * np.dtype(entry.dtype).itemsize
        apart = (np.diff(offsets) > _GAP_BYTES) | (np.diff(offsets // _BYTES_AT_ONCE) > 0)
        for members in np.split(order, np.flatnonzero(apart) + 1):
            yield members, rows[members], length

    def get(self, name: str, index: Array) -> Array:
        """The rows at `index`, which holds positions along the leading dimensions."""
        entry = self.entries[name]
        values = np.empty((len(index), *entry.shape[index.shape[1] :]), entry.dtype)
        for members, rows, length in self._stretches(name, index):
            block = self.read(name, rows[0] * length, (rows[-1] - rows[0] + 1) * length)
            values[members] = block.reshape(-1, *values.shape[1:])[rows - rows[0]]
        return values

    def put(self, name: str, index: Array, values: Array) -> None:
        with self.lock:
            for members, rows, length in self._stretches(name, index):
                block = self.read(name, rows[0] * length, (rows[-1] - rows[0] + 1) * length).reshape(-1, length)
                block[rows - rows[0]] = values[members].reshape(-1, length)
                self.write(name, rows[0] * length, block)

    def put_snapshots(self, name: str, index: Array, first: int, values: Array) -> None:
        """`values` is (cases, snapshots, points), from snapshot `first` on."""
        _, alphas, snapshots, *_ = self.entries[name].shape
        for (scheme, alpha), own in zip(index.tolist(), values, strict=True):
            self.write(name, ((scheme * alphas + alpha) * snapshots + first) * own.shape[1], own)


def _unfilled(dtype: Any) -> complex:
    return complex(math.nan, math.nan) if np.dtype(dtype).kind == "c" else math.nan


class MemoryStore(Store):
    def __init__(self, entries: dict[str, Entry]) -> None:
        super().__init__(entries)
        self.arrays = {
            name: np.full(entry.shape, _unfilled(entry.dtype)) if entry.values is None else entry.values.copy()
            for name, entry in entries.items()
        }

    def read(self, name: str, start: int, count: int) -> Array:
        return self.arrays[name].reshape(-1)[start : start + count].copy()

    def write(self, name: str, start: int, values: Array) -> None:
        self.arrays[name].reshape(-1)[start : start + values.size] = values.reshape(-1)

    def sync(self) -> None:
        """There is no disk."""


class FileStore(Store):
    def __init__(self, path: Path, entries: dict[str, Entry]) -> None:
        """Open a file that holds the entries."""
        super().__init__(entries)
        self._offsets = {}
        with open_for_reading(path) as file:
            for name, entry in entries.items():
                if np.dtype(entry.dtype).kind == "U":
                    continue
                found = file.get(name)
                self._offsets[name] = None if found is None else found.id.get_offset()
                if self._offsets[name] is None or (found.shape, found.dtype) != (entry.shape, entry.dtype):
                    raise InputError(f"{path} cannot be resumed: its {name} was changed by another program; run afresh")
        self._file = io.FileIO(path, "r+")

    @classmethod
    def create(cls, path: Path, entries: dict[str, Entry], attrs: dict[str, Any]) -> "FileStore":
        with replacing(path) as temporary:
            write_skeleton(temporary, entries, attrs)
            store = cls(temporary, entries)
            try:
                # Writing every NaN now also claims the disk space, so that a full disk shows before any work.
                for name, entry in entries.items():
                    if entry.values is None:
                        total = math.prod(entry.shape)
                        block = np.full(min(total, _BYTES_AT_ONCE // 16), _unfilled(entry.dtype))
                        for start in range(0, total, len(block)):
                            store.write(name, start, block[: total - start])
            finally:
                store.close()
        return cls(path, entries)

    def sync(self) -> None:
        sync(self._file.fileno())

    def close(self) -> None:
        with self.lock:
            self._file.close()

    def _seek(self, name: str, start: int) -> None:
        self._file.seek(self._offsets[name] + int(start) * np.dtype(self.entries[name].dtype).itemsize)

    def read(self, name: str, start: int, count: int) -> Array:
        values = np.empty(count, self.entries[name].dtype)
        with self.lock:
            self._seek(name, start)
            rest = values.view(np.uint8)
            while rest.size:
                if not (size := self._file.readinto(rest.data)):
                    raise OSError(f"{self._file.name} is shorter than it was")
                rest = rest[size:]
        return values

    def write(self, name: str, start: int, values: Array) -> None:
        rest = np.ascontiguousarray(values, self.entries[name].dtype).reshape(-1).view(np.uint8)
        with self.lock:
            self._seek(name, start)
            while rest.size:
                rest = rest[self._file.write(rest.data) :]
