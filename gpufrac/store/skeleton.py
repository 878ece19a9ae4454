"""The HDF5 structure of a result file. It is built in memory, because HDF5 can crash on a full disk."""

import io
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from gpufrac.store.layout import Entry

_PAGE = 4096


class _SparseFile(io.RawIOBase):
    """Keeps only the pages that are touched, so the datasets that are still empty cost nothing."""

    def __init__(self) -> None:
        self.pages: dict[int, bytearray] = defaultdict(lambda: bytearray(_PAGE))
        self._position = self.size = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def _pieces(self, buffer: Any) -> Iterator[tuple[memoryview, memoryview]]:
        """Matching parts of the buffer and of the pages."""
        rest = memoryview(buffer).cast("B")
        while len(rest):
            page, start = divmod(self._position, _PAGE)
            length = min(len(rest), _PAGE - start)
            yield rest[:length], memoryview(self.pages[page])[start : start + length]
            rest, self._position = rest[length:], self._position + length

    def write(self, data: Any) -> int:
        for given, stored in self._pieces(data):
            stored[:] = given
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        for wanted, stored in self._pieces(buffer):
            wanted[:] = stored
        return len(buffer)


def write_skeleton(path: Path, entries: dict[str, Entry], attrs: dict[str, Any]) -> None:
    """Entries without values get their place in the file, but no content."""
    _write_structure(sparse := _SparseFile(), entries, attrs)
    with path.open("wb") as file:
        for page, content in sorted(sparse.pages.items()):
            file.seek(page * _PAGE)
            file.write(content)
        file.truncate(sparse.size)


def _write_structure(target: _SparseFile, entries: dict[str, Entry], attrs: dict[str, Any]) -> None:
    with h5py.File(target, "w") as file:
        file.attrs.update(attrs)
        for name, entry in entries.items():
            if entry.values is None:
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(name, entry.shape, entry.dtype, dcpl=properties, fill_time="never")
            elif entry.values.dtype.kind == "U":
                dataset = file.create_dataset(name, data=entry.values.tolist(), dtype=h5py.string_dtype())
            else:
                dataset = file.create_dataset(name, data=entry.values)
            dataset.attrs.update(entry.attrs)
            group, _, own = name.rpartition("/")
            if entry.dims == (own,):
                dataset.make_scale(own)
            else:
                for axis, dim in zip(dataset.dims, entry.dims, strict=True):
                    axis.attach_scale(file[f"{group}/{dim}"])
