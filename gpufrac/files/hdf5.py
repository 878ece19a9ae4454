"""Opening HDF5 files, and their variables, also as MATLAB (version 7.3) and Octave lay them out."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpufrac.errors import InputError
from gpufrac.files.limits import MAX_STRUCTS, check_size
from gpufrac.files.octave import range_shape, range_values
from gpufrac.files.variables import Variable, Variables, checked, struct_names, unreadable

_OCTAVE_MEMBER = re.compile(r"\.(\w+)\._(\d+)")  # runs.t._0 is runs(1).t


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
    struct_arrays: set[str] = set()  # and their fields

    def visit(place: str, item: Any) -> None:
        if place.startswith(("#", *finished[-1:])):
            return
        from_octave = "OCTAVE_NEW_FORMAT" in item.attrs
        kind = _text(item["type"][()] if from_octave else item.attrs.get("MATLAB_class", ""))
        # Octave saves each field of an array of structs as a cell, with the members _0, _1, … and their `dims`.
        is_field = kind == "cell" and place.rpartition("/value/")[0] in struct_arrays
        if kind == "struct" or is_field:
            struct_arrays.add(place)
        if kind in ("struct", "scalar struct") or is_field or place.removesuffix("/value/dims") in struct_arrays:
            return
        name = place
        if from_octave or from_matlab or kind:
            name = place.replace("/value/", ".").replace("/", ".")
            name = _OCTAVE_MEMBER.sub(lambda member: f"({int(member[2]) + 1}).{member[1]}", name)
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
            variables.update(_field_of_structs(path, name, item))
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


def _field_of_structs(path: Path, name: str, references: Any) -> Variables:
    """MATLAB stores a field of an array of structs as a reference to its value in each."""
    array, _, field = name.rpartition(".")
    if references.size > MAX_STRUCTS or not h5py.check_ref_dtype(references.dtype):
        return unreadable(name, f"a field of more than {MAX_STRUCTS:,} structs")
    variables: Variables = {}
    for element, reference in zip(struct_names(array, references.size), references[()].flat, strict=True):
        item = references.file[reference]
        full_name = f"{element}.{field}"
        if not isinstance(item, h5py.Dataset) or item.dtype.kind == "O":
            variables |= unreadable(full_name, "a struct or a cell within an array of structs")
        elif _text(item.attrs.get("MATLAB_class", "")) != "char" and not item.attrs.get("MATLAB_empty"):
            variables[full_name] = Variable(partial(_dense, path, item.name, True), item.shape[::-1], inner=True)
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
