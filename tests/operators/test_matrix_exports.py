"""Matrices as other programs export them: rounded, with Dirichlet rows, as one triangle, with a lumped mass."""

import json
import re
import warnings
from contextlib import nullcontext

import direct
import numpy as np
import pytest
import skfem
from helpers import assert_close
from sample_matrices import advection, line, slowest
from scipy import linalg, sparse
from scipy.io import mmwrite
from skfem.models import laplace
from skfem.models import mass as mass_form
from skfem.models.elasticity import linear_elasticity

import gpufrac as gf

pytestmark = pytest.mark.filterwarnings("error::gpufrac.Notice")

EDGE = np.linspace(0, 1, 9)
SPACES = {
    "uniform": skfem.Basis(skfem.MeshLine(np.linspace(0, 60, 41)), skfem.ElementLineP1()),
    "graded": skfem.Basis(skfem.MeshLine(np.linspace(0, 1.7, 61) ** 2), skfem.ElementLineP1()),
    "squares": skfem.Basis(skfem.MeshQuad.init_tensor(EDGE, 1.3 * EDGE), skfem.ElementQuad1()),
    "disc": skfem.Basis(skfem.MeshTri.init_circle(2), skfem.ElementTriP2()),
}
FORMATS = ["%.6g", "%.6f", "%.7e", "%.10g", "%.13g", "%.12f", "float32", "float32 as text"]


def assembled(name):
    return [form.assemble(SPACES[name]).toarray() for form in (laplace, mass_form)]


def printed(matrix, form):
    if form.startswith("float32"):
        return matrix.astype(np.float32).astype(str).astype(float) if "text" in form else matrix.astype(np.float32)
    entries = sparse.csr_array(matrix)
    entries.data = np.char.mod(form, entries.data).astype(float)
    return entries.toarray()


def told_and_slowest(**keys):
    with warnings.catch_warnings(record=True, action="always", category=gf.Notice) as told:
        found = slowest(**keys)
    return " ".join(str(one.message) for one in told), found


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("name", SPACES)
def test_a_rounded_neumann_matrix_keeps_constants(name, form):
    stiffness, mass = assembled(name)
    expected, rounded = linalg.eigvalsh(stiffness, mass)[:4], printed(stiffness, form)
    expected[0] = 0
    for modes in (None, 4):
        told, found = told_and_slowest(stiffness=rounded, mass=mass, modes=modes)
        np.testing.assert_allclose(found[:4], expected, rtol=2e-5)
        if np.abs(rounded.astype(float).sum(axis=1) / rounded.diagonal()).max() > 1e-13:
            assert "diagonal was adjusted" in told
    with warnings.catch_warnings(action="ignore", category=gf.Notice):
        solution = gf.solve(gf.Problem(gf.Matrix(stiffness=rounded, mass=mass), 1e6, initial=1), "be", 0.9, 4)
    assert solution.status == "ok"
    assert_close(solution.u, np.ones(solution.u.shape), 1e-11)


@pytest.mark.parametrize("kind", ["elasticity", "normalised", "columns"])
def test_null_vectors_that_are_not_constant(kind):
    stiffness, mass = assembled("graded")
    weights = mass.sum(axis=1)
    body = skfem.Basis(skfem.MeshTri.init_circle(1), skfem.ElementVector(skfem.ElementTriP1()))
    matrix, nullity = {
        "elasticity": (linear_elasticity(1.3, 0.7).assemble(body).toarray(), 3),
        "normalised": (stiffness / np.sqrt(np.outer(weights, weights)), 1),
        "columns": (stiffness / weights, 1),
    }[kind]
    told, found = told_and_slowest(stiffness=printed(matrix, "%.8g"))
    assert "8 digits, and were taken as 0" in told
    expected = np.sort(linalg.eigvals(matrix).real)
    np.testing.assert_allclose(found, np.r_[np.zeros(nullity), expected[nullity:]], rtol=1e-3)


def slow_but_not_zero(kind):
    neumann, unit, first = line(300, "neumann").toarray(), np.eye(300), np.diag(np.arange(300) == 0)
    widths = np.random.default_rng(0).uniform(0.2, 0.4, 299)
    uneven = np.diff(unit, axis=0).T / widths @ np.diff(unit, axis=0)
    return {
        "short numbers": printed(neumann + 1e-6 * unit, "%.7g"),
        "short in binary": (neumann + 2.0**-22 * unit) / 1024,
        "integers": 1001**2 * neumann + unit,
        "integers on a ring": 1001**2 * line(300, "periodic").toarray() + unit,
        "integers and robin": 1001**2 * neumann + first,
        "fine dirichlet": printed(line(800).toarray() / 3, "%.6g"),
        "robin": printed(uneven + 3e-5 * first, "%.6g"),
        "reaction": printed(uneven + 2.5e-6 * unit, "%.6g"),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("short numbers", ""),
        ("short in binary", ""),
        ("integers", "7 digits may have moved"),
        ("integers on a ring", "kept as a reaction term"),
        ("integers and robin", ""),
        ("fine dirichlet", "6 digits may have moved"),
        ("robin", "6 digits may have moved"),
        ("reaction", "kept as a reaction term"),
    ],
)
def test_a_slow_eigenvalue_is_not_taken_for_rounding(kind, words):
    told, found = told_and_slowest(stiffness=(stiffness := slow_but_not_zero(kind)), modes=1)
    assert found[0] == pytest.approx(linalg.eigvalsh(stiffness)[0], rel=1e-6, abs=0)
    assert words in told if words else not told


def interval(nodes, conductivity=1):
    widths, steps = np.diff(nodes), np.diff(np.eye(len(nodes)), axis=0)
    mass = abs(steps).T * widths @ abs(steps) / 6
    return steps.T * (conductivity / widths) @ steps, mass + np.diag(mass.diagonal())


@pytest.mark.parametrize("modes", [None, 3])
@pytest.mark.parametrize("nodes", [101, 201, 301, "contrast"])
def test_a_rounded_reaction_term_is_announced_and_an_exact_one_is_not(nodes, modes):
    if nodes == "contrast":
        space, form = skfem.Basis(skfem.MeshTri.init_circle(2), skfem.ElementTriP1()), "%.8e"
        flux = skfem.BilinearForm(lambda u, v, w: np.where(w.x[0] > 0.1, 1e5, 1) / 3 * (u.grad * v.grad).sum(axis=0))
        stiffness, mass = flux.assemble(space).toarray(), mass_form.assemble(space).toarray()
    else:
        (stiffness, mass), form = interval(np.linspace(0, 3, nodes)), "%.6g"
    assert slowest(stiffness=stiffness + 0.1 * mass, mass=mass, modes=modes)[0] == pytest.approx(0.1, rel=1e-8)
    told, found = told_and_slowest(stiffness=printed(stiffness + 0.1 * mass, form), mass=mass, modes=modes)
    bound = float(re.search(r"may have moved by (\S+)\.", told)[1])
    assert bound / 100 < abs(found[0] - 0.1) < bound


@pytest.mark.parametrize("modes", [None, 5])
def test_asymmetry_within_rounding_is_accepted(modes):
    stiffness, mass = assembled("squares")
    noise = 1 + 1e-13 * np.random.default_rng(0).standard_normal(mass.shape)
    found = slowest(stiffness=(stiffness + mass) * noise, mass=mass * noise, modes=modes)
    np.testing.assert_allclose(found, linalg.eigvalsh(stiffness + mass, mass)[:modes], rtol=1e-10)
    for noisy in (stiffness * noise, stiffness - 1e-13 * np.random.default_rng(0).random(mass.shape)):
        assert told_and_slowest(stiffness=noisy, mass=mass, modes=modes)[1][0] == 0


def test_asymmetry_in_the_last_printed_digit_is_announced_and_more_is_refused():
    mass = np.array([[0.666667, 0.166667], [0.166666, 0.666667]])
    with pytest.warns(gf.Notice, match="symmetric only to [12]e-06"):
        assert slowest(stiffness=np.eye(2), mass=mass) == pytest.approx([1.2, 2], rel=1e-5)
    with pytest.warns(gf.Notice, match="symmetric only to 1e-10"):
        assert slowest(stiffness=np.eye(2), mass=[[1, 0.5], [0.5 + 1e-10, 1]]) == pytest.approx([2 / 3, 2])
    with pytest.raises(gf.InputError, match="not symmetric positive definite"):
        gf.Matrix(stiffness=np.eye(2), mass=mass - [[0, 0], [2e-6, 0]])


def constrained(matrix, fixed, style):
    matrix = matrix.copy()
    if "penalty" in style:
        matrix[fixed, fixed] += float(style.split()[1])
        return matrix
    diagonal = {"identity": 1, "rows only": 1, "zeroed": 0, "scaled": matrix[fixed, fixed]}[style]
    matrix[fixed] = 0
    if style != "rows only":
        matrix[:, fixed] = 0
    matrix[fixed, fixed] = diagonal
    return matrix


@pytest.mark.parametrize("given", ["full mass", "constrained mass", "no mass", "matrix"])
@pytest.mark.parametrize("style", ["identity", "rows only", "zeroed", "scaled", "penalty 1e8", "penalty 1e30"])
def test_dirichlet_rows_are_announced_and_can_be_dropped(style, given):
    (stiffness, mass), space = assembled("squares"), SPACES["squares"]
    fixed, (x, y) = space.get_dofs().flatten(), space.doflocs
    free, whole = space.complement_dofs(fixed), constrained(stiffness, fixed, style)
    keys = {
        "full mass": {"stiffness": whole, "mass": mass},
        "constrained mass": {"stiffness": whole, "mass": constrained(mass, fixed, style)},
        "no mass": {"stiffness": whole},
        "matrix": {"matrix": -whole},
    }[given]
    with pytest.raises(gf.Notice, match=r"32 of 81 rows.*drop_fixed = true"):
        gf.Matrix(**keys)
    told = pytest.warns(gf.Notice, match="32 rows dropped for a penalty, and 0 rows")
    with told if "penalty" in style else nullcontext():
        operator = gf.Matrix(**keys, points=space.doflocs, drop_fixed=True)
    problem = gf.Problem(operator, initial=1 + x, source="1 + t*y")
    inner = np.ix_(free, free)
    source, weights = 1 + np.linspace(0, 1, 9)[:, None] * y[free], mass[inner] if "mass" in keys else np.eye(49)
    expected = np.zeros((9, 81))
    expected[:, free] = direct.with_matrices("be", 0.5, 1, stiffness[inner], weights, source, 1 + x[free], 0)[0].real
    assert_close(gf.solve(problem, "be", 0.5, 8).u[1:], expected[1:], 1e-12)


@pytest.mark.parametrize("modes", [None, 6])
def test_dropped_nodes_count_in_no_norm(backend, modes):
    (stiffness, mass), space = assembled("squares"), SPACES["squares"]
    free = space.complement_dofs(space.get_dofs())
    whole = {"stiffness": skfem.enforce(sparse.csr_matrix(stiffness), D=space.get_dofs()), "mass": mass}
    condensed = {"stiffness": stiffness[free][:, free], "mass": mass[free][:, free]}
    warnings.filterwarnings("ignore", "the kept modes leave out")
    found, expected = (
        gf.sweep(gf.Problem(operator, source="exp(t*x)", initial="y"), "l1", 0.5, 8, q=[2, 3, np.inf], backend=backend)
        for operator in (
            gf.Matrix(**whole, points=space.doflocs, modes=modes, drop_fixed=True),
            gf.Matrix(**condensed, points=space.doflocs[:, free], modes=modes),
        )
    )
    for name in ("norm_u", "norm_Au", "norm_dtu", "norm_f"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-11)
    shares = [json.loads(result.attrs.get("left_out", "{}")) for result in (found, expected)]
    assert shares[0] == pytest.approx(shares[1])


def test_a_free_node_among_fixed_ones_is_kept():
    stiffness = constrained(3 * line(9).toarray(), [0, 2, 8], "identity")
    expected = linalg.eigvalsh(np.delete(np.delete(stiffness, [0, 2, 8], 0), [0, 2, 8], 1))
    with pytest.warns(gf.Notice, match="0 rows dropped as fixed, 1 row kept as free"):
        assert_close(slowest(stiffness=stiffness, drop_fixed=True), expected, 1e-13)


def assert_drops(fixed, whole, stiffness, mass, given_mass=None):
    """`whole` is `stiffness` with boundary conditions."""
    free = np.setdiff1d(np.arange(len(mass)), fixed)
    inner, expected = np.ix_(free, free), np.zeros(len(mass))
    source, initial = np.zeros((17, len(free))), np.ones(len(free))
    expected[free] = direct.with_matrices("be", 0.5, 1, stiffness[inner], mass[inner], source, initial, 0)[0][-1].real
    operator = gf.Matrix(stiffness=whole, mass=mass if given_mass is None else given_mass, drop_fixed=True)
    assert_close(gf.solve(gf.Problem(operator, initial=1), "be", 0.5, 16).u[-1], expected, 1e-9)


def test_dirichlet_rows_assembled_cell_by_cell_are_dropped():
    stiffness = linalg.block_diag(1, line(2).toarray(), 1, 2)
    with pytest.warns(gf.Notice, match="1 row dropped as fixed, 0 rows kept"):
        assert_drops([0, 3, 4], stiffness, stiffness, np.eye(5))
    space = skfem.Basis(skfem.MeshQuad().refined(2), skfem.ElementQuad2())
    (stiffness, mass), fixed = (form.assemble(space).toarray() for form in (laplace, mass_form)), space.get_dofs().all()
    whole = constrained(stiffness, fixed, "identity")
    whole[fixed, fixed] = np.bincount(space.element_dofs.ravel())[fixed]
    with pytest.warns(gf.Notice, match="12 rows dropped as fixed, 0 rows kept"):
        assert_drops(fixed, whole, stiffness, mass)


@pytest.mark.parametrize("kind", ["stiff", "thin", "robin"])
def test_a_large_row_beside_identity_rows_is_no_penalty(kind):
    nodes = np.r_[0, 1e-6 if kind == "thin" else 0.1, np.linspace(0.2, 1, 9)]
    stiffness, mass = interval(nodes, np.r_[1e5 if kind == "stiff" else 1, np.ones(9)])
    stiffness[-1, -1] += 1e6 * (kind == "robin")
    fixed = [0] if kind == "robin" else [0, 10]
    with pytest.warns(gf.Notice, match="1 row kept as free, though as large as a penalty"):
        assert_drops(fixed, constrained(stiffness, fixed, "identity"), stiffness, mass)


def test_a_huge_penalty_beside_identity_rows_is_dropped():
    stiffness, mass = interval(np.linspace(0, 1, 11))
    whole = constrained(constrained(stiffness, [0], "identity"), [10], "penalty 1e30")
    with pytest.warns(gf.Notice, match="1 row dropped for a penalty, and 1 row for holding nothing"):
        assert_drops([0, 10], whole, stiffness, mass)


def test_penalties_at_both_ends_of_a_graded_mesh_are_dropped():
    stiffness, mass = interval(np.linspace(0, 1, 41) ** 4)
    whole = stiffness.copy()
    whole[[0, 40], [0, 40]] *= 1e8
    with pytest.warns(gf.Notice, match="2 rows dropped for a penalty"):
        assert_drops([0, 40], whole, stiffness, mass)


def test_sweep_files_take_drop_fixed_and_a_lumped_mass(cli):
    np.savetxt("k.txt", constrained(line(9, "neumann").toarray(), [0, 8], "identity"))
    np.savetxt("m.txt", np.full(9, 2.0))
    with open("a.toml", "w") as file:
        file.write('[operator]\nkind = "matrix"\nstiffness = "k.txt"\nmass = "m.txt"\ndrop_fixed = true\n')
        file.write('[problem]\ninitial = 1\n[sweep]\nscheme = "be"\nalpha = 1\nsteps = 1\n')
    assert cli("run", "a.toml").code == 0
    expected = np.linalg.solve(np.eye(7) + line(7) / 2, np.ones(7))
    assert_close(gf.load("a.h5").history().u[-1], np.r_[0, expected, 0], 1e-13)


CHAIN = np.diag([1.0, 3, 0.2, 0]) @ (np.eye(4, k=1) - np.eye(4))


@pytest.mark.parametrize(
    "keys",
    [
        {"matrix": CHAIN},
        {"matrix": CHAIN.T},
        {"matrix": np.diag(np.arange(1.0, 7)) @ (np.eye(6, k=-1) - np.eye(6))},
        {"stiffness": np.diag([1, 2, 1e9])},
        {"stiffness": linalg.block_diag(line(5, "neumann").toarray(), 0, 0)},
        {"stiffness": linalg.block_diag(line(5).toarray(), 1e9 * line(5).toarray())},
    ],
    ids=["chain", "transposed chain", "upwind", "diagonal", "isolated nodes", "two materials"],
)
def test_other_matrices_get_no_notice(keys):
    stiffness = keys["stiffness"] if "stiffness" in keys else -keys["matrix"]
    assert_close(slowest(**keys), np.sort(linalg.eigvals(stiffness).real), 1e-12)


@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_one_triangle_is_announced(half):
    stiffness, mass = assembled("squares")
    for keys in ({"stiffness": half(stiffness), "mass": mass}, {"matrix": -half(stiffness)}):
        with pytest.warns(gf.Notice, match="is triangular, and is solved as it stands"):
            gf.Matrix(**keys)
    for given in (stiffness, half(stiffness)):
        with pytest.warns(gf.Notice, match="mirror image"):
            assert_close(slowest(stiffness=given, mass=half(mass)), linalg.eigvalsh(stiffness, mass), 1e-13)


@pytest.mark.parametrize("half", [np.triu, np.tril])
@pytest.mark.parametrize("mesh", [skfem.MeshTri.init_circle(2), skfem.MeshTri.init_tensor(EDGE, EDGE)])
def test_mirroring_leaves_dirichlet_rows_fixed(mesh, half):
    space = skfem.Basis(mesh, skfem.ElementTriP1())
    stiffness, mass, fixed = laplace.assemble(space), mass_form.assemble(space).toarray(), space.get_dofs().all()
    whole = skfem.enforce(stiffness, D=fixed).toarray()
    with pytest.warns(gf.Notice, match="mirror image"):
        assert_drops(fixed, half(whole), stiffness.toarray(), mass, half(mass))


def test_mirroring_leaves_a_free_end_free():
    stiffness, mass = interval(np.arange(6.0))
    with pytest.warns(gf.Notice, match="0 rows left so, as fixed, and 1 row filled in"):
        assert_drops([0], np.triu(constrained(stiffness, [0], "identity")), stiffness, mass, np.triu(mass))


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_a_lumped_mass_is_a_vector(tmp_path, shape):
    stiffness, weights = advection(6, 0), np.linspace(1, 2, 6).reshape(shape)
    np.savetxt(tmp_path / "m.csv", weights, delimiter=",")
    np.save(tmp_path / "m.npy", weights)
    mmwrite(tmp_path / "m.mtx", sparse.coo_array(np.atleast_2d(weights)))
    for mass in (weights, weights.tolist(), *tmp_path.iterdir()):
        found = slowest(stiffness=stiffness, mass=mass)
        assert_close(found, linalg.eigvalsh(stiffness, np.diag(weights.ravel())), 1e-13)
