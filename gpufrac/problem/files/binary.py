"""NumPy, MATLAB and HDF5 files, as named arrays that are read on demand. Nothing is unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from gpufrac.errors import InputError
from gpufrac.problem.files.limits import check_size

Variables = dict[str, Callable[[], Any]]


def binary_variables(path: Path) -> Variables | None:
    """None for a text file. The format is told from the content, not from the name."""
    with path.open("rb") as stream:
        start = stream.read(128)
    if start.startswith(b"\x93NUMPY"):
        return {"array": partial(_npy_file, path)}
    if start.startswith(b"PK"):
        return _npz_variables(path)
    if h5py.is_hdf5(path):
        return _hdf5_variables(path, from_matlab=start.startswith(b"MATLAB"))
    if (start.startswith(b"MATLAB") and b"\0" in start) or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
        return _mat_variables(path)
    if path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5", ".xls"):
        raise InputError(f"cannot be read as a {path.suffix} file; it may be cut short. Save it again, or as CSV")
    return None


def _npy(stream: IO[bytes], size: int) -> Any:
    first_version = np.lib.format.read_magic(stream)[0] == 1
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError("holds Python objects, which are never unpickled; save a numeric array, or use save_npz")
    check_size(shape)
    if int(np.prod(shape)) * dtype.itemsize > size - stream.tell():
        raise InputError(f"is cut short: its header claims shape {shape}; copy or save it again")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _npy_file(path: Path) -> Any:
    with path.open("rb") as stream:
        return _npy(stream, path.stat().st_size)


def _npz_member(path: Path, name: str) -> Any:
    with zipfile.ZipFile(path) as archive, archive.open(name + ".npy") as stream:
        return _npy(stream, archive.getinfo(name + ".npy").file_size)


def _npz_variables(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError("is a zip archive or a workbook with no NumPy arrays; save the sheet as CSV")
    if {"format", "shape", "data"} <= set(names):
        return {"matrix": partial(_sparse_npz, path, names)}
    return {name: partial(_npz_member, path, name) for name in names}


def _sparse_npz(path: Path, names: list[str]) -> Any:
    from scipy import sparse

    members = {name: _npz_member(path, name) for name in names}
    check_size(members["shape"], sparse=True)
    return _checked(sparse.load_npz(path))


def _checked(matrix: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and a damaged one would crash it."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _mat_variables(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        check_size(shape, sparse=kind == "sparse")
        return _checked(loadmat(path, variable_names=[name], appendmat=False)[name])

    listed = whosmat(path, appendmat=False)
    return {entry[0]: partial(read, *entry) for entry in listed if entry[2] not in ("char", "cell", "struct")}


def _hdf5_variables(path: Path, from_matlab: bool) -> Variables:
    names: list[str] = []

    def visit(name: str, item: Any) -> None:
        inside_sparse = "MATLAB_sparse" in item.parent.attrs
        numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biufcV"
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
        if (numeric or "MATLAB_sparse" in item.attrs) and not (inside_sparse or is_text or name.startswith("#")):
            names.append(name)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return {name: partial(_hdf5_array, path, name, from_matlab) for name in names}


def _dataset(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError("keeps its values in other files; copy them into one")
    check_size(dataset.shape)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _hdf5_array(path: Path, name: str, from_matlab: bool) -> Any:
    with h5py.File(path, "r") as file:
        item = file[name]
        if isinstance(item, h5py.Dataset):
            if item.attrs.get("MATLAB_empty"):
                return np.empty(0)
            # MATLAB stores columns first, so HDF5 sees the axes reversed.
            return _dataset(item).T if from_matlab or "MATLAB_class" in item.attrs else _dataset(item)
        from scipy import sparse

        starts = _dataset(item["jc"]).astype(np.int64)
        shape = (int(item.attrs["MATLAB_sparse"]), len(starts) - 1)
        check_size(shape, sparse=True)
        if "data" not in item:
            return sparse.csc_array(shape)
        return _checked(
            sparse.csc_array((_dataset(item["data"]), _dataset(item["ir"]).astype(np.int64), starts), shape)
        )
