"""Opening HDF5 files, and their variables, also as MATLAB (version 7.3) and Octave lay them out."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpufrac.errors import InputError
from gpufrac.files.limits import check_size
from gpufrac.files.octave import range_shape, range_values
from gpufrac.files.variables import Variable, Variables, checked, unreadable


@contextmanager
def open_for_reading(path: Path) -> Iterator[Any]:
    """Without a lock, which many cluster file systems lack."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 insists on a lock if its environment says so, or xarray has the file open; but not for a stream.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)


def hdf5_variables(path: Path, from_matlab: bool) -> Variables:
    variables: Variables = {}
    finished: list[str] = []  # groups whose members are no variables of their own

    def visit(place: str, item: Any) -> None:
        if place.startswith(("#", *finished[-1:])):
            return
        from_octave = "OCTAVE_NEW_FORMAT" in item.attrs
        kind = _text(item["type"][()] if from_octave else item.attrs.get("MATLAB_class", ""))
        if kind in ("struct", "scalar struct"):
            return
        name = place
        if from_octave or from_matlab or kind:
            name = place.replace("/value/", ".").replace("/", ".")
        if from_octave or "MATLAB_sparse" in item.attrs:
            finished.append(place + "/")
        if kind in ("char", "string", "sq_string"):
            return
        empty = item.attrs.get("MATLAB_empty") or item.attrs.get("OCTAVE_EMPTY_MATRIX")
        item = item["value"] if from_octave else item
        # Both store columns first, so HDF5 sees the axes reversed.
        reverse = from_matlab or bool(kind)
        if kind in ("range", "double_range") and item.shape == () and np.isfinite(ends := _dataset(item).item()).all():
            variables[name] = Variable(partial(range_values, *ends), range_shape(*ends), name != place)
        elif kind in ("cell", "function_handle") or "range" in kind or "MATLAB_object_decode" in item.attrs:
            variables.update(unreadable(name, f"a {kind}"))
        elif from_matlab and isinstance(item, h5py.Dataset) and item.dtype.kind == "O":
            variables.update(unreadable(name, "a field of an array of structs"))
        elif empty:
            variables[name] = Variable(partial(np.empty, 0), (0,), name != place)
        elif "MATLAB_sparse" in item.attrs or "sparse" in kind:
            rows, starts = (item["nr"][()], "cidx") if from_octave else (item.attrs["MATLAB_sparse"], "jc")
            shape = (int(rows), item[starts].size - 1)
            parts = (starts, "ridx" if from_octave else "ir")
            variables[name] = Variable(partial(_sparse, path, item.name, shape, *parts), shape, name != place)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biufcV":
            sizes = (item.shape or ())[:: -1 if reverse else 1]
            variables[name] = Variable(partial(_dense, path, item.name, reverse), sizes, name != place)

    with open_for_reading(path) as file:
        file.visititems(visit)
    return variables


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _dataset(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError("keeps its values in other files; copy them into one")
    check_size(dataset.shape)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _dense(path: Path, place: str, reverse: bool) -> Any:
    with open_for_reading(path) as file:
        return _dataset(file[place]).T if reverse else _dataset(file[place])


def _sparse(path: Path, place: str, shape: tuple[int, int], *index_names: str) -> Any:
    from scipy import sparse

    check_size(shape, sparse=True)
    with open_for_reading(path) as file:
        group = file[place]
        if "data" not in group:
            return sparse.csc_array(shape)
        starts, rows = (_dataset(group[name]).ravel().astype(np.int64) for name in index_names)
        return checked(sparse.csc_array((_dataset(group["data"]).ravel(), rows, starts), shape))
