"""Files that hold several things: MATLAB's, Octave's and Excel's. Also the paths and lists of a sweep file."""

import datetime
import io
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import SMALL_SWEEP
from sample_files import (  # noqa: F401
    K,
    U,
    empty_folder,
    field,
    matrix,
    npy_header,
    save_version_7_3,
    saying,
    source,
    workbook,
    written,
)
from scipy import sparse
from scipy.io import savemat

import gpufrac as gf
from gpufrac.cli.sweep_file import read_sweep_file
from gpufrac.files.loading import DataFile, as_numbers
from gpufrac.problem.problem import data_of


def save_structs_7_3(path, arrays):
    def flat(members, prefix):
        for name, value in members.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{name}/")
            elif not isinstance(value, str):
                yield prefix + name, value if sparse.issparse(value) else np.atleast_2d(value)

    save_version_7_3(path, **dict(flat(arrays, "")))


SAVERS = [savemat, lambda path, arrays: savemat(path, arrays, do_compression=True), save_structs_7_3]
PROBLEM = {"title": "a test", "Zeros": sparse.csc_array(np.eye(3)), "A": sparse.csc_array(K), "id": 7, "aux": {"v": U}}


@pytest.mark.parametrize("save", SAVERS, ids=["6", "7", "7.3"])
def test_structs(save):
    save("a.mat", {"Problem": PROBLEM})
    with saying("Problem.A was read"):
        assert matrix("a.mat") == K
    for name in ("Problem.aux.v", "/Problem/aux/v"):
        assert field({"file": "a.mat", "variable": name}) == U
    save("a.mat", {"Problem": PROBLEM, "n": 3})
    with pytest.raises(gf.InputError, match=r"Problem\.A.*choose one"):
        matrix("a.mat")
    save("a.mat", {"K": np.array(K), "options": {"tolerance": 1e-6}})
    with saying("K was read"):
        assert matrix("a.mat") == K
    save("a.mat", {"run": {"t": [0, 1], "f": [3, 4]}})
    assert source({"file": "a.mat"}) == ([0, 1], [3, 4])


def test_a_scalar_beside_a_cell_is_not_taken_for_the_matrix():
    savemat("a.mat", {"n": 3, "all": np.array([np.eye(3), "text"], dtype=object)})
    with pytest.raises(gf.InputError, match="choose one"):
        matrix("a.mat")
    with pytest.raises(gf.InputError, match="all as a cell"):
        matrix({"file": "a.mat", "variable": "all"})


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat_array(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


def mat_header(shape, name):
    return element(5, struct.pack("<2i", *shape)) + element(1, name)


def mat_file(*arrays):
    savemat(stream := io.BytesIO(), {"K": K})
    packed = b"".join(struct.pack("<II", 15, len(data)) + data for data in map(zlib.compress, arrays))
    return stream.getvalue()[:128] + packed + stream.getvalue()[128:]


def test_a_matlab_string_beside_the_matrix():
    reference = mat_array(13, mat_header((6, 1), b""), element(6, bytes(24)))
    string = mat_array(17, element(1, b"note"), element(1, b"MCOS"), element(1, b"string"), reference)
    workspace = mat_array(9, mat_header((1, 8), b""), element(2, bytes(8)))
    Path("a.mat").write_bytes(mat_file(string, workspace))
    save_version_7_3("b.mat", K=np.array(K), note=np.ones((6, 1), "u4"))
    with h5py.File("b.mat", "r+") as file:
        file["note"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with saying(""):
        assert matrix("a.mat") == matrix("b.mat") == K


def octave(name, kind, body, **keys):
    return f"# name: {name}⏎# type: {kind}⏎" + "".join(f"# {key}: {keys[key]}⏎" for key in keys) + f"{body}⏎⏎⏎"


OCTAVE = {
    "dense": (octave("dense", "global matrix", " 1 2⏎ 3 4", rows=2, columns=2), [[1, 2], [3, 4]]),
    "z": (octave("z", "complex matrix", " (1,-2) (0,1e-3)", rows=1, columns=2), [[1 - 2j, 0.001j]]),
    "cube": (octave("cube", "int32 matrix", " 2 1 2⏎ 1⏎ 2⏎ 3⏎ 4", ndims=3), [[[1, 3]], [[2, 4]]]),
    "r": (octave("r", "double_range", "# base, limit, increment⏎0 0.3 0.1"), [[0, 0.1, 0.2, 0.3]]),
    "down": (octave("down", "range", "# base, limit, increment⏎3 0.5 -1"), [[3, 2, 1]]),
    "D": (octave("D", "diagonal matrix", "1⏎2", rows=2, columns=2), [[1, 0], [0, 2]]),
    "P": (octave("P", "permutation matrix", "2⏎3⏎1", size=3, orient="c"), [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
    "S": (octave("S", "sparse complex matrix", "1 2 (5,1)", nnz=1, rows=2, columns=2), [[0, 5 + 1j], [0, 0]]),
    "s.a": (octave("s", "scalar struct", " 1 1", ndims=2, length=1) + octave("a", "scalar", "2.5"), [[2.5]]),
    "a": (
        octave("c", "cell", "", rows=1, columns=1) + octave("<cell-element>", "bool", "1") + octave("a", "scalar", "7"),
        [[7]],
    ),
}


@pytest.mark.parametrize("name", OCTAVE)
def test_octave_text(name):
    given = written("# Created by Octave⏎" + "".join(text for text, _ in OCTAVE.values()), "a.mat")
    assert DataFile("a", given | {"variable": name}).array(np.ndarray.tolist, "") == OCTAVE[name][1]
    with pytest.raises(gf.InputError, match="choose one"):
        gf.Diagonal(given)


def test_octave_text_cut_short():
    with pytest.raises(gf.InputError, match=r"holds 2 numbers for v .* cut short"):
        gf.Diagonal(written(octave("v", "matrix", " 1⏎ 2", rows=3, columns=1)))


def test_octave_hdf5_keeps_the_orientation():
    with h5py.File("a.h5", "w") as file:
        file.create_group("K").attrs["OCTAVE_NEW_FORMAT"] = 1
        file["K"].update(type=np.bytes_("matrix"), value=np.transpose(K))
    assert matrix("a.h5") == matrix({"file": "a.h5", "variable": "K/value"}) == K


def test_workbooks():
    day = datetime.date(2024, 1, 31)
    rows = [["Run 3"], [], [None, "day", "note", "u"], *([None, day, "see #2; a\nb", value] for value in U)]
    with saying(""):
        assert field(workbook(about=[["Read me"]], run=rows)) == field(workbook(run=rows) | {"column": "u"}) == U
        assert field(workbook(("<v></v>", "<v>300</v>"), run=[[1.5], [-0.25], ["=200*A1"]])) == U
        given = workbook(K=K, f=[["time", "rate"], [0, 1], [2, 3]])
        assert matrix(given | {"variable": "K"}) == K
        assert source(given | {"variable": "f"}) == ([0, 2], [1, 3])
    with pytest.raises(gf.InputError, match="holds K, f; choose one"):
        matrix(given)
    with saying("stored result 0"):
        assert field(workbook(("<v></v>", "<v>0</v>"), run=[[1], [2], ["=A1+A2"]])) == [1, 2, 0]


@pytest.mark.parametrize(
    ("cell", "words"), [("=A2*2", "formula with no stored result on line 2"), ("#DIV/0!", "'#DIV/0!'")]
)
def test_a_column_of_cells_without_values_is_not_skipped(cell, words):
    with pytest.raises(gf.InputError, match=words):
        field(workbook(run=[["x", "u"], *([value, cell] for value in U)]))


def test_a_workbook_that_unpacks_to_too_much():
    with pytest.raises(gf.InputError, match="unpacks to more than"):
        field(workbook(("<sheetData>", "<sheetData>" + " " * 11_000_000), run=[U]))


def save_huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (15_000, 15_000), float, chunks=(10, 10))


def save_huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.npy", npy_header((15_000, 15_000)))


def save_huge_struct(path):
    names = element(5, struct.pack("<i", 2)) + element(1, b"a\0")
    content = mat_file(mat_array(2, mat_header((1, 1), b"s"), names, mat_array(6, mat_header((15_000, 15_000), b""))))
    Path(path).write_bytes(content[: -len(mat_file()) + 128])


HUGE_SPARSE = sparse.csc_array(([1.0], ([0], [0])), shape=(15_000, 15_000))
HUGE = {
    "a.mtx": lambda path: written("%%MatrixMarket matrix coordinate real general⏎15000 15000 1⏎1 1 1", path),
    "sparse.txt": lambda path: written(octave("S", "sparse matrix", "1 1 1", nnz=1, rows=15000, columns=15000), path),
    "a.h5": save_huge_hdf5,
    "a.npz": save_huge_npz,
    "sparse.npz": lambda path: sparse.save_npz(path, HUGE_SPARSE),
    "sparse.mat": lambda path: savemat(path, {"a": HUGE_SPARSE}),
    "struct.mat": save_huge_struct,
    "v73.mat": lambda path: save_version_7_3(path, a=HUGE_SPARSE),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_wrong_shape_is_refused_before_it_is_allocated(name):
    HUGE[name](name)
    tracemalloc.start()
    try:
        for use in (field, source, gf.Diagonal, lambda given: gf.Matrix([[-1]], points=given)):
            with pytest.raises(gf.InputError, match="holds 15000 × 15000 values; it needs"):
                use({"file": name})
        with pytest.raises(gf.InputError, match="holds 15000 × 15000 values; it needs"):
            field({"file": name, "column": 1})
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "path", [r'"data\new.csv"', r'"data\\new.csv"', r"'data\new.csv'", r'".\data\new.csv"', r'"data/n\u0065w.csv"']
)
def test_backslashes_in_a_path(path):
    Path("data").mkdir()
    np.savetxt("data/new.csv", np.arange(7.0))
    Path("s.toml").write_text(SMALL_SWEEP.replace('"sin(pi*x)"', f"{{ file = {path} }}"))
    assert data_of(read_sweep_file(Path("s.toml"))[0])[1].fields({})[0].tolist() == list(range(7))


def test_constant_formulas_in_lists():
    assert gf.Diagonal(["-pi^2", "-1/3", -2, "-3+4i"]).spectrum.tolist() == [-(np.pi**2), -1 / 3, -2, -3 + 4j]
    assert [gf.Diagonal(text).spectrum.item() for text in ("-1.e3", "-2*1.E10", "-1.d0")] == [-1e3, -2e10, -1]
    for text, words in (("x", "uses the name 'x'"), ("1/0", "finite"), (None, "only numbers")):
        with pytest.raises(gf.InputError, match=f"^times = .*{words}"):
            as_numbers("times", [0, text])
