"""Matrices as lists of entries or edges."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from sample_files import ENTRIES, PATH, K, empty_folder, matrix, saying, written  # noqa: F401

import gpufrac as gf

FROM_ZERO = "0 0 2⏎0 1 -1⏎1 0 -0.5⏎1 1 3⏎2 2 4"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ENTRIES, "3 × 3 matrix; indices were counted from 1"),
        (FROM_ZERO, "counted from 0"),
        (ENTRIES.replace(" ", ","), "counted from 1"),
        (ENTRIES.replace(" ", ";").replace(".", ","), "counted from 1"),
        ("i j v⏎" + ENTRIES, ""),
        ("row col data⏎" + FROM_ZERO, ""),
        ("3 3 5⏎" + ENTRIES, "size and the number of entries"),
        ("3 3 5⏎" + FROM_ZERO, "counted from 0"),
        ("3 5⏎" + ENTRIES, "size of the table"),
        ("0 1 2⏎" + ENTRIES, "labels of the columns"),
        ("0 1 2⏎" + FROM_ZERO, "labels of the columns"),
        (ENTRIES.replace("3 3 4", "3 3 1⏎3 3 3"), "repeated ones added"),
        ("⏎".join(reversed(ENTRIES.replace("3 3 4", "3 3 4.0").split("⏎")))[8:] + "⏎3 3 4", "counted from 1"),
        ("0,1,1,2⏎1,1,2,-1⏎2,2,1,-0.5⏎3,2,2,3⏎4,3,3,4", "3 × 3 matrix"),
        (" 0 1 2⏎0 2 -1 0⏎1 -0.5 3 0⏎2 0 0 4", ""),
        ("value,col,row⏎2,1,1⏎-1,2,1⏎-0.5,1,2⏎3,2,2⏎4,3,3", ""),
        ('"","i","j","x"⏎"1",1,1,2⏎"2",1,2,-1⏎"3",2,1,-0.5⏎"4",2,2,3⏎"5",3,3,4', ""),
        ("0,1,2⏎2.0,-1.0,0.0⏎-0.5,3.0,0.0⏎0.0,0.0,4.0", "labels of the columns"),
        (",1,2,3⏎1,2,-1,0⏎2,-0.5,3,0⏎3,0,0,4", "labels of the columns"),
        (",a,b,c⏎a,2,-1,0⏎b,-0.5,3,0⏎c,0,0,4", ""),
    ],
)
def test_entries(text, words):
    with saying(words):
        assert matrix(written(text)) == K


def test_complex_entries_and_entries_in_an_array():
    assert matrix(written("1 1 2 1⏎2 2 3 -1⏎1 2 0 1")) == [[2 + 1j, 1j], [0, 3 - 1j]]
    np.save("a.npy", np.loadtxt(ENTRIES.split("⏎")))
    assert matrix("a.npy") == K


def test_three_entries_are_also_a_dense_matrix():
    with saying("read as a dense matrix"):
        assert matrix(written("1 1 -1⏎2 2 -2⏎3 3 -3")) == [[1, 1, -1], [2, 2, -2], [3, 3, -3]]
    with saying(""):
        assert matrix(written("i j v⏎1 1 -1⏎2 2 -2⏎3 3 -3")) == np.diag([-1, -2, -3]).tolist()
        assert matrix(written("2 1 0⏎1 4 1⏎0 1 2"), "mass") == [[2, 1, 0], [1, 4, 1], [0, 1, 2]]


@pytest.mark.parametrize(
    ("text", "weight"),
    [
        ("1 2⏎2 3⏎3 4", 1),
        ("0,1⏎1,2⏎2,3", 1),
        ("# FromNodeId\tToNodeId⏎0\t1⏎1\t0⏎1\t2⏎2\t1⏎2\t3⏎3\t2⏎3\t3", 1),
        ("0 1 {}⏎1 2 {}⏎2 3 {}", 1),
        ("1 2 0.5⏎2 3 0.5⏎3 4 0.5⏎4 3 0.5", 0.5),
        ("Source,Target,Type,Id,Weight⏎1,2,Undirected,0,2⏎2,3,Undirected,1,2⏎3,4,Undirected,2,2", 2),
    ],
)
def test_edges_give_a_laplacian(text, weight):
    with saying("3 undirected edges"):
        assert matrix(written(text)) == (weight * np.array(PATH)).tolist()


def test_a_graph_diffuses():
    assert np.sort(gf.Matrix(stiffness=written("1 2⏎2 3⏎3 1")).spectrum) == pytest.approx([-3, -3, 0], abs=1e-14)


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        ("1 2⏎2 3⏎3 4", "matrix", "give it as `stiffness`"),
        ("from to weight⏎1 2 1⏎2 1 3⏎2 3 1", "stiffness", "directed graph"),
        ("1 2 1⏎2 3 1⏎3 4 1⏎4 4 1", "stiffness", "entries or weighted edges"),
        ("4 3⏎1 2⏎2 3⏎3 4", "stiffness", "counts of nodes and edges"),
        ("3 3 6⏎" + ENTRIES, "stiffness", "cut short"),
        ("3 3 4⏎0 0 1⏎1 1 1⏎2 2 1⏎3 3 1", "stiffness", "beyond the size 3"),
        ("i j v⏎1 1.5 2⏎2 2 1", "stiffness", "whole numbers"),
        ("i j k m⏎1 1 2 1⏎2 2 1 1", "stiffness", "several columns beside"),
        ("i j v⏎1 1 2⏎2 2 NA", "stiffness", "line 3"),
        ("i j v⏎1 1 2⏎99999999999 2 1", "stiffness", "claims a size"),
        ("NaN,1,0⏎0.5,-3,1⏎0,0.25,-4", "matrix", "nan on line 1"),
        (",1,0⏎0.5,-3,1⏎0,0.25,-4⏎1,1,1", "matrix", "empty cell on line 1"),
        ("i,j,v⏎1,1,⏎1,2,⏎2,2,", "stiffness", "empty cell on line 2"),
        ("1 2 3⏎4 5 6⏎7 8 9⏎10 11 12", "matrix", "holds 4 × 3 values"),
    ],
)
def test_lists_that_cannot_be_trusted(text, key, words):
    with pytest.raises(gf.InputError, match=f"{key} file a.csv") as refusal:
        matrix(written(text), key)
    assert words in str(refusal.value)


def test_gzip():
    text = "%%MatrixMarket matrix coordinate real general⏎3 3 5⏎" + ENTRIES
    Path("a.mtx.gz").write_bytes(packed := gzip.compress(text.replace("⏎", "\n").encode()))
    assert matrix("a.mtx.gz") == K
    for content, words in (
        (packed[:-12], "cut short"),
        (gzip.compress(b"0\n" * 5_100_000), "unpacks to more than 10 MB"),
        (gzip.compress(b"RDX3\n" + bytes(99)), "binary file packed"),
    ):
        Path("a.mtx.gz").write_bytes(content)
        with pytest.raises(gf.InputError, match=words):
            matrix("a.mtx.gz")
