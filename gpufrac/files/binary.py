"""Tells the binary formats apart, and reads NumPy's. Nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from gpufrac.errors import InputError
from gpufrac.files.hdf5 import hdf5_variables
from gpufrac.files.limits import check_size
from gpufrac.files.matlab import version_4_variables, version_5_variables
from gpufrac.files.variables import Variable, Variables, checked
from gpufrac.files.workbook import sheets


def binary_variables(path: Path) -> Variables | None:
    """None for a text file. The format is told from the content, not from the name."""
    with path.open("rb") as stream:
        start = stream.read(128)
    if start.startswith(b"\x93NUMPY"):
        return {"array": _npy(lambda: path.open("rb"), path.stat().st_size)}
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _zipped_variables(path)
    if h5py.is_hdf5(path):
        return hdf5_variables(path, from_matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB") and b"\0" in start:
        return version_5_variables(path)
    if path.suffix.lower() == ".mat" and b"\0" in start[:4] and not start.startswith(b"\x1f\x8b"):
        return version_4_variables(path)
    if start.startswith(b"Octave-1-"):
        raise InputError("is in Octave's own binary format; write it with save -v7 or save -text")
    if path.suffix.lower() == ".xls":
        raise InputError("is a workbook of the old kind; save it as .xlsx or CSV")
    if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5", ".xlsx"):
        raise InputError(f"cannot be read as a {path.suffix} file; it may be cut short. Save it again, or as CSV")
    return None


def _npy(opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Variable:
    with opened() as stream:
        first_version = np.lib.format.read_magic(stream)[0] == 1
        header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(stream)
        stored = size - stream.tell()

    def read() -> Any:
        if dtype.hasobject:
            raise InputError("holds Python objects, which are never unpickled; save a numeric array, or use save_npz")
        check_size(shape)
        if math.prod(shape) * dtype.itemsize > stored:
            raise InputError(f"is cut short: its header claims shape {shape}; copy or save it again")
        with opened() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Variable(read, shape)


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        yield stream


def _zipped_variables(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if "xl/workbook.xml" in sizes:
        return sheets(path, sum(sizes.values()))
    arrays = {
        name.removesuffix(".npy"): _npy(partial(_member, path, name), size)
        for name, size in sizes.items()
        if name.endswith(".npy")
    }
    if not arrays:
        raise InputError("is a zip archive with no NumPy arrays and no Excel sheets; unpack it, or save it as CSV")
    if {"format", "shape", "data"} <= set(arrays):
        return {"matrix": Variable(partial(_sparse_npz, path, arrays), tuple(arrays["shape"].read()[:32].tolist()))}
    return arrays


def _sparse_npz(path: Path, members: Variables) -> Any:
    from scipy import sparse

    check_size({name: member.read() for name, member in members.items()}["shape"], sparse=True)
    return checked(sparse.load_npz(path))
