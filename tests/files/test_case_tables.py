"""Tables of cases, as people save them."""

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import gpufrac as gf
from gpufrac.files.case_table import read_case_table

NAMES = ["alpha", "D", "k"]
EXPECTED = {"alpha": [0.5, 0.75, 0.5], "D": [1.25, 2.0, 1.25]}


def read(given, names=NAMES):
    return {name: column.values.tolist() for name, column in read_case_table(given, names).items()}


@pytest.mark.parametrize(
    "text",
    [
        "alpha,D\n0.5,1.25\n0.75,2\n0.5,1.25\n",
        "α;d\r\n0,5;1,25\r\n0,75;2\r\n\r\n0,5;1,25\r\n",
        "Draws of Monday\n\nALPHA\tD (m2/s)\n0.5\t1.25\n0.75\t2\n0.5\t1.25\n",
        ",alpha,D\n0,0.5,1.25\n1,0.75,2\n2,0.5,1.25\n",
        '"","alpha","D"\n"1",0.5,1.25\n"2",0.75,2\n"3",0.5,1.25\n',
        "run,alpha,D,\nwet,0.5,1.25,\ndry,0.75,2,\nwet,0.5,1.25,\n",
        "# alpha D\n0.5 1.25\n0.75 2\n0.5 1.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_tables(tmp_path, text, encoding):
    (tmp_path / "cases.csv").write_text(text, encoding=encoding)
    assert read(tmp_path / "cases.csv") == EXPECTED


def test_workbooks_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in (["My cases"], [], list(EXPECTED), *zip(*EXPECTED.values(), strict=True)):
        book.active.append(row)
    book.save(tmp_path / "cases.xlsx")
    savemat(tmp_path / "cases.mat", EXPECTED)
    savemat(tmp_path / "struct.mat", {"cases": EXPECTED, "other": np.eye(3)})
    np.savez(tmp_path / "one.npz", D=EXPECTED["D"])
    assert read(tmp_path / "cases.xlsx") == read(tmp_path / "cases.mat") == EXPECTED
    assert read({"file": tmp_path / "struct.mat", "variable": "cases"}) == EXPECTED
    assert read(tmp_path / "one.npz") == {"D": EXPECTED["D"]}


def test_one_column_with_decimal_commas_and_one_row(tmp_path):
    (tmp_path / "a.csv").write_text("D\n1,25\n2,5\n")
    (tmp_path / "b.csv").write_text("alpha,D\n0.5,2\n")
    assert read(tmp_path / "a.csv") == {"D": [1.25, 2.5]}
    assert read(tmp_path / "b.csv") == {"alpha": [0.5], "D": [2]}


def test_letter_case_and_units_count_where_names_differ_by_them():
    assert read({"D": [1], "d": [2], "k_m": [3], "k": [4]}, ["d", "D", "k", "k_m"]) == {
        "D": [1],
        "d": [2],
        "k_m": [3],
        "k": [4],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alpha,D\n0.5,1\n0.7,\n0.9,3\n", "line 3"),
        ("alpha,D\n0.5,1\n0.7,2\n0.9\n", "line 4"),
        ("alpha,rate\n0.5,1\n", "column 'rate', which names neither alpha nor a parameter"),
        ("0.5,1\n0.7,2\n", "has no header"),
        ("D,d\n1,2\n", "two columns for D"),
        ("id\n1\n2\n", "no column for any of alpha, D, k"),
    ],
)
def test_bad_tables_are_refused_with_their_cause(tmp_path, text, message):
    (tmp_path / "cases.csv").write_text(text)
    with pytest.raises(gf.InputError, match=f"samples file .*cases.csv .*{message}"):
        read(tmp_path / "cases.csv")
