"""The arrays of a result, wherever they are."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, shown
from gpufrac.files.hdf5 import open_for_reading
from gpufrac.recorders.norms import STATISTICS
from gpufrac.store.layout import FORMAT, FORMAT_VERSION, Entry

_WASTED_VALUES = 2**18  # that a read may fetch beyond those asked for
_IN_EVERY_FILE = ("scheme", "alpha", "p", "q", "status", "definition", "sector_angle")


class MemoryReader:
    path: Path | None = None

    def __init__(self, entries: dict[str, Entry], arrays: dict[str, Array], attrs: dict[str, Any]) -> None:
        self._entries, self._arrays, self.attrs = entries, arrays, attrs
        self._groups: dict[str, dict[str, Entry]] = {}
        for name, entry in entries.items():
            group, _, own = name.rpartition("/")
            self._groups.setdefault(group, {})[own] = entry

    def entries(self, group: str) -> dict[str, Entry]:
        """What a group holds, by name within it; "" is the root. Empty if there is no such group."""
        return self._groups.get(group, {})

    def read(self, name: str, index: list[Array] | None = None) -> Array:
        """All combinations of the positions in `index`, one array for each dimension."""
        return self._arrays[name].copy() if index is None else _gather(self._arrays[name], index, copy=True)

    def with_more(self, entries: dict[str, Entry], attrs: dict[str, Any]) -> "MemoryReader":
        arrays = {name: entry.values for name, entry in entries.items() if entry.values is not None}
        return MemoryReader(self._entries | entries, self._arrays | arrays, self.attrs | attrs)

    def filled(self) -> dict[str, Entry]:
        """Each entry with its values."""
        return {name: replace(entry, values=self._arrays[name]) for name, entry in self._entries.items()}


class FileReader:
    """Opens the file for each read, so that it holds no handle and sees cases as they finish."""

    def __init__(self, path: Path) -> None:
        self.path: Path | None = path.absolute()
        self._entries: dict[str, dict[str, Entry]] = {}
        self._stamp = None
        if not path.is_file():
            raise InputError(f"{path} does not exist or is not a file; give the file that `gpufrac run` wrote")
        with self._opened() as file:
            self.attrs = {name: _plain(value) for name, value in file.attrs.items()}
        if not isinstance(self.attrs.get("format"), str) or self.attrs["format"] != FORMAT:
            raise InputError(
                f"{path} is an HDF5 file, but not a gpufrac result; give the file that `gpufrac run` wrote"
            )
        version = self.attrs.get("format_version")
        if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version = {shown(version)}, and this gpufrac reads up to {FORMAT_VERSION}; "
                "upgrade to a newer gpufrac"
            )
        required = {*_IN_EVERY_FILE, *STATISTICS, *(() if "tolerance" in self.entries("") else ("tau", "steps"))}
        required |= set() if "steps_taken" in self.entries("") else {"max_tau", "sector_bound"}
        if missing := required - set(self.entries("")) - set(self.attrs):
            raise InputError(f"{path} is damaged: it lacks {', '.join(sorted(missing))}; run the sweep again")
        self._stamp = self.attrs.get("created")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with open_for_reading(Path(str(self.path))) as file:
                if self._stamp is not None and file.attrs.get("created") != self._stamp:
                    raise InputError(f"{self.path} was replaced after it was loaded; load it again")
                yield file
        except (OSError, RuntimeError, KeyError) as error:
            raise InputError(
                f"{self.path} is not a gpufrac result, or is damaged ({error}); give the file that `gpufrac run` wrote"
            ) from None

    def entries(self, group: str) -> dict[str, Entry]:
        if group not in self._entries:
            with self._opened() as file:
                holder = file.get(group or "/")  # A parameter may have the name of a group that this file lacks.
                members = holder.items() if isinstance(holder, h5py.Group) else ()
                found = {name: _entry(name, item) for name, item in members if isinstance(item, h5py.Dataset)}
            self._entries[group] = found
        return self._entries[group]

    def read(self, name: str, index: list[Array] | None = None) -> Array:
        with self._opened() as file:
            dataset = file[name]
            if dataset.dtype.kind == "O":
                names = dataset.asstr()[()].astype(str)
                return np.asarray(names if index is None else names[index[0]])
            return np.asarray(dataset[()]) if index is None else _gather(dataset, index, copy=False)


Reader = MemoryReader | FileReader


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _entry(name: str, dataset: Any) -> Entry:
    dims = (name,) if dataset.is_scale else tuple(axis.keys()[0] if len(axis) else "" for axis in dataset.dims)
    attrs = {key: _plain(dataset.attrs[key]) for key in dataset.attrs if not key.isupper()}
    return Entry(dims, dataset.shape, dataset.dtype, attrs=attrs)


def _gather(array: Any, index: list[Array], copy: bool) -> Array:
    """Read the box round the wanted positions, halving it while that would fetch far too much."""
    if not all(len(positions) for positions in index):
        return np.empty([len(positions) for positions in index], array.dtype)
    box = tuple(slice(int(positions.min()), int(positions.max()) + 1) for positions in index)
    extents = [side.stop - side.start for side in box]
    if math.prod(extents) > 2 * math.prod(map(len, index)) + _WASTED_VALUES:
        axis = next(axis for axis, positions in enumerate(index) if extents[axis] > len(positions))
        halves = [[*index[:axis], half, *index[axis + 1 :]] for half in np.array_split(index[axis], 2)]
        return np.concatenate([_gather(array, half, copy) for half in halves], axis=axis)
    values = array[box]
    for axis, positions in enumerate(index):
        if np.any(np.diff(positions) != 1):
            values, copy = np.take(values, positions - box[axis].start, axis=axis), False
    return np.asarray(values.copy() if copy else values)
