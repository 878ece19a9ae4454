"""A result as CSV, NumPy, MATLAB or xarray data, or LaTeX tables. Large arrays are copied in pieces."""

import csv
import math
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gpufrac.errors import InputError, optional_module
from gpufrac.problem.axes import coordinate
from gpufrac.problem.cases import STATUS
from gpufrac.recorders.choice import RECORDERS
from gpufrac.recorders.norms import STATISTICS
from gpufrac.store.view import View
from gpufrac.views.latex import latex_tables
from gpufrac.views.matlab import write_mat
from gpufrac.views.pieces import exported_arrays

if TYPE_CHECKING:
    from xarray import Dataset

_ROWS_AT_ONCE = 20_000


def _parts(view: View) -> Iterator[View]:
    """In order, and of few enough rows."""
    rows, dim = math.prod(view.sizes.values()), max(view.dims, key=lambda dim: view.sizes[dim] > 1)
    if rows <= _ROWS_AT_ONCE:
        yield view
        return
    stride = max(1, _ROWS_AT_ONCE * view.sizes[dim] // rows)
    for first in range(0, view.sizes[dim], stride):
        yield from _parts(view.at(**{dim: slice(first, first + stride)}))


def _column(view: View, name: str) -> list[object]:
    values = view.along(name, *view.dims).ravel()
    cells: list[Any] = (np.array(STATUS)[values] if name == "status" else values).tolist()
    # A spreadsheet must not take text for a formula.
    return [cell if cell[:1].isalpha() else "'" + cell for cell in cells] if values.dtype.kind == "U" else cells


def _write_csv(view: View, path: Path) -> None:
    keys = [name for dim in view.dims for name in (dim, coordinate(dim))]
    recorded = [name for recorder in RECORDERS for name in recorder.variables if name in view.entries]
    names = list(dict.fromkeys([*keys, "status", *STATISTICS, "max_tau", "sector_bound", *recorded]))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(names)
        for part in _parts(view):
            writer.writerows(zip(*(_column(part, name) for name in names), strict=True))


def _write_npz(view: View, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for array in exported_arrays(view):
            with archive.open(f"{array.name}.npy", "w", force_zip64=True) as member:
                header = {"descr": np.dtype(array.dtype).str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for _, piece in array.pieces():
                    member.write(np.ascontiguousarray(piece, array.dtype).tobytes())


def exporter(path: Path, error: str | None = None) -> Callable[[View, Path], object]:
    writers: dict[str, Callable[[View, Path], object]] = {
        ".csv": _write_csv,
        ".npz": _write_npz,
        ".mat": write_mat,
        ".tex": lambda view, target: target.write_text(latex_tables(view, error), encoding="utf-8"),
    }
    if path.suffix.lower() not in writers:
        raise InputError(f"output = {path} has no known ending; use one of {', '.join(writers)}")
    return writers[path.suffix.lower()]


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
