"""A result as xarray holds it."""

from functools import partial
from typing import TYPE_CHECKING, cast

from gpufrac.errors import InputError, optional_module
from gpufrac.store.view import View

if TYPE_CHECKING:
    from xarray import Dataset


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
