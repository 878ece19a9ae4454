"""Nonlinear equations and systems on given steps, against a transcription of each scheme."""

import direct
import direct_nonlinear
import numpy as np
import pytest
from direct_nonlinear import Unknown
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

import gpufrac as gf

SCHEMES = ["be", "bdf2", "l1", "explicit", "cn", "bdf2c", "bdf3c", "bdf4c", "bdf5c", "bdf6c", "cnc", "l1c", "radau5"]


def line(size, diffusivity=0.002, **keys):
    """The operator, its matrix and its nodes."""
    operator = gf.Laplacian(size, discretization="fd", diffusivity=diffusivity, **keys)
    matrix = -diffusivity * direct.second_difference(size, 1 / (size + 1), "dirichlet")
    return operator, matrix * np.exp(1j * keys["angle"]) if keys else matrix, np.arange(1, size + 1) / (size + 1)


def allen_cahn(size, alpha):
    operator, matrix, x = line(size)
    problem = gf.Problem(operator, source="(1 + x*sin(3*t))*u - u^3 + cos(t)*x", initial="cos(5*x)", velocity="x")
    unknowns = [Unknown([(alpha, 1)], matrix, np.cos(5 * x), x)]
    return problem, unknowns, lambda t, u: [(1 + x * np.sin(3 * t)) * u - u**3 + np.cos(t) * x]


def brusselator(size, terms):
    operator, matrix, x = line(size)
    tables = [[{"order": order, "weight": weight} for order, weight in own] for own in terms]
    unknowns = {
        "a": {"source": "1 - 4*a + a^2*b + t*x", "initial": "1 + x", "velocity": 0.3, "terms": tables[0]},
        "b": {"source": "3*a - a^2*b", "initial": 2, "velocity": "-x", "terms": tables[1], "diffusivity": 3},
    }
    direct_ones = [Unknown(terms[0], matrix, 1 + x, 0.3 + 0 * x), Unknown(terms[1], 3 * matrix, 2 + 0 * x, -x)]
    problem = gf.Problem(operator, 0.5, unknowns=unknowns)
    return problem, direct_ones, lambda t, a, b: [1 - 4 * a + a * a * b + t * x, 3 * a - a * a * b]


def assert_transcribed(scheme, problem, unknowns, source, steps=20, **options):
    found = gf.solve(problem, scheme, steps=steps, **options)
    expected = direct_nonlinear.solve(scheme, unknowns, source, found.t)[0]
    assert_close(found.u.reshape(expected.shape), expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 18], ids=["Newton", "modes"])
@pytest.mark.parametrize("alpha", [0.4, 1.3])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_equals_its_transcription(scheme, alpha, size):
    assert_transcribed(scheme, *allen_cahn(size, alpha), steps=8 if scheme == "radau5" else 20, alpha=alpha)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 9], ids=["Newton", "modes"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_unknown_has_its_own_order(scheme, size):
    assert_transcribed(scheme, *brusselator(size, [[(0.8, 1)], [(1.4, 1)]]), steps=8 if scheme == "radau5" else 20)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "l1", "cn", "bdf3c", "bdf6c"])
def test_the_compressed_memory_serves_a_long_march(scheme):
    assert_transcribed(scheme, *allen_cahn(1, 0.6), steps=330, alpha=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 9], ids=["Newton", "modes"])
@pytest.mark.parametrize(("scheme", "grading"), [("be", 1), ("be", 2), ("l1", 1), ("radau5", 2.5)])
def test_several_terms_on_each_backend(backend, scheme, grading, size):
    terms = [[(1, 1), (0.4, 0.7)], [(1.6, 2), (0.5, 1)]]
    assert_transcribed(scheme, *brusselator(size, terms), steps=6, grading=grading, backend=backend)


@pytest.mark.slow
def test_graded_l1():
    assert_transcribed("l1", *brusselator(9, [[(0.6, 1)], [(0.9, 2), (0.5, 1)]]), grading=3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 10], ids=["Newton", "modes"])
@pytest.mark.parametrize("scheme", ["cnc", "radau5"])
def test_a_complex_source_need_not_be_analytic(backend, scheme, size):
    operator, matrix, x = line(size, angle=1.0)
    problem = gf.Problem(operator, source="u - (1 + 2j)*abs(u)^2*u + conj(u)/4", initial="x")
    unknowns = [Unknown([(0.7, 1)], matrix, x, x)]
    source = lambda t, u: [u - (1 + 2j) * abs(u) ** 2 * u + u.conj() / 4]  # noqa: E731
    assert_transcribed(scheme, problem, unknowns, source, steps=7, alpha=0.7, backend=backend)


@pytest.mark.parametrize("size", [4, 12], ids=["Newton", "modes"])
def test_a_real_matrix_with_complex_modes_keeps_the_solution_real(backend, size):
    matrix = np.roll(np.eye(size), 1, axis=1) - 0.3 * np.eye(size, k=-1) - 2 * np.eye(size)
    v = np.cos(np.arange(size))
    problem = gf.Problem(gf.Matrix(matrix=matrix), source="u - u^3", initial=v)
    assert gf.solve(problem, "l1", 0.6, 4, backend=backend).u.dtype == float
    assert_transcribed("l1", problem, [Unknown([(0.6, 1)], matrix, v, v)], lambda t, u: [u - u**3], alpha=0.6)


@pytest.mark.slow
@given(st.sampled_from(SCHEMES[:3] + SCHEMES[4:7]), st.floats(0.05, 1.95), st.floats(0.3, 1.9), st.integers(8, 24))
def test_any_two_orders(scheme, first, second, steps):
    problem, unknowns, source = brusselator(1, [[(second, 1)], [(first, 1)]])
    found = gf.solve(problem, scheme, steps=steps)
    if found.status == "ok":
        assert_close(found.u, direct_nonlinear.solve(scheme, unknowns, source, found.t)[0], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["be", "bdf2", "cn", "explicit", "bdf3c", "l1"])
def test_norms_take_f_on_the_solution_and_run_over_all_unknowns(backend, scheme):
    problem, unknowns, source = brusselator(9, [[(0.8, 1)], [(0.7, 1)]])
    result = gf.sweep(problem, scheme, steps=12, p=[1, 3, np.inf], q=[2, 4, np.inf], backend=backend)
    fields = [own.reshape(13, -1) for own in direct_nonlinear.solve(scheme, unknowns, source, np.linspace(0, 0.5, 13))]
    for p, q in ((1, 2), (3, 4), (np.inf, np.inf)):
        for name, expected in direct.statistics(scheme, 0.8, 0.5 / 12, p, direct.lq(q, 0.1), *fields).items():
            assert result.sel(p=p, q=q)[name].item() == pytest.approx(expected, rel=1e-10), name


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_source_gives_the_linear_engines_numbers(scheme):
    data = {"initial": "sin(pi*x)", "velocity": "x"}
    linear, disguised = (gf.Problem(line(20)[0], source=f"cos(t*x){more}", **data) for more in ("", " + 0*u"))
    expected, found = (gf.sweep(one, scheme, [0.3, 1, 1.5], 50, history="all") for one in (linear, disguised))
    for name in ("history/steps_50/u", "norm_dtu", "norm_f", "ratio"):
        assert_close(found[name], expected[name], 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e4, 1e8, 1e12])
def test_a_stiff_region_does_not_freeze_the_rest(backend, rate):
    operator, matrix, x = line(40, 1.0)
    problem = gf.Problem(operator, source=f"where(x < 0.5, {rate}*(1 - u), -u)", initial=1)
    u = np.ones(40)
    for _ in range(10):
        u = np.linalg.solve(np.diag(10 + np.where(x < 0.5, rate, 1)) - matrix, 10 * u + rate * (x < 0.5))
    assert_close(gf.solve(problem, "be", 1, 10, backend=backend).u[-1], u, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.5])
@pytest.mark.parametrize(("scheme", "order"), [("be", 1), ("bdf2c", 2), ("cnc", 2), ("bdf3c", 3), ("bdf4c", 4)])
def test_a_scheme_keeps_its_order_up_to_one_plus_twice_alpha(scheme, order, alpha):
    problem = gf.Problem(source="-u^2", initial=1, velocity=0.5)
    result = gf.sweep(problem, scheme, alpha, [256, 512], reference="auto", history="none")
    assert result["order_final"].ravel()[1] == pytest.approx(min(order, 1 + 2 * alpha), abs=0.15)


@pytest.mark.slow
def test_a_system_has_a_reference_for_each_unknown():
    unknowns = {"u": {"source": "v", "initial": 1}, "v": {"source": "-u"}}
    problem = gf.Problem(T=1, unknowns=unknowns)
    exact, solved = (
        gf.sweep(problem, "radau5", 1, [4, 8], reference=one) for one in ({"u": "cos(t)", "v": "-sin(t)"}, "auto")
    )
    assert exact["order_final"].ravel()[1] == pytest.approx(5, abs=0.1)
    np.testing.assert_allclose(solved["error_final"], exact["error_final"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "operator", [None, gf.Laplacian(20, boundary="neumann", diffusivity=1e-3)], ids=["Newton", "modes"]
)
@pytest.mark.parametrize("scheme", ["be", "bdf2c", "radau5", "explicit"])
def test_a_case_that_blows_up_stops_and_changes_no_other(scheme, operator):
    def sweep(starts):
        problem = gf.Problem(operator, 1.5, source="u^3", initial="start", parameters={"start": starts})
        return gf.sweep(problem, scheme, 1, 60, history="all", threads=1)

    mixed, calm = sweep([0.1, 1, 0.3]), sweep([0.1, 0.3])
    assert mixed["status"].ravel().tolist() == [1, 6, 1]
    assert_close(mixed.sel(start=[0.1, 0.3])["history/steps_60/u"], calm["history/steps_60/u"], 1e-13)
    blown = mixed.history(start=1)
    assert blown.time_reached == pytest.approx(0.5, abs=0.2)
    assert np.array_equal(np.isnan(blown.u).reshape(61, -1).any(axis=1), blown.t > blown.time_reached + 1e-9)
    assert np.isnan(mixed.sel(start=1)["norm_u"]).all()


@pytest.mark.slow
def test_a_step_that_is_too_long_is_called_unstable():
    problem = gf.Problem(gf.Laplacian(20), T=0.01, source="-u^3", initial="x")
    assert gf.sweep(problem, "explicit", 1, [4, 40])["status"].ravel().tolist() == [2, 1]
    assert gf.sweep(gf.Problem(source="5*u", initial=1), "be", 1, [2, 20])["status"].ravel().tolist() == [2, 1]


@pytest.mark.slow
def test_some_schemes_have_no_form():
    problem = gf.Problem(source="-u^2", initial=1, terms=[{"order": "alpha", "weight": 2}])
    assert gf.sweep(problem, ["be", "cn"], 0.5, 4)["status"].ravel().tolist() == [1, 4]
    assert gf.sweep(gf.Problem(source="-u^2"), ["pcdg", "cn"], 0.5, 4)["status"].ravel().tolist() == [4, 1]
