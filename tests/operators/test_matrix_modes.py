"""Eigenvalues of ill-conditioned and degenerate matrices, whole and with `modes`."""

import warnings
from fractions import Fraction

import direct
import mpmath
import numpy as np
import pytest
from helpers import assert_close
from sample_matrices import advection, graded, line, slowest
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

import gpufrac as gf
from gpufrac.operators.sparse.pencil import ExactProduct

pytestmark = pytest.mark.filterwarnings("error::gpufrac.Notice")


def cube(edge):
    return sparse.csr_array(sparse.kronsum(sparse.kronsum(edge, edge), edge))


def biharmonic(cells):
    second = line(cells - 1) * float(cells) ** 2
    return second @ second, (2 * cells * np.sin(np.arange(1, cells) * np.pi / (2 * cells))) ** 4


@pytest.mark.parametrize("width", [3, 60], ids=["sparse", "dense"])
def test_products_keep_their_digits_where_the_terms_cancel(width):
    random = np.random.default_rng(0)
    matrix = np.triu(np.tril(random.standard_normal((60, 60)), width), -width) * np.geomspace(1, 1e30, 60)[:, None]
    matrix -= np.diag(matrix.sum(axis=1))
    column = 1 + 1e-14 * random.standard_normal(60)
    expected = [float(sum(Fraction(a) * Fraction(x) for a, x in zip(row, column, strict=True))) for row in matrix]
    np.testing.assert_allclose(ExactProduct(sparse.csr_array(matrix))(column[:, None])[:, 0], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "modes"), [(4096, 10), (8192, 10), (8192, 1), (3100, 4), (512, None)])
def test_the_biharmonic_keeps_its_slowest_mode(cells, modes):
    stiffness, values = biharmonic(cells)
    x = np.arange(1, cells) / cells
    operator = gf.Matrix(stiffness=stiffness, modes=modes, points=x)
    np.testing.assert_allclose(np.sort(-operator.spectrum), values[:modes], rtol=1e-10)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the kept modes leave out")
        found = gf.solve(gf.Problem(operator, initial="sin(pi*x)"), "be", 0.5, 16).u[-1]
    amplitude = direct.diagonal("be", 0.5, 1, -values[:1], np.zeros((17, 1)), np.ones(1), np.zeros(1))[0][-1]
    assert_close(found, float(amplitude[0]) * np.sin(np.pi * x), 1e-9)


def test_an_eigenvalue_that_the_rounded_entries_have_moved_gets_a_notice():
    with pytest.warns(gf.Notice, match=r"eigenvalue of size 95\.4.* may have moved by 2e\+00"):
        assert slowest(stiffness=biharmonic(8191)[0], modes=3)[0] == pytest.approx(97.409 - 2, abs=1e-3)


def test_a_reaction_term_near_double_rounding_is_kept_if_exact_and_else_announced():
    second, unit = line(1024, "neumann") * 2.0**24, sparse.eye_array(1024)
    assert slowest(stiffness=second @ second + unit, modes=2)[0] == pytest.approx(1, rel=1e-10)
    with pytest.warns(gf.Notice, match="16 digits, and were taken as 0"):
        assert slowest(stiffness=(second @ second + unit) / 2, modes=2)[0] == 0


def degenerate(name):
    turn, mass = sparse.diags_array(np.exp(1j * np.arange(512) ** 2)), sparse.eye_array(8) - line(8) / 6
    star = np.diag(np.r_[299.0, np.ones(299)])
    star[0, 1:] = star[1:, 0] = -1
    incidence = sparse.random_array((270, 300), density=0.05, random_state=np.random.default_rng(0))
    return {
        "cube": (81 * cube(line(8)), None),
        "neumann cube": (cube(line(8, "neumann")), None),
        "hypercube": (cube(cube(line(2, "neumann"))), None),
        "complex": (turn @ cube(line(8)) @ turn.conj(), None),
        "mass": (cube(line(8)), sparse.kron(sparse.kron(mass, mass), mass)),
        "indefinite": (cube(line(8)) - 2.5 * sparse.eye_array(512), None),
        "plus and minus": (sparse.kronsum(line(20), line(20)) - 4 * sparse.eye_array(400), None),
        "25 parts": (sparse.block_diag([0.7 * line(20, "neumann")] * 25), None),
        "30 null vectors": (incidence.T @ incidence, None),
        "star": (sparse.csr_array(star), None),
        "huge": (1e120 * cube(line(8)), None),
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[17], pytest.param([1, 2, 4, 7, 11, 20, 26, 33, 47], marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    [
        *("cube", "neumann cube", "hypercube", "complex", "mass", "indefinite", "plus and minus"),
        *("25 parts", "30 null vectors", "star", "huge"),
    ],
)
def test_no_mode_is_skipped_and_a_cut_through_a_repeated_one_is_announced(name, counts):
    stiffness, mass = degenerate(name)
    sizes = np.sort(np.abs(linalg.eigvalsh(stiffness.toarray(), None if mass is None else mass.toarray())))
    sizes[sizes < 1e-13 * sizes[-1]] = 0
    for count in counts:
        with warnings.catch_warnings(record=True, action="always", category=gf.Notice) as told:
            warnings.filterwarnings("ignore", "every mode")
            found = np.abs(slowest(stiffness=stiffness, mass=mass, modes=count))
        np.testing.assert_allclose(found, sizes[:count], rtol=1e-9)
        is_cut = sizes[count] - sizes[count - 1] < 1e-12 * sizes[-1]
        assert ["cuts through" in str(one.message) for one in told] == [True] * int(is_cut)


def test_the_slowest_modes_of_a_tight_cluster():
    found = slowest(stiffness=line(999) + 0.5 * sparse.eye_array(999), modes=3)
    np.testing.assert_allclose(found, 0.5 + (2 * np.sin(np.arange(1, 4) * np.pi / 2000)) ** 2, rtol=1e-13)


def test_null_vectors_that_lanczos_misses_are_found(monkeypatch):
    runs = []

    def first_run_sees_one_null_vector(*arguments, **options):
        runs.append(None)
        return (None, np.eye(400)[:, 11:18]) if len(runs) == 1 else eigsh(*arguments, **options)

    monkeypatch.setattr("gpufrac.operators.matrix.slowest.eigsh", first_run_sees_one_null_vector)
    rates = np.r_[np.zeros(12), np.arange(1.0, 389)]
    with pytest.warns(gf.Notice, match="cuts through"):
        vectors = gf.Matrix(stiffness=np.diag(rates), modes=3)._decomposition.vectors
    assert np.abs(rates[:, None] * vectors).max() < 1e-12


@pytest.mark.parametrize("edge", [4, 8], ids=["dense", "sparse"])
def test_the_advice_on_a_cut_names_whole_eigenspaces(edge):
    with pytest.warns(gf.Notice, match="set modes = 4 or modes = 7$"):
        slowest(stiffness=cube(line(edge)), modes=5)


@pytest.mark.parametrize("modes", [None, 2])
@pytest.mark.parametrize("term", ["robin", "weak link", "far below the others"])
def test_a_small_true_eigenvalue_is_kept(term, modes):
    stiffness, small = line(400, "neumann").tolil(), 2.0**-42
    if term == "robin":
        stiffness[0, 0] += small
        expected = [small / 400]
    elif term == "weak link":
        stiffness[199:201, 199:201] -= (1 - small) * np.array([[1, -1], [-1, 1]])
        expected = [0, small / 100]
    else:
        stiffness, expected = sparse.diags_array(np.r_[0, 1e-20, np.arange(1.0, 399)]), [0, 1e-20]
    np.testing.assert_allclose(slowest(stiffness=stiffness, modes=modes)[: len(expected)], expected, rtol=1e-9)


def test_a_small_true_eigenvalue_of_a_non_symmetric_matrix_is_kept():
    stiffness = line(100, "neumann").tolil()
    stiffness[0, 0] += 2.0**-43
    weights = 2.0 ** (np.arange(100) % 2)
    found = slowest(stiffness=stiffness.toarray() / weights[:, None])[0]
    assert found == pytest.approx(2.0**-43 / weights.sum(), rel=1e-9, abs=0)


def test_more_null_vectors_than_other_modes():
    factor = np.random.default_rng(0).standard_normal((50, 200))
    found = slowest(stiffness=factor.T @ factor)
    np.testing.assert_allclose(found, np.r_[np.zeros(150), linalg.svdvals(factor)[::-1] ** 2], rtol=1e-12)


@pytest.mark.parametrize("grading", [3.4, 5])
@pytest.mark.parametrize("final_time", [1e-16, 1e-11, 1e-7, 1e-3, 1])
def test_a_graded_mesh_is_right_at_every_time_scale(grading, final_time):
    stiffness, mass = graded(199, grading)
    v = np.random.default_rng(0).standard_normal(199)
    found = gf.solve(gf.Problem(gf.Matrix(stiffness=stiffness, mass=mass), final_time, initial=v), "be", 1, 8).u
    expected = direct.with_matrices("be", 1, final_time, stiffness, mass, np.zeros((9, 199)), v, 0 * v)[0]
    assert_close(found[1:], expected[1:].real, 1e-10)


@pytest.mark.parametrize("spoilt", [0, 40, 120, 198])
def test_the_check_sees_an_error_at_any_time_scale(monkeypatch, spoilt):
    from gpufrac.operators.sparse.decomposition import refine

    def spoil(pencil, values, vectors):
        refine(pencil, values, vectors)
        values[spoilt] *= 1 + 2e-8

    monkeypatch.setattr("gpufrac.operators.sparse.decomposition.refine", spoil)
    stiffness, mass = graded(199, 3.4)
    with pytest.warns(gf.Notice, match="diagonalised only to"):
        slowest(stiffness=stiffness, mass=mass)


def test_eigenvalues_that_span_ten_decades():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    matrix = (rotation * np.geomspace(1, 1e10, 20)) @ rotation.T
    matrix = matrix + matrix.T
    with mpmath.workdps(30):
        expected = [float(value) for value in mpmath.eigsy(mpmath.matrix(matrix), eigvals_only=True)]
    np.testing.assert_allclose(slowest(stiffness=matrix), expected, rtol=1e-11)


def test_advection_has_modes_up_to_a_peclet_number_of_25():
    with pytest.raises(gf.InputError, match="condition number"):
        slowest(stiffness=advection(200, 160))
    stiffness, v = advection(200, 25), np.ones(200)
    found = gf.solve(gf.Problem(gf.Matrix(stiffness=stiffness), 0.01, initial=v), "be", 0.5, 8).u
    expected = direct.with_matrices("be", 0.5, 0.01, stiffness, np.eye(200), np.zeros((9, 200)), v, 0 * v)[0]
    assert_close(found, expected.real, 1e-9)


def test_the_advised_number_of_modes_is_allowed():
    with pytest.raises(gf.InputError, match="set modes = 166,"):
        gf.sector_angle(gf.Matrix(stiffness=(large := sparse.eye_array(1_200_000))))
    assert gf.Matrix(stiffness=large, modes=166).modes == 166
