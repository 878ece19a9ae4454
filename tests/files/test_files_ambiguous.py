"""Notes, comments and labels that could shift, hide or transpose a table's numbers."""

import h5py
import numpy as np
import pytest
from sample_files import ENTRIES, PATH, K, U, empty_folder, field, matrix, points, saying, source, workbook, written  # noqa: F401
from scipy.io import savemat

import gpufrac as gf

SHORT = "taken to lack the last"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("node,u,v⏎1,1.5,10⏎2,-0.25,20,checked⏎3,300,30", SHORT),
        ("node,u,v⏎1,1.5,10,⏎2,-0.25,20,checked⏎3,300,30,", SHORT),
        ("node u v⏎1 1.5 10⏎2 -0.25 20 checked⏎3 300 30", SHORT),
        ("name,u,v⏎a,1.5,10⏎b,-0.25,20,checked⏎c,300,30", SHORT),
        ('"name","u","v"⏎"a",1.5,10,"checked"⏎"b",-0.25,20⏎"c",300,30', SHORT),
        ("node u v⏎1 1.5 10 K⏎2 -0.25 20 K⏎3 300 30 K", SHORT),
        ("node u side⏎1 1.5 left wall⏎2 -0.25 top⏎3 300 right wall", SHORT),
        ("node u when⏎1 1.5 2020-01-01 10:00⏎2 -0.25 2020-01-01 11:00⏎3 300 2020-01-01 12:00", SHORT),
        ('"node" "u" "side"⏎"1" 1 1.5 "a"⏎"2" 2 -0.25 "b"⏎"3" 3 300 "c"', ""),
        ("       u side⏎0    1.5    a⏎1  -0.25    b⏎2    300    c", "taken to lack the first"),
        ("# run 1 data⏎u K m⏎1.5 1 1⏎-0.25 2 2⏎300 3 3", ""),
        ("Run 1 data⏎u K m⏎1.5 1 1⏎-0.25 2 2⏎300 3 3", ""),
        ("x,u⏎m,mol⏎1,1.5⏎2,-0.25⏎3,300", ""),
        ("u,v⏎# note⏎1.5,1⏎-0.25,2⏎300,3", ""),
        ("A title⏎# u v⏎1.5 1⏎-0.25 2⏎300 3", ""),
        ("x u⏎1 1.5⏎# run 2⏎2 -0.25⏎3 300", ""),
        ("x u⏎1 1.5⏎#2 7⏎2 -0.25⏎3 300", "line 3 looks like a row"),
        ("x u v⏎1 1.5 1⏎2 -0.25 broken⏎3 300 3", "taken to be in its place"),
        ("u,v,w⏎1.5,900,5⏎-0.25,1,200,⏎300,800,6", "line 3 is longer"),
        ("node,u⏎103,1.5⏎101,-0.25⏎102,300", "file's order"),
    ],
)
def test_a_named_column_keeps_its_place(text, words):
    with saying(words):
        assert field(written(text, column="u")) == U


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name u v⏎a 1 10 K⏎b 2 20 K⏎c 3 30 K", "names every column"),
        ("node,u,v⏎1,0.1,10⏎2,0.2,20,5⏎3,0.3,30", "4 values on line 3"),
        ("time u temp note⏎0 0 20 ok⏎0.5   21 sensor off⏎1 4 22 ok", "line 3, so a cell may be missing"),
        ("time u temp note⏎0 0 20 ok⏎0.5   21 off⏎1 4 22 ok", "line 3, so a cell may be missing"),
        ("time u temp w⏎0 0 20 NaN⏎0.5   21 NaN⏎1 4 22 NaN", "3 values on line 3"),
        ("x u side⏎1 0.1 5 a⏎2 0.2 6 b⏎3 0.3 7 c", "first name or its last"),
        ("time,u,note⏎0,900,⏎0.5,1,200,⏎1,800,", "too many on line 3"),
        ("time,u,note⏎0,900,ok⏎0.5,1,200,ok⏎1,800,ok", "too many on line 3"),
        ('u⏎1⏎""⏎2⏎3', "line 3"),
        ('u⏎""⏎1⏎2⏎3', "line 2"),
    ],
)
def test_a_column_that_may_have_slipped_is_refused(text, words):
    with pytest.raises(gf.InputError, match=words):
        field(written(text, column="u"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# heater run⏎t g⏎0 0⏎0.5 2⏎1 4", ""),
        ("Heater, run A⏎t,W⏎0,0⏎0.5,2⏎1,4", ""),
        ("# t f⏎s W⏎0 0⏎0.5 2⏎1 4", ""),
        ("t f⏎# heater run⏎0 0⏎0.5 2⏎1 4", ""),
        ("node,t,f⏎1,0,0⏎2,0.5,2,checked⏎3,1,4", SHORT),
    ],
)
def test_a_source_keeps_its_header(text, words):
    with saying(words):
        assert source(written(text, **({"column": "f"} if words else {}))) == ([0, 0.5, 1], [0, 2, 4])


def test_a_name_that_is_also_a_unit():
    assert field(written("# lumped masses⏎x m⏎1 1.5⏎2 -0.25⏎3 300", column="m")) == U


def test_a_row_that_is_skipped_as_a_comment_gets_a_notice():
    rows = [["note", "time", "rate"], ["start", 0, 0], ["% full", 0.5, 10], ["end", 1, 0]]
    for given in (written("note,time,rate⏎start,0,0⏎#2 pump on,0.5,10⏎end,1,0"), workbook(run=rows)):
        with saying("line 3 looks like a row"):
            assert source(given | {"column": "rate"}) == ([0, 1], [0, 0])


@pytest.mark.parametrize("header", ["i,j", "row,col", "n,m"])
@pytest.mark.parametrize("x", [[0, 1, 2, 3], [0, 1, 0, 1]])
def test_points_on_a_lattice(header, x):
    with saying("was taken for x"):
        assert points(header + "⏎{},0⏎{},0⏎{},1⏎{},1".format(*x)) == {"x": x, "y": [0, 0, 1, 1]}


def test_points_beside_a_note():
    with saying(SHORT):
        assert points("node,x,y⏎1,0,5⏎2,1,6,checked⏎3,0,7⏎4,1,8") == {"x": [0, 1, 0, 1], "y": [5, 6, 7, 8]}


def test_points_without_y():
    with saying("(z) was skipped"):
        assert points("x,z⏎0,5⏎1,6⏎2,7⏎3,8") == {"x": [0, 1, 2, 3]}


@pytest.mark.parametrize(
    "text",
    [
        ",x=0.25,x=0.5⏎y=0.25,1,2⏎y=0.5,3,4",
        "y\\x,0.25,0.5⏎y=0.5,3,4⏎y=0.25,1,2",
        "y\\x,0.5,0.25⏎low,2,1⏎high,4,3",
        "y\\x,left,right⏎low,1,2⏎high,3,4",
        ",x=1,x=2⏎1,1,2⏎2,3,4",
        "x=1,x=2⏎1,2⏎3,4",
        "y\\x,1 mm,2 mm⏎1,1,2⏎2,3,4",
        "y\\x,1 mm,2 mm⏎10 mm,3,4⏎5 mm,1,2",
    ],
)
def test_a_square_grid_with_y_down_its_rows(text):
    with saying("y was taken to go down"):
        assert field(written(text), (2, 2)) == [[1, 3], [2, 4]]


def test_a_square_grid_with_x_down_its_rows():
    for text in (",y=1,y=2⏎x=1,1,2⏎x=2,3,4", '"","X1","X2"⏎"1",1,2⏎"2",3,4'):
        with saying(""):
            assert field(written(text), (2, 2)) == [[1, 2], [3, 4]]
    with pytest.raises(gf.InputError, match="both x and y"):
        field(written("x\\y,x=1,x=2⏎a,1,2⏎b,3,4"), (2, 2))


@pytest.mark.parametrize("top", ["% rows cols nnz", "# a small matrix", "i j v"])
def test_a_size_line_below_a_heading(top):
    with saying("size and the number of entries"):
        assert matrix(written(f"{top}⏎3 3 5⏎{ENTRIES}")) == K


def test_plain_entries_named_as_matrix_market():
    with saying("read as entries"):
        assert matrix(written(ENTRIES, "a.mtx")) == K


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("source,target,year⏎0,1,2⏎1,2,2⏎2,3,2", "column 3 (year) was taken for the weights"),
        ("0 1 {'weight': 2.0}⏎1 2 {'weight': 2}⏎2 3 {'weight': np.float64(2.0)}", "3 undirected edges"),
    ],
)
def test_the_weights_of_edges(text, words):
    with saying(words):
        assert matrix(written(text)) == (2 * np.array(PATH)).tolist()


def test_a_range_in_octave_hdf5():
    ends = np.array((0, 1, 0.5), [("base", float), ("limit", float), ("increment", float)])
    with h5py.File("a.h5", "w") as file:
        for name, kind, value in (("t", "double_range", ends), ("f", "matrix", [[1.0], [2], [4]])):
            file.create_group(name).attrs["OCTAVE_NEW_FORMAT"] = 1
            file[name].update(type=np.bytes_(kind), value=value)
    assert source("a.h5", (2,)) == ([0, 0.5, 1], [1, 2, 4])


def test_times_that_cannot_be_read_are_named():
    savemat("a.mat", {"t": np.array([0, 0.5, 1], object), "f": [1, 2, 4]})
    with pytest.raises(gf.InputError, match="holds t as a cell"):
        source("a.mat", (2,))


@pytest.mark.parametrize("header", ["i j k⏎", "I J K⏎"])
def test_columns_headed_i_j_k_are_a_dense_matrix_if_square(header):
    with saying(""):
        assert matrix(written(header + "2 -1 0⏎-0.5 3 0⏎0 0 4")) == K
        assert matrix(written(header + ENTRIES)) == K
    with saying("read as a dense matrix"):
        assert matrix(written(header + "2 1 0⏎1 2 1⏎0 1 2"), "mass") == [[2, 1, 0], [1, 2, 1], [0, 1, 2]]


def test_numbered_columns_beside_a_named_one():
    with saying("labels of the columns"):
        assert field(written("0 1 side⏎7 1.5 a⏎8 -0.25 b⏎9 300 c", column=2)) == U
    with saying("labels of the columns"):
        assert matrix(written("1,2,3,side⏎2,-1,0,a⏎-0.5,3,0,b⏎0,0,4,c")) == K


def test_row_numbers_do_not_pass_for_an_unknown_of_a_source():
    with saying("labels of the rows"):
        assert source(written("t f⏎1 0 0⏎2 0.5 2⏎3 1 4"), (2,)) == ([0, 0.5, 1], [0, 2, 4])
    with saying("column 1 (id) was read as values"):
        assert source(written("id,t,f⏎1,0,0⏎2,1,4"), (2,)) == ([0, 1], [[1, 0], [2, 4]])
