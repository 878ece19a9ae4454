"""Measurements as people save them."""

import datetime

import numpy as np
import openpyxl
import pytest
from helpers import read_data
from scipy.io import savemat

import gpufrac as gf

POINTS = [("c", 0, 1.5), ("c", 0.5, 2.25), ("c", 0.5, 2.5), ("c", 2, 0.75), ("d", 0, 3), ("d", 2, 4.5)]
CLEAN = "t,c,d\n0,1.5,3\n0.5,2.25,\n0.5,2.5,\n2,0.75,4.5\n"


def points(given, names=("c", "d"), weights="absolute"):
    data = read_data(given, names, weights)
    return sorted(zip(np.array(data.names)[data.name_of].tolist(), data.times, data.values, strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(text, **options):
        (path := tmp_path / "m.csv").write_text(text, encoding="utf-8")
        return {"file": path, **options}

    return save


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("t,c,d", "Time (min),C (mg/L),d [µM]"),
        CLEAN.replace("t,c,d", "time_s,c_mg_L,d / mol m-3"),
        CLEAN.replace("t,c,d", "Run 7\n\nt,c,d\nh,mg/L,mg/L"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",\n", ",NaN\n").replace(",", " "),
        *(CLEAN.replace(",\n", f",{gap}\n") for gap in ("NA", "n/a", "#N/A", "-", "n.d.")),
        CLEAN.replace(",\n", "\n"),
        "d,note,c,t\n4.5,late,0.75,2\n,b,2.5,0.5\n3,first,1.5,0\n,a,2.25,0.5\n",
        "id,t,c,c,d,\n1,0,1.5,,3,\n2,0.5,2.25,2.5,,\n3,2,,0.75,4.5,\n4,,,,,\n",
    ],
)
def test_tables(saved, text):
    assert points(saved(text)) == POINTS


def test_other_containers(tmp_path):
    columns = {"t": [0, 0.5, 0.5, 2], "c": [1.5, 2.25, 2.5, 0.75], "d": [3, np.nan, np.nan, 4.5]}
    book = openpyxl.Workbook()
    for row in [["Time (h)", "c", "d"], [0, 1.5, 3], [0.5, 2.25], [0.5, 2.5, None], [2, 0.75, 4.5]]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    np.savez(tmp_path / "m.npz", **columns)
    savemat(tmp_path / "m.mat", {"run": columns})
    masked = columns | {"d": np.ma.masked_equal([3, -9, -9, 4.5], -9)}
    for given in (columns, columns | {"d": [3, None, "", "4.5"]}, masked, *tmp_path.iterdir()):
        assert points(given) == POINTS


def test_columns_may_be_picked(saved):
    text = "day,temperature,G'(Pa)\n1,20,5\n2,21,4\n"
    assert points(saved(text, times="day", column=3), ["u"]) == [("u", 1, 5), ("u", 2, 4)]
    assert points(saved(CLEAN, column=["d"])) == POINTS[4:]
    assert points(saved("1 5\n2 4\n"), ["u"]) == [("u", 1, 5), ("u", 2, 4)]


def test_weights(saved):
    text = "t,c (mM),c_sigma (mM),d\n0,0,0.1,0\n1,2,0.2,-4\n2,,,8\n"
    with pytest.warns(gf.Notice) as notices:
        assert read_data(saved(text), ["c", "d"], "relative").scales.tolist() == [0.1, 0.2, 4, 8]
    assert "1 of d are left out" in str(notices[0].message)
    assert read_data(saved("t,c,sigma\n1,2,0.5\n"), ["c", "d"], "absolute").scales.tolist() == [0.5]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("t,c,e\n1,2,3\n", r"column 3 \(e\), which matches no probe or unknown"),
        ("t,c,c/c0\n1,2,3\n", "each could be c"),
        ("t,c,c_sigma (%)\n1,2,3\n", "in percent"),
        ("t,c,d_sigma\n1,2,3\n", r"column 3 \(d_sigma\), which matches no"),
        ("t,c\n2024-01-05,1\n2024-01-06,2\n", "dates or times of day in column 1.*time since the start"),
        ("date,c\n05.01.2024 10:00,1\n06.01.2024 10:00,2\n", "dates or times of day"),
        ("t,c\n0:30,1\n1:00,2\n", "dates or times of day"),
        ({"t": np.array(["2024-01-05"], "datetime64[D]"), "c": [1]}, "time since the start"),
        ({"t": [datetime.datetime(2024, 1, 5)], "c": [1]}, "time since the start"),
        ("t,c\n1,\n2,<0.01\n3,2\n", "'<0.01', which is not a number on line 3"),
        ("t,c\n1,inf\n2,3\n", "inf on line 2"),
        ("t,c\n1,2\n,3\n", "no time for 3"),
        ("t,c\n-1,2\n1,3\n", "before the start"),
        ("t,c\n0,2\n", "no point after t = 0"),
        ("c,d\n1,2\n", "no column of times"),
        ("1,2,3\n4,5,6.5\n", "no header"),
        ("t,c,c_sigma\n1,2,0\n", "0 in column 3 .* at t = 1"),
        ("t,c,c_sigma\n1,2,\n2,2,1\n", "a gap in column 3"),
        ({"t": [1, 2], "c": [1]}, "2 in t, 1 in c"),
        ({"t": [1], "c": [1j]}, "must be real"),
        ([1, 2], "must be { file"),
    ],
)
def test_bad_measurements(saved, given, message):
    with pytest.raises(gf.InputError, match=message):
        points(saved(given) if isinstance(given, str) else given)


@pytest.mark.parametrize(
    ("header", "column"),
    [
        *((f"c (mg/L),{sigma}", []) for sigma in ("c (mg/L)_sigma", "c (mg/L) sigma", "c (SD)", "sigma_c", "σ (mg/L)")),
        ("c (mean),c (sd)", []),
        ("c / mM,c / mM_sigma", []),
        ("conc,conc_sigma", ["conc", "conc_sigma"]),
        ("conc (mg/L),sigma (mg/L)", 2),
    ],
)
def test_an_uncertainty_is_no_replicate(saved, header, column):
    data = read_data(saved(f"t,{header}\n1,2,0.5\n2,3,0.25\n", column=column), ["c"], "absolute")
    assert (data.values.tolist(), data.scales.tolist()) == ([2, 3], [0.5, 0.25])


@pytest.mark.parametrize("text", ["t,c,c_sigma,c,c_sigma\n1,2,3,4,5\n", "t,c,c,c_sigma,c_sigma\n1,2,4,3,5\n"])
def test_replicates_have_their_own_sigmas(saved, text):
    with pytest.warns(gf.Notice, match="replicates of c"):
        data = read_data(saved(text), ["c"], "absolute")
    assert (data.values.tolist(), data.scales.tolist()) == ([2, 4], [3, 5])


def test_rows_of_several_experiments_get_a_notice(saved):
    with pytest.warns(gf.Notice, match=r"whatever their label in column 1 \(run\)"):
        points(saved("run,t,c\n" + "".join(f"{run},{t},1.5\n" for run in "ab" for t in range(4))))
