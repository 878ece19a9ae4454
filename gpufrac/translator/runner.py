"""Lays out the arguments of kernels, and launches them on a CPU or a GPU.

Cases are stored in *packs*, one case for each lane. A pack holds the first element of all its cases, then the second,
and so on, so that its lanes read neighbouring addresses. The spare lanes of the last pack repeat the last case: left to
compute on stale bytes, they could be many times slower.

In teams, a pack is one case. An array that the team shares is then stored for a single lane.
"""

import ctypes
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from gpufrac.arrays import Array, BackendArray
from gpufrac.translator import cuda
from gpufrac.translator.signature import CaseArray, Kernel, SharedArray, Subroutine, launch_arguments, record_fields
from gpufrac.translator.values import Room

RecordType = TypeVar("RecordType")
Report = Callable[[range], None]
"""Hears of the cases that a launch has dealt with. It may raise to end the launch."""

ENTRY_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
_ALIGNMENT = 8  # floats in a line of the cache


@dataclass(frozen=True)
class Packed:
    """The value of a `CaseArray`."""

    values: BackendArray  # (packs, size, lanes or 1)
    shape: tuple[int, ...]  # of one case's array

    @property
    def length(self) -> int:
        return self.shape[0] if self.shape else 1


class Runner(ABC):
    """Runs kernels for a fixed number of cases, either all `in_teams` or none."""

    def __init__(self, xp: Any, cases: int, lanes: int, in_teams: bool) -> None:
        self.cases = cases
        self.lanes = lanes
        self.team_size = lanes if in_teams else 1
        self.longest = 0  # the first length of a local array, at most, unless that is a constant
        self._cases_in_pack = lanes // self.team_size
        self.packs = -(-cases // self._cases_in_pack)
        self._xp = xp

    @abstractmethod
    def _allocate(self, shape: tuple[int, ...], is_zero: bool) -> BackendArray: ...

    @abstractmethod
    def upload(self, values: Array) -> BackendArray:
        """Return the value of a `SharedArray`."""

    @abstractmethod
    def _download(self, values: BackendArray) -> Array: ...

    @abstractmethod
    def launch(self, kernel: Kernel, arguments: Sequence[Any], report: Report | None = None) -> None:
        """Run the kernel for all cases. A CPU takes one pack at a time, and reports after each."""

    def _stored_shape(self, shape: tuple[int, ...], is_spread: bool) -> tuple[int, int, int]:
        return self.packs, math.prod(shape), self.lanes if is_spread else self._cases_in_pack

    def zeros(self, *shape: int, is_spread: bool = False) -> Packed:
        return Packed(self._allocate(self._stored_shape(shape, is_spread), is_zero=True), shape)

    def empty(self, *shape: int, is_spread: bool = False) -> Packed:
        return Packed(self._allocate(self._stored_shape(shape, is_spread), is_zero=False), shape)

    def scratch(self, *shape: int, is_spread: bool = False) -> Packed:
        """Return an array that holds nothing from one launch to the next."""
        return self.empty(*shape, is_spread=is_spread)

    def like(self, packed: Packed, length: int) -> Packed:
        """Return an empty array like that one, with another first length."""
        return self.empty(length, *packed.shape[1:], is_spread=packed.values.shape[2] > self._cases_in_pack)

    def _long_workspace(self, room: Room) -> Packed:
        return self.scratch(self.longest, room.row_size, is_spread=True)

    def _by_lane(self, xp: Any, values: BackendArray, size: int, lanes: int) -> BackendArray:
        """Return (packs, size, lanes), with the last case repeated as often as is needed."""
        missing = self.packs * self._cases_in_pack - len(values)
        if missing:
            values = xp.concatenate([values, xp.broadcast_to(values[-1:], (missing, *values.shape[1:]))], axis=0)
        return values.reshape((self.packs, lanes, size)).swapaxes(1, 2)

    def pack(self, values: Array) -> Packed:
        """Return the packed form of an array with a row for each case, or one row for all."""
        shape = values.shape[1:]
        return Packed(self.upload(self._by_lane(np, values, math.prod(shape), self._cases_in_pack)), shape)

    def spread(self, values: BackendArray) -> Packed:
        """Return the packed form of an array (1 or cases, the lanes of a team, ...), from the host or the device.

        It is always a copy, since a kernel may write to it.
        """
        shape = values.shape[2:]
        if isinstance(values, np.ndarray):
            return Packed(self.upload(self._by_lane(np, values, math.prod(shape), self.lanes)), shape)
        return Packed(self._by_lane(self._xp, values, math.prod(shape), self.lanes).copy(), shape)

    def unpack(self, packed: Packed) -> BackendArray:
        """Return an array with a row for each case. It stays on the device, if there is one."""
        rows = packed.values.swapaxes(1, 2).reshape((self.packs * self._cases_in_pack, *packed.shape))
        return rows[: self.cases]

    def gather(self, packed: Packed) -> BackendArray:
        """Return an array that is spread as (cases, the lanes of a team, ...), likewise."""
        shape = (self.packs * self._cases_in_pack, self.team_size, *packed.shape)
        return packed.values.swapaxes(1, 2).reshape(shape)[: self.cases]

    def download(self, packed: Packed) -> Array:
        return self._download(self.unpack(packed))

    def pack_records(self, records: Any, count: int = 1) -> Packed:
        """Return the packed form of a record whose fields broadcast to (cases, count)."""
        names = record_fields(type(records))
        table = np.empty((self.cases, count, len(names)))
        for place, name in enumerate(names):
            table[..., place] = getattr(records, name)
        return self.pack(table)

    def download_records(self, packed: Packed, record: type[RecordType]) -> RecordType:
        """Return a record whose fields are arrays of the shape (cases, count)."""
        columns = np.moveaxis(self.download(packed), -1, 0)
        kinds = record_fields(record).values()
        return record(*(column.astype(kind) for column, kind in zip(columns, kinds, strict=True)))


def aligned(shape: tuple[int, ...], is_zero: bool) -> Array:
    """Return an array that starts on a line of the cache, so that no vector straddles two."""
    size = math.prod(shape)
    room = (np.zeros if is_zero else np.empty)(size + _ALIGNMENT)
    first = -(room.ctypes.data // room.itemsize) % _ALIGNMENT
    return room[first : first + size].reshape(shape)


class CpuRunner(Runner):
    def __init__(self, cases: int, lanes: int | None = None, in_teams: bool = False) -> None:
        from gpufrac.translator import native  # llvmlite takes a while to import

        self._native = native
        super().__init__(np, cases, lanes or native.natural_lanes(), in_teams)

    def _allocate(self, shape: tuple[int, ...], is_zero: bool) -> Array:
        return aligned(shape, is_zero)

    def scratch(self, *shape: int, is_spread: bool = False) -> Packed:
        """Return one array for all packs, since they take turns. It then stays in the processor's cache."""
        one = self._allocate((1, *self._stored_shape(shape, is_spread)[1:]), is_zero=True)
        return Packed(one if self.packs == 1 else np.broadcast_to(one, (self.packs, *one.shape[1:])), shape)

    def upload(self, values: Array) -> Array:
        if values.shape[-1] == 1:  # No vector is read from it.
            return np.array(values, float, order="C")
        aligned = self._allocate(values.shape, is_zero=False)
        aligned[...] = values
        return aligned

    def _download(self, values: Array) -> Array:
        return values

    def launch(self, kernel: Kernel, arguments: Sequence[Any], report: Report | None = None) -> None:
        code = self._native.machine_code(kernel, self.lanes)
        subroutines = []  # kept alive until the end
        words = []  # each with what is added to it from one pack to the next
        for description, value in launch_arguments(kernel.arguments, tuple(arguments)):
            if isinstance(description, CaseArray):
                words += [(value.values.ctypes.data, value.values.strides[0]), (value.length, 0)]
            elif isinstance(description, SharedArray):
                words += [(value.ctypes.data, 0), (len(value), 0)]
            elif isinstance(description, Subroutine):
                subroutines.append(self._native.machine_code(value, self.lanes, is_subroutine=True))
                words.append((subroutines[-1].address, 0))
            else:
                words.append((int(value if description is int else np.float64(value).view(np.int64)), 0))
        long_workspace = self._long_workspace(code.room)
        words += [(long_workspace.values.ctypes.data, 0), (long_workspace.length, 0)]
        first, stride = np.array(words, np.int64).T
        table = np.ascontiguousarray(first + np.arange(self.packs)[:, None] * stride)
        workspace = self._allocate((code.room.workspace_size, self.lanes), is_zero=True)
        entry = ENTRY_TYPE(code.address)  # A call releases the interpreter's lock.
        workspace_address = workspace.ctypes.data
        table_address = table.ctypes.data
        for pack in range(self.packs):
            entry(workspace_address, table_address + pack * table.strides[0])
            if report is not None:
                report(range(pack * self._cases_in_pack, min((pack + 1) * self._cases_in_pack, self.cases)))


@lru_cache(64)
def _cuda_function(cupy: Any, kernel: Kernel, subroutines: tuple[Kernel, ...]) -> tuple[Any, Room]:
    """Return the compiled kernel and the room that it needs. CuPy caches the compiled code for each user."""
    source, room = cuda.cuda_source(kernel, subroutines)
    module = cupy.RawModule(code=source, options=("--std=c++17",), name_expressions=[cuda.ENTRY])
    return module.get_function(cuda.ENTRY), room


def _cuda_arguments(packed: Packed) -> list[Any]:
    return [packed.values, np.int32(packed.length), np.int32(packed.values.shape[1])]


class CudaRunner(Runner):
    def __init__(self, cupy: Any, cases: int, in_teams: bool = False) -> None:
        super().__init__(cupy, cases, cuda.WARP, in_teams)

    def _allocate(self, shape: tuple[int, ...], is_zero: bool) -> BackendArray:
        return self._xp.zeros(shape) if is_zero else self._xp.empty(shape)

    def upload(self, values: Array) -> BackendArray:
        return self._xp.asarray(np.ascontiguousarray(values, float))

    def _download(self, values: BackendArray) -> Array:
        return np.asarray(self._xp.asnumpy(values))

    def launch(self, kernel: Kernel, arguments: Sequence[Any], report: Report | None = None) -> None:
        subroutines = []
        given = []
        for description, value in launch_arguments(kernel.arguments, tuple(arguments)):
            if isinstance(description, CaseArray):
                given += _cuda_arguments(value)
            elif isinstance(description, SharedArray):
                given += [value, np.int32(len(value))]
            elif isinstance(description, Subroutine):
                subroutines.append(value)
            else:
                given.append(np.int32(value) if description is int else np.float64(value))
        function, room = _cuda_function(self._xp, kernel, tuple(subroutines))
        workspace = self.empty(room.workspace_size, is_spread=True).values
        given += _cuda_arguments(self._long_workspace(room))
        lanes = self.cases * self.team_size
        threads = cuda.block_size(kernel.in_teams)
        function((-(-lanes // threads),), (threads,), (np.int32(lanes), workspace, *given))
        if report is not None:
            report(range(self.cases))
