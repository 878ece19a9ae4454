"""Probes and output times, against closed forms and finite elements."""

import warnings

import numpy as np
import pytest
import skfem
from helpers import ROUGH, assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfcx, gamma
from skfem.models import laplace, mass

import gpufrac as gf


def probed(operator, probes, initial, **options):
    """At t = 0."""
    found = gf.solve(gf.Problem(operator, initial=initial), "be", 0.5, 1, times=0, probes=probes, **options).probes
    return np.concatenate(list(found.values()))


def test_a_relaxing_mode(backend):
    # E_{1/2}(−z) = erfcx(z); and the trapezoidal rule on n cells gives ∫ sin(πx) = cot(π/2n)/n.
    problem = gf.Problem(gf.Laplacian(31, diffusivity="D"), initial="sin(pi*x)", parameters={"D": [0.05, 0.2]})
    probes = {"off": {"x": 0.3}, "mass": {"integral": 1}, "mode": {"integral": "sin(pi*x)"}, "node": {"index": 7}}
    result = gf.sweep(problem, "bdf4c", 0.5, 512, times=[0, 0.5, 1], probes=probes, fields=False, backend=backend)
    for value in (0.05, 0.2):
        solution = result.history(D=value)
        shapes = [np.sin(0.3 * np.pi), 1 / np.tan(np.pi / 64) / 32, 0.5, np.sin(np.pi / 4)]
        assert_close(list(solution.probes.values()), np.outer(shapes, erfcx(value * np.pi**2 * solution.t**0.5)), 1e-10)
        assert solution.u.shape == (3, 0)


def test_the_mean_squared_displacement_of_a_point_release():
    operator = gf.Laplacian(401, length=40.1, boundary="neumann", discretization="fd", diffusivity=0.3)
    probes = {"msd": {"integral": "(x - 20.05)^2"}, "mass": {"integral": 1}}
    problem = gf.Problem(operator, initial="10 * (abs(x - 20.05) < 0.01)")
    solution = gf.solve(problem, "bdf4c", 0.7, 1000, times=[0.3, 1], probes=probes, fields=False)
    assert_close(solution.probes["msd"], 0.6 * solution.t**0.7 / gamma(1.7), 1e-10)
    assert_close(solution.probes["mass"], [1, 1], 1e-13)


WAVES = {
    "dirichlet": lambda x, n: np.sin(np.pi * x) + np.sin(n * np.pi * x),
    "neumann": lambda x, n: 2 + np.cos((n - 1) * np.pi * x),
    "periodic": lambda x, n: 2 + np.sin((n - 1) // 2 * 2 * np.pi * x + 1) + np.cos(n // 2 * 2 * np.pi * x),
}


@given(
    boundary=st.sampled_from(list(WAVES)),
    sizes=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    shares=st.lists(st.sampled_from([0, 1]) | st.floats(0, 1), min_size=3, max_size=3),
)
def test_a_point_is_exact_for_the_shortest_waves(boundary, sizes, shares):
    lengths = [2, 0.5, 3][: len(sizes)]

    def field(*point):
        return np.prod([WAVES[boundary](x / side, n) for x, side, n in zip(point, lengths, sizes, strict=True)], axis=0)

    point = dict(zip("xyz", np.multiply(lengths, shares[: len(sizes)]), strict=False))
    found = probed(gf.Laplacian(sizes, length=lengths, boundary=boundary), {"a": point}, field)
    assert found.item() == pytest.approx(field(*point.values()), abs=1e-12)


def test_probes_equal_the_same_sums_of_the_field(backend):
    problem = gf.Problem(gf.Laplacian([5, 3], length=[3, 1]), source="cos(t*x)", initial=ROUGH)
    probes = {"node": {"x": 1, "y": 0.75}, "same": {"index": 5}, "wave": {"integral": "exp(-1j*x)"}}
    solution = gf.solve(problem, "bdf2c", 0.5, 40, probes=probes, backend=backend)
    assert_close([solution.probes["node"], solution.probes["same"]], [solution.u[:, 1, 2]] * 2, 1e-14)
    assert_close(solution.probes["wave"], solution.u.sum(axis=2) @ np.exp(-1j * solution.coords["x"]) / 8, 1e-14)


def test_a_real_matrix_with_complex_modes_has_real_probes(backend):
    problem = gf.Problem(gf.Matrix([[-1, 5], [-2, -1]]), initial=[1, 2])
    solution = gf.solve(problem, "be", 0.5, 9, probes={"a": {"integral": [3, -1]}}, backend=backend)
    assert solution.probes["a"].dtype == float
    assert_close(solution.probes["a"], solution.u @ [3, -1], 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [False, True], ids=["free", "fixed"])
@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine(np.linspace(0, 1, 9) ** 2), skfem.ElementLineP1()),
        (skfem.MeshTri.init_lshaped().refined(2).scaled([1, 0.05]), skfem.ElementTriP1()),
        (skfem.MeshTri().refined(3).morphed(lambda x: x[0] + 5 * x[1], lambda x: x[1]), skfem.ElementTriP1()),
        (skfem.MeshTet.init_ball(2), skfem.ElementTetP1()),
    ],
    ids=["line", "flat L", "sheared", "ball"],
)
def test_linear_elements_are_interpolated_and_integrated_exactly(mesh, element, fixed):
    basis, random = skfem.Basis(mesh, element), np.random.default_rng(0)
    stiffness, whole_mass, u = laplace.assemble(basis), mass.assemble(basis), random.random(basis.N)
    if fixed:
        stiffness, u[mesh.boundary_nodes()] = skfem.enforce(stiffness, D=mesh.boundary_nodes()), 0
    operator = gf.Matrix(stiffness=stiffness, mass=whole_mass, points=mesh.p.T, drop_fixed=fixed)
    corners = mesh.p[:, mesh.t[:, random.integers(mesh.nelements, size=150)]]
    points = np.einsum("dcp,pc->dp", corners, random.dirichlet(np.ones(len(mesh.t)), 150))
    probes = {str(place): dict(zip("xyz", point, strict=False)) for place, point in enumerate(points.T)}
    expected = [*(basis.probes(points) @ u), (1 + mesh.p[0]) @ whole_mass @ u]
    assert_close(probed(operator, probes | {"total": {"integral": "1 + x"}}, u), expected, 1e-11)


def test_the_notch_of_a_mesh_is_outside():
    mesh = skfem.MeshTri.init_lshaped().refined(3)
    operator = gf.Matrix(stiffness=laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1())), points=mesh.p.T)
    assert probed(operator, {"a": {"x": -0.3, "y": 0.21}}, "x + 2*y") == pytest.approx(0.12)
    for x, y in ((0.3, 0.3), (0.5, 0.01), (2, 0)):
        with pytest.raises(gf.InputError, match=rf"probes\.a = .*: x = {x}, y = {y} is outside the mesh"):
            probed(operator, {"a": {"x": x, "y": y}}, 1)


def test_without_fields_the_file_does_not_grow_with_the_grid(tmp_path):
    for size in (7, 70_000):
        problem = gf.Problem(gf.Laplacian(size), initial=1)
        gf.sweep(problem, "be", 0.5, 4, probes={"a": {"x": 0.5}}, fields=False, output=tmp_path / f"{size}.h5")
    assert (tmp_path / "70000.h5").stat().st_size < (tmp_path / "7.h5").stat().st_size + 100


def test_times_move_to_the_nearest_step_with_a_notice():
    problem = gf.Problem(gf.Diagonal([-1]), T=2, initial=1)
    with pytest.warns(gf.Notice, match="with steps = 8, 4 of 5 do, such as 0.1 to 0, and 4 different ones are left"):
        result = gf.sweep(problem, "be", 1, [200, 8], times=[1.3, 0.1, 2, 0.4, 0.45])
    assert result.history(steps=8).t.tolist() == [0, 0.5, 1.25, 2]
    assert_close(result.history(steps=8).u[:, 0], 1.25 ** -np.array([0.0, 2, 5, 8]), 1e-14)
    assert result.history(steps=8, t=[0.4, 1.3]).t.tolist() == [0.5, 1.25]
    with pytest.raises(gf.InputError, match=r"2\.1 is not in this result"):
        result.history(steps=8, t=2.1)
    assert_close(result.history(steps=200).t, [0.1, 0.4, 0.45, 1.3, 2], 1e-15)


def test_times_on_the_steps_need_no_notice():
    problem = gf.Problem(gf.Diagonal([-1]), T="2*pi/3", initial=1)
    with warnings.catch_warnings(action="error", category=gf.Notice):
        solution = gf.solve(problem, "be", 1, 30, times={"start": 0, "stop": "2*pi/3", "num": 11})
    assert (len(solution.t), solution.t[-1]) == (11, problem.T)


@pytest.mark.parametrize(
    "text", ["0.25\n1\n0.5\n", "0.25, 0.5, 1", "Time (s);c\n0,25;7\n0,5;8\n0,5;8\n1;9\n", "c,t\n7,0.25\n8,0.5\n9,1\n"]
)
def test_times_from_a_file(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    for times in (tmp_path / "t.csv", str(tmp_path / "t.csv"), {"file": tmp_path / "t.csv"}):
        assert gf.solve(gf.Problem(gf.Diagonal([-1])), "be", 1, 4, times=times).t.tolist() == [0.25, 0.5, 1]


def test_a_point_in_a_tiny_cell_is_not_moved_to_a_node():
    x = np.r_[0, np.geomspace(1e-12, 1, 25)]
    found = probed(gf.Matrix(-np.eye(26), points=x), {"a": {"x": 6e-10}}, "x^0.1")
    assert found.item() == pytest.approx(np.interp(6e-10, x, x**0.1), rel=1e-13)
