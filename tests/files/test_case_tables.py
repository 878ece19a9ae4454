"""Tables of cases, as people save them."""

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import gpufrac as gf
from gpufrac.files.case_table import read_case_table
from gpufrac.files.per_sample import per_sample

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
        ("alpha,N\n0.5,64\n", "column 'N', which names neither"),
        ("alpha,k_m\n0.5,64\n", "column 'k_m', which names neither"),
        ("0.5,1\n0.7,2\n", "has no header"),
        ("D,d\n1,2\n", "two columns for D"),
        ("id\n1\n2\n", "no column for any of alpha, D, k"),
    ],
)
def test_bad_tables_are_refused_with_their_cause(tmp_path, text, message):
    (tmp_path / "cases.csv").write_text(text)
    with pytest.raises(gf.InputError, match=f"samples file .*cases.csv .*{message}"):
        read(tmp_path / "cases.csv")


@pytest.mark.filterwarnings("ignore::gpufrac.Notice")
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,2\n3,4,5\n",
        "a,b,c\n0.5,1,2\n3,4,5\n",
        "0,1,2\n0.5,1,2\n3,4,5\n",
        ",0,1,2\n0,0.5,1,2\n1,3,4,5\n",
        "sample,0.25,0.5,0.75\n1,0.5,1,2\n2,3,4,5\n",
    ],
)
def test_a_file_with_a_field_for_each_sample(tmp_path, text):
    (tmp_path / "fields.csv").write_text(text)
    assert per_sample("initial", {"samples": tmp_path / "fields.csv"}).values.tolist() == [[0.5, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize("cell", ["", "NaN", "about 0.5"])
def test_a_first_sample_with_a_fault_is_not_taken_for_a_header(tmp_path, cell):
    (tmp_path / "fields.csv").write_text(f"{cell},1,2\n3,4,5\n6,7,8\n")
    with pytest.raises(gf.InputError, match=r"line 1|first line"):
        per_sample("initial", {"samples": tmp_path / "fields.csv"})
