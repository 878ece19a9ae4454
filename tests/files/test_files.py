"""Data files as people save them."""

import hashlib
import io
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from sample_files import npy_header, save_version_7_3
from scipy import sparse
from scipy.io import mmwrite, savemat

import gpufrac as gf

VALUES = [1.5, -0.25, 300.0]
COLUMN = "1.5\n-0.25\n300\n"
MATRIX = np.array([[-2.5, 1, 0], [0.5, -3, 1], [0, 0.25, -4]])
HEAD = "%%MatrixMarket matrix coordinate real general\n"


def initial(path, size=3, **options):
    return gf.solve(gf.Problem(gf.Laplacian(size), initial={"file": path, **options}), "be", 1, 1).u[0]


@pytest.mark.parametrize(
    "content",
    [
        COLUMN.encode("utf-8-sig"),
        COLUMN.encode("utf-16"),
        COLUMN.encode("utf-16-le"),
        ("Température °C\n" + COLUMN).encode("cp1252"),
        COLUMN.replace("\n", "\r\n"),
        "Run 3, made on Monday\n\nv\n" + COLUMN,
        "2024 measurements\n" + COLUMN,
        "# comment\n\n1.5  # first\n\n,,\n-0.25\n300",
        "1.5,-0.25,300",
        "a,b,c\n1.5, -0.25, 300,\n",
        "1.5\t-0.25\t300",
        "  1.5   -0.25   300",
        "sep=;\n1,5;-0,25;300;",
        "1,5\t-0,25\t300",
        "1,5\n-0,25\n300\n",
        "v\n1,5\n-0,25\n300,0\n",
        '"1,5"\n"-0,25"\n"300"\n',
        '"1.5","−0.25","3e2"',
        "1.5D+00\n-2.5d-01\n3.0D+02\n",
        "v,note\n1.5,first\n-0.25,second\n300,third\n",
        ",v\n0,1.5\n1,-0.25\n2,300\n",
        ",0\n0,1.5\n1,-0.25\n2,300\n",
        "%%MatrixMarket matrix array real general\n3 1\n1.5D+00\n-0,25\n300\n",
    ],
    ids=repr,
)
def test_a_field_in_text(tmp_path, content):
    (tmp_path / "v.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert initial(tmp_path / "v.csv").tolist() == VALUES


@given(
    values=st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=6, max_size=6),
    separator=st.sampled_from([",", ";", "\t", " ", ", "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "a title\n", "\n\n"]),
    commas=st.booleans(),
)
def test_random_tables(tmp_path, values, separator, encoding, title, commas):
    cells = [f"{value:.17e}".replace(".", "," if commas and "," not in separator else ".") for value in values]
    (tmp_path / "v.txt").write_text(title + separator.join(cells[:3]) + "\n" + separator.join(cells[3:]), encoding)
    assert initial(tmp_path / "v.txt", [2, 3]).ravel().tolist() == values


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["group/a"] = array


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.npz": lambda path, array: np.savez_compressed(path, a=array),
    "sparse.npz": lambda path, array: sparse.save_npz(path, sparse.csc_array(array)),
    "a.mat": lambda path, array: savemat(path, {"a": array, "note": "text"}),
    "v4.mat": lambda path, array: savemat(path, {"a": array}, format="4"),
    "sparse.mat": lambda path, array: savemat(path, {"a": sparse.csc_array(array)}),
    "v73.mat": lambda path, array: save_version_7_3(path, a=array),
    "sparse73.mat": lambda path, array: save_version_7_3(path, a=sparse.csc_array(array)),
    "a.h5": save_hdf5,
    "dense.mtx": mmwrite,
    "sparse.mtx": lambda path, array: mmwrite(path, sparse.coo_array(array)),
    "a.txt": np.savetxt,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "matrix",
    [MATRIX, MATRIX + MATRIX.T, MATRIX - MATRIX.T, (1 + 2j) * MATRIX + (1 - 2j) * MATRIX.T],
    ids=["general", "symmetric", "skew", "hermitian"],
)
def test_every_format_keeps_the_orientation(tmp_path, name, matrix):
    WRITERS[name](tmp_path / name, matrix)
    found, expected = (
        gf.solve(gf.Problem(gf.Matrix(given), initial=VALUES), "be", 0.5, 3).u
        for given in (str(tmp_path / name), matrix)
    )
    assert_close(found, expected, 1e-14)
    WRITERS[name](tmp_path / name, matrix[:2])
    assert initial(tmp_path / name, [2, 3]).tolist() == matrix[:2].tolist()


def test_choosing_a_variable_a_column_and_an_order(tmp_path):
    np.savez(tmp_path / "two.npz", v=VALUES, w=[0, 0, 0])
    assert initial(tmp_path / "two.npz", variable="v").tolist() == VALUES
    (tmp_path / "xv.csv").write_text("x,V\n0.25,1.5\n0.5,-0.25\n0.75,300\n")
    assert (
        initial(tmp_path / "xv.csv", column="v").tolist() == initial(tmp_path / "xv.csv", column=2).tolist() == VALUES
    )
    (tmp_path / "flat.csv").write_text("1 2 3 4 5 6")
    assert initial(tmp_path / "flat.csv", [2, 3], order="F").tolist() == [[1, 3, 5], [2, 4, 6]]
    assert initial(tmp_path / "flat.csv", [2, 3], order="C").tolist() == [[1, 2, 3], [4, 5, 6]]
    with pytest.raises(gf.InputError, match=r"ambiguous.*order"):
        initial(tmp_path / "flat.csv", [2, 3])


def test_eigenvalues_from_a_file(tmp_path):
    path = tmp_path / "e.txt"
    path.write_text("-1\n-3+4i\n(-2-1j)\n")
    assert gf.Diagonal({"file": path}).spectrum.tolist() == [-1, -3 + 4j, -2 - 1j]
    path.write_text("-1,5")
    with pytest.raises(gf.InputError, match="ambiguous"):
        gf.Diagonal(path)
    assert gf.Diagonal({"file": path, "decimal": ","}).spectrum.tolist() == [-1.5]
    assert gf.Diagonal({"file": path, "decimal": "."}).spectrum.tolist() == [-1, 5]
    path.write_text("-1.O\n-2\n")
    with pytest.raises(gf.InputError, match="line 1"):
        gf.Diagonal(path)


def test_a_title_that_could_be_a_value_gets_a_notice(tmp_path):
    (tmp_path / "e.txt").write_text("-1 approx\n-2\n")
    with pytest.warns(gf.Notice, match="'-1 approx' was skipped"):
        assert gf.Diagonal(tmp_path / "e.txt").spectrum.tolist() == [-2]


def test_named_columns_may_come_in_any_order(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,Y,x (m)\n1,0.5,0.1\n2,0.75,0.2\n")
    problem = gf.Problem(gf.Matrix(-np.eye(2), points=tmp_path / "nodes.csv"), initial="x + 10*y")
    assert gf.solve(problem, "be", 1, 1).u[0] == pytest.approx([5.1, 7.7])
    (tmp_path / "f.csv").write_text("rate,Time\n1,0\n3,1\n")
    assert gf.solve(gf.Problem(gf.Diagonal([0, 0, 0]), source=tmp_path / "f.csv"), "cn", 1, 4).u[-1] == pytest.approx(
        [2] * 3
    )


TIMES = np.array([0, 0.4, 1.0, 2.0])
FIELDS = np.outer(1 + 2 * TIMES, [0.25, 0.5, 0.75])
TABLES = {
    "f.csv": lambda path: np.savetxt(path, np.c_[TIMES, FIELDS], delimiter=",", header="t,0.25,0.5,0.75", comments=""),
    "f.npy": lambda path: np.save(path, np.c_[TIMES, FIELDS]),
    "f.npz": lambda path: np.savez(path, t=TIMES, f=FIELDS),
    "f.mat": lambda path: savemat(path, {"time": TIMES, "f": FIELDS.T}),
    "v73.mat": lambda path: save_version_7_3(path, t=TIMES[None], f=FIELDS),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_source_table(tmp_path, name):
    TABLES[name](tmp_path / name)
    found, expected = (
        gf.solve(gf.Problem(gf.Laplacian(3), source=given), "bdf3c", 0.5, 9).u
        for given in (tmp_path / name, "(1 + 2*t)*x")
    )
    assert_close(found, expected, 1e-13)
    with pytest.raises(gf.InputError, match=f"{name}.*never extrapolated"):
        gf.Problem(gf.Laplacian(3), T=2.1, source=tmp_path / name)


def saved(write, array):
    write(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("v.csv", "1\n2\n", "holds 2 × 1 values; it needs 3"),
        ("v.csv", "1\nNaN\n3\n", "nan on line 2"),
        ("v.csv", "NaN\n1\n2\n3\n", "nan on line 1"),
        ("v.csv", "#N/A\n1\n2\n3\n", "line 1"),
        ("v.csv", "1\n(2.5)\n3\n", "'(2.5)', which is not a number"),
        ("v.csv", "~1\n1\n2\n3\n", "line 1"),
        ("v.csv", "1;;3", "empty cell"),
        ("v.csv", "1.0,2\n3.0", "cut short"),
        ("v.csv", "1,234\n2,500\n3,100\n", "decimals or thousands"),
        ("v.csv", "1.234,5;2;3", "mixes decimal points"),
        ("v.csv", "x,v\n1,5\n2,6\n3,7\n", "add column"),
        ("v.csv", "1\n2\n3\nend of data\n", "line 4"),
        ("v.csv", "", "no numbers"),
        ("v.csv", bytes(range(256)), "not a text file"),
        ("v.npy", npy_header((10**6, 10**6)), "claims a size"),
        ("v.npy", npy_header((3,)) + bytes(8), "cut short"),
        ("v.npy", saved(np.save, np.array([{}, {}, {}])), "never unpickled"),
        ("v.npy", saved(np.save, [1, np.inf, 3]), "must be finite"),
        ("v.npz", saved(np.savez, VALUES)[:-30], "damaged or cut short"),
        ("v.npz", saved(lambda stream, a: np.savez(stream, a=a, b=a), VALUES), "holds a, b; choose one"),
        ("v.mat", saved(lambda stream, a: savemat(stream, {"a": a}), VALUES)[:-9], "cut short"),
        ("v.h5", "hello", "cannot be read"),
        ("v.mtx", HEAD + "99999999999 99999999999 1\n1 1 1\n", "claims a size"),
        ("v.mtx", HEAD + "3 1 99999999999999\n1 1 1\n", "header claims"),
        ("v.mtx", HEAD + "3 1 2\n1 1 1\n2 1", "line 4"),
        ("v.mtx", HEAD + "3 1 1\n0 1 1\n", "indices start at 1"),
        ("v.mtx", HEAD.replace("general", "symmetric") + "3 3 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("v.mtx", "3 1 1\n1 1 1\n", "%%MatrixMarket"),
    ],
    ids=lambda value: repr(value)[:22],
)
def test_bad_files_are_named_with_their_cause(cli, name, content, words):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    Path("s.toml").write_text(
        f'[problem]\ninitial = {{ file = "{name}" }}\n[operator]\nkind = "laplacian"\nsize = 3\n'
        '[sweep]\nscheme = "be"\nalpha = 0.5\nsteps = 4\n'
    )
    refused = cli("run", "s.toml")
    assert refused.code == 2
    assert f"initial file {name}" in refused.err
    assert words in refused.err


def test_an_hdf5_header_that_claims_an_enormous_size(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**6, 10**6), float, chunks=(10, 10))
    with pytest.raises(gf.InputError, match="claims a size"):
        gf.Matrix(tmp_path / "a.h5")


@pytest.mark.slow
def test_paths_are_relative_to_the_sweep_file_and_checksums_are_kept(cli):
    Path("study").mkdir()
    assert cli("init", "l-shape", "-o", "study/s.toml").code == 0
    assert cli("run", "study/s.toml").code == 0
    inputs = json.loads(gf.load("s.h5").attrs["inputs"])
    assert set(inputs) == {"stiffness", "mass", "points"}
    assert inputs["mass"]["sha256"] == hashlib.sha256(Path("study/l-shape-mass.mtx").read_bytes()).hexdigest()
