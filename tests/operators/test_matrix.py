import json
import runpy
import sys
import warnings

import direct
import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, ROUGH, assert_close
from sample_matrices import advection, graded, line, slowest
from scipy import linalg, sparse
from scipy.io import mmread

import gpufrac as gf
from gpufrac.recorders.norms import STATISTICS


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("size", [40, 1200])
def test_the_finite_difference_matrix_equals_the_laplacian(boundary, size):
    keys = {"diffusivity": 0.5, "power": 0.75, "angle": 0.1 * (size < 100)}
    grid = gf.Laplacian(size, boundary=boundary, discretization="fd", **keys)
    h = grid.volume
    matrix = gf.Matrix(-sparse.csr_array(direct.second_difference(size, h, boundary)), points=grid.axes()["x"], **keys)
    found, expected = (
        gf.sweep(gf.Problem(operator, source="cos(t*x)", initial=ROUGH), ["be", "l1"], [0.5, 1.4], 30, q=[2, 3, np.inf])
        for operator in (matrix, grid)
    )
    for name in STATISTICS:
        np.testing.assert_allclose(
            found[name] * (1 if name == "ratio" else h ** (1 / found["q"])), expected[name], rtol=1e-10
        )
    assert_close(found["history/steps_30/u"], expected["history/steps_30/u"], 1e-11)
    assert np.all(found["status"] == 1)


def l_shape():
    return [sparse.csr_array(mmread(EXAMPLES / f"l-shape-{name}.mtx")) for name in ("stiffness", "mass")]


def hermitian():
    turn = np.diag(np.exp(1j * np.arange(20)))
    return turn @ advection(20, 0) @ turn.conj().T, np.eye(20)


MATRICES = {
    "finite elements": l_shape,
    "graded elements": lambda: graded(60),
    "advection": lambda: (advection(60, 22), np.eye(60)),
    "advection with mass": lambda: (advection(40, 5) / 41, (np.eye(40) * 4 + np.eye(40, k=1) + np.eye(40, k=-1)) / 246),
    "complex eigenvalues": lambda: (
        np.diag(np.arange(1.0, 21)) + 4 * np.eye(20, k=1) - 2 * np.eye(20, k=-1),
        np.eye(20),
    ),
    "circulant": lambda: (linalg.circulant([2, -1.5, 0, 0, 0, -0.5]), np.eye(6)),
    "hermitian": hermitian,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_against_direct_time_stepping(backend, name):
    stiffness, mass = MATRICES[name]()
    v, w, shape = np.random.default_rng(2).standard_normal((3, mass.shape[0]))
    f = np.cos(3 * np.linspace(0, 1, 31)[:, None] * shape)
    operator = gf.Matrix(stiffness=stiffness, mass=mass)
    problem = gf.Problem(operator, source=lambda t: np.cos(3 * t * shape), initial=v, velocity=w)
    norms = {
        2: lambda rows: np.sqrt(np.sum(rows.conj() * (mass @ rows.T).T, axis=1).real),
        3: direct.lq(3, mass.sum(axis=1)),
    }
    for scheme, alpha, exponents in (("bdf2", 0.6, [2]), ("l1", 1.1, [2, 3])):
        result = gf.sweep(problem, scheme, alpha, 30, q=exponents, history="all", backend=backend)
        u, Au, dtu = direct.with_matrices(scheme, alpha, 1, stiffness, mass, f, v, w)
        assert np.iscomplexobj(result.history().u) == (name == "hermitian")
        assert_close(result.history().u, u, 1e-9)
        for q in exponents:
            for statistic, value in direct.statistics(scheme, alpha, 1 / 30, 2, norms[q], u, Au, dtu, f).items():
                assert result.sel(q=q)[statistic].item() == pytest.approx(value, rel=1e-9), statistic


@pytest.mark.parametrize(
    "matrix", [[[-1, 1], [0, -1]], [[0, 1], [0, 0]], -advection(100, 60)], ids=["defective", "nilpotent", "advection"]
)
def test_the_theory_and_a_power_need_sound_eigenvectors(matrix):
    with pytest.raises(gf.InputError, match="condition number"):
        gf.max_tau(gf.Matrix(matrix), "cn", 1.5)
    with pytest.raises(gf.InputError, match="condition number"):
        gf.solve(gf.Problem(gf.Matrix(matrix, power=2), initial=1), "be", 0.5, 4)


def test_lost_digits_of_a_symmetric_problem_are_announced():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 30)))[0]
    matrix = (rotation * np.geomspace(1, 1e9, 30)) @ rotation.T
    with pytest.warns(gf.Notice, match="diagonalised only to"):
        slowest(stiffness=matrix + matrix.T + np.eye(30), mass=matrix + matrix.T)


@pytest.mark.parametrize("modes", [None, 10])
def test_penalised_boundary_rows_leave_the_slow_modes_right(modes):
    stiffness = advection(100, 0)
    stiffness[0, 0] = stiffness[-1, -1] = 1e30
    expected = np.linalg.eigvalsh(stiffness[1:-1, 1:-1])[:10]
    with pytest.warns(gf.Notice, match="2 of 100 rows with a penalty"):
        assert_close(slowest(stiffness=stiffness, modes=modes)[:10], expected, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["advection", "complex eigenvalues"])
def test_limits_use_the_numerical_range(name):
    matrix = -MATRICES[name]()[0]
    turns = np.exp(2j * np.pi * np.arange(2000) / 2000)[:, None, None] * matrix
    vectors = np.linalg.eigh(turns + turns.conj().transpose(0, 2, 1))[1][..., -1]
    boundary = np.sum(vectors.conj() * (vectors @ matrix.T), axis=1)
    radius, angle, alpha = np.abs(boundary).max(), np.abs(np.angle(boundary)).min(), 0.9
    result = gf.sweep(gf.Problem(gf.Matrix(matrix)), "explicit", alpha, 4)
    assert radius * (1 - 1e-12) <= result.attrs["numerical_radius"] <= radius * (1 + 1e-5)
    assert angle - 1e-5 <= result.attrs["numerical_range_angle"] <= angle + 1e-12
    expected = 2 * np.sin((angle - alpha * np.pi / 2) / (2 - alpha)) / radius ** (1 / alpha)
    assert result["max_tau"].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_sector_bound_of_a_non_normal_matrix(monkeypatch):
    matrix, alpha = np.array([[-1.0, 30], [0, -5]]), 1.2
    z = np.geomspace(0.01, 1e3, 20_000)[:, None, None] * np.exp(0.5j * np.pi * alpha)
    expected = np.linalg.norm(np.linalg.inv(np.eye(2) - matrix / z), 2, axis=(1, 2)).max()
    assert gf.sector_bound(gf.Matrix(matrix), alpha) == pytest.approx(expected, rel=1e-6)
    assert gf.max_tau(gf.Matrix(matrix), "explicit", alpha) == 0
    assert gf.max_tau(gf.Matrix(matrix), "be", alpha) == np.inf
    monkeypatch.setattr("gpufrac.analysis.stability._SUPREMUM_WORK", 0)
    result = gf.sweep(gf.Problem(gf.Matrix(matrix)), "be", alpha, 2)
    assert result["sector_bound"].item() >= expected
    assert result.to_xarray().sector_bound.attrs["kind"] == "upper bound"


@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_keeps_its_zero_eigenvalues(directed):
    weights = np.random.default_rng(3).random((30, 30))
    weights = linalg.block_diag(*[weights if directed else weights + weights.T] * 2)
    problem = gf.Problem(gf.Matrix(weights - np.diag(weights.sum(axis=1)), power=0.5), initial=1)
    found = gf.solve(problem, "be", 1.5, 10)
    assert found.status == "ok"
    assert_close(found.u, np.ones((11, 60)), 1e-12)


@pytest.mark.slow
def test_the_slowest_modes_of_a_large_problem():
    size, kept = 20_000, 30
    h, x = 1 / (size + 1), np.arange(1, size + 1) / (size + 1)
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)) / h
    with pytest.raises(gf.InputError, match=r"may have 8,000 for that.*set modes"):
        gf.solve(gf.Problem(gf.Matrix(stiffness=stiffness, power=0.5)), "be", 0.5, 4)
    operator = gf.Matrix(stiffness=stiffness, mass=h * sparse.eye_array(size), points=x, modes=kept)
    smooth = "sin(pi*x) + sin(30*pi*x)"
    with pytest.warns(gf.Notice, match=r"leave out, in L2: 57\.7% of initial"):
        found = gf.sweep(
            gf.Problem(operator, initial=f"{smooth} + sin(31*pi*x)", source="t*sin(pi*x)"), "l1", 0.5, 20, q=[2, 4]
        )
    grid = gf.Problem(gf.Laplacian(size, discretization="fd"), initial=smooth, source="t*sin(pi*x)")
    expected = gf.sweep(grid, "l1", 0.5, 20, q=[2, 4])
    assert_close(found.history().u, expected.history().u, 1e-9)
    assert_close(found["norm_u"], expected["norm_u"], 1e-9)
    assert json.loads(found.attrs["left_out"]) == pytest.approx({"initial": 3**-0.5, "source": 0}, abs=1e-8)


def test_the_wrong_sign_gets_a_notice():
    with pytest.warns(gf.Notice, match="every mode of matrix grows.*`stiffness`"):
        assert gf.solve(gf.Problem(gf.Matrix(advection(5, 0)), T=0.01, initial=1), "be", 0.5, 400).status == "unstable"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "either `matrix`"),
        ({"matrix": np.eye(2), "mass": np.eye(2)}, "goes with `stiffness`"),
        ({"matrix": np.ones((2, 3))}, "square"),
        ({"stiffness": np.eye(2), "mass": np.eye(3)}, "has 3 rows"),
        ({"stiffness": np.eye(2), "mass": [[1, 2], [2, 1]]}, "positive definite"),
        ({"stiffness": np.eye(2), "mass": [[0, 1], [1, 0]]}, "positive definite"),
        ({"stiffness": np.eye(2), "mass": [[1, 0], [0, 0]]}, "positive definite"),
        ({"stiffness": np.eye(2), "mass": [1, 0]}, "positive definite"),
        ({"stiffness": np.eye(2), "mass": [1, 2, 3]}, "or the 2 values of its diagonal"),
        ({"stiffness": line(5), "drop_fixed": True}, "has 0 of 5 rows"),
        ({"stiffness": line(5), "drop_fixed": [0, 4]}, "must be true or false"),
        ({"stiffness": np.eye(2), "points": np.ones((3, 4))}, "2 rows of 1 to 3"),
        ({"stiffness": advection(9, 1), "modes": 3}, "needs a symmetric"),
        ({"stiffness": sparse.eye_array(3000, k=1), "power": 2}, "may have 2,500"),
        ({"matrix": np.diag([1, -1]), "power": 0.5}, "power = 0.5 is not defined"),
    ],
)
def test_bad_matrices(keys, words):
    with pytest.raises(gf.InputError, match=words):
        gf.solve(gf.Problem(gf.Matrix(**keys)), "be", 0.5, 2)


def test_the_script_remakes_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "data" / "make_l_shape.py"))
    remade = gf.Matrix(stiffness=tmp_path / "l-shape-stiffness.mtx", mass=tmp_path / "l-shape-mass.mtx")
    stiffness, mass = l_shape()
    assert_close(remade.spectrum, gf.Matrix(stiffness=stiffness, mass=mass).spectrum, 1e-12)
    assert -remade.spectrum.max() == pytest.approx(9.6397, rel=0.015)  # of the L-shaped membrane


@pytest.mark.parametrize("name", ["finite elements", "graph", "hermitian"])
def test_the_slowest_modes_are_those_of_the_full_decomposition(name):
    if name == "graph":
        ring = np.roll(np.eye(300), 1, 0) * np.random.default_rng(4).uniform(1, 2, 300)
        stiffness, mass = np.diag((ring + ring.T).sum(axis=1)) - ring - ring.T, None
    else:
        stiffness, mass = MATRICES[name]()
    with warnings.catch_warnings(action="error", category=gf.Notice):
        some, every = (np.sort(gf.Matrix(stiffness=stiffness, mass=mass, modes=k).spectrum) for k in (6, None))
    np.testing.assert_allclose(some, every[-6:], rtol=1e-10)


def test_a_mass_matrix_with_a_row_sum_of_zero_is_lumped_by_its_diagonal():
    mass = np.array([[1.0, -1.0], [-1.0, 3.0]])
    problem = gf.Problem(gf.Matrix(stiffness=np.zeros((2, 2)), mass=mass), initial=[2, 1])
    with pytest.warns(gf.Notice, match="scaled diagonal"):
        norms = gf.sweep(problem, "be", 0.5, 4, q=[1, 2])["norm_u"].ravel()
    assert norms == pytest.approx([0.5 * 2 + 1.5 * 1, 3**0.5])
