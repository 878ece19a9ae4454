"""A result as CSV, NumPy, MATLAB, XDMF or xarray data, or LaTeX tables. Large arrays are copied in pieces."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from gpufrac.errors import InputError, optional_module
from gpufrac.store.view import View
from gpufrac.views.csv_tables import write_csv
from gpufrac.views.latex import latex_tables
from gpufrac.views.matlab import write_mat
from gpufrac.views.pieces import exported_arrays
from gpufrac.views.xdmf import Xdmf

if TYPE_CHECKING:
    from xarray import Dataset


def _write_npz(view: View, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for array in exported_arrays(view):
            with archive.open(f"{array.name}.npy", "w", force_zip64=True) as member:
                header = {"descr": np.dtype(array.dtype).str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for _, piece in array.pieces():
                    member.write(np.ascontiguousarray(piece, array.dtype).tobytes())


def exporter(view: View, path: Path, error: str | None, history: bool) -> dict[Path, Callable[[Path], object]]:
    """Return the files that an export to `path` makes, each with the function that writes it under any name."""
    writers: dict[str, Callable[[Path], object]] = {
        ".csv": partial(write_csv, view, history),
        ".npz": partial(_write_npz, view),
        ".mat": partial(write_mat, view),
        ".tex": lambda target: target.write_text(latex_tables(view, error), encoding="utf-8"),
    }
    ending = path.suffix.lower()
    if ending not in (*writers, ".xdmf"):
        raise InputError(f"output = {path} has no known ending; use one of {', '.join(writers)}, .xdmf")
    if history and ending != ".csv":
        raise InputError(f"--history is for a .csv file, not for output = {path}; .npz, .mat and .xdmf always hold it")
    if ending == ".xdmf":
        xdmf = Xdmf(view, path)
        return {path: xdmf.write_index, xdmf.arrays_path: xdmf.write_arrays}
    return {path: writers[ending]}


def as_dataset(view: View, group: str) -> "Dataset":
    xarray, entries = optional_module("xarray", "xarray"), view.reader.entries(group)
    if not entries:
        raise InputError(f"this result has no group {group!r}; histories are named like {view.group!r}")
    if group and view.reader.path is not None:
        optional_module("h5netcdf", "xarray")
        opened = partial(xarray.open_dataset, view.reader.path, group=group, engine="h5netcdf")
        try:
            dataset = opened()
        except OSError:  # the file system has no locks; HDF5 refuses to mix the two ways within a process
            dataset = opened(driver_kwds={"locking": False})
        return cast("Dataset", dataset.isel({dim: view.index[dim] for dim in view.dims if dim in entries}))
    arrays = {}
    for name, entry in entries.items():
        attrs = {key: value for key, value in entry.attrs.items() if key != "coordinates"}
        arrays[name] = (entry.dims, view.read(f"{group}/{name}".lstrip("/")), attrs)
    names = [name for name, entry in entries.items() if len(entry.dims) > 1] if group else view.variables
    data = {name: arrays.pop(name) for name in names}
    return cast("Dataset", xarray.Dataset(data, arrays, {} if group else view.attrs))
