"""Writes small data files, and reads them as gpufrac does."""

import io
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from scipy import sparse

import gpufrac as gf
from gpufrac.files.fields import field_or_table
from gpufrac.files.loading import DataFile

U = [1.5, -0.25, 300.0]
K = [[2, -1, 0], [-0.5, 3, 0], [0, 0, 4]]
ENTRIES = "1 1 2⏎1 2 -1⏎2 1 -0.5⏎2 2 3⏎3 3 4"
PATH = [[1, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]]


@pytest.fixture(autouse=True)
def empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@contextmanager
def saying(words):
    """A notice with these words, or none at all."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    said = [str(warning.message) for warning in caught]
    assert any(words in message for message in said) if words else not said, said


def written(text, name="a.csv", **options):
    Path(name).write_text(text.replace("⏎", "\n") + "\n", encoding="utf-8")
    return {"file": name, **options}


def workbook(edit=("", ""), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as saved, zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED) as edited:
        for name in saved.namelist():
            edited.writestr(name, saved.read(name).decode().replace("<v />", "<v></v>").replace(*edit))
    return {"file": "a.xlsx"}


def save_version_7_3(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if sparse.issparse(array):
                group, columns = file.create_group(name), sparse.csc_array(array)
                group.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
                group.update(data=columns.data, ir=columns.indices.astype("u8"), jc=columns.indptr.astype("u8"))
            else:
                file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def npy_header(shape):
    np.lib.format.write_array_header_1_0(
        stream := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def field(given, shape=(3,)):
    return field_or_table(DataFile("initial", given), shape, in_time=False)[1].tolist()


def source(given, shape=(3,)):
    times, values = field_or_table(DataFile("source", given), shape, in_time=True)
    return None if times is None else times.tolist(), values.tolist()


def points(text):
    return {name: axis.tolist() for name, axis in gf.Matrix(-np.eye(4), points=written(text)).coordinates().items()}


def matrix(given, key="stiffness"):
    def square(array):
        return array if array.ndim == 2 and array.shape[0] == array.shape[1] else None

    return sparse.csr_array(DataFile(key, given).array(square, "a square matrix", True)).toarray().tolist()
