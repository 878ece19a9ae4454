"""MATLAB files: version 5, which every reader opens, or 7.3 for a result too large to hold in memory."""

import math
from pathlib import Path

import h5py
import numpy as np

from gpufrac.store.view import View
from gpufrac.views.pieces import PIECE_VALUES, ExportedArray, exported_arrays

MAX_VERSION_5_BYTES = 200_000_000
_CLASSES = {"float64": "double", "complex128": "double"}


def write_mat(view: View, path: Path) -> None:
    arrays = list(exported_arrays(view))
    if sum(math.prod(array.shape) * np.dtype(array.dtype).itemsize for array in arrays) > MAX_VERSION_5_BYTES:
        _write_version_7_3(arrays, path)
        return
    from scipy.io import savemat

    whole = {}
    for array in arrays:
        whole[array.name] = np.empty(array.shape, array.dtype)
        for place, piece in array.pieces():
            whole[array.name][place] = piece
    with path.open("wb") as file:
        savemat(file, whole, oned_as="column")


def _write_version_7_3(arrays: list[ExportedArray], path: Path) -> None:
    """HDF5 behind MATLAB's header, with the axes of every array reversed."""
    with h5py.File(path, "w", userblock_size=512, locking=False) as file:
        for array in arrays:
            dtype = np.dtype(array.dtype)
            if dtype.kind == "U":
                lines = np.atleast_1d(next(array.pieces())[1]).tolist()
                codes = [
                    np.frombuffer(line.ljust(max(map(len, lines))).encode("utf-16-le"), np.uint16) for line in lines
                ]
                dataset = file.create_dataset(array.name, data=np.array(codes).T)
                dataset.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
                continue
            stored = np.dtype([("real", float), ("imag", float)]) if dtype.kind == "c" else dtype
            shape, chunks, room = (*array.shape, 1)[: max(2, len(array.shape))], [], PIECE_VALUES // 16
            for size in reversed(shape):  # a chunk then lies within few pieces
                chunks.append(max(1, min(size, room)))
                room //= size
            dataset = file.create_dataset(array.name, shape[::-1], stored, chunks=tuple(chunks))
            dataset.attrs["MATLAB_class"] = np.bytes_(_CLASSES.get(dtype.name, dtype.name))
            for place, piece in array.pieces():
                target = (*place, *[slice(None)] * (len(shape) - len(place)))[::-1]
                dataset[target] = np.ascontiguousarray(np.atleast_2d(piece.T)).view(stored)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: gpufrac, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")
