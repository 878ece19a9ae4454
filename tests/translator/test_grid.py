"""Kernels on a grid against the same functions run by Python, in vector code and in emulated CUDA."""

import re
import sys
from itertools import product

import numpy as np
import pytest

from gpufrac.backend.installation import working_cupy
from gpufrac.translator.grid.cuda import cuda_source
from gpufrac.translator.grid.signature import SPAN, GridArray, GridKernel, nearby, shares
from gpufrac.translator.grid_runner import run_on_cpu, run_on_device

AXES = {"rows": "rows", "columns": "columns", "along": "steps"}


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUFRAC_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture(params=[2, 4, 8, 16, "emulated", "emulated-reversed", pytest.param("cuda", marks=pytest.mark.gpu)])
def run(request):
    """Runs a kernel for some tasks, each with its rows and columns, and changes their arrays in place."""

    def on_cpu(kernel, tasks):
        for (rows, columns), arguments in tasks:
            run_on_cpu(kernel, arguments, range(rows), range(columns), request.param)

    def on_device(kernel, tasks):
        cupy = working_cupy()
        uploaded = [[cupy.asarray(array) for array in arguments] for _, arguments in tasks]
        run_on_device(cupy, kernel, uploaded)
        for (_, arguments), results in zip(tasks, uploaded, strict=True):
            for array, result in zip(arguments, results, strict=True):
                array[...] = cupy.asnumpy(result)

    if isinstance(request.param, int):
        return on_cpu
    if request.param == "cuda":
        pytest.importorskip("cupy")
    else:
        request.getfixturevalue("device").reverse = request.param.endswith("reversed")
    return on_device


def filters(row, column, span, picks, gains, state, path, totals):
    """A chain of filters in each column. Its shares are infinite in a spare lane, which holds zeros."""
    with nearby(state[row, :, column]) as chain:
        for first in range(span.start, span.stop, 4):
            with shares(totals[row], first, 4) as share:
                for i in range(4):
                    if first + i < span.stop:
                        chain[0] = gains[row, picks[first + i]] * chain[0] + 1
                        later = chain[1:]
                        for link in range(len(later)):
                            later[link] = 0.5 * later[link] + 0.5 * chain[link]
                        path[row, first + i, column] = chain[-1]
                    share[0, i] += chain[-1].real
                    share[1, i] += 1 / path[row, 0, column].real if first + i > 0 else 0.0


def filters_kernel(number):
    arguments = (
        GridArray(("steps",), int),
        GridArray(("rows", 3), number),
        GridArray(("rows", "links", "columns"), number),
        GridArray(("rows", "steps", "columns"), number),
        GridArray(("rows", 2, "steps")),
    )
    return GridKernel(f"filters {number}", filters, arguments, nearby_axis="links", **AXES)


def filters_task(random, number, rows, columns, steps):
    def numbers(*shape):
        return random.random(shape) + 0.1j * random.random(shape) if number is complex else random.random(shape)

    picks = random.integers(3, size=steps).astype(np.int32)
    state = numbers(rows, random.integers(1, 5), columns)
    return [picks, 0.8 * numbers(rows, 3), state, numbers(rows, steps, columns), random.random((rows, 2, steps))]


@pytest.mark.slow
@pytest.mark.parametrize("number", [float, complex])
def test_every_point_gets_what_python_gives_it(run, number):
    random = np.random.default_rng(0)
    shapes = [(1, 1, 1), (2, 16, 8), (1, 33, 7), (150, 1, 3), (2, 17, SPAN + 5), *random.integers(1, 24, (6, 3))]
    tasks = [((rows, columns), filters_task(random, number, rows, columns, steps)) for rows, columns, steps in shapes]
    expected = [[array.copy() for array in arguments] for _, arguments in tasks]
    for (rows, columns, steps), arguments in zip(shapes, expected, strict=True):
        for row, column in product(range(rows), range(columns)):
            filters(row, column, slice(0, steps), *arguments)
    run(filters_kernel(number), tasks)
    for (_, found), wanted in zip(tasks, expected, strict=True):
        for array, reference in zip(found, wanted, strict=True):
            np.testing.assert_allclose(array, reference, rtol=1e-13)


@pytest.mark.slow
def test_a_cpu_touches_only_its_part_of_the_grid():
    arguments = filters_task(np.random.default_rng(0), float, 3, 20, 5)
    before = arguments[3].copy()
    run_on_cpu(filters_kernel(float), arguments, range(1, 2), range(4, 15), 4)
    is_inside = np.zeros(before.shape, bool)
    is_inside[1, :, 4:15] = True
    assert np.array_equal(arguments[3] != before, is_inside)


def marks_last_step(row, column, span, array):
    array[row, -1, column] = 7.0


LARGE = GridKernel("large", marks_last_step, (GridArray(("rows", "steps", "columns")),), **AXES)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the file would take all its room there")
def test_a_cpu_reaches_more_elements_than_an_int_can_count(tmp_path):
    array = np.memmap(tmp_path / "sparse", float, "w+", shape=(3, 2, 2**29))
    run_on_cpu(LARGE, [array], range(2, 3), range(2), 4)
    assert array[2, 1, :3].tolist() == [7, 7, 0]
    (tmp_path / "sparse").unlink()


def test_a_gpu_indexes_with_64_bits():
    source = cuda_source(LARGE)
    (index,) = re.findall(r"\[(v\d+)\] = 7\.0", source)
    assert f"const long long {index} =" in source


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "wrong", "error"),
    [
        (0, np.zeros(5, np.int64), TypeError),
        (1, np.zeros((2, 4)), ValueError),
        (3, np.zeros((2, 5, 6))[..., ::2], TypeError),
        (3, np.zeros((2, 5, 4)), ValueError),
        (3, np.zeros((2, 5)), ValueError),
    ],
)
def test_an_array_that_does_not_fit_its_description_is_refused(place, wrong, error):
    arguments = filters_task(np.random.default_rng(0), float, 2, 3, 5)
    arguments[place] = wrong
    with pytest.raises(error):
        run_on_cpu(filters_kernel(float), arguments, range(2), range(3), 4)


def computes_with_the_column(row, column, span, array):
    array[row, 0, column] = column + 1


def has_the_column_first(row, column, span, array):
    array[row, 0, column] = array[row, column][0]


def writes_to_another_column(row, column, span, array):
    array[row, 0, 0] = 1.0


def branches_by_column(row, column, span, array):
    if array[row, 0, column] > 0:
        array[row, 1, column] = 1.0


def copies_an_axis_without_room(row, column, span, array):
    with nearby(array[row, :, column]) as vector:
        vector[0] = 1.0


def slices_up_to_an_unknown_end(row, column, span, array):
    array[row, :row, column] = 1.0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (computes_with_the_column, "'Column'"),
        (has_the_column_first, "must be the last index"),
        (writes_to_another_column, "only to its own column"),
        (branches_by_column, "must not depend on the column"),
        (copies_an_axis_without_room, "nearby_axis"),
        (slices_up_to_an_unknown_end, "only a start"),
    ],
)
def test_what_the_lanes_could_not_do_together_is_refused(function, message):
    kernel = GridKernel(function.__name__, function, LARGE.arguments, **AXES)
    with pytest.raises(TypeError, match=message):
        run_on_cpu(kernel, [np.ones((2, 2, 2))], range(2), range(2), 4)
