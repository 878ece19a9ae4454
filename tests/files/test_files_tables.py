"""Tables as pandas, R, MATLAB and finite-element codes write them. What could mean two things is said or refused."""

import numpy as np
import pytest
from sample_files import U, empty_folder, field, points, saying, source, written  # noqa: F401
from scipy.io import savemat

import gpufrac as gf

GRID = [[1.5, 2, 3], [4, 5, 6.5]]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("x,name,u,v⏎0.25,a,1.5,10⏎0.5,b,-0.25,20⏎0.75,c,300,30", {"column": 3}, ""),
        (",x,u⏎0,0.25,1.5⏎1,0.5,-0.25⏎2,0.75,300", {"column": 3}, "column = 3 is column 3 (u)"),
        (",,⏎,x,u⏎,0.25,1.5⏎,0.5,-0.25⏎,0.75,300", {"column": 3}, "column 3 (u)"),
        ('"x" "u"⏎"1" 0.25 1.5⏎"2" 0.5 -0.25⏎"3" 0.75 300', {"column": "u"}, ""),
        ('"x" "u"⏎"7" 0.25 1.5⏎"2" 0.5 -0.25⏎"9" 0.75 300', {"column": 3}, "column 3 (u)"),
        ("x u⏎1 0.25 1.5⏎2 0.5 -0.25⏎3 0.75 300", {"column": "u"}, ""),
        ('"x"⏎"1" 1.5⏎"2" -0.25⏎"3" 300', {}, ""),
        ('"1" 1.5⏎"2" -0.25⏎"3" 300', {}, ""),
        ('"","x"⏎"1",1.5⏎"2",-0.25⏎"3",300', {}, ""),
        ('"";"x"⏎"a";1,5⏎"b";-0,25⏎"c";300', {}, ""),
        ('"u" "note"⏎"a b" 1.5 "x, y"⏎"c" -0.25 NA⏎"d" 300 "2 of 3"', {}, ""),
        ("Unnamed: 0,u⏎0,1.5⏎1,-0.25⏎2,300", {}, ""),
        (",u⏎2,1.5⏎5,-0.25⏎9,300", {}, "labels of the rows"),
        ("node,u⏎1,1.5⏎2,-0.25⏎3,300", {}, "labels of the rows"),
        ("node,u⏎3,1.5⏎1,-0.25⏎2,300", {"column": "u"}, "file's order"),
        ("0,1.5⏎1,-0.25⏎2,300.0", {}, "labels of the rows"),
        ("0⏎1.5⏎-0.25⏎300.0", {}, "line 1 was taken for the labels"),
        ("0,1⏎7,1.5⏎8,-0.25⏎9,300.0", {"column": 2}, "line 1 was taken for the labels"),
        ("0,1⏎7,1.5⏎8,-0.25⏎9,300.0", {"column": "1"}, "line 1 was taken for the labels"),
        ("Row,Var1⏎left,1.5⏎middle,-0.25⏎right,300", {}, ""),
        ("left,1.5⏎middle,-0.25⏎right,300", {}, "holds text"),
        ("Probes⏎name u⏎left 1.5⏎middle -0.25⏎right 300", {}, ""),
        ("name,u⏎a,1.5⏎2nd,-0.25⏎c,300", {}, ""),
        ("date,u⏎2024-01-31,1.5⏎2024-02-29 12:00:00,-0.25⏎2024-03-31,300", {}, ""),
        ("date;u⏎31.01.2024;1,5⏎29.02.2024;-0,25⏎31.03.2024;300", {}, ""),
        ("date,u⏎31-Jan-2024,1.5⏎29-Feb-2024,-0.25⏎31-Mar-2024,300", {}, ""),
        ("date,u⏎Jan 2024,1.5⏎Feb 2024,-0.25⏎Mar 2024,300", {}, ""),
        ('u,note⏎1.5,⏎-0.25,"two⏎lines, too"⏎300,see #4; redo', {}, ""),
        ("note,u⏎run #3,1.5⏎,-0.25⏎n/a,300", {}, ""),
        ("u,note⏎1.5,⏎-0.25,⏎300,", {}, "(note) is empty"),
        ("w,u,z⏎,1.5,NA⏎2,-0.25,#N/A⏎NaN,300,", {"column": "u"}, ""),
        ("w,name,u⏎,left,1.5⏎2,middle,-0.25⏎3,right,300", {"column": 3}, ""),
        ("Zeit,0.5,note⏎0,1.5,ok⏎1,-0.25,ok⏎2,300,bad", {"column": 2}, ""),
        ("name,w,u⏎a,NA,1.5⏎b,2,-0.25⏎c,3,300", {"column": "u"}, ""),
        ("u,w⏎1.5,1⏎-0.25⏎300,3", {"column": "u"}, "line 3 is short"),
        ('people,u⏎"1,234",1.5⏎"2,500",-0.25⏎"3,100",300', {"column": "u"}, ""),
        ("1.5 at the left end⏎-0.25⏎300 hot", {}, "holds text"),
        ("x,u⏎m,K⏎0.25,1.5⏎0.5,-0.25⏎0.75,300", {"column": "u"}, ""),
        ("x u⏎--- ---⏎0.25 1.5⏎0.5 -0.25⏎0.75 300", {"column": "u"}, ""),
        ("% Nodes: 3⏎% x     u (K) @ t=0⏎0.25 1.5⏎0.5 -0.25⏎0.75 300", {"column": "u (K) @ t=0"}, ""),
        ("# name: u⏎# type: matrix⏎1.5⏎-0.25⏎300", {}, ""),
        ("u,U⏎1.5,1⏎-0.25,2⏎300,3", {"column": "u"}, ""),
        ("1.5⏎-0.25⏎300", {"variable": "u"}, "variable = 'u' has no effect"),
        ("1.5⏎-0.25⏎300", {"order": "F"}, "order = 'F' has no effect"),
    ],
    ids=str,
)
def test_a_field_among_other_columns(text, options, words):
    with saying(words):
        assert field(written(text, **options)) == U


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("x,u⏎0.25,NA⏎0.5,NA⏎0.75,NA", {}, "'NA', which is not a number on line 2"),
        ("x,u⏎0.25,#REF!⏎0.5,#REF!⏎0.75,#REF!", {}, "line 2"),
        ("x,u⏎0.25,1K⏎0.5,2K⏎0.75,3K", {}, "line 2"),
        ("x,u⏎0.25,1⏎0.5,⏎0.75,3", {}, "empty cell on line 3"),
        ("name,u⏎a,NA⏎b,1⏎c,2⏎d,3", {}, "line 2"),
        ("name,u⏎a,⏎b,1⏎c,2⏎d,3", {}, "line 2"),
        ("name,u⏎a,1.O⏎b,1⏎c,2⏎d,3", {}, "line 2"),
        ("x,name,u⏎1,a,1⏎2,b,2⏎3,c,3", {"column": 2}, "'a', which is not a number"),
        ("x,u,u⏎1,1,1⏎2,2,2⏎3,3,3", {"column": "u"}, "2 columns headed"),
        ("x,u⏎1,1⏎2,2⏎3,3", {"column": 3}, "from 1 to 2"),
        ("1 2 3⏎4 6⏎7 8 9", {"column": 2}, "2 values on line 2"),
        ("a;u⏎0,5;1.234⏎1,5;2.500⏎2;3.100", {"column": "u"}, "thousands"),
        ("1.5⏎1/3⏎2", {}, "'1/3', which is not a number"),
        ("1.5,pi,2,3", {}, "'pi', which is not a number"),
        ("1 5⏎2 6⏎3 7", {}, "add column"),
        ("1⏎2⏎3", {"times": "t"}, "remove it"),
    ],
    ids=str,
)
def test_what_could_hide_a_wrong_field_is_refused(text, options, words):
    with pytest.raises(gf.InputError, match="initial") as refusal:
        field(written(text, **options))
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "expected", "words"),
    [
        ("0⏎-1.0⏎-4.0", [0, -1, -4], "pandas"),
        ("0.0⏎-1.0⏎-4.0", [0, -1, -4], ""),
        (",0⏎0,-1⏎1,-4", [-1, -4], ""),
        ("k,lambda⏎a,-1⏎12,-4⏎13,-9", [-4, -9], "'a,-1' was taken for the header"),
        ("k,lambda⏎1,-1⏎2,-4⏎Mean,-2.5", [-1, -4], "labelled 'Mean', was skipped"),
        ("k,lambda⏎1,-1⏎2,-4⏎all,-5", [-1, -4, -5], "labelled 'all', was read"),
    ],
)
def test_eigenvalues_have_no_count_to_show_a_stray_row(text, expected, words):
    with saying(words):
        assert gf.Diagonal(written(text, **({"column": 2} if "lambda" in text else {}))).spectrum.tolist() == expected


def test_a_field_that_starts_with_zero():
    with saying(""):
        assert field(written("0⏎0.5⏎0")) == [0, 0.5, 0]
    with saying("pandas"):
        assert field(written("0⏎0.5⏎0.25")) == [0, 0.5, 0.25]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",0,1,2⏎0,1.5,2,3⏎1,4,5,6.5", ""),
        ("0,1,2⏎1.5,2,3⏎4,5,6.5", "labels of the columns"),
        ('"V1" "V2" "V3"⏎"1" 1.5 2 3⏎"2" 4 5 6.5', ""),
        (",0.25,0.5,0.75⏎0.33,1.5,2,3⏎0.67,4,5,6.5", "x was taken to go down"),
        ('"0.25" "0.5" "0.75"⏎"0.33" 1.5 2 3⏎"0.67" 4 5 6.5', "x was taken to go down"),
        ("x\\y;0,25;0,5;0,75⏎0,33;1,5;2;3⏎0,67;4;5;6,5", "x was taken to go down"),
        ("0 0.25 0.5 0.75⏎0.33 1.5 2 3⏎0.67 4 5 6.5", "x was taken to go down"),
        ("NaN,0.25,0.5,0.75⏎0.33,1.5,2,3⏎0.67,4,5,6.5", "x was taken to go down"),
        ("y,0.33,0.67⏎0.25,1.5,4⏎0.5,2,5⏎0.75,3,6.5", "y was taken to go down"),
        ("y/x,0.33,0.67⏎0.75,3,6.5⏎0.5,2,5⏎0.25,1.5,4", "order of their labels"),
    ],
)
def test_a_grid_with_labels(text, words):
    with saying(words):
        assert field(written(text), (2, 3)) == GRID


@pytest.mark.parametrize(
    "text", ["a,b⏎x1,y⏎x2,z", "1 2 3⏎4 5 6⏎7 8 9", "x,0.3,0.6⏎0.33,1,2⏎0.67,4,5", ",0.3,0.6⏎0.33,1,2⏎0.67,4,5"]
)
def test_labels_do_not_make_up_a_size(text):
    with pytest.raises(gf.InputError):
        field(written(text), (2, 3))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,rate,temp⏎0,1,20⏎0.5,2,21⏎1,4,22", {"column": "rate"}, ""),
        ("temp,time,rate⏎20,0,1⏎,0.5,2⏎22,1,4", {"column": 3}, ""),
        (",t_wall,time_s,rate⏎0,20,0,1⏎1,21,0.5,2⏎2,22,1,4", {"column": "rate"}, ""),
        ("T_s,t_min,time,rate⏎9,8,0,1⏎9,8,0.5,2⏎9,8,1,4", {"column": "rate"}, ""),
        ("hours,rate⏎0,1⏎0.5,2⏎1,4", {"times": "hours"}, ""),
        ("0 1 20⏎0.5 2 21⏎1 4 22", {"times": 1, "column": 2}, ""),
        ("% Model: a.mph⏎% Time (s)    Heat rate (W), Point: 1⏎0    1⏎0.5    2⏎1    4", {}, ""),
        ("% Time (s) Q (W)⏎0 1⏎0.5 2⏎1 4", {}, ""),
        ("# t,f⏎0 1⏎0.5 2⏎1 4", {}, ""),
        ("time,rate⏎s,W⏎0,1⏎0.5,2⏎1,4", {}, ""),
        ('"t" "f"⏎"1" 0 1⏎"2" 0.5 2⏎"3" 1 4', {}, ""),
        ("date,t,f⏎2024-01-01,0,1⏎2024-01-02,0.5,2⏎2024-01-03,1,4", {}, ""),
        ("time_s,time_h,f⏎0,0,1⏎0.5,1e-4,2⏎1,3e-4,4", {"column": "f"}, "times were taken from column 1"),
        *((f"{name},f⏎0,1⏎0.5,2⏎1,4", {}, "") for name in ("time_s", "t_ms", "Time_s_", "time.s.", "TimeSec", "T [s]")),
        *((f"{name},f⏎0,1⏎0.5,2⏎1,4", {}, "") for name in ("elapsed_time", "t/s", "flow-time", "% Time (s)")),
    ],
    ids=str,
)
def test_a_source_that_is_uniform_in_space(text, options, words):
    with saying(words):
        assert source(written(text, **options)) == ([0, 0.5, 1], [1, 2, 4])


def test_a_source_column_is_solved_as_a_function_of_time():
    given = written("time,rate,temp⏎0,1,20⏎0.5,2,21⏎1,4,22", column="rate")
    solution = gf.solve(gf.Problem(gf.Diagonal([0, 0, 0]), source=given), "cn", 1, 4, backend="numpy")
    assert solution.u[-1] == pytest.approx([2.25] * 3)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("x,f⏎0,1⏎0.5,2⏎1,4", {"column": "f"}, ""),
        ("t,x,f⏎3,0,1⏎3,0.5,2⏎3,1,4", {"column": "f"}, ""),
        ("hours,f⏎0,1⏎0.5,2⏎1,4", {"column": "f"}, "add times = 1"),
        ("day,f⏎2024-01-01,1⏎2024-01-02,2⏎2024-01-03,4", {}, "field in space"),
    ],
)
def test_a_source_that_is_constant_in_time(text, options, words):
    with saying(words):
        assert source(written(text, **options)) == (None, [1, 2, 4])


@pytest.mark.parametrize(
    "text", ["0 1⏎1 2⏎2 4", ",f⏎0,1⏎0.5,2⏎1,4", "time,f⏎08:00,1⏎09:00,2⏎10:00,4", "T,f⏎0,1⏎0.5,2⏎1,4"]
)
def test_two_columns_without_numeric_times_are_no_source(text):
    with pytest.raises(gf.InputError, match="source file"):
        source(written(text))


@pytest.mark.parametrize(
    ("top", "words"),
    [("0,1,2,3⏎", "labels of the columns"), (",0.25,0.5,0.75⏎", "times"), ("x,a,b,c⏎", "(x) was taken")],
)
def test_a_source_table_whose_times_have_no_name(top, words):
    with saying(words):
        assert source(written(top + "0.0,1,2,3⏎0.5,4,5,6")) == ([0, 0.5], [[1, 2, 3], [4, 5, 6]])


def test_a_column_of_a_binary_source():
    savemat("a.mat", {"time_s": [0, 0.5, 1], "f": [[9, 1], [9, 2], [9, 4]]})
    np.save("a.npy", [[0, 9, 1], [0.5, 9, 2], [1, 9, 4]])
    for given in ({"file": "a.mat", "column": 2}, {"file": "a.npy", "times": 1, "column": 3}):
        with saying(""):
            assert source(given) == ([0, 0.5, 1], [1, 2, 4])


NODES = "⏎1,0.1,0.7⏎2,0.2,0.8⏎3,0.3,0.9⏎4,0.4,1"


@pytest.mark.parametrize(
    "text",
    [
        *(names + NODES for names in ("node,x_coord,y_coord", "Node Number,X Location (m),Y Location (m)")),
        *(names + NODES for names in ("id,a,b", ",V1,V2", "#,x,y", "k,Points:0,Points:1", "k,coordX,coordY", "X,x,y")),
        *(names + NODES for names in ("nodenumber, x-coordinate, y-coordinate", "*Node", "k,x_mm,y_mm")),
        "node x [m] y [m]" + NODES.replace(",", " "),
        "x y" + NODES.replace(",", " "),
        "% node   x (m)   y (m)" + NODES.replace(",", "   "),
        "node,x,y⏎-,m,m" + NODES,
        "y_coord,x_velocity,x_coord,side⏎0.7,5,0.1,left⏎0.8,,0.2,⏎0.9,5,0.3,top⏎1,5,0.4,top",
    ],
)
def test_points_beside_node_numbers(text):
    with saying(""):
        assert points(text) == {"x": [0.1, 0.2, 0.3, 0.4], "y": [0.7, 0.8, 0.9, 1]}


def test_points_without_a_header():
    rows = "⏎1 0.1 0.7 0⏎2 0.2 0.8 0⏎3 0.3 0.9 0⏎4 0.4 1 0"
    gmsh = f"$MeshFormat⏎2.2 0 8⏎$EndMeshFormat⏎$Nodes⏎4{rows}⏎$EndNodes⏎$Elements⏎1⏎1 2 0 1 2 3⏎$EndElements"
    for text, words in ((rows, "node numbers"), ("4" + rows, "size of the table"), (gmsh, "")):
        with saying(words):
            assert points(text) == {"x": [0.1, 0.2, 0.3, 0.4], "y": [0.7, 0.8, 0.9, 1], "z": [0] * 4}
    with saying("could number the nodes"):
        assert points(NODES)["x"] == [1, 2, 3, 4]
