"""Measurements with several clocks, replicates, odd headers and hidden cells, and in workspaces."""

import re
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
from helpers import read_data
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.styles import Font
from scipy.io import savemat

import gpufrac as gf

TWO_CLOCKS = [("c", 1, 10), ("c", 2, 20), ("d", 3, 30), ("d", 4, 40)]
REPLICATES = [("u", 1, 5), ("u", 1, 6), ("u", 2, 3), ("u", 2, 4)]


def read(source, names=("u",)):
    """The sorted points, the notices as one text, and the scales."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = read_data(source, names, "absolute")
    points = sorted(zip(np.array(data.names)[data.name_of].tolist(), data.times, data.values, strict=True))
    return points, " ".join(str(warning.message) for warning in caught), data.scales.tolist()


@pytest.fixture
def saved(tmp_path):
    def save(text, **options):
        path = tmp_path / "m.csv"
        path.write_text(text, encoding="utf-8")
        return {"file": path, **options}

    return save


@pytest.mark.slow
def test_a_fit_to_two_columns_with_their_own_times(saved):
    rows = "".join(f"{t},{np.exp(-0.3 * t)},{2 * t},{1 - np.exp(-0.6 * t)}\n" for t in (1, 2, 3, 5))
    unknowns = {"c": {"source": "-k*c", "initial": 1}, "d": {"source": "k*c"}}
    problem = gf.Problem(unknowns=unknowns, parameters={"k": 1})
    data = saved("t_c,c,t_d,d\n" + rows, column=["c", "d"])
    fit = gf.fit(problem, data, {"k": [0.01, 10]}, alpha=1, starts=1, backend="numpy")
    assert fit.values["k"] == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"column": ["c", "d"]}])
@pytest.mark.parametrize(
    "header",
    [
        "t_c,c,t_d,d",
        "t,c,t,d",
        "t,c,t.1,d",
        "t1,c,t2,d",
        "tc,c,td,d",
        "time,c,time2,d",
        "Time (h),c (mM),Time (h),d (mM)",
        "Time c (h),c,Time d (h),d",
        "c_time,c,d_time,d",
        "t,c,t_d,d",
    ],
)
def test_each_column_takes_the_times_to_its_left(saved, header, options):
    assert read(saved(f"{header}\n1,10,3,30\n2,20,4,40\n", **options), ["c", "d"])[:2] == (TWO_CLOCKS, "")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("t_c,t_d,c,d\n1,3,10,30\n2,4,20,40\n", {}, ""),
        ("t_d,t_c,c,d\n3,1,10,30\n4,2,20,40\n", {}, ""),
        ("t,c,t,d\n1,10,3,30\n2,20,,\n,,4,40\n", {}, ""),
        ("c,t,d,t\n10,1,30,3\n20,2,40,4\n", {}, "times were taken from column 4"),
        ("day,c,day,d\n1,10,3,30\n2,20,4,40\n", {}, "column 3 (day) was taken for the times"),
        ("T_C,C,T_D,D\n1,10,3,30\n2,20,4,40\n", {}, "column 3 (T_D) was taken for the times"),
        ("t_a,c,t_b,d\n1,10,3,30\n2,20,4,40\n", {}, "column 3 (t_b) was taken for the times"),
        ("a,b,c,d\n1,3,10,30\n2,4,20,40\n", {"times": ["a", "b"], "column": ["c", "d"]}, ""),
        ("t_c,c,t_d,d\n1,10,3,30\n2,20,4,40\n", {"times": ["t_d", "t_c"]}, ""),
        ("a,c,c,b,d\n3,10,,1,30\n4,,20,2,40\n", {"times": ["b", "a"], "column": ["c", "d"]}, ""),
        ("t,t_d,c,d\n1,3,10,30\n2,4,20,40\n", {}, "for d, times were taken from column 2"),
        ("t (h),c,t (min),d\n1,10,3,30\n2,20,4,40\n", {}, "different units"),
    ],
)
def test_other_layouts_of_several_clocks(saved, text, options, words):
    points, notices, _ = read(saved(text, **options), ["c", "d"])
    assert points == TWO_CLOCKS
    assert words in notices if words else notices == ""


@pytest.mark.parametrize(("header", "options"), [("t,c,t_late,d", {}), ("t_c,c,t_d,d", {"times": "t_c"})])
def test_a_clock_that_is_passed_over_is_pointed_out(saved, header, options):
    source = saved(f"{header}\n1,10,3,30\n2,20,4,40\n", column=["c", "d"], **options)
    assert "column 4 (d) was taken at the times of column 1" in read(source, ["c", "d"])[1]


@pytest.mark.parametrize("other", ["t (°C)", "t_C", "tc", "t_c"])
@pytest.mark.parametrize("layout", ["time,c,{}\n1,10,25\n2,20,26\n", "time,{},c\n1,25,10\n2,26,20\n"])
def test_a_temperature_does_not_displace_the_times(saved, other, layout):
    assert read(saved(layout.format(other), column="c"), ["c"])[0] == TWO_CLOCKS[:2]


def test_a_probe_may_be_named_like_a_clock(saved):
    points, *_ = read(saved("time,t1 (K),t2 (K)\n1,10,30\n"), ["t1", "t2"])
    assert points == [("t1", 1, 10), ("t2", 1, 30)]


def test_arrays_with_their_own_times_may_differ_in_length():
    points, *_ = read({"t_c": [1, 2], "c": [10, 20], "t_d": [3, 4, 5], "d": [30, 40, 50]}, ["c", "d"])
    assert points == [*TWO_CLOCKS, ("d", 5, 50)]


@given(st.permutations(range(3)), st.lists(st.integers(2, 5), min_size=3, max_size=3))
def test_named_clocks_find_their_columns_in_any_order(order, lengths):
    names = ["a", "b", "c"]
    clocks = {f"t_{names[k]}": np.arange(lengths[k]) + 10 * k + 1 for k in order}
    points, *_ = read(clocks | {name: -clocks[f"t_{name}"] for name in names}, names)
    assert len(points) == sum(lengths)
    assert all(value == -time for _, time, value in points)


@pytest.mark.parametrize(
    "header",
    [
        *("t^0.5", "t (log)", "sqrt(t)", "log t", "ln(time)", "log10_time", "1/t", "t²", "t**0.5", "t1/2"),
        *("Time (h^0.5)", "t (√s)", "t/t0", "t - t0", "sqrt time (min)"),
    ],
)
def test_a_function_of_time_is_pointed_out(saved, header):
    assert "like a function of time" in read(saved(f"{header},u\n1,5\n2,3\n"))[1]


@pytest.mark.parametrize("header", ["t", "t / min", "t/s", "Time [h]", "time since dose (d)", "t (-)"])
def test_plain_times_are_not(saved, header):
    assert read(saved(f"{header},u (mol/m^3)\n1,5\n2,3\n"))[1] == ""


def test_plain_times_win_over_a_function_of_them(saved):
    assert read(saved("t (log),t (h),u\n0,1,5\n1,10,3\n", column="u"))[:2] == ([("u", 1, 5), ("u", 10, 3)], "")


@pytest.mark.parametrize("header", ["t,u (log)", "t,u (ln mg/L)", "t,u/u0", "t,u\nh,log(mg/L)"])
def test_a_function_of_the_values_is_pointed_out(saved, header):
    assert "taken for plain u" in read(saved(f"{header}\n1,5\n2,3\n"))[1]


@pytest.mark.parametrize(
    ("text", "is_doubted"),
    [
        ("t;u\n1;7.408\n2;5.488\n4;3.012\n8;907\n", True),
        ("t;u\n1;7.408\n2;5.488\n", True),
        ("t\tu\n1\t7.408\n8\t907\n", True),
        ("t;u\n1;7,408\n8;907\n", True),
        ("t;u\n500;7\n1.000;5\n", True),
        ("t;u\n1;7.408\n8;0.907\n", False),
        ("t;u\n0.5;7.408\n2;5.488\n", False),
        ("t;u\n1;7,408\n2;5,488\n", False),
        ("t,u\n0,10\n1,7.408\n2,5.488\n4,3\n", False),
    ],
)
def test_a_mark_that_could_separate_thousands(saved, text, is_doubted):
    assert ("could mark thousands" in read(saved(text))[1]) == is_doubted
    assert read(saved(text, decimal="." if "." in text else ","))[1] == ""


@pytest.mark.parametrize(
    ("header", "is_doubted"),
    [
        ("t,u (mg/L),u_sd (ug/L)", True),
        ("t,u_mg_L,u_sd_ug_L", True),
        ("t,u [mg/L],sigma [g/L]", True),
        ("t,u,u_sd\nh,mg/L,ug/L", True),
        ("t,u,u\nh,mg/L,ug/L", True),
        ("t,u (µg/L),u_sd [ug/l]", False),
        ("t,u (mg/L),u_sd", False),
        ("t,u (mean),u (SD)", False),
        ("t,u (mg/L),u (mg/L).1", False),
    ],
)
def test_units_that_differ(saved, header, is_doubted):
    assert ("different units" in read(saved(f"{header}\n1,5,1\n2,3,1\n"))[1]) == is_doubted


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True), "the hidden row 3"),
        (lambda sheet: setattr(sheet.column_dimensions["B"], "hidden", True), "the hidden column 2"),
        (lambda sheet: setattr(sheet["B2"], "font", Font(strike=True)), "the struck-out cell B2"),
        (lambda sheet: setattr(sheet.row_dimensions[9], "hidden", True), ""),
    ],
)
def test_cells_that_a_sheet_does_not_show(tmp_path, change, words):
    book = openpyxl.Workbook()
    for row in [["t", "u"], [1, 5], [2, 99], [3, 2]]:
        book.active.append(row)
    change(book.active)
    book.save(tmp_path / "m.xlsx")
    points, notices, _ = read(tmp_path / "m.xlsx")
    assert len(points) == 3
    assert words in notices if words else notices == ""


@pytest.mark.parametrize(
    "header",
    ["u1,u2", "u,u.1", "u_1,u_2", "u,u_2", "U 1,U 2", "u1 (mM),u2 (mM)", "u_rep1,u_rep2", "u (1),u (2)", "u...2,u...3"],
)
def test_numbered_replicates(saved, header):
    points, notices, _ = read(saved(f"t,{header}\n1,5,6\n2,3,4\n"), ["u", "v"])
    assert points == REPLICATES
    assert "were taken as replicates of u" in notices


@pytest.mark.parametrize(
    "text",
    [
        "t,u1,u1_sd,u2,u2_sd\n1,5,7,6,8\n",
        "t,u,u_sd,u.1,u_sd.1\n1,5,7,6,8\n",
        "t,u1,u2,sd1,sd2\n1,5,6,7,8\n",
        "t1,u1,u1_sd,t2,u2,u2_sd\n1,5,7,1,6,8\n",
    ],
)
def test_numbered_replicates_keep_their_sigmas(saved, text):
    points, _, scales = read(saved(text))
    assert (points, scales) == (REPLICATES[:2], [7, 8])


@pytest.mark.parametrize(("header", "name"), [("NO,NO2", "NO"), ("u,u0", "u"), ("u_10,u_20", "u")])
def test_other_numbers_make_no_replicates(saved, header, name):
    with pytest.raises(gf.InputError, match="matches no probe"):
        read(saved(f"t,{header}\n1,5,6\n"), [name])


def test_options_need_not_repeat_units_or_numbers(saved):
    source = saved("pH,day (d),u (mg/L)\n7,1,5\n7,2,3\n", times="day", column="u")
    assert read(source)[:2] == ([("u", 1, 5), ("u", 2, 3)], "")
    for header in ("u1,u2", "u,u"):
        assert read(saved(f"t,{header},pH\n1,5,6,7\n2,3,4,7\n", column="u"))[0] == REPLICATES


@pytest.mark.parametrize("row", ["pre-dose,0", "pre-dose,BLQ", "baseline,<0.1", "before,0\npre-dose,0.5"])
@pytest.mark.parametrize("header", ["t,u", "Study 7\nTime (h),u", "t,u\nh,mg/L"])
def test_a_word_among_the_times_is_named(saved, header, row):
    word = row.split(",")[0]
    with pytest.raises(gf.InputError, match=f"has '{word}', which is not a number on line {header.count(chr(10)) + 2}"):
        read(saved(f"{header}\n{row}\n1,5\n2,3\n"))


def test_a_row_that_passed_for_the_header_is_named(saved):
    with pytest.raises(gf.InputError, match="'pre-dose,0' was taken for the header"):
        read(saved("day,u\npre-dose,0\n1,5\n2,3\n"))


@pytest.mark.parametrize("units", ["-,-", "h,-", "-,mg/L", "[-],[-]", "(-),(-)", "--,--", "—,—", "-,mM", "-,a.u."])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_row_of_dashes_holds_units(saved, units, separator):
    text = f"t,u\n{units}\n1,5.5\n2,3\n".replace(",", separator)
    assert read(saved(text))[:2] == ([("u", 1, 5.5), ("u", 2, 3)], "")


TIMES = np.array([1.0, 2.0, 4.0])
VALUES = np.array([5.0, 3.0, 2.0])
POINTS = [("u", 1, 5), ("u", 2, 3), ("u", 4, 2)]
CLUTTER = {"K": np.eye(4), "grid": np.arange(7.0), "pH": TIMES + 6, "n": 3, "notes": np.array(["ab", "cd", "ef"])}
RUNS = np.array([(TIMES, VALUES), (TIMES[:2] + 1, VALUES[:2] + 1)], [("t", object), ("c", object)])


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        (
            {"tobs": TIMES, "cobs": VALUES, **CLUTTER, "cell": np.array([1, "a"], object)},
            {"times": "tobs", "column": "cobs"},
        ),
        ({"K": np.eye(4), "grid": np.arange(7.0), "u": VALUES, "t": TIMES}, {}),
        ({"data": {"tobs": TIMES, "cobs": VALUES, **CLUTTER}}, {"times": "data.tobs", "column": "data.cobs"}),
        ({"data": {"tobs": TIMES, "cobs": VALUES}}, {"times": "tobs", "column": "cobs"}),
        ({"a": {"t": TIMES, "u": VALUES}, "b": {"t": TIMES + 1, "u": VALUES + 1}}, {"variable": "a"}),
        ({"a": {"t": TIMES, "u": VALUES}, "b": {"t": TIMES + 1, "u": VALUES + 1}}, {"times": "a.t"}),
        ({"runs": RUNS}, {"times": "runs(1).t", "column": "runs(1).c"}),
        ({"runs": RUNS}, {"column": "runs(1).c"}),
        ({"runs": RUNS[::-1]}, {"variable": "runs(2)", "column": "c"}),
        ({"all": {"runs": RUNS[::-1]}}, {"column": "all.runs(2).c"}),
    ],
)
def test_a_workspace(tmp_path, variables, options):
    savemat(tmp_path / "m.mat", variables, do_compression=True)
    assert read({"file": tmp_path / "m.mat", **options})[:2] == (POINTS, "")


def test_several_runs_together_and_replicates_in_a_matrix(tmp_path):
    savemat(tmp_path / "m.mat", {"runs": RUNS})
    points, *_ = read({"file": tmp_path / "m.mat", "column": ["runs(1).c", "runs(2).c"]})
    assert points == sorted([*POINTS, ("u", 2, 6), ("u", 3, 4)])
    for matrix in (np.array([VALUES, VALUES]), np.array([VALUES, VALUES]).T):
        np.savez(tmp_path / "m.npz", t=TIMES, u=matrix, K=np.eye(4), notes=CLUTTER["notes"])
        assert read(tmp_path / "m.npz")[0] == sorted(2 * POINTS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "has both a.u and b.u"),
        ({"column": "u"}, 'name one in full, as in column = "a.u"'),
        ({"column": "a.v"}, "has no column = 'a.v'"),
    ],
)
def test_rival_structs_need_a_choice(tmp_path, options, words):
    savemat(tmp_path / "m.mat", {"a": {"t": TIMES, "u": VALUES}, "b": {"t": TIMES + 1, "u": VALUES + 1}})
    with pytest.raises(gf.InputError, match=re.escape(words)):
        read({"file": tmp_path / "m.mat", **options})


def test_an_array_of_structs_in_version_7_3(tmp_path):
    with h5py.File(tmp_path / "m.mat", "w", userblock_size=512) as file:
        file.create_group("runs").attrs["MATLAB_class"] = np.bytes_("struct")
        for field in RUNS.dtype.names:
            stored = [
                file.create_dataset(f"#refs#/{field}{k}", data=run[field][None]) for k, run in enumerate(RUNS[::-1])
            ]
            file.create_dataset(f"runs/{field}", data=[[item.ref] for item in stored], dtype=h5py.ref_dtype)
    with (tmp_path / "m.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert read({"file": tmp_path / "m.mat", "column": "runs(2).c"})[:2] == (POINTS, "")


def test_an_array_of_structs_in_octaves_text(tmp_path):
    text = "# name: runs\n# type: struct\n# ndims: 2\n 1 2\n# length: 2\n"
    for field in RUNS.dtype.names:
        text += f"# name: {field}\n# type: cell\n# rows: 1\n# columns: 2\n"
        for values in RUNS[field][::-1]:
            text += f"# name: <cell-element>\n# type: matrix\n# rows: 1\n# columns: {len(values)}\n"
            text += " ".join(map(str, values)) + "\n\n"
    (tmp_path / "m.txt").write_text(text)
    assert read({"file": tmp_path / "m.txt", "column": "runs(2).c"})[:2] == (POINTS, "")


def test_an_array_of_structs_in_octaves_hdf5(tmp_path):
    def variable(parent, name, kind):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = 1
        group["type"] = np.bytes_(kind)
        return group

    with h5py.File(tmp_path / "m.h5", "w") as file:
        fields = variable(file, "runs", "struct").create_group("value")
        for field in RUNS.dtype.names:
            cell = variable(fields, field, "cell").create_group("value")
            cell["dims"] = [2, 1]
            for k, values in enumerate(RUNS[field][::-1]):
                variable(cell, f"_{k}", "matrix")["value"] = values[None]
    assert read({"file": tmp_path / "m.h5", "column": "runs(2).c"})[:2] == (POINTS, "")


@pytest.mark.parametrize("options", [{}, {"column": "data.u"}])
@pytest.mark.parametrize("field", ["tobs", "time"])
@pytest.mark.parametrize("outer", [TIMES + 9, np.arange(50.0)], ids=["as long", "longer"])
def test_a_struct_has_its_own_times(tmp_path, outer, field, options):
    savemat(tmp_path / "m.mat", {"t": outer, "data": {"u": VALUES, field: TIMES}})
    assert read({"file": tmp_path / "m.mat", **options})[0] == POINTS


@pytest.mark.parametrize(
    ("text", "scales"),
    [
        ("t,u,pH,SD\n1,5,7,0.5\n", [1]),
        ("t,u,SD,pH,SD\n1,5,2,7,0.5\n", [2]),
        ("t,u1,u2,u3,u_sd\n1,5,6,7,2\n", [2, 2, 2]),
    ],
)
def test_an_uncertainty_serves_its_own_quantity(saved, text, scales):
    assert read(saved(text, column="u"))[2] == scales


def test_repeated_clocks_with_any_name(saved):
    text = "day,u,day,u\n1,5,2,4\n"
    assert read(saved(text, times="day", column="u"))[0] == [("u", 1, 5), ("u", 2, 4)]
    assert "not of column 3 (day)" in read(saved(text, times=1, column="u"))[1]


@pytest.mark.parametrize("header", ["log(u)", "ln(C)", "log10(C)", "C/C0", "1/u", "u^2"])
def test_a_picked_function_of_the_values_is_pointed_out(saved, header):
    assert "taken for plain u" in read(saved(f"t,{header}\n1,5\n", column=2))[1]
    assert read(saved(f"t,{header}\n1,5\n"), [header])[1] == ""


def test_doubts_about_named_arrays(tmp_path):
    np.savez(tmp_path / "m.npz", t=TIMES, u=np.ones((3, 3)), error=VALUES)
    notices = read(tmp_path / "m.npz")[1]
    assert "u is square" in notices
    assert "the array error was taken for the uncertainty" in notices
