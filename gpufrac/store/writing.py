"""Where results are written: in memory, or in an HDF5 file that survives a kill at any moment.

The file is created whole under a temporary name and renamed. From then on HDF5 does not touch it: every dataset is
contiguous, so numbers are overwritten in place at known offsets, and a case's status is written after its data.
"""

import io
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError
from gpufrac.files.hdf5 import open_for_reading
from gpufrac.store.layout import Entry
from gpufrac.store.output import replacing, sync
from gpufrac.store.skeleton import write_skeleton

_BYTES_AT_ONCE = 2**22
_GAP_BYTES = 2**12  # rows this close are written in one piece
_FEW_ROWS = 16


class Store(ABC):
    def __init__(self, entries: dict[str, Entry]) -> None:
        self.entries = entries
        self.lock = threading.RLock()

    @abstractmethod
    def read(self, name: str, start: int, count: int) -> Array:
        """Elements of the flattened array."""

    @abstractmethod
    def write(self, name: str, start: int, values: Array) -> None: ...

    def sync(self) -> None:  # noqa: B027
        """Make what was written so far outlast a crash of the machine."""

    def _rows(self, name: str, positions: Mapping[str, Array]) -> tuple[Array, tuple[int, ...]]:
        """The number of each case's row in the flattened array, and the shape of a row."""
        entry = self.entries[name]
        leading = [positions[dim] for dim in entry.dims if dim in positions]
        return np.asarray(np.ravel_multi_index(leading, entry.shape[: len(leading)])), entry.shape[len(leading) :]

    def _blocks(self, name: str, rows: Array, length: int) -> Iterator[tuple[Any, Any, int, Array]]:
        """For rows that lie close together: which they are, and where in the block, its start, and the block."""
        if len(rows) == 1:
            yield slice(None), slice(None), rows[0] * length, self.read(name, rows[0] * length, length)[None]
            return
        order = np.argsort(rows)
        offsets = rows[order] * length * np.dtype(self.entries[name].dtype).itemsize
        apart = (np.diff(offsets) > _GAP_BYTES) | (np.diff(offsets // _BYTES_AT_ONCE) > 0)
        for members in np.split(order, np.flatnonzero(apart) + 1):
            places, start = rows[members] - rows[members[0]], rows[members[0]] * length
            yield members, places, start, self.read(name, start, (places[-1] + 1) * length).reshape(-1, length)

    def get(self, name: str, positions: Mapping[str, Array]) -> Array:
        """The rows of some cases. Their positions along each axis broadcast together, and give the leading shape."""
        rows, shape = self._rows(name, positions)
        values = np.empty((rows.size, math.prod(shape)), self.entries[name].dtype)
        for members, places, _, block in self._blocks(name, rows.ravel(), math.prod(shape)):
            values[members] = block[places]
        return values.reshape(*rows.shape, *shape)

    def put(self, name: str, positions: Mapping[str, Array], values: Array, offset: int = 0) -> None:
        """From that element of each case's row on."""
        rows, shape = self._rows(name, positions)
        values = values.reshape(rows.size, -1)
        with self.lock:
            for members, places, start, block in self._blocks(name, rows.ravel(), math.prod(shape)):
                block[places, offset : offset + values.shape[1]] = values[members]
                self.write(name, start, block)

    def put_snapshots(self, name: str, positions: Mapping[str, Array], first: int, values: Array) -> None:
        """`values` is (cases, snapshots, ...), from snapshot `first` on."""
        rows, (snapshots, *rest) = self._rows(name, positions)
        if len(rows) > _FEW_ROWS and snapshots * math.prod(rest) * values.itemsize <= _GAP_BYTES:
            self.put(name, positions, values, first * math.prod(rest))
            return
        for row, own in zip(rows.tolist(), values, strict=True):
            self.write(name, (row * snapshots + first) * math.prod(rest), own)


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

    def put(self, name: str, positions: Mapping[str, Array], values: Array, offset: int = 0) -> None:
        rows, shape = self._rows(name, positions)
        values = values.reshape(rows.size, -1)
        self.arrays[name].reshape(-1, math.prod(shape))[rows.ravel(), offset : offset + values.shape[1]] = values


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
