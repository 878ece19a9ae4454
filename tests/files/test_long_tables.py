"""Long tables, lists of files and sheets, as people save them."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import read_data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import gpufrac as gf

LABELS = [
    "sand",
    "01",
    "1",
    "1.0",
    "NA",
    "nan",
    "-",
    "2024-03-01",
    "1e3",
    "37 °C",
    "a b",
    "K",
    "t",
    "soil",
    "Total",
    "mean",
]
WORDS = {"fields": ["u"], "coordinates": ["x"], "parameters": ["alpha", "temp", "k"], "free": ["k"]}


def rows_of(given, probes=(), **words):
    """The label, the time, the place, the conditions and the value of each row; and the notices."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_data(given, probes, **WORDS | words)
    experiments = data.experiments
    conditions = (values[data.experiment] for values in experiments.conditions.values())
    columns = [
        np.array(experiments.labels)[data.groups],
        data.times,
        *data.coordinates.values(),
        *conditions,
        data.values,
    ]
    rows = list(zip(*(data.in_users_order(column).tolist() for column in columns), strict=True))
    return rows, " ".join(str(warning.message) for warning in caught)


def saved(folder, text, name="m.csv"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(LABELS), min_size=1, max_size=5),
    st.permutations(range(5)),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["", "Column study, soil\n\n", "# soil, t\n"]),
    st.booleans(),
)
def test_labels_stay_text_in_any_column(tmp_path, labels, order, marks, title, has_units):
    separator, decimal = marks
    expected = [(label, 1.5 + row, 0.25, 300.0, 0.5 * row) for row, label in enumerate(2 * labels)]
    lines = [["soil", "time", "x", "temp", "u"], *[["", "h", "cm", "K", "mg/L"]][:has_units]]
    lines += [[label, *(str(number).replace(".", decimal) for number in numbers)] for label, *numbers in expected]
    text = title + "".join(separator.join(line[place] for place in order) + "\n" for line in lines)
    assert rows_of(saved(tmp_path, text), group="soil") == (expected, "")


def test_a_label_is_the_same_however_its_spaces_and_accents_are_encoded(tmp_path):
    path = saved(tmp_path, 'soil,t,x,u\nLöss  A,1,0,2\n"Lo\u0308ss\nA",2,0,4\n')
    assert [row[0] for row in rows_of(path, group="soil")[0]] == ["Löss A"] * 2


def test_a_summary_below_the_groups_is_no_group(tmp_path):
    rows, notices = rows_of(saved(tmp_path, "soil,t,x,u\na,1,0,2\nb,1,0,4\nmean,1,0,3\n"), group="soil")
    assert ([row[0] for row in rows], "'mean', was skipped" in notices) == (["a", "b"], True)


def test_a_column_may_be_both_the_labels_and_a_condition_or_the_times(tmp_path):
    path = saved(tmp_path, "Temp (K),t,x,u\n300.0,1,0,2\n310,2,0,4\n")
    assert rows_of(path, group="temp") == ([("300.0", 1, 0, 300, 2), ("310", 2, 0, 310, 4)], "")
    assert rows_of(path, group="t") == ([("1", 1, 0, 300, 2), ("2", 2, 0, 310, 4)], "")


def test_a_table_as_r_writes_it(tmp_path):
    text = '"","Subject","Wt","temp","Time","conc"\n"1","1",79.6,4.02,0,0.74\n"2","2",72.4,4.4,0.27,1.72\n'
    given = {"file": saved(tmp_path, text), "column": "conc"}
    assert rows_of(given, ["c"], group="subject") == ([("1", 0, 4.02, 0.74), ("2", 0.27, 4.4, 1.72)], "")


def test_picked_columns_mean_what_they_did_without_long_tables(tmp_path):
    path = saved(tmp_path, "t,x,k,u\n1,0.5,7,2\n")
    for probe in ("u", "c"):
        rows, notices = rows_of({"file": path, "column": 4}, [probe], fields=["u" if probe == "u" else "v"])
        assert rows == [("", 1, 2)]
        assert (f"{probe} is a probe" in notices, "(k) was left out, since k is free" in notices) == (True, True)


def test_the_index_of_a_data_frame_counts_where_it_names_something():
    frame = pd.DataFrame({"g": ["a", "b"], "temp": [True, False], "row": [7, 8], "t": [1, 2], "x": 0, "u": [3, 4]})
    expected = [("a", 1, 0, 1, 3), ("b", 2, 0, 0, 4)]
    assert rows_of(frame.set_index(["g", "temp", "row", "t", "x"]), group="g") == (expected, "")


def test_a_hidden_sheet_and_a_condition_in_a_title_get_notices(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "m.xlsx", one=[["Temp (K)", 300], ["t", "x", "u"], [1, 0, 2]]))
    book["one"].sheet_state = "hidden"
    book.save(tmp_path / "m.xlsx")
    notices = rows_of(tmp_path / "m.xlsx", group="sheet")[1]
    assert ("the whole sheet, which is hidden" in notices, "does not set temp" in notices) == (True, True)
    assert "does not set temp" in rows_of(saved(tmp_path, "temp = 300\nt,x,u\n1,0,2\n"))[1]


def test_a_workspace(tmp_path):
    savemat(
        tmp_path / "m.mat", {"t": [1, 2], "depth": [0.1, 0.2], "temp": [5, 6], "run": [7, 8], "c": [3, 4], "z": [0, 0]}
    )
    given = {"file": tmp_path / "m.mat", "x": "depth", "column": "c"}
    assert rows_of(given, group="run") == ([("7", 1, 0.1, 5, 3), ("8", 2, 0.2, 6, 4)], "")


def test_files_and_sheets_of_one_name_stay_apart(tmp_path):
    table = [["t", "x", "u"], [1, 0, 2]]
    files = [saved(tmp_path, "t,x,u\n1,0,2\n", name) for name in ("a/run.csv", "b/run.csv")]
    books = [workbook(tmp_path / name, one=table, two=table) for name in ("c.xlsx", "d.xlsx")]

    def labels(given, group):
        return [row[0] for row in rows_of(given, group=group)[0]]

    assert labels(files, "file") == ["a/run.csv", "b/run.csv"]
    assert labels([saved(tmp_path, "t,x,u\n1,0,2\n", "2.csv"), {"t": 1, "x": 0, "u": [1]}], "file") == ["2", "table 2"]
    assert labels(books, "Sheet") == ["c/one", "c/two", "d/one", "d/two"]
    assert labels({"file": books[0], "variable": "two"}, "sheet") == ["two"]
    assert labels({"file": books[0], "variable": ["one", "two"]}, "file") == ["c", "c"]


def test_a_sheet_that_is_no_table_is_named(tmp_path):
    book = workbook(tmp_path / "m.xlsx", one=[["t", "x", "u"], [1, 0, 2]], notes=[["pH", "batch"], [7, 12]])
    with pytest.raises(gf.InputError, match=r"the sheet notes of data file .*variable = \["):
        rows_of(book, group="sheet")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (
            [{"t (h)": [1], "x": 0, "u": [1], "g": "a"}, {"t (min)": [1], "x": 0, "u": [1], "g": "a"}],
            "t in h and in min",
        ),
        ({"t": [1, 2], "x": 0, "u": [1, np.nan], "g": ["a", "b"]}, "no value was measured for 'b'"),
    ],
)
def test_notices(given, words):
    assert words in rows_of(given, group="g")[1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("g,t,x,u\na,1,0,2\n,2,0,3\n", {}, r"a gap in column 1 \(g\) on line 3"),
        ("g,t,x,temp,u\na,1,0,warm,2\n", {}, "'warm', which is not a number on line 2"),
        ("g,t,x,u,g.1,t.1,u.1\na,1,0,2,b,1,3\n", {}, "labels under g and under g.1"),
        ("g,t,x,x,u\na,1,0,0,2\n", {}, "each could be x"),
        ("g,t,x,u\na,1,0,2\n", {"tmp": 3}, "unknown key tmp = 3 in data. Did you mean 'temp'"),
        ("g,t,x,u\na,1,0,2\n", {"k": 3}, "data sets k = 3, but k is free"),
        ("g,t,x,u\na,1,0,2\n", {"temp": "kelvin"}, "no column for temp = 'kelvin'"),
        ("g,t,x,u\na,1,0,2\n", {"temp": [1, 2]}, r"temp = \[1, 2\]"),
        ("g,t,x,temp,u\na,1,0,300,2\n", {"temp": 310}, r"column 4 \(temp\), although temp is given"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    with pytest.raises(gf.InputError, match=message):
        rows_of({"file": saved(tmp_path, text), **options}, group="g")
