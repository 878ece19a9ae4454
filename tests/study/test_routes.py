"""Reduced bases and factorisations, against modes and direct stepping."""

import sys

import direct
import numpy as np
import pytest
import skfem
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from skfem.models import laplace, mass

import gpufrac as gf
from gpufrac.operators.matrix.matrix import Matrix
from gpufrac.operators.operator import NoModesError
from gpufrac.operators.sparse import factors

pytestmark = pytest.mark.filterwarnings("ignore::gpufrac.Notice")


def grid_matrix(*sizes, boundary="dirichlet"):
    whole = sparse.csr_array((1, 1))
    for size in sizes:
        spacing = 1 / (size + (boundary == "dirichlet"))
        whole = sparse.kronsum(sparse.csr_array(direct.second_difference(size, spacing, boundary)), whole)
    return sparse.csr_array(whole)


def patch(*sizes):
    values = np.zeros(sizes)
    values[: sizes[0] // 2, sizes[1] // 7 : sizes[1] // 2] = 1
    return values


@pytest.fixture
def no_modes(monkeypatch):
    """Small matrices take the routes of large ones."""

    def refuse(self):
        raise NoModesError

    monkeypatch.setattr(Matrix, "check_modes", refuse)


def assert_equals_fd(sizes, boundary="dirichlet", T=1, data=None, **keys):
    data = data or {"initial": patch(*sizes)}
    flat = {name: values.ravel() for name, values in data.items()}
    found = gf.sweep(gf.Problem(gf.Matrix(stiffness=grid_matrix(*sizes, boundary=boundary)), T, **flat), **keys)
    laplacian = gf.Laplacian(sizes, boundary=boundary, discretization="fd")
    keys |= {"tolerance": 1e-12} if "tolerance" in keys else {}
    expected = gf.sweep(gf.Problem(laplacian, T, **data), **keys)
    assert found.attrs["route"].startswith("reduced basis")
    assert found.attrs["basis_error"] <= 1e-9
    assert np.all(found["status"] == 1)
    errors = []
    for alpha in found["alpha"]:
        ours, theirs = (own.history(alpha=alpha).u.reshape(-1, np.prod(sizes)) for own in (found, expected))
        errors.append(np.linalg.norm(ours - theirs, axis=1).max() / np.linalg.norm(theirs, axis=1).max())
        assert_close(ours, theirs, 1e-9)
    for name in ("norm_u", "norm_Au", "norm_dtu") if "steps" in keys else ():
        np.testing.assert_allclose(found[name] * np.sqrt(laplacian.volume), expected[name], rtol=1e-9)
    return max(errors), found, expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps", [{"scheme": "bdf2c", "steps": 512}, pytest.param({"tolerance": 1e-10}, marks=pytest.mark.slow)]
)
def test_the_five_point_laplacian_of_50_000_unknowns(steps):
    assert_equals_fd([250, 200], alpha=[0.2, 0.95, 1.4, 1.7], history=9, **steps)


@pytest.mark.slow
def test_a_reduced_basis_keeps_the_theory(backend):
    _, found, expected = assert_equals_fd([60, 50], scheme="l1", alpha=0.6, steps=32, p=[1, 4], backend=backend)
    for name in ("max_tau", "sector_bound", "ratio_initial"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)
    assert 1 <= found.attrs["numerical_radius"] / expected.attrs["numerical_radius"] < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("count", [10, pytest.param(40, marks=pytest.mark.slow)])
def test_how_often_the_estimate_of_a_basis_lies(count):
    random, excesses = np.random.default_rng(1), []
    for _ in range(count):
        sizes, boundary = random.integers(51, 70, 2).tolist(), random.choice(["dirichlet", "neumann", "periodic"])
        shapes = [patch(*sizes), random.standard_normal(sizes), np.eye(1, np.prod(sizes), 777).reshape(sizes)]
        data = {name: shapes[random.integers(3)] for name in random.choice(["initial", "source", "velocity"], 2)}
        keys = {"scheme": random.choice(["be", "bdf2", "radau5"]), "steps": int(2 ** random.integers(3, 10))}
        keys |= {"alpha": [random.uniform(1, 1.8)], "T": 10 ** random.uniform(-4, 4), "history": 17}
        error, found, _ = assert_equals_fd(sizes, str(boundary), data=data, **keys)
        excesses.append(error / (found.attrs["basis_error"] + 1e-12))
    assert max(excesses) < 1


def finite_elements(element, refinements):
    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(refinements), element)
    return laplace.assemble(basis), mass.assemble(basis), basis


@pytest.mark.slow
@pytest.mark.parametrize(("source", "route"), [("t*x + y", "reduced basis"), ("cos(t*x*y)", "sparse factorisations")])
@pytest.mark.parametrize(("scheme", "alpha"), [("be", 0.5), pytest.param("bdf2", 1.4, marks=pytest.mark.slow)])
def test_finite_elements_match_direct_stepping(source, route, scheme, alpha):
    stiffness, masses, basis = finite_elements(skfem.ElementTriP2(), 5)
    (x, y), free = basis.doflocs, basis.complement_dofs(basis.get_dofs())
    operator = gf.Matrix(
        stiffness=skfem.enforce(stiffness, D=basis.get_dofs()), mass=masses, points=basis.doflocs.T, drop_fixed=True
    )
    assert len(free) > 8000
    problem = gf.Problem(operator, source=source, initial="x < 0.1", velocity="y")
    result = gf.sweep(problem, scheme, alpha, 20, history="all", probes={"total": {"integral": 1}})
    assert result.attrs["route"].startswith(route)
    t, (stiffness, own) = np.linspace(0, 1, 21)[:, None], (one[free][:, free] for one in (stiffness, masses))
    f = (t * x + y if route == "reduced basis" else np.cos(t * x * y))[:, free]
    u, Au, dtu = direct.with_matrices(scheme, alpha, 1, stiffness, own, f, 1.0 * (x < 0.1)[free], y[free])
    assert_close(result.history().u[:, free], u.real, 1e-9)
    assert not np.delete(result.history().u[1:], free, axis=1).any()
    assert_close(result.history().probes["total"], u.real @ masses[free].sum(axis=1).A1, 1e-9)
    norm = lambda rows: np.sqrt(np.sum(rows.conj() * (own @ rows.T).T, axis=1).real)  # noqa: E731
    for name, value in direct.statistics(scheme, alpha, 1 / 20, 2, norm, u, Au, dtu, f).items():
        assert result[name].item() == pytest.approx(value, rel=1e-9), name


JORDAN = np.eye(6, k=1) * 3 - 2 * np.eye(6)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "bdf2", "l1", "cn", "explicit"])
@pytest.mark.parametrize(("alpha", "angle"), [(0.5, 0), (1.4, 0), (0.8, 0.4)])
def test_a_jordan_block_matches_direct_stepping(scheme, alpha, angle):
    v, t = np.arange(6.0), np.linspace(0, 1, 101)[:, None]
    problem = gf.Problem(
        gf.Matrix(JORDAN, angle=angle, diffusivity="D"),
        source="cos(t)",
        initial=v,
        velocity=1,
        parameters={"D": [1, 0.5]},
    )
    result = gf.sweep(problem, scheme, alpha, 100, history="all")
    stiffness = -0.5 * np.exp(1j * angle) * JORDAN
    u, *_ = direct.with_matrices(scheme, alpha, 1, stiffness, np.eye(6), np.cos(t) * v**0, v, v**0)
    assert_close(result.history(D=0.5).u, u, 1e-12)
    assert "max_tau" not in result
    assert np.isnan(result.attrs["sector_angle"])


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), digits=st.integers(4, 11))
def test_defective_matrices_meet_the_tolerance(seed, digits):
    random = np.random.default_rng(seed)
    size, rate = random.integers(2, 12), 10 ** random.uniform(-1, 2)
    blocks = np.diag(random.choice([0.02, -1, -30], size)) + np.triu(random.standard_normal((size, size)), 1)
    blocks[0, 0] = blocks[1, 1]
    matrix, v = rate * (blocks + 1j * random.choice([0, 1]) * np.eye(size)), random.standard_normal(size)
    result = gf.sweep(gf.Problem(gf.Matrix(matrix), initial=v), alpha=1, tolerance=10.0**-digits, history=6)
    found = result.history()
    exact = np.array([linalg.expm(t * matrix) @ v for t in found.t])
    assert found.status == "ok"
    assert np.linalg.norm(found.u - exact, axis=1).max() <= 10.0**-digits * np.linalg.norm(exact, axis=1).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        pytest.param({"tolerance": 1e-9}, marks=pytest.mark.slow),
        {"scheme": "bdf3c", "steps": 20},
        {"scheme": "radau5", "steps": 8},
    ],
)
def test_a_nonlinear_system_with_a_mass_matrix(steps, request):
    stiffness, masses, basis = finite_elements(skfem.ElementTriP1(), 3)
    unknowns = {
        "a": {"source": "-50*a^3*(x > 0) + b", "initial": "1 + x"},
        "b": {"source": "a*b - b", "initial": 0.1, "order": 0.9, "diffusivity": 0.1},
    }
    problem = gf.Problem(gf.Matrix(stiffness=stiffness, mass=masses, points=basis.doflocs.T), unknowns=unknowns)
    expected = gf.sweep(problem, alpha=[0.5, 0.8], **steps, history=3)
    request.getfixturevalue("no_modes")
    found = gf.sweep(problem, alpha=[0.5, 0.8], **steps, history=3)
    assert "route" in found.attrs.keys() - expected.attrs.keys()
    for alpha in (0.5, 0.8):
        assert_close(found.history(alpha=alpha).u, expected.history(alpha=alpha).u, 1e-9)
    np.testing.assert_allclose(found["norm_u"], expected["norm_u"], rtol=1e-6)


def test_a_stiff_source_on_a_large_grid():
    """u = (1 + t)·x is exact in the cells."""
    source = "x*t^(1 - alpha)/gamma(2 - alpha) - 1e7*(x > 0.5)*(u^3 - ((1 + t)*x)^3)"
    found = gf.solve(gf.Problem(gf.Diffusion(3000, right="1 + t"), source=source, initial="x"), alpha=0.5, history=3)
    assert found.status == "ok"
    assert_close(found.u, (1 + found.t[:, None]) * found.coords["x"], 1e-8)


@pytest.mark.slow
def test_a_fine_mesh_keeps_the_digits_of_its_slow_modes():
    size = 100_000
    fine = gf.Problem(gf.Diffusion(size, flow=1e-14), initial="sin(pi*x)")
    rate = (2 * size * np.sin(np.pi / size / 2)) ** 2
    expected = gf.solve(gf.Problem(gf.Diagonal([-rate]), initial=1), "be", 0.5, 8).u
    found = gf.solve(fine, "be", 0.5, 8)
    assert_close(found.u, expected * np.sin(np.pi * found.coords["x"]), 1e-12)


@pytest.mark.slow
def test_factors_are_reused_while_the_step_repeats(monkeypatch):
    made, plain = [], factors.Structure.factorised
    monkeypatch.setattr(factors.Structure, "factorised", lambda self, values: made.append(1) or plain(self, values))
    operator = gf.Diffusion([30, 30], flow=[1, 1], left="sin(60*t)")
    for source, keys, most in [(0, {}, 1), (0, {"scheme": "radau5"}, 1), ("-u^2", {}, 3)]:
        made.clear()
        gf.solve(gf.Problem(operator, source=source), **{"scheme": "bdf2c", "alpha": 0.8, "steps": 100} | keys)
        assert 1 <= len(made) <= most
    made.clear()
    result = gf.sweep(gf.Problem(operator), alpha=0.8, tolerance=1e-7, history="final")
    assert len(made) < result["steps_taken"].item()


@pytest.mark.slow
def test_statuses_without_modes():
    flowing = gf.Problem(gf.Diffusion(20, flow=5), initial=1)
    result = gf.sweep(flowing, ["explicit", "be", "pcdg"], [1, 1.1], [100, 2000], history="none")
    assert result["status"][:, 0].tolist() == [[2, 1], [1, 1], [1, 1]]
    assert result["status"][2, 1].tolist() == [4, 4]
    assert gf.solve(gf.Problem(gf.Matrix([[1, 1], [0, 1]]), initial=1), "be", 0.5, 9).status == "unstable"
    with pytest.warns(gf.Notice, match="constants = true is left out"):
        assert "gain_Au_upper" not in gf.sweep(flowing, "be", 0.5, 4, constants=True)


@pytest.mark.slow
def test_a_case_that_overflows_spares_its_batch():
    problem = gf.Problem(gf.Diffusion(10, flow=1, decay="k"), initial=1, parameters={"k": [0, -999, 1]})
    result = gf.sweep(problem, "be", 1, 1000, history="final", threads=1)
    alone = gf.solve(gf.Problem(gf.Diffusion(10, flow=1, decay=1), initial=1), "be", 1, 1000, history="final")
    assert result["status"].ravel().tolist() == [1, 3, 1]
    assert_close(result.history(k=1).u, alone.u, 1e-12)


@pytest.mark.slow
def test_errors_and_orders_without_modes():
    problem = gf.Problem(gf.Diffusion(20, flow=5, left="t^2"), source="t")
    result = gf.sweep(problem, ["be", "bdf2c"], 0.5, [64, 128], reference="auto", history="none")
    np.testing.assert_allclose(result.sel(steps=128)["order_final"].ravel(), [1, 2], atol=0.05)
    assert result.sel(scheme="be", steps=128)["order_regularity"].item() == pytest.approx(1, abs=0.1)


def test_the_host_takes_over_with_a_notice(device):
    no_line = -np.triu(np.ones((4, 4)))
    with pytest.warns(gf.Notice, match="on the host and not the GPU"):
        result = gf.sweep(gf.Problem(gf.Matrix(no_line), initial=1), "be", 0.5, 4, backend="cuda")
    assert (result.attrs["backend"], result.attrs["route"]) == ("numpy", "banded factorisations on the host")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "route"),
    [
        ("size = [300, 200]", "modes"),
        ('size = [50, 40]\ndiffusivity = "1 + x*y"', "reduced basis of"),
        ("size = [50, 40]\nflow = [1, 0]", "banded factorisations"),
        ("size = [50, 40]\nflow = [1, 1]", "sparse factorisations"),
    ],
)
def test_a_dry_run_names_the_route(cli, tmp_path, keys, route):
    (tmp_path / "s.toml").write_text(f'[sweep]\nalpha = 0.5\n[operator]\nkind = "diffusion"\nleft = 1\n{keys}')
    assert f"route:     {route}" in cli("run", "s.toml", "--dry-run").out


@pytest.fixture(params=["SciPy alone", "the sparse extra"])
def is_dissected(request, monkeypatch):
    if request.param == "SciPy alone":
        monkeypatch.setitem(sys.modules, "pymetis", None)
    return request.param != "SciPy alone"


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300, 300), pytest.param((35, 35, 35), marks=pytest.mark.slow)])
def test_the_size_of_the_factors_is_foreseen(shape, is_dissected):
    matrix = sparse.coo_array(grid_matrix(*shape))
    structure = factors.Structure(matrix.shape[0], matrix.row, matrix.col)
    order = structure._by_columns[1]
    assert np.any(np.diff(order) < 0) == is_dissected
    assert 0.8 < structure.entries / factors._superlu(matrix.tocsr()[order][:, order].tocsc(), is_dissected).nnz < 2


def test_either_ordering_solves_a_matrix_in_two_parts_without_symmetry(is_dissected):
    rng, part = np.random.default_rng(0), grid_matrix(75, 75)
    matrix = sparse.coo_array(sparse.block_diag([part, sparse.triu(part)]))
    values = matrix.data * rng.uniform(0.5, 1, (2, matrix.nnz)) + 3e4j * (matrix.row == matrix.col)
    right = rng.standard_normal((2, matrix.shape[0])) + 0j
    found = factors.Structure(matrix.shape[0], matrix.row, matrix.col).factorised(values)(right)
    assert_close(
        [sparse.coo_array((own, matrix.coords)) @ x for own, x in zip(values, found, strict=True)], right, 1e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize("flow", [0, [1, 1, 0]])
def test_a_factorisation_that_will_not_fit_is_not_begun(monkeypatch, flow):
    monkeypatch.setattr(factors.Structure, "factorised", None)
    problem = gf.Problem(gf.Diffusion([70, 70, 70], diffusivity="1 + x", flow=flow), initial=1)
    with pytest.raises(gf.InputError, match=r"size = \[70, 70, 70\] needs .*factorisation.* raise --memory"):
        gf.sweep(problem, alpha=0.5, memory="1GB")


@pytest.mark.slow
def test_workers_take_every_route():
    from distributed import Client

    from gpufrac.study.cluster import local_cluster

    stiffness, masses, basis = finite_elements(skfem.ElementTriP1(), 5)
    meshed = gf.Matrix(stiffness=stiffness, mass=masses, points=basis.doflocs.T)
    column = gf.Diffusion(30, flow="v", left={"transfer": "v", "value": "t < 0.5"})
    problems = [gf.Problem(meshed, source=source) for source in ("x*t", "sin(x*t)")]
    with local_cluster(2) as cluster, Client(cluster) as client:
        for problem in (*problems, gf.Problem(column, parameters={"v": [1, 2]})):
            found, expected = (
                gf.sweep(problem, alpha=[0.4, 0.9], tolerance=1e-5, client=own) for own in (client, None)
            )
            assert found.attrs["route"] == expected.attrs["route"]
            np.testing.assert_allclose(found["norm_u"], expected["norm_u"], rtol=1e-9)
